//! What a peer has of each block, and what is on its way.
//!
//! Each symbol id of an undecoded block is *held*, *claimed* (held or requested), *offered* by a relay, or none
//! of these. A block's *budget* is how many more symbols may be requested, so nothing is fetched that a decode
//! will not use. Its *lack* is the part of the budget that no offer covers.
//!
//! A peer *needs* some blocks for itself. It may hold symbols of any block, to relay them.

mod changes;
mod needs;
mod piece;
mod spill;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use bytes::Bytes;
use ratecast_store::SavedRun;
use ratecast_wire::{
    NodeId, RangeSet,
    blocks::{BlockIndex, BlockSet, BlockTable, BlockTableError, SymbolRun, SymbolSet},
    link::Provenance,
};

use self::{changes::ChangeLog, needs::Needs, spill::Spill};
pub(crate) use self::{
    changes::Version,
    piece::{Checksum, Piece, Receipt, run_of},
};

/// With this many pieces on record the ledger is *crowded*, and no new block is begun until some are finished.
/// That bounds it at about 25 MB, however large the file.
const MAX_PIECES: usize = 150_000;
/// The same for undecoded blocks.
const MAX_PARTIAL_BLOCKS: usize = 16_384;

/// Which blocks a question is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Those that the peer needs for itself.
    Needed,
    /// All of them, as when it fetches for its receivers.
    All,
}

#[derive(Debug)]
pub(crate) struct Ledger {
    table: BlockTable,
    needs: Needs,
    verified: BlockSet,
    partials: BTreeMap<BlockIndex, Partial>,
    /// The number of pieces in all of `partials`.
    pieces: usize,
    unfilled: Unfilled,
    unfilled_needed: Unfilled,
    /// Blocks that failed their hash and are being fetched again, from minters only.
    quarantined: BTreeSet<BlockIndex>,
    /// Blocks with enough symbols and no disk work under way.
    decodable: BTreeSet<BlockIndex>,
    /// Whether pieces that an earlier process saved may be on offer.
    relays_resumed: bool,
    changes: ChangeLog,
    spill: Spill,
}

/// A block that is begun and not decoded.
#[derive(Debug, Default)]
struct Partial {
    pieces: Vec<Piece>,
    held: SymbolSet,
    claimed: SymbolSet,
    offered: SymbolSet,
    /// The slots in use in the block's region of the disk.
    slots: RangeSet,
    /// Symbols needed beyond the block's own count, after decodes that failed.
    extra: u32,
    /// Whether a job has the block's region of the disk.
    busy: bool,
    /// Whether source symbols were requested by id, which the source's fresh ones could repeat.
    named: bool,
    last_change: Version,
}

impl Partial {
    fn has_enough(&self, symbols: u32) -> bool {
        self.held.len() >= symbols + self.extra
    }
}

/// An index of the blocks that have room for more symbols.
#[derive(Debug, Default)]
struct Unfilled {
    /// Blocks with a budget.
    open: BlockSet,
    /// Blocks with a lack.
    wanted: BlockSet,
    /// Those of them that are begun.
    wanted_and_begun: BlockSet,
}

impl Ledger {
    /// A ledger for the blocks that will be added to `table`, which is empty.
    pub(crate) fn new(table: BlockTable) -> Self {
        Self {
            table,
            needs: Needs::default(),
            verified: BlockSet::default(),
            partials: BTreeMap::new(),
            pieces: 0,
            unfilled: Unfilled::default(),
            unfilled_needed: Unfilled::default(),
            quarantined: BTreeSet::new(),
            decodable: BTreeSet::new(),
            relays_resumed: false,
            changes: ChangeLog::default(),
            spill: Spill::default(),
        }
    }

    /// Adds a block that is not needed so far.
    pub(crate) fn add_block(&mut self, len: usize) -> Result<BlockIndex, BlockTableError> {
        let block = self.table.push(len)?;
        self.refresh(block);
        Ok(block)
    }

    /// Makes a block of the table needed. Whatever is held of it already counts.
    pub(crate) fn need(&mut self, block: BlockIndex) {
        if !self.table.contains(block) || self.needs.contains(block) {
            return;
        }
        let len = self.table.block_len(block);
        self.needs.add(block, len);
        if self.verified.contains(block) {
            self.needs.set_verified(block, len, true);
        }
        let held = self.partials.get(&block).map_or(0, |partial| partial.held.len());
        self.needs.add_symbols(block, held as usize * self.table.symbol_size());
        self.refresh(block);
    }

