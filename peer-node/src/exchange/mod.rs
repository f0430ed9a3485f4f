//! The flow of symbols in one transfer, once the node has its manifest and its disk is ready.
//!
//! One state, with its jobs in separate files: `receive` keeps incoming edges, `ask` chooses requests, `relay`
//! chooses those that are for the node's own receivers, `serve` answers requests, and `decode` turns symbols into blocks on disk.

mod ask;
mod decode;
mod flow;
mod inbound;
mod mail;
mod outbound;
mod receive;
mod relay;
mod serve;
mod turns;
mod watch;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_source_node::{Blocks, FreshSymbols};
use ratecast_store::Resumed;
use ratecast_wire::{
    Geometry, Manifest, NodeId, RangeSet,
    control::{Duty, Plan, Tally},
    link::{MAX_PAYLOAD, Message},
};

use self::{flow::Tempo, inbound::Inbound, outbound::Outbound, turns::Turns};
use crate::{Download, job::Owner, ledger::Ledger, links::Links, output::Shared};
pub(crate) use mail::Mail;

/// The longest quantum that a plan can set.
pub(crate) const MAX_QUANTUM: Duration = Duration::from_secs(1);

/// A neighbour broke the protocol. The link is closed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub(crate) &'static str);

pub(crate) struct Exchange {
    owner: Owner,
    manifest: Arc<Manifest>,
    geometry: Geometry,
    blocks: Arc<dyn Blocks>,
    /// Absent at the source.
    download: Option<Arc<dyn Download>>,
    /// Present at the source.
    fresh: Option<FreshSymbols>,
    ledger: Ledger,
    pub(crate) mail: Mail,
    tally: Tally,

    tempo: Tempo,
    duty: Duty,
    source: Option<NodeId>,
    source_symbols_only: bool,
    planned_out: BTreeMap<NodeId, f64>,
    /// The part of each receiver's planned inflow that comes from this node.
    shares: BTreeMap<NodeId, f64>,
    fallbacks: Vec<NodeId>,

    inbound: BTreeMap<NodeId, Inbound>,
    /// Incoming edges that may have something to ask for.
    stirred: Turns,
    /// Incoming edges whose senders have every block.
    minters: BTreeSet<NodeId>,
    /// No block before this one has fresh symbols left.
    fresh_from: u32,
    /// Whether the first batch of fresh symbols has been requested.
    primed: bool,
    /// Where in a block this node starts to name source symbols, as a share of 256.
    rotation: u32,
    last_relay_fetch: Instant,
    /// The block that it last fetched for its receivers by id.
    relay_block: Option<u32>,
    last_arrival: Instant,
    last_inflow_report: Instant,
    /// Whether the user has been told that nothing arrives.
    starved: bool,

    outbound: BTreeMap<NodeId, Outbound>,
    /// Outgoing edges with requests to answer.
    backlogged: Turns,
    /// Those whose next request waits for the disk.
    blocked: BTreeSet<NodeId>,
    /// Blocks of a finished copy that can no longer be read.
    unreadable: RangeSet,

    decoding: usize,
    saving: bool,
    last_save: Instant,
    /// When a block last failed its hash.
    last_corruption: Option<Instant>,
    /// The one sender of each such block's next attempt.
    retrying: BTreeMap<u32, NodeId>,
    /// Relays that passed on another peer's corrupt symbol, and when they were told.
    warned: BTreeMap<NodeId, Instant>,
    banned: BTreeSet<NodeId>,
}

impl Exchange {
    pub(crate) fn at_source(
        shared: &mut Shared,
        owner: Owner,
        manifest: Arc<Manifest>,
        blocks: Arc<dyn Blocks>,
    ) -> Self {
        let geometry = manifest.geometry();
        let ledger = Ledger::new(geometry, (0..geometry.blocks()).into());
        Self {
            fresh: Some(FreshSymbols::new(geometry)),
            ..Self::new(shared, owner, manifest, blocks, ledger)
        }
    }

    pub(crate) fn at_peer(
        shared: &mut Shared,
        owner: Owner,
        manifest: Arc<Manifest>,
        download: Arc<dyn Download>,
        resumed: &Resumed,
    ) -> Self {
        let ledger = Ledger::resume(manifest.geometry(), resumed);
        Self { download: Some(download.clone()), ..Self::new(shared, owner, manifest, download, ledger) }
    }

    fn new(
        shared: &mut Shared,
        owner: Owner,
        manifest: Arc<Manifest>,
        blocks: Arc<dyn Blocks>,
        ledger: Ledger,
    ) -> Self {
        let (now, geometry) = (shared.now, manifest.geometry());
        let symbol_size = geometry.symbol_size();
        let max_batch = (geometry.full_block_len().min(MAX_PAYLOAD) / symbol_size) as u32;
        Self {
            owner,
            manifest,
            geometry,
            blocks,
            download: None,
            fresh: None,
            ledger,
            mail: Mail::default(),
            tally: Tally::default(),
            tempo: Tempo { quantum: Duration::ZERO, symbol_size, max_batch },
            duty: Duty::Receive,
            source: None,
            source_symbols_only: false,
            planned_out: BTreeMap::new(),
            shares: BTreeMap::new(),
            fallbacks: Vec::new(),
            inbound: BTreeMap::new(),
            stirred: Turns::default(),
            minters: BTreeSet::new(),
            fresh_from: 0,
            primed: false,
            rotation: shared.rng.u32(..256),
            last_relay_fetch: now,
            relay_block: None,
            last_arrival: now,
            last_inflow_report: now,
            starved: false,
            outbound: BTreeMap::new(),
            backlogged: Turns::default(),
            blocked: BTreeSet::new(),
            unreadable: RangeSet::default(),
            decoding: 0,
            saving: false,
            last_save: now,
            last_corruption: None,
            retrying: BTreeMap::new(),
            warned: BTreeMap::new(),
            banned: BTreeSet::new(),
        }
    }

