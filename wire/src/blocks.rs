//! The blocks that a swarm moves, and their lengths. The list may grow while it is being sent.

use std::ops::Range;

use bytes::Bytes;

pub use crate::index::{BlockIndex, BlockSet, IndexSet, SymbolId, SymbolRun, SymbolSet};
use crate::{
    Geometry,
    symbols::{self, Encoder, ID_LIMIT, Run},
};

/// The blocks of one transfer that a node has heard of.
///
/// The symbol size and the greatest block length are fixed, and any block may be shorter. Blocks are appended
/// until the table is closed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockTable {
    symbol_size: u16,
    max_symbols: u16,
    /// For each block, the sum of the lengths up to and including it.
    ends: Vec<u64>,
    closed: bool,
}

/// Why a block cannot be added to a [`BlockTable`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BlockTableError {
    /// The table is closed.
    #[error("a block was added after the last one")]
    Closed,
    /// The table has [`Geometry::MAX_BLOCKS`] blocks.
    #[error("there are more than {} blocks", Geometry::MAX_BLOCKS)]
    TooManyBlocks,
    /// The block is empty, or longer than the table allows.
    #[error("a block cannot have {0} bytes")]
    BadLength(usize),
}

impl BlockTable {
    /// An open table without blocks, with the symbol size and the full block length of `geometry`.
    pub fn new(geometry: Geometry) -> Self {
        Self {
            symbol_size: geometry.symbol_size() as u16,
            max_symbols: (geometry.full_block_len() / geometry.symbol_size()) as u16,
            ends: Vec::new(),
            closed: false,
        }
    }

    /// A closed table with all the blocks of `geometry`.
    pub fn whole(geometry: Geometry) -> Self {
        let ends = (0..geometry.blocks()).map(|block| geometry.block_range(block).end).collect();
        Self { ends, closed: true, ..Self::new(geometry) }
    }

    /// Appends a block of `len` bytes.
    pub fn push(&mut self, len: usize) -> Result<BlockIndex, BlockTableError> {
        if self.closed {
            return Err(BlockTableError::Closed);
        }
        if self.len() == Geometry::MAX_BLOCKS {
            return Err(BlockTableError::TooManyBlocks);
        }
        if !(1..=self.max_block_len()).contains(&len) {
            return Err(BlockTableError::BadLength(len));
        }
        let block = self.end();
        self.ends.push(self.bytes() + len as u64);
        Ok(block)
    }

    /// Records that no more blocks will come.
    pub fn close(&mut self) {
        self.closed = true;
    }

    /// Whether every block is known.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// The number of blocks so far.
    pub fn len(&self) -> u32 {
        self.ends.len() as u32
    }

    /// Whether it has no blocks yet.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The number that the next block would get.
    pub fn end(&self) -> BlockIndex {
        BlockIndex(self.len())
    }

    /// Every block so far.
    pub fn all(&self) -> Range<BlockIndex> {
        BlockIndex(0)..self.end()
    }

    /// Whether `block` has been added.
    pub fn contains(&self, block: BlockIndex) -> bool {
        block < self.end()
    }

    /// No block from this one on exists or ever will. Neighbours may name any block before it.
    pub fn limit(&self) -> BlockIndex {
        if self.closed { self.end() } else { BlockIndex(Geometry::MAX_BLOCKS) }
    }

    /// The sum of the lengths of the blocks so far.
    pub fn bytes(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Bytes in a symbol. A block's last symbol is padded with zeros to this length.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size.into()
    }

    /// Source symbols in a block of the greatest length.
    pub fn max_symbols(&self) -> u32 {
        self.max_symbols.into()
    }

    /// The greatest length of a block.
    pub fn max_block_len(&self) -> usize {
        self.symbol_size() * usize::from(self.max_symbols)
    }

    /// Bytes in `block`, without padding, or 0 if it has not been added.
    pub fn block_len(&self, block: BlockIndex) -> usize {
        let at = block.0 as usize;
        let start = || at.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.ends.get(at).map_or(0, |end| (end - start()) as usize)
    }

    /// Source symbols in `block`, or 0 if it has not been added.
    pub fn symbols(&self, block: BlockIndex) -> u32 {
        (self.block_len(block) as u32).div_ceil(self.symbol_size.into())
    }

    /// All the source symbols of `block`.
    pub fn source_symbols(&self, block: BlockIndex) -> SymbolRun {
        SymbolRun { block, first: SymbolId(0), count: self.symbols(block) }
    }

    /// Whether `run` is of repair symbols.
    pub fn is_repair(&self, run: SymbolRun) -> bool {
        run.first.0 >= self.symbols(run.block)
    }

    /// Whether a message may name `run`. A run is at most a block's worth, and all source or all repair symbols.
    /// For a block that may still be added, only its size can be checked.
    pub fn allows(&self, run: SymbolRun) -> bool {
        match self.shape(run.block) {
            Some(shape) => Run::from(run).fits(shape.geometry),
            None => {
                run.block < self.limit()
                    && (1..=self.max_symbols()).contains(&run.count)
                    && run.ids().end.0 <= ID_LIMIT
            }
        }
    }

