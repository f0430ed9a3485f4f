//! The chunk routing of Algorithms 4 and 5, simulated chunk by chunk.
//!
//! Both algorithms keep one invariant. With the peers in finishing order, each holds every chunk that the
//! next one holds. An allocation therefore splits into lanes, each of which carries chunks at a steady rate
//! to the first so many peers, and a chunk that the first unfinished peer lacks is new to all behind it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::epoch::Purpose;
use crate::ranking::Served;
use crate::rule::Rule;
use crate::schemes::{fastest_first, routing_order};
use crate::{Allocation, PlanError, Policy, Snapshot};

/// The most chunks times peers in a simulation, which takes a byte and a few steps for each.
const MAX_DELIVERIES: usize = 100_000_000;

/// What happened when a file was routed chunk by chunk. Lists are indexed like the snapshot's peers.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ChunkRun {
    /// When each peer's last chunk arrived, or infinity if it never did.
    pub finish_seconds: Vec<f64>,
    /// How often a peer was given a chunk that it already held.
    pub duplicates: u64,
    /// How often an unfinished relay passed a chunk on without keeping it, as Algorithm 5 has it do.
    pub passed_on: u64,
}

/// Routes a file of `chunks` equal pieces, with no coding, along the allocation of a routing-based policy:
/// `mutualcast`, `extended-mutualcast`, `routing` or `routing-optimal`.
///
/// Every peer starts empty and stays. A relay forwards a chunk only once it has all of it.
pub fn route_chunks(policy: Policy, snapshot: &Snapshot, chunks: usize) -> Result<ChunkRun, PlanError> {
    if !policy.source_symbols_only() && !matches!(policy, Policy::Mutualcast | Policy::ExtendedMutualcast) {
        let action = "route plain chunks: use mutualcast, extended-mutualcast, routing or routing-optimal";
        return Err(PlanError::Unsupported { policy, action });
    }
    let count = snapshot.peers.len();
    let most = MAX_DELIVERIES / count.max(10);
    if !(1..=most).contains(&chunks) {
        let what = format!("the number of chunks (1 to {most} for these peers)");
        return Err(PlanError::OutOfRange { what, value: chunks as f64 });
    }
    let peers = snapshot.peers.iter().map(|live| live.peer);
    let snapshot = Snapshot::at_start(snapshot.source_uplink, snapshot.bits, peers).checked(policy)?;
    let epoch = Rule::Fixed(policy).epoch(&snapshot, &mut Served::default())?;
    let order = if policy.source_symbols_only() {
        routing_order(&epoch.network.clipped())
    } else {
        fastest_first(&epoch.rates())
    };
    let lanes = lanes(&epoch.allocation(Purpose::Model), &order);

    let mut run = run(&lanes, count, chunks, snapshot.bits / chunks as f64);
    let by_place = run.finish_seconds.clone();
    order.iter().zip(by_place).for_each(|(&i, seconds)| run.finish_seconds[i] = seconds);
    Ok(run)
}

/// A share of the edges from the source to the first `reach` peers, through a relay or not.
/// Peers are named by their place in the finishing order.
struct Lane {
    relay: Option<usize>,
    reach: usize,
    rate: f64,
}

fn lanes(allocation: &Allocation, order: &[usize]) -> Vec<Lane> {
    let count = order.len();
    let mut place = vec![0; count];
    order.iter().enumerate().for_each(|(at, &i)| place[i] = at);
    let mut sent = vec![vec![0.0; count]; count];
    allocation.relays.iter().for_each(|relay| sent[place[relay.from]][place[relay.to]] = relay.rate);

    let mut direct = Vec::new();
    for (relay, row) in sent.iter_mut().enumerate() {
        let fetched = row.iter().copied().fold(0.0, f64::max);
        direct.push(allocation.from_source[order[relay]] - fetched);
        // A relay keeps what it sends to the peer before it.
        row[relay] = relay.checked_sub(1).map_or(fetched, |ahead| row[ahead]);
    }
    let rows = sent.iter().enumerate().map(|(relay, row)| (Some(relay), row)).chain([(None, &direct)]);
    let steps = rows.flat_map(|(relay, row)| {
        (1..=count).map(move |reach| Lane {
            relay,
            reach,
            rate: row[reach - 1] - row.get(reach).unwrap_or(&0.0),
        })
    });
    steps.filter(|lane| lane.rate > 0.0).collect()
}

/// Gives chunks to the lanes in the order in which they would arrive. Rates never change, so a source can
/// work that order out before it starts.
fn run(lanes: &[Lane], peers: usize, chunks: usize, chunk_bits: f64) -> ChunkRun {
    let mut report = ChunkRun { finish_seconds: vec![f64::INFINITY; peers], duplicates: 0, passed_on: 0 };
    // The source's view: the chunks that it has sent to exactly the first k peers.
    let mut sent_to: Vec<Vec<usize>> = vec![Vec::new(); peers + 1];
    sent_to[0] = (0..chunks).collect();
    let mut leader = 0;
    // The peers' view, which the routing never consults.
    let mut holds = vec![vec![false; chunks]; peers];
    let mut lacks = vec![chunks; peers];

    // Times are never negative, so their bits sort as they do.
    let arrival = |lane: usize, nth: usize| {
        let hops = nth + usize::from(lanes[lane].relay.is_some());
        Reverse(((hops as f64 * chunk_bits / lanes[lane].rate).to_bits(), lane, nth))
    };
    let mut arrivals: BinaryHeap<_> = (0..lanes.len()).map(|lane| arrival(lane, 1)).collect();
    while let Some(Reverse((time, lane, nth))) = arrivals.pop() {
        let Lane { relay, reach, .. } = lanes[lane];
        while sent_to[leader].is_empty() {
            leader += 1;
        }
        let Some(chunk) = sent_to[leader].pop_if(|_| leader < reach) else { continue };
        sent_to[reach].push(chunk);
        report.passed_on += u64::from(relay.is_some_and(|relay| relay >= reach));
        for peer in leader..reach {
            if std::mem::replace(&mut holds[peer][chunk], true) {
                report.duplicates += 1;
            } else {
                lacks[peer] -= 1;
                if lacks[peer] == 0 {
                    report.finish_seconds[peer] = f64::from_bits(time);
                }
            }
        }
        arrivals.push(arrival(lane, nth + 1));
    }
    report
}
