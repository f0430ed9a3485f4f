//! Kernels and file systems that refuse things. `strace` gives the binary their answers.

use std::fs;

use ratecast_integration_tests::processes::{Machine, assert_failed, fetched, files};

/// `lab`, where the system call `call` has the outcome `how`.
fn where_it(lab: &Machine, call: &str, how: &str) -> Machine {
    let (trace, inject) = (format!("--trace={call}"), format!("--inject={call}:{how}"));
    lab.through(&["strace", "--daemonize", "--follow-forks", "--output=calls", &trace, &inject])
}

#[test]
#[ignore = "needs strace"]
fn a_failed_flush_publishes_nothing_and_a_retry_keeps_the_data() {
    let lab = Machine::loopback();
    lab.file("tree/data", 3_000_000);
    let _coordinator = lab.coordinator("");
    let mut failing = where_it(&lab, "syncfs", "error=EIO").recv("a", "");
    assert_failed(&lab.send("tree").report(1), "a", "Input/output error");
    failing.exits(1);
    assert!(!lab.path("a/tree").exists());

    let _peer = lab.recv("a", "");
    assert_eq!(fetched(&lab.send("tree").report(0), "a"), 0);
    lab.assert_copies("tree", &["a"]);
}

#[test]
#[ignore = "needs strace"]
fn folders_are_published_and_replaced_where_renaming_takes_no_flags() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    for name in ["tree/first", "tree/second"] {
        let _ = fs::remove_dir_all(lab.path("tree"));
        lab.file(name, 1000);
        let mut peer = where_it(&lab, "renameat2", "error=EINVAL").recv("a", "--overwrite");
        lab.send("tree").report(0);
        peer.exits(0);
        lab.assert_copies("tree", &["a"]);
        assert!(fs::read_to_string(lab.path("calls")).unwrap().contains("INJECTED"));
        assert!(files::partials(&lab.path("a")).is_empty());
    }
}

#[test]
#[ignore = "needs strace"]
fn small_socket_buffers_get_one_warning() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    // With a coordinator of its own, `send` opens two sockets.
    let mut sender = where_it(&lab, "setsockopt", "retval=0").send_alone("data");
    lab.recv("a", "").exits(0);
    sender.report(0);
    assert_eq!(sender.stderr().matches("sysctl -w net.core.rmem_max").count(), 1, "{}", sender.stderr());
}
