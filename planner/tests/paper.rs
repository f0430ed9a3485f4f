//! The paper's worked examples and quoted results. The file has size 1.

use ratecast_planner::{
    Allocation, Peer, PlanError, Policy, Relay, Snapshot, forecast, forecast_in_order, forecast_with_joins,
    route_chunks,
};

const UNIT: Peer = Peer { uplink: 1.0, downlink: f64::INFINITY, weight: 1.0 };

fn three_peers() -> Snapshot {
    Snapshot::at_start(2.0, 1.0, [UNIT; 3])
}

fn leaving(mut snapshot: Snapshot) -> Snapshot {
    snapshot.peers.iter_mut().for_each(|live| live.leaves = true);
    snapshot
}

fn sum_of_times(policy: Policy, snapshot: &Snapshot) -> f64 {
    forecast(policy, snapshot).expect("a plan").finish_seconds.iter().sum()
}

#[track_caller]
fn assert_near(value: f64, expected: f64) {
    assert!((value - expected).abs() < 1e-5, "{value} is not {expected}");
}

#[test]
fn the_first_static_example_takes_three_and_a_sixth() {
    let relays = [(0, 1, 1.0), (1, 0, 0.5), (2, 0, 0.5)].map(|(from, to, rate)| Relay { from, to, rate });
    let allocation = Allocation { from_source: vec![1.0, 0.5, 0.5], relays: relays.to_vec() };
    assert_eq!(allocation.check(2.0, &[UNIT; 3]), Ok(()));
    assert_near(allocation.flow_rates().iter().map(|rate| 1.0 / rate).sum(), 3.0 + 1.0 / 6.0);
}

#[test]
fn every_static_scheme_reaches_the_static_optimum_of_the_example() {
    for policy in Policy::ALL.into_iter().filter(|policy| policy.is_static() && *policy != Policy::Direct) {
        assert_near(sum_of_times(policy, &three_peers()), 1.8);
    }
    assert_near(sum_of_times(Policy::Direct, &three_peers()), 4.5);
}

#[test]
fn the_dynamic_optimum_of_the_example_depends_on_whether_peers_stay() {
    assert_near(sum_of_times(Policy::DynamicOptimal, &leaving(three_peers())), 1.75);
    assert_near(sum_of_times(Policy::DynamicOptimal, &three_peers()), 1.625);
    assert_near(sum_of_times(Policy::Auto, &three_peers()), 1.625);
    assert_near(sum_of_times(Policy::Dynamic, &three_peers()), 1.8);
}

#[test]
fn a_given_finishing_order_is_kept() {
    let finish = forecast_in_order(&three_peers(), &[2, 0, 1]).unwrap().finish_seconds;
    finish.into_iter().zip([0.5, 0.625, 0.5]).for_each(|(time, expected)| assert_near(time, expected));
    assert_eq!(forecast_in_order(&three_peers(), &[0, 1, 1]).unwrap_err(), PlanError::BadOrder);
}

#[test]
fn mutualcast_delivers_rates_one_and_two() {
    for (source_uplink, rate) in [(1.0, 1.0), (10.0, 2.0)] {
        let plan = forecast(Policy::Mutualcast, &Snapshot::at_start(source_uplink, 1.0, [UNIT; 10])).unwrap();
        plan.first_allocation().flow_rates().into_iter().for_each(|flow| assert_near(flow, rate));
    }
}

#[test]
fn rates_three_three_zero_meet_the_bound_but_are_infeasible() {
    let snapshot = Snapshot::at_start(3.0, 1.0, [UNIT, UNIT, Peer { weight: 0.0, ..UNIT }]);
    let optimum = forecast(Policy::StaticOptimal, &snapshot).unwrap();
    assert_near(optimum.bound_seconds, 1.0 / 3.0);
    assert_near(optimum.weighted_mean_seconds, 1.0 / 2.75);
}

#[test]
fn clipping_an_uplink_to_the_downlink_loses_capacity() {
    let peers = [0.0, 0.0, 0.0, 0.0, 8.0].map(|uplink| Peer { uplink, downlink: 2.0, weight: 1.0 });
    let snapshot = Snapshot::at_start(2.0, 1.0, peers);
    assert_near(sum_of_times(Policy::Rateless, &snapshot), 6.25);
    assert_near(sum_of_times(Policy::Static, &snapshot), 2.5);
}

#[test]
fn a_late_peer_is_served_by_those_that_stayed() {
    let finish =
        |snapshot| forecast_with_joins(Policy::Dynamic, &snapshot, &[0.0, 0.0, 3.0]).unwrap().finish_seconds;
    assert_near(finish(three_peers())[0], 0.5);
    assert_near(finish(three_peers())[2], 3.25);
    assert_near(finish(leaving(three_peers()))[2], 3.5);
}

#[test]
fn a_routing_relay_drops_what_the_peer_before_it_lacks() {
    let snapshot = Snapshot::at_start(4.0, 1.0, [9.0, 4.0, 1.0].map(|weight| Peer { weight, ..UNIT }));
    let run = route_chunks(Policy::Routing, &snapshot, 10_000).unwrap();
    assert!(run.passed_on > 0 && run.duplicates == 0, "{run:?}");
    assert!(route_chunks(Policy::Rateless, &snapshot, 10_000).is_err());
}

#[test]
fn the_quoted_dynamic_minima_are_reproduced() {
    // Peer i of 100: the uplinks of Cases II, IV and VI, and the three weightings.
    let uplinks: [fn(f64) -> f64; 3] = [|_| 1.0, |i| i / 100.0, |i| if i > 50.0 { 10.0 } else { 1.0 }];
    let weights: [fn(f64) -> f64; 3] = [|_| 1.0, |i| i / 100.0, |i| if i > 50.0 { 100.0 } else { 1.0 }];
    let quoted = [
        (weights[0], false, [0.59, 0.70, 0.73]),
        (weights[0], true, [0.71, 0.82, 0.86]),
        (weights[1], false, [0.48, 0.49, 0.58]),
        (weights[1], true, [0.56, 0.62, 0.77]),
        (weights[2], false, [0.58, 0.55, 0.52]),
        (weights[2], true, [0.64, 0.64, 0.63]),
    ];
    for (weight, leave, minima) in quoted {
        for (uplink, minimum) in uplinks.into_iter().zip(minima) {
            let peer = |i: f64| Peer { uplink: uplink(i), downlink: 8.0 * uplink(i), weight: weight(i) };
            let ratio = |source_uplink: i32| {
                let snapshot =
                    Snapshot::at_start(source_uplink.into(), 1.0, (1..=100).map(f64::from).map(peer));
                let bound = forecast(Policy::Rateless, &snapshot).unwrap().bound_seconds;
                let snapshot = if leave { leaving(snapshot) } else { snapshot };
                forecast(Policy::Dynamic, &snapshot).unwrap().weighted_mean_seconds / bound
            };
            let source_uplinks = [1, 2, 3, 5, 7, 10, 20, 30, 50, 70, 100, 200, 300, 500, 1000];
            let least = source_uplinks.map(ratio).into_iter().fold(f64::INFINITY, f64::min);
            assert!((least - minimum).abs() <= 0.02, "{least} is not near {minimum}");
        }
    }
}
