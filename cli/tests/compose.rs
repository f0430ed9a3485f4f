//! `compose.yaml`, run on the image that `RATECAST_IMAGE` names. `packaging/build-image` makes one.
#![allow(clippy::unwrap_used)]

use std::{
    fs,
    path::Path,
    process::{Command, Output},
    thread,
    time::{Duration, Instant},
};

use ratecast_wire::status::{PeerState, PeerStatus, Status};
use tempfile::TempDir;

const FILE: &str = "a payload.bin";
const FILE_LEN: usize = 8_000_000;
/// Only a test that has hung waits this long.
const DEADLINE: Duration = Duration::from_secs(120);

/// A Compose project, which is taken down with its volumes when this is dropped.
struct Project {
    dir: TempDir,
    /// Compose as a plugin of `docker`, or as a program of its own.
    program: &'static [&'static str],
}

impl Project {
    fn new() -> Self {
        let plugin = docker(&["compose", "version"]).status.success();
        Self {
            dir: TempDir::new().unwrap(),
            program: if plugin { &["docker", "compose"] } else { &["docker-compose"] },
        }
    }

    fn compose(&self, words: &str) -> Output {
        let mut command = Command::new(self.program[0]);
        command
            .args(&self.program[1..])
            .arg("--file")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../compose.yaml"))
            .args(["--project-name", &format!("ratecast-test-{}", std::process::id())])
            .args(words.split_whitespace())
            .env("RATECAST_SEND", self.dir.path().join(FILE))
            // Too slow to finish within the deadline. The test raises it once a peer has been stopped.
            .env("RATECAST_SOURCE_UP", "500kbit")
            .env("RATECAST_PEER_UP", "20mbit");
        command.output().unwrap()
    }

    fn containers(&self, service: &str) -> Vec<String> {
        text(self.compose(&format!("ps -q {service}"))).lines().map(String::from).collect()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", String::from_utf8_lossy(&self.compose("logs --no-color").stdout));
        }
        self.compose("down --volumes --timeout 2");
    }
}

fn docker(args: &[&str]) -> Output {
    Command::new("docker").args(args).output().unwrap()
}

fn ratecast(container: &str, words: &str) -> Output {
    docker(&[vec!["exec", container, "ratecast"], words.split_whitespace().collect()].concat())
}

/// What a command printed, which must have succeeded.
fn text(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The peers of the transfer, once there are four and `holds` is true of them.
fn peers_when(coordinator: &str, what: &str, holds: impl Fn(&[PeerStatus]) -> bool) -> Vec<PeerStatus> {
    let start = Instant::now();
    loop {
        let status: Status = serde_json::from_str(&text(ratecast(coordinator, "status --json"))).unwrap();
        match status.transfers.first() {
            Some(transfer) if transfer.peers.len() == 4 && holds(&transfer.peers) => {
                return transfer.peers.clone();
            }
            _ => assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}: {status:#?}"),
        }
        thread::sleep(Duration::from_millis(250));
    }
}

#[test]
#[ignore = "needs Docker, Compose and the image"]
fn four_peers_get_the_file_though_one_is_stopped_and_started() {
    let image = std::env::var("RATECAST_IMAGE").unwrap_or("ratecast:latest".into());
    // Compose would look for a missing image in a registry.
    text(docker(&["image", "inspect", &image]));
    let project = Project::new();
    let mut content = vec![0; FILE_LEN];
    fastrand::Rng::with_seed(1).fill(&mut content);
    fs::write(project.dir.path().join(FILE), &content).unwrap();

    text(project.compose("up --detach --scale peer=4"));
    let (coordinator, containers) = (&project.containers("coordinator")[0], project.containers("peer"));
    assert_eq!(containers.len(), 4);

    let refusal = ratecast(&containers[0], "cancel");
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("a plain ticket can only"), "{refusal:?}");
    assert!(!docker(&["cp", &format!("{}:/tickets/publish/ticket", containers[0]), "-"]).status.success());

    let under_way = |peer: &PeerStatus| peer.held_bytes > 0 && peer.state == PeerState::Receiving;
    let peers = peers_when(coordinator, "a peer is under way", |peers| peers.iter().any(under_way));
    let stopped = peers.into_iter().find(under_way).unwrap();
    // A peer's name is its host name, which is the start of its container's id.
    text(docker(&["stop", &stopped.name]));
    peers_when(coordinator, "the stopped peer is missed", |peers| {
        peers.iter().any(|peer| {
            peer.id == stopped.id && ![PeerState::Receiving, PeerState::Done].contains(&peer.state)
        })
    });
    text(docker(&["start", &stopped.name]));
    text(ratecast(coordinator, "set source --up 20mbit"));

    let peers = peers_when(coordinator, "all are done", |peers| {
        peers.iter().all(|peer| peer.state == PeerState::Done)
    });
    assert!(peers.iter().any(|peer| peer.id == stopped.id), "the stopped peer came back as another");
    for container in &containers {
        let copy = project.dir.path().join(container);
        text(docker(&["cp", &format!("{container}:/data/{FILE}"), copy.to_str().unwrap()]));
        assert!(fs::read(copy).unwrap() == content, "the copy in {container} differs");
    }
}
