//! Times one epoch's allocation, the search and the solvers: `cargo bench -p ratecast-planner`.

#[path = "../tests/common/mod.rs"]
mod common;

use std::hint::black_box;
use std::time::Instant;

use fastrand::Rng;
use ratecast_planner::{Peer, PlanError, Policy, Replanner, Snapshot, forecast, search};

fn main() -> Result<(), PlanError> {
    println!("{:<38}{:>6}{:>12}{:>12}", "", "peers", "median ms", "worst ms");
    for policy in Policy::ALL.into_iter().filter(|policy| policy.max_peers().is_none()) {
        for peers in [64, 1000] {
            let allocate = |snapshot: &Snapshot| Replanner::new(policy).allocate(snapshot);
            report(&format!("allocate, {policy}"), &networks(peers, 20), 3, allocate)?;
        }
    }
    for peers in [16, 64, 1000] {
        report("search", &networks(peers, 3), 1, |snapshot| Ok(search(snapshot)))?;
    }
    for policy in Policy::ALL {
        let Some(limit) = policy.max_peers() else { continue };
        report(&format!("solve, {policy}"), &networks(limit, 3), 1, |snapshot| forecast(policy, snapshot))?;
    }
    Ok(())
}

/// A rack in which every pair has an edge, a swarm of thin uplinks that all differ, and `random` more.
fn networks(peers: usize, random: u64) -> Vec<Snapshot> {
    let rack = Snapshot::at_start(1e9, 8e9, vec![Peer { uplink: 1e9, downlink: 1e9, weight: 1.0 }; peers]);
    let thin = (1..=peers).map(|i| i as f64 / peers as f64);
    let thin = thin.map(|share| Peer { uplink: 1e7 * share, downlink: 8e7 * share, weight: 1.1 - share });
    let random = (0..random).map(|seed| common::network(&mut Rng::with_seed(seed), peers));
    [rack, Snapshot::at_start(5e7, 8e9, thin)].into_iter().chain(random).collect()
}

/// Prints the median and the worst over the networks. Each counts with its fastest of `runs`.
fn report<T>(
    label: &str,
    networks: &[Snapshot],
    runs: usize,
    work: impl Fn(&Snapshot) -> Result<T, PlanError>,
) -> Result<(), PlanError> {
    let mut times = vec![f64::INFINITY; networks.len()];
    for (snapshot, fastest) in networks.iter().zip(&mut times) {
        for _ in 0..runs {
            let start = Instant::now();
            black_box(work(black_box(snapshot))?);
            *fastest = fastest.min(start.elapsed().as_secs_f64() * 1e3);
        }
    }
    times.sort_by(f64::total_cmp);
    let peers = networks[0].peers.len();
    println!("{label:<38}{peers:>6}{:>12.2}{:>12.2}", times[times.len() / 2], times[times.len() - 1]);
    Ok(())
}
