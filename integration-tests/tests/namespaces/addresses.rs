//! Address families, several interfaces, and addresses that change.

use std::fs;

use ratecast_integration_tests::processes::{Host, Network, fetched, part, wait_for};

fn add_ipv6(host: &Host) {
    host.ip(&format!("address add fd77::{}/64 dev eth0 nodad", host.number));
}

fn remove_ipv4(host: &Host) {
    host.ip("-4 address flush dev eth0");
}

fn renumber(host: &Host, address: &str) {
    remove_ipv4(host);
    host.ip(&format!("address add {address}/24 dev eth0"));
}

/// Sends from the first host to the next two with no network flag, and returns whether they relayed.
fn deliver(hosts: &Network) -> bool {
    hosts[0].file("data", 4_000_000);
    let mut sender = hosts[0].send_alone("data --wait-for 2 --up 16mbit");
    let _receivers = [hosts[1].recv("a", "--up 40mbit"), hosts[2].recv("b", "--up 40mbit")];
    let report = sender.report(0);
    hosts[0].assert_copies("data", &["a", "b"]);
    ["a", "b"].iter().any(|peer| part(&report, peer)["from_peers_bytes"] != 0)
}

#[test]
#[ignore = "needs root"]
fn ipv6_alone_works() {
    let hosts = Network::new(3);
    hosts.iter().for_each(add_ipv6);
    hosts.iter().for_each(remove_ipv4);
    assert!(deliver(&hosts));
}

#[test]
#[ignore = "needs root"]
fn a_dual_stack_source_serves_a_peer_of_each_family() {
    let hosts = Network::new(3);
    hosts[..2].iter().for_each(add_ipv6);
    remove_ipv4(&hosts[1]);
    assert!(!deliver(&hosts), "the peers share no family");
}

#[test]
#[ignore = "needs root"]
fn every_interface_is_tried_though_all_hosts_share_a_container_address() {
    let hosts = Network::new(3);
    for host in hosts.iter() {
        host.ip("link add docker0 type veth peer inside");
        host.ip("address add 172.17.0.1/16 dev docker0");
        host.ip(&format!("address add 10.{}.0.1/24 dev inside", host.number));
        ["docker0", "inside"].iter().for_each(|interface| _ = host.ip(&format!("link set {interface} up")));
        // IPv6 is listed after IPv4, so a useless address is tried first.
        remove_ipv4(host);
        add_ipv6(host);
    }
    assert!(deliver(&hosts));
    assert_eq!(hosts[0].ticket("plain").addresses.len(), 3);
}

#[test]
#[ignore = "needs root"]
fn a_peer_that_restarts_at_a_new_address_is_known_by_its_key() {
    let hosts = Network::new(2);
    let _coordinator = hosts[0].coordinator("");
    let mut peer = hosts[1].peer("a", "");
    let mut sender = hosts[0].send_slowly("a", "");
    peer.kill();
    renumber(&hosts[1], "10.77.0.99");
    let _peer = hosts[1].peer("a", "");
    hosts[0].hurry();
    let report = sender.report(0);
    assert!(report["peers"].as_array().unwrap().len() == 1 && fetched(&report, "a") < 3_600_000, "{report}");
    hosts[0].assert_copies("data", &["a"]);
}

#[test]
#[ignore = "needs root"]
fn a_running_peer_survives_a_new_address() {
    let hosts = Network::new(3);
    let _nodes =
        [hosts[0].coordinator(""), hosts[1].peer("a", "--up 20mbit"), hosts[2].peer("b", "--up 20mbit")];
    let mut sender = hosts[0].send_slowly("a", "");
    renumber(&hosts[1], "10.77.0.99");
    hosts[0].hurry();
    sender.report(0);
    hosts[0].assert_copies("data", &["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn the_name_of_a_coordinator_that_has_moved_is_resolved_again() {
    let hosts = Network::new(2);
    let point_to =
        |address: &str| fs::write(hosts[0].path("hosts"), format!("{address} hub.test\n")).unwrap();
    // `ip netns exec` gives each process mounts of its own.
    let resolving = hosts[1].through(&["sh", "-c", r#"mount --bind hosts /etc/hosts && exec "$@""#, "sh"]);
    point_to(&hosts[0].address());
    let mut coordinator = hosts[0].coordinator("--advertise hub.test");
    let mut peer = resolving.peer("a", "");

    renumber(&hosts[0], "10.77.0.99");
    point_to("10.77.0.99");
    peer.nth_event("joined", 1);
    assert_eq!(coordinator.nth_event("joined", 1)["id"], coordinator.event("joined")["id"]);
}

#[test]
#[ignore = "needs root"]
fn link_local_addresses_alone_work() {
    let hosts = Network::new(3);
    for host in hosts.iter() {
        // A second link, on which nobody answers, makes the scope matter.
        host.ip("link add spare type veth peer end");
        ["spare", "end"].iter().for_each(|interface| _ = host.ip(&format!("link set {interface} up")));
        host.ip("address add fe80::99/64 dev spare nodad");
        remove_ipv4(host);
    }
    for host in hosts.iter() {
        let usable = || host.ip("-6 address show dev eth0 scope link -tentative").contains("fe80");
        wait_for("a link-local address", || usable().then_some(()));
    }
    assert!(deliver(&hosts));
}

#[test]
#[ignore = "needs root"]
fn the_lan_address_comes_before_older_bridges_and_a_cut_list_is_a_warning() {
    let hosts = Network::new(2);
    remove_ipv4(&hosts[0]);
    for number in 17..27 {
        hosts[0].ip(&format!("link add br{number} type bridge"));
        hosts[0].ip(&format!("link add in{number} up master br{number} type veth peer out{number}"));
        hosts[0].ip(&format!("address add 172.{number}.0.1/16 dev br{number}"));
        ["out", "br"].iter().for_each(|name| _ = hosts[0].ip(&format!("link set {name}{number} up")));
    }
    hosts[0].ip("link add uplink up type bridge");
    hosts[0].ip("link set eth0 master uplink");
    hosts[0].ip("address add 10.77.0.1/24 dev uplink");
    hosts[0].ip("route add default via 10.77.0.254");
    let all_are_up = || !hosts[0].ip("link show type bridge").contains("state DOWN");
    wait_for("the bridges", || all_are_up().then_some(()));

    let mut coordinator = hosts[0].coordinator("");
    assert_eq!(coordinator.says("--advertise").event("ready")["addresses"][0], "10.77.0.1:7400");
    hosts[1].peer("a", "");
}
