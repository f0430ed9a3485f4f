//! The flow of symbols in one transfer. It knows blocks only by their numbers and lengths, and nothing of files.
//!
//! An exchange starts without blocks. Its owner adds them, at any time, and says when the last one has come.

mod drought;
mod peer;
#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_source_node::{
    Blocks, Context, DiskError, Server, Source, VerifiedBlock,
    edge::{EdgeMessage, EdgePlan, OpenLinks, Outbox, Violation},
};
use ratecast_store::Resumed;
use ratecast_wire::{
    Geometry, NodeId,
    blocks::{BlockIndex, BlockTable, BlockTableError},
    control::Tally,
    link::Message,
    units::Rate,
};

use self::peer::Peer;
use crate::{
    Download,
    assembler::{Assembler, Worked},
    fetcher,
    job::Attempt,
    output::Shared,
};

/// A message that can wait for a frame that is going anyway waits for two quanta, or this long if that is longer.
const MIN_MESSAGE_DELAY: Duration = Duration::from_millis(100);
/// How often the rates of incoming edges are reported.
const INFLOW_INTERVAL: Duration = Duration::from_secs(1);
/// The most edges whose rates are reported.
const REPORTED_EDGES: usize = 64;

pub(crate) struct Exchange {
    attempt: Attempt,
    blocks: Arc<dyn Blocks>,
    outbox: Outbox,
    role: Role,
    last_inflow_report: Instant,
}

enum Role {
    Source(Box<Source>),
    Peer(Box<Peer>),
}

/// The result of an exchange's job.
#[derive(Debug)]
pub(crate) enum Outcome {
    /// A block was read to mint from.
    Loaded(BlockIndex, Result<VerifiedBlock, DiskError>),
    Worked(Worked),
}

/// What the parts of an exchange borrow for one call.
struct Env<'a> {
    shared: &'a mut Shared,
    outbox: &'a mut Outbox,
    attempt: &'a Attempt,
}

impl Env<'_> {
    fn serving(&mut self) -> Context<'_> {
        let Shared { now, uplink, minter, .. } = self.shared;
        Context { now: *now, uplink, minter, outbox: self.outbox }
    }

    fn fetching<'b>(&'b mut self, assembler: &'b mut Assembler) -> fetcher::Context<'b> {
        let Shared { now, downlink, .. } = self.shared;
        fetcher::Context { now: *now, downlink, outbox: self.outbox, ledger: assembler.ledger_mut() }
    }
}

impl Role {
    fn server(&self) -> &Server {
        match self {
            Self::Source(source) => source.server(),
            Self::Peer(peer) => &peer.server,
        }
    }

    fn server_mut(&mut self) -> &mut Server {
        match self {
            Self::Source(source) => source.server_mut(),
            Self::Peer(peer) => &mut peer.server,
        }
    }

    fn table(&self) -> &BlockTable {
        match self {
            Self::Source(source) => source.table(),
            Self::Peer(peer) => peer.ledger().table(),
        }
    }
}

impl Exchange {
    /// The source's exchange. Only the symbol size and the full block length of `geometry` count.
    pub(crate) fn at_source(
        shared: &Shared,
        attempt: &Attempt,
        geometry: Geometry,
        blocks: Arc<dyn Blocks>,
    ) -> Self {
        let role = Role::Source(Box::new(Source::new(attempt.transfer(), geometry)));
        Self {
            attempt: attempt.clone(),
            blocks,
            outbox: Outbox::default(),
            role,
            last_inflow_report: shared.now,
        }
    }

    /// A peer's exchange. Only the symbol size and the full block length of `geometry` count.
    pub(crate) fn at_peer(
        shared: &mut Shared,
        attempt: &Attempt,
        geometry: Geometry,
        download: Arc<dyn Download>,
    ) -> Self {
        let mut outbox = Outbox::default();
        let peer = Peer::new(&mut Env { shared, outbox: &mut outbox, attempt }, geometry, download.clone());
        let role = Role::Peer(Box::new(peer));
        Self { attempt: attempt.clone(), blocks: download, outbox, role, last_inflow_report: shared.now }
    }

