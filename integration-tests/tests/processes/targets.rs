//! What is already on a peer's disk, and what changes on the source's.

use std::fs;

use ratecast_integration_tests::processes::{Machine, assert_failed, fetched, files, part, wait_for};

#[test]
fn an_identical_target_is_done_without_data() {
    let lab = Machine::loopback();
    lab.file("data", 1_000_000);
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "");
    fs::copy(lab.path("data"), lab.path("a/data")).unwrap();
    assert_eq!(fetched(&lab.send("data").report(0), "a"), 0);
    assert_eq!(peer.event("complete")["unchanged"], true);
}

#[test]
fn a_target_that_differs_is_left_alone_and_reported() {
    let lab = Machine::loopback();
    lab.file("data", 1_000_000);
    let _nodes = [lab.coordinator(""), lab.peer("b", "")];
    let mut holder = lab.recv("a", "");
    fs::write(lab.path("a/data"), "mine").unwrap();

    let mut sender = lab.send("data");
    let report = sender.report(1);
    assert_failed(&report, "a", "--overwrite");
    sender.says("a: a/data exists and differs");
    holder.exits(1).says("exists and differs");
    assert_eq!(fs::read(lab.path("a/data")).unwrap(), b"mine");
    assert_eq!(part(&report, "b")["ok"], true);
    lab.assert_copies("data", &["b"]);
}

#[test]
fn overwriting_fetches_only_the_blocks_that_differ() {
    let lab = Machine::loopback();
    lab.file("tree/large", 4_000_000);
    lab.file("tree/old", 10);
    let _nodes = [lab.coordinator(""), lab.peer("a", "--overwrite")];
    lab.send("tree").report(0);

    files::damage(&lab.path("tree/large"), [1_000_000]);
    fs::rename(lab.path("tree/old"), lab.path("tree/renamed")).unwrap();
    let bytes = fetched(&lab.send("tree").report(0), "a");
    assert!((1..1_000_000).contains(&bytes), "{bytes} bytes were fetched");
    lab.assert_copies("tree", &["a"]);
}

#[test]
fn verify_names_what_has_changed_since_the_copy_arrived() {
    let lab = Machine::loopback();
    ["tree/kept", "tree/edited"].iter().for_each(|name| lab.file(name, 5000));
    let _sender = lab.send_alone("tree");
    lab.recv("a", "").exits(0);
    assert_eq!(lab.start("verify a/tree --json").exits(0).event("verified")["ok"], true);

    files::damage(&lab.path("a/tree/edited"), [7]);
    let listed = lab.start("verify a/tree").exits(1).stdout();
    assert!(listed.contains("edited") && !listed.contains("kept"), "{listed}");
    lab.start("verify tree").exits(2).says("no usable manifest");
}

#[test]
fn a_second_process_on_one_folder_is_refused() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    lab.start("recv --ticket-file plain --out a").exits(2).says("in use by another ratecast process");
    lab.start("coordinator --state-dir state").exits(1).says("stop it first");
    assert_eq!(lab.status().nodes.len(), 1);
}

#[test]
fn a_source_that_changes_fails_the_transfer_and_nothing_is_published() {
    let lab = Machine::loopback();
    // Far more than a source reads ahead.
    let size = 60_000_000;
    lab.file("data", size);
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    let mut receiver = lab.recv("b", "");
    let mut sender = lab.send("data --up 8mbit");
    lab.wait_for_peer("a", |peer| peer.held_bytes > 0);
    files::damage(&lab.path("data"), (0..size).step_by(100_000));
    lab.hurry();

    assert_failed(&sender.report(1), "a", "source changed: data");
    receiver.exits(1).says("source changed");
    ["a", "b"].iter().for_each(|peer| files::assert_nothing_arrived(&lab.path(peer)));
}

#[test]
fn abandoned_partial_data_is_removed_once_it_is_old() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("tidy", "--keep-partial 1s"), lab.peer("usual", "")];
    let mut sender = lab.send_slowly("tidy", "");
    assert_eq!(files::partials(&lab.path("tidy")).len(), 1);
    lab.start("cancel --ticket-file publish").exits(0);
    sender.report(1);

    wait_for("the removal", || files::partials(&lab.path("tidy")).is_empty().then_some(()));
    assert_eq!(files::partials(&lab.path("usual")).len(), 1);
}
