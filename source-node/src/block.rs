//! A block that has passed its hash check, which is the only thing that symbols are minted from.

use std::sync::Arc;

use bytes::Bytes;
use ratecast_wire::{
    blocks::{BlockIndex, BlockShape, SymbolRun},
    symbols::Encoder,
};

use crate::DiskError;

/// Where a transfer's blocks can be read. Calls block.
pub trait Blocks: Send + Sync {
    /// Reads `block` and checks its hash. `buffer` is empty and has room for the block.
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError>;
}

/// A block whose hash is right.
#[derive(Debug, Clone)]
pub struct VerifiedBlock {
    shape: BlockShape,
    padded: Bytes,
    encoder: Option<Arc<Encoder>>,
}

impl VerifiedBlock {
    /// Checks a decoded block. Its padding must be zeros, and `has_right_hash` is given the rest.
    pub fn check(
        shape: BlockShape,
        padded: Bytes,
        has_right_hash: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Self> {
        let (data, padding) = padded.split_at_checked(shape.data_len())?;
        let good = padded.len() == shape.padded_len()
            && padding.iter().all(|&byte| byte == 0)
            && has_right_hash(data);
        good.then_some(Self { shape, padded, encoder: None })
    }

    pub(crate) fn read(blocks: &dyn Blocks, shape: BlockShape, buffer: Vec<u8>) -> Result<Self, DiskError> {
        Ok(Self { shape, padded: shape.pad(blocks.read_block(shape.index(), buffer)?), encoder: None })
    }

    /// The block's number.
    pub fn index(&self) -> BlockIndex {
        self.shape.index()
    }

    /// The block's bytes, without padding.
    pub fn data(&self) -> &[u8] {
        &self.padded[..self.shape.data_len()]
    }

    /// Sets up the encoder that repair symbols need. It takes about a millisecond a megabyte.
    pub fn with_encoder(mut self) -> Self {
        if self.encoder.is_none() {
            self.encoder = self.shape.encoder(&self.padded).map(Arc::new);
        }
        self
    }

    /// The bytes of `run`, unless it is not of this block, or needs an encoder that is not set up.
    pub fn mint(&self, run: SymbolRun) -> Option<Bytes> {
        if self.shape.is_repair(run) {
            return self.encoder.as_ref()?.repair(run.into());
        }
        let whole = self.shape.source_symbols();
        (whole.overlap(run) == Some(run)).then(|| whole.slice(&self.padded, run))
    }

    pub(crate) fn can_mint(&self, run: SymbolRun) -> bool {
        self.encoder.is_some() || !self.shape.is_repair(run)
    }

    pub(crate) fn footprint(&self) -> usize {
        footprint(self.padded.len(), self.encoder.is_some())
    }
}

/// The memory that a cached block takes. An encoder keeps a copy of the block, and as much again in intermediate
/// symbols.
pub(crate) fn footprint(block_len: usize, with_encoder: bool) -> usize {
    if with_encoder { 3 * block_len } else { block_len }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::{Geometry, blocks::BlockTable, symbols::Run};

    use super::*;

    #[test]
    fn only_the_right_bytes_with_zero_padding_pass() {
        let shape = BlockTable::whole(Geometry::new(20, 8, 4).unwrap()).shape(BlockIndex(0)).unwrap();
        let check = |padded: Bytes| VerifiedBlock::check(shape, padded, |data| data == [7; 20]);
        let good = shape.pad(vec![7; 20]);
        let block = check(good.clone()).unwrap();
        assert_eq!(block.mint(Run::new(0, 2..3).into()).unwrap()[..], [7, 7, 7, 7, 0, 0, 0, 0]);
        assert_eq!(block.mint(Run::new(0, 2..4).into()), None);
        assert_eq!(block.mint(Run::new(0, 9..10).into()), None);
        assert!(block.with_encoder().mint(Run::new(0, 9..10).into()).is_some());

        for at in [0, 23] {
            let mut bad = good.to_vec();
            bad[at] ^= 1;
            assert!(check(bad.into()).is_none());
        }
        assert!(check(good.slice(..8)).is_none());
    }
}