    /// Appends a block of `len` bytes. The source must be able to read it. A peer fetches it for itself if it is
    /// `needed`, and may fetch it for its receivers in any case.
    pub(crate) fn add_block(
        &mut self,
        shared: &mut Shared,
        len: usize,
        needed: bool,
    ) -> Result<BlockIndex, BlockTableError> {
        let block = match self.split(shared) {
            (Role::Source(source), mut env) => source.add_block(&mut env.serving(), len)?,
            (Role::Peer(peer), _) => peer.add_block(len)?,
        };
        if needed {
            self.need(shared, block);
        }
        Ok(block)
    }

    /// Makes a peer need a block that has been added. If it was complete, its edges open again at the next tick.
    pub(crate) fn need(&mut self, shared: &mut Shared, block: BlockIndex) {
        if let (Role::Peer(peer), mut env) = self.split(shared) {
            peer.need(&mut env, block);
        }
    }

    /// Gives a peer what is on its disk already. Blocks that have not been added are passed over, so this is called
    /// after adding them, and before the node next advances.
    pub(crate) fn resume(&mut self, shared: &mut Shared, resumed: &Resumed) {
        if let (Role::Peer(peer), mut env) = self.split(shared) {
            peer.resume(&mut env, resumed);
        }
    }

    /// Records that no more blocks will be added.
    pub(crate) fn close_table(&mut self, shared: &Shared) {
        match &mut self.role {
            Role::Source(source) => source.close_table(),
            Role::Peer(peer) => peer.close_table(shared.now),
        }
    }

    /// Records that no more blocks will become needed, so that a peer is complete once it holds those that are.
    pub(crate) fn close_needs(&mut self) {
        if let Role::Peer(peer) = &mut self.role {
            peer.close_needs();
        }
    }

    pub(crate) fn apply_plan(&mut self, shared: &mut Shared, links: &impl OpenLinks, plan: EdgePlan) {
        let (role, mut env) = self.split(shared);
        role.server_mut().apply_plan(&env.serving(), &plan);
        if let Role::Peer(peer) = role {
            peer.apply_plan(&mut env, links, plan);
        }
    }

    pub(crate) fn handle_link_up(&mut self, shared: &mut Shared, links: &impl OpenLinks, node: NodeId) {
        if let (Role::Peer(peer), mut env) = self.split(shared) {
            peer.handle_link_up(&mut env, links, node);
        }
    }

    pub(crate) fn handle_link_down(&mut self, node: NodeId) {
        self.outbox.take(node);
        self.role.server_mut().remove(node);
        if let Role::Peer(peer) = &mut self.role {
            peer.handle_link_down(node);
        }
    }

    pub(crate) fn handle_message(
        &mut self,
        shared: &mut Shared,
        links: &impl OpenLinks,
        from: NodeId,
        message: Message,
        payload: &Bytes,
    ) -> Result<(), Violation> {
        let (role, mut env) = self.split(shared);
        match (EdgeMessage::parse(message, payload, role.table())?, role) {
            (Some(EdgeMessage::FromReceiver(message)), Role::Source(source)) => {
                source.handle(&mut env.serving(), links, from, message)?
            }
            (Some(EdgeMessage::FromReceiver(message)), Role::Peer(peer)) => {
                peer.handle_receiver(&mut env, links, from, message)?
            }
            (Some(EdgeMessage::FromSender(message)), Role::Peer(peer)) => {
                peer.handle_sender(&mut env, from, message)
            }
            (Some(EdgeMessage::FromSender(_)), Role::Source(_)) | (None, _) => {}
        }
        self.start_loads(shared);
        Ok(())
    }

