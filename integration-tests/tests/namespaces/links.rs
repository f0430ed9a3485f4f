//! Links that are narrow, lossy or long.

use std::time::{Duration, Instant};

use ratecast_integration_tests::processes::{DelayProxy, Network, part};

fn deliver(hosts: &Network, flags: &str) {
    hosts[0].file("data", 6_000_000);
    let mut sender = hosts[0].send_alone(&format!("data --wait-for 2 --up 40mbit {flags}"));
    let _receivers = [hosts[1].recv("a", flags), hosts[2].recv("b", flags)];
    sender.report(0);
    hosts[0].assert_copies("data", &["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn an_mtu_of_1280_with_loss_completes() {
    let hosts = Network::new(3);
    for host in hosts.iter() {
        host.ip("link set eth0 mtu 1280");
        host.lose(2);
    }
    deliver(&hosts, "");
    assert!(hosts[1].dropped() > 20);
}

#[test]
#[ignore = "needs root"]
fn an_mtu_that_falls_without_notice_completes() {
    let hosts = Network::new(3);
    let _nodes =
        [hosts[0].coordinator(""), hosts[1].peer("a", "--up 20mbit"), hosts[2].peer("b", "--up 20mbit")];
    let mut sender = hosts[0].send_slowly("a", "");
    hosts.iter().for_each(|host| host.drop_inbound("iifname eth0 meta length > 1280"));
    hosts[0].hurry();
    sender.report(0);
    hosts[0].assert_copies("data", &["a", "b"]);
    assert!(hosts[1].dropped() > 0);
}

#[test]
#[ignore = "needs root"]
fn an_mtu_that_falls_on_the_interface_completes() {
    let hosts = Network::new(3);
    let _nodes =
        [hosts[0].coordinator(""), hosts[1].peer("a", "--up 20mbit"), hosts[2].peer("b", "--up 20mbit")];
    let mut sender = hosts[0].send_slowly("a", "");
    hosts.iter().for_each(|host| _ = host.ip("link set eth0 mtu 1280"));
    hosts[0].hurry();
    sender.report(0);
    hosts[0].assert_copies("data", &["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn a_delay_of_20_ms_completes() {
    let (hosts, delay) = (Network::new(4), Duration::from_millis(20));
    let proxy = DelayProxy::start(&hosts, delay);
    hosts[0].file("data", 6_000_000);
    let _coordinator = hosts[0].coordinator(&proxy.flags(&hosts[0]));
    let began = Instant::now();
    let _peers = [(2, "a"), (3, "b")].map(|(at, name)| hosts[at].peer(name, &proxy.flags(&hosts[at])));
    assert!(began.elapsed() > 8 * delay, "joining takes two round trips");
    let report = hosts[1].send(&format!("data --up 40mbit {}", proxy.flags(&hosts[1]))).report(0);
    hosts[0].assert_copies("data", &["a", "b"]);
    assert!(["a", "b"].iter().any(|peer| part(&report, peer)["from_peers_bytes"] != 0), "{report}");
}

/// Hosts hand whole batches to the wire, which drops them as a broken driver would.
fn with_broken_offload() -> Network {
    let hosts = Network::new(3);
    for host in hosts.iter() {
        host.ip("link set eth0 gso_max_segs 64");
        host.drop_outbound("oifname eth0 meta length > 1500");
    }
    hosts
}

#[test]
#[ignore = "needs root"]
fn no_offload_sends_single_datagrams() {
    let hosts = with_broken_offload();
    deliver(&hosts, "--no-offload");
    assert!(hosts.iter().all(|host| host.dropped() == 0));
}

#[test]
#[ignore = "needs root"]
fn broken_offload_completes_without_the_flag() {
    let hosts = with_broken_offload();
    deliver(&hosts, "");
    assert!(hosts[0].dropped() > 0);
}

#[test]
#[ignore = "needs root"]
fn the_kernels_refusal_to_send_is_reported_and_offload_is_not_blamed() {
    let hosts = Network::new(2);
    hosts[0].file("data", 6_000_000);
    let _coordinator = hosts[0].coordinator("");
    let route = format!("blackhole {}/32", hosts[0].address());
    hosts[1].ip(&format!("route add {route}"));
    let mut peer = hosts[1].spawn(&mut hosts[1].receiver("peer", "a"));
    peer.says("cannot send to").says("Invalid argument");

    hosts[1].ip(&format!("route delete {route}"));
    hosts[0].send("data --wait-for 1").report(0);
    hosts[0].assert_copies("data", &["a"]);
    assert!(!peer.stderr().contains("offload"), "{}", peer.stderr());
}
