//! `send` with no ticket, and `recv`: lingering, carrying on, codes, several paths and standard output.
//!
//! Every process here listens on loopback, where ratecast starts no mDNS. The search is tested in namespaces.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use ratecast_integration_tests::processes::{
    Machine, Process, assert_failed, fetched, files, part, wait_for,
};
use rustix::process::Signal;

const SIZE: u64 = 4_000_000;

/// The folders in which senders keep their keys.
fn key_folders(lab: &Machine) -> Vec<PathBuf> {
    fs::read_dir(lab.path(".state/ratecast")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Starts a `send --code`, and returns it with its code and address.
fn send_with_code(lab: &Machine, arguments: &str) -> (Process, String, String) {
    let mut sender = lab.send_alone(&format!("{arguments} --code"));
    let code = sender.event("ticket")["code"].as_str().unwrap().into();
    (sender, code, lab.ticket("plain").addresses[0].to_string())
}

/// `code` with another last character.
fn mistyped(code: &str) -> String {
    format!("{}{}", &code[..code.len() - 1], if code.ends_with('x') { 'y' } else { 'x' })
}

#[test]
fn a_lingering_sender_serves_newcomers_and_reports_them_all() {
    let lab = Machine::loopback();
    lab.file("data", 100_000);
    let mut sender = lab.send_alone("data --linger 1h");
    for name in ["a", "b", "c"] {
        lab.recv(name, "").exits(0);
        sender.says("for more receivers");
    }
    let report = sender.signal(Signal::INT).report(0);
    assert_eq!(report["peers"].as_array().unwrap().len(), 3);
    lab.assert_copies("data", &["a", "b", "c"]);
    assert_eq!(key_folders(&lab), [] as [PathBuf; 0]);
}

#[test]
fn lingering_ends_by_itself() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let mut sender = lab.send_alone("data --linger 0.3");
    lab.recv("a", "").exits(0);
    sender.says("for more receivers").report(0);
}

#[test]
fn on_a_terminal_a_sender_lingers_until_enter_unless_it_was_told_how_many_to_wait_for() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    for (flags, name) in [("", "a"), ("--wait-for 1", "b")] {
        let mut sender = lab.on_terminal(&format!("ratecast send data {flags}"));
        fs::write(lab.path("plain"), sender.line_with("ratecast recv ")).unwrap();
        lab.recv(name, "").exits(0);
        if flags.is_empty() {
            sender.line_with("Waiting 2 min 00 s for more receivers. Press Enter");
            sender.press_enter();
        }
        let screen = sender.process.exits(0).stdout();
        assert!(
            screen.contains("is on 1 of 1") && screen.contains("for more") == flags.is_empty(),
            "{screen}"
        );
    }
}

#[test]
fn the_same_send_has_the_same_ticket_and_its_receivers_carry_on() {
    for signal in [Signal::INT, Signal::KILL] {
        let lab = Machine::loopback();
        lab.file("data", SIZE);
        let mut first =
            lab.send_alone(&format!("data --wait-for 2 --up 6mbit --listen {}:0", lab.loopback_address()));
        let mut receivers = ["a", "b"].map(|name| lab.recv(name, "--patience 1h"));
        for name in ["a", "b"] {
            lab.wait_for_peer(name, |peer| peer.held_bytes >= SIZE / 4);
        }
        match signal {
            Signal::INT => drop(first.signal(signal).says("Run the same command again").report(130)),
            _ => first.kill(),
        }
        assert_eq!(fs::metadata(&key_folders(&lab)[0]).unwrap().permissions().mode() & 0o777, 0o700);

        let mut second = lab.send_alone(&format!("data --wait-for 2 --listen {}:0", lab.loopback_address()));
        assert_eq!(second.event("ticket"), first.event("ticket"));
        let report = second.report(0);
        for (name, receiver) in ["a", "b"].into_iter().zip(&mut receivers) {
            let said = receiver.exits(0).stderr();
            assert!(said.contains("the sender is back") && !said.contains("coordinator"), "{said}");
            assert!(fetched(&report, name) < SIZE, "{report}");
        }
        lab.assert_copies("data", &["a", "b"]);
        assert_eq!(key_folders(&lab), [] as [PathBuf; 0]);
        assert_ne!(lab.send_alone("data").event("ticket"), first.event("ticket"));
    }
}

