//! Today's binary beside the real ratecast 0.1.0, and on what that has stored.
//!
//! ```sh
//! export RATECAST_RELEASED_BINARY=$(.ci/build-released)
//! cargo build && cargo test --test compatibility -- --ignored
//! ```

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use ratecast_integration_tests::processes::{Machine, Process, fetched, files, part};
use ratecast_wire::status::PeerState;
use rustix::process::Signal;

const RELEASED: &str = "0.1.0";
const CURRENT: &str = env!("CARGO_PKG_VERSION");
const SIZE: u64 = 3_000_000;
/// Holds a peer back for minutes, until the test lifts the cap.
const CRAWL: &str = "--down 100kbit";

/// Two machines that share a folder: one with the released binary, and one with today's.
fn old_and_new() -> [Machine; 2] {
    let released = std::env::var_os("RATECAST_RELEASED_BINARY").expect("RATECAST_RELEASED_BINARY is not set");
    let new = Machine::loopback();
    let machines = [new.running(PathBuf::from(released).canonicalize().unwrap()), new];
    for (machine, version) in machines.iter().zip([RELEASED, CURRENT]) {
        assert_eq!(machine.start("--version").exits(0).stdout().trim(), format!("ratecast {version}"));
    }
    machines
}

/// Makes a folder with each kind of thing that a later release may carry differently.
fn tree(lab: &Machine, name: &str) {
    lab.file(format!("{name}/random"), 600_000);
    lab.file(format!("{name}/deep/er/empty"), 0);
    let root = lab.path(name);
    fs::copy(root.join("random"), root.join("deep/twin")).unwrap();
    fs::write(root.join("text"), "a line that compresses well\n".repeat(20_000)).unwrap();
    fs::hard_link(root.join("text"), root.join("deep/hard-link")).unwrap();
    fs::File::create(root.join("hole")).unwrap().set_len(300_000).unwrap();
    symlink("../text", root.join("deep/symlink")).unwrap();
}

/// Has each kind of sender send a new folder to peers of the old release, of the new one and of both.
fn every_mix_delivers(coordinator: &Machine, machines: &[Machine; 2]) {
    let [old, new] = machines;
    let _coordinator = coordinator.coordinator("");
    for (mix, fleet) in [("old", [old, old]), ("mixed", [old, new]), ("new", [new, new])] {
        let names = ["a", "b"].map(|peer| format!("{mix}-{peer}"));
        let mut peers = [0, 1].map(|place| fleet[place].peer(&names[place], ""));
        for (sender, release) in machines.iter().zip(["old", "new"]) {
            let name = format!("from-{release}-to-{mix}");
            tree(new, &name);
            sender.send(&format!("{name} --to {mix}-*")).report(0);
            new.assert_copies(&name, &names);
            for (machine, peer) in fleet.iter().zip(&names) {
                machine.start(&format!("verify {peer}/{name}")).exits(0);
            }
        }
        peers.iter_mut().for_each(|peer| _ = peer.signal(Signal::TERM).exits(0));
    }
}

#[test]
#[ignore = "needs the released binary"]
fn every_mix_delivers_through_an_old_coordinator() {
    let machines = old_and_new();
    every_mix_delivers(&machines[0], &machines);
}

#[test]
#[ignore = "needs the released binary"]
fn every_mix_delivers_through_a_new_coordinator() {
    let machines = old_and_new();
    every_mix_delivers(&machines[1], &machines);
}

#[test]
#[ignore = "needs the released binary"]
fn a_send_without_a_ticket_reaches_old_and_new_receivers() {
    for sender in 0..2 {
        let machines = old_and_new();
        tree(&machines[0], "tree");
        let mut send = machines[sender].send_alone("tree --wait-for 2");
        let mut receivers = [machines[0].recv("old", ""), machines[1].recv("new", "")];
        send.report(0);
        receivers.iter_mut().for_each(|receiver| _ = receiver.exits(0));
        machines[0].assert_copies("tree", &["old", "new"]);
    }
}

#[test]
#[ignore = "needs the released binary"]
fn old_and_new_peers_serve_each_other() {
    for (giver, taker) in [(0, 1), (1, 0)] {
        let machines = old_and_new();
        let lab = &machines[1];
        lab.file("data", SIZE);
        let _coordinator = lab.coordinator("");
        let [mut giver, mut taker] =
            [machines[giver].peer("giver", ""), machines[taker].peer("taker", CRAWL)];
        let mut sender = lab.send("data");
        giver.event("complete");
        sender.kill();
        assert!(taker.events("complete").is_empty());
        lab.set("taker --down none");
        taker.event("complete");
        lab.assert_copies("data", &["giver", "taker"]);
    }
}

