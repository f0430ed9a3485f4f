//! How close transfers come to their plans. Headers alone cost 5%.

use std::time::Duration;

use ratecast_integration_tests::swarm::{Fault, File, HostSpec, SOURCE, Swarm, terms};
use ratecast_planner::{Peer, Policy, Snapshot, forecast};
use ratecast_wire::{
    control::{Change, Kind, Stay, Terms},
    status::{BottleneckKind, TransferStatus},
    units::Rate,
};

use crate::{peer, seconds, sending, transfer};

const SIZE: u64 = 12_000_000;

/// The weighted mean time in the fluid model, at the links' real rates.
fn planned(hosts: &[HostSpec], policy: Policy) -> f64 {
    let peers = hosts.iter().filter_map(|host| match host.kind {
        Kind::Peer { weight, .. } => Some(Peer { uplink: host.up, downlink: host.down, weight }),
        _ => None,
    });
    forecast(policy, &Snapshot::at_start(hosts[SOURCE].up, 8.0 * SIZE as f64, peers))
        .unwrap()
        .weighted_mean_seconds
}

/// Sends to `hosts`, and checks the time against the plan and the waste against the file.
#[track_caller]
fn check(hosts: Vec<HostSpec>, policy: Policy, at_most: f64) -> (Swarm, TransferStatus) {
    let planned = planned(&hosts, policy);
    let (mut swarm, _) = sending(hosts, SIZE, policy);
    let status = swarm.run_to_end(300.0);
    let ratio = status.weighted_mean_seconds.unwrap() / planned;
    assert!(status.error.is_none() && ratio <= at_most, "{policy} took {ratio:.3} times its plan");
    for (host, peer) in (1..).zip(&status.peers) {
        assert!(peer.wasted_bytes < SIZE / 100, "{} wasted {} bytes", peer.name, peer.wasted_bytes);
        assert_eq!(swarm.counts(host).requested_again, 0);
        // The source chooses the ids of fresh symbols, and cannot know what a relay has had from other peers.
        assert!(swarm.counts(host).repeated_symbols < 20, "{:?}", swarm.counts(host));
    }
    (swarm, status)
}

fn mixed() -> Vec<HostSpec> {
    let kinds = [("fast", 2, 20.0, 50.0), ("mid", 4, 5.0, 20.0), ("slow", 2, 1.0, 6.0)];
    let peers = kinds.into_iter().flat_map(|(name, count, up, down)| {
        (1..=count).map(move |n| HostSpec::peer(&format!("{name}-{n}"), up, down))
    });
    std::iter::once(HostSpec::source(30.0)).chain(peers).collect()
}

fn undeclared(hosts: Vec<HostSpec>) -> Vec<HostSpec> {
    hosts.into_iter().map(HostSpec::undeclared).collect()
}

#[test]
fn on_equal_links_the_source_sends_the_file_about_once() {
    let (swarm, status) = check(HostSpec::alike(10.0, 8, 10.0, 10.0), Policy::Auto, 1.12);
    assert!(swarm.counts(SOURCE).wire_sent < SIZE * 112 / 100, "{:?}", swarm.counts(SOURCE));
    assert!((status.planned_seconds.unwrap() - 9.6).abs() < 0.01);
}

#[test]
fn with_thin_uplinks_peers_finish_from_repair_symbols_relayed_before_decoding() {
    let (swarm, status) = check(HostSpec::alike(32.0, 10, 4.0, 32.0), Policy::Auto, 1.15);
    let early: u64 = (1..=10).map(|host| swarm.counts(host).early_repair_symbols).sum();
    // Far more than was wasted, so decodes used them.
    let wasted: u64 = status.peers.iter().map(|peer| peer.wasted_bytes).sum();
    assert!(early * 2048 > SIZE / 2 + wasted, "{early} symbols");
}

#[test]
fn unequal_peers_meet_their_plan() {
    check(mixed(), Policy::Auto, 1.15);
}

