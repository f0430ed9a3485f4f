//! A node's part in one transfer, from its first plan to its end.
//!
//! [`Transfer`] has what every kind of transfer shares: the plan, the stage, the exchange, and failing and trying
//! again. Its [`Kind`] knows what the blocks are, and what becomes of them.

mod description;
mod kind;
mod plain;
mod retry;
mod unpacking;

use std::{
    collections::BTreeSet,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_content::log::Log;
use ratecast_source_node::{
    Packer,
    edge::{EdgePlan, MAX_QUANTUM, OpenLinks, Violation},
};
use ratecast_store::Resumed;
use ratecast_wire::{
    Manifest, NodeId,
    control::{Content, Duty, Edge, Plan, Progress, Stage},
    link::Message,
};

use self::{
    description::{Fetch, Requests},
    kind::Kind,
    plain::Plain,
    retry::Retry,
};
use crate::{
    Disk, Download, Event,
    exchange::Exchange,
    job::{self, Attempt, AttemptId, Failure},
    links::{Links, Need},
    output::Shared,
    publications::Form,
};

/// The link of an edge that is not needed yet is dialled within this many quanta. Plans look 12 quanta ahead.
const DIAL_JITTER_QUANTA: u32 = 8;
/// The most bytes of a reason that a report with every transfer in it has room for.
const MAX_REASON_LEN: usize = 512;

pub(crate) struct Transfer {
    attempt: Attempt,
    plan: Plan,
    stage: Stage,
    kind: Kind,
    fetch: Fetch,
    requests: Requests,
    pub(crate) exchange: Option<Exchange>,
    /// Whether a job is giving the copy its final name.
    publishing: bool,
    retry: Retry,
    /// The stage that it had reached with an earlier edition, if that had delivered the copy.
    delivered_before: Option<Stage>,
    /// Whether an attempt ended while it was publishing. A copy that is found in place may then be new.
    may_have_replaced: bool,
    /// Whether the user has been told that the source has gone before it had described everything.
    starved: bool,
}

/// What is news to the coordinator whenever it changes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Headline {
    stage: Stage,
    holds_pack: bool,
    packed_bytes: Option<u64>,
}

/// What a kind of transfer borrows for one call.
struct Context<'a> {
    shared: &'a mut Shared,
    attempt: &'a Attempt,
    plan: &'a Plan,
}

/// The result of a job that is not the exchange's.
pub(crate) enum Outcome {
    /// The manifest is `None` if the bytes were not the ones that the source published.
    Parsed(Option<Arc<Manifest>>),
    Begun(Arc<dyn Download>, Resumed),
    Read(unpacking::Read),
    Published(PathBuf),
    Removed,
}

impl Transfer {
    pub(crate) fn at_peer(shared: &mut Shared, plan: Plan) -> Self {
        let receives = plan.duty == Duty::Receive;
        shared.emit(Event::Started { transfer: plan.transfer, content: plan.content.clone(), receives });
        let kind = Kind::at_peer(&plan.content);
        Self::new(shared, plan, Stage::Preparing, kind)
    }

    /// A peer's part in a new edition of the transfer that `old` has left. It reuses what it has on disk.
    pub(crate) fn after(old: &Self, shared: &mut Shared, plan: Plan) -> Self {
        // A peer that had failed stays failed until it has got further, as when it tries again.
        let stage = if matches!(old.stage, Stage::Failed(_)) { old.stage.clone() } else { Stage::Preparing };
        let kind = Kind::at_peer(&plan.content);
        let mut transfer = Self::new(shared, plan, stage, kind);
        transfer.delivered_before =
            old.has_delivered().then(|| old.stage.clone()).or(old.delivered_before.clone());
        transfer.may_have_replaced = old.publishing || old.may_have_replaced;
        transfer
    }

