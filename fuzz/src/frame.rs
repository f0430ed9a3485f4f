//! A source and a peer in mid-transfer, given any link frames and any messages from the coordinator.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, LazyLock, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_content::Catalog;
use ratecast_peer_node::{Assembly, AssemblyOptions, Cancellation, Disk, Download, Event, Node, Output};
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_transport::quic::decode_link_frame;
use ratecast_wire::{
    Features, Geometry, Manifest, NodeId, TransferId, Version, Wire,
    blocks::BlockIndex,
    control::{Caps, Content, Duty, Edge, Plan, Terms, ToNode},
    link::{Frame, Message, Provenance, Stamp},
    symbols::Run,
    units::Rate,
};

use crate::{
    Target,
    script::{self, message, step},
};

/// Neither node may panic, and the peer may never store a wrong block.
pub const FRAME: Target = Target { check, seeds };

// An action is one of these, plus 0 to act on the source or 1 to act on the peer.
const FROM_STRANGER: u8 = 0;
const FROM_OTHER: u8 = 2;
const FROM_COORDINATOR: u8 = 4;
/// The two nodes exchange what they have sent each other, and then a short or a long time passes.
const EXCHANGE: u8 = 6;
const RELINK: u8 = 8;
/// The body is read as a frame with its lengths, which the other actions work out for it.
const RAW: u8 = 10;

const SOURCE: NodeId = NodeId(0);
const PEER: NodeId = NodeId(1);
/// A second peer, which says only what the input says.
const STRANGER: NodeId = NodeId(2);
const TRANSFER: TransferId = TransferId(1);
const SYMBOL: usize = 8;

static DATA: LazyLock<Vec<u8>> = LazyLock::new(|| (0..250).collect());
static MANIFEST: LazyLock<Arc<Manifest>> = LazyLock::new(|| {
    let geometry = Geometry::new(DATA.len() as u64, SYMBOL as u16, 8).expect("it is within the limits");
    Arc::new(Manifest::of_bytes(b"f", &DATA, geometry).expect("the name is sound"))
});

struct Pair {
    now: Instant,
    nodes: [Node; 2],
    /// Frames on their way to each node from the other.
    mail: [Vec<Frame>; 2],
    delivered: bool,
}

/// Keeps only saved symbols, by block and slot: a block is either right or a failure.
#[derive(Default)]
struct Memory(Mutex<BTreeMap<(u32, u32), Bytes>>);

fn check(input: &[u8]) -> bool {
    Pair::new().play(input)
}

impl Pair {
    fn new() -> Self {
        let now = Instant::now();
        let disk: Arc<dyn Disk> = Arc::new(Memory::default());
        let mut nodes = [(SOURCE, None), (PEER, Some(disk))]
            .map(|(id, disk)| Node::new(now, id, Caps::default(), disk, 1));
        let terms = Terms {
            policy: "auto".into(),
            wait_for: 1,
            to: Vec::new(),
            standing: false,
            patience: Duration::ZERO,
            siblings: 0,
            fleet: Default::default(),
        };
        nodes[0].publish(MANIFEST.clone(), Arc::new(Memory::default()), terms);
        for (node, (own, other)) in nodes.iter_mut().zip([(SOURCE, PEER), (PEER, SOURCE)]) {
            node.handle_joined(Features::SUPPORTED);
            node.handle_control(now, plan(own, 1, Duty::Receive));
            [other, STRANGER]
                .into_iter()
                .for_each(|id| node.handle_link_up(now, id, Duration::from_millis(1)));
        }
        Self { now, nodes, mail: Default::default(), delivered: false }
    }

    /// Returns whether every step could be read.
    fn play(&mut self, input: &[u8]) -> bool {
        let mut readable = true;
        for (action, body) in script::steps(input) {
            readable &= self.act(action % (RAW + 2), body).is_some();
            (0..2).for_each(|side| self.settle(side));
        }
        readable
    }

    fn act(&mut self, action: u8, body: &[u8]) -> Option<()> {
        let (side, now) = (usize::from(action % 2), self.now);
        match action & !1 {
            FROM_STRANGER => self.give(side, STRANGER, decode_link_frame(&with_lengths(body)?).ok()?),
            FROM_OTHER => self.give(side, other(side), decode_link_frame(&with_lengths(body)?).ok()?),
            RAW => self.give(side, STRANGER, decode_link_frame(body).ok()?),
            FROM_COORDINATOR => self.nodes[side].handle_control(now, script::decode(body)?),
            RELINK => self.nodes[side].handle_link_up(now, STRANGER, Duration::ZERO),
            _ => {
                for (to, frames) in std::mem::take(&mut self.mail).into_iter().enumerate() {
                    frames.into_iter().for_each(|frame| self.give(to, other(to), frame));
                }
                self.now += Duration::from_millis([20, 1500][side]);
            }
        }
        Some(())
    }

    fn give(&mut self, side: usize, from: NodeId, frame: Frame) {
        // Closing the link is the right answer to a violation.
        let _ = self.nodes[side].handle_frame(self.now, from, frame);
    }

    fn settle(&mut self, side: usize) {
        let node = &mut self.nodes[side];
        node.advance(self.now);
        while let Some(output) = node.poll_output() {
            match output {
                Output::Job(job) => node.handle_done(self.now, job.run()),
                Output::Frame(to, frame) if to == other(side) => self.mail[1 - side].push(frame),
                Output::Event(Event::Delivered { .. }) => self.delivered = true,
                _ => {}
            }
        }
        node.poll_timeout();
    }
}

fn other(side: usize) -> NodeId {
    [PEER, SOURCE][side]
}

