//! What a node has of each block, and what is on its way.
//!
//! Each symbol id of an undecoded block is *held*, *claimed* (held or requested), *offered* by a relay, or none
//! of these. A block's *budget* is how many more symbols may be requested, so nothing is fetched that a decode
//! will not use. Its *lack* is the part of the budget that no offer covers.

mod piece;
mod spill;
mod taint;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use ratecast_store::Resumed;
use ratecast_wire::{Geometry, RangeSet, link::Provenance, symbols::Run};

pub(crate) use piece::{Piece, Receipt, Suspect};

/// With this many pieces on record, no new block is begun until some are finished. It bounds the ledger at
/// about 25 MB, however large the file.
const MAX_PIECES: usize = 150_000;
/// The same for blocks.
const MAX_PARTIAL_BLOCKS: usize = 16_384;

#[derive(Debug)]
pub(crate) struct Ledger {
    geometry: Geometry,
    verified: RangeSet,
    partial: BTreeMap<u32, Partial>,
    /// Blocks with a budget.
    open: RangeSet,
    /// Blocks with a lack.
    wanted: RangeSet,
    /// Those of them that are begun.
    wanted_and_begun: RangeSet,
    /// Blocks that failed their hash and are being fetched again, from minters only.
    suspect: BTreeMap<u32, Vec<Suspect>>,
    /// Whether pieces that an earlier process saved may be on offer.
    relays_resumed: bool,
    /// Blocks with enough symbols and no disk work under way.
    decodable: BTreeSet<u32>,
    /// The blocks whose lack has changed, by the number of their latest change.
    changes: BTreeMap<u64, u32>,
    change_count: u64,
    /// Symbols requested and not yet received, on all edges. The edges keep it up to date.
    pub(crate) outstanding: u32,
    held_symbols: u64,
    pieces: usize,
    resident_bytes: usize,
    unsaved_bytes: usize,
    /// The blocks with unsaved pieces, and whether they had some when [`Self::age_unsaved`] was last called.
    unsaved_blocks: BTreeMap<u32, bool>,
    /// Blocks with pieces that are both in memory and on disk, oldest first.
    evictable: VecDeque<u32>,
}

#[derive(Debug, Default)]
struct Partial {
    pieces: Vec<Piece>,
    held: RangeSet,
    claimed: RangeSet,
    offered: RangeSet,
    slots: RangeSet,
    /// Symbols needed beyond the block's own count, after decodes that failed.
    extra: u32,
    /// Whether a job has the block's region of the disk.
    busy: bool,
    /// Whether source symbols were requested by id, which the source's fresh ones could repeat.
    named: bool,
    last_change: u64,
}

impl Ledger {
    pub(crate) fn new(geometry: Geometry, verified: RangeSet) -> Self {
        let mut open = RangeSet::default();
        verified.gaps(0..geometry.blocks()).for_each(|gap| open.insert(gap));
        Self {
            geometry,
            verified,
            partial: BTreeMap::new(),
            wanted: open.clone(),
            open,
            wanted_and_begun: RangeSet::default(),
            suspect: BTreeMap::new(),
            relays_resumed: false,
            decodable: BTreeSet::new(),
            changes: BTreeMap::new(),
            change_count: 0,
            outstanding: 0,
            held_symbols: 0,
            pieces: 0,
            resident_bytes: 0,
            unsaved_bytes: 0,
            unsaved_blocks: BTreeMap::new(),
            evictable: VecDeque::new(),
        }
    }

    pub(crate) fn resume(geometry: Geometry, resumed: &Resumed) -> Self {
        let mut verified = RangeSet::default();
        resumed.blocks.iter().for_each(|&block| verified.set(block, true));
        let mut ledger = Self { relays_resumed: true, ..Self::new(geometry, verified) };
        for saved in &resumed.runs {
            let piece = Piece::resumed(saved);
            let run = piece.run;
            if run.fits(geometry) && ledger.unheld(run) == [run] {
                ledger.entry(run.block).slots.insert(saved.slot..saved.slot + saved.count);
                ledger.add(piece);
            }
        }
        ledger
    }

    pub(crate) fn verified(&self) -> &RangeSet {
        &self.verified
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.verified.len() == self.geometry.blocks()
    }

    pub(crate) fn held_bytes(&self) -> u64 {
        let block_start = |block| self.geometry.block_range(block).start;
        let verified =
            self.verified.ranges().iter().map(|blocks| block_start(blocks.end) - block_start(blocks.start));
        (verified.sum::<u64>() + self.held_symbols * self.geometry.symbol_size() as u64)
            .min(self.geometry.size())
    }

    /// The blocks that may still be requested.
    pub(crate) fn open(&self) -> &RangeSet {
        &self.open
    }