    pub(crate) fn at_source(
        shared: &mut Shared,
        links: &mut Links,
        plan: Plan,
        form: &Form,
    ) -> Result<Self, Failure> {
        let kind = match form {
            Form::Plain(manifest, _) => Kind::Plain(Plain::at_source(manifest.clone())),
            Form::Packed(packer) => Kind::Packing(Log::default(), packer.catalog().outline().geometry()),
        };
        let mut transfer = Self::new(shared, plan, Stage::Done, kind);
        let mut cx = transfer.split(shared).1;
        let exchange = match form {
            Form::Plain(manifest, blocks) => Plain::source_exchange(&mut cx, manifest, blocks.clone())?,
            Form::Packed(packer) => Exchange::at_source(
                cx.shared,
                cx.attempt,
                packer.catalog().outline().geometry(),
                packer.blocks(),
            ),
        };
        transfer.start_exchange(shared, links, exchange);
        if let Form::Packed(packer) = form {
            transfer.follow(shared, packer)?;
        }
        Ok(transfer)
    }

    fn new(shared: &mut Shared, plan: Plan, stage: Stage, kind: Kind) -> Self {
        let attempt = Attempt::new(shared, plan.transfer);
        let _span = attempt.enter();
        log_plan(&plan);
        Self {
            attempt,
            plan,
            stage,
            kind,
            fetch: Fetch::new(shared.now),
            requests: Requests::default(),
            exchange: None,
            publishing: false,
            retry: Retry::default(),
            delivered_before: None,
            may_have_replaced: false,
            starved: false,
        }
    }

    /// At the source, takes over the pieces and the blocks that `packer` has gained.
    pub(crate) fn follow(&mut self, shared: &mut Shared, packer: &Packer) -> Result<(), Failure> {
        let (Kind::Packing(log, _), Some(exchange)) = (&mut self.kind, &mut self.exchange) else {
            return Ok(());
        };
        log.catch_up(packer.log());
        for &len in &packer.block_lens()[exchange.table().len() as usize..] {
            exchange.add_block(shared, len as usize, true)?;
        }
        Ok(())
    }

    /// The attempt whose jobs count.
    pub(crate) fn attempt(&self) -> AttemptId {
        self.attempt.id()
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Whether it has anything to do at every tick.
    pub(crate) fn is_active(&self) -> bool {
        let has_edges = self.exchange.as_ref().is_some_and(|exchange| exchange.edge_counts() != (0, 0));
        has_edges
            || matches!(self.stage, Stage::Preparing | Stage::Receiving)
            || self.kind.expects_more()
            || !self.plan.edges.is_empty()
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
        self.kind.ask_again();
    }

    /// Takes a plan for the same edition.
    pub(crate) fn handle_plan(&mut self, shared: &mut Shared, links: &mut Links, plan: Plan) {
        let _span = self.attempt.enter();
        log_plan(&plan);
        self.plan = plan;
        if self.plan.duty == Duty::Receive && self.is_relay_only() {
            tracing::debug!("the peer is to get a copy after all");
            self.end_attempt(shared, links);
            self.kind.reopen();
            self.stage = Stage::Preparing;
        }
        if let Some(exchange) = &mut self.exchange {
            exchange.apply_plan(shared, links, EdgePlan::from(&self.plan));
        }
    }

    /// The nodes that the node `own` needs links to. Of two peers the lower id dials first, and peers dial the source.
    pub(crate) fn neighbours(&self, own: NodeId) -> impl Iterator<Item = (NodeId, Need)> + '_ {
        let holder = self.holder();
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
        self.requests.remove(node);
        self.fetch.forget_request(node);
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
        match (message, &mut self.exchange) {
            (Message::RequestManifest(part), _) => {
                let limit =
                    self.plan.content.packing.map_or(self.plan.content.manifest_len, |_| Log::MAX_LEN);
                self.requests.add(from, part, limit)?;
            }
            (Message::Manifest(offset), _) => self.take_part(shared, from, offset, payload),
            (Message::Subscribe, None) => links.note_early(from, self.plan.channel()),
            (message, exchange) => {
                if message == Message::Ready {
                    self.fetch.forget_request(from);
                }
                if let Some(exchange) = exchange {
                    exchange.handle_message(shared, links, from, message, payload)?;
                }
            }
        }
        Ok(())
    }

