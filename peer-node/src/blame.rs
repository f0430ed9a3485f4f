//! Finds out who sent a corrupt symbol, and keeps the list of senders that are not used for that reason.
//!
//! A block that fails its hash does not say which symbol was wrong. So the hash of each of its pieces is kept, and
//! compared with the right symbols once the block has been verified on a later attempt.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{
    NodeId,
    blocks::{BlockIndex, SymbolRun},
    link::Provenance,
};

use crate::ledger::{Ledger, Receipt};

/// The most suspects remembered for one block.
const MAX_SUSPECTS: usize = 4096;
/// After a block fails its hash, other requests wait this long at most for the sender at fault to be found.
const INQUIRY: Duration = Duration::from_secs(3);
/// The time that a relay gets to act on word that its own sender is corrupt.
const GRACE: Duration = Duration::from_secs(1);
/// How long such a warning counts. It is far shorter than a ban, so that a relay which tries its corrupt sender
/// again is warned again, and not convicted.
const WARNING: Duration = Duration::from_secs(60);
/// How long a first ban lasts. Each further one lasts twice as long, since a trial can spoil several blocks.
pub(crate) const BAN: Duration = Duration::from_secs(300);
const MAX_DOUBLINGS: u32 = 6;

/// What is remembered of a piece of a block that failed its hash.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Suspect {
    pub(crate) run: SymbolRun,
    pub(crate) receipt: Receipt,
    pub(crate) hash: blake3::Hash,
}

/// What to do about the sender of a wrong symbol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It relayed another peer's symbol and may be innocent, so it is told.
    Warn,
    Convict,
    /// It has been banned since it sent the symbol, and that ban has run out.
    Served,
}

#[derive(Debug, Default)]
pub(crate) struct Blame {
    suspects: BTreeMap<BlockIndex, Vec<Suspect>>,
    last_failure: Option<Instant>,
    /// When each relay was first told that it had passed on a corrupt symbol.
    warned: BTreeMap<NodeId, Instant>,
    banned_until: BTreeMap<NodeId, Instant>,
    served: BTreeMap<NodeId, ServedBans>,
}

/// A node's bans that have run out.
#[derive(Debug)]
struct ServedBans {
    count: u32,
    last_ended: Instant,
}

impl Blame {
    /// Records that `block`, which has so many source `symbols`, failed its hash when made of `suspects`. Returns
    /// the node at fault if one node minted them all.
    pub(crate) fn note_failure(
        &mut self,
        now: Instant,
        block: BlockIndex,
        symbols: u32,
        suspects: Vec<Suspect>,
    ) -> Option<NodeId> {
        self.last_failure = Some(now);
        let sole_minter = suspects.first().map(|first| first.receipt.from).filter(|&sender| {
            suspects.iter().all(|s| s.receipt.from == sender && s.receipt.provenance == Provenance::Minted)
                && suspects.iter().map(|suspect| suspect.run.count).sum::<u32>() >= symbols
        });
        let known = self.suspects.entry(block).or_default();
        known.extend(suspects);
        known.drain(..known.len().saturating_sub(MAX_SUSPECTS));
        sole_minter
    }

    /// What the failed attempts at `block` were made of.
    pub(crate) fn suspects(&self, block: BlockIndex) -> &[Suspect] {
        self.suspects.get(&block).map_or(&[], Vec::as_slice)
    }

    /// Forgets the suspects of a block that has been verified.
    pub(crate) fn close_case(&mut self, block: BlockIndex) {
        self.suspects.remove(&block);
    }

    /// Whether requests should wait, because an unknown sender may be spoiling every block that it adds to.
    pub(crate) fn is_inquiring(&self, now: Instant) -> bool {
        !self.suspects.is_empty() && self.last_failure.is_some_and(|at| now < at + INQUIRY)
    }

    /// Judges the sender of symbols that have proved wrong.
    pub(crate) fn judge(&mut self, now: Instant, wrong: Receipt) -> Verdict {
        if self.served.get(&wrong.from).is_some_and(|bans| wrong.at < bans.last_ended) {
            return Verdict::Served;
        }
        if wrong.provenance != Provenance::RelayedFromPeer {
            return Verdict::Convict;
        }
        let warned = self.warned.entry(wrong.from).or_insert(now);
        if wrong.at > *warned + WARNING {
            *warned = now;
        }
        if wrong.at < *warned + GRACE { Verdict::Warn } else { Verdict::Convict }
    }

