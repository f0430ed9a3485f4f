//! The assembler's disk and coding work, which runs away from the network thread.

use bytes::Bytes;
use ratecast_source_node::{DiskError, VerifiedBlock};
use ratecast_store::SavedRun;
use ratecast_wire::blocks::{BlockIndex, BlockShape, SymbolRun};

use crate::{
    Download,
    blame::Suspect,
    ledger::{Checksum, Piece, run_of},
};

#[derive(Debug)]
pub(crate) enum Work {
    /// Decodes a block into `buffer`, checks it and writes it. The `suspects` are from attempts that failed.
    Decode { shape: BlockShape, pieces: Vec<Piece>, suspects: Vec<Suspect>, buffer: Vec<u8> },
    /// Writes pieces of undecoded blocks.
    Save(Vec<(SavedRun, Bytes)>),
    /// Reads a piece back, to relay it.
    Reload(Piece),
}

/// The result of [`Work`].
#[derive(Debug)]
pub(crate) enum Worked {
    Decoded(BlockIndex, Decoded),
    Saved(Vec<(SymbolRun, Checksum)>),
    /// The bytes are `None` if they were damaged on disk.
    Reloaded(SymbolRun, Option<Bytes>),
}

#[derive(Debug)]
pub(crate) enum Decoded {
    /// The block is on disk. Of the pieces that spoilt earlier attempts, these were the `wrong` ones.
    Verified { block: VerifiedBlock, wrong: Vec<Suspect> },
    /// The symbols were not independent, which happens about once in 200 solves.
    NeedsMore,
    /// These pieces were damaged on this node's own disk.
    Damaged(Vec<SymbolRun>),
    /// The block's hash is wrong, so one of these pieces is.
    Corrupt(Vec<Suspect>),
}

impl Work {
    pub(crate) fn run(self, download: &dyn Download) -> Result<Worked, DiskError> {
        Ok(match self {
            Self::Decode { shape, pieces, suspects, buffer } => {
                Worked::Decoded(shape.index(), decode(download, shape, &pieces, suspects, buffer)?)
            }
            Self::Save(batch) => {
                download.save_runs(&batch)?;
                Worked::Saved(batch.iter().map(|(saved, data)| (run_of(saved), Checksum::of(data))).collect())
            }
            Self::Reload(piece) => Worked::Reloaded(piece.run, piece.read(download)?),
        })
    }
}

fn decode(
    download: &dyn Download,
    shape: BlockShape,
    pieces: &[Piece],
    suspects: Vec<Suspect>,
    buffer: Vec<u8>,
) -> Result<Decoded, DiskError> {
    let (mut runs, mut damaged) = (Vec::with_capacity(pieces.len()), Vec::new());
    for piece in pieces {
        match piece.read(download)? {
            Some(data) => runs.push((piece.run, data)),
            None => damaged.push(piece.run),
        }
    }
    if !damaged.is_empty() {
        return Ok(Decoded::Damaged(damaged));
    }
    let Some(padded) = shape.decode(&runs, buffer) else { return Ok(Decoded::NeedsMore) };
    let Some(mut block) =
        VerifiedBlock::check(shape, padded, |data| download.check_block(shape.index(), data))
    else {
        download.forget_block(shape.index())?;
        let suspects = pieces.iter().zip(&runs).filter_map(|(piece, (_, data))| {
            Some(Suspect { run: piece.run, receipt: piece.receipt?, hash: blake3::hash(data) })
        });
        return Ok(Decoded::Corrupt(suspects.collect()));
    };
    download.write_block(shape.index(), block.data())?;

    if suspects.iter().any(|suspect| shape.is_repair(suspect.run)) {
        block = block.with_encoder();
    }
    let is_wrong =
        |suspect: &Suspect| block.mint(suspect.run).is_some_and(|right| blake3::hash(&right) != suspect.hash);
    let wrong = suspects.into_iter().filter(is_wrong).collect();
    Ok(Decoded::Verified { block, wrong })
}
