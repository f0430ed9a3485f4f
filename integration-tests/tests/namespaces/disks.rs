//! Disks that are too small.

use std::{fs, path::PathBuf, process::Command};

use ratecast_integration_tests::processes::{Machine, assert_failed, fetched, files, tool};

/// A file system in memory, which is unmounted when this is dropped.
struct Disk(PathBuf);

impl Disk {
    fn mount(path: PathBuf, size: &str) -> Self {
        fs::create_dir(&path).unwrap();
        tool(Command::new("mount").args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"]).arg(&path));
        Self(path)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_too_small_fails_its_peer_before_any_data_moves() {
    let lab = Machine::loopback();
    let _disk = Disk::mount(lab.path("small"), "1m");
    lab.file("data", 3_000_000);
    let _nodes = [lab.coordinator(""), lab.peer("small", ""), lab.peer("large", "")];
    let report = lab.send("data").report(1);
    assert_failed(&report, "small", "not enough space");
    assert_eq!(fetched(&report, "small"), 0);
    files::assert_nothing_arrived(&lab.path("small"));
    lab.assert_copies("data", &["large"]);
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_fills_up_fails_its_peer_and_a_retry_keeps_what_was_verified() {
    let lab = Machine::loopback();
    let _disk = Disk::mount(lab.path("small"), "6m");
    let _nodes = [lab.coordinator(""), lab.peer("small", "--up 20mbit"), lab.peer("large", "--up 20mbit")];
    let mut sender = lab.send_slowly("small", "");
    fs::write(lab.path("small/filler"), vec![1; 6 << 20]).unwrap_err();
    lab.hurry();
    assert_failed(&sender.report(1), "small", "No space left on device");
    lab.assert_copies("data", &["large"]);
    assert!(!lab.path("small/data").exists());

    fs::remove_file(lab.path("small/filler")).unwrap();
    assert!(fetched(&lab.send("data").report(0), "small") < 3_600_000);
    lab.assert_copies("data", &["small"]);
}
