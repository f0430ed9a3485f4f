//! Sources that take privileges or other programs to set up.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use ratecast_integration_tests::processes::{Machine, tool};

/// Takes a write lease, as Samba does, and gives it up a moment after it is asked to.
const LEASE_HOLDER: &str = "
import fcntl, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
with open(sys.argv[1], 'r+') as file:
    fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    print(flush=True)
    asked = signal.sigtimedwait([signal.SIGIO], 60)
    time.sleep(0.3)
sys.exit(asked is None)
";

/// A loop device, which is detached when this is dropped.
struct Loop(String);

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
#[ignore = "needs python3"]
fn a_lease_on_a_source_file_is_waited_for() {
    let lab = Machine::loopback();
    lab.file("tree/leased", 1000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    let mut holder = Command::new("python3");
    holder.args(["-c", LEASE_HOLDER]).arg(lab.path("tree/leased")).stdout(Stdio::piped());
    let mut holder = holder.spawn().unwrap();
    BufReader::new(holder.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
    lab.send("tree").report(0);
    assert!(holder.wait().unwrap().success(), "the lease was held, and was asked for");
    lab.assert_copies("tree", &["a"]);
}

#[test]
#[ignore = "needs root"]
fn a_block_device_arrives_as_a_file() {
    let lab = Machine::loopback();
    lab.file("image", 1 << 20);
    let attached =
        tool(Command::new("losetup").args(["--find", "--show", "--read-only"]).arg(lab.path("image")));
    let device = Loop(attached.trim().into());
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    lab.send(&format!("{} --as disk", device.0)).report(0);
    assert!(std::fs::read(lab.path("a/disk")).unwrap() == std::fs::read(lab.path("image")).unwrap());
}

#[test]
#[ignore = "needs root"]
fn owners_and_setuid_bits_arrive_only_if_both_ends_ask_for_an_archive() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

    let lab = Machine::loopback();
    lab.file("tree/su", 1000);
    chown(lab.path("tree/su"), Some(1234), Some(5678)).unwrap();
    std::fs::set_permissions(lab.path("tree/su"), PermissionsExt::from_mode(0o4755)).unwrap();
    let _nodes = [lab.coordinator(""), lab.peer("archive", "--archive"), lab.peer("usual", "")];
    lab.send("tree --archive").report(0);
    lab.send("tree --as plain").report(0);
    let found = ["archive/tree/su", "usual/tree/su", "archive/plain/su"].map(|path| {
        let copy = std::fs::metadata(lab.path(path)).unwrap();
        (copy.uid(), copy.gid(), copy.mode() & 0o7777)
    });
    assert_eq!(found, [(1234, 5678, 0o4755), (0, 0, 0o755), (0, 0, 0o755)]);
}
