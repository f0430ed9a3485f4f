//! Weighted sums of download times on 54 random networks, against an independent implementation.

use ratecast_planner::{Forecast, Peer, Policy, Snapshot, forecast};
use serde_json::Value;

/// Calls `measure` on each network that has a value under `key`, and checks the ratio to that value.
fn check(key: &str, ratios: std::ops::RangeInclusive<f64>, measure: impl Fn(&Snapshot) -> f64) {
    let networks: Vec<Value> = serde_json::from_str(include_str!("reference.json")).expect("valid JSON");
    let number = |value: &Value| value.as_f64().unwrap_or(f64::INFINITY);
    let mut measured = Vec::new();
    for (index, network) in networks.iter().enumerate() {
        let Some(expected) = network["wsdt"][key].as_f64() else { continue };
        let peers = (0..network["up"].as_array().map_or(0, Vec::len)).map(|i| Peer {
            uplink: number(&network["up"][i]),
            downlink: number(&network["down"][i]),
            weight: number(&network["weight"][i]),
        });
        let snapshot = Snapshot::at_start(number(&network["source_up"]), 1.0, peers);
        let weight: f64 = snapshot.peers.iter().map(|live| live.peer.weight).sum();
        measured.push((index, measure(&snapshot) * weight / expected));
    }
    let all = || measured.iter().map(|(_, ratio)| *ratio);
    let (least, most) = (all().fold(f64::INFINITY, f64::min), all().fold(0.0, f64::max));
    let mean = all().sum::<f64>() / measured.len() as f64;
    println!("{key}: {} networks, ratios {least:.6} to {most:.6}, mean {mean:.6}", measured.len());
    assert!(!measured.is_empty(), "no network has {key}");
    measured.retain(|(_, ratio)| !ratios.contains(ratio));
    assert!(measured.is_empty(), "{key}: networks and their ratios: {measured:?}");
}

fn matches(key: &str, measure: impl Fn(&Snapshot) -> f64) {
    check(key, 0.999..=1.001, measure);
}

fn run(policy: Policy, snapshot: &Snapshot) -> Forecast {
    forecast(policy, snapshot).expect("a plan")
}

fn mean(policy: Policy) -> impl Fn(&Snapshot) -> f64 {
    move |snapshot| run(policy, snapshot).weighted_mean_seconds
}

#[test]
fn bounds() {
    matches("static_bound", |snapshot| run(Policy::Rateless, snapshot).bound_seconds);
    matches("dynamic_bound", |snapshot| run(Policy::Dynamic, snapshot).bound_seconds);
}

#[test]
fn the_papers_schemes() {
    matches("rateless", mean(Policy::Rateless));
    matches("dynamic", mean(Policy::Dynamic));
    matches("dynamic_leaving", |snapshot| {
        let mut snapshot = snapshot.clone();
        snapshot.peers.iter_mut().for_each(|live| live.leaves = true);
        mean(Policy::Dynamic)(&snapshot)
    });
}

#[test]
fn static_optima() {
    matches("depth2_optimal", mean(Policy::Depth2Optimal));
    matches("static_optimal", mean(Policy::StaticOptimal));
}

#[test]
fn dynamic_optimum() {
    matches("dynamic_optimal", mean(Policy::DynamicOptimal));
}

#[test]
fn static_is_near_the_depth_2_optimum() {
    check("depth2_optimal", 0.999..=1.04, mean(Policy::Static));
}

#[test]
fn auto_is_as_good_as_the_reference_search_and_no_better_than_possible() {
    check("auto_at_most", 0.0..=1.01, mean(Policy::Auto));
    check("dynamic_optimal", 0.999..=1.07, mean(Policy::Auto));
}