    /// The blocks to look for symbols of.
    pub(crate) fn wanted(&self) -> &RangeSet {
        if self.is_crowded() { &self.wanted_and_begun } else { &self.wanted }
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.pieces >= MAX_PIECES || self.partial.len() >= MAX_PARTIAL_BLOCKS
    }

    /// Whether symbols of `block` may come from relays, and be fetched for them.
    pub(crate) fn admits(&self, block: u32) -> bool {
        self.open.contains(block)
            && !self.suspect.contains_key(&block)
            && (!self.is_crowded() || self.partial.contains_key(&block))
    }

    pub(crate) fn budget(&self, block: u32) -> u32 {
        match self.partial.get(&block) {
            Some(partial) => {
                (self.geometry.symbols(block) + partial.extra).saturating_sub(partial.claimed.len())
            }
            None if self.verified.contains(block) => 0,
            None => self.geometry.symbols(block),
        }
    }

    pub(crate) fn lack(&self, block: u32) -> u32 {
        match self.suspect.contains_key(&block) {
            true => 0,
            false => {
                self.budget(block).saturating_sub(self.partial.get(&block).map_or(0, |p| p.offered.len()))
            }
        }
    }

    /// The first block from `block` on in which source symbols were requested by id.
    pub(crate) fn first_named(&self, blocks: std::ops::Range<u32>) -> Option<u32> {
        self.partial.range(blocks).find(|(_, partial)| partial.named).map(|(&block, _)| block)
    }

    /// The first stretch of `run` that is not claimed.
    pub(crate) fn unclaimed(&self, run: Run) -> Option<Run> {
        match self.partial.get(&run.block) {
            Some(partial) => partial.claimed.gaps(run.ids()).next().map(|ids| Run::new(run.block, ids)),
            None => Some(run),
        }
    }

    /// The stretches of `run` that are neither claimed nor offered.
    pub(crate) fn untouched(&self, run: Run) -> Vec<Run> {
        let Some(partial) = self.partial.get(&run.block) else { return vec![run] };
        let gaps = partial.claimed.gaps(run.ids()).flat_map(|gap| partial.offered.gaps(gap));
        gaps.map(|ids| Run::new(run.block, ids)).collect()
    }

    pub(crate) fn offer(&mut self, run: Run) {
        self.entry(run.block).offered.insert(run.ids());
        self.refresh(run.block);
    }

    pub(crate) fn withdraw(&mut self, run: Run) {
        self.change(run.block, |partial| partial.offered.remove(run.ids()));
    }

    /// Records a request. It is `named` if the node chose source symbols' ids itself.
    pub(crate) fn claim(&mut self, run: Run, named: bool) {
        let partial = self.entry(run.block);
        partial.claimed.insert(run.ids());
        partial.offered.remove(run.ids());
        partial.named |= named;
        self.refresh(run.block);
    }

    /// Records that a request will not be answered.
    pub(crate) fn release(&mut self, run: Run) {
        self.change(run.block, |partial| {
            partial.held.gaps(run.ids()).for_each(|ids| partial.claimed.remove(ids))
        });
    }

    /// Keeps as much of `run` as is new and needed, and returns how many symbols that was.
    pub(crate) fn store(&mut self, run: Run, data: &Bytes, receipt: Receipt) -> u32 {
        let first_hand = receipt.provenance == Provenance::Minted;
        let begun = self.partial.contains_key(&run.block);
        if (!first_hand && self.suspect.contains_key(&run.block)) || (!begun && self.is_crowded()) {
            return 0;
        }
        let parts = self.unheld(run);
        for &part in &parts {
            let data = Some(run.slice(data, &part));
            self.add(Piece { run: part, data, slot: None, first_hand, receipt: Some(receipt) });
        }
        parts.iter().map(|part| part.count).sum()
    }

    /// The first-hand pieces of `block`, in the order in which they came.
    pub(crate) fn stock(&self, block: u32) -> impl Iterator<Item = &Piece> {
        self.partial
            .get(&block)
            .into_iter()
            .flat_map(|partial| &partial.pieces)
            .filter(|piece| piece.first_hand)
    }

