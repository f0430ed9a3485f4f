//! A transfer's peers and edges as users see them.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{
    NodeId,
    status::{Bottleneck, EdgeStatus, PeerState, PeerStatus},
};

use super::{forecasts::Forecasts, participant::Participant, roster::Roster};
use crate::work::Epoch;

/// The most edges shown, the fastest first: all of them up to 64 peers.
const MAX_EDGES: usize = 4200;

/// What the rows of a transfer's status are made from.
pub(super) struct StatusView<'a> {
    pub(super) now: Instant,
    /// The bytes of the content.
    pub(super) size: u64,
    pub(super) roster: &'a Roster,
    pub(super) epoch: Option<&'a Epoch>,
    pub(super) forecasts: &'a Forecasts,
}

impl StatusView<'_> {
    /// Every peer, in the natural order of their names.
    pub(super) fn peers(&self) -> Vec<PeerStatus> {
        let (rates, seconds) = (self.epoch.map(Epoch::inflows).unwrap_or_default(), self.planned_seconds());
        let row =
            |(node, peer)| self.peer(node, peer, rates.get(&node).copied(), seconds.get(&node).copied());
        let mut peers: Vec<PeerStatus> = self.roster.iter().map(row).collect();
        peers.sort_by_cached_key(|peer| natural_key(&peer.name));
        peers
    }

    /// The edges that still carry data.
    pub(super) fn edges(&self) -> Vec<EdgeStatus> {
        let edges = self.epoch.iter().flat_map(|epoch| &epoch.edges);
        let mut edges: Vec<_> =
            edges.filter_map(|(&(from, to), &rate)| Some((from, to, rate, self.roster.get(to)?))).collect();
        edges.retain(|(.., receiver)| receiver.takes_part() && !receiver.holds_all());
        edges.sort_by(|(_, _, a, _), (_, _, b, _)| b.total_cmp(a));
        let edges = edges.into_iter().take(MAX_EDGES).map(|(from, to, rate, receiver)| EdgeStatus {
            from: from.to_string(),
            to: to.to_string(),
            planned: rate as u64,
            measured: receiver.inflow_from(from),
        });
        edges.collect()
    }

    pub(super) fn bottleneck(&self) -> Option<Bottleneck> {
        let (kind, node) = self.epoch?.bottleneck.filter(|_| self.roster.awaits_anyone())?;
        Some(Bottleneck {
            kind,
            peer: node.and_then(|node| self.roster.get(node)).map(|peer| peer.name().into()),
        })
    }

    fn peer(
        &self,
        node: NodeId,
        peer: &Participant,
        planned_rate: Option<f64>,
        planned_seconds: Option<f64>,
    ) -> PeerStatus {
        let (record, state) = (peer.record(), peer.state());
        // Progress is shown as a part of the content's size, though the peer may have far fewer bytes to receive.
        let needed = peer.needed_bytes(self.size);
        let missing = if record.took.is_some() { 0 } else { needed.saturating_sub(peer.held_bytes()) };
        let held_bytes =
            self.size - (u128::from(missing) * u128::from(self.size) / u128::from(needed.max(1))) as u64;
        let moving = matches!(state, PeerState::Receiving | PeerState::Helping) && !peer.holds_all();
        // The forecast knows when a waiting peer's turn comes. Once that has passed, only the rate is left.
        let forecast = self.forecasts.finish_of(node).and_then(|at| at.checked_duration_since(self.now));
        let at_this_rate = Some(8.0 * missing as f64 / peer.rate()).filter(|seconds| seconds.is_finite());
        PeerStatus {
            id: node.to_string(),
            name: record.name.clone(),
            weight: peer.weight(),
            state,
            error: peer.error(),
            held_bytes,
            rate: if moving { peer.rate() as u64 } else { 0 },
            planned_rate: planned_rate.filter(|_| !peer.holds_all()).unwrap_or(0.0) as u64,
            seconds: record.took.map(|took| took.as_secs_f64()),
            planned_seconds,
            eta_seconds: forecast
                .map(|time| time.as_secs_f64())
                .or(at_this_rate)
                .filter(|_| state == PeerState::Receiving),
            from_source_bytes: record.tally.from_source_bytes,
            from_peers_bytes: record.tally.from_peers_bytes,
            repair_symbols: record.tally.repair_symbols,
            wasted_bytes: record.tally.wasted_bytes,
            corrupt: peer.was_blamed(),
            address: record.address.map(|address| address.to_string()),
            needed_bytes: record.needed_bytes,
            reused_bytes: record.tally.reused_bytes,
            set_aside: record.set_aside.clone(),
        }
    }

    /// Each peer's time in the fluid model. The model may put peers that are alike in any order, so their times
    /// are dealt out in the order in which they really finish.
    fn planned_seconds(&self) -> BTreeMap<NodeId, f64> {
        let mut alike = BTreeMap::<_, (Vec<_>, Vec<f64>)>::new();
        for (&node, &seconds) in self.forecasts.whole().iter().flat_map(|planned| &planned.seconds) {
            let Some(peer) = self.roster.get(node) else { continue };
            let links = peer
                .planned_links()
                .map(|links| [links.uplink, links.downlink, links.weight].map(f64::to_bits));
            let (nodes, times) = alike.entry((links, peer.record().joined)).or_default();
            nodes.push((peer.record().took.unwrap_or(Duration::MAX), Reverse(peer.held_bytes()), node));
            times.push(seconds);
        }
        let dealt = alike.into_values().flat_map(|(mut nodes, mut times)| {
            nodes.sort_unstable();
            times.sort_by(f64::total_cmp);
            nodes.into_iter().map(|(.., node)| node).zip(times)
        });
        dealt.collect()
    }
}

