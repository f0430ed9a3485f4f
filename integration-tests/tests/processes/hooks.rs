//! `--on-complete`.

use std::{fs, path::Path};

use ratecast_integration_tests::processes::{Machine, Process, assert_failed, files, part, wait_for};
use rustix::process::Signal;

fn with_hook(lab: &Machine, verb: &str, name: &str, hook: &str) -> Process {
    lab.join(lab.receiver(verb, name).args(["--on-complete", hook]))
}

#[test]
fn a_hook_gets_the_details_as_variables_and_never_as_code() {
    let lab = Machine::loopback();
    let name = "$(touch injected); x";
    lab.file(name, 1234);
    let _coordinator = lab.coordinator("");
    let hook = r#"echo noise; test -f "$RATECAST_FILE" && env > seen"#;
    let ticket = lab.ticket("plain").to_string();
    let mut peer =
        lab.join(lab.receiver("recv", "a").args(["--on-complete", hook]).env("RATECAST_TICKET", &ticket));
    let report = lab.spawn(lab.command("send --ticket-file publish --json").arg(name)).report(0);

    let seen = fs::read_to_string(lab.path("seen")).unwrap();
    for line in [
        format!("RATECAST_FILE={}", lab.path("a").join(name).canonicalize().unwrap().display()),
        format!("RATECAST_FILE_NAME={name}"),
        format!("RATECAST_TRANSFER_ID={}", report["transfer"].as_str().unwrap()),
        "RATECAST_BYTES=1234".into(),
        "RATECAST_PEER_NAME=a".into(),
        "RATECAST_UNCHANGED=0".into(),
    ] {
        assert!(seen.lines().any(|found| found == line), "{line} is not in {seen}");
    }
    assert!(!seen.contains(&ticket) && !lab.path("injected").exists());
    assert!(!peer.exits(0).says("noise").stdout().contains("noise"));
}

#[test]
fn a_hook_that_fails_reaches_the_report() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _nodes = [lab.coordinator(""), with_hook(&lab, "peer", "good", "true")];
    let mut bad = with_hook(&lab, "recv", "bad", "exit 7");
    let report = lab.send("data").report(1);
    assert_failed(&report, "bad", "--on-complete command failed (exit status: 7)");
    assert_eq!(part(&report, "good")["ok"], true);
    bad.exits(1).says("exit status: 7");
    lab.assert_copies("data", &["good", "bad"]);
}

#[test]
fn a_peer_that_is_told_to_stop_leaves_no_process_of_its_hook() {
    for (signal, code) in [(Signal::TERM, 0), (Signal::INT, 130), (Signal::HUP, 0)] {
        let lab = Machine::loopback().through(&["env", "--default-signal=HUP"]);
        lab.file("data", 1000);
        let _coordinator = lab.coordinator("");
        let mut peer = with_hook(&lab, "peer", "a", "sleep 90 & echo $! > pid; echo started; wait");
        let _sender = lab.send("data");
        peer.says("started");
        let stat = format!("/proc/{}/stat", fs::read_to_string(lab.path("pid")).unwrap().trim());
        let is_alive = || fs::read_to_string(Path::new(&stat)).is_ok_and(|stat| !stat.contains(") Z "));
        assert!(is_alive());

        peer.signal(signal).exits(code);
        wait_for("the end of the hook's child", || (!is_alive()).then_some(()));
        files::assert_same(&lab.path("data"), &lab.path("a/data"));
    }
}