    /// The blocks that are begun and not decoded.
    pub(crate) fn begun(&self) -> impl Iterator<Item = u32> + '_ {
        self.partial.keys().copied()
    }

    /// Hands out the next block that can be decoded, with its pieces and its suspects.
    pub(crate) fn start_decode(&mut self) -> Option<(u32, Vec<Piece>, Vec<Suspect>)> {
        let block = self.decodable.pop_first()?;
        let partial = self.partial.get_mut(&block)?;
        partial.busy = true;
        Some((block, partial.pieces.clone(), self.suspect.get(&block).cloned().unwrap_or_default()))
    }

    pub(crate) fn mark_verified(&mut self, block: u32) {
        self.suspect.remove(&block);
        self.verified.set(block, true);
        self.reset(block);
    }

    pub(crate) fn mark_short(&mut self, block: u32) {
        let symbols = self.geometry.symbols(block);
        self.change(block, |partial| {
            partial.busy = false;
            partial.extra = (partial.held.len() + 1).saturating_sub(symbols);
        });
    }

    /// Records that a verified block can no longer be read.
    pub(crate) fn mark_lost(&mut self, block: u32) {
        self.verified.set(block, false);
        self.refresh(block);
    }

    /// Makes room by dropping the first block that nothing is happening to.
    pub(crate) fn shed_block(&mut self) {
        let idle = self.partial.iter().find(|(_, partial)| !partial.busy && partial.claimed == partial.held);
        if let Some((&block, _)) = idle {
            self.reset(block);
        }
    }

    pub(crate) fn change_count(&self) -> u64 {
        self.change_count
    }

    /// The blocks whose lack has changed since [`Self::change_count`] was `since`.
    pub(crate) fn changed_since(&self, since: u64) -> impl Iterator<Item = u32> + '_ {
        self.changes.range(since + 1..).map(|(_, &block)| block)
    }

    pub(crate) fn forget_changes_until(&mut self, count: u64) {
        self.changes = self.changes.split_off(&(count + 1));
    }

    fn unheld(&self, run: Run) -> Vec<Run> {
        let symbols = self.geometry.symbols(run.block);
        let Some(partial) = self.partial.get(&run.block) else {
            return if self.verified.contains(run.block) { Vec::new() } else { vec![run.take(symbols)] };
        };
        let mut room = (symbols + partial.extra).saturating_sub(partial.held.len());
        let parts = partial.held.gaps(run.ids()).map_while(|ids| {
            let part = Run::new(run.block, ids).take(room);
            room -= part.count;
            (part.count > 0).then_some(part)
        });
        parts.collect()
    }

    fn add(&mut self, piece: Piece) {
        let run = piece.run;
        self.pieces += 1;
        self.held_symbols += u64::from(run.count);
        self.resident_bytes += piece.resident();
        if piece.slot.is_none() {
            self.unsaved_bytes += piece.resident();
            self.unsaved_blocks.entry(run.block).or_default();
        }
        let partial = self.entry(run.block);
        partial.held.insert(run.ids());
        partial.pieces.push(piece);
        self.claim(run, false);
    }

    fn drop_pieces(&mut self, block: u32, doomed: impl Fn(&Piece) -> bool) -> u32 {
        let Some(partial) = self.partial.get_mut(&block) else { return 0 };
        let mut symbols = 0;
        for piece in partial.pieces.extract_if(.., |piece| doomed(piece)) {
            symbols += piece.run.count;
            self.pieces -= 1;
            self.resident_bytes -= piece.resident();
            match piece.slot {
                Some(slot) => partial.slots.remove(slot..slot + piece.run.count),
                None => self.unsaved_bytes -= piece.resident(),
            }
            partial.held.remove(piece.run.ids());
            partial.claimed.remove(piece.run.ids());
        }
        self.held_symbols -= u64::from(symbols);
        self.refresh(block);
        symbols
    }

    fn reset(&mut self, block: u32) {
        self.drop_pieces(block, |_| true);
        if let Some(partial) = self.partial.remove(&block) {
            self.changes.remove(&partial.last_change);
        }
        self.unsaved_blocks.remove(&block);
        self.refresh(block);
    }

    fn entry(&mut self, block: u32) -> &mut Partial {
        self.partial.entry(block).or_default()
    }

    fn change(&mut self, block: u32, change: impl FnOnce(&mut Partial)) {
        if let Some(partial) = self.partial.get_mut(&block) {
            change(partial);
            self.refresh(block);
        }
    }

    /// Brings the sets that are derived from a block's record up to date.
    fn refresh(&mut self, block: u32) {
        let lacks = self.lack(block) > 0;
        self.open.set(block, self.budget(block) > 0);
        self.wanted.set(block, lacks);
        self.wanted_and_begun.set(block, lacks && self.partial.contains_key(&block));
        self.change_count += 1;
        self.changes.insert(self.change_count, block);
        self.decodable.remove(&block);
        if let Some(partial) = self.partial.get_mut(&block) {
            self.changes.remove(&std::mem::replace(&mut partial.last_change, self.change_count));
            if !partial.busy && partial.held.len() >= self.geometry.symbols(block) + partial.extra {
                self.decodable.insert(block);
            }
        }
    }
}
