//! The virtual-time swarm: the real node and coordinator state machines, on simulated links and disks.
//!
//! Time is a number, so rates come out exactly and a run replays from its seed. [`checks`] holds the invariants,
//! which are tested on everything that a node or the coordinator puts out. A breach panics.

mod checks;
mod chunks;
mod cubic;
mod disk;
mod drive;
mod faults;
mod nap;
mod network;
mod port;
mod setup;
mod stream;
mod tcp;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use ratecast_coordinator::{Coordinator, Saved};
use ratecast_peer_node::{Job, Node};
use ratecast_wire::{
    NodeId, TransferId,
    control::{Change, Terms, ToCoordinator},
    status::{Status, TransferStatus},
};

use self::{
    checks::Watch,
    chunks::SeenLog,
    disk::MemoryDisk,
    nap::Naps,
    network::{Datagram, Hop, Network, Packet, Route},
    port::Fate,
};
pub use checks::Counts;
pub use disk::File;
pub use faults::{Fault, random_run};
pub use port::{Buffer, PortCounts};
pub use setup::{HostSpec, terms};

/// The source's place among the hosts. The coordinator runs on the same machine.
pub const SOURCE: usize = 0;
/// Stands for the coordinator where a host's place is expected.
pub const COORDINATOR: usize = usize::MAX;

/// A coordinator, a source and their peers.
pub struct Swarm {
    start: Instant,
    now: Instant,
    rng: fastrand::Rng,
    /// What is going to happen, by its time and then in the order in which it was arranged.
    agenda: BTreeMap<(Instant, u64), Step>,
    arranged: u64,
    hosts: Vec<Host>,
    places: BTreeMap<NodeId, usize>,
    network: Network,
    coordinator: Option<Coordinator>,
    coordinator_timer: Option<Instant>,
    /// Counts the coordinator's starts.
    coordinator_run: u64,
    pushes: checks::Pushes,
    saved: (Saved, Instant),
    offers: Vec<(Arc<File>, Terms)>,
    /// The packs' logs, by their channels.
    logs: BTreeMap<TransferId, SeenLog>,
    ended: Vec<TransferStatus>,
    trace: blake3::Hasher,
}

struct Host {
    spec: HostSpec,
    id: NodeId,
    node: Option<Node>,
    /// Counts its starts. What was arranged for an earlier one is dropped.
    incarnation: u64,
    vouched: bool,
    timer: Option<Instant>,
    disk: Arc<MemoryDisk>,
    disk_stalled_until: Instant,
    frozen_until: Instant,
    corrupts: bool,
    /// `None` if it handles everything at once.
    naps: Option<Naps>,
    watch: Watch,
}

enum Step {
    /// Something for one incarnation of a host's process.
    Host(usize, u64, HostStep),
    CoordinatorTimer,
    Work(u64, ratecast_coordinator::Work),
    /// A packet has come to the next part of its way.
    Hop(Hop, Datagram),
    /// A message has crossed within one machine.
    Arrived(Packet),
    /// A pacer may let more go.
    Burst(Route),
    /// An acknowledgement may have been owed for long enough.
    Acknowledge(Route),
    /// The server of the TCP flow to this host learns what became of the packet that left then.
    TcpAnswer(usize, Instant, Fate),
    /// Connections are checked for silence.
    Liveness,
    Fault(Fault),
}

enum HostStep {
    Timer,
    Job(Job),
    Join,
    Dial(NodeId),
    DialFailed(NodeId),
    /// The round-trip time of a new link has been measured again.
    Measured(NodeId),
    LinkDown(usize),
}

