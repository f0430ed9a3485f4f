//! Watching and steering.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use ratecast_integration_tests::processes::{Machine, assert_failed, fetched, files, part};
use ratecast_wire::status::{Status, TransferState};
use rustix::process::Signal;
use serde_json::{Value, json};

#[test]
fn status_shows_the_peers_and_the_transfer() {
    let lab = Machine::loopback();
    let _nodes =
        [lab.coordinator(""), lab.peer("a", "--up 10mbit --weight 2"), lab.peer("b", "--down 50mbit")];
    let mut sender = lab.send_slowly("a", "");
    let Status { nodes, transfers, .. } = lab.status();
    let shown: Vec<_> =
        nodes.iter().map(|node| (&*node.name, node.weight, node.up.cap, node.down.cap)).collect();
    let expected = [
        ("source", 0.0, Some(6_000_000), None),
        ("a", 2.0, Some(10_000_000), None),
        ("b", 1.0, None, Some(50_000_000)),
    ];
    assert_eq!(shown, expected);
    assert_eq!((&*transfers[0].name, transfers[0].state), ("data", TransferState::Running));
    assert!(transfers[0].edges.iter().any(|edge| edge.from == nodes[0].id && edge.planned > 0));
    let text = lab.start("status --ticket-file plain").exits(0).stdout();
    assert!(["data", "receiving", "the source's uplink"].iter().all(|words| text.contains(words)), "{text}");

    let mut watch = lab.start("status --ticket-file plain --watch --json");
    lab.hurry();
    sender.report(0);
    let later = watch.events("status").len() + 1;
    assert_eq!(watch.nth_event("status", later)["transfers"][0]["state"], "done");
    watch.signal(Signal::INT).exits(130);
}

#[test]
fn a_raised_weight_starts_an_epoch_and_puts_that_peer_first() {
    let lab = Machine::loopback();
    lab.file("data", 2_000_000);
    let coordinator = lab.coordinator("");
    let _peers = [lab.peer("first", "--up 0 --weight 10"), lab.peer("second", "--up 0")];
    let mut sender = lab.send("data --up 200kbit");
    lab.wait_for_peer("first", |peer| peer.held_bytes > 0);

    let changed = lab.start("set sec* --weight 1000 --ticket-file publish --json").exits(0).event("set");
    assert_eq!(changed["peers"], json!(["second"]));
    lab.set("source --up 16mbit");
    let report = sender.report(0);
    let seconds = |name| part(&report, name)["seconds"].as_f64().unwrap();
    assert!(seconds("second") < seconds("first"), "{report}");
    let caused = |epoch: &Value| epoch["cause"].as_str().unwrap().contains("new settings for second");
    assert!(coordinator.events("epoch").iter().any(caused));
}

#[test]
fn settings_outlive_a_restart_of_the_coordinator() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "--up 10mbit --down 10mbit");
    lab.set("a --weight 5 --up 3mbit --down none");
    lab.start("set nobody --weight 2 --ticket-file publish").exits(1).says("no peer matches \"nobody\"");
    coordinator.signal(Signal::TERM).exits(0);

    let _coordinator = lab.coordinator_after(&mut coordinator);
    peer.nth_event("joined", 1);
    let node = &lab.status().nodes[0];
    assert_eq!((node.weight, node.up.cap, node.down.cap), (5.0, Some(3_000_000), None));
}

#[test]
fn cancel_stops_one_transfer_and_the_daemons_go_on() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("daemon", "")];
    lab.start("cancel --ticket-file publish").exits(1).says("no transfer is open");
    let mut once = lab.recv("once", "");
    let mut sender = lab.send_slowly("daemon", "");
    lab.start("cancel other --ticket-file publish").exits(1).says("no open transfer is called \"other\"");
    assert_eq!(lab.start("cancel data --ticket-file publish").exits(0).stdout(), "cancelled data\n");

    assert_failed(&sender.report(1), "daemon", "cancelled");
    once.exits(1).says("cancelled");
    ["daemon", "once"].iter().for_each(|peer| files::assert_nothing_arrived(&lab.path(peer)));
    assert!(fetched(&lab.send("data").report(0), "daemon") < 3_600_000);
    lab.assert_copies("data", &["daemon"]);
}