    /// What a job needs to know to code `block`, if it has been added.
    pub fn shape(&self, block: BlockIndex) -> Option<BlockShape> {
        let len = Some(self.block_len(block)).filter(|&len| len > 0)?;
        let size = u64::from(block.0) * self.max_block_len() as u64 + len as u64;
        Some(BlockShape { index: block, geometry: Geometry::new(size, self.symbol_size, self.max_symbols)? })
    }
}

/// One block's number and dimensions, and RaptorQ for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockShape {
    index: BlockIndex,
    /// A geometry in which this is the last block, since only that one may be short.
    geometry: Geometry,
}

impl BlockShape {
    /// The block's number.
    pub fn index(self) -> BlockIndex {
        self.index
    }

    /// A geometry in which the block has this number and length, for the functions of [`symbols`].
    pub fn geometry(self) -> Geometry {
        self.geometry
    }

    /// The block's length without padding.
    pub fn data_len(self) -> usize {
        self.geometry.block_len(self.index.0)
    }

    /// The block's length as a whole number of symbols.
    pub fn padded_len(self) -> usize {
        self.source_symbols().count as usize * self.geometry.symbol_size()
    }

    /// All of the block's source symbols.
    pub fn source_symbols(self) -> SymbolRun {
        SymbolRun { block: self.index, first: SymbolId(0), count: self.geometry.symbols(self.index.0) }
    }

    /// Whether `run`, which is of this block, is of repair symbols.
    pub fn is_repair(self, run: SymbolRun) -> bool {
        Run::from(run).is_repair(self.geometry)
    }

    /// An empty buffer with room for the padded block. See [`symbols::buffer`].
    pub fn buffer(self) -> Vec<u8> {
        symbols::buffer(self.geometry, self.index.0)
    }

    /// Pads the block with zeros to a whole number of symbols.
    pub fn pad(self, data: Vec<u8>) -> Bytes {
        symbols::pad(self.geometry, data)
    }

    /// An encoder of repair symbols, or `None` if `padded` has the wrong length.
    pub fn encoder(self, padded: &[u8]) -> Option<Encoder> {
        Encoder::new(self.geometry, self.index.0, padded)
    }

    /// Rebuilds the padded block, or returns `None` if more symbols are needed. See [`symbols::decode`].
    pub fn decode(self, runs: &[(SymbolRun, Bytes)], buffer: Vec<u8>) -> Option<Bytes> {
        let runs: Vec<(Run, Bytes)> = runs.iter().map(|(run, data)| ((*run).into(), data.clone())).collect();
        symbols::decode(self.geometry, self.index.0, &runs, buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(lengths: &[usize]) -> BlockTable {
        let mut table = BlockTable::new(Geometry::new(0, 8, 4).unwrap());
        lengths.iter().for_each(|&len| _ = table.push(len).unwrap());
        table
    }

    #[test]
    fn a_whole_table_is_its_geometry_pushed_and_closed() {
        let mut pushed = table(&[32, 32, 9]);
        pushed.close();
        assert_eq!(BlockTable::whole(Geometry::new(73, 8, 4).unwrap()), pushed);
        assert_eq!(pushed.push(1), Err(BlockTableError::Closed));
    }

    #[test]
    fn a_short_block_in_the_middle_decodes_from_repair_symbols() {
        let shape = table(&[32, 11, 32]).shape(BlockIndex(1)).unwrap();
        assert_eq!((shape.data_len(), shape.padded_len()), (11, 16));
        let padded = shape.pad((1..=11).collect());
        let encoder = shape.encoder(&padded).unwrap();
        let runs =
            [Run::new(1, 50..52), Run::new(1, 90..92)].map(|run| (run.into(), encoder.repair(run).unwrap()));
        assert_eq!(shape.decode(&runs, shape.buffer()), Some(padded));
    }

    #[test]
    fn blocks_to_come_may_be_named_until_the_table_is_closed() {
        let mut table = table(&[11]);
        let allows = |table: &BlockTable, block, ids| table.allows(Run::new(block, ids).into());
        assert!(allows(&table, 0, 0..2) && allows(&table, 7, 0..4));
        assert!(!allows(&table, 0, 0..3) && !allows(&table, 7, 0..5));
        assert!(!allows(&table, Geometry::MAX_BLOCKS, 0..1));
        table.close();
        assert!(!allows(&table, 7, 0..4));
    }

    #[test]
    fn lengths_and_the_number_of_blocks_are_bounded() {
        let mut table = table(&[]);
        for len in [0, 33] {
            assert_eq!(table.push(len), Err(BlockTableError::BadLength(len)));
        }
        while table.push(32).is_ok() {}
        assert_eq!((table.len(), table.push(1)), (Geometry::MAX_BLOCKS, Err(BlockTableError::TooManyBlocks)));
        assert!(table.shape(BlockIndex(Geometry::MAX_BLOCKS - 1)).is_some());
    }
}