/// The weighted mean download time of the peers that have a copy.
pub(super) fn weighted_mean_seconds(peers: &[PeerStatus]) -> Option<f64> {
    let timed = || peers.iter().filter_map(|peer| Some((peer.weight, peer.seconds?)));
    let mean = timed().map(|(weight, seconds)| weight * seconds).sum::<f64>()
        / timed().map(|(weight, _)| weight).sum::<f64>();
    mean.is_finite().then_some(mean)
}

/// Why a transfer that ran to its end has failed, given its peers and the names that no peer answered to.
pub(super) fn failure(peers: &[PeerStatus], absent: &[&str]) -> Option<String> {
    let waited_for = || peers.iter().filter(|peer| peer.weight > 0.0);
    let failed = waited_for().filter(|peer| peer.state != PeerState::Done).count();
    let failed = (failed > 0).then(|| format!("{failed} of {} peers failed", waited_for().count()));
    let absent = (!absent.is_empty()).then(|| {
        format!(
            "no copy for {}: no such peer took part; `ratecast status` lists those that are on",
            absent.join(", ")
        )
    });
    failed.into_iter().chain(absent).reduce(|failed, absent| format!("{failed}, and {absent}"))
}

/// Orders `node-2` before `node-10`.
pub(crate) fn natural_key(name: &str) -> (String, usize, String) {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    (stem.into(), name.len(), name.into())
}

#[cfg(test)]
mod tests {
    use ratecast_wire::control::Stage;

    use super::*;
    use crate::testing::{SECOND, progress, swarm};

    #[test]
    fn the_result_counts_only_the_peers_that_were_waited_for() {
        let (now, mut roster) = (Instant::now(), Roster::default());
        let swarm = swarm(&[("node-10", 3.0), ("node-2", 1.0), ("node-3", 1.0), ("helper", 0.0)]);
        let stages = [Stage::Done, Stage::Done, Stage::Failed("full".into()), Stage::Receiving];
        for ((node, member), stage) in swarm.peers().zip(stages) {
            let peer = roster.enrol(now, Duration::ZERO, node, member, true).unwrap();
            peer.take_report(now, 4 * node.0 as u32 * SECOND, progress(stage, 0));
        }
        let peers =
            StatusView { now, size: 9, roster: &roster, epoch: None, forecasts: &Forecasts::new(now) }
                .peers();
        let names: Vec<_> = peers.iter().map(|peer| peer.name.as_str()).collect();
        assert_eq!(names, ["helper", "node-2", "node-3", "node-10"]);
        assert_eq!(weighted_mean_seconds(&peers), Some(5.0));
        assert_eq!(failure(&peers, &[]).as_deref(), Some("1 of 3 peers failed"));
        assert!(
            failure(&peers, &["x", "y"]).unwrap().starts_with("1 of 3 peers failed, and no copy for x, y:")
        );
        assert_eq!(failure(&peers[..2], &[]), None);
    }
}
