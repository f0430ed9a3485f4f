//! What a node does about failures and ends, with jobs run by hand in the order that a test wants.

use std::{path::PathBuf, sync::Mutex};

use bytes::Bytes;
use ratecast_content::Catalog;
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::{
    Geometry, Manifest,
    blocks::BlockIndex,
    control::{Duty, Stage},
    link::Stamp,
};

use super::*;
use crate::{Assembly, AssemblyOptions, Cancellation, Download, Job};

const SOURCE: NodeId = NodeId(1);
const FIRST: TransferId = TransferId(1);
const SECOND: TransferId = TransferId(2);

/// What the next call of `begin` does. When none is left it finds every block on disk.
enum Begin {
    Fails(DiskError),
    Panics,
}

#[derive(Default)]
struct ScriptedDisk {
    script: Mutex<Vec<Begin>>,
}

/// A download that holds every block. Like the real one, it is not published once it has been cancelled.
struct Whole(Cancellation);

impl Disk for ScriptedDisk {
    fn assemble(&self, _: Arc<Catalog>, _: AssemblyOptions) -> Result<Arc<dyn Assembly>, DiskError> {
        unreachable!("these transfers are plain")
    }

    fn begin(
        &self,
        _: Arc<Manifest>,
        _: Duty,
        cancellation: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        let next = self.script.lock().unwrap().pop();
        match next {
            _ if cancellation.is_cancelled() => Err(DiskError::Cancelled),
            Some(Begin::Fails(error)) => Err(error),
            Some(Begin::Panics) => panic!("a bug"),
            None => Ok((Arc::new(Whole(cancellation)), Resumed { blocks: vec![0], ..Resumed::default() })),
        }
    }
}

impl Blocks for Whole {
    fn read_block(&self, _: BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        unreachable!("nobody asks for symbols")
    }
}

impl Download for Whole {
    fn check_block(&self, _: BlockIndex, _: &[u8]) -> bool {
        unreachable!("no symbols arrive")
    }

    fn write_block(&self, _: BlockIndex, _: &[u8]) -> Result<(), DiskError> {
        unreachable!("no symbols arrive")
    }

    fn save_runs(&self, _: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        unreachable!("no symbols arrive")
    }

    fn load_run(&self, _: &SavedRun) -> Result<Vec<u8>, DiskError> {
        unreachable!("no symbols arrive")
    }

    fn forget_block(&self, _: BlockIndex) -> Result<(), DiskError> {
        unreachable!("no symbols arrive")
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        if self.0.is_cancelled() { Err(DiskError::Cancelled) } else { Ok("copy".into()) }
    }

    fn discard(&self) -> Result<(), DiskError> {
        Ok(())
    }
}

struct Rig {
    now: Instant,
    node: Node,
    jobs: Vec<Job>,
    events: Vec<Event>,
}

impl Rig {
    fn new(script: Vec<Begin>) -> Self {
        let (now, disk) = (Instant::now(), Arc::new(ScriptedDisk { script: script.into() }));
        let mut node = Node::new(now, NodeId(2), Caps::default(), Some(disk), 1);
        node.handle_link_up(now, SOURCE, Duration::ZERO);
        Self { now, node, jobs: Vec::new(), events: Vec::new() }
    }

    fn advance(&mut self) {
        self.node.advance(self.now);
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Job(job) => self.jobs.push(job),
                Output::Event(Event::Started { .. }) => {}
                Output::Event(event) => self.events.push(event),
                _ => {}
            }
        }
    }

    /// Gives the node a plan and the manifest.
    fn start(&mut self, transfer: TransferId) {
        let manifest = Manifest::of_bytes(b"f", &[1; 8], Geometry::new(8, 8, 1).unwrap()).unwrap();
        let payload = manifest.encoded().clone();
        let content = Content {
            id: manifest.id(),
            name: b"f".into(),
            size: 8,
            manifest_len: payload.len() as u32,
            packing: None,
        };
        let plan = Plan {
            transfer,
            content,
            epoch: 1,
            source: Some(SOURCE),
            duty: Duty::Receive,
            source_symbols_only: false,
            quantum: Duration::ZERO,
            edges: Vec::new(),
            fallbacks: vec![SOURCE],
        };
        self.node.handle_control(self.now, ToNode::Plan(Box::new(plan)));
        self.advance();
        let frame =
            Frame { stamp: Stamp::default(), transfer, messages: vec![Message::Manifest(0)], payload };
        self.node.handle_frame(self.now, SOURCE, frame).unwrap();
        self.advance();
        self.run_newest_job();
    }

    fn finish(&mut self, done: Done) {
        self.node.handle_done(self.now, done);
        self.advance();
    }

    fn run_newest_job(&mut self) {
        let done = self.jobs.pop().unwrap().run_catching_panics();
        self.finish(done);
    }

    fn run_all_jobs(&mut self) {
        while !self.jobs.is_empty() {
            self.run_newest_job();
        }
    }

    fn cancel(&mut self, transfer: TransferId) {
        self.node.handle_control(self.now, ToNode::End(transfer, Some("cancelled".into())));
        self.advance();
    }

    /// Follows the node's timers until it starts a job or a minute has passed, and returns how long that took.
    fn wait_for_job(&mut self) -> Option<Duration> {
        let start = self.now;
        while self.jobs.is_empty() {
            self.now = self.node.poll_timeout().filter(|&due| due < start + Duration::from_secs(60))?;
            self.advance();
        }
        Some(self.now - start)
    }

    fn stages(&self) -> Vec<Stage> {
        self.node.progress().map(|(.., progress)| progress.stage).collect()
    }
}

