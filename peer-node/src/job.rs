//! Disk and coding work, which runs away from the thread that moves bytes.

use std::{fmt, path::PathBuf, sync::Arc};

use bytes::Bytes;
use ratecast_source_node::VerifiedBlock;
use ratecast_store::Resumed;
use ratecast_wire::{Manifest, TransferId, symbols, symbols::Run};

use crate::{
    Download,
    ledger::{Piece, Suspect},
    output::{Output, Shared},
};

/// Work that may block.
pub struct Job {
    owner: Owner,
    work: Box<dyn FnOnce() -> Result<Outcome, String> + Send>,
}

/// The result of a [`Job`].
pub struct Done {
    pub(crate) owner: Owner,
    /// An error ends the node's part in the transfer.
    pub(crate) outcome: Result<Outcome, String>,
}

/// One spell of a node's part in a transfer. Results that outlive it are dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) transfer: TransferId,
    pub(crate) serial: u64,
}

pub(crate) enum Outcome {
    Parsed(Option<Arc<Manifest>>),
    Begun(Arc<dyn Download>, Resumed),
    Loaded(u32, Result<VerifiedBlock, String>),
    Reloaded(Run, Bytes),
    Saved(Vec<u32>),
    Decoded(u32, Decoded),
    Published(PathBuf),
    Discarded,
}

pub(crate) enum Decoded {
    /// The block is on disk. Of the symbols that spoilt earlier attempts, these were the wrong ones.
    Verified(VerifiedBlock, Vec<Suspect>),
    /// The symbols were not independent, which happens about once in 200 solves.
    NeedsMore,
    /// The hash is wrong, so one of these is.
    Corrupt(Vec<Suspect>),
}

impl Job {
    /// Does the work.
    pub fn run(self) -> Done {
        Done { owner: self.owner, outcome: (self.work)() }
    }

    pub(crate) fn owner(&self) -> Owner {
        self.owner
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("transfer", &self.owner.transfer).finish_non_exhaustive()
    }
}

impl Owner {
    pub(crate) fn spawn(
        self,
        shared: &mut Shared,
        work: impl FnOnce() -> Result<Outcome, String> + Send + 'static,
    ) {
        shared.outputs.push_back(Output::Job(Job { owner: self, work: Box::new(work) }));
    }
}

/// Decodes `block`, checks it and writes it. `suspects` are what earlier attempts that failed were made of.
pub(crate) fn decode(
    manifest: &Manifest,
    download: &dyn Download,
    block: u32,
    pieces: &[Piece],
    suspects: Vec<Suspect>,
    buffer: Vec<u8>,
) -> Result<Decoded, String> {
    let runs = pieces
        .iter()
        .map(|piece| Ok((piece.run, piece.read(download)?)))
        .collect::<Result<Vec<_>, String>>()?;
    let Some(padded) = symbols::decode(manifest.geometry(), block, &runs, buffer) else {
        return Ok(Decoded::NeedsMore);
    };
    let Some(mut verified) = VerifiedBlock::check(manifest, block, padded) else {
        download.forget_block(block)?;
        let suspects = pieces.iter().zip(&runs).filter_map(|(piece, (_, data))| piece.suspect(data));
        return Ok(Decoded::Corrupt(suspects.collect()));
    };
    download.write_block(block, verified.data())?;

    if suspects.iter().any(|suspect| suspect.run.is_repair(manifest.geometry())) {
        verified = verified.with_encoder();
    }
    let is_wrong = |suspect: &Suspect| {
        verified.mint(suspect.run).is_some_and(|right| blake3::hash(&right) != suspect.hash)
    };
    let wrong = suspects.into_iter().filter(is_wrong).collect();
    Ok(Decoded::Verified(verified, wrong))
}