    pub(crate) fn close_table(&mut self) {
        self.table.close();
    }

    pub(crate) fn close_needs(&mut self) {
        self.needs.close();
    }

    /// Takes a block that an earlier process wrote. Returns false if it is of no use.
    pub(crate) fn resume_block(&mut self, block: BlockIndex) -> bool {
        let usable = self.table.contains(block) && !self.is_busy(block) && !self.verified.contains(block);
        if usable {
            self.mark_verified(block);
        }
        usable
    }

    /// Takes symbols that an earlier process saved, unless this one has used their slots or holds their ids.
    pub(crate) fn resume_run(&mut self, saved: &SavedRun) {
        let (piece, slots) = (Piece::resumed(saved), saved.slot..saved.slot.saturating_add(saved.count));
        let run = piece.run;
        let slots_free = |partial: &Partial| partial.slots.gaps(slots.clone()).next() == Some(slots.clone());
        if self.table.allows(run)
            && self.unheld(run) == [run]
            && self.partials.get(&run.block).is_none_or(slots_free)
        {
            self.partials.entry(run.block).or_default().slots.insert(slots);
            self.relays_resumed = true;
            self.add(piece);
        }
    }

    pub(crate) fn table(&self) -> &BlockTable {
        &self.table
    }

    pub(crate) fn needs(&self) -> &Needs {
        &self.needs
    }

    /// Whether the table is closed and every block of it is needed, as in a plain transfer.
    pub(crate) fn needs_whole_table(&self) -> bool {
        self.table.is_closed() && self.needs.count() == self.table.len()
    }

    pub(crate) fn verified(&self) -> &BlockSet {
        &self.verified
    }

    /// The blocks that have a budget.
    pub(crate) fn open(&self, scope: Scope) -> &BlockSet {
        &self.unfilled(scope).open
    }

    /// The blocks that have a lack, and may be begun or are so already.
    pub(crate) fn wanted(&self, scope: Scope) -> &BlockSet {
        let unfilled = self.unfilled(scope);
        if self.is_crowded() { &unfilled.wanted_and_begun } else { &unfilled.wanted }
    }

    /// Whether every symbol that the peer will ever need for itself is held or requested.
    pub(crate) fn is_endgame(&self) -> bool {
        self.needs.is_closed() && self.open(Scope::Needed).is_empty()
    }

    /// Whether symbols of `block` may come from relays, and be fetched for them.
    pub(crate) fn admits(&self, block: BlockIndex) -> bool {
        self.unfilled.open.contains(block)
            && !self.quarantined.contains(&block)
            && (!self.is_crowded() || self.partials.contains_key(&block))
    }

    pub(crate) fn budget(&self, block: BlockIndex) -> u32 {
        match self.partials.get(&block) {
            Some(partial) => {
                (self.table.symbols(block) + partial.extra).saturating_sub(partial.claimed.len())
            }
            None if self.verified.contains(block) => 0,
            None => self.table.symbols(block),
        }
    }

    pub(crate) fn lack(&self, block: BlockIndex) -> u32 {
        let offered = self.partials.get(&block).map_or(0, |partial| partial.offered.len());
        if self.quarantined.contains(&block) { 0 } else { self.budget(block).saturating_sub(offered) }
    }

    /// The first of `blocks` in which source symbols were requested by id.
    pub(crate) fn first_named(&self, blocks: Range<BlockIndex>) -> Option<BlockIndex> {
        self.partials.range(blocks).find(|(_, partial)| partial.named).map(|(&block, _)| block)
    }

    /// The first stretch of `run` that is not claimed.
    pub(crate) fn unclaimed(&self, run: SymbolRun) -> Option<SymbolRun> {
        match self.partials.get(&run.block) {
            Some(partial) => partial.claimed.gaps(run.ids()).next().map(|ids| SymbolRun::new(run.block, ids)),
            None => Some(run),
        }
    }

    /// The stretches of `run` that are neither claimed nor offered.
    pub(crate) fn untouched(&self, run: SymbolRun) -> Vec<SymbolRun> {
        let Some(partial) = self.partials.get(&run.block) else { return vec![run] };
        let gaps = partial.claimed.gaps(run.ids()).flat_map(|gap| partial.offered.gaps(gap));
        gaps.map(|ids| SymbolRun::new(run.block, ids)).collect()
    }

