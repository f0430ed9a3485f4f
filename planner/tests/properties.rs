//! What must hold on any network. A failure names the seed that makes its network.

mod common;

use std::ops::Range;

use fastrand::Rng;
use ratecast_planner::{
    Allocation, Forecast, PlanError, Policy, Replanner, Snapshot, forecast, route_chunks, search,
};

const SLACK: f64 = 1.0 + 1e-6;

/// Calls `check` on a network for each seed, with a number of peers from `counts`.
fn for_networks(seeds: u64, counts: Range<usize>, check: impl Fn(&str, &mut Rng, Snapshot)) {
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let count = random.usize(counts.clone());
        let snapshot = common::network(&mut random, count);
        check(&format!("seed {seed}"), &mut random, snapshot);
    }
}

/// Moves a transfer to a random later state, in which peers or the source may be gone.
fn advance(random: &mut Rng, snapshot: &mut Snapshot) {
    let some_leave = random.bool();
    for live in &mut snapshot.peers {
        live.remaining = [0.0, 1.0, random.f64(), random.f64(), 1e-9][random.usize(..5)];
        live.leaves = some_leave && random.bool();
    }
    if random.u8(..8) == 0 {
        snapshot.source_uplink = 0.0;
    }
}

fn fast_policies() -> impl Iterator<Item = Policy> {
    Policy::ALL.into_iter().filter(|policy| policy.max_peers().is_none())
}

fn check_allocation(label: &str, policy: Policy, snapshot: &Snapshot, allocation: &Allocation) {
    let mut source = snapshot.source_uplink;
    let mut peers = Vec::new();
    for live in &snapshot.peers {
        let mut peer = live.peer;
        if live.remaining == 0.0 && (live.leaves || !policy.is_static()) {
            source += if live.leaves { 0.0 } else { peer.uplink };
            (peer.uplink, peer.downlink) = (0.0, 0.0);
        }
        peers.push(peer);
    }
    assert_eq!(allocation.check(source, &peers), Ok(()), "{label}, {policy}");
    let mut pairs: Vec<_> = allocation.relays.iter().map(|relay| (relay.from, relay.to)).collect();
    pairs.sort_unstable();
    assert!(pairs.windows(2).all(|two| two[0] != two[1]), "{label}, {policy}: an edge appears twice");
    for relay in allocation.relays.iter().filter(|_| policy.runs_live()) {
        assert!(relay.rate <= allocation.from_source[relay.from] * SLACK, "{label}, {policy}: {relay:?}");
    }
}

/// A forecast that is feasible, delivers the rates that it claims, and respects its bound.
fn checked_forecast(label: &str, policy: Policy, snapshot: &Snapshot) -> Forecast {
    let plan = forecast(policy, snapshot).unwrap_or_else(|error| panic!("{label}, {policy}: {error}"));
    let (mean, bound) = (plan.weighted_mean_seconds, plan.bound_seconds);
    // Solvers stop at their tolerance.
    let slack = if policy.max_peers().is_some() { 1.0001 } else { SLACK };
    assert!(bound >= 0.0 && mean * slack >= bound, "{label}, {policy}: {mean} is below {bound}");
    assert!(plan.finish_seconds.iter().all(|time| *time >= 0.0), "{label}, {policy}");
    assert!(plan.progress.iter().flatten().all(|(time, held)| *time >= 0.0 && (0.0..=1.0).contains(held)));

    let allocation = plan.first_allocation();
    check_allocation(label, policy, snapshot, &allocation);
    if policy.runs_live() || policy.is_static() {
        let flows = allocation.flow_rates();
        for ((live, flow), rate) in snapshot.peers.iter().zip(flows).zip(&plan.first_rates) {
            let counts = live.peer.weight > 0.0 && live.remaining > 0.0;
            assert!(
                !counts || flow * slack >= *rate,
                "{label}, {policy}: a flow of {flow} for a rate of {rate}"
            );
        }
    }
    plan
}

#[test]
fn fast_policies_are_feasible_and_auto_is_the_best_of_them() {
    for_networks(1500, 1..10, |label, random, mut snapshot| {
        let fresh = random.bool();
        if fresh {
            let leaves = random.u8(..3) == 0;
            snapshot.peers.iter_mut().for_each(|live| live.leaves = leaves);
        } else {
            advance(random, &mut snapshot);
        }
        let means: Vec<_> = fast_policies()
            .map(|policy| (policy, checked_forecast(label, policy, &snapshot).weighted_mean_seconds))
            .collect();
        let mean =
            |wanted| means.iter().find(|(policy, _)| *policy == wanted).map_or(f64::NAN, |(_, mean)| *mean);
        assert!(mean(Policy::Auto) <= mean(Policy::Dynamic) * SLACK, "{label}: {means:?}");
        assert!(mean(Policy::Auto) <= mean(Policy::Static) * SLACK, "{label}: {means:?}");
        if fresh {
            assert!(means.iter().all(|(_, mean)| mean.is_finite()), "{label}: {means:?}");
        }
        if fresh && !snapshot.peers[0].leaves {
            assert!(mean(Policy::Static) <= mean(Policy::Rateless) * SLACK, "{label}: {means:?}");
        }
    });
}