    /// Takes the result of a job. An error means that the source can no longer read its blocks.
    pub(crate) fn handle_outcome(
        &mut self,
        shared: &mut Shared,
        links: &impl OpenLinks,
        outcome: Outcome,
    ) -> Result<(), DiskError> {
        let (role, mut env) = self.split(shared);
        match (outcome, role) {
            (Outcome::Loaded(block, loaded), role) => {
                role.server_mut().finish_load(&mut env.serving(), block, loaded.as_ref().ok().cloned());
                match (loaded, role) {
                    (Err(error), Role::Source(_)) => return Err(error),
                    (Err(error), Role::Peer(peer)) => peer.handle_unreadable(&mut env, block, &error),
                    (Ok(_), _) => {}
                }
            }
            (Outcome::Worked(worked), Role::Peer(peer)) => peer.handle_worked(&mut env, links, worked),
            (Outcome::Worked(_), Role::Source(_)) => {}
        }
        Ok(())
    }

    /// Starts the decodes and saves that are due.
    pub(crate) fn start_disk_work(&mut self, shared: &mut Shared) {
        if let (Role::Peer(peer), mut env) = self.split(shared) {
            peer.start_disk_work(&mut env);
        }
    }

    pub(crate) fn tick(&mut self, shared: &mut Shared, links: &impl OpenLinks) {
        let (role, mut env) = self.split(shared);
        let max_delay = MIN_MESSAGE_DELAY.max(2 * role.server().batching().quantum);
        env.outbox.flush_stale(env.shared.now, max_delay);
        role.server_mut().tick(&env.serving(), links);
        if let Role::Peer(peer) = role {
            peer.tick(&mut env, links, max_delay);
        }
    }

    /// The outgoing edge with requests whose turn comes first, and the virtual time of that turn.
    pub(crate) fn next_to_serve(&self, shared: &Shared) -> Option<(f64, NodeId)> {
        self.role.server().next_turn(&shared.uplink)
    }

    /// Answers the next request of `node` with about `bytes` at most, unless it has to wait or is refused.
    pub(crate) fn serve(
        &mut self,
        shared: &mut Shared,
        node: NodeId,
        bytes: usize,
    ) -> Option<(Message, Bytes)> {
        let _span = self.attempt.enter();
        let answer = match self.split(shared) {
            (Role::Source(source), mut env) => source.serve(&mut env.serving(), node, bytes),
            (Role::Peer(peer), mut env) => peer.serve(&mut env, node, bytes),
        };
        self.start_loads(shared);
        answer
    }

    /// The incoming edge that may have something to request and whose turn comes first, and the time of that turn.
    pub(crate) fn next_to_ask(&mut self, shared: &Shared) -> Option<(f64, NodeId)> {
        let Role::Peer(peer) = &mut self.role else { return None };
        peer.fetcher_mut().next_turn(&shared.downlink)
    }

    /// Makes one request of `node` if there is any to make, of about `bytes` at most, and returns its size.
    pub(crate) fn ask(&mut self, shared: &mut Shared, node: NodeId, bytes: usize) -> usize {
        let (Role::Peer(peer), mut env) = self.split(shared) else { return 0 };
        peer.ask(&mut env, node, bytes)
    }

    /// A neighbour to which a frame has to go now.
    pub(crate) fn next_urgent(&self) -> Option<NodeId> {
        self.outbox.next_urgent()
    }

    /// All that waits to go to `node`, with the lacks that have changed since it was last told.
    pub(crate) fn take_messages(&mut self, shared: &Shared, node: NodeId) -> Vec<Message> {
        let mut messages = self.outbox.take(node);
        if let Role::Peer(peer) = &mut self.role {
            messages.extend(peer.take_lacks(shared.now, node));
        }
        messages
    }

    /// Tells every neighbour that the node is leaving the transfer, and hands over those last messages.
    pub(crate) fn leave(mut self, shared: &mut Shared) -> Outbox {
        tracing::debug!(tally = ?self.tally(), unsent_bytes = self.unsent_bytes(), "leaving the exchange");
        let (role, mut env) = self.split(shared);
        role.server().leave(&mut env.serving());
        if let Role::Peer(peer) = role {
            peer.leave(&mut env);
        }
        self.outbox
    }

    /// The nodes that it needs links to.
    pub(crate) fn senders(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.peer().into_iter().flat_map(|peer| peer.fetcher().active_senders())
    }