#[test]
fn peers_that_are_alike_get_the_planned_times_in_the_order_that_they_finish() {
    let (mut swarm, _) = sending(HostSpec::alike(32.0, 6, 2.0, 32.0), SIZE / 2, Policy::Auto);
    // This moves a peer up in the order, and is over before the plan is judged.
    swarm.run_for(0.2);
    for weight in [100.0, 1.0] {
        swarm.set(6, Change { weight: Some(weight), ..Change::default() });
        swarm.run_for(1.0);
    }
    let mut peers = swarm.run_to_end(100.0).peers;
    peers.sort_by(|a, b| a.seconds.unwrap().total_cmp(&b.seconds.unwrap()));
    let planned: Vec<f64> = peers.iter().map(|peer| peer.planned_seconds.unwrap()).collect();
    assert!(planned.is_sorted() && planned[0] < planned[5] / 2.0, "{planned:?}");
}

#[test]
fn links_that_nobody_declared_are_learnt() {
    check(undeclared(HostSpec::alike(10.0, 8, 10.0, 10.0)), Policy::Auto, 1.3);
    check(undeclared(mixed()), Policy::Auto, 1.3);
    let thin = undeclared(HostSpec::alike(32.0, 10, 4.0, 32.0));
    check(thin.clone(), Policy::Auto, 1.3);

    // One run's median estimate lies anywhere from 2.5 to 4 Mbit/s, depending on its seed, so several are pooled.
    let mut uplinks = Vec::new();
    for seed in 1..=4 {
        let mut swarm = Swarm::new(seed, std::time::Duration::from_micros(500), thin.clone());
        swarm.publish(&File::new("payload", SIZE), terms(Policy::Auto));
        swarm.run_to_end(300.0);
        uplinks.extend(swarm.status().unwrap().nodes[1..].iter().filter_map(|node| node.up.capacity));
    }
    uplinks.sort_unstable();
    assert!((3_400_000..4_600_000).contains(&uplinks[20]), "{uplinks:?}");
}

#[test]
fn very_thin_uplinks_behind_token_buckets_are_learnt() {
    let hosts = undeclared(HostSpec::alike(60.0, 8, 2.0, 60.0));
    let planned = planned(&hosts, Policy::Auto);
    let (mut swarm, _) = sending(hosts, SIZE, Policy::Auto);
    swarm.imitate_bench();
    let ratio = swarm.run_to_end(100.0).weighted_mean_seconds.unwrap() / planned;
    assert!(ratio < 1.65, "{ratio}");
}

#[test]
fn rates_declared_ten_times_too_high_are_found_out() {
    let mut hosts = HostSpec::alike(32.0, 10, 4.0, 32.0);
    hosts[1..].iter_mut().for_each(|host| host.caps.up = Some(Rate::from_bits_per_second(40_000_000)));
    check(hosts, Policy::Auto, 1.4);
}

#[test]
fn every_live_policy_comes_near_its_own_plan() {
    for policy in Policy::ALL.into_iter().filter(|policy| policy.runs_live()) {
        let mut hosts = HostSpec::alike(24.0, 3, 6.0, 24.0);
        hosts.push(HostSpec::peer("slow", 2.0, 8.0));
        let (_, status) = check(hosts, policy, 1.2);
        assert!(!policy.is_static() || status.epochs == 1, "{policy}: {:?}", status.history);
        assert!(!policy.source_symbols_only() || status.peers.iter().all(|peer| peer.repair_symbols == 0));
    }
}

#[test]
fn weights_decide_who_finishes_first_and_helpers_speed_them_up() {
    let mut hosts = HostSpec::alike(24.0, 4, 4.0, 24.0);
    hosts[4] = hosts[4].clone().with(100.0, Stay::Always);
    let (_, alone) = check(hosts.clone(), Policy::Auto, 1.15);
    assert!(alone.peers[..3].iter().all(|other| other.seconds > peer(&alone, "node-4").seconds));

    hosts.extend((1..=2).map(|n| HostSpec::peer(&format!("helper-{n}"), 12.0, 24.0).with(0.0, Stay::Always)));
    let (_, helped) = check(hosts, Policy::Auto, 1.2);
    assert!(seconds(&helped, "node-3") < 0.8 * seconds(&alone, "node-3"));
}

