//! Planning, which runs away from the coordinator's event loop.

use std::{collections::BTreeMap, time::Duration};

use ratecast_planner::{
    Allocation, Policy, Replanner, Snapshot, Strategy, forecast, forecast_with_joins, search,
};
use ratecast_wire::{NodeId, TransferId, status::BottleneckKind};

use crate::{
    edges::{Edges, PlanInput},
    quantum::quantum,
};

/// If all copies together are smaller than this many bits, opening links between peers costs more than it saves.
const DIRECT_BITS: f64 = 8.0 * 256e3;
/// Peers that finish within this long have their successors' edges opened, so that no uplink idles between epochs.
const LOOKAHEAD_SECONDS: f64 = 0.7;
/// Or within this many quanta. Those are long where a receiver has many edges, whose handshakes then take time.
const LOOKAHEAD_QUANTA: f64 = 12.0;
/// Such an edge gets this share of the rate that it is going to have, and whatever is idle.
const STANDBY: f64 = 0.03;
/// A limit counts as reached at this share of it.
const REACHED: f64 = 0.97;

/// A computation that may take its time.
#[derive(Debug)]
pub struct Work {
    pub(crate) transfer: TransferId,
    pub(crate) policy: Policy,
    pub(crate) task: Task,
}

/// The result of [`Work`].
#[derive(Debug)]
pub struct Worked {
    pub(crate) transfer: TransferId,
    pub(crate) product: Product,
}

#[derive(Debug)]
pub(crate) enum Task {
    /// The next epoch's edges.
    Allocate(Replanner, PlanInput),
    /// What the fluid model expects: from the present on, and if given from the start, with joining times.
    Forecast { present: Snapshot, whole: Option<(Snapshot, Vec<f64>)> },
}

#[derive(Debug)]
pub(crate) enum Product {
    Allocated(Replanner, Epoch),
    Forecast(Forecast),
}

#[derive(Debug)]
pub(crate) struct Epoch {
    pub(crate) input: PlanInput,
    pub(crate) edges: Edges,
    pub(crate) quantum: Duration,
    pub(crate) bottleneck: Option<(BottleneckKind, Option<NodeId>)>,
}

#[derive(Debug)]
pub(crate) struct Forecast {
    pub(crate) strategy: Option<Strategy>,
    /// Seconds from the snapshot until each peer finishes.
    pub(crate) remaining: BTreeMap<NodeId, f64>,
    pub(crate) whole: Option<Planned>,
}

/// A whole transfer in the fluid model. Times count from each peer's joining.
#[derive(Debug, Clone)]
pub(crate) struct Planned {
    pub(crate) seconds: BTreeMap<NodeId, f64>,
    pub(crate) mean: f64,
    pub(crate) bound: f64,
}

impl Epoch {
    /// Each receiver's planned download rate.
    pub(crate) fn inflows(&self) -> BTreeMap<NodeId, f64> {
        let mut inflows = BTreeMap::new();
        self.edges.iter().for_each(|(&(_, to), rate)| *inflows.entry(to).or_default() += rate);
        inflows
    }
}

impl Work {
    /// Does the work.
    pub fn run(self) -> Worked {
        let product = match self.task {
            Task::Allocate(mut replanner, input) => {
                let epoch = allocate(self.policy, &mut replanner, input);
                Product::Allocated(replanner, epoch)
            }
            Task::Forecast { present, whole } => {
                Product::Forecast(make_forecast(self.policy, &present, whole))
            }
        };
        Worked { transfer: self.transfer, product }
    }
}

/// How many seconds before a peer finishes its successor's edges open.
pub(crate) fn lookahead(quantum: Duration) -> f64 {
    LOOKAHEAD_SECONDS.max(LOOKAHEAD_QUANTA * quantum.as_secs_f64())
}

fn allocate(policy: Policy, replanner: &mut Replanner, input: PlanInput) -> Epoch {
    let snapshot = &input.snapshot;
    let tiny = policy == Policy::Auto
        && input.source.is_some()
        && snapshot.bits * snapshot.peers.len() as f64 <= DIRECT_BITS;
    let anyone_waits = snapshot.peers.iter().any(|live| live.remaining > 0.0 && live.peer.weight > 0.0);
    let allocation = match (anyone_waits, tiny) {
        (false, _) => Ok(idle(snapshot)),
        (true, true) => Replanner::new(Policy::Direct).allocate(snapshot),
        (true, false) => replanner.allocate(snapshot).or_else(|error| {
            tracing::warn!("planning with the policy `static` instead: {error}");
            Replanner::new(Policy::Static).allocate(snapshot)
        }),
    };
    let allocation = allocation.unwrap_or_else(|_| idle(snapshot));
    let pooled = !policy.is_static() && !tiny;
    let mut edges = input.edges(&allocation, pooled);
    let bottleneck = anyone_waits.then(|| bottleneck(policy, &input, &allocation));
    let quantum = quantum(&input, &allocation, &edges);
    if pooled && anyone_waits {
        for (edge, rate) in next_edges(replanner, &input, &allocation.download_rates(), lookahead(quantum)) {
            edges.entry(edge).or_insert(STANDBY * rate);
        }
    }
    Epoch { edges, quantum, bottleneck, input }
}

