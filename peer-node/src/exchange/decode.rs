//! Turns symbols into verified blocks on disk, and finds out who spoilt a block that fails its hash.

use std::time::Duration;

use bytes::Bytes;
use ratecast_wire::{
    NodeId,
    control::ToCoordinator,
    link::{Message, Provenance},
    symbols::{self, Run},
};

use super::Exchange;
use crate::{
    Event,
    job::{self, Decoded, Outcome},
    ledger::Suspect,
    output::Shared,
};

/// Bytes of blocks that are decoded at once. A solve takes four times its block in memory.
const DECODING_BYTES: usize = 4 << 20;
/// A kill loses the symbols that are not saved: at most this share of the file, or this many bytes.
const UNSAVED_SHARE: u64 = 16;
const MAX_UNSAVED: u64 = 16 << 20;
/// A block that has not filled in one to two of these is saved as it is.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// Time for a relay to act on word that its supplier is corrupt.
const GRACE: Duration = Duration::from_secs(1);

impl Exchange {
    pub(crate) fn start_disk_work(&mut self, shared: &mut Shared) {
        let Some(download) = &self.download else { return };
        while self.decoding < (DECODING_BYTES / self.geometry.full_block_len()).clamp(1, 4)
            && let Some((block, pieces, suspects)) = self.ledger.start_decode()
        {
            self.decoding += 1;
            let (manifest, download) = (self.manifest.clone(), download.clone());
            let buffer = symbols::buffer(self.geometry, block);
            let decode = move || job::decode(&manifest, &*download, block, &pieces, suspects, buffer);
            self.owner.spawn(shared, move || Ok(Outcome::Decoded(block, decode()?)));
        }

        let allowed = (self.geometry.size() / UNSAVED_SHARE).min(MAX_UNSAVED) as usize;
        let overdue = shared.now >= self.last_save + SAVE_INTERVAL;
        let unsaved = self.ledger.unsaved_bytes();
        if self.saving || unsaved == 0 || (!overdue && unsaved <= allowed) {
            return;
        }
        let batch = self.ledger.start_save(unsaved > allowed);
        if overdue {
            self.ledger.age_unsaved();
            self.last_save = shared.now;
        }
        if !batch.is_empty() {
            self.saving = true;
            let download = download.clone();
            self.owner.spawn(shared, move || {
                download.save_runs(&batch)?;
                let mut blocks: Vec<u32> = batch.iter().map(|(run, _)| run.block).collect();
                blocks.dedup();
                Ok(Outcome::Saved(blocks))
            });
        }
    }

    pub(crate) fn handle_saved(&mut self, blocks: &[u32]) {
        self.saving = false;
        blocks.iter().for_each(|&block| self.ledger.finish_disk_work(block));
        self.unblock();
    }

    pub(crate) fn handle_reloaded(&mut self, run: Run, data: Bytes) {
        self.ledger.finish_reload(run, data);
        self.unblock();
    }

    pub(crate) fn handle_decoded(&mut self, shared: &mut Shared, block: u32, decoded: Decoded) {
        self.decoding -= 1;
        self.retrying.remove(&block);
        match decoded {
            Decoded::Verified(verified, wrong) => {
                self.ledger.mark_verified(block);
                if !self.outbound.is_empty() {
                    shared.minter.insert(shared.now, self.owner.transfer, verified);
                }
                self.announce(shared, block);
                wrong.iter().for_each(|suspect| self.blame(shared, suspect));
                if self.ledger.is_complete() {
                    self.close_inactive(shared);
                }
                return;
            }
            Decoded::NeedsMore => self.ledger.mark_short(block),
            Decoded::Corrupt(suspects) => {
                self.tally.wasted_bytes += self.geometry.block_len(block) as u64;
                self.last_corruption = Some(shared.now);
                let alone = self.sole_minter(block, &suspects);
                self.ledger.mark_corrupt(block, suspects);
                self.outbound.values_mut().for_each(|edge| edge.on_stock_gone(block));
                if let Some(node) = alone {
                    self.convict(shared, node);
                }
            }
        }
        self.unblock();
        self.stir_all();
    }

    /// A receiver found `run`, which this node relayed, corrupt. Its minter is no longer used, and if that is
    /// not known, nor is anything else of unknown origin relayed.
    pub(super) fn handle_tainted(&mut self, shared: &mut Shared, run: Run) {
        match self.ledger.minter_of(run) {
            Some(minter) => _ = self.ban(shared, minter),
            None => self.ledger.withhold_resumed(),
        }
    }

    fn sole_minter(&self, block: u32, suspects: &[Suspect]) -> Option<NodeId> {
        let sender = suspects.first()?.receipt.from;
        let theirs =
            suspects.iter().all(|s| s.receipt.from == sender && s.receipt.provenance == Provenance::Minted);
        let whole =
            suspects.iter().map(|suspect| suspect.run.count).sum::<u32>() >= self.geometry.symbols(block);
        (theirs && whole).then_some(sender)
    }

    /// A relay of another peer's symbol may be innocent. It is told, and convicted if it happens again.
    fn blame(&mut self, shared: &mut Shared, wrong: &Suspect) {
        let sender = wrong.receipt.from;
        if wrong.receipt.provenance == Provenance::RelayedFromPeer
            && wrong.receipt.at < *self.warned.entry(sender).or_insert(shared.now) + GRACE
        {
            return self.mail.send(shared.now, sender, Message::Tainted(wrong.run));
        }
        self.convict(shared, sender);
    }

    fn convict(&mut self, shared: &mut Shared, node: NodeId) {
        if self.ban(shared, node) {
            shared.tell_coordinator(ToCoordinator::Corrupt(node));
            shared.emit(Event::Corrupt(node));
        }
    }

    /// Stops using `node` and drops what it sent. The source is never banned, since nobody can replace it.
    fn ban(&mut self, shared: &mut Shared, node: NodeId) -> bool {
        if self.source == Some(node) || !self.banned.insert(node) {
            return false;
        }
        self.close_inbound(shared, node);
        let purged = self.ledger.purge(node);
        self.tally.wasted_bytes += self.bytes(purged) as u64;
        self.stir_all();
        true
    }
}
