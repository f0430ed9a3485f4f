//! A node's part in one transfer, from its first plan to its end.
//!
//! [`Transfer`] has what every kind of transfer shares: the plan, the stage, the exchange, and failing and trying
//! again. [`Plain`] knows what the blocks are, and what becomes of them.

mod manifest_fetch;
pub(crate) mod plain;
mod retry;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_source_node::{
    Blocks,
    edge::{EdgePlan, MAX_QUANTUM, Violation},
};
use ratecast_wire::{
    Manifest, NodeId,
    control::{Duty, Edge, Plan, Progress, Stage},
    link::Message,
};

use self::{plain::Plain, retry::Retry};
use crate::{
    Disk, Event,
    exchange::Exchange,
    job::{Attempt, AttemptId, Failure, Outcome},
    links::{Links, Need},
    output::Shared,
};

/// The link of an edge that is not needed yet is dialled within this many quanta. Plans look 12 quanta ahead.
const DIAL_JITTER_QUANTA: u32 = 8;
/// The most bytes of a reason that a report with every transfer in it has room for.
const MAX_REASON_LEN: usize = 512;

pub(crate) struct Transfer {
    attempt: Attempt,
    plan: Plan,
    stage: Stage,
    kind: Plain,
    pub(crate) exchange: Option<Exchange>,
    /// Whether a job is giving the copy its final name.
    publishing: bool,
    retry: Retry,
}

/// What a kind of transfer borrows for one call.
struct Context<'a> {
    shared: &'a mut Shared,
    links: &'a mut Links,
    attempt: &'a Attempt,
    plan: &'a Plan,
}

/// What a kind of transfer tells its [`Transfer`].
enum Milestone {
    /// The node can now tell others what the transfer holds.
    Described,
    /// The disk is ready, and symbols can flow.
    Opened(Box<Exchange>),
    /// The copy has its final name. It is `unchanged` if an identical one was there already.
    Delivered { path: PathBuf, unchanged: bool },
}

impl Context<'_> {
    fn send(&mut self, to: NodeId, message: Message, payload: Bytes) {
        self.links.send(self.shared, to, self.attempt.transfer(), vec![message], payload);
    }
}

impl Transfer {
    pub(crate) fn at_peer(shared: &mut Shared, plan: Plan) -> Self {
        let receives = plan.duty == Duty::Receive;
        shared.emit(Event::Started { transfer: plan.transfer, content: plan.content.clone(), receives });
        let kind = Plain::at_peer(shared, &plan.content);
        Self::new(shared, plan, Stage::Preparing, kind)
    }

    pub(crate) fn at_source(
        shared: &mut Shared,
        links: &mut Links,
        plan: Plan,
        manifest: &Arc<Manifest>,
        blocks: Arc<dyn Blocks>,
    ) -> Result<Self, Failure> {
        let mut transfer = Self::new(shared, plan, Stage::Done, Plain::at_source(manifest.clone()));
        let exchange = Plain::source_exchange(&mut transfer.split(shared, links).1, manifest, blocks)?;
        transfer.start_exchange(shared, links, exchange);
        Ok(transfer)
    }

    fn new(shared: &mut Shared, plan: Plan, stage: Stage, kind: Plain) -> Self {
        let attempt = Attempt::new(shared, plan.transfer);
        let _span = attempt.enter();
        log_plan(&plan);
        Self { attempt, plan, stage, kind, exchange: None, publishing: false, retry: Retry::default() }
    }

