//! Firewalls and partitions.

use ratecast_integration_tests::processes::{Network, assert_failed, part};

/// What a stateful firewall drops.
const UNASKED: &str = "iifname eth0 ct state new";

#[test]
#[ignore = "needs root"]
fn two_peers_that_cannot_reach_each_other_both_finish() {
    let hosts = Network::new(4);
    hosts[1].drop_inbound(&format!("ip saddr {}", hosts[2].address()));
    hosts[2].drop_inbound(&format!("ip saddr {}", hosts[1].address()));
    hosts[0].file("data", 8_000_000);
    let _coordinator = hosts[0].coordinator("");
    let _peers = [(1, "a"), (2, "b"), (3, "c")].map(|(at, name)| hosts[at].peer(name, "--up 8mbit"));
    let mut sender = hosts[0].send("data --up 2mbit");

    hosts[0].wait_for_status("a plan without the dead edge", |status| {
        let ends: Vec<_> = status
            .nodes
            .iter()
            .filter(|node| ["a", "b"].contains(&&*node.name))
            .map(|node| &node.id)
            .collect();
        let edges = &status.transfers.first()?.edges;
        (!edges.is_empty()
            && !edges.iter().any(|edge| ends.contains(&&edge.from) && ends.contains(&&edge.to)))
        .then_some(())
    });
    assert!(hosts[1].dropped() + hosts[2].dropped() > 0);
    hosts[0].hurry();
    sender.report(0);
    hosts[0].assert_copies("data", &["a", "b", "c"]);
}

#[test]
#[ignore = "needs root"]
fn a_peer_that_accepts_nothing_inbound_receives_and_relays() {
    let hosts = Network::new(3);
    let _coordinator = hosts[0].coordinator("");
    let _peers = [hosts[1].peer("a", "--up 20mbit"), hosts[2].peer("b", "--up 20mbit")];
    // The lower id dials first, so the firewall goes in front of the higher.
    let closed = hosts[0].status().nodes.into_iter().max_by_key(|node| node.id.clone()).unwrap().name;
    let (host, open) = if closed == "a" { (&hosts[1], "b") } else { (&hosts[2], "a") };
    host.drop_inbound(UNASKED);
    hosts[0].file("data", 8_000_000);
    let mut sender = hosts[0].send("data --up 2mbit");
    hosts[0].wait_for_peer(open, |peer| peer.from_peers_bytes > 0);
    hosts[0].hurry();
    sender.report(0);
    assert!(host.dropped() > 0);
    hosts[0].assert_copies("data", &["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn a_source_that_accepts_nothing_inbound_dials_out() {
    let hosts = Network::new(3);
    hosts[1].drop_inbound(UNASKED);
    hosts[0].file("data", 1_000_000);
    let _nodes = [hosts[0].coordinator(""), hosts[2].peer("a", "")];
    hosts[1].send("data").report(0);
    assert!(hosts[1].dropped() > 0);
    hosts[0].assert_copies("data", &["a"]);
}

#[test]
#[ignore = "needs root"]
fn a_peer_that_reaches_only_the_coordinator_is_reported() {
    let hosts = Network::new(4);
    hosts[2].drop_inbound(&format!("ip saddr != {}", hosts[0].address()));
    hosts[0].file("data", 1_000_000);
    let _nodes = [hosts[0].coordinator(""), hosts[2].peer("walled", ""), hosts[3].peer("open", "")];
    let report = hosts[1].send("data --patience 4s").report(1);
    assert_failed(&report, "walled", "check its firewall");
    assert_eq!(part(&report, "open")["ok"], true);
}

#[test]
#[ignore = "needs root"]
fn blocked_udp_is_named_and_a_daemon_joins_once_it_is_open() {
    let hosts = Network::new(2);
    let _coordinator = hosts[0].coordinator("");
    hosts[0].drop_inbound("meta l4proto udp");
    let mut daemon = hosts[1].spawn(&mut hosts[1].receiver("peer", "a"));
    hosts[1]
        .start("recv --ticket-file plain --out b")
        .exits(1)
        .says("10.77.0.1:7400")
        .says("firewall blocks UDP");
    daemon.says("trying again");
    hosts[0].heal();
    daemon.event("joined");
}

#[test]
#[ignore = "needs root"]
fn a_partition_heals() {
    let hosts = Network::new(4);
    let _coordinator = hosts[0].coordinator("");
    let mut peers = [(1, "a"), (2, "b"), (3, "c")].map(|(at, name)| hosts[at].recv(name, "--up 20mbit"));
    let mut sender = hosts[0].send_slowly("b", "--patience 2m");
    let sides = [("10.77.0.3-10.77.0.4", &hosts[..2]), ("10.77.0.1-10.77.0.2", &hosts[2..])];
    for (others, side) in sides {
        side.iter().for_each(|host| host.drop_inbound(&format!("ip saddr {others}")));
    }
    peers[0].event("complete");
    sender.says("b has vanished").says("c has vanished");
    assert!(peers[1..].iter().all(|peer| peer.events("complete").is_empty()));

    hosts.iter().for_each(|host| host.heal());
    sender.report(0);
    peers.iter_mut().for_each(|peer| _ = peer.exits(0));
    hosts[0].assert_copies("data", &["a", "b", "c"]);
}