/// Takes as much of `body` as decodes for the frame's head, and the rest for its payload.
fn with_lengths(body: &[u8]) -> Option<Vec<u8>> {
    let mut rest = body;
    Frame::take(&mut rest, Version::LATEST).ok()?;
    let payload = rest.len();
    Some([&(body.len() - payload).to_le_bytes()[..2], &payload.to_le_bytes()[..3], body].concat())
}

fn plan(own: NodeId, epoch: u32, duty: Duty) -> ToNode {
    let manifest_len = MANIFEST.encoded().len() as u32;
    let kbits = |to| if to == SOURCE { 0 } else { 100 };
    let others = [SOURCE, PEER, STRANGER].into_iter().filter(|&node| node != own);
    ToNode::Plan(Box::new(Plan {
        transfer: TRANSFER,
        content: Content {
            id: MANIFEST.id(),
            name: b"f".into(),
            size: DATA.len() as u64,
            manifest_len,
            packing: None,
        },
        epoch,
        source: Some(SOURCE),
        duty,
        source_symbols_only: false,
        quantum: Duration::from_millis(1),
        edges: others
            .map(|node| Edge { node, in_kbits: kbits(own), out_kbits: kbits(node), out_share: 80 })
            .collect(),
        fallbacks: vec![SOURCE, STRANGER],
    }))
}

fn frame(messages: Vec<Message>, payload: &[u8]) -> Vec<u8> {
    let frame = Frame { stamp: Stamp::default(), transfer: TRANSFER, messages, payload: Bytes::new() };
    [&script::encode(&frame), payload].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    use Message::*;
    let exchange = |times| step(EXCHANGE, &[]).repeat(times);
    let mut undisturbed = Pair::new();
    undisturbed.play(&exchange(90));
    assert!(undisturbed.delivered, "the seeds must lead through a whole transfer");

    let (run, repair) = (Run::new(0, 0..8), Run::new(1, 20..22));
    let asking =
        vec![Subscribe, Lacks(0..4, 8), Request(repair), Take(run), Decline(1), RequestManifest(0..9)];
    let scenes = [
        step(
            FROM_STRANGER,
            &frame(vec![Subscribe, RequestFresh { blocks: 0..4, count: 3 }, Request(repair)], &[]),
        ),
        step(FROM_STRANGER + 1, &frame(asking, &[])),
        step(FROM_STRANGER + 1, &frame(vec![Subscribe, Cancel, Tainted(run), Unsubscribe, Ready, Gone], &[])),
        [
            step(FROM_STRANGER + 1, &frame(vec![Accepted, Offer(run)], &[])),
            step(
                FROM_STRANGER + 1,
                &frame(vec![Symbols(run, Provenance::RelayedFromSource)], &[9; 8 * SYMBOL]),
            ),
        ]
        .concat(),
        step(FROM_STRANGER + 1, &frame(vec![Accepted, Has(0..4), Lost(2), Refused(run)], &[])),
        step(FROM_OTHER + 1, &frame(vec![Granted { run: Some(run), next_fresh: 1 }, Manifest(0)], b"RCMF")),
        [step(RELINK + 1, &[]), step(RAW, &with_lengths(&frame(vec![Subscribe], &[])).unwrap_or_default())]
            .concat(),
        message(FROM_COORDINATOR + 1, &plan(PEER, 2, Duty::RelayOnly)),
        message(
            FROM_COORDINATOR,
            &ToNode::Caps(Caps { up: Some(Rate::from_bits_per_second(900)), down: None }),
        ),
        [
            message(FROM_COORDINATOR + 1, &ToNode::End(TRANSFER, None)),
            message(FROM_COORDINATOR + 1, &plan(PEER, 2, Duty::Help)),
        ]
        .concat(),
    ];
    let staged = |scene: &Vec<u8>, lead| {
        [exchange(lead), scene.clone(), exchange(3), step(EXCHANGE + 1, &[]), exchange(12)].concat()
    };
    scenes.iter().flat_map(|scene| [0, 7, 12, 30].map(|lead| staged(scene, lead))).collect()
}

fn block_of(BlockIndex(block): BlockIndex) -> &'static [u8] {
    let range = MANIFEST.geometry().block_range(block);
    &DATA[range.start as usize..range.end as usize]
}

impl Disk for Memory {
    fn assemble(&self, _: Arc<Catalog>, _: AssemblyOptions) -> Result<Arc<dyn Assembly>, DiskError> {
        panic!("a log that nobody has signed was read")
    }

    fn begin(
        &self,
        _: Arc<Manifest>,
        _: Duty,
        _: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        Ok((Arc::new(Self::default()), Resumed { published: false, blocks: Vec::new(), runs: Vec::new() }))
    }
}

impl Blocks for Memory {
    fn read_block(&self, block: BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        Ok(block_of(block).into())
    }
}

impl Download for Memory {
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool {
        MANIFEST.check_block(block.0, data)
    }

    fn write_block(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        assert_eq!(data, block_of(block));
        Ok(())
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        let mut saved = self.0.lock().expect("no job has panicked");
        for (run, symbols) in runs {
            assert_eq!(symbols.len(), run.count as usize * SYMBOL);
            assert!(run.slot + run.count <= MANIFEST.geometry().symbols(run.block));
            let slots = (run.slot..).map(|slot| (run.block, slot));
            saved.extend(slots.zip(symbols.chunks(SYMBOL).map(Bytes::copy_from_slice)));
        }
        Ok(())
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        let saved = self.0.lock().expect("no job has panicked");
        Ok((run.slot..run.slot + run.count).flat_map(|slot| saved[&(run.block, slot)].clone()).collect())
    }

    fn forget_block(&self, _: BlockIndex) -> Result<(), DiskError> {
        Ok(())
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        Ok("f".into())
    }

    fn discard(&self) -> Result<(), DiskError> {
        Ok(())
    }
}
