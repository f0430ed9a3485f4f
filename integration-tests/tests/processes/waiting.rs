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
