//! The blocks that a node has in memory to mint from. It does no I/O: it says what to load, and is given it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_wire::{
    TransferId,
    blocks::{BlockIndex, BlockShape, SymbolRun},
};

use crate::{Blocks, DiskError, VerifiedBlock, block::footprint};

/// Bytes of blocks kept: one for each of some dozens of receivers.
const BLOCK_BUDGET: usize = 32 << 20;
/// The same with their encoders. Relays spread their repair symbols over a dozen blocks and more, and each block
/// that has to be set up again costs as much as minting all of it.
const BUDGET: usize = 64 << 20;
/// A block that nobody has used for this long is dropped, so that its memory is used again while it is warm.
const IDLE: Duration = Duration::from_millis(700);
/// Loads at once: enough to keep a disk and a few cores busy.
const MAX_LOADS: usize = 4;
/// How long a loaded block that nobody has minted from is safe from eviction.
const PIN: Duration = Duration::from_millis(500);

type Key = (TransferId, BlockIndex);

/// How soon a run will be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// An edge is waiting for it.
    Now,
    /// It is further back in a queue, so it may use only half of the room.
    Later,
}

/// A cache of verified blocks, which evicts the least recently used.
#[derive(Debug, Default)]
pub struct Minter {
    entries: BTreeMap<Key, Entry>,
    /// The room set aside for each load under way.
    loading: BTreeMap<Key, usize>,
    uses: u64,
}

#[derive(Debug)]
struct Entry {
    block: VerifiedBlock,
    last_use: (Instant, u64),
    /// Whether it is here because someone asked for it.
    loaded: bool,
    pinned_until: Option<Instant>,
}

/// Disk and coding work to do away from the async threads. Its result goes to [`Server::finish_load`](crate::Server::finish_load).
#[derive(Debug)]
pub struct Load {
    shape: BlockShape,
    run: SymbolRun,
    input: LoadInput,
}

#[derive(Debug)]
enum LoadInput {
    /// The block is in memory, and only lacks its encoder.
    Cached(VerifiedBlock),
    /// The block has to be read into this buffer.
    Buffer(Vec<u8>),
}

impl Load {
    /// The block that it loads.
    pub fn block(&self) -> BlockIndex {
        self.shape.index()
    }

    /// Reads the block, and sets up its encoder if repair symbols are wanted.
    pub fn run(self, blocks: &dyn Blocks) -> Result<VerifiedBlock, DiskError> {
        let block = match self.input {
            LoadInput::Cached(block) => block,
            LoadInput::Buffer(buffer) => VerifiedBlock::read(blocks, self.shape, buffer)?,
        };
        Ok(if block.can_mint(self.run) { block } else { block.with_encoder() })
    }
}

impl Minter {
    /// The bytes of `run`, if its block is ready.
    pub(crate) fn mint(&mut self, now: Instant, transfer: TransferId, run: SymbolRun) -> Option<Bytes> {
        let entry = self.entries.get_mut(&(transfer, run.block))?;
        let bytes = entry.block.mint(run)?;
        self.uses += 1;
        (entry.last_use, entry.pinned_until) = ((now, self.uses), None);
        Some(bytes)
    }

    /// The load that `run` needs, unless it is ready, on its way, or has to wait for room.
    pub(crate) fn prepare(
        &mut self,
        now: Instant,
        transfer: TransferId,
        shape: BlockShape,
        run: SymbolRun,
        urgency: Urgency,
    ) -> Option<Load> {
        let key = (transfer, run.block);
        let cached = self.entries.get(&key).map(|entry| &entry.block);
        if cached.is_some_and(|block| block.can_mint(run))
            || self.loading.contains_key(&key)
            || self.loading.len() >= MAX_LOADS
        {
            return None;
        }
        let room = footprint(shape.data_len(), shape.is_repair(run));
        let pinned =
            self.entries.values().filter(|entry| entry.is_pinned(now)).map(|entry| entry.block.footprint());
        let spoken_for = pinned.sum::<usize>() + self.loading.values().sum::<usize>();
        let allowed = if urgency == Urgency::Now { BLOCK_BUDGET } else { BLOCK_BUDGET / 2 };
        if spoken_for > 0 && spoken_for + room > allowed {
            return None;
        }
        let input = cached.cloned().map_or_else(|| LoadInput::Buffer(shape.buffer()), LoadInput::Cached);
        self.loading.insert(key, room);
        self.evict(now);
        Some(Load { shape, run, input })
    }

    /// Takes the result of a [`Load`] of `block`.
    pub(crate) fn finish_load(
        &mut self,
        now: Instant,
        transfer: TransferId,
        block: BlockIndex,
        loaded: Option<VerifiedBlock>,
    ) {
        if let (Some(_), Some(block)) = (self.loading.remove(&(transfer, block)), loaded) {
            self.keep(now, transfer, block, Some(now + PIN));
        }
    }

