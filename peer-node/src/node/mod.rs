//! The state machine of a node. Inputs are `handle_*`; then [`Node::advance`] decides, and `poll_*` gives outputs.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use ratecast_source_node::{Blocks, edge::Violation};
use ratecast_transport::rate::{ByteRate, Direction, Pacer};
use ratecast_wire::{
    ContentId, Features, Manifest, NodeId, TransferId,
    control::{Caps, Content, MAX_TRANSFERS, Plan, Progress, Terms, ToCoordinator, ToNode},
    link::{Frame, Message},
};

use self::reporter::Reporter;
pub use self::timing::Load;
use crate::{
    Disk, Done, Event, Output, Tree,
    job::{AttemptId, Failure, Outcome},
    links::{self, Links, Need},
    output::Shared,
    publications::{self, Form, Publications},
    transfer::Transfer,
};

mod reporter;
mod schedule;
#[cfg(test)]
mod tests;
mod timing;

/// A source or a peer.
pub struct Node {
    id: NodeId,
    disk: Option<Arc<dyn Disk>>,
    published: Publications,
    transfers: BTreeMap<TransferId, Transfer>,
    /// Transfers that ended while their copy was being delivered. The user hears of the end once that is settled.
    ending: BTreeMap<TransferId, Ending>,
    links: Links,
    up: Pacer,
    down: Pacer,
    shared: Shared,
    reporter: Reporter,
    coordinator_features: Features,
    /// How many jobs each attempt has out.
    jobs: BTreeMap<AttemptId, u32>,
    /// Whether the links that are needed may have changed.
    links_stale: bool,
    load: Load,
    last_tick: Instant,
    /// When a bucket that is holding something back will have tokens again.
    bucket_due: Option<Instant>,
}

struct Ending {
    transfer: Transfer,
    reason: Option<String>,
}

impl Node {
    /// A node that keeps downloads on `disk`, or only publishes if there is none. Equal seeds give equal runs.
    pub fn new(now: Instant, id: NodeId, caps: Caps, disk: Option<Arc<dyn Disk>>, seed: u64) -> Self {
        let mut node = Self {
            id,
            disk,
            published: Publications::default(),
            transfers: BTreeMap::new(),
            ending: BTreeMap::new(),
            links: Links::default(),
            up: Pacer::new(now, Direction::Up),
            down: Pacer::new(now, Direction::Down),
            shared: Shared::new(now, seed),
            reporter: Reporter::new(now),
            coordinator_features: Features::NONE,
            jobs: BTreeMap::new(),
            links_stale: false,
            load: Load::default(),
            last_tick: now,
            bucket_due: None,
        };
        node.handle_control(now, ToNode::Caps(caps));
        node
    }

    /// Asks the coordinator to distribute `manifest`, now and after every reconnection.
    pub fn publish(&mut self, manifest: Arc<Manifest>, blocks: Arc<dyn Blocks>, terms: Terms) {
        self.published.add_plain(&mut self.shared, manifest, blocks, terms);
    }

    /// Asks the coordinator to distribute `tree`, packed if every node can take that. It is known by its outline's id.
    pub fn publish_tree(&mut self, tree: Tree, terms: Terms) {
        self.published.add_tree(&mut self.shared, tree, terms);
    }

    /// The id of the publication that the coordinator knows as `content`. They differ once a tree has become plain.
    pub fn publication(&self, content: ContentId) -> ContentId {
        self.published.find(content).unwrap_or(content)
    }

    /// Stops offering `content`, and ends its transfer for `reason` if that is still open.
    pub fn withdraw(&mut self, content: ContentId, reason: String) {
        if let Some(content) = self.published.remove(content) {
            self.shared.tell_coordinator(ToCoordinator::Withdraw(content, reason));
        }
    }

    /// The coordinator has admitted the node, for the first time or again.
    pub fn handle_joined(&mut self, coordinator: Features) {
        self.coordinator_features = coordinator;
        self.published.handle_joined(&mut self.shared, coordinator);
        self.transfers.values_mut().for_each(Transfer::forget_epoch);
        self.links.report_again();
        self.reporter.start_over();
    }

    /// What the coordinator that last admitted the node can do.
    pub fn coordinator_features(&self) -> Features {
        self.coordinator_features
    }