impl Swarm {
    /// Starts the coordinator, the source and the peers, and lets them join. `latency` is one way.
    pub fn new(seed: u64, latency: Duration, hosts: impl IntoIterator<Item = HostSpec>) -> Self {
        let now = Instant::now();
        let mut swarm = Self {
            start: now,
            now,
            rng: fastrand::Rng::with_seed(seed),
            agenda: BTreeMap::new(),
            arranged: 0,
            hosts: Vec::new(),
            places: BTreeMap::new(),
            network: Network::new(latency),
            coordinator: None,
            coordinator_timer: None,
            coordinator_run: 0,
            pushes: checks::Pushes::default(),
            saved: (Saved::default(), now),
            offers: Vec::new(),
            logs: BTreeMap::new(),
            ended: Vec::new(),
            trace: blake3::Hasher::new(),
        };
        swarm.apply(Fault::StartCoordinator);
        hosts.into_iter().for_each(|spec| swarm.apply(Fault::Join(spec)));
        swarm.arrange(now, Step::Liveness);
        swarm.run_for(1.0);
        swarm.start = swarm.now;
        swarm
    }

    /// Has the source publish `file`, now and whenever it restarts.
    pub fn publish(&mut self, file: &Arc<File>, terms: Terms) {
        self.hosts.iter().enumerate().for_each(|(place, host)| host.disk.expect(file, place));
        self.offers.push((file.clone(), terms.clone()));
        let seed = self.offers.len() as u64 - 1 + (self.hosts[SOURCE].incarnation << 8);
        self.with_node(SOURCE, |node, _| file.publish(node, terms, seed));
    }

    /// Arranges `fault` for `seconds` after the start.
    pub fn at(&mut self, seconds: f64, fault: Fault) {
        self.arrange(self.start + Duration::from_secs_f64(seconds), Step::Fault(fault));
    }

    /// Changes a peer's settings, as an operator would.
    pub fn set(&mut self, host: usize, change: Change) {
        let (peer, operator) = (self.hosts[host].id.to_string(), self.hosts[SOURCE].id);
        self.with_coordinator(|coordinator, now| {
            coordinator.handle_message(now, operator, ToCoordinator::Set { peer, change })
        });
    }

    /// Runs until `done`, and panics if that takes longer than `seconds`.
    pub fn run_until(&mut self, seconds: f64, done: impl Fn(&Self) -> bool) {
        let deadline = self.seconds() + seconds;
        while !done(self) {
            assert!(
                self.seconds() < deadline,
                "not done after {deadline} s: {}",
                serde_json::json!(self.status())
            );
            self.run_for(0.01);
        }
    }

    /// Runs until a transfer ends, and returns its last status.
    pub fn run_to_end(&mut self, seconds: f64) -> TransferStatus {
        self.run_until(seconds, |swarm| !swarm.ended.is_empty());
        self.ended.remove(0)
    }

    /// Lets `seconds` pass.
    pub fn run_for(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((at, _), step) = entry.remove_entry();
            self.now = at;
            self.take(step);
        }
        self.now = end;
    }

    /// The time since the start.
    pub fn seconds(&self) -> f64 {
        (self.now - self.start).as_secs_f64()
    }

    /// What the coordinator would show, if it is running.
    pub fn status(&self) -> Option<Status> {
        self.coordinator.as_ref().map(|coordinator| coordinator.status(self.now))
    }

    /// Whether `host` has `file` under its final name.
    pub fn has_copy(&self, host: usize, file: &File) -> bool {
        self.hosts[host].disk.is_published(file)
    }

    /// What has been counted at `host`, over all its restarts.
    pub fn counts(&self, host: usize) -> Counts {
        self.hosts[host].watch.counts
    }

    /// A hash of every frame so far and its time. Equal seeds give equal hashes.
    pub fn fingerprint(&self) -> blake3::Hash {
        self.trace.finalize()
    }

    fn arrange(&mut self, at: Instant, step: Step) {
        self.arranged += 1;
        self.agenda.insert((at.max(self.now), self.arranged), step);
    }

    fn arrange_for(&mut self, host: usize, at: Instant, step: HostStep) {
        self.arrange(at, Step::Host(host, self.hosts[host].incarnation, step));
    }
}