    /// The attempt whose jobs count.
    pub(crate) fn attempt(&self) -> AttemptId {
        self.attempt.id()
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn stage(&self) -> &Stage {
        &self.stage
    }

    /// Whether it has anything to do at every tick.
    pub(crate) fn is_active(&self) -> bool {
        let has_edges = self.exchange.as_ref().is_some_and(|exchange| exchange.edge_counts() != (0, 0));
        has_edges || matches!(self.stage, Stage::Preparing | Stage::Receiving) || !self.plan.edges.is_empty()
    }

    /// Whether the node knows what the transfer holds. It dials its planned neighbours only then.
    pub(crate) fn is_described(&self) -> bool {
        self.kind.symbol_size().is_some()
    }

    /// Whether the copy is getting its final name, or has it and its hook is running.
    pub(crate) fn is_delivering(&self) -> bool {
        self.publishing || self.stage == Stage::Delivered
    }

    /// When it will try again after a failure.
    pub(crate) fn retry_due(&self) -> Option<Instant> {
        self.retry.due()
    }

    /// The quantum of its edges, or zero while it has none yet.
    pub(crate) fn quantum(&self) -> Duration {
        self.exchange.as_ref().map_or(Duration::ZERO, |_| self.plan.quantum.min(MAX_QUANTUM))
    }

    /// Makes the next plan count whatever its epoch, since a coordinator that restarts may count anew.
    pub(crate) fn forget_epoch(&mut self) {
        self.plan.epoch = 0;
    }

    pub(crate) fn handle_plan(&mut self, shared: &mut Shared, links: &Links, plan: Plan) {
        let _span = self.attempt.enter();
        if plan.epoch >= self.plan.epoch && plan.content == self.plan.content {
            log_plan(&plan);
            self.plan = plan;
            if let Some(exchange) = &mut self.exchange {
                exchange.apply_plan(shared, links, EdgePlan::from(&self.plan));
            }
        }
    }

    /// The nodes that the node `own` needs links to. Of two peers the lower id dials first, and peers dial the source.
    pub(crate) fn neighbours(&self, own: NodeId) -> impl Iterator<Item = (NodeId, Need)> + '_ {
        let holder = self.kind.holder(&self.plan.fallbacks);
        let senders = self.exchange.iter().flat_map(Exchange::senders);
        let unplanned =
            senders.filter(|node| self.plan.edges.binary_search_by_key(node, |edge| edge.node).is_err());
        // Handshakes with other peers would only delay the manifest, and with it the source's first symbols.
        let planned = self.plan.edges.iter().filter_map(move |edge| {
            let source = self.plan.source;
            let dials_first = source == Some(edge.node) || (own < edge.node && source != Some(own));
            Some((
                edge.node,
                Need { dials_first, dial_jitter: self.dial_jitter(edge, self.kind.symbol_size()?) },
            ))
        });
        let known_only_here = Need { dials_first: true, dial_jitter: Duration::ZERO };
        let unplanned = holder.into_iter().chain(unplanned).map(move |node| (node, known_only_here));
        planned.chain(unplanned).filter(move |&(node, _)| node != own)
    }

    /// An edge that is to move less than half a symbol in a quantum is there for a later epoch, and can wait.
    fn dial_jitter(&self, edge: &Edge, symbol_size: usize) -> Duration {
        let quantum = self.plan.quantum.min(MAX_QUANTUM);
        let batch_bits = 1000.0 * f64::from(edge.in_kbits.max(edge.out_kbits)) * quantum.as_secs_f64();
        if batch_bits / 8.0 < symbol_size as f64 / 2.0 {
            DIAL_JITTER_QUANTA * quantum
        } else {
            Duration::ZERO
        }
    }

    pub(crate) fn handle_link_down(&mut self, node: NodeId) {
        self.kind.handle_link_down(node);
        self.exchange.iter_mut().for_each(|exchange| exchange.handle_link_down(node));
    }

    pub(crate) fn handle_message(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        from: NodeId,
        message: Message,
        payload: &Bytes,
    ) -> Result<(), Violation> {
        let _span = self.attempt.enter();
        let (kind, mut cx) = self.split(shared, links);
        match (kind.handle_message(&mut cx, from, message, payload)?, &mut self.exchange) {
            (Some(message), Some(exchange)) => {
                exchange.handle_message(shared, links, from, message, payload)?
            }
            (Some(Message::Subscribe), None) => links.note_early(from, self.plan.transfer),
            _ => {}
        }
        Ok(())
    }

