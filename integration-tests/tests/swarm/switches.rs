//! Rate control against small buffers, ECN, random loss and a competing TCP flow, with nodes that nap.

use std::time::Duration;

use ratecast_integration_tests::swarm::{Buffer, Fault, File, HostSpec, PortCounts, Swarm, terms};
use ratecast_planner::Policy;

const SIZE: u64 = 50_000_000;
/// The slow port, in Mbit/s.
const PORT: f64 = 90.0;
const FAST: f64 = 10_000.0;
const IDEAL_SECONDS: f64 = 8.0 * SIZE as f64 / (PORT * 1e6);
const SMALL: usize = 48_000;

/// A much faster source, and peers that each have a slow port.
fn behind_slow_ports(peers: usize) -> Vec<HostSpec> {
    HostSpec::alike(FAST, peers, FAST, PORT)
}

/// A swarm of `hosts` with their rates given, and one without.
fn both_ways(hosts: Vec<HostSpec>) -> [Swarm; 2] {
    [hosts.clone(), hosts.into_iter().map(HostSpec::undeclared).collect()].map(|hosts| {
        let mut swarm = Swarm::new(1, Duration::from_micros(100), hosts);
        swarm.imitate_bench();
        swarm
    })
}

/// Sends the file, and checks the time against what the slow port needs for it.
#[track_caller]
fn send(swarm: &mut Swarm, at_most: f64) {
    swarm.publish(&File::new("payload", SIZE), terms(Policy::Auto));
    let ratio = swarm.run_to_end(100.0).weighted_mean_seconds.unwrap() / IDEAL_SECONDS;
    assert!(ratio <= at_most, "it took {ratio:.3} times the ideal time");
}

#[track_caller]
fn assert_drops(counts: impl IntoIterator<Item = PortCounts>, at_most: f64) {
    let (dropped, offered) =
        counts.into_iter().fold((0, 0), |sum, port| (sum.0 + port.dropped, sum.1 + port.offered));
    let share = dropped as f64 / offered as f64;
    assert!(dropped > 0 && share <= at_most, "{dropped} of {offered} packets were dropped");
}

#[test]
fn small_buffers_drop_little_whether_one_sender_or_four_meet_there() {
    for peers in [1, 4] {
        for mut swarm in both_ways(behind_slow_ports(peers)) {
            (1..=peers).for_each(|peer| swarm.apply(Fault::DownlinkBuffer(peer, Buffer::of(SMALL))));
            send(&mut swarm, 1.25);
            assert_drops((1..=peers).map(|peer| swarm.downlink_counts(peer)), 0.03);
        }
    }
}

#[test]
fn four_peers_behind_one_small_buffer_lose_little() {
    let source = HostSpec { up: FAST * 1e6, ..HostSpec::source(PORT) };
    let peers = HostSpec::alike(FAST, 4, FAST, FAST).into_iter().skip(1).map(HostSpec::undeclared);
    for mut swarm in both_ways([source].into_iter().chain(peers).collect()) {
        swarm.apply(Fault::Trunk(PORT, Buffer::of(SMALL)));
        send(&mut swarm, 1.25);
        assert_drops([swarm.trunk_counts()], 0.03);
    }
}

#[test]
fn ecn_marks_slow_a_sender_before_the_buffer_overflows() {
    let [_, mut swarm] = both_ways(behind_slow_ports(1));
    swarm.apply(Fault::DownlinkBuffer(1, Buffer { marks_above: Some(SMALL / 2), ..Buffer::of(SMALL) }));
    send(&mut swarm, 1.35);
    let dropped = swarm.downlink_counts(1).dropped;
    assert!(dropped < 50, "{dropped} packets were dropped");
}

#[test]
fn random_loss_is_not_taken_for_congestion() {
    for (peers, loss, at_most) in [(1, 0.02, 1.2), (4, 0.02, 1.2), (1, 0.1, 1.6)] {
        for mut swarm in both_ways(behind_slow_ports(peers)) {
            (1..=peers).for_each(|peer| swarm.apply(Fault::Lose(peer, loss)));
            send(&mut swarm, at_most);
        }
    }
}

#[test]
fn a_tcp_flow_on_the_same_downlink_neither_starves_nor_is_starved() {
    let mut four_senders = HostSpec::alike(100.0, 4, 100.0, 1000.0);
    four_senders[1] = HostSpec::peer("shared", 100.0, PORT);
    for hosts in [behind_slow_ports(1), four_senders] {
        for buffer in [Buffer::of(SMALL), Buffer::like_bench(PORT * 1e6)] {
            for mut swarm in both_ways(hosts.clone()) {
                swarm.apply(Fault::DownlinkBuffer(1, buffer));
                swarm.apply(Fault::Tcp(1));
                swarm.run_for(3.0);
                let (began, before) = (swarm.seconds(), swarm.tcp_bytes(1));
                send(&mut swarm, f64::INFINITY);
                let share =
                    8.0 * (swarm.tcp_bytes(1) - before) as f64 / (swarm.seconds() - began) / (PORT * 1e6);
                assert!(
                    (0.3..0.8).contains(&share),
                    "TCP kept {share:.2} beside {} hosts in {buffer:?}",
                    hosts.len()
                );
            }
        }
    }
}