/// The edges of the epoch after the peers that will finish within `seconds` at `rates` have.
fn next_edges(replanner: &Replanner, input: &PlanInput, rates: &[f64], seconds: f64) -> Edges {
    let mut next = input.clone();
    for (live, rate) in next.snapshot.peers.iter_mut().zip(rates) {
        if live.remaining * input.snapshot.bits < seconds * rate {
            live.remaining = 0.0;
        }
    }
    let allocation =
        (next.snapshot != input.snapshot).then(|| replanner.clone().allocate(&next.snapshot).ok());
    allocation.flatten().map(|allocation| next.edges(&allocation, true)).unwrap_or_default()
}

fn idle(snapshot: &Snapshot) -> Allocation {
    Allocation { from_source: vec![0.0; snapshot.peers.len()], relays: Vec::new() }
}

fn bottleneck(
    policy: Policy,
    input: &PlanInput,
    allocation: &Allocation,
) -> (BottleneckKind, Option<NodeId>) {
    let Snapshot { source_uplink, peers, .. } = &input.snapshot;
    if input.source.is_none() && input.holders().next().is_none() {
        return (BottleneckKind::NoSource, None);
    }
    let minting = source_uplink
        + input.holders().filter(|_| !policy.is_static()).map(|(_, uplink)| uplink).sum::<f64>();
    let all_uplinks = source_uplink + peers.iter().map(|live| live.peer.uplink).sum::<f64>();
    let rates = allocation.download_rates();
    let waiting =
        || peers.iter().zip(&rates).filter(|(live, _)| live.remaining > 0.0 && live.peer.weight > 0.0);
    let at_own_limit =
        waiting().filter(|&(live, &rate)| rate >= REACHED * live.peer.downlink && rate < REACHED * minting);
    let slowest = at_own_limit
        .max_by(|(a, a_rate), (b, b_rate)| (a.remaining / **a_rate).total_cmp(&(b.remaining / **b_rate)));
    match slowest {
        _ if waiting().all(|(_, &rate)| rate >= REACHED * minting) => (BottleneckKind::SourceUplink, None),
        _ if rates.iter().sum::<f64>() >= REACHED * all_uplinks => (BottleneckKind::SumOfUplinks, None),
        Some((live, _)) => (BottleneckKind::Downlink, Some(NodeId(live.id))),
        None => (BottleneckKind::SourceUplink, None),
    }
}

fn make_forecast(policy: Policy, present: &Snapshot, whole: Option<(Snapshot, Vec<f64>)>) -> Forecast {
    let by_node = |snapshot: &Snapshot, seconds: &mut dyn Iterator<Item = f64>| -> BTreeMap<NodeId, f64> {
        snapshot
            .peers
            .iter()
            .map(|live| NodeId(live.id))
            .zip(seconds)
            .filter(|(_, time)| time.is_finite())
            .collect()
    };
    let ahead = forecast(policy, present).ok();
    let whole = whole.and_then(|(snapshot, joins)| {
        let all = match &ahead {
            Some(ahead) if snapshot == *present && joins.iter().all(|&time| time == 0.0) => ahead.clone(),
            _ => forecast_with_joins(policy, &snapshot, &joins).ok()?,
        };
        let weights = || snapshot.peers.iter().map(|live| live.peer.weight);
        let mean_join =
            weights().zip(&joins).map(|(weight, join)| weight * join).sum::<f64>() / weights().sum::<f64>();
        let mean = Some(all.weighted_mean_seconds - mean_join).filter(|mean| mean.is_finite())?;
        let seconds = by_node(
            &snapshot,
            &mut all.finish_seconds.iter().zip(&joins).map(|(finish, join)| finish - join),
        );
        Some(Planned { seconds, mean, bound: (all.bound_seconds - mean_join).max(0.0) })
    });
    Forecast {
        strategy: (policy == Policy::Auto).then(|| search(present)),
        remaining: ahead
            .map(|ahead| by_node(present, &mut ahead.finish_seconds.into_iter()))
            .unwrap_or_default(),
        whole,
    }
}
