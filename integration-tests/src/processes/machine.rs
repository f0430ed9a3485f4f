//! Where commands run, and the steps that most tests are made of.

use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
    thread,
    time::Duration,
};

use ratecast_transport::Ticket;
use ratecast_wire::status::{PeerStatus, Status};
use serde_json::Value;
use tempfile::TempDir;

use super::{Process, binary, files, wait_for};

/// The size of the file that [`Machine::send_slowly`] sends.
const SLOW_BYTES: u64 = 4_000_000;

/// A place to run `ratecast`. The machines of one test share a scratch folder, which is their working folder.
///
/// A peer's output folder has the peer's name, and the tickets are the files `plain` and `publish`. Command lines
/// are split at white space.
#[derive(Clone)]
pub struct Machine {
    folder: Arc<TempDir>,
    launcher: Vec<String>,
    /// What it runs instead of the binary under test.
    binary: Option<PathBuf>,
    listen: Option<String>,
}

impl Machine {
    /// A machine with a loopback address of its own, so that no other test takes a port that it has let go.
    pub fn loopback() -> Self {
        let address = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        Self {
            folder: Arc::new(TempDir::new().unwrap()),
            launcher: Vec::new(),
            binary: None,
            listen: Some(address.to_string()),
        }
    }

    /// A machine with the same folder that binds what ratecast does by default, inside `namespace`.
    pub(super) fn inside(&self, namespace: &str) -> Self {
        Self { listen: None, ..self.through(&["ip", "netns", "exec", namespace]) }
    }

    /// The same machine, with `launcher` put before the binary. It must end by executing its arguments.
    pub fn through(&self, launcher: &[&str]) -> Self {
        let mut machine = self.clone();
        machine.launcher.extend(launcher.iter().map(ToString::to_string));
        machine
    }

    /// The same machine, with another build of ratecast.
    pub fn running(&self, binary: PathBuf) -> Self {
        Self { binary: Some(binary), ..self.clone() }
    }

