//! Who is waited for, and for how long.

use ratecast_integration_tests::processes::{Machine, assert_failed, files, part};
use ratecast_wire::status::PeerState;

#[test]
fn a_timeout_names_each_peer_that_lacks_a_copy() {
    let lab = Machine::loopback();
    lab.file("data", 1_000_000);
    let _nodes = [lab.coordinator(""), lab.peer("fast", "")];
    let mut slow = lab.recv("slow", "--down 200kbit");
    let report = lab.send("data --timeout 4s").report(1);
    assert_failed(&report, "slow", "time limit");
    assert_eq!(part(&report, "fast")["ok"], true);
    slow.exits(1).says("time limit");
    files::assert_nothing_arrived(&lab.path("slow"));
}

#[test]
fn a_timeout_ends_the_wait_for_peers_to_join() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    let mut sender = lab.send("data --wait-for 2 --timeout 0.5");
    sender.says("time limit").report(1);
    files::assert_nothing_arrived(&lab.path("a"));
}

#[test]
fn a_wait_that_is_cut_short_lists_who_had_joined_and_leaves_them_free() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let mut early = lab.recv("early", "");
    let mut sender = lab.send("data --wait-for 2 --to early --to late");
    sender.says("waiting for 1 peer to join; here so far: early; no peer that is on matches late");
    lab.start("cancel --ticket-file publish").exits(0);
    let report = sender.report(1);
    assert_failed(&report, "early", "cancelled");
    assert_eq!(report["unmatched"][0], "late");
    assert!(!sender.stderr().contains("sending"), "{}", sender.stderr());

    lab.send("data").report(0);
    early.exits(0);
}

#[test]
fn a_named_peer_that_is_off_fails_the_send_and_a_glob_only_warns() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    for (file, pattern, code) in [("one", "gpu-1", 1), ("two", "gpu-*", 0)] {
        lab.file(file, 1000);
        let mut sender = lab.send(&format!("{file} --to a --to {pattern}"));
        let report = sender.says(&format!("--to {pattern} matches no peer")).report(code);
        assert_eq!(report["error"].as_str().is_some_and(|error| error.contains(pattern)), code == 1);
        lab.assert_copies(file, &["a"]);
    }
}

#[test]
fn a_send_may_start_before_the_peer_that_it_names() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let mut sender = lab.send("data --to a");
    sender.says("no peer that is on matches a");
    let _peer = lab.peer("a", "");
    sender.report(0);
    lab.assert_copies("data", &["a"]);
}

#[test]
fn peers_of_one_name_are_told_apart_by_id_and_address() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let twin =
        |out| lab.join(&mut lab.command(&format!("peer --ticket-file plain --json --name twin --out {out}")));
    let [_good, mut bad] = ["good", "bad"].map(twin);
    lab.file("bad/data", 10);
    let address = bad.event("joined")["listen"].as_str().unwrap().to_owned();
    let id = lab.status().nodes.into_iter().find(|node| node.address == address).unwrap().id;

    let mut sender = lab.send("data");
    let report = sender.report(1);
    let failed: Vec<_> =
        report["peers"].as_array().unwrap().iter().filter(|peer| peer["ok"] == false).collect();
    assert!(failed.len() == 1 && failed[0]["id"] == id && failed[0]["address"] == address, "{report}");
    sender.says(&format!("twin ({id} at {address}): "));
    for (command, code) in [("send data", 1), ("status", 0)] {
        let table = lab.start(&format!("{command} --ticket-file publish")).exits(code).stdout();
        assert!(table.lines().any(|row| row.contains(&id) && row.contains(&address)), "{table}");
    }
}

#[test]
fn a_vanished_peer_is_given_up_when_patience_runs_out() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("steady", "")];
    let mut doomed = lab.peer("doomed", "");
    let mut sender = lab.send_slowly("steady", "--patience 4s");
    doomed.kill();
    assert_failed(&sender.report(1), "doomed", "did not come back within 4 s");
    lab.assert_copies("data", &["steady"]);
}

#[test]
fn a_vanished_coordinator_is_given_up_when_patience_runs_out() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let _peer = lab.peer("a", "--down 200kbit");
    lab.file("data", 4_000_000);
    let mut sender = lab.send("data --patience 1s");
    sender.event("progress");
    coordinator.signal(rustix::process::Signal::TERM).exits(0);
    assert_failed(&sender.report(1), "a", "cannot reach the coordinator");
}

#[test]
fn recv_stays_for_the_others_unless_told_to_leave() {
    let lab = Machine::loopback();
    lab.file("data", 1_000_000);
    let _nodes = [lab.coordinator(""), lab.peer("slow", "--down 200kbit")];
    let [mut stays, mut leaves] = [lab.recv("stays", ""), lab.recv("leaves", "--leave")];
    let mut sender = lab.send("data");
    leaves.exits(0);
    lab.wait_for_peer("stays", |peer| peer.state == PeerState::Done);
    assert!(stays.is_running() && sender.is_running());

    lab.set("slow --down none");
    sender.report(0);
    stays.exits(0);
    lab.assert_copies("data", &["slow", "stays", "leaves"]);
}

#[test]
fn a_helper_is_not_waited_for() {
    let lab = Machine::loopback();
    lab.file("data", 2_000_000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    let mut helper = lab.recv("helper", "--weight 0 --down 200kbit");
    lab.send("data").report(0);
    helper.exits(0);
    files::assert_nothing_arrived(&lab.path("helper"));
}