    /// Requests the next part of the manifest, of `most` bytes at most, and returns its size.
    pub(crate) fn ask_for_manifest(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        most: u32,
    ) -> Option<usize> {
        let (kind, mut cx) = self.split(shared, links);
        kind.request_part(&mut cx, most)
    }

    pub(crate) fn owes_manifest(&self) -> bool {
        self.kind.owes_part()
    }

    /// Sends up to `most` bytes of manifest to whoever has waited longest, and returns how many.
    pub(crate) fn serve_manifest(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        most: usize,
    ) -> Option<usize> {
        let (kind, mut cx) = self.split(shared, links);
        kind.serve_part(&mut cx, most)
    }

    /// Starts the jobs that are due. A download is begun only if `disk` is given.
    pub(crate) fn advance(&mut self, shared: &mut Shared, links: &mut Links, disk: Option<&Arc<dyn Disk>>) {
        // A peer that tries again stays failed until its download has begun, so that plans do not change in vain.
        if self.retry.take_due(shared.now) {
            self.retry.start_preparing(shared.now);
            self.kind.reopen();
        }
        if let Some(disk) = disk {
            if self.stage == Stage::Preparing && self.is_described() {
                self.retry.start_preparing(shared.now);
            }
            let (kind, mut cx) = self.split(shared, links);
            kind.begin(&mut cx, disk);
        }
        self.exchange.iter_mut().for_each(|exchange| exchange.start_disk_work(shared));
    }

    /// Takes the result of a job of the current attempt.
    pub(crate) fn handle_outcome(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        outcome: Outcome,
    ) -> Result<(), Failure> {
        let _span = self.attempt.enter();
        match (outcome, &mut self.exchange) {
            (Outcome::Exchange(outcome), Some(exchange)) => {
                exchange.handle_outcome(shared, links, outcome)?
            }
            (Outcome::Exchange(_), None) => {}
            (Outcome::Plain(outcome), _) => {
                let (kind, mut cx) = self.split(shared, links);
                if let Some(milestone) = kind.handle_outcome(&mut cx, outcome)? {
                    self.reach(shared, links, milestone);
                }
            }
        }
        self.publish_if_complete(shared, links);
        Ok(())
    }

    pub(crate) fn handle_hook(&mut self, result: Result<(), String>) {
        if self.stage == Stage::Delivered {
            self.stage = result.map_or_else(|error| Stage::HookFailed(shorten(error)), |()| Stage::Done);
        }
    }

    /// Records that a job failed after the transfer had ended, so that the copy is not waited for.
    pub(crate) fn abandon_publishing(&mut self) {
        self.publishing = false;
    }

    /// Ends the current attempt. The transfer stays on record, so that the coordinator hears why, and it is tried
    /// again if the cause may pass.
    pub(crate) fn fail(&mut self, shared: &mut Shared, links: &mut Links, failure: &Failure) {
        let _span = self.attempt.enter();
        self.stop(shared, links);
        self.kind.close();
        (self.attempt, self.publishing) = (Attempt::new(shared, self.plan.transfer), false);
        let retry_in = failure.is_transient().then(|| self.retry.schedule(shared.now));
        tracing::debug!(?retry_in, "the attempt failed: {failure}");
        let reason = failure.to_string();
        let before = std::mem::replace(&mut self.stage, Stage::Failed(shorten(reason.clone())));
        if !matches!(before, Stage::Failed(_)) {
            shared.emit(Event::Failed(self.plan.transfer, reason));
        }
    }

    /// Leaves the transfer. A receiver's partial data is kept for another time, and a helper's is removed.
    /// A copy that is being published may still get its final name: see [`Self::is_delivering`].
    pub(crate) fn end(&mut self, shared: &mut Shared, links: &mut Links) {
        let _span = self.attempt.enter();
        if self.plan.duty != Duty::Receive && matches!(self.stage, Stage::Receiving | Stage::Holding) {
            let (kind, mut cx) = self.split(shared, links);
            kind.discard(&mut cx);
        }
        self.stop(shared, links);
    }