    /// A path in the scratch folder.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(relative)
    }

    /// Writes a file of random bytes.
    pub fn file(&self, relative: impl AsRef<Path>, len: u64) {
        files::write_random(&self.path(relative), len);
    }

    /// Checks that each of `peers` has an exact copy of `name`.
    #[track_caller]
    pub fn assert_copies(&self, name: impl AsRef<Path>, peers: &[impl AsRef<Path>]) {
        for peer in peers {
            let copy = self.path(peer).join(name.as_ref().file_name().unwrap());
            files::assert_same(&self.path(&name), &copy);
        }
    }

    /// The command `ratecast LINE`, untouched by the variables of whoever runs the tests.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(self.binary.clone().unwrap_or_else(binary));
        command.args(line.split_whitespace());
        command
    }

    /// Starts `sh -c SCRIPT`, in which `ratecast` is the binary under test.
    pub fn shell(&self, script: &str) -> Process {
        let folder = self.path(".bin");
        if fs::create_dir(&folder).is_ok() {
            std::os::unix::fs::symlink(binary(), folder.join("ratecast")).unwrap();
        }
        let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
        self.spawn(self.program("sh".into()).args(["-c", script]).env("PATH", path))
    }

    /// The address that its processes bind, if it is a machine on loopback.
    pub fn loopback_address(&self) -> &str {
        self.listen.as_deref().unwrap()
    }

    fn program(&self, program: PathBuf) -> Command {
        let mut words = self.launcher.iter().map(PathBuf::from).chain([program]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.folder.path()).env_clear();
        command.env("XDG_STATE_HOME", self.path(".state"));
        command.envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "RUST_BACKTRACE"));
        command.envs(self.listen.iter().map(|address| ("RATECAST_LISTEN", address)));
        command
    }

    /// Starts a [`command`](Self::command).
    pub fn spawn(&self, command: &mut Command) -> Process {
        Process::start(command, self.folder.clone())
    }

    /// Starts `ratecast LINE`.
    pub fn start(&self, line: &str) -> Process {
        self.spawn(&mut self.command(line))
    }

    /// Starts a coordinator, and writes its tickets.
    pub fn coordinator(&self, flags: &str) -> Process {
        let mut coordinator = self.start(&format!("coordinator --state-dir state --json {flags}"));
        coordinator.event("ready");
        for (file, flag) in [("plain", ""), ("publish", "--publish")] {
            let ticket = self.start(&format!("ticket --state-dir state {flag}")).exits(0).stdout();
            fs::write(self.path(file), ticket).unwrap();
        }
        coordinator
    }

    /// Starts a coordinator with the state and the address of `old`, which has ended.
    pub fn coordinator_after(&self, old: &mut Process) -> Process {
        let address = old.event("ready")["listen"].as_str().unwrap().to_owned();
        let mut coordinator = self.start(&format!("coordinator --state-dir state --json --listen {address}"));
        coordinator.event("ready");
        coordinator
    }

    /// The ticket in the file `plain` or `publish`.
    pub fn ticket(&self, file: &str) -> Ticket {
        fs::read_to_string(self.path(file)).unwrap().parse().unwrap()
    }

    /// The command line of `peer` or `recv` for the peer called `name`.
    pub fn receiver(&self, verb: &str, name: &str) -> Command {
        self.command(&format!("{verb} --ticket-file plain --json --name {name} --out {name}"))
    }

    /// Starts a `peer`, and waits until it has joined.
    #[track_caller]
    pub fn peer(&self, name: &str, flags: &str) -> Process {
        self.join(self.receiver("peer", name).args(flags.split_whitespace()))
    }

    /// Starts a `recv`, and waits until it has joined.
    #[track_caller]
    pub fn recv(&self, name: &str, flags: &str) -> Process {
        self.join(self.receiver("recv", name).args(flags.split_whitespace()))
    }

    /// Starts a [`receiver`](Self::receiver), and waits until it has joined.
    #[track_caller]
    pub fn join(&self, command: &mut Command) -> Process {
        let mut peer = self.spawn(command);
        peer.event("joined");
        peer
    }

    /// Starts a `send` called `source`, through the coordinator.
    pub fn send(&self, arguments: &str) -> Process {
        self.start(&format!("send --ticket-file publish --json --name source {arguments}"))
    }

    /// Starts a `send` with a coordinator of its own, and writes its ticket.
    pub fn send_alone(&self, arguments: &str) -> Process {
        let mut sender = self.start(&format!("send --json --name source {arguments}"));
        fs::write(self.path("plain"), sender.event("ticket")["ticket"].as_str().unwrap()).unwrap();
        sender
    }

    /// Starts a `source` called `source`.
    pub fn source(&self, arguments: &str) -> Process {
        self.start(&format!("source --ticket-file publish --json --name source {arguments}"))
    }

    /// Sends a new file `data` over 5 s or more, and returns once `peer` holds a fifth of it.
    #[track_caller]
    pub fn send_slowly(&self, peer: &str, flags: &str) -> Process {
        self.file("data", SLOW_BYTES);
        let sender = self.send(&format!("data --up 6mbit {flags}"));
        let held = self.wait_for_peer(peer, |peer| peer.held_bytes >= SLOW_BYTES / 5).held_bytes;
        assert!(held < SLOW_BYTES, "the transfer was over before the test could step in");
        sender
    }

    /// Runs `ratecast set`, which must succeed.
    #[track_caller]
    pub fn set(&self, arguments: &str) {
        self.start(&format!("set --ticket-file publish {arguments}")).exits(0);
    }

    /// Raises the source's cap, so that a slow transfer ends soon.
    #[track_caller]
    pub fn hurry(&self) {
        self.set("source --up 100mbit");
    }

    /// What `ratecast status` shows.
    #[track_caller]
    pub fn status(&self) -> Status {
        serde_json::from_str(&self.start("status --ticket-file plain --json").exits(0).stdout()).unwrap()
    }

    /// Asks for the status until `probe` finds something in it.
    #[track_caller]
    pub fn wait_for_status<T>(&self, what: &str, probe: impl Fn(Status) -> Option<T>) -> T {
        wait_for(what, || {
            probe(self.status()).or_else(|| {
                // Each look costs a process and a handshake.
                thread::sleep(Duration::from_millis(80));
                None
            })
        })
    }

    /// Waits until the peer's part in an open transfer meets `condition`.
    #[track_caller]
    pub fn wait_for_peer(&self, name: &str, condition: impl Fn(&PeerStatus) -> bool) -> PeerStatus {
        self.wait_for_status(&format!("the progress of {name}"), |status| {
            let open = status.transfers.into_iter().filter(|transfer| !transfer.state.has_ended());
            open.flat_map(|transfer| transfer.peers).find(|peer| peer.name == name && condition(peer))
        })
    }
}

/// The part of a report that is about the peer called `name`.
#[track_caller]
pub fn part<'a>(report: &'a Value, name: &str) -> &'a Value {
    let found = report["peers"].as_array().unwrap().iter().find(|peer| peer["name"] == name);
    found.unwrap_or_else(|| panic!("{name} is not in {report}"))
}

/// The bytes of symbols that a report says the peer called `name` received.
#[track_caller]
pub fn fetched(report: &Value, name: &str) -> u64 {
    ["from_source_bytes", "from_peers_bytes"]
        .iter()
        .map(|key| part(report, name)[key].as_u64().unwrap())
        .sum()
}

/// Checks that a report has the peer called `name` as failed, with `cause` in its error.
#[track_caller]
pub fn assert_failed(report: &Value, name: &str, cause: &str) {
    let part = part(report, name);
    assert!(part["ok"] == false && part["error"].as_str().unwrap().contains(cause), "no {cause:?} in {part}");
}
