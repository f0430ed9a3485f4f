//! `ratecast demo` as a user runs it.

use std::{
    ffi::OsStr,
    fs,
    io::{BufRead, BufReader},
    os::unix::{fs::symlink, process::CommandExt},
    process::{Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group, test_kill_process_group};
use serde_json::Value;
use tempfile::TempDir;

/// A folder to run in, and another for temporary files.
struct Room {
    home: TempDir,
    temporary: TempDir,
}

impl Room {
    fn new() -> Self {
        let [home, temporary] = [(); 2].map(|()| TempDir::new().expect("a temporary folder"));
        Self { home, temporary }
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.home.path().join(name), content).expect("a writable folder");
    }

    /// The demo leads a process group, which its nodes join.
    fn demo(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ratecast"));
        command.arg("demo").args(args).current_dir(&self.home).env("TMPDIR", self.temporary.path());
        command.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs `command`, checks that it leaves nothing behind, and returns its status, output and messages.
    fn finish(
        &self,
        command: &mut Command,
        meanwhile: impl FnOnce(&mut std::process::Child),
    ) -> (i32, String, String) {
        let mut child = command.spawn().expect("the demo starts");
        let group = Pid::from_child(&child);
        meanwhile(&mut child);
        let output = child.wait_with_output().expect("the demo ends");
        assert!(test_kill_process_group(group).is_err(), "a node is still running");
        assert_eq!(fs::read_dir(&self.temporary).expect("a readable folder").count(), 0, "files are left");
        let [out, messages] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        (output.status.code().unwrap_or(-1), out, messages)
    }
}

#[test]
fn a_file_reaches_every_peer_whatever_the_environment_says() {
    let room = Room::new();
    let mut noise = vec![0; 300_000];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    room.write("-a file", noise);
    let mut command = room.demo(&["--json", "--", "-a file"]);
    command.env("RATECAST_TO", "nobody").env("RATECAST_PATIENCE", "not a time");
    let (status, out, messages) = room.finish(&mut command, |_| {});
    assert_eq!(status, 0, "{messages}");

    let events: Vec<Value> = out.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let (report, earlier) = events.split_last().unwrap();
    assert!(report["event"] == "report" && report["ok"] == true && report["bytes"] == 300_000, "{report}");
    for key in ["weighted_mean_seconds", "planned_seconds", "bound_seconds", "epochs"] {
        assert!(report[key].as_f64() > Some(0.0), "{key} in {report}");
    }
    let peers = report["peers"].as_array().unwrap();
    assert_eq!((peers.len(), earlier.iter().filter(|event| event["event"] == "complete").count()), (5, 5));
    for peer in peers {
        let received = ["from_source_bytes", "from_peers_bytes"].map(|key| peer[key].as_u64().unwrap());
        assert!(peer["ok"] == true && received[0] + received[1] >= 300_000, "{peer}");
    }
}

#[test]
fn a_folder_goes_over_a_given_network_with_a_helper() {
    let room = Room::new();
    fs::create_dir_all(room.home.path().join("tree/empty")).unwrap();
    room.write("tree/data", [9; 50_000]);
    symlink("data", room.home.path().join("tree/link")).unwrap();
    room.write(
        "net.toml",
        "size = '1GB'\n[source]\n[[peers]]\nname = '-odd <name>'\n[[peers]]\nname = 'aide'\nweight = 0\n",
    );
    let (status, out, messages) = room.finish(&mut room.demo(&["tree", "--scenario", "net.toml"]), |_| {});
    assert_eq!(status, 0, "{messages}");
    assert!(messages.contains("50.0 kB to 2 peers"), "{messages}");
    assert!(out.contains("-odd <name>  identical") && out.contains("helper"), "{out}");
}

#[test]
fn a_signal_in_mid_transfer_leaves_nothing() {
    let ctrl_c: fn(Pid) -> rustix::io::Result<()> = |pid| kill_process_group(pid, Signal::INT);
    for send in [ctrl_c, |pid| kill_process(pid, Signal::TERM)] {
        let room = Room::new();
        let peers = "[[peers]]\nname = 'quick'\n[[peers]]\nname = 'slow'\ndown = '50kbit'\n";
        room.write("net.toml", format!("size = '1MB'\n[source]\nup = '40mbit'\n{peers}"));
        let (status, _, messages) =
            room.finish(&mut room.demo(&["--json", "--scenario", "net.toml"]), |child| {
                let mut line = String::new();
                BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
                assert!(line.contains("quick"), "{line}");
                send(Pid::from_child(child)).unwrap();
            });
        assert_eq!(status, 130, "{messages}");
    }
}

#[test]
fn bad_input_is_named() {
    let room = Room::new();
    let temporary = room.temporary.path().to_str().unwrap();
    for (args, expected) in [
        (&["absent"][..], "cannot read \"absent\""),
        (&["/dev/null"], "neither a file nor a folder"),
        (&[temporary], "set TMPDIR"),
        (&["--scenario", "absent.toml"], "absent.toml"),
        (&["--policy", "static-optimal"], "only `ratecast plan`"),
    ] {
        let (status, _, messages) = room.finish(&mut room.demo(args), |_| {});
        assert!(status == 2 && messages.contains(expected), "{args:?} gave {status}: {messages}");
    }
}