    /// Keeps a block that was just decoded, since others are likely to ask for it.
    pub fn insert(&mut self, now: Instant, transfer: TransferId, block: VerifiedBlock) {
        self.keep(now, transfer, block, None);
    }

    /// Drops the blocks that nobody has used lately. One that had to be loaded stays for `pause` if that is longer,
    /// since slow edges may come back to it that seldom.
    pub fn expire(&mut self, now: Instant, pause: Duration) {
        self.entries
            .retain(|_, entry| now < entry.last_use.0 + if entry.loaded { IDLE.max(pause) } else { IDLE });
    }

    /// Drops all of a transfer's blocks.
    pub fn forget(&mut self, transfer: TransferId) {
        self.entries.retain(|key, _| key.0 != transfer);
        self.loading.retain(|key, _| key.0 != transfer);
    }

    fn keep(
        &mut self,
        now: Instant,
        transfer: TransferId,
        block: VerifiedBlock,
        pinned_until: Option<Instant>,
    ) {
        self.uses += 1;
        self.entries.insert(
            (transfer, block.index()),
            Entry { block, last_use: (now, self.uses), loaded: pinned_until.is_some(), pinned_until },
        );
        self.evict(now);
    }

    fn evict(&mut self, now: Instant) {
        let blocks = |entries: &BTreeMap<Key, Entry>| {
            entries.values().map(|entry| entry.block.data().len()).sum::<usize>()
        };
        while self.footprint() > BUDGET || blocks(&self.entries) > BLOCK_BUDGET {
            let unpinned = self.entries.iter().filter(|(_, entry)| !entry.is_pinned(now));
            let Some((&key, _)) = unpinned.min_by_key(|(_, entry)| entry.last_use) else { return };
            self.entries.remove(&key);
        }
    }

    fn footprint(&self) -> usize {
        self.entries.values().map(|entry| entry.block.footprint()).chain(self.loading.values().copied()).sum()
    }
}

impl Entry {
    fn is_pinned(&self, now: Instant) -> bool {
        self.pinned_until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::{Geometry, blocks::BlockTable, symbols::Run};

    use super::*;

    const TRANSFER: TransferId = TransferId(1);

    fn shape(geometry: Geometry, block: u32) -> BlockShape {
        BlockTable::whole(geometry).shape(BlockIndex(block)).unwrap()
    }

    struct Zeros(Geometry);

    impl Blocks for Zeros {
        fn read_block(&self, block: BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
            Ok(vec![0; self.0.block_len(block.0)])
        }
    }

    #[test]
    fn the_encoders_of_the_blocks_that_relays_spread_over_stay_set_up() {
        let (now, geometry) = (Instant::now(), Geometry::new(1 << 30, 32_768, 32).unwrap());
        let mut minter = Minter::default();
        let mut loads = 0;
        for block in (0..18).cycle().take(36) {
            let run = Run::new(block, 100..101).into();
            if let Some(load) = minter.prepare(now, TRANSFER, shape(geometry, block), run, Urgency::Now) {
                minter.finish_load(now, TRANSFER, load.block(), load.run(&Zeros(geometry)).ok());
                loads += 1;
            }
            assert!(minter.mint(now, TRANSFER, run).is_some());
        }
        assert_eq!(loads, 18);
    }

    #[test]
    fn a_loaded_block_stays_until_it_is_used_and_memory_is_bounded() {
        let (now, geometry) = (Instant::now(), Geometry::new(1 << 30, 20_480, 256).unwrap());
        let mut minter = Minter::default();
        let load = |minter: &mut Minter, block, urgency| {
            let load = minter.prepare(
                now,
                TRANSFER,
                shape(geometry, block),
                Run::new(block, 0..1).into(),
                urgency,
            )?;
            minter.finish_load(now, TRANSFER, load.block(), load.run(&Zeros(geometry)).ok());
            assert!(minter.footprint() <= BUDGET);
            Some(())
        };
        assert_eq!((0..9).filter_map(|block| load(&mut minter, block, Urgency::Later)).count(), 3);
        assert_eq!((0..9).filter_map(|block| load(&mut minter, block, Urgency::Now)).count(), 3);

        assert!(minter.mint(now, TRANSFER, Run::new(2, 0..1).into()).is_some());
        assert!(load(&mut minter, 8, Urgency::Now).is_some());
        let kept: Vec<u32> = (0..9)
            .filter(|&block| minter.mint(now, TRANSFER, Run::new(block, 0..1).into()).is_some())
            .collect();
        assert_eq!(kept, [0, 1, 3, 4, 5, 8]);

        minter.expire(now + IDLE, 2 * IDLE);
        assert!(minter.footprint() > 0);
        minter.expire(now + IDLE, Duration::ZERO);
        assert_eq!(minter.footprint(), 0);
    }
}