    /// How many edges share the uplink, and how many the downlink.
    pub(crate) fn edge_counts(&self) -> (usize, usize) {
        (self.role.server().edge_count(), self.peer().map_or(0, |peer| peer.fetcher().edge_count()))
    }

    /// Whether the node holds every block that it will ever need. The source always does.
    pub(crate) fn is_complete(&self) -> bool {
        self.peer().is_none_or(|peer| peer.ledger().needs().is_complete())
    }

    /// Bytes held of the blocks that the node needs, as blocks or as symbols.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.peer().map_or(self.role.table().bytes(), |peer| peer.ledger().needs().held_bytes())
    }

    /// At the source, bytes of its blocks that it has never sent. See [`Source::unsent_bytes`].
    pub(crate) fn unsent_bytes(&self) -> u64 {
        let Role::Source(source) = &self.role else { return 0 };
        source.unsent_bytes()
    }

    /// The blocks that have been added.
    pub(crate) fn table(&self) -> &BlockTable {
        self.role.table()
    }

    /// Whether a peer can mint every block that has been added.
    pub(crate) fn holds_every_block(&self) -> bool {
        self.peer().is_some_and(|peer| peer.ledger().verified().len() == self.table().len())
    }

    /// Whether a peer holds every block that it is known to need.
    pub(crate) fn awaits_no_block(&self) -> bool {
        self.peer().is_none_or(|peer| peer.ledger().needs().are_met())
    }

    pub(crate) fn tally(&self) -> Tally {
        self.peer().map(Peer::tally).unwrap_or_default()
    }

    /// Bytes that were requested and have not arrived.
    pub(crate) fn outstanding_bytes(&self) -> usize {
        self.peer().map_or(0, |peer| peer.fetcher().outstanding_bytes())
    }

    /// Bytes of symbols in memory that the disk work under way will free.
    pub(crate) fn pending_bytes(&self) -> usize {
        self.peer().map_or(0, Peer::pending_bytes)
    }

    /// The measured rates of the busiest incoming edges, if it is time to report them.
    pub(crate) fn take_inflows(&mut self, now: Instant) -> Option<Vec<(NodeId, Rate)>> {
        let elapsed =
            now.checked_duration_since(self.last_inflow_report).filter(|&time| time >= INFLOW_INTERVAL)?;
        self.last_inflow_report = now;
        let Role::Peer(peer) = &mut self.role else { return Some(Vec::new()) };
        let rate =
            |bytes: u64| Rate::from_bits_per_second((8.0 * bytes as f64 / elapsed.as_secs_f64()) as u64);
        let mut inflows: Vec<_> =
            peer.fetcher_mut().take_arrivals().map(|(node, bytes)| (node, rate(bytes))).collect();
        inflows.sort_by_key(|&(_, rate)| Reverse(rate));
        inflows.truncate(REPORTED_EDGES);
        if !inflows.is_empty() {
            let _span = self.attempt.enter();
            tracing::debug!(
                rate = %format_args!("{:.1}", Rate::from_bits_per_second(inflows.iter().map(|(_, rate)| rate.bits_per_second()).sum())),
                senders = inflows.iter().filter(|(_, rate)| *rate > Rate::default()).count(),
                requested_bytes = self.outstanding_bytes(),
                bytes_waiting_for_disk = self.pending_bytes(),
                "receiving"
            );
        }
        Some(inflows)
    }

    fn peer(&self) -> Option<&Peer> {
        let Role::Peer(peer) = &self.role else { return None };
        Some(peer)
    }

    fn split<'a>(&'a mut self, shared: &'a mut Shared) -> (&'a mut Role, Env<'a>) {
        (&mut self.role, Env { shared, outbox: &mut self.outbox, attempt: &self.attempt })
    }

    fn start_loads(&mut self, shared: &mut Shared) {
        for load in self.role.server_mut().take_loads() {
            let blocks = self.blocks.clone();
            self.attempt.spawn(shared, move || Ok(Outcome::Loaded(load.block(), load.run(&*blocks))));
        }
    }
}