    /// Requests the next part of the description, of `most` bytes at most. Returns how many bytes are sure to come.
    pub(crate) fn ask_for_description(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        most: u32,
    ) -> Option<usize> {
        let holder = self.holder().filter(|&holder| links.rtt(holder).is_some())?;
        let part = self.fetch.next_request(holder, self.kind.unfetched(), most)?;
        let sure = if self.plan.content.packing.is_some() { 0 } else { part.len() };
        links.send(shared, holder, self.plan.channel(), vec![Message::RequestManifest(part)], Bytes::new());
        Some(sure)
    }

    pub(crate) fn owes_description(&self) -> bool {
        self.requests.can_answer(self.kind.described())
    }

    /// Sends up to `most` bytes of the description to whoever has waited longest, and returns how many.
    pub(crate) fn serve_description(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        most: usize,
    ) -> Option<usize> {
        let (node, part) = self.requests.next(self.kind.described(), most)?;
        let (message, bytes) = (Message::Manifest(part.start), self.kind.description(part.clone()));
        links.send(shared, node, self.plan.channel(), vec![message], bytes);
        Some(part.len())
    }

    /// Starts the jobs that are due. A download is begun only if `disk` is given.
    pub(crate) fn advance(&mut self, shared: &mut Shared, disk: Option<&Arc<dyn Disk>>) {
        // A peer that tries again stays failed until its download has begun, so that plans do not change in vain.
        if self.retry.take_due(shared.now) {
            self.retry.start_preparing(shared.now);
            self.kind.reopen();
        }
        if disk.is_some() && self.stage == Stage::Preparing && self.kind.symbol_size().is_some() {
            self.retry.start_preparing(shared.now);
        }
        let (kind, mut cx) = self.split(shared);
        kind.advance(&mut cx, disk);
        self.exchange.iter_mut().for_each(|exchange| exchange.start_disk_work(shared));
    }

    /// Takes the result of a job of the current attempt.
    pub(crate) fn handle_outcome(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        outcome: job::Outcome,
    ) -> Result<(), Failure> {
        let _span = self.attempt.enter();
        match (outcome, &mut self.exchange) {
            (job::Outcome::Exchange(outcome), Some(exchange)) => {
                exchange.handle_outcome(shared, links, outcome)?
            }
            (job::Outcome::Transfer(outcome), _) => self.handle_own_outcome(shared, links, outcome)?,
            (job::Outcome::Exchange(_) | job::Outcome::Publication(_), _) => {}
        }
        self.publish_if_complete(shared);
        Ok(())
    }

    pub(crate) fn handle_hook(&mut self, result: Result<(), String>) {
        let stage = self.delivered_before.as_mut().unwrap_or(&mut self.stage);
        if *stage == Stage::Delivered {
            *stage = result.map_or_else(|error| Stage::HookFailed(shorten(error)), |()| Stage::Done);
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
        self.end_attempt(shared, links);
        if self.has_delivered() {
            return tracing::warn!("the copy is here, but this peer can no longer relay it: {failure}");
        }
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
        let unwanted = self.plan.duty != Duty::Receive
            && matches!(self.stage, Stage::Preparing | Stage::Receiving | Stage::Holding);
        if let Some(download) = self.kind.download().filter(|_| unwanted) {
            self.attempt.spawn(shared, move || Ok(download.discard().map(|()| Outcome::Removed)?));
        }
        if let (Kind::Unpacking(unpacking), mut cx) = self.split(shared) {
            unpacking.remove_pack(&mut cx);
        }
        self.stop(shared, links);
    }

    pub(crate) fn tick(&mut self, shared: &mut Shared, links: &Links) {
        let _span = self.attempt.enter();
        let expected = self.kind.expects_more() && self.kind.unpacking().is_none_or(|peer| peer.is_idle());
        if self.fetch.has_stalled(shared.now, expected) {
            self.handle_stall(shared, links);
        }
        self.exchange.iter_mut().for_each(|exchange| exchange.tick(shared, links));
    }

    pub(crate) fn progress(&self) -> Progress {
        let (held_bytes, tally) =
            self.exchange.as_ref().map(|e| (e.held_bytes(), e.tally())).unwrap_or_default();
        let Headline { stage, holds_pack, packed_bytes } = self.headline();
        let set_aside = self.kind.download().and_then(|download| download.set_aside()).map(shorten);
        let edition = self.plan.content.edition();
        let mut progress = Progress {
            stage,
            held_bytes,
            tally,
            packed_bytes,
            holds_pack,
            set_aside,
            edition,
            ..Progress::default()
        };
        self.kind.unpacking().into_iter().for_each(|unpacking| unpacking.report(&mut progress));
        progress
    }

    /// The part of its progress that the coordinator should hear of at once when it changes.
    pub(crate) fn headline(&self) -> Headline {
        let exchange = self.exchange.as_ref();
        let done = exchange.filter(|exchange| self.kind.unpacking().is_some() && exchange.is_complete());
        Headline {
            stage: self.stage.clone(),
            holds_pack: done.is_some_and(Exchange::holds_every_block),
            packed_bytes: exchange
                .filter(|_| matches!(self.kind, Kind::Packing(..)))
                .map(|source| source.table().bytes()),
        }
    }

    fn split<'a>(&'a mut self, shared: &'a mut Shared) -> (&'a mut Kind, Context<'a>) {
        (&mut self.kind, Context { shared, attempt: &self.attempt, plan: &self.plan })
    }