    /// Records that a relay has offered `run`.
    pub(crate) fn offer(&mut self, run: SymbolRun) {
        self.partials.entry(run.block).or_default().offered.insert(run.ids());
        self.refresh(run.block);
    }

    /// Records that an offer will not be taken.
    pub(crate) fn withdraw(&mut self, run: SymbolRun) {
        self.change(run.block, |partial| partial.offered.remove(run.ids()));
    }

    /// Records a request. It is `named` if the node chose source symbols' ids itself.
    pub(crate) fn claim(&mut self, run: SymbolRun, named: bool) {
        let partial = self.partials.entry(run.block).or_default();
        partial.claimed.insert(run.ids());
        partial.offered.remove(run.ids());
        partial.named |= named;
        self.refresh(run.block);
    }

    /// Records that a request will not be answered.
    pub(crate) fn release(&mut self, run: SymbolRun) {
        self.change(run.block, |partial| {
            partial.held.gaps(run.ids()).for_each(|ids| partial.claimed.remove(ids))
        });
    }

    /// Keeps as much of `run` as is new and of use, and returns how many symbols that was.
    pub(crate) fn store(&mut self, run: SymbolRun, data: &Bytes, receipt: Receipt) -> u32 {
        let relayed = receipt.provenance != Provenance::Minted;
        if (relayed && self.quarantined.contains(&run.block))
            || (!self.is_begun(run.block) && self.is_crowded())
        {
            return 0;
        }
        let parts = self.unheld(run);
        parts.iter().for_each(|&part| self.add(Piece::received(part, run.slice(data, part), receipt)));
        parts.iter().map(|part| part.count).sum()
    }

    /// The first-hand pieces of `block`, in the order in which they came.
    pub(crate) fn relayable(&self, block: BlockIndex) -> impl Iterator<Item = &Piece> {
        self.partials
            .get(&block)
            .into_iter()
            .flat_map(|partial| &partial.pieces)
            .filter(|piece| piece.first_hand)
    }