#[test]
fn a_raised_weight_starts_an_epoch_at_once_and_the_peer_finishes_earlier() {
    let hosts = HostSpec::alike(24.0, 8, 2.0, 24.0);
    let before = sending(hosts.clone(), SIZE, Policy::Auto).0.run_to_end(100.0);
    let last = before.peers.iter().max_by(|a, b| a.seconds.unwrap().total_cmp(&b.seconds.unwrap())).unwrap();

    let (mut swarm, _) = sending(hosts.clone(), SIZE, Policy::Auto);
    swarm.run_for(1.0);
    let epochs = transfer(&swarm).epochs;
    swarm.set(
        hosts.iter().position(|host| host.name == last.name).unwrap(),
        Change { weight: Some(100.0), ..Change::default() },
    );
    swarm.run_for(0.1);
    assert_eq!(transfer(&swarm).epochs, epochs + 1);
    assert!(seconds(&swarm.run_to_end(100.0), &last.name) < 6.0 && last.seconds.unwrap() > 12.0);
}

#[test]
fn a_peer_with_no_uplink_or_a_tiny_one_downloads_at_full_speed() {
    let mut hosts = HostSpec::alike(20.0, 3, 40.0, 40.0);
    hosts.extend([
        HostSpec::peer("mute", 0.0, 40.0),
        HostSpec { up: 1e6, ..HostSpec::peer("tiny", 0.05, 40.0) },
    ]);
    let (swarm, status) = check(hosts, Policy::Auto, 1.15);
    assert_eq!(swarm.counts(4).sent_bytes, 0);
    assert!(seconds(&status, "mute").max(seconds(&status, "tiny")) < 1.2 * 4.8);
}

#[test]
fn two_transfers_share_every_cap_and_both_finish() {
    let (mut swarm, _) = sending(HostSpec::alike(16.0, 4, 16.0, 16.0), SIZE / 2, Policy::Auto);
    swarm.publish(&File::new("second", SIZE / 2), terms(Policy::Auto));
    for _ in 0..2 {
        let status = swarm.run_to_end(30.0);
        assert!(status.error.is_none() && (5.0..1.15 * 6.0).contains(&status.seconds), "{}", status.seconds);
    }
}

#[test]
fn a_late_joiner_is_served_mostly_by_peers() {
    let (mut swarm, file) = (
        Swarm::new(1, Duration::from_micros(500), HostSpec::alike(20.0, 4, 20.0, 20.0)),
        File::new("payload", SIZE),
    );
    swarm.publish(&file, Terms { standing: true, ..terms(Policy::Auto) });
    swarm.at(8.0, Fault::Join(HostSpec::peer("late", 20.0, 20.0)));
    swarm.run_for(8.0 + 1.15 * 4.8);
    let status = transfer(&swarm);
    assert!(
        swarm.has_copy(5, &file) && peer(&status, "late").from_source_bytes < SIZE / 4,
        "{:?}",
        peer(&status, "late")
    );
}

#[test]
fn twenty_milliseconds_of_delay_cost_little() {
    let mut swarm = Swarm::new(1, Duration::from_millis(20), HostSpec::alike(10.0, 6, 10.0, 10.0));
    swarm.publish(&File::new("payload", SIZE), terms(Policy::Auto));
    let mean = swarm.run_to_end(100.0).weighted_mean_seconds.unwrap();
    assert!(mean < 1.25 * 9.6, "{mean}");
}

#[test]
fn a_slow_handshake_is_not_taken_for_a_long_path() {
    let hosts = HostSpec::alike(32.0, 10, 4.0, 32.0);
    let planned = planned(&hosts, Policy::Auto);
    let (mut swarm, _) = sending(hosts, SIZE, Policy::Auto);
    swarm.apply(Fault::LagHandshakes(0.6));
    let ratio = swarm.run_to_end(100.0).weighted_mean_seconds.unwrap() / planned;
    assert!(ratio < 1.15, "{ratio}");
}

#[test]
fn the_bottleneck_is_named() {
    let bottleneck = |hosts| {
        let (mut swarm, _) = sending(hosts, SIZE, Policy::Auto);
        swarm.run_for(0.3);
        transfer(&swarm).bottleneck.map(|bottleneck| (bottleneck.kind, bottleneck.peer)).unwrap()
    };
    assert_eq!(bottleneck(HostSpec::alike(10.0, 4, 20.0, 20.0)), (BottleneckKind::SourceUplink, None));
    assert_eq!(bottleneck(HostSpec::alike(10.0, 4, 1.0, 20.0)), (BottleneckKind::SumOfUplinks, None));
    let slow = [HostSpec::alike(10.0, 2, 20.0, 20.0), vec![HostSpec::peer("slow", 2.0, 2.0)]].concat();
    assert_eq!(bottleneck(slow), (BottleneckKind::Downlink, Some("slow".into())));
}