    /// Who may be asked for the description, in order of preference.
    fn holders(&self) -> Vec<NodeId> {
        let Plan { fallbacks, source, .. } = &self.plan;
        let mut seen = BTreeSet::new();
        fallbacks.iter().chain(source).copied().filter(|&holder| seen.insert(holder)).collect()
    }

    /// Who is asked for the description. A peer that has all that it needs of a log follows it while others need it to.
    fn holder(&self) -> Option<NodeId> {
        let wanted = self.kind.expects_more() || !self.plan.edges.is_empty() || !self.requests.is_empty();
        (wanted && !self.kind.unfetched().is_empty()).then(|| self.fetch.holder(&self.holders()))?
    }

    fn take_part(&mut self, shared: &mut Shared, from: NodeId, offset: u32, bytes: &[u8]) {
        let Some(bytes) = self.fetch.accept(shared.now, from, offset, bytes) else { return };
        self.starved = false;
        let (kind, mut cx) = self.split(shared);
        if kind.take_part(&mut cx, bytes).is_err() {
            tracing::debug!(holder = %from, "a piece of the log is not the source's, and is fetched from the next holder");
            self.fetch.pass_over(shared.now, &self.holders());
        }
    }

    /// The description has stopped coming. Either its holder is stuck, or the peer's wants have been lost.
    fn handle_stall(&mut self, shared: &mut Shared, links: &Links) {
        let holder = self.holder();
        tracing::debug!(?holder, "the description has stopped coming");
        // Nobody has more of it than the source, which may only be slow to read its files.
        match holder.filter(|&holder| self.plan.source == Some(holder) && links.rtt(holder).is_some()) {
            Some(_) => self.fetch.wait_on(shared.now),
            None => self.fetch.pass_over(shared.now, &self.holders()),
        }
        self.kind.ask_again();
        let Progress { needed_bytes, held_bytes, .. } = self.progress();
        // While blocks are missing, the exchange says so.
        if let Some(needed) =
            needed_bytes.filter(|_| self.plan.source.is_none() && self.plan.duty == Duty::Receive)
            && self.exchange.as_ref().is_none_or(Exchange::awaits_no_block)
            && !std::mem::replace(&mut self.starved, true)
        {
            shared.emit(Event::Starved(self.plan.transfer, needed.saturating_sub(held_bytes)));
        }
    }

