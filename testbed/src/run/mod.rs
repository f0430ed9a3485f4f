//! One timed distribution on a testbed: start the nodes, follow them, then compare every copy.

mod baseline;
mod outcome;
mod swarm;
mod usage;

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

pub use baseline::Baseline;
pub use outcome::{Outcome, PeerOutcome};
use ratecast_content::Compression;
use ratecast_proto::text::printable;
pub use usage::Usage;

use self::usage::Meter;
use crate::{
    Observer, Progress, Testbed,
    compare::compare,
    error::{Context, Error, Result},
    files::{self, Scratch},
    process::Process,
};

/// The resolution of a peer's time.
const POLL: Duration = Duration::from_millis(5);
/// How often progress is shown and processes are sampled.
const SAMPLE: Duration = Duration::from_millis(100);
/// A run fails when no peer has gained anything for this long.
const STALL: Duration = Duration::from_secs(120);

/// What distributes the payload.
#[derive(Debug, Clone)]
pub enum Contender {
    /// A coordinator, standing peers, and then `send`.
    Ratecast {
        /// The name of the policy.
        policy: String,
        /// Whether the nodes are given their rates as caps.
        declares_rates: bool,
        /// When the source compresses.
        compression: Compression,
    },
    /// Another tool.
    Baseline {
        /// Which one.
        baseline: Baseline,
        /// The interpreter that runs its script.
        python: PathBuf,
        /// Whether it compresses, if it can.
        compresses: bool,
    },
}

/// A contender's processes, from the moment that the clock starts.
trait Nodes {
    /// Records what has happened since the last call.
    fn poll(&mut self, run: &mut Run<'_>) -> Result<()>;

    /// Records what the nodes say once every peer has its copy.
    fn finish(&mut self, run: &mut Run<'_>) -> Result<()>;
}

struct Run<'a> {
    testbed: &'a Testbed,
    observer: &'a dyn Observer,
    folder: Scratch,
    started: Instant,
    /// One for each host, once the clock has started.
    meters: Vec<Meter>,
    outcome: Outcome,
}

impl Testbed {
    /// Distributes the payload once. A contender that fails gives an outcome that is not ok.
    pub fn run(
        &self,
        contender: &Contender,
        limit: Option<Duration>,
        observer: &dyn Observer,
    ) -> Result<Outcome> {
        let mut run = Run {
            testbed: self,
            observer,
            folder: Scratch::new(&self.folder.0)?,
            started: Instant::now(),
            meters: Vec::new(),
            outcome: Outcome::new(&self.scenario),
        };
        let can_update =
            !matches!(contender, Contender::Baseline { baseline, .. } if !baseline.syncs_trees());
        for (index, peer) in self.scenario.peers.iter().enumerate() {
            crate::proceed(observer)?;
            let out = run.out(index);
            fs::create_dir(&out).cannot("create", &out)?;
            if let Some(older) = self.older.as_ref().filter(|_| can_update && peer.weight > 0.0) {
                older.copy_to(out.join(self.payload.name()))?;
            }
        }
        let result = match contender {
            Contender::Ratecast { policy, declares_rates, compression } => {
                swarm::start(&mut run, policy, *declares_rates, *compression)
                    .and_then(|nodes| run.follow(nodes, limit))
            }
            Contender::Baseline { baseline, python, compresses } => {
                baseline::start(&mut run, *baseline, python, *compresses)
                    .and_then(|nodes| run.follow(nodes, limit))
            }
        };
        run.outcome.error = result.err().map(|error| error.to_string());
        run.compare_copies();
        crate::proceed(observer)?;
        run.outcome.conclude();
        Ok(run.outcome)
    }
}

impl Run<'_> {
    /// The folder that a peer's copy arrives in.
    fn out(&self, peer: usize) -> PathBuf {
        self.path(&format!("peer-{peer}"))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.0.join(name)
    }

    /// What errors call a host's node.
    fn label(&self, host: usize) -> String {
        let peer = host.checked_sub(1).map(|peer| &self.outcome.peers[peer]);
        peer.map_or("the source".into(), |peer| format!("peer {}", printable(&peer.name)))
    }

    /// Starts the clock, and meters each host by its one standing process.
    fn start_clock<'p>(&mut self, standing: impl IntoIterator<Item = &'p Process>) {
        let separate = self.testbed.hosts.are_separate();
        self.meters = standing.into_iter().map(|process| Meter::start(process.pid(), separate)).collect();
        self.started = Instant::now();
    }

    fn seconds(&self, at: Instant) -> f64 {
        at.saturating_duration_since(self.started).as_secs_f64()
    }

    fn bytes(&self) -> u64 {
        self.testbed.payload.size().bytes()
    }

    fn follow(&mut self, mut nodes: impl Nodes, limit: Option<Duration>) -> Result<()> {
        let result = self.wait_for_copies(&mut nodes, limit);
        let mut usages = self.meters.iter_mut().map(Meter::finish);
        self.outcome.source = usages.next().unwrap_or_default();
        self.outcome.peers.iter_mut().zip(usages).for_each(|(peer, usage)| peer.usage = usage);
        result.and_then(|()| nodes.finish(self))
    }

    fn wait_for_copies(&mut self, nodes: &mut impl Nodes, limit: Option<Duration>) -> Result<()> {
        let (mut sampled, mut gained, mut sightings) = (self.started, self.started, 0);
        loop {
            crate::proceed(self.observer)?;
            nodes.poll(self)?;
            let done = !self.outcome.peers.iter().any(PeerOutcome::is_awaited);
            if done || sampled.elapsed() >= SAMPLE {
                sampled = Instant::now();
                self.meters.iter_mut().for_each(Meter::sample);
                let progress =
                    |peer: &PeerOutcome| Progress { held_bytes: peer.held(), seconds: peer.seconds };
                self.observer.progress(&self.outcome.peers.iter().map(progress).collect::<Vec<_>>());
            }
            if done {
                return Ok(());
            }
            // Hashing a large payload is no stall, so that wait begins with the first word of a peer.
            let seen: usize = self.outcome.peers.iter().map(|peer| peer.progress.len()).sum();
            if seen == 0 || seen > sightings {
                (gained, sightings) = (Instant::now(), seen);
            }
            if gained.elapsed() > STALL {
                return Err(Error::Failed(format!("no peer has gained anything for {STALL:?}")));
            }
            if let Some(limit) = limit.filter(|limit| self.started.elapsed() > *limit) {
                return Err(Error::Failed(format!("the time limit of {limit:?} ran out")));
            }
            thread::sleep(POLL);
        }
    }

    fn compare_copies(&mut self) {
        for index in 0..self.outcome.peers.len() {
            let out = self.out(index);
            let peer = &mut self.outcome.peers[index];
            if peer.weight > 0.0 && peer.seconds.is_some() {
                let copy = arrival(&out).ok_or_else(|| Error::Failed("its copy is not on disk".into()));
                let compared =
                    copy.and_then(|copy| compare(&self.testbed.payload.path, &copy, self.observer));
                peer.ok = compared.is_ok();
                peer.error = compared.err().map(|error| error.to_string());
            }
        }
    }
}

/// The copy in a peer's folder, once it has its final name.
fn arrival(out: &Path) -> Option<PathBuf> {
    files::entries(out).ok()?.pop()
}
