//! Processes that are killed, stopped and started again.

use std::{net::UdpSocket, thread, time::Duration};

use ratecast_integration_tests::processes::{Machine, Process, fetched, files, part};
use rustix::process::Signal;

const SIZE: u64 = 4_000_000;

/// Kills the peer `a` at a fifth of `data` or later. Returns the sender, and the bytes that the peer had.
fn interrupt_a_download(lab: &Machine) -> (Process, u64) {
    let mut peer = lab.peer("a", "");
    let sender = lab.send_slowly("a", "");
    let held = lab.wait_for_peer("a", |_| true).held_bytes;
    peer.kill();
    files::assert_nothing_arrived(&lab.path("a"));
    (sender, held)
}

#[test]
fn a_killed_peer_resumes_and_fetches_little_twice() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let (mut sender, held) = interrupt_a_download(&lab);
    let _peer = lab.peer("a", "");
    lab.hurry();
    let again = fetched(&sender.report(0), "a");
    assert!(held + again <= SIZE + SIZE / 10, "it had {held} bytes, and fetched {again} more");
    lab.assert_copies("data", &["a"]);
}

#[test]
fn a_peer_that_is_killed_again_and_again_ends_with_an_exact_copy() {
    let lab = Machine::loopback();
    (0..40).for_each(|number| lab.file(format!("tree/{number}"), 100_000));
    let _nodes = [lab.coordinator(""), lab.peer("steady", ""), lab.source("tree --up 20mbit")];
    for lifetime in [0, 15, 40, 90, 200, 350, 500, 700] {
        let mut peer = lab.spawn(&mut lab.receiver("peer", "a"));
        thread::sleep(Duration::from_millis(lifetime));
        peer.kill();
        if lab.path("a/tree").exists() {
            lab.assert_copies("tree", &["a"]);
        }
    }
    lab.recv("a", "").exits(0);
    lab.assert_copies("tree", &["a", "steady"]);
}

#[test]
fn damage_to_partial_data_is_found_and_fetched_again() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let (mut sender, _) = interrupt_a_download(&lab);
    files::damage(&files::partials(&lab.path("a"))[0].join("data"), (0..SIZE).step_by(1000));
    let _peer = lab.peer("a", "");
    lab.hurry();
    assert!(fetched(&sender.report(0), "a") >= SIZE);
    lab.assert_copies("data", &["a"]);
}

#[test]
fn data_flows_without_the_coordinator_and_is_reported_when_it_returns() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let mut peers = [lab.peer("a", "--up 20mbit"), lab.peer("b", "--up 20mbit")];
    let mut sender = lab.send_slowly("a", "");
    coordinator.kill();
    peers.iter_mut().for_each(|peer| _ = peer.event("complete"));
    lab.assert_copies("data", &["a", "b"]);

    let _coordinator = lab.coordinator_after(&mut coordinator);
    let report = sender.report(0);
    assert!(["a", "b"].iter().all(|peer| fetched(&report, peer) >= SIZE), "{report}");
    lab.peer("newcomer", "");
}

#[test]
fn peers_say_what_a_dead_source_took_with_it_and_go_on_when_it_returns() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let mut peers = [lab.recv("a", ""), lab.recv("b", "")];
    lab.send_slowly("a", "").kill();
    for peer in &mut peers {
        let missing = peer.event("starved")["missing_bytes"].as_u64().unwrap();
        assert!((1..=SIZE * 4 / 5).contains(&missing), "{missing} bytes are missing");
    }
    lab.send("data").report(0);
    peers.iter_mut().for_each(|peer| _ = peer.exits(0));
    lab.assert_copies("data", &["a", "b"]);
}