    fn handle_own_outcome(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        outcome: Outcome,
    ) -> Result<(), Failure> {
        let mut cx = Context { shared, attempt: &self.attempt, plan: &self.plan };
        let opened = match (outcome, &mut self.kind) {
            (Outcome::Parsed(manifest), Kind::Plain(plain)) => {
                plain.handle_parsed(manifest);
                if plain.manifest().is_none() {
                    tracing::debug!("the manifest had the wrong hash, and is fetched from the next holder");
                    self.fetch.pass_over(shared.now, &self.holders());
                }
                None
            }
            (Outcome::Begun(download, resumed), Kind::Plain(plain)) => {
                plain.handle_begun(&mut cx, download, &resumed)?
            }
            (Outcome::Read(read), Kind::Unpacking(unpacking)) => {
                unpacking.handle_read(&mut cx, self.exchange.as_mut(), read)?
            }
            (Outcome::Published(path), _) => {
                self.handle_published(shared, path);
                None
            }
            _ => None,
        };
        // A transfer that has ended opens no edges.
        let Some(exchange) = opened.filter(|_| !self.attempt.cancellation().is_cancelled()) else {
            return Ok(());
        };
        tracing::debug!(held_bytes = exchange.held_bytes(), "the disk is ready");
        if matches!(std::mem::replace(&mut self.stage, Stage::Receiving), Stage::Failed(_)) {
            shared.emit(Event::Recovered(self.plan.transfer));
        }
        self.retry.finish_preparing(shared.now);
        self.start_exchange(shared, links, exchange);
        Ok(())
    }

    fn handle_published(&mut self, shared: &mut Shared, path: PathBuf) {
        tracing::debug!("the copy has its final name");
        let unchanged = self.kind.was_there() && !std::mem::take(&mut self.may_have_replaced);
        // The user has heard of this very copy already, and its hook has run.
        let repeated = self.delivered_before.take().filter(|_| unchanged);
        (self.stage, self.publishing) = (repeated.clone().unwrap_or(Stage::Delivered), false);
        if repeated.is_none() {
            let id = self.kind.unpacking().and_then(|peer| peer.content_id()).unwrap_or(self.plan.content.id);
            let content = Content { id, ..self.plan.content.clone() };
            shared.emit(Event::Delivered { transfer: self.plan.transfer, content, path, unchanged });
        }
    }

    fn start_exchange(&mut self, shared: &mut Shared, links: &mut Links, mut exchange: Exchange) {
        exchange.apply_plan(shared, links, EdgePlan::from(&self.plan));
        self.exchange = Some(exchange);
        links.announce_ready(shared, self.plan.channel());
    }

    fn has_delivered(&self) -> bool {
        matches!(self.stage, Stage::Delivered | Stage::Done | Stage::HookFailed(_))
    }

    fn is_relay_only(&self) -> bool {
        self.kind.unpacking().is_some_and(|peer| peer.is_relay_only())
    }

    fn end_attempt(&mut self, shared: &mut Shared, links: &mut Links) {
        self.stop(shared, links);
        self.kind.close();
        self.may_have_replaced |= self.publishing;
        (self.attempt, self.publishing) = (Attempt::new(shared, self.plan.transfer), false);
    }

    /// Tells the attempt's long jobs to stop.
    fn cancel_jobs(&self) {
        self.attempt.cancellation().cancel();
        self.kind.unpacking().into_iter().for_each(|peer| peer.stop());
    }

    /// Cancels the attempt's jobs, and leaves the exchange.
    fn stop(&mut self, shared: &mut Shared, links: &mut Links) {
        self.cancel_jobs();
        let Some(exchange) = self.exchange.take() else { return };
        let mut outbox = exchange.leave(shared);
        while let Some(node) = outbox.next_urgent() {
            links.send(shared, node, self.plan.channel(), outbox.take(node), Bytes::new());
        }
    }

    fn publish_if_complete(&mut self, shared: &mut Shared) {
        if self.stage != Stage::Receiving || !self.exchange.as_ref().is_some_and(Exchange::is_complete) {
            return;
        }
        tracing::debug!("every needed block is verified");
        (self.stage, self.publishing) =
            (Stage::Holding, self.plan.duty != Duty::RelayOnly && !self.is_relay_only());
        if let Some(download) = self.kind.download().filter(|_| self.publishing) {
            self.attempt.spawn(shared, move || Ok(Outcome::Published(download.publish()?)));
        }
    }
}

/// A process that is stopping does not wait for a long job to finish.
impl Drop for Transfer {
    fn drop(&mut self) {
        self.cancel_jobs();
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