fn cancelled(transfer: TransferId) -> Event {
    Event::Ended(transfer, Some("cancelled".into()))
}

#[test]
fn a_cancel_during_the_last_flush_replaces_nothing() {
    let mut rig = Rig::new(Vec::new());
    rig.start(FIRST);
    rig.run_newest_job();
    assert_eq!(rig.stages(), [Stage::Holding]);
    rig.cancel(FIRST);
    assert_eq!(rig.events, []);
    rig.run_all_jobs();
    assert_eq!((rig.stages(), rig.events), (vec![], vec![cancelled(FIRST)]));
}

#[test]
fn a_copy_that_got_its_name_before_the_cancel_is_delivered_and_its_hook_is_awaited() {
    let mut rig = Rig::new(Vec::new());
    rig.start(FIRST);
    rig.run_newest_job();
    let published = rig.jobs.pop().unwrap().run();
    rig.cancel(FIRST);
    rig.finish(published);
    assert!(matches!(rig.events[..], [Event::Delivered { .. }]));

    rig.node.handle_hook(FIRST, Ok(()));
    rig.advance();
    assert_eq!(rig.events[1..], [cancelled(FIRST)]);
}

#[test]
fn a_failure_that_may_pass_is_reported_once_and_tried_again_ever_more_slowly() {
    let mut rig = Rig::new((0..3).map(|_| Begin::Fails(DiskError::Full("full".into()))).collect());
    rig.start(FIRST);
    for seconds in [1, 2, 4] {
        rig.run_all_jobs();
        assert_eq!(rig.wait_for_job(), Some(Duration::from_secs(seconds)));
        assert_eq!(rig.stages(), [Stage::Failed("full".into())]);
    }
    rig.run_all_jobs();
    assert_eq!(rig.events[..2], [Event::Failed(FIRST, "full".into()), Event::Recovered(FIRST)]);
    assert_eq!(rig.stages(), [Stage::Delivered]);
}

#[test]
fn a_failure_that_cannot_pass_is_not_tried_again() {
    let mut rig = Rig::new(vec![Begin::Fails(DiskError::Unsupported("never".into()))]);
    rig.start(FIRST);
    rig.run_all_jobs();
    assert_eq!((rig.wait_for_job(), rig.stages()), (None, vec![Stage::Failed("never".into())]));
}

#[test]
fn an_ended_transfers_job_is_cancelled_and_the_next_transfer_begins_after_it() {
    let mut rig = Rig::new(Vec::new());
    rig.start(FIRST);
    let hashing = rig.jobs.pop().unwrap();
    rig.cancel(FIRST);
    rig.start(SECOND);
    assert!(rig.jobs.is_empty());

    let done = hashing.run();
    assert!(matches!(done.outcome, Err(Failure::Disk(DiskError::Cancelled))));
    rig.finish(done);
    rig.run_all_jobs();
    assert_eq!(rig.stages(), [Stage::Delivered]);
}

#[test]
fn a_panic_fails_only_its_own_transfer() {
    let mut rig = Rig::new(vec![Begin::Panics]);
    for transfer in [FIRST, SECOND] {
        rig.start(transfer);
        rig.run_all_jobs();
    }
    assert!(
        matches!(&rig.stages()[..], [Stage::Failed(reason), Stage::Delivered] if reason.contains("a bug"))
    );
}

#[test]
fn a_copy_stays_delivered_when_work_for_others_fails_later() {
    let mut rig = Rig::new(Vec::new());
    rig.start(FIRST);
    rig.run_all_jobs();
    rig.node.handle_hook(FIRST, Ok(()));
    let attempt = rig.node.transfers[&FIRST].attempt();
    rig.finish(Done { attempt, outcome: Err(DiskError::Full("no room for a block".into()).into()) });
    assert_eq!((rig.stages(), rig.wait_for_job()), (vec![Stage::Done], None));
    assert!(matches!(rig.events[..], [Event::Delivered { .. }]));
}