#[test]
fn each_optimum_is_at_least_as_good_as_the_families_within_it() {
    for_networks(300, 1..5, |label, _, snapshot| {
        let mean = |policy| checked_forecast(label, policy, &snapshot).weighted_mean_seconds;
        let chain = [
            Policy::DynamicOptimal,
            Policy::StaticOptimal,
            Policy::Depth2Optimal,
            Policy::RoutingOptimal,
            Policy::Routing,
        ]
        .map(mean);
        assert!(chain.windows(2).all(|pair| pair[0] <= pair[1] * 1.001), "{label}: {chain:?}");
        assert!(chain[0] <= mean(Policy::Auto) * 1.001, "{label}");
    });
}

#[test]
fn solvers_are_feasible_from_any_state() {
    for_networks(150, 1..5, |label, random, mut snapshot| {
        advance(random, &mut snapshot);
        for policy in Policy::ALL.into_iter().filter(|policy| policy.max_peers().is_some()) {
            checked_forecast(label, policy, &snapshot);
        }
    });
}

#[test]
fn live_allocations_are_feasible_as_the_swarm_changes() {
    for (seeds, counts) in [(200, 0..10), (12, 33..140)] {
        for_networks(seeds, counts, |label, random, start| {
            for policy in fast_policies() {
                let mut replanner = Replanner::new(policy);
                let mut snapshot = start.clone();
                for _ in 0..3 {
                    if policy == Policy::Auto && snapshot.peers.len() < 10 {
                        replanner.adopt(search(&snapshot));
                    }
                    check_allocation(label, policy, &snapshot, &replanner.allocate(&snapshot).unwrap());
                    advance(random, &mut snapshot);
                    check_allocation(label, policy, &snapshot, &replanner.allocate(&snapshot).unwrap());
                    snapshot.peers.pop();
                }
            }
        });
    }
}

#[test]
fn routed_chunks_arrive_once_and_on_time() {
    for_networks(40, 1..9, |label, _, snapshot| {
        for policy in
            [Policy::Mutualcast, Policy::ExtendedMutualcast, Policy::Routing, Policy::RoutingOptimal]
        {
            let planned = forecast(policy, &snapshot).unwrap().finish_seconds;
            let run = route_chunks(policy, &snapshot, 20_000).unwrap();
            assert_eq!(run.duplicates, 0, "{label}, {policy}");
            for (routed, planned) in
                run.finish_seconds.iter().zip(planned).filter(|(_, time)| time.is_finite())
            {
                assert!((routed / planned - 1.0).abs() < 0.005, "{label}, {policy}: {routed} for {planned}");
            }
        }
    });
}

#[test]
fn extreme_numbers_give_a_plan_or_an_error() {
    let values = [0.0, -0.0, 5e-324, 1e-29, 1.0, 1e29, f64::MAX, f64::INFINITY, f64::NAN, -1.0];
    for_networks(1500, 1..5, |label, random, mut snapshot| {
        for _ in 0..random.usize(1..4) {
            let live = &mut snapshot.peers[0];
            let (peer, remaining) = (&mut live.peer, &mut live.remaining);
            let fields = [
                &mut snapshot.source_uplink,
                &mut snapshot.bits,
                remaining,
                &mut peer.uplink,
                &mut peer.downlink,
                &mut peer.weight,
            ];
            *fields.into_iter().nth(random.usize(..6)).unwrap() = values[random.usize(..values.len())];
            random.shuffle(&mut snapshot.peers);
        }
        for policy in Policy::ALL {
            match forecast(policy, &snapshot) {
                Ok(plan) => {
                    let Allocation { from_source, relays } = plan.first_allocation();
                    let rates = from_source.into_iter().chain(relays.iter().map(|relay| relay.rate));
                    let mut numbers = rates
                        .chain(plan.finish_seconds)
                        .chain([plan.weighted_mean_seconds, plan.bound_seconds]);
                    assert!(numbers.all(|number| number >= 0.0), "{label}, {policy}: {snapshot:?}");
                }
                Err(PlanError::Solver(_)) => assert!(policy.max_peers().is_some()),
                Err(error) => {
                    assert!(matches!(error, PlanError::OutOfRange { .. }), "{label}, {policy}: {error}")
                }
            }
        }
    });
}

#[test]
fn a_solver_refuses_a_large_swarm_and_names_its_limit() {
    let snapshot = common::network(&mut Rng::with_seed(0), 1000);
    for policy in Policy::ALL {
        let Some(limit) = policy.max_peers() else { continue };
        let message = forecast(policy, &snapshot).unwrap_err().to_string();
        assert!(message.contains(&format!("at most {limit} peers")), "{message}");
    }
}
