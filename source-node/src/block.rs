//! A block that has passed its hash check: the only thing that symbols are minted from.

use std::sync::Arc;

use bytes::Bytes;
use ratecast_wire::{
    Geometry, Manifest,
    symbols::{self, Encoder, Run},
};

/// Where a transfer's blocks can be read. Calls block.
pub trait Blocks: Send + Sync {
    /// Reads `block` and checks it against the manifest. `buffer` is empty and has room for it. The error is a sentence
    /// for the user.
    fn read_block(&self, block: u32, buffer: Vec<u8>) -> Result<Vec<u8>, String>;
}

/// A block whose hash matches the manifest.
#[derive(Debug, Clone)]
pub struct VerifiedBlock {
    geometry: Geometry,
    number: u32,
    padded: Bytes,
    encoder: Option<Arc<Encoder>>,
}

impl VerifiedBlock {
    /// Checks a decoded block, padding included.
    pub fn check(manifest: &Manifest, number: u32, padded: Bytes) -> Option<Self> {
        let geometry = manifest.geometry();
        let (data, padding) = padded.split_at_checked(geometry.block_len(number))?;
        let good = padded.len() == geometry.symbols(number) as usize * geometry.symbol_size()
            && padding.iter().all(|&byte| byte == 0)
            && manifest.check_block(number, data);
        good.then_some(Self { geometry, number, padded, encoder: None })
    }

    pub(crate) fn read(
        blocks: &dyn Blocks,
        geometry: Geometry,
        number: u32,
        buffer: Vec<u8>,
    ) -> Result<Self, String> {
        Ok(Self {
            geometry,
            number,
            padded: symbols::pad(geometry, blocks.read_block(number, buffer)?),
            encoder: None,
        })
    }

    /// The block's number.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The block's bytes, without padding.
    pub fn data(&self) -> &[u8] {
        &self.padded[..self.geometry.block_len(self.number)]
    }

    /// Sets up the encoder that repair symbols need. It takes about a millisecond a megabyte.
    pub fn with_encoder(mut self) -> Self {
        if self.encoder.is_none() {
            self.encoder = Encoder::new(self.geometry, self.number, &self.padded).map(Arc::new);
        }
        self
    }

    /// The bytes of `run`, unless it is not of this block, or needs an encoder that is not set up.
    pub fn mint(&self, run: Run) -> Option<Bytes> {
        if run.is_repair(self.geometry) {
            return self.encoder.as_ref()?.repair(run);
        }
        let whole = Run::new(self.number, 0..self.geometry.symbols(self.number));
        (whole.overlap(&run) == Some(run)).then(|| whole.slice(&self.padded, &run))
    }

    pub(crate) fn can_mint(&self, run: Run) -> bool {
        self.encoder.is_some() || !run.is_repair(self.geometry)
    }

    pub(crate) fn footprint(&self) -> usize {
        footprint(self.padded.len(), self.encoder.is_some())
    }
}

/// An encoder keeps a copy of the block, and as much again in intermediate symbols.
pub(crate) fn footprint(block_len: usize, with_encoder: bool) -> usize {
    if with_encoder { 3 * block_len } else { block_len }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_bytes_with_zero_padding_pass() {
        let geometry = Geometry::new(20, 8, 4).unwrap();
        let manifest = Manifest::of_bytes(b"f", &[7; 20], geometry).unwrap();
        let good = symbols::pad(geometry, vec![7; 20]);
        let block = VerifiedBlock::check(&manifest, 0, good.clone()).unwrap();
        assert_eq!(block.mint(Run::new(0, 2..3)).unwrap()[..], [7, 7, 7, 7, 0, 0, 0, 0]);
        assert_eq!(block.mint(Run::new(0, 2..4)), None);
        assert_eq!(block.mint(Run::new(0, 9..10)), None);
        assert!(block.with_encoder().mint(Run::new(0, 9..10)).is_some());

        for at in [0, 23] {
            let mut bad = good.to_vec();
            bad[at] ^= 1;
            assert!(VerifiedBlock::check(&manifest, 0, bad.into()).is_none());
        }
        assert!(VerifiedBlock::check(&manifest, 0, good.slice(..8)).is_none());
    }
}
