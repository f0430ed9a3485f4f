//! Which peers need a look, and in what order. The dashboard's `trouble.js` judges them in the same way.

use std::fmt;

use ratecast_wire::status::{PeerState, PeerStatus, TransferStatus};

use crate::human;

/// Rates swing while links open and capacities are learned, so nobody is slow this early in a transfer.
const SETTLING_SECONDS: f64 = 5.0;

/// The kinds of trouble, the worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Failed,
    Vanished,
    Corrupt,
    /// It holds an older version. The catalogue knows that, and no transfer does.
    Stale,
    Slow,
}

pub(crate) struct Trouble {
    pub(crate) kind: Kind,
    /// Safe for a terminal.
    pub(crate) reason: String,
}

pub(crate) struct Judged<'a> {
    pub(crate) peer: &'a PeerStatus,
    pub(crate) trouble: Option<Trouble>,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Failed => "failed",
            Self::Vanished => "vanished",
            Self::Corrupt => "corrupt",
            Self::Stale => "stale",
            Self::Slow => "slow",
        })
    }
}

impl Judged<'_> {
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.trouble.as_ref().map(|trouble| trouble.kind)
    }
}

/// Every peer of `transfer`: those in trouble, then those under way, then the rest, each lot in the order of its names.
pub(crate) fn triage(transfer: &TransferStatus) -> Vec<Judged<'_>> {
    let is_moving = |peer: &PeerStatus| peer.state == PeerState::Receiving && peer.planned_rate > 0;
    let mut rates: Vec<u64> =
        transfer.peers.iter().filter(|peer| is_moving(peer)).map(|peer| peer.rate).collect();
    rates.sort_unstable();
    let median = rates.get(rates.len() / 2).copied().unwrap_or(0);
    let judge = |peer: &PeerStatus| {
        let beside = |what, rate| format!("{}, {what} {}", human::rate(peer.rate), human::rate(rate));
        let (kind, reason) = match peer.state {
            PeerState::Failed => (Kind::Failed, human::reason(peer.error.as_deref().unwrap_or_default())),
            PeerState::Vanished if peer.weight > 0.0 => {
                (Kind::Vanished, "it has lost touch, and is still waited for".into())
            }
            _ if peer.corrupt => (Kind::Corrupt, "it sent corrupt symbols".into()),
            _ if !is_moving(peer) || transfer.seconds < SETTLING_SECONDS => return None,
            _ if peer.rate < peer.planned_rate / 2 => (Kind::Slow, beside("planned", peer.planned_rate)),
            _ if peer.rate < median / 4 => (Kind::Slow, beside("most get", median)),
            _ => return None,
        };
        Some(Trouble { kind, reason })
    };
    let mut judged: Vec<_> =
        transfer.peers.iter().map(|peer| Judged { peer, trouble: judge(peer) }).collect();
    judged.sort_by_key(|judged| {
        let is_at_rest = judged.peer.state == PeerState::Done || judged.peer.weight == 0.0;
        (judged.kind().is_none(), judged.kind(), is_at_rest)
    });
    judged
}

/// Counts `kinds`, which are in order, as in `1 failed` and `3 slow`.
pub(crate) fn tally(kinds: impl IntoIterator<Item = Kind>) -> Vec<String> {
    let kinds: Vec<Kind> = kinds.into_iter().collect();
    kinds.chunk_by(PartialEq::eq).map(|alike| format!("{} {}", alike.len(), alike[0])).collect()
}

/// How `judged` stand, as in `120 of 200 done, 1 failed`.
pub(crate) fn totals(judged: &[Judged<'_>]) -> String {
    let receivers = || judged.iter().filter(|judged| judged.peer.weight > 0.0);
    let done = receivers().filter(|judged| judged.peer.state == PeerState::Done).count();
    let mut parts = tally(judged.iter().filter_map(Judged::kind));
    parts.insert(0, format!("{done} of {} done", receivers().count()));
    parts.join(", ")
}

#[cfg(test)]
pub(crate) mod tests {
    use serde_json::json;

    use super::*;

    /// 200 peers that receive as planned, apart from four near the end of the list.
    pub(crate) fn troubled_transfer() -> TransferStatus {
        let peer = |number: u32| {
            let (state, rate, planned) = match number {
                0..50 => ("done", 0, 0),
                196 => ("receiving", 10, 10),
                197 => ("receiving", 400, 1000),
                198 => ("vanished", 0, 0),
                199 => ("failed", 0, 0),
                // This one waits for its turn.
                150 => ("receiving", 0, 0),
                _ => ("receiving", 900, 1000),
            };
            json!({
                "id": format!("{number:016x}"), "name": format!("gpu-{number}"), "weight": 1, "state": state,
                "held_bytes": 1, "rate": rate, "planned_rate": planned, "from_source_bytes": 0, "from_peers_bytes": 0,
                "repair_symbols": 0, "wasted_bytes": 0, "corrupt": false,
            })
        };
        let transfer = json!({
            "id": "1", "name": "app", "bytes": 9, "policy": "auto", "state": "running", "waiting_for": 0, "seconds": 60,
            "epochs": 1, "peers": (0..200).map(peer).collect::<Vec<_>>(), "edges": [], "history": [],
        });
        serde_json::from_value(transfer).unwrap()
    }

    #[test]
    fn the_worst_come_first_and_the_finished_last() {
        let transfer = troubled_transfer();
        let judged = triage(&transfer);
        let names: Vec<&str> = judged.iter().map(|judged| judged.peer.name.as_str()).collect();
        assert_eq!(names[..5], ["gpu-199", "gpu-198", "gpu-196", "gpu-197", "gpu-50"]);
        assert_eq!(names[199], "gpu-49");
        assert_eq!(totals(&judged), "50 of 200 done, 1 failed, 1 vanished, 2 slow");
        let young = TransferStatus { seconds: 1.0, ..troubled_transfer() };
        assert_eq!(totals(&triage(&young)), "50 of 200 done, 1 failed, 1 vanished");
    }
}