    /// The blocks that are begun and not decoded.
    pub(crate) fn begun(&self) -> impl Iterator<Item = BlockIndex> + '_ {
        self.partials.keys().copied()
    }

    pub(crate) fn is_begun(&self, block: BlockIndex) -> bool {
        self.partials.contains_key(&block)
    }

    /// The blocks that failed their hash and have not been verified since.
    pub(crate) fn quarantined(&self) -> &BTreeSet<BlockIndex> {
        &self.quarantined
    }

    /// The changes of the lacks of needed blocks.
    pub(crate) fn changes(&self) -> &ChangeLog {
        &self.changes
    }

    pub(crate) fn forget_changes_until(&mut self, version: Version) {
        self.changes.forget_until(version);
    }

    /// Hands out the next block that can be decoded, with its pieces.
    pub(crate) fn start_decode(&mut self) -> Option<(BlockIndex, Vec<Piece>)> {
        let block = self.decodable.pop_first()?;
        let partial = self.partials.get_mut(&block)?;
        partial.busy = true;
        Some((block, partial.pieces.clone()))
    }

    pub(crate) fn mark_verified(&mut self, block: BlockIndex) {
        self.quarantined.remove(&block);
        self.set_verified(block, true);
        self.reset(block);
    }

    /// Records that a decode needs one more symbol than it was given.
    pub(crate) fn mark_short(&mut self, block: BlockIndex) {
        let symbols = self.table.symbols(block);
        self.change(block, |partial| {
            partial.busy = false;
            partial.extra = (partial.held.len() + 1).saturating_sub(symbols);
        });
    }

    /// Drops all symbols of a block that failed its hash.
    pub(crate) fn mark_corrupt(&mut self, block: BlockIndex) {
        self.quarantined.insert(block);
        self.reset(block);
    }

    /// Drops the pieces `runs` of `block`, which a job found damaged on disk, so that they are fetched again.
    pub(crate) fn mark_damaged(&mut self, block: BlockIndex, runs: &[SymbolRun]) {
        self.drop_pieces(block, |piece| runs.contains(&piece.run));
        self.change(block, |partial| partial.busy = false);
    }

    /// Records that a verified block can no longer be read.
    pub(crate) fn mark_lost(&mut self, block: BlockIndex) {
        self.set_verified(block, false);
        self.refresh(block);
    }

    /// Makes room, if it is short, by dropping idle blocks that are held only for relaying. Returns those blocks.
    /// Only a peer that `fetches_all` that it needs is sure to finish its needed blocks, so others drop those too.
    pub(crate) fn shed(&mut self, fetches_all: bool) -> Vec<BlockIndex> {
        let mut shed = Vec::new();
        // Unneeded blocks go at half the limits, so that they never keep a needed block from being begun.
        while self.pieces >= MAX_PIECES / 2 || self.partials.len() >= MAX_PARTIAL_BLOCKS / 2 {
            let any = !fetches_all && self.is_crowded();
            let from = shed.last().copied().unwrap_or_default();
            let idle = self.partials.range(from..).find(|&(&block, partial)| {
                (any || !self.needs.contains(block)) && !partial.busy && partial.claimed == partial.held
            });
            let Some((&block, _)) = idle else { break };
            self.reset(block);
            shed.push(block);
        }
        shed
    }

    /// Stops relaying the pieces that an earlier process saved. It searches only if some have come since it last did.
    pub(crate) fn withhold_resumed(&mut self) {
        if std::mem::take(&mut self.relays_resumed) {
            self.withhold(None);
        }
    }

    /// Drops the pieces that came from `sender`, and returns how many symbols they held. Those in blocks that a job
    /// has must stay, and are only no longer relayed.
    pub(crate) fn purge(&mut self, sender: NodeId) -> u32 {
        self.withhold(Some(sender));
        let idle: Vec<BlockIndex> = self.begun().filter(|&block| !self.is_busy(block)).collect();
        idle.into_iter().map(|block| self.drop_pieces(block, |piece| piece.sender() == Some(sender))).sum()
    }

    /// Bytes of symbols in memory.
    pub(crate) fn resident_bytes(&self) -> usize {
        self.spill.resident_bytes()
    }

    /// Bytes of symbols that are in memory only.
    pub(crate) fn unsaved_bytes(&self) -> usize {
        self.spill.unsaved_bytes()
    }

    /// Makes the blocks that now have unsaved pieces count as old.
    pub(crate) fn age_unsaved(&mut self) {
        self.spill.age();
    }

    /// Hands out the unsaved pieces of old blocks, or of `all` blocks, to be written.
    pub(crate) fn start_save(&mut self, all: bool) -> Vec<(SavedRun, Bytes)> {
        self.spill.start_save(&self.table, &mut self.partials, all)
    }

    /// Records that the pieces from [`Self::start_save`] are on disk.
    pub(crate) fn finish_save(&mut self, saved: &[(SymbolRun, Checksum)]) {
        for of_block in saved.chunk_by(|(a, _), (b, _)| a.block == b.block) {
            let block = of_block[0].0.block;
            let mut pieces =
                self.partials.get_mut(&block).into_iter().flat_map(|partial| &mut partial.pieces);
            // They are in the order of the block's pieces, so one pass finds them all.
            for &(run, checksum) in of_block {
                if let Some(piece) = pieces.find(|piece| piece.run == run) {
                    piece.checksum = Some(checksum);
                }
            }
            self.finish_disk_work(block);
        }
    }

    /// Hands out the piece that holds the start of `run`, to be read back, unless its block is busy.
    pub(crate) fn start_reload(&mut self, run: SymbolRun) -> Option<Piece> {
        let partial = self.partials.get_mut(&run.block).filter(|partial| !partial.busy)?;
        let piece = partial.pieces.iter().find(|piece| piece.run.ids().contains(&run.first))?.clone();
        partial.busy = true;
        self.decodable.remove(&run.block);
        Some(piece)
    }

    pub(crate) fn finish_reload(&mut self, run: SymbolRun, data: Bytes) {
        let mut pieces =
            self.partials.get_mut(&run.block).into_iter().flat_map(|partial| &mut partial.pieces);
        if let Some(piece) = pieces.find(|piece| piece.run == run && piece.data.is_none()) {
            piece.data = Some(data);
            self.spill.add(piece);
        }
        self.finish_disk_work(run.block);
    }

    fn finish_disk_work(&mut self, block: BlockIndex) {
        self.change(block, |partial| partial.busy = false);
        self.spill.evict_before(&mut self.partials, block);
    }

    fn unfilled(&self, scope: Scope) -> &Unfilled {
        match scope {
            Scope::Needed => &self.unfilled_needed,
            Scope::All => &self.unfilled,
        }
    }

    fn is_crowded(&self) -> bool {
        self.pieces >= MAX_PIECES || self.partials.len() >= MAX_PARTIAL_BLOCKS
    }

    fn is_busy(&self, block: BlockIndex) -> bool {
        self.partials.get(&block).is_some_and(|partial| partial.busy)
    }

    fn set_verified(&mut self, block: BlockIndex, verified: bool) {
        if self.verified.contains(block) != verified {
            self.verified.set(block, verified);
            self.needs.set_verified(block, self.table.block_len(block), verified);
        }
    }

    fn withhold(&mut self, sender: Option<NodeId>) {
        let pieces = self.partials.values_mut().flat_map(|partial| &mut partial.pieces);
        pieces.filter(|piece| piece.sender() == sender).for_each(|piece| piece.first_hand = false);
    }

    /// The stretches of `run` that are not held, as far as the block has room for them.
    fn unheld(&self, run: SymbolRun) -> Vec<SymbolRun> {
        let symbols = self.table.symbols(run.block);
        let Some(partial) = self.partials.get(&run.block) else {
            return if symbols == 0 || self.verified.contains(run.block) {
                Vec::new()
            } else {
                vec![run.take(symbols)]
            };
        };
        let mut room = (symbols + partial.extra).saturating_sub(partial.held.len());
        let parts = partial.held.gaps(run.ids()).map_while(|ids| {
            let part = SymbolRun::new(run.block, ids).take(room);
            room -= part.count;
            (part.count > 0).then_some(part)
        });
        parts.collect()
    }

    fn add(&mut self, piece: Piece) {
        let run = piece.run;
        self.pieces += 1;
        self.needs.add_symbols(run.block, run.count as usize * self.table.symbol_size());
        self.spill.add(&piece);
        let partial = self.partials.entry(run.block).or_default();
        partial.held.insert(run.ids());
        partial.pieces.push(piece);
        self.claim(run, false);
    }

    fn drop_pieces(&mut self, block: BlockIndex, matches: impl Fn(&Piece) -> bool) -> u32 {
        let Some(partial) = self.partials.get_mut(&block) else { return 0 };
        let mut symbols = 0;
        for piece in partial.pieces.extract_if(.., |piece| matches(piece)) {
            symbols += piece.run.count;
            self.pieces -= 1;
            self.spill.remove(&piece);
            if let Some(slot) = piece.slot {
                partial.slots.remove(slot..slot + piece.run.count);
            }
            partial.held.remove(piece.run.ids());
            partial.claimed.remove(piece.run.ids());
        }
        self.needs.remove_symbols(block, symbols as usize * self.table.symbol_size());
        self.refresh(block);
        symbols
    }

    fn reset(&mut self, block: BlockIndex) {
        self.drop_pieces(block, |_| true);
        if let Some(partial) = self.partials.remove(&block) {
            self.changes.supersede(partial.last_change);
        }
        self.spill.forget_block(block);
        self.refresh(block);
    }

    fn change(&mut self, block: BlockIndex, change: impl FnOnce(&mut Partial)) {
        if let Some(partial) = self.partials.get_mut(&block) {
            change(partial);
            self.refresh(block);
        }
    }

    /// Brings the indexes that are derived from a block's record up to date.
    fn refresh(&mut self, block: BlockIndex) {
        let (open, wanted) = (self.budget(block) > 0, self.lack(block) > 0);
        let (needed, mut partial) = (self.needs.contains(block), self.partials.get_mut(&block));
        for unfilled in
            [Some(&mut self.unfilled), needed.then_some(&mut self.unfilled_needed)].into_iter().flatten()
        {
            unfilled.open.set(block, open);
            unfilled.wanted.set(block, wanted);
            unfilled.wanted_and_begun.set(block, wanted && partial.is_some());
        }
        if needed {
            let version = self.changes.record(block);
            if let Some(partial) = &mut partial {
                self.changes.supersede(std::mem::replace(&mut partial.last_change, version));
            }
        }
        match partial.is_some_and(|partial| !partial.busy && partial.has_enough(self.table.symbols(block))) {
            true => self.decodable.insert(block),
            false => self.decodable.remove(&block),
        };
    }
}
