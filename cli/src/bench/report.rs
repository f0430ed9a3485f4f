//! Measured runs beside their plan, as JSON.

use ratecast_planner::{Forecast, Peer, PlanError, Policy, Snapshot, forecast};
use ratecast_testbed::{Outcome, PeerOutcome, Usage, scenario::Scenario};
use ratecast_wire::units::Rate;
use serde::Serialize;

use crate::exit::bad_input;

/// A scenario, and what the fluid model expects of it.
pub(crate) struct Expected {
    pub(crate) scenario: Scenario,
    pub(crate) policy: Policy,
    /// Absent if an uplink is unlimited, since the processor then decides.
    pub(crate) forecast: Option<Forecast>,
}

/// One run, with the keys of the `report` event.
#[derive(Serialize)]
pub(crate) struct RunReport<'a> {
    pub(crate) contender: &'a str,
    pub(crate) ok: bool,
    pub(crate) error: Option<&'a str>,
    pub(crate) policy: String,
    pub(crate) bytes: u64,
    pub(crate) weighted_mean_seconds: Option<f64>,
    pub(crate) planned_seconds: Option<f64>,
    pub(crate) bound_seconds: Option<f64>,
    pub(crate) epochs: Option<u64>,
    /// The source's wire bytes over the size.
    pub(crate) source_copies: Option<f64>,
    /// The mean of the wire bytes that reached each peer with weight.
    pub(crate) peer_received_bytes: Option<u64>,
    /// The peers' wasted bytes over the bytes delivered.
    pub(crate) wasted_fraction: Option<f64>,
    /// Every host's processor time over the gigabytes delivered.
    pub(crate) cpu_seconds_per_gb: Option<f64>,
    /// That of the largest process.
    pub(crate) peak_memory_bytes: Option<u64>,
    pub(crate) source: Usage,
    pub(crate) peers: Vec<PeerReport<'a>>,
}

#[derive(Serialize)]
pub(crate) struct PeerReport<'a> {
    #[serde(flatten)]
    pub(crate) measured: &'a PeerOutcome,
    pub(crate) planned_seconds: Option<f64>,
}

impl Expected {
    pub(crate) fn new(scenario: Scenario, policy: Policy) -> anyhow::Result<Self> {
        let forecast = snapshot(&scenario).map(|snapshot| forecast(policy, &snapshot)).transpose();
        let forecast = forecast.map_err(|error| match error {
            PlanError::Solver(_) => error.into(),
            _ => bad_input(error),
        })?;
        Ok(Self { scenario, policy, forecast })
    }

    pub(crate) fn report<'a>(&self, contender: &'a str, outcome: &'a Outcome) -> RunReport<'a> {
        let (bytes, forecast) = (self.scenario.size.bytes(), self.forecast.as_ref());
        let copies = outcome.peers.iter().filter(|peer| peer.weight > 0.0).count();
        let per_byte = |amount: f64, copies: usize| {
            (outcome.ok && bytes > 0).then(|| amount / (bytes as f64 * copies as f64))
        };
        let usages = || outcome.peers.iter().map(|peer| &peer.usage).chain([&outcome.source]);
        let cpu: Option<f64> = usages().map(|usage| usage.cpu_seconds).sum();
        let receivers = outcome.peers.iter().filter(|peer| peer.weight > 0.0);
        let received: Option<u64> = receivers.map(|peer| peer.usage.wire_received_bytes).sum();
        let wasted =
            outcome.peers.iter().filter_map(|peer| peer.wasted_bytes).reduce(|sum, bytes| sum + bytes);
        let peers = outcome.peers.iter().enumerate().map(|(index, measured)| PeerReport {
            measured,
            planned_seconds: forecast
                .filter(|_| measured.weight > 0.0)
                .map(|plan| plan.finish_seconds[index]),
        });
        RunReport {
            contender,
            ok: outcome.ok,
            error: outcome.error.as_deref(),
            policy: self.policy.to_string(),
            bytes,
            weighted_mean_seconds: outcome.weighted_mean_seconds,
            planned_seconds: forecast.map(|plan| plan.weighted_mean_seconds),
            bound_seconds: forecast.map(|plan| plan.bound_seconds),
            epochs: outcome.epochs,
            source_copies: outcome.source.wire_sent_bytes.and_then(|sent| per_byte(sent as f64, 1)),
            peer_received_bytes: received
                .filter(|_| outcome.ok)
                .and_then(|sum| sum.checked_div(copies as u64)),
            wasted_fraction: wasted.and_then(|wasted| per_byte(wasted as f64, copies)),
            cpu_seconds_per_gb: cpu.and_then(|cpu| per_byte(cpu * 1e9, copies)),
            peak_memory_bytes: usages().filter_map(|usage| usage.peak_memory_bytes).max(),
            source: outcome.source,
            peers: peers.collect(),
        }
    }
}

/// The scenario as the planner takes it, if it has something to send and limits every uplink.
fn snapshot(scenario: &Scenario) -> Option<Snapshot> {
    let speed = |rate: Rate| rate.bits_per_second() as f64;
    let mut peers = Vec::new();
    for peer in &scenario.peers {
        let downlink = peer.down.map_or(f64::INFINITY, speed);
        peers.push(Peer { uplink: speed(peer.up?), downlink, weight: peer.weight });
    }
    let bits = 8.0 * scenario.size.bytes() as f64;
    scenario.source_up.filter(|_| bits > 0.0).map(|up| Snapshot::at_start(speed(up), bits, peers))
}

/// One contender's runs.
pub(super) struct Series {
    pub(super) contender: String,
    pub(super) runs: Vec<Outcome>,
}

impl Series {
    /// The run that stands for all: one that failed, or else the median, or the slower of the middle two.
    pub(super) fn typical(&self) -> &Outcome {
        let mut runs: Vec<&Outcome> = self.runs.iter().collect();
        let mean = |run: &Outcome| run.weighted_mean_seconds.unwrap_or(f64::INFINITY);
        runs.sort_by(|a, b| mean(a).total_cmp(&mean(b)));
        runs.iter().find(|run| !run.ok).unwrap_or(&runs[runs.len() / 2])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typical(means: &[Option<f64>]) -> Option<f64> {
        let run = |&mean: &Option<f64>| Outcome {
            ok: mean.is_some(),
            error: None,
            weighted_mean_seconds: mean,
            epochs: None,
            source: Usage::default(),
            peers: Vec::new(),
        };
        Series { contender: String::new(), runs: means.iter().map(run).collect() }
            .typical()
            .weighted_mean_seconds
    }

    #[test]
    fn the_typical_run_flatters_nobody() {
        assert_eq!(typical(&[Some(3.0), Some(1.0), Some(2.0)]), Some(2.0));
        assert_eq!(typical(&[Some(2.0), Some(1.0)]), Some(2.0));
        assert_eq!(typical(&[Some(2.0), None, Some(1.0)]), None);
    }
}