    /// Takes a message from the coordinator.
    pub fn handle_control(&mut self, now: Instant, message: ToNode) {
        self.shared.now = now;
        self.links_stale = true;
        match message {
            ToNode::Contacts(contacts) => {
                contacts.into_iter().for_each(|(node, addresses)| self.links.set_contact(node, addresses))
            }
            ToNode::Plan(plan) => self.handle_plan(*plan),
            ToNode::End(id, reason) => {
                if let Some(mut transfer) = self.transfers.remove(&id) {
                    transfer.end(&mut self.shared, &mut self.links);
                    // The coordinator forgets an idle node's dead edges, so the node must before the next plan comes.
                    self.reconcile_links();
                    self.ending.insert(id, Ending { transfer, reason });
                    self.announce_ends();
                }
            }
            ToNode::Caps(caps) => {
                self.up.set_cap(now, caps.up);
                self.down.set_cap(now, caps.down);
            }
            ToNode::Progress(content, status) if status.state.has_ended() => {
                _ = self.published.remove(self.publication(content))
            }
            ToNode::Declined(content, _) => _ = self.published.remove(self.publication(content)),
            ToNode::Progress(..) | ToNode::Status(_) | ToNode::Answer(_) | ToNode::Bundle { .. } => {}
            ToNode::Pack { key, groups, .. } => self.published.handle_pack(key, groups),
            ToNode::NeedsPlain { content, peers } => {
                self.published.handle_needs_plain(&mut self.shared, content, peers)
            }
            // The runtime deals with these, or they are meant for operators.
            ToNode::Remark { .. }
            | ToNode::Barred { .. }
            | ToNode::StandIn { .. }
            | ToNode::Delete { .. } => {}
            ToNode::Listing { .. } | ToNode::History { .. } | ToNode::Removed { .. } => {}
            ToNode::Forgotten { .. } | ToNode::Revoked { .. } | ToNode::NewTicket { .. } => {}
        }
    }

    /// A link to `node` has opened, in place of any earlier one.
    pub fn handle_link_up(&mut self, now: Instant, node: NodeId, rtt: Duration) {
        self.handle_link_down(now, node);
        self.links.handle_up(&mut self.shared, node, rtt);
        for exchange in self.transfers.values_mut().filter_map(|transfer| transfer.exchange.as_mut()) {
            exchange.handle_link_up(&mut self.shared, &self.links, node);
        }
    }

    /// Takes a better measure of a link's round-trip time. That of its handshake is often far too long.
    pub fn handle_rtt(&mut self, node: NodeId, rtt: Duration) {
        self.links.set_rtt(node, rtt);
    }

    /// The link to `node` has closed.
    pub fn handle_link_down(&mut self, now: Instant, node: NodeId) {
        self.shared.now = now;
        self.links.handle_down(node);
        self.transfers.values_mut().for_each(|transfer| transfer.handle_link_down(node));
    }

    /// An attempt to open a link to `node` has failed.
    pub fn handle_dial_failed(&mut self, now: Instant, node: NodeId) {
        self.links.handle_dial_failed(now, node);
    }

    /// Takes a frame. After an error the link counts as closed, and the caller closes it.
    pub fn handle_frame(&mut self, now: Instant, from: NodeId, frame: Frame) -> Result<(), Violation> {
        self.shared.now = now;
        let _span = links::enter_span(from);
        if !self.links.handle_frame(now, from, &frame, &self.down) {
            return Ok(());
        }
        let Some(transfer) =
            self.transfers.values_mut().find(|transfer| transfer.plan().channel() == frame.transfer)
        else {
            if frame
                .messages
                .iter()
                .any(|message| matches!(message, Message::Subscribe | Message::RequestManifest(_)))
            {
                self.links.note_early(from, frame.transfer);
            }
            return Ok(());
        };
        // A node that may not upload accepts no edge, so that nobody counts on it.
        let mute = self.up.limit() == Some(ByteRate::ZERO);
        let mut messages =
            frame.messages.into_iter().filter(|message| !(mute && *message == Message::Subscribe));
        messages
            .try_for_each(|message| {
                transfer.handle_message(&mut self.shared, &mut self.links, from, message, &frame.payload)
            })
            .inspect_err(|_| self.handle_link_down(now, from))
    }

