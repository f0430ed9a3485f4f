//! Turns a peer's symbols into verified blocks on disk. It owns the [`Ledger`], and it is the [`Supply`] that the
//! peer's server sends from.

#[cfg(test)]
mod tests;
mod work;

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use ratecast_source_node::{Relay, Supply};
use ratecast_wire::{
    NodeId,
    blocks::{BlockIndex, BlockSet, BlockTable, SymbolRun},
    link::Provenance,
};

pub(crate) use self::work::{Decoded, Work, Worked};
use crate::{blame::Blame, ledger::Ledger};

/// Bytes of blocks that are decoded at once. A solve takes four times its block in memory.
const DECODING_BYTES: usize = 4 << 20;
const MAX_DECODES: usize = 4;
/// A kill loses the symbols that are not saved. They are at most this part of the data, or this many bytes.
const UNSAVED_SHARE: u64 = 16;
const MAX_UNSAVED: u64 = 16 << 20;
/// A block that has not filled in one to two of these is saved as it is.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Assembler {
    ledger: Ledger,
    /// The transfer's source. Relayed symbols say whether they came from it.
    source: Option<NodeId>,
    /// Blocks of a finished copy that can no longer be read.
    unreadable: BlockSet,
    decodes: usize,
    saving: bool,
    last_save: Instant,
    reloads: Vec<Work>,
}

impl Assembler {
    pub(crate) fn new(now: Instant, ledger: Ledger) -> Self {
        Self {
            ledger,
            source: None,
            unreadable: BlockSet::default(),
            decodes: 0,
            saving: false,
            last_save: now,
            reloads: Vec::new(),
        }
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    pub(crate) fn set_source(&mut self, source: Option<NodeId>) {
        self.source = source;
    }

    /// Bytes of symbols in memory that the disk work under way will free.
    pub(crate) fn pending_bytes(&self) -> usize {
        if self.saving || self.decodes > 0 { self.ledger.resident_bytes() } else { 0 }
    }

    /// The decodes and the save that should start now. Each result goes to [`Self::finish`].
    pub(crate) fn start_work(&mut self, now: Instant, blame: &Blame) -> Vec<Work> {
        let mut work = Vec::new();
        while self.decodes < (DECODING_BYTES / self.table().max_block_len()).clamp(1, MAX_DECODES)
            && let Some((block, pieces)) = self.ledger.start_decode()
            && let Some(shape) = self.table().shape(block)
        {
            self.decodes += 1;
            work.push(Work::Decode {
                shape,
                pieces,
                suspects: blame.suspects(block).into(),
                buffer: shape.buffer(),
            });
        }
        work.extend(self.start_save(now));
        work
    }

    /// The pieces that receivers have asked for and that have to be read back.
    pub(crate) fn take_reloads(&mut self) -> Vec<Work> {
        std::mem::take(&mut self.reloads)
    }

    /// Enters the result of [`Work`] in the ledger.
    pub(crate) fn finish(&mut self, worked: &Worked) {
        match worked {
            Worked::Saved(saved) => {
                self.saving = false;
                self.ledger.finish_save(saved);
            }
            Worked::Reloaded(run, Some(data)) => self.ledger.finish_reload(*run, data.clone()),
            Worked::Reloaded(run, None) => self.drop_damaged(run.block, &[*run]),
            &Worked::Decoded(block, ref decoded) => {
                self.decodes -= 1;
                match decoded {
                    Decoded::Verified { .. } => self.ledger.mark_verified(block),
                    Decoded::NeedsMore => self.ledger.mark_short(block),
                    Decoded::Damaged(runs) => self.drop_damaged(block, runs),
                    Decoded::Corrupt(_) => self.ledger.mark_corrupt(block),
                }
            }
        }
    }

    /// Records that a verified block could not be read. It is fetched again, unless the copy is finished.
    pub(crate) fn mark_unreadable(&mut self, block: BlockIndex) {
        match self.ledger.needs().is_complete() {
            true => self.unreadable.set(block, true),
            false => self.ledger.mark_lost(block),
        }
    }

    fn drop_damaged(&mut self, block: BlockIndex, runs: &[SymbolRun]) {
        tracing::warn!(
            "saved symbols of block {block} were damaged on this machine's disk, and are fetched again"
        );
        self.ledger.mark_damaged(block, runs);
    }

    fn start_save(&mut self, now: Instant) -> Option<Work> {
        let table = self.ledger.table();
        let allowed =
            if table.is_closed() { MAX_UNSAVED.min(table.bytes() / UNSAVED_SHARE) } else { MAX_UNSAVED };
        let unsaved = self.ledger.unsaved_bytes() as u64;
        let overdue = now >= self.last_save + SAVE_INTERVAL;
        if self.saving || unsaved == 0 || (!overdue && unsaved <= allowed) {
            return None;
        }
        let batch = self.ledger.start_save(unsaved > allowed);
        if overdue {
            self.ledger.age_unsaved();
            self.last_save = now;
        }
        self.saving = !batch.is_empty();
        self.saving.then_some(Work::Save(batch))
    }
}

impl Supply for Assembler {
    fn table(&self) -> &BlockTable {
        self.ledger.table()
    }

    fn mintable(&self) -> impl Iterator<Item = Range<BlockIndex>> {
        self.ledger.verified().ranges().flat_map(|blocks| self.unreadable.gaps(blocks))
    }

    fn can_mint(&self, block: BlockIndex) -> bool {
        self.ledger.verified().contains(block) && !self.unreadable.contains(block)
    }

    fn partial_blocks(&self) -> impl Iterator<Item = BlockIndex> {
        self.ledger.begun()
    }

    fn relayable(&self, block: BlockIndex) -> impl Iterator<Item = SymbolRun> {
        self.ledger.relayable(block).map(|piece| piece.run)
    }

    fn relay(&mut self, run: SymbolRun) -> Relay {
        let Some(piece) = self.ledger.relayable(run.block).find(|piece| piece.run.ids().contains(&run.first))
        else {
            return Relay::Missing;
        };
        let Some(data) = &piece.data else {
            self.reloads.extend(self.ledger.start_reload(run).map(Work::Reload));
            return Relay::OnDisk;
        };
        let part = run.take(piece.run.ids().end - run.first);
        let from_source = piece.sender().is_some() && piece.sender() == self.source;
        let provenance =
            if from_source { Provenance::RelayedFromSource } else { Provenance::RelayedFromPeer };
        Relay::Ready { run: part, provenance, data: piece.run.slice(data, part) }
    }
}
