//! What a run measured. These types are also its JSON.

use serde::Serialize;

use super::Usage;
use crate::scenario::{Scenario, ScenarioPeer};

/// One distribution of the payload.
#[derive(Debug, Clone, Serialize)]
pub struct Outcome {
    /// Whether every peer with weight holds a copy that equals the original.
    pub ok: bool,
    /// Why not. It is safe to print.
    pub error: Option<String>,
    /// Σ weight × time / Σ weight, if the run was ok.
    pub weighted_mean_seconds: Option<f64>,
    /// How many allocations the coordinator made. Absent for a baseline.
    pub epochs: Option<u64>,
    /// What the source's host used, the coordinator included.
    pub source: Usage,
    /// The peers, in the scenario's order.
    pub peers: Vec<PeerOutcome>,
}

/// One peer's part in a run. A figure that the contender does not give is absent.
#[derive(Debug, Clone, Default, Serialize)]
pub struct PeerOutcome {
    /// Its label, which is users' text.
    pub name: String,
    /// Its weight.
    pub weight: f64,
    /// Whether its copy equals the original. A helper is not waited for, so it is always ok.
    pub ok: bool,
    /// Why not. It is safe to print.
    pub error: Option<String>,
    /// The time from the start until it had its copy.
    pub seconds: Option<f64>,
    /// Bytes that it received from the source.
    pub from_source_bytes: Option<u64>,
    /// Bytes that it received from other peers.
    pub from_peers_bytes: Option<u64>,
    /// Repair symbols that it received.
    pub repair_symbols: Option<u64>,
    /// Bytes that it received and did not need.
    pub wasted_bytes: Option<u64>,
    /// What its host used.
    #[serde(flatten)]
    pub usage: Usage,
    /// The seconds at which it was seen to gain, each with the bytes that it then held.
    #[serde(skip)]
    pub progress: Vec<(f64, u64)>,
}

impl Outcome {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let peer = |peer: &ScenarioPeer| PeerOutcome {
            name: peer.name.clone(),
            weight: peer.weight,
            ok: peer.weight == 0.0,
            ..PeerOutcome::default()
        };
        let peers = scenario.peers.iter().map(peer).collect();
        Self {
            ok: false,
            error: None,
            weighted_mean_seconds: None,
            epochs: None,
            source: Usage::default(),
            peers,
        }
    }

    /// Draws the verdict from the peers' own.
    pub(super) fn conclude(&mut self) {
        for peer in self.peers.iter_mut().filter(|peer| !peer.ok) {
            let cause = peer.error.get_or_insert_with(|| "it had no copy when the run ended".into());
            self.error.get_or_insert_with(|| format!("{:?}: {cause}", peer.name));
        }
        self.ok = self.error.is_none();
        let weighted: f64 = self.peers.iter().map(|peer| peer.weight * peer.seconds.unwrap_or(0.0)).sum();
        let weights: f64 = self.peers.iter().map(|peer| peer.weight).sum();
        self.weighted_mean_seconds = self.ok.then_some(weighted / weights);
    }
}

impl PeerOutcome {
    /// The bytes that it was last seen to hold.
    pub(super) fn held(&self) -> u64 {
        self.progress.last().map_or(0, |&(_, bytes)| bytes)
    }

    pub(super) fn holds(&mut self, seconds: f64, bytes: u64) {
        if self.seconds.is_none() && (self.progress.is_empty() || bytes != self.held()) {
            self.progress.push((seconds, bytes));
        }
    }

    pub(super) fn finishes(&mut self, seconds: f64, bytes: u64) {
        if self.seconds.is_none() {
            self.progress.push((seconds, bytes));
            self.seconds = Some(seconds);
        }
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.weight > 0.0 && self.seconds.is_none()
    }

    /// Takes the counters that `fields` has under their usual names.
    pub(super) fn count(&mut self, fields: &serde_json::Value) {
        self.from_source_bytes = fields["from_source_bytes"].as_u64();
        self.from_peers_bytes = fields["from_peers_bytes"].as_u64();
        self.repair_symbols = fields["repair_symbols"].as_u64();
        self.wasted_bytes = fields["wasted_bytes"].as_u64();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn concluded(second_is_equal: bool) -> Outcome {
        let text = "size = '1MB'\n[source]\n[[peers]]\nname = 'a'\nweight = 3\n\
                    [[peers]]\nname = 'b'\n[[peers]]\nname = 'helper'\nweight = 0\n";
        let mut outcome = Outcome::new(&Scenario::parse(text.as_bytes()).unwrap());
        for (peer, (seconds, ok)) in outcome.peers.iter_mut().zip([(2.0, true), (6.0, second_is_equal)]) {
            peer.finishes(seconds, 1);
            peer.ok = ok;
        }
        outcome.conclude();
        outcome
    }

    #[test]
    fn the_mean_is_weighted_and_needs_every_copy_but_a_helpers() {
        assert_eq!(concluded(true).weighted_mean_seconds, Some(3.0));
        let failed = concluded(false);
        assert_eq!((failed.ok, failed.weighted_mean_seconds), (false, None));
        assert!(failed.error.unwrap().starts_with("\"b\": "));
    }
}