    /// Takes the result of a job.
    pub fn handle_done(&mut self, now: Instant, done: Done) {
        self.shared.now = now;
        self.jobs.entry(done.attempt).and_modify(|count| *count -= 1);
        self.jobs.retain(|_, count| *count > 0);
        if let Some((id, _)) = self.published.of_attempt(done.attempt) {
            let handled = done.outcome.and_then(|outcome| match outcome {
                Outcome::Publication(outcome) => self.handle_publishing(done.attempt, outcome),
                _ => Ok(()),
            });
            return handled.unwrap_or_else(|failure| self.give_up_publishing(id, &failure));
        }
        let (id, shared, links) = (done.attempt.transfer, &mut self.shared, &mut self.links);
        if let Some(transfer) =
            self.transfers.get_mut(&id).filter(|transfer| transfer.attempt() == done.attempt)
        {
            let was_described = transfer.is_described();
            let handled = done.outcome.and_then(|outcome| transfer.handle_outcome(shared, links, outcome));
            self.links_stale |= transfer.is_described() != was_described;
            if let Err(failure) = handled {
                self.handle_failure(id, &failure);
            }
        } else if let Some(Ending { transfer, .. }) =
            self.ending.get_mut(&id).filter(|ending| ending.transfer.attempt() == done.attempt)
        {
            if done.outcome.and_then(|outcome| transfer.handle_outcome(shared, links, outcome)).is_err() {
                transfer.abandon_publishing();
            }
            self.announce_ends();
        }
    }

    /// Takes the result of the completion hook that follows [`Event::Delivered`].
    pub fn handle_hook(&mut self, transfer: TransferId, result: Result<(), String>) {
        let ending = self.ending.get_mut(&transfer).map(|ending| &mut ending.transfer);
        if let Some(transfer) = ending.or(self.transfers.get_mut(&transfer)) {
            transfer.handle_hook(result);
        }
        self.announce_ends();
    }

    /// Takes the totals of bytes sent and received on the wire, which is what the caps apply to, and of those sent
    /// that have turned out to be lost.
    pub fn handle_wire(&mut self, now: Instant, sent: u64, received: u64, lost: u64) {
        self.up.on_wire(now, sent);
        self.up.on_loss(lost);
        self.down.on_wire(now, received);
    }

    /// Says how busy the node's machine is.
    pub fn handle_load(&mut self, load: Load) {
        self.load = load;
    }

    /// Decides what to do about the inputs so far and the time that has passed.
    pub fn advance(&mut self, now: Instant) {
        self.shared.now = now;
        if self.next_tick().is_some_and(|due| due <= now) {
            self.tick();
        }
        if std::mem::take(&mut self.links_stale) {
            self.reconcile_links();
        }
        // Jobs of an attempt that is over may still be writing where the next one is about to.
        let is_current = |attempt: &AttemptId| {
            self.transfers.get(&attempt.transfer).is_some_and(|t| t.attempt() == *attempt)
                || self.published.of_attempt(*attempt).is_some()
        };
        let disk = self.disk.as_ref().filter(|_| self.jobs.keys().all(is_current));
        for transfer in self.transfers.values_mut() {
            transfer.advance(&mut self.shared, disk);
        }
        self.published.advance(&mut self.shared);
        self.schedule();
        self.reporter.report_if_due(
            &mut self.shared,
            &mut self.transfers,
            [self.up.measure(), self.down.measure()],
        );
    }

    /// The next thing to do. Call it until there is none.
    pub fn poll_output(&mut self) -> Option<Output> {
        let output = self.shared.outputs.pop_front()?;
        match &output {
            Output::Job(job) => *self.jobs.entry(job.attempt()).or_default() += 1,
            Output::Close(node) => self.handle_link_down(self.shared.now, *node),
            _ => {}
        }
        Some(output)
    }