    /// Who minted the symbols that this node relayed as `run`, if that is still known. An attempt that has failed
    /// here too is the likelier one to have held them.
    pub(crate) fn minter_of(&self, ledger: &Ledger, run: SymbolRun) -> Option<NodeId> {
        let failed = self.suspects(run.block).iter().map(|suspect| (suspect.run, suspect.receipt));
        let held = ledger.relayable(run.block).filter_map(|piece| Some((piece.run, piece.receipt?)));
        failed
            .chain(held)
            .find(|(theirs, receipt)| {
                receipt.provenance == Provenance::Minted && theirs.overlap(run).is_some()
            })
            .map(|(_, receipt)| receipt.from)
    }

    /// Bans `node`, and returns for how long, unless it is banned already.
    pub(crate) fn ban(&mut self, now: Instant, node: NodeId) -> Option<Duration> {
        if self.is_banned(node) {
            return None;
        }
        let earlier = self.served.get(&node).map_or(0, |bans| bans.count);
        let length = BAN * (1 << earlier.min(MAX_DOUBLINGS));
        self.banned_until.insert(node, now + length);
        Some(length)
    }

    pub(crate) fn is_banned(&self, node: NodeId) -> bool {
        self.banned_until.contains_key(&node)
    }

    /// Lifts the bans that have run out, and returns their nodes.
    pub(crate) fn expire_bans(&mut self, now: Instant) -> Vec<NodeId> {
        let expired: Vec<NodeId> =
            self.banned_until.extract_if(.., |_, until| *until <= now).map(|(node, _)| node).collect();
        for &node in &expired {
            let count = self.served.get(&node).map_or(0, |bans| bans.count) + 1;
            self.served.insert(node, ServedBans { count, last_ended: now });
        }
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{give, ledger, minted_by, run};

    const BAD: NodeId = NodeId(1);
    const GOOD: NodeId = NodeId(2);

    fn suspect(run: SymbolRun, from: NodeId) -> Suspect {
        Suspect { run, receipt: minted_by(from), hash: blake3::hash(&[]) }
    }

    #[test]
    fn a_failed_block_convicts_only_a_node_that_minted_all_of_it() {
        let culprit = |suspects| Blame::default().note_failure(Instant::now(), BlockIndex(0), 4, suspects);
        assert_eq!(culprit(vec![suspect(run(0, 0..1), BAD), suspect(run(0, 1..4), BAD)]), Some(BAD));
        assert_eq!(culprit(vec![suspect(run(0, 0..1), BAD), suspect(run(0, 1..4), GOOD)]), None);
        assert_eq!(culprit(vec![suspect(run(0, 1..4), BAD)]), None);
    }

    #[test]
    fn a_relay_is_convicted_only_while_a_warning_stands() {
        let (start, mut blame) = (Instant::now(), Blame::default());
        let verdicts = [Duration::ZERO, GRACE / 2, 2 * GRACE, BAN].map(|after| {
            let at = start + after;
            blame.judge(at, Receipt { from: BAD, provenance: Provenance::RelayedFromPeer, at })
        });
        assert_eq!(verdicts, [Verdict::Warn, Verdict::Warn, Verdict::Convict, Verdict::Warn]);
        assert_eq!(blame.judge(start, minted_by(GOOD)), Verdict::Convict);
    }

    #[test]
    fn a_ban_expires_and_the_next_one_is_longer() {
        let (now, mut blame) = (Instant::now(), Blame::default());
        assert_eq!((blame.ban(now, BAD), blame.ban(now, BAD)), (Some(BAN), None));
        assert!(blame.expire_bans(now + BAN / 2).is_empty() && blame.is_banned(BAD));
        assert_eq!(blame.expire_bans(now + BAN), [BAD]);
        assert_eq!(blame.judge(now + BAN, Receipt { at: now, ..minted_by(BAD) }), Verdict::Served);
        assert_eq!(blame.ban(now + BAN, BAD), Some(2 * BAN));
    }

    #[test]
    fn a_minter_is_still_known_once_its_block_has_failed() {
        let (mut ledger, mut blame) = (ledger(&[true]), Blame::default());
        blame.note_failure(Instant::now(), BlockIndex(0), 4, vec![suspect(run(0, 1..2), BAD)]);
        give(&mut ledger, run(0, 1..3), GOOD);
        let minters = [0, 1, 2].map(|id| blame.minter_of(&ledger, run(0, id..id + 1)));
        assert_eq!(minters, [None, Some(BAD), Some(GOOD)]);
    }
}