#[test]
fn peers_finish_among_themselves_after_the_source_dies() {
    let lab = Machine::loopback();
    lab.file("data", SIZE);
    let _coordinator = lab.coordinator("");
    let (mut fast, mut slow) = (lab.peer("fast", ""), lab.peer("slow", "--down 1mbit"));
    let mut sender = lab.send("data");
    fast.event("complete");
    sender.kill();
    assert!(slow.events("complete").is_empty());
    lab.set("slow --down none");
    slow.event("complete");
    lab.assert_copies("data", &["fast", "slow"]);
}

#[test]
fn a_frozen_relay_holds_nobody_back_and_finishes_when_it_thaws() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let [mut frozen, mut other] = ["frozen", "other"].map(|name| lab.peer(name, "--up 20mbit"));
    let mut sender = lab.send_slowly("other", "");
    frozen.signal(Signal::STOP);
    lab.hurry();
    other.event("complete");
    sender.says("frozen has vanished");
    frozen.signal(Signal::CONT);
    sender.report(0);
    lab.assert_copies("data", &["frozen", "other"]);
}

#[test]
fn interrupted_commands_exit_cleanly_and_resume() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let [mut once, mut daemon] = [lab.recv("once", ""), lab.peer("daemon", "")];
    let mut sender = lab.send_slowly("once", "");
    lab.wait_for_peer("daemon", |peer| peer.held_bytes >= SIZE / 5);
    once.signal(Signal::INT).exits(130);
    daemon.signal(Signal::TERM).exits(0);
    assert_eq!(part(&sender.signal(Signal::TERM).report(130), "once")["ok"], false);
    files::assert_nothing_arrived(&lab.path("once"));

    let _peers = [lab.recv("once", ""), lab.peer("daemon", "")];
    let report = lab.send("data --policy direct").report(0);
    assert!(["once", "daemon"].iter().all(|peer| fetched(&report, peer) < SIZE * 9 / 10), "{report}");
    lab.assert_copies("data", &["once", "daemon"]);
    coordinator.signal(Signal::INT).exits(130);
}

#[test]
fn daemons_wait_for_a_coordinator_that_is_not_up_and_other_commands_give_up() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let mut coordinator = lab.coordinator("");
    coordinator.signal(Signal::TERM).exits(0);
    let address = lab.ticket("plain").addresses[0].to_string();
    let silent = UdpSocket::bind(&address).unwrap();

    let mut daemons = [lab.spawn(&mut lab.receiver("peer", "a")), lab.source("data")];
    let others = ["recv --out b", "send data", "status", "cancel", "set a --weight 2"];
    for mut other in others.map(|line| lab.start(&format!("{line} --ticket-file publish"))) {
        other.exits(1).says(&format!("cannot reach the coordinator at {address}")).says("UDP");
    }
    daemons.iter_mut().for_each(|daemon| _ = daemon.says("trying again"));

    drop(silent);
    let _coordinator = lab.coordinator_after(&mut coordinator);
    daemons[0].event("complete");
    lab.assert_copies("data", &["a"]);
}

#[test]
fn a_peer_under_nohup_outlives_its_terminal() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let mut peer = lab.through(&["nohup"]).peer("a", "");
    peer.signal(Signal::HUP);
    lab.send("data").report(0);
    assert!(peer.is_running());
}

#[test]
fn a_failed_peer_gets_its_copy_once_the_target_in_its_way_is_moved() {
    let lab = Machine::loopback();
    lab.file("data", 300_000);
    let _coordinator = lab.coordinator("");
    let mut peer = lab.join(lab.receiver("peer", "a").env("RATECAST_LOG", "debug"));
    std::fs::write(lab.path("a/data"), "mine").unwrap();
    let _source = lab.start("source data --ticket-file publish");
    let transfer = peer.event("failed")["transfer"].as_str().unwrap().to_owned();
    peer.says(&format!("transfer{{id={transfer}}}: the attempt failed"));

    std::fs::rename(lab.path("a/data"), lab.path("moved")).unwrap();
    peer.event("complete");
    lab.assert_copies("data", &["a"]);
}