#[test]
fn a_send_that_is_run_again_does_not_wait_for_those_that_it_has_served() {
    let lab = Machine::loopback();
    lab.file("data", SIZE);
    let mut first = lab.send_alone("data --wait-for 2");
    let mut slow = lab.recv("slow", "--patience 1h --on-complete ./wait");
    fs::write(lab.path("wait"), "#!/bin/sh\nuntil [ -e go ] || [ ! -e wait ]; do sleep 0.1; done\n").unwrap();
    fs::set_permissions(lab.path("wait"), fs::Permissions::from_mode(0o755)).unwrap();
    lab.recv("fast", "--leave").exits(0);
    let is_marked =
        || files::names(&key_folders(&lab)[0]).iter().any(|name| name.to_string_lossy().ends_with(".done"));
    wait_for("the sender to note the copy", || is_marked().then_some(()));
    slow.event("complete");
    first.kill();

    let mut second = lab.send_alone("data --wait-for 2");
    second.event("joined");
    fs::write(lab.path("go"), "").unwrap();
    assert_eq!(part(&second.report(0), "slow")["ok"], true);
    slow.exits(0);
}

#[test]
fn two_sends_of_one_path_at_once_have_tickets_of_their_own() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let [mut first, mut second] = [(); 2].map(|()| lab.send_alone("data"));
    assert_ne!(first.event("ticket"), second.event("ticket"));
    lab.recv("a", "").exits(0);
    second.says("running already").report(0);
    assert_eq!(key_folders(&lab).len(), 1);
}

#[test]
fn a_code_works_however_it_is_typed_and_a_wrong_one_gets_nothing() {
    let lab = Machine::loopback();
    lab.file("data", 100_000);
    let (mut sender, code, at) = send_with_code(&lab, "data --wait-for 2");
    let other_label = format!("{}{}", if code.starts_with('9') { 8 } else { 9 }, &code[1..]);
    for (wrong, status, words) in [
        (format!("{} --at {at}", mistyped(&code)), 1, "allows 9 more"),
        (format!("{other_label} --at {at}"), 1, "another sender"),
        (format!("{} --at {at}", &code[..10]), 2, "mistyped"),
        (code.clone(), 2, "--at HOST"),
    ] {
        lab.start(&format!("recv {wrong} --out wrong")).exits(status).says(words);
        assert!(!lab.path("wrong").exists());
    }
    assert!(sender.says("a wrong code came from").events("joined").is_empty());

    let spaced = code.to_uppercase().replace('-', " ");
    let receivers = [(code, "a"), (spaced, "b")]
        .map(|(code, out)| lab.start(&format!("recv {code} --at {at} --out {out}")));
    receivers.into_iter().for_each(|mut receiver| _ = receiver.exits(0));
    sender.report(0);
    lab.assert_copies("data", &["a", "b"]);
}

#[test]
fn guessing_ends_the_code_and_leaves_the_ticket() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let (mut sender, code, at) = send_with_code(&lab, "data");
    for _ in 0..10 {
        lab.start(&format!("recv {} --at {at}", mistyped(&code))).exits(1).says("the code is wrong");
    }
    lab.start(&format!("recv {code} --at {at}")).exits(1).says("too many wrong tries");
    lab.recv("a", "").exits(0);
    sender.says("only the ticket works").report(0);
}

#[test]
fn a_sender_without_a_code_says_so() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let mut sender = lab.send_alone("data");
    assert!(sender.event("ticket")["code"].is_null());
    lab.start(&format!("recv 482-m2q-x9f --at {}", lab.ticket("plain").addresses[0]))
        .exits(1)
        .says("takes no code");
}