    pub(crate) fn tick(&mut self, shared: &mut Shared, links: &Links) {
        let _span = self.attempt.enter();
        self.kind.tick(shared);
        self.exchange.iter_mut().for_each(|exchange| exchange.tick(shared, links));
    }

    pub(crate) fn progress(&self) -> Progress {
        let (held_bytes, tally) =
            self.exchange.as_ref().map(|e| (e.held_bytes(), e.tally())).unwrap_or_default();
        let set_aside = self.kind.set_aside().map(shorten);
        Progress { stage: self.stage.clone(), held_bytes, tally, set_aside, ..Progress::default() }
    }

    fn split<'a>(&'a mut self, shared: &'a mut Shared, links: &'a mut Links) -> (&'a mut Plain, Context<'a>) {
        (&mut self.kind, Context { shared, links, attempt: &self.attempt, plan: &self.plan })
    }

    fn reach(&mut self, shared: &mut Shared, links: &mut Links, milestone: Milestone) {
        let transfer = self.plan.transfer;
        match milestone {
            Milestone::Described => links.announce_ready(shared, transfer),
            Milestone::Opened(exchange) => {
                tracing::debug!(held_bytes = exchange.held_bytes(), "the disk is ready");
                if matches!(std::mem::replace(&mut self.stage, Stage::Receiving), Stage::Failed(_)) {
                    shared.emit(Event::Recovered(transfer));
                }
                self.retry.finish_preparing(shared.now);
                self.start_exchange(shared, links, *exchange);
            }
            Milestone::Delivered { path, unchanged } => {
                tracing::debug!("the copy has its final name");
                (self.stage, self.publishing) = (Stage::Delivered, false);
                shared.emit(Event::Delivered {
                    transfer,
                    content: self.plan.content.clone(),
                    path,
                    unchanged,
                });
            }
        }
    }

    fn start_exchange(&mut self, shared: &mut Shared, links: &mut Links, mut exchange: Exchange) {
        exchange.apply_plan(shared, links, EdgePlan::from(&self.plan));
        self.exchange = Some(exchange);
        links.announce_ready(shared, self.plan.transfer);
    }

    /// Cancels the attempt's jobs, and leaves the exchange.
    fn stop(&mut self, shared: &mut Shared, links: &mut Links) {
        self.attempt.cancellation().cancel();
        let Some(exchange) = self.exchange.take() else { return };
        let mut outbox = exchange.leave(shared);
        while let Some(node) = outbox.next_urgent() {
            links.send(shared, node, self.plan.transfer, outbox.take(node), Bytes::new());
        }
    }

    fn publish_if_complete(&mut self, shared: &mut Shared, links: &mut Links) {
        if self.stage != Stage::Receiving || !self.exchange.as_ref().is_some_and(Exchange::is_complete) {
            return;
        }
        tracing::debug!("every needed block is verified");
        (self.stage, self.publishing) = (Stage::Holding, self.plan.duty != Duty::RelayOnly);
        if self.publishing {
            let (kind, mut cx) = self.split(shared, links);
            kind.publish(&mut cx);
        }
    }
}

/// A process that is stopping does not wait for a long job to finish.
impl Drop for Transfer {
    fn drop(&mut self) {
        self.attempt.cancellation().cancel();
    }
}

fn log_plan(plan: &Plan) {
    tracing::debug!(
        epoch = plan.epoch,
        duty = ?plan.duty,
        quantum = ?plan.quantum,
        edges = plan.edges.len(),
        in_kbits = plan.edges.iter().map(|edge| u64::from(edge.in_kbits)).sum::<u64>(),
        out_kbits = plan.edges.iter().map(|edge| u64::from(edge.out_kbits)).sum::<u64>(),
        "new plan"
    );
}

fn shorten(mut reason: String) -> String {
    reason.truncate(reason.floor_char_boundary(MAX_REASON_LEN));
    reason
}
