//! Blocks that failed their hash, and the pieces of senders that are no longer trusted.

use ratecast_wire::{NodeId, link::Provenance, symbols::Run};

use super::{Ledger, Suspect};

/// The most suspects remembered for one block.
const MAX_SUSPECTS: usize = 4096;

impl Ledger {
    pub(crate) fn suspect_blocks(&self) -> impl Iterator<Item = u32> + '_ {
        self.suspect.keys().copied()
    }

    pub(crate) fn mark_corrupt(&mut self, block: u32, suspects: Vec<Suspect>) {
        let known = self.suspect.entry(block).or_default();
        known.extend(suspects);
        known.drain(..known.len().saturating_sub(MAX_SUSPECTS));
        self.reset(block);
    }

    /// Who minted the symbols that this node relayed as `run`, if that is still known. An attempt that has failed
    /// here too is the likelier one to have held them.
    pub(crate) fn minter_of(&self, run: Run) -> Option<NodeId> {
        let failed = self.suspect.get(&run.block).into_iter().flatten().map(|s| (s.run, s.receipt));
        let held = self.stock(run.block).filter_map(|piece| Some((piece.run, piece.receipt?)));
        failed
            .chain(held)
            .find(|(theirs, receipt)| {
                receipt.provenance == Provenance::Minted && theirs.overlap(&run).is_some()
            })
            .map(|(_, receipt)| receipt.from)
    }

    /// Stops relaying the pieces that an earlier process saved. No more of them come, so it searches only once.
    pub(crate) fn withhold_resumed(&mut self) {
        if std::mem::take(&mut self.relays_resumed) {
            self.withhold(None);
        }
    }

    /// Drops the pieces that came from `sender`, and returns how many symbols they held. Those in blocks that a job
    /// has must stay, and are only withheld.
    pub(crate) fn purge(&mut self, sender: NodeId) -> u32 {
        self.withhold(Some(sender));
        let blocks: Vec<u32> =
            self.partial.iter().filter(|(_, partial)| !partial.busy).map(|(&block, _)| block).collect();
        blocks.into_iter().map(|block| self.drop_pieces(block, |piece| piece.sender() == Some(sender))).sum()
    }

    fn withhold(&mut self, sender: Option<NodeId>) {
        let pieces = self.partial.values_mut().flat_map(|partial| &mut partial.pieces);
        pieces.filter(|piece| piece.sender() == sender).for_each(|piece| piece.first_hand = false);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use bytes::Bytes;
    use ratecast_store::{Resumed, SavedRun};
    use ratecast_wire::Geometry;

    use super::*;
    use crate::ledger::Receipt;

    const BAD: NodeId = NodeId(1);
    const GOOD: NodeId = NodeId(2);

    /// Block 0 has symbol 0 from an earlier process, 1 from [`BAD`] and 2 from [`GOOD`], and lacks one more.
    fn ledger() -> Ledger {
        let runs = vec![SavedRun { block: 0, slot: 0, first_id: 0, count: 1, first_hand: true }];
        let mut ledger =
            Ledger::resume(Geometry::new(64, 8, 4).unwrap(), &Resumed { runs, ..Resumed::default() });
        store(&mut ledger, 1, BAD);
        store(&mut ledger, 2, GOOD);
        ledger
    }

    fn store(ledger: &mut Ledger, id: u32, from: NodeId) {
        let receipt = Receipt { from, provenance: Provenance::Minted, at: Instant::now() };
        assert_eq!(ledger.store(Run::new(0, id..id + 1), &Bytes::from_static(&[0; 8]), receipt), 1);
    }

    fn relayed(ledger: &Ledger) -> Vec<u32> {
        ledger.stock(0).map(|piece| piece.run.first).collect()
    }

    #[test]
    fn a_purged_senders_pieces_are_not_relayed_whatever_the_disk_is_doing() {
        let (idle, mut saving, mut decoding) = (ledger(), ledger(), ledger());
        assert!(!saving.start_save(true).is_empty());
        store(&mut decoding, 3, BAD);
        assert!(decoding.start_decode().is_some());
        for mut ledger in [idle, saving, decoding] {
            ledger.purge(BAD);
            assert_eq!(relayed(&ledger), [0, 2]);
        }
    }

    #[test]
    fn what_an_earlier_process_saved_has_no_minter_and_can_be_withheld() {
        let mut ledger = ledger();
        assert_eq!(ledger.minter_of(Run::new(0, 0..1)), None);
        ledger.withhold_resumed();
        assert_eq!(relayed(&ledger), [1, 2]);
    }

    #[test]
    fn a_minter_is_still_known_once_its_block_has_failed() {
        let mut ledger = ledger();
        let suspects = ledger.stock(0).filter_map(|piece| piece.suspect(&[])).collect();
        ledger.mark_corrupt(0, suspects);
        store(&mut ledger, 1, GOOD);
        assert_eq!(ledger.minter_of(Run::new(0, 1..2)), Some(BAD));
    }
}
