//! How a transfer's bytes divide into blocks and symbols.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The division of a byte stream into blocks of equal symbols. Only the last block may be shorter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u64, u16, u16)", into = "(u64, u16, u16)")]
pub struct Geometry {
    size: u64,
    symbol_size: u16,
    symbols_per_block: u16,
}

impl Geometry {
    /// The most blocks in a transfer. Nodes keep a few bytes for each.
    pub const MAX_BLOCKS: u32 = 1 << 19;
    /// The longest block, which a node must be able to hold in memory several times over.
    pub const MAX_BLOCK_LEN: usize = 16 << 20;
    /// The most bytes in a transfer: 8 TiB.
    pub const MAX_SIZE: u64 = Self::MAX_BLOCKS as u64 * Self::MAX_BLOCK_LEN as u64;

    /// The geometry for `size` bytes, or `None` past [`Self::MAX_SIZE`].
    ///
    /// It depends on the size alone, so that sending the same data again resumes it. Small symbols keep the
    /// end of a short transfer short, and large blocks keep the tables of a long one small.
    pub fn for_size(size: u64) -> Option<Self> {
        const MIB: u64 = 1 << 20;
        let (symbol_size, symbols_per_block) = match size.div_ceil(MIB) {
            0..=4 => (1024, 256),
            5..=128 => (2048, 512),
            129..=16_384 => (4096, 256),
            16_385..=262_144 => (16_384, 256),
            _ => (32_768, 512),
        };
        Self::new(size, symbol_size, symbols_per_block)
    }

    /// A chosen geometry, or `None` if it passes a limit. Symbols are a multiple of 8 bytes, 32 KiB at most.
    pub fn new(size: u64, symbol_size: u16, symbols_per_block: u16) -> Option<Self> {
        let geometry = Self { size, symbol_size, symbols_per_block };
        let valid = (8..=32_768).contains(&symbol_size)
            && symbol_size.is_multiple_of(8)
            && (1..=4096).contains(&symbols_per_block)
            && geometry.full_block_len() <= Self::MAX_BLOCK_LEN
            && size.div_ceil(geometry.full_block_len() as u64) <= u64::from(Self::MAX_BLOCKS);
        valid.then_some(geometry)
    }

    /// Bytes in the whole stream.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Bytes in a symbol. The stream's last symbol is padded with zeros to this length.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size.into()
    }

    /// Bytes in every block but the last.
    pub fn full_block_len(&self) -> usize {
        self.symbol_size() * usize::from(self.symbols_per_block)
    }

    /// The number of blocks. An empty stream has none.
    pub fn blocks(&self) -> u32 {
        self.size.div_ceil(self.full_block_len() as u64) as u32
    }

    /// Where `block` lies in the stream. Empty past the last block.
    pub fn block_range(&self, block: u32) -> Range<u64> {
        let full = self.full_block_len() as u64;
        let start = u64::from(block) * full;
        start.min(self.size)..(start + full).min(self.size)
    }

    /// Bytes in `block`, without padding.
    pub fn block_len(&self, block: u32) -> usize {
        let range = self.block_range(block);
        (range.end - range.start) as usize
    }

    /// Source symbols in `block`: the K of RFC 6330.
    pub fn symbols(&self, block: u32) -> u32 {
        self.block_len(block).div_ceil(self.symbol_size()) as u32
    }
}

impl TryFrom<(u64, u16, u16)> for Geometry {
    type Error = &'static str;

    fn try_from((size, symbol_size, symbols_per_block): (u64, u16, u16)) -> Result<Self, Self::Error> {
        Self::new(size, symbol_size, symbols_per_block).ok_or("block geometry out of range")
    }
}

impl From<Geometry> for (u64, u16, u16) {
    fn from(geometry: Geometry) -> Self {
        (geometry.size, geometry.symbol_size, geometry.symbols_per_block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_cover_the_stream_exactly() {
        for size in [0, 1, 1 << 18, (1 << 18) + 1, 48_000_000, (4 << 30) + 1, Geometry::MAX_SIZE] {
            let geometry = Geometry::for_size(size).unwrap();
            let lengths = (0..geometry.blocks()).map(|block| geometry.block_len(block) as u64);
            assert!(lengths.clone().all(|length| length > 0));
            assert_eq!(lengths.sum::<u64>(), size);
            assert_eq!(geometry.symbols(geometry.blocks()), 0);
        }
    }

    #[test]
    fn limits_hold_for_decoded_values_too() {
        assert_eq!(Geometry::for_size(Geometry::MAX_SIZE + 1), None);
        for fields in [(1u64, 0u16, 1u16), (1, 8, 0), (1, 12, 1), (u64::MAX, 8, 1), (1, 32_768, 4096)] {
            assert!(crate::codec::decode::<Geometry>(&crate::codec::encode(&fields)).is_err());
        }
    }
}