#[test]
fn one_recv_gets_every_path_with_or_without_a_standing_coordinator() {
    for standing in [false, true] {
        let lab = Machine::loopback();
        [("tiny", 1), ("large", SIZE), ("tree/inner", 5000)]
            .iter()
            .for_each(|&(path, len)| lab.file(path, len));
        let _coordinator = standing.then(|| lab.coordinator(""));
        let paths = "tiny large tree --wait-for 2";
        let mut sender = if standing { lab.send(paths) } else { lab.send_alone(paths) };
        for mut receiver in [lab.recv("a", ""), lab.recv("b", "--leave")] {
            assert_eq!(receiver.exits(0).events("complete").len(), 3);
        }
        sender.report(0);
        assert_eq!(sender.events("report").len(), 3);
        ["tiny", "large", "tree"].iter().for_each(|path| lab.assert_copies(path, &["a", "b"]));
    }
}

#[test]
fn a_path_that_fails_is_named_and_the_others_arrive() {
    let lab = Machine::loopback();
    ["one", "two", "a/one"].iter().for_each(|path| lab.file(path, 1000));
    let mut sender = lab.send_alone("one two");
    lab.recv("a", "").exits(1).says("error: one: ");
    assert_failed(&sender.says("error: one: ").report(1), "a", "--overwrite");
    lab.assert_copies("two", &["a"]);
}

#[test]
fn a_tar_stream_reaches_standard_output_and_nothing_is_left() {
    let lab = Machine::loopback();
    ["tree/a", "tree/b/c"].iter().for_each(|path| lab.file(path, 700_000));
    ["unpacked", "tmp"].iter().for_each(|folder| fs::create_dir(lab.path(folder)).unwrap());
    let mut sender = lab.shell("tar c tree | ratecast send - --json --timeout 2m");
    fs::write(lab.path("plain"), sender.event("ticket")["ticket"].as_str().unwrap()).unwrap();
    lab.shell("cd unpacked && TMPDIR=../tmp ratecast recv --ticket-file ../plain --stdout | tar x").exits(0);
    sender.report(0);
    lab.shell("diff -r tree unpacked/tree").exits(0);
    assert_eq!(["unpacked", "tmp"].map(|folder| fs::read_dir(lab.path(folder)).unwrap().count()), [1, 0]);
}

#[test]
fn standard_output_takes_only_one_file_and_a_reader_that_takes_it_all() {
    let lab = Machine::loopback();
    ["tree/a", "one", "two"].iter().for_each(|path| lab.file(path, 300_000));
    for (paths, redirection, words) in [
        ("tree", "", "--stdout takes one file"),
        ("one two", "", "--stdout takes one file"),
        ("one", "> /dev/full", "cannot write to standard output"),
    ] {
        let mut sender = lab.send_alone(paths);
        let mut receiver =
            lab.shell(&format!("exec ratecast recv --ticket-file plain --stdout --out tmp {redirection}"));
        assert_eq!(receiver.exits(1).says(words).stdout(), "");
        assert_eq!(fs::read_dir(lab.path("tmp")).unwrap().count(), 0);
        if paths == "tree" {
            assert_eq!(sender.says(words).report(1)["peers"][0]["from_source_bytes"], 0);
        }
    }
    lab.start("recv --ticket-file plain --stdout --json").exits(2).says("--stdout");
}

#[test]
fn a_failure_that_saved_nothing_leaves_no_key_and_speaks_of_the_sender() {
    let lab = Machine::loopback();
    ["data", "a/data"].iter().for_each(|path| lab.file(path, 1000));
    let mut sender = lab.send_alone("data --linger 1h");
    lab.recv("a", "").exits(1).says("--overwrite");
    assert!(!lab.path("a/.ratecast").exists());

    // The second attempt has a new key, and still makes up for the first.
    lab.recv("a", "--overwrite").exits(0);
    sender.signal(Signal::TERM).report(0);

    let mut late = ["new/folder", "a"].map(|out| lab.start(&format!("recv --ticket-file plain --out {out}")));
    for receiver in &mut late {
        assert!(!receiver.exits(1).says("cannot reach the sender").stderr().contains("coordinator"));
    }
    assert!(!lab.path("new/folder/.ratecast").exists() && lab.path("a/.ratecast/key").exists());
}