    pub(crate) fn apply_plan(&mut self, shared: &mut Shared, links: &Links, plan: &Plan) {
        let bytes_per_second = |kbits: u32| f64::from(kbits) * 125.0;
        self.tempo.quantum = plan.quantum.min(MAX_QUANTUM);
        self.source = plan.source;
        self.source_symbols_only = plan.source_symbols_only;
        self.fallbacks.clone_from(&plan.fallbacks);

        let outgoing = plan.edges.iter().filter(|edge| edge.out_kbits > 0);
        self.shares = outgoing.clone().map(|edge| (edge.node, f64::from(edge.out_share) / 255.0)).collect();
        self.planned_out = outgoing.map(|edge| (edge.node, bytes_per_second(edge.out_kbits))).collect();
        self.apply_rates_out(shared);

        if std::mem::replace(&mut self.duty, plan.duty) != plan.duty {
            // Senders learn of a node's lacks only while it receives.
            self.inbound.values_mut().for_each(|edge| edge.reset(inbound::Phase::Down, &mut self.ledger));
        }
        let incoming = plan.edges.iter().filter(|edge| edge.in_kbits > 0);
        self.set_inbound(
            shared,
            links,
            &incoming.map(|edge| (edge.node, bytes_per_second(edge.in_kbits))).collect(),
        );
    }

    pub(crate) fn handle_message(
        &mut self,
        shared: &mut Shared,
        links: &Links,
        from: NodeId,
        message: Message,
        payload: &Bytes,
    ) -> Result<(), Violation> {
        use Message::*;
        let fits = match &message {
            Take(run) | Request(run) | Tainted(run) | Offer(run) | Refused(run) => run.fits(self.geometry),
            Granted { run, .. } => run.is_none_or(|run| run.fits(self.geometry)),
            Symbols(run, _) => run.fits(self.geometry) && payload.len() == self.bytes(run.count),
            Lacks(blocks, _) | Has(blocks) | RequestFresh { blocks, .. } => {
                !blocks.is_empty() && blocks.end <= self.geometry.blocks()
            }
            Lost(block) => *block < self.geometry.blocks(),
            _ => true,
        };
        if !fits {
            return Err(Violation("it named symbols or blocks that the transfer does not have"));
        }
        match message {
            Subscribe
            | Unsubscribe
            | Lacks(..)
            | Take(_)
            | Decline(_)
            | Request(_)
            | RequestFresh { .. }
            | Finishing
            | Cancel
            | Tainted(_) => return self.handle_receiver(shared, links, from, message),
            Symbols(run, provenance) => self.handle_symbols(shared, from, run, provenance, payload),
            other => self.handle_sender(shared, from, other),
        }
        Ok(())
    }

    pub(crate) fn handle_link_down(&mut self, node: NodeId) {
        self.mail.take(node);
        self.drop_outbound(node);
        self.reset_inbound(node, inbound::Phase::Down);
    }

    /// Tells every neighbour that the node is leaving the transfer, and hands over those last messages.
    pub(crate) fn leave(mut self, shared: &mut Shared) -> Mail {
        shared.minter.forget(self.owner.transfer);
        self.outbound.keys().for_each(|&node| self.mail.send(shared.now, node, Message::Gone));
        self.inbound.keys().for_each(|&node| self.mail.send(shared.now, node, Message::Unsubscribe));
        self.mail
    }

    /// The nodes that it needs links to.
    pub(crate) fn senders(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.inbound.iter().filter(|(_, edge)| edge.active).map(|(&node, _)| node)
    }

    /// How many edges share the uplink, and how many the downlink.
    pub(crate) fn edge_counts(&self) -> (usize, usize) {
        (self.outbound.len(), self.inbound.len())
    }

    pub(crate) fn download(&self) -> Option<Arc<dyn Download>> {
        self.download.clone()
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.ledger.is_complete()
    }

    pub(crate) fn held_bytes(&self) -> u64 {
        self.ledger.held_bytes()
    }

    pub(crate) fn tally(&self) -> Tally {
        self.tally
    }

    /// Bytes requested and not yet received.
    pub(crate) fn outstanding_bytes(&self) -> usize {
        self.bytes(self.ledger.outstanding)
    }

    /// Bytes of symbols in memory that disk work under way will free.
    pub(crate) fn pending_bytes(&self) -> usize {
        if self.saving || self.decoding > 0 { self.ledger.resident_bytes() } else { 0 }
    }

    fn bytes(&self, symbols: u32) -> usize {
        symbols as usize * self.tempo.symbol_size
    }

    fn horizon(&self) -> Duration {
        self.tempo.horizon(Duration::ZERO)
    }
}