#[test]
fn peers_that_are_not_chosen_help_and_keep_nothing() {
    let lab = Machine::loopback();
    lab.file("data", 3_000_000);
    let _nodes = [
        lab.coordinator(""),
        lab.peer("web-1", "--up 0"),
        lab.peer("web-2", "--up 0"),
        lab.peer("db", "--up 60mbit"),
    ];
    let report = lab.send("data --to web-* --up 20mbit").report(0);
    lab.assert_copies("data", &["web-1", "web-2"]);
    assert!(part(&report, "web-1")["from_peers_bytes"].as_u64().unwrap() > 0, "{report}");
    files::assert_nothing_arrived(&lab.path("db"));
    let tidy = || files::partials(&lab.path("db")).is_empty().then_some(());
    ratecast_integration_tests::processes::wait_for("the helper to drop its data", tidy);
}

#[test]
fn a_dry_run_prints_the_plan_and_sends_nothing() {
    let lab = Machine::loopback();
    lab.file("data", 1_000_000);
    let _coordinator = lab.coordinator("");
    lab.send("data --dry-run").exits(1).says("no peer that would get a copy");
    let _peers = [lab.peer("a", "--up 8mbit"), lab.peer("b", "--up 8mbit")];
    let plan: Value = serde_json::from_str(&lab.send("data --dry-run --up 8mbit").exits(0).stdout()).unwrap();
    for name in ["a", "b"] {
        assert!((part(&plan, name)["finish_seconds"].as_f64().unwrap() - 1.0).abs() < 0.1, "{plan}");
        files::assert_nothing_arrived(&lab.path(name));
    }
    assert!(lab.status().transfers.is_empty());
}

#[test]
fn hostile_names_stay_text_in_all_output() {
    let lab = Machine::loopback();
    let (peer_name, file_name) =
        ("<script>\x1b[2J\r\u{9b}\u{202e}", OsStr::from_bytes(b"f\x1b[31m\nforged\xff"));
    lab.file(file_name, 1000);
    let mut coordinator = lab.coordinator("");
    let with_name = |line: &str| lab.spawn(lab.command(line).arg(peer_name));
    let with_file = |line: &str| lab.spawn(lab.command(line).arg(file_name));
    let mut peer = with_name("peer --ticket-file plain --out a --name");
    peer.says("joined");

    let mut outputs = Vec::new();
    let mut check = |mut process: ratecast_integration_tests::processes::Process, code| {
        process.exits(code);
        outputs.push(process.stdout() + &process.stderr());
    };
    check(with_file("send --ticket-file publish --dry-run"), 0);
    check(with_file("send --ticket-file publish"), 0);
    lab.assert_copies(file_name, &["a"]);
    files::damage(&lab.path("a").join(file_name), [0]);
    check(lab.spawn(lab.command("verify").arg(lab.path("a").join(file_name))), 1);
    check(with_file("send --ticket-file publish"), 1);
    check(lab.start("set * --weight 2 --ticket-file publish"), 0);
    check(with_name("cancel --ticket-file publish"), 1);
    check(lab.start("status --ticket-file plain"), 0);
    assert_eq!(lab.status().nodes.iter().filter(|node| node.name == peer_name).count(), 1);

    outputs.extend([&mut peer, &mut coordinator].map(|daemon| daemon.signal(Signal::TERM).exits(0).stderr()));
    for output in outputs {
        assert!(output.contains(r"\x1b["), "no name is shown in {output:?}");
        let hostile = |c: char| (c.is_control() && c != '\n') || c == '\u{202e}';
        assert!(!output.contains(hostile) && !output.contains("\nforged"), "{output:?}");
    }
}