#[test]
#[ignore = "needs the released binary"]
fn either_release_operates_the_other_and_the_status_shows_versions() {
    for (coordinator, operator) in [(0, 1), (1, 0)] {
        let machines = old_and_new();
        let ([old, new], operator) = (&machines, &machines[operator]);
        new.file("data", SIZE);
        let _nodes = [machines[coordinator].coordinator(""), old.peer("a", CRAWL), new.peer("b", CRAWL)];
        let versions: Vec<_> = new.status().nodes.into_iter().map(|node| node.version).collect();
        let expected = [RELEASED, CURRENT].map(|version| (coordinator == 1).then(|| version.to_owned()));
        assert_eq!(versions, expected);

        let mut sender = operator.send("data");
        operator.set("b --weight 3");
        operator.wait_for_peer("b", |peer| peer.weight == 3.0);
        operator.start("cancel data --ticket-file publish").exits(0);
        assert_eq!(sender.report(1)["error"], "it was cancelled");
    }
}

/// Starts an old `send` of `data`, and kills the old peer `a` when it holds a part. Returns the sender and that part.
fn interrupt_an_old_download(old: &Machine) -> (Process, u64) {
    old.file("data", SIZE);
    let mut peer = old.peer("a", "--down 1500kbit");
    let sender = old.send("data --patience 5m");
    let held = old.wait_for_peer("a", |peer| peer.held_bytes >= SIZE / 3).held_bytes;
    peer.kill();
    assert!(!old.path("a/data").exists(), "the transfer was over before the test could step in");
    (sender, held)
}

#[track_caller]
fn assert_resumed(new: &Machine, report: &serde_json::Value, held: u64) {
    let again = fetched(report, "a");
    assert!(again <= SIZE - held / 2, "it had {held} bytes, and fetched {again} more");
    new.assert_copies("data", &["a"]);
    new.start("verify a/data").exits(0);
}

#[test]
#[ignore = "needs the released binary"]
fn a_transfer_goes_on_while_its_coordinator_and_its_peer_are_upgraded() {
    let [old, new] = old_and_new();
    let mut coordinator = old.coordinator("");
    let mut finished = old.peer("finished", "");
    let (mut sender, held) = interrupt_an_old_download(&old);
    let id = old.wait_for_peer("a", |_| true).id;
    old.wait_for_peer("finished", |peer| peer.state == PeerState::Done);
    let transfer = old.status().transfers.remove(0).id;
    finished.kill();
    coordinator.signal(Signal::TERM).exits(0);

    let _nodes = [new.coordinator_after(&mut coordinator), new.peer("a", "")];
    let report = sender.report(0);
    // Only the saved state can have told the new coordinator of these two.
    assert!(report["transfer"] == transfer && part(&report, "finished")["ok"] == true, "{report}");
    assert_eq!(
        new.wait_for_status("a", |status| status.nodes.into_iter().find(|node| node.name == "a")).id,
        id
    );
    assert_resumed(&new, &report, held);
}

#[test]
#[ignore = "needs the released binary"]
fn a_fleet_that_is_upgraded_at_once_keeps_its_tickets_copies_and_partial_data() {
    let [old, new] = old_and_new();
    let mut coordinator = old.coordinator("");
    tree(&old, "tree");
    let mut receiver = old.recv("a", "");
    old.send("tree").report(0);
    receiver.exits(0);
    let (mut sender, held) = interrupt_an_old_download(&old);
    sender.signal(Signal::INT).exits(130);
    coordinator.signal(Signal::TERM).exits(0);

    let _coordinator = new.coordinator_after(&mut coordinator);
    new.start("verify a/tree").exits(0);
    let mut peer = new.peer("a", "");
    assert_resumed(&new, &new.send("data").report(0), held);
    assert_eq!(fetched(&new.send("tree").report(0), "a"), 0);
    assert_eq!(peer.nth_event("complete", 1)["unchanged"], true);

    files::damage(&new.path("a/tree/random"), [0]);
    new.start("verify a/tree").exits(1);
}

#[test]
#[ignore = "needs the released binary"]
fn an_old_recv_gets_every_path_from_a_lingering_sender() {
    let [old, new] = old_and_new();
    new.file("tiny", 1);
    new.file("large", SIZE);
    let mut sender = new.send_alone("tiny large --linger 1h");
    for name in ["a", "b"] {
        old.recv(name, "").exits(0);
    }
    sender.signal(Signal::INT).report(0);
    ["tiny", "large"].iter().for_each(|path| new.assert_copies(path, &["a", "b"]));
}
