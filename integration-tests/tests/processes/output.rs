//! Output that nobody reads, or that cannot be written.

use std::{
    fs::File,
    io::{Read, Write},
};

use ratecast_integration_tests::processes::{Machine, wait_for};
use rustix::{
    fs::{CWD, FileType, Mode, OFlags},
    process::Signal,
};

/// Makes a full pipe, and a machine whose commands have `redirection` to it. The pipe lasts as long as the file.
fn with_full_pipe(lab: &Machine, redirection: &str) -> (Machine, File) {
    rustix::fs::mknodat(CWD, lab.path("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let mut pipe = File::from(rustix::fs::open(lab.path("pipe"), flags, Mode::empty()).unwrap());
    while pipe.write(&[b'\n'; 4096]).is_ok() {}
    (lab.through(&["sh", "-c", &format!(r#"exec "$@" {redirection}"#), "sh"]), pipe)
}

#[test]
fn a_transfer_goes_on_while_nobody_reads_and_its_report_waits() {
    let lab = Machine::loopback();
    let (blocked, mut pipe) = with_full_pipe(&lab, ">pipe 2>&1");
    lab.file("data", 100_000);
    let _coordinator = lab.coordinator("");
    let mut receiver = lab.recv("a", "");
    let mut sender = blocked.send("data");
    receiver.exits(0);
    lab.assert_copies("data", &["a"]);

    let mut output = Vec::new();
    wait_for("the report", || {
        let _ = pipe.read_to_end(&mut output);
        String::from_utf8_lossy(&output).contains(r#""event":"report""#).then_some(())
    });
    sender.exits(0);
}

#[test]
fn a_time_limit_and_a_signal_end_a_sender_that_nobody_reads() {
    let lab = Machine::loopback();
    let (blocked, _pipe) = with_full_pipe(&lab, ">pipe");
    lab.file("data", 1000);
    blocked.start("send data --json --timeout 0.2s").exits(1).says("time limit");
    blocked.start("send data --json").says("waiting for 1 peer").signal(Signal::TERM).exits(130);
}

#[test]
fn neither_logs_nor_a_hook_hold_up_a_peer_whose_errors_nobody_reads() {
    let lab = Machine::loopback();
    let (blocked, _pipe) = with_full_pipe(&lab, "2>pipe");
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let mut command = blocked.receiver("peer", "a");
    let mut peer = blocked.join(command.args(["--on-complete", "seq 100000"]).env("RATECAST_LOG", "debug"));
    lab.send("data").report(0);
    peer.signal(Signal::TERM).exits(0);
}

#[test]
fn a_hook_and_what_it_leaves_running_can_write_to_a_pipe() {
    let lab = Machine::loopback();
    let (piped, mut pipe) = with_full_pipe(&lab, "2>pipe");
    let _ = pipe.read_to_end(&mut Vec::new());
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let hook = "echo early; (while [ -e data ]; do sleep 0.05; done; echo late) &";
    let mut receiver = piped.join(piped.receiver("recv", "a").args(["--on-complete", hook]));
    lab.send("data").report(0);
    receiver.exits(0);
    std::fs::remove_file(lab.path("data")).unwrap();

    let mut output = Vec::new();
    wait_for("both lines of the hook", || {
        let _ = pipe.read_to_end(&mut output);
        let output = String::from_utf8_lossy(&output);
        ["early", "late"].iter().all(|word| output.lines().any(|line| line == *word)).then_some(())
    });
}

#[test]
fn a_result_that_cannot_be_written_is_a_failure() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let full = lab.through(&["sh", "-c", r#"exec "$@" >/dev/full"#, "sh"]);
    full.start("ticket --state-dir state").exits(1).says("cannot write to standard output");
}