    /// When to call [`Self::advance`] if nothing else happens.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let retries = self.transfers.values().map(Transfer::retry_due);
        [self.next_tick(), self.bucket_due].into_iter().chain(retries).flatten().min()
    }

    /// How far the node has come with each transfer.
    pub fn progress(&self) -> impl Iterator<Item = (TransferId, &Content, Progress)> {
        let all = self.transfers.values().chain(self.ending.values().map(|ending| &ending.transfer));
        all.map(|transfer| (transfer.plan().transfer, &transfer.plan().content, transfer.progress()))
    }

    fn handle_plan(&mut self, mut plan: Plan) {
        plan.edges.sort_by_key(|edge| edge.node);
        let (id, shared) = (plan.transfer, &mut self.shared);
        match self.transfers.get_mut(&id) {
            Some(transfer) if plan.epoch < transfer.plan().epoch => return,
            Some(transfer) if plan.content == transfer.plan().content => {
                return transfer.handle_plan(shared, &mut self.links, plan);
            }
            Some(earlier_edition) => earlier_edition.end(shared, &mut self.links),
            None => {}
        }
        let earlier_edition = self.transfers.remove(&id);
        if self.transfers.len() >= MAX_TRANSFERS {
            return;
        }
        // The user is told of one part in a transfer at a time.
        if let Some(Ending { reason, .. }) = self.ending.remove(&id) {
            shared.emit(Event::Ended(id, reason));
        }
        let (content, channel) = (plan.content.id, plan.channel());
        // A peer that has offered its own copy may be sent the same content before it hears that the offer is declined.
        let is_source = self.disk.is_none() || plan.source == Some(self.id);
        let started = match (self.published.form(&plan.content).filter(|_| is_source), earlier_edition) {
            (Some(form), _) => Transfer::at_source(shared, &mut self.links, plan, form),
            _ if is_source => return,
            (None, Some(old)) => Ok(Transfer::after(&old, shared, plan)),
            (None, None) => Ok(Transfer::at_peer(shared, plan)),
        };
        match started {
            Ok(transfer) => _ = self.transfers.insert(id, transfer),
            Err(failure) => self.give_up_publishing(self.publication(content), &failure),
        }
        // Requests for the description can wait in the transfer from now on.
        self.links.announce_ready(&mut self.shared, channel);
    }

    /// Takes the result of a publication's job, and passes what it has gained on to its transfer.
    fn handle_publishing(
        &mut self,
        attempt: AttemptId,
        outcome: publications::Outcome,
    ) -> Result<(), Failure> {
        let Some((id, content)) =
            self.published.of_attempt(attempt).map(|(id, content)| (id, content.clone()))
        else {
            return Ok(());
        };
        let transfer = self.transfers.values_mut().find(|transfer| transfer.plan().content == content);
        let exchange = transfer.as_ref().and_then(|transfer| transfer.exchange.as_ref());
        let link_waits = exchange.is_some_and(|exchange| exchange.unsent_bytes() == 0);
        self.published.handle_outcome(&mut self.shared, id, outcome, link_waits)?;
        match (transfer, self.published.form(&content)) {
            (Some(transfer), Some(Form::Packed(packer))) => transfer.follow(&mut self.shared, packer),
            _ => Ok(()),
        }
    }

    fn handle_failure(&mut self, id: TransferId, failure: &Failure) {
        let Some(transfer) = self.transfers.get_mut(&id) else { return };
        let own = self
            .published
            .find(transfer.plan().content.id)
            .filter(|_| transfer.plan().source == Some(self.id));
        if let Some(publication) = own {
            self.give_up_publishing(publication, failure);
        } else if self.disk.is_some() {
            transfer.fail(&mut self.shared, &mut self.links, failure);
        }
    }

    fn give_up_publishing(&mut self, content: ContentId, failure: &Failure) {
        self.shared.emit(Event::Unreadable(content, failure.to_string()));
        self.withdraw(content, failure.to_string());
    }

    /// Tells the user of the transfers that have ended and have nothing left to deliver.
    fn announce_ends(&mut self) {
        for (id, ending) in self.ending.extract_if(.., |_, ending| !ending.transfer.is_delivering()) {
            self.shared.emit(Event::Ended(id, ending.reason));
        }
    }

    fn reconcile_links(&mut self) {
        let mut wanted = BTreeMap::<NodeId, Need>::new();
        for (node, need) in self.transfers.values().flat_map(|transfer| transfer.neighbours(self.id)) {
            wanted.entry(node).and_modify(|other| *other = other.and(need)).or_insert(need);
        }
        self.links.reconcile(&mut self.shared, &wanted, !self.transfers.is_empty());
    }
}
