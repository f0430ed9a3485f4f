//! One transfer, from its offer to its end.
//!
//! [`Transfer`] routes events between parts that each keep their own state:
//!
//! | Part | Decides |
//! |---|---|
//! | [`Audience`] | Which peers get a copy, and when enough have joined |
//! | [`Bundle`] | Which other transfers it starts and ends with |
//! | [`Roster`] | Who takes part, and who is still waited for |
//! | [`Demand`] | Which chunks the source packs together |
//! | [`Epochs`] | When to plan again |
//! | [`Forecasts`] | When to ask the fluid model |
//! | [`SentPlans`] | Which nodes need to hear of a new epoch |
//! | [`ProgressTimer`] | When the source hears how it is going |
//!
//! [`PlannerView`], [`PlanMaker`] and [`StatusView`] keep nothing, and turn that state into the planner's input, the
//! nodes' plans and the status.

mod audience;
mod bundle;
mod demand;
mod epochs;
mod forecasts;
mod participant;
mod plans;
mod progress;
mod roster;
mod status;
mod view;

use std::{
    collections::VecDeque,
    ops::Range,
    time::{Duration, Instant},
};

use ratecast_planner::{Policy, Replanner};
use ratecast_wire::{
    Features, NodeId, TransferId,
    control::{Content, Packing, Progress, Stay, Terms, ToNode},
    fleet::KnownPeer,
    status::{TransferState, TransferStatus},
    text::printable,
};

use self::{
    demand::Demand,
    epochs::{Epochs, Urgency},
    forecasts::{Forecasts, Scope},
    participant::{Participant, Transition},
    plans::{PlanMaker, SentPlans},
    progress::ProgressTimer,
    roster::Roster,
    status::StatusView,
    view::PlannerView,
};
use crate::{
    Event, Output, Work,
    fleet::Catalogue,
    member::{Member, Swarm},
    saved::SavedTransfer,
    work::{Epoch, Forecast, Product, Task, lookahead},
};
pub(crate) use {audience::Audience, bundle::Bundle, status::natural_key};

/// A transfer whose source is gone ends when no peer has gained anything for this long.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(600);
/// After a restart, nodes get this long to come back before plans leave them out.
const RESTART_GRACE: Duration = Duration::from_secs(4);
/// While uplinks are guesses, edges find their own pace for this long, so that a wrong guess floods no link.
const STARTUP: Duration = Duration::from_millis(400);
/// A peer is nearly done within this share of the planner's lookahead, so that the epoch which follows sees it so too.
const NEARLY_DONE: f64 = 0.7;

/// What a transfer may touch outside itself.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    pub(crate) swarm: &'a mut Swarm,
    pub(crate) catalogue: &'a Catalogue,
    pub(crate) outputs: &'a mut VecDeque<Output>,
    /// Set when something has changed that a restart should know.
    pub(crate) unsaved: &'a mut bool,
}

impl Context<'_> {
    fn send(&mut self, to: NodeId, message: ToNode) {
        self.outputs.push_back(Output::Send(to, message));
    }

    fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }
}

#[derive(Debug)]
pub(crate) struct Transfer {
    id: TransferId,
    content: Content,
    terms: Terms,
    policy: Policy,
    /// The source, while it is connected.
    source: Option<NodeId>,
    source_lost_at: Instant,
    /// The size of the pack, as the source has reported it.
    packed_bytes: Option<u64>,
    /// Whether the source has been asked for a plain transfer, and has not offered one yet.
    awaits_plain: bool,
    /// `None` until enough peers have joined.
    clock: Option<Clock>,
    /// Whether helpers' copies were being completed when that was last looked at.
    helpers_received: bool,
    /// Whether it stays open for newcomers although it is not standing.
    is_held: bool,
    bundle: Bundle,
    audience: Audience,
    roster: Roster,
    demand: Demand,
    epochs: Epochs,
    forecasts: Forecasts,
    sent_plans: SentPlans,
    progress: ProgressTimer,
}

/// The time since a transfer's start, which may lie before the coordinator's own.
#[derive(Debug, Clone, Copy)]
struct Clock {
    at: Instant,
    elapsed_then: Duration,
}

impl Transfer {
    pub(crate) fn new(now: Instant, id: TransferId, content: Content, terms: Terms, policy: Policy) -> Self {
        Self {
            id,
            content,
            audience: Audience::new(&terms),
            terms,
            policy,
            source: None,
            source_lost_at: now,
            packed_bytes: None,
            awaits_plain: false,
            demand: Demand::default(),
            clock: None,
            helpers_received: false,
            is_held: false,
            bundle: Bundle::default(),
            roster: Roster::default(),
            epochs: Epochs::new(now, policy),
            forecasts: Forecasts::new(now),
            sent_plans: SentPlans::default(),
            progress: ProgressTimer::new(),
        }
    }

    pub(crate) fn restore(now: Instant, saved: SavedTransfer, downtime: Duration) -> Self {
        let policy = saved.terms.policy.parse().unwrap_or_default();
        let mut transfer = Self {
            clock: Some(Clock { at: now, elapsed_then: saved.elapsed.saturating_add(downtime) }),
            roster: Roster::restore(now, saved.roster),
            epochs: Epochs::resume(now, policy, saved.epoch, now + RESTART_GRACE),
            ..Self::new(now, saved.id, saved.content, saved.terms, policy)
        };
        transfer.roster.iter().for_each(|(node, peer)| transfer.audience.note_enrolled(node, peer.name()));
        transfer
    }

    /// One that has not started is not kept, since its source will offer it again. Nor is a catch-up, which is
    /// simply begun again.
    pub(crate) fn save(&self, now: Instant) -> Option<SavedTransfer> {
        self.clock.filter(|_| !self.terms.fleet.catch_up).map(|_| SavedTransfer {
            id: self.id,
            content: self.content.clone(),
            terms: self.terms.clone(),
            elapsed: self.elapsed(now),
            epoch: self.epochs.number(),
            roster: self.roster.records(),
        })
    }

    pub(crate) fn id(&self) -> TransferId {
        self.id
    }

    pub(crate) fn content(&self) -> &Content {
        &self.content
    }

    pub(crate) fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The source, while it is connected.
    pub(crate) fn source(&self) -> Option<NodeId> {
        self.source
    }

    pub(crate) fn name(&self) -> String {
        printable(&self.content.name)
    }

    /// Whether it has these terms, apart from those that only say when it starts and ends.
    pub(crate) fn is_like(&self, terms: &Terms) -> bool {
        self.terms.policy == terms.policy && self.terms.to == terms.to
    }

    /// Whether `content` is its own, or may be another edition of it: packed again, or made plain.
    pub(crate) fn can_continue_as(&self, content: &Content) -> bool {
        let own = &self.content;
        let same_tree = own.size == content.size && (content.packing.is_none() || own.id == content.id);
        own == content || (own.packing.is_some() && same_tree)
    }

    /// Whether `node` gets plans for it.
    pub(crate) fn includes(&self, node: NodeId) -> bool {
        self.clock.is_some() && self.source == Some(node)
            || self.roster.get(node).is_some_and(Participant::is_here)
    }

    /// Its source has offered it, for the first time or with terms that it [is like](Self::is_like).
    pub(crate) fn attach_source(
        &mut self,
        cx: &mut Context<'_>,
        source: NodeId,
        content: Content,
        terms: Terms,
    ) {
        if self.content != content {
            for peer in self.roster.peers_mut() {
                peer.start_over();
                peer.set_sidelined(peer.is_sidelined() && content.packing.is_some());
            }
            (self.content, self.demand, self.packed_bytes) = (content, Demand::default(), None);
        }
        self.awaits_plain = false;
        if self.clock.is_none() {
            self.audience = Audience::new(&terms);
        }
        self.source = Some(source);
        self.terms = terms;
        self.progress = ProgressTimer::new();
        self.sent_plans.forget(source);
        self.request_epoch(cx.now, Urgency::Changed, "the source joined".into());
        *cx.unsaved = true;
        self.ask_for_plain_if_needed(cx);
        self.start_if_ready(cx);
    }

    /// Its source and what it adds to that source's bundle, if it is in one.
    pub(crate) fn part_of_bundle(&self) -> Option<(NodeId, Bundle)> {
        let source = self.source.filter(|_| self.terms.siblings > 0)?;
        let any_has_started = self.clock.is_some();
        Some((
            source,
            Bundle {
                transfers: vec![self.id],
                any_has_started,
                any_awaits_a_peer: !any_has_started || self.roster.awaits_anyone(),
            },
        ))
    }

    pub(crate) fn set_bundle(&mut self, cx: &mut Context<'_>, bundle: &Bundle) {
        if self.bundle != *bundle {
            self.bundle = bundle.clone();
            self.start_if_ready(cx);
        }
    }

    pub(crate) fn set_held(&mut self, is_held: bool) {
        self.is_held = is_held;
    }

    pub(crate) fn handle_joined(&mut self, cx: &mut Context<'_>, node: NodeId) {
        self.progress.note_news();
        if self.clock.is_some() {
            self.enrol(cx, node);
        }
        self.ask_for_plain_if_needed(cx);
        self.start_if_ready(cx);
    }

    pub(crate) fn handle_left(&mut self, cx: &mut Context<'_>, node: NodeId) {
        self.progress.note_news();
        self.sent_plans.forget(node);
        self.demand.forget(node);
        if self.source.take_if(|source| *source == node).is_some() {
            self.source_lost_at = cx.now;
            self.request_epoch(cx.now, Urgency::Changed, "the source left".into());
        }
        if let Some(peer) = self.roster.get_mut(node).filter(|peer| peer.is_here()) {
            peer.vanish(cx.now);
            let cause = format!("{} left", peer.name());
            self.request_epoch(cx.now, Urgency::Changed, cause);
        }
    }

    /// Stops waiting for a peer that will not come back.
    pub(crate) fn give_up_on(&mut self, cx: &mut Context<'_>, node: NodeId, reason: &str) {
        if let Some(peer) = self.roster.get_mut(node).filter(|peer| peer.is_awaited()) {
            peer.give_up(reason.into());
            *cx.unsaved = true;
        }
    }

    /// A member's settings or standing have changed.
    pub(crate) fn handle_changed(&mut self, cx: &mut Context<'_>, node: NodeId, cause: &str) {
        if let (Some(peer), Some(member)) = (self.roster.get_mut(node), cx.swarm.members.get(&node)) {
            peer.update(member);
        }
        if self.includes(node) {
            self.request_epoch(cx.now, Urgency::Changed, cause.into());
        }
        self.start_if_ready(cx);
    }

    /// Two nodes have failed to open a link, or have opened it after all.
    pub(crate) fn handle_reach(&mut self, cx: &Context<'_>, node: NodeId, cause: &str) {
        if self.includes(node) {
            self.request_epoch(cx.now, Urgency::Improvement, cause.into());
        }
    }

    /// `node` has reported on its links.
    pub(crate) fn handle_estimate(&mut self, cx: &Context<'_>, node: NodeId) {
        let (Some(epoch), Some(member)) = (self.epochs.current(), cx.swarm.members.get(&node)) else {
            return;
        };
        if !epoch.edges.is_empty() && self.view(cx.swarm).has_drifted(&epoch.input.snapshot, node) {
            let cause = format!("new estimate of {}'s link", member.profile.name);
            self.request_epoch(cx.now, Urgency::Estimate { elapsed: self.elapsed(cx.now) }, cause);
        }
    }

    /// `node` has said which chunks below `answered` it lacks.
    pub(crate) fn handle_wants(
        &mut self,
        now: Instant,
        node: NodeId,
        key: [u8; 32],
        answered: u32,
        chunks: Vec<Range<u32>>,
    ) {
        if self.content.packing.is_some_and(|packing| packing.key == key) && self.includes(node) {
            self.demand.record(now, node, answered, chunks);
        }
    }

    /// `node` has reported on its part in this transfer.
    pub(crate) fn handle_progress(&mut self, cx: &mut Context<'_>, node: NodeId, progress: Progress) {
        if progress.edition != self.content.edition() {
            return;
        }
        if self.source == Some(node) && self.packed_bytes != progress.packed_bytes {
            self.packed_bytes = progress.packed_bytes;
            self.progress.note_news();
        }
        let elapsed = self.elapsed(cx.now);
        let quantum = self.epochs.current().map_or(Duration::ZERO, |epoch| epoch.quantum);
        let Some(peer) = self.roster.get_mut(node).filter(|peer| peer.is_here()) else { return };
        let news = peer.take_report(cx.now, elapsed, progress);
        let nearly_done = peer.check_nearly_done(self.content.size, NEARLY_DONE * lookahead(quantum));
        let peer = peer.name().to_owned();
        self.progress.note_news();
        *cx.unsaved |= news.worth_saving;

        let is_dynamic = !self.policy.is_static();
        let request = match news.transition {
            Some(Transition::Failed) => Some((Urgency::Changed, "failed")),
            Some(Transition::Retrying) => Some((Urgency::Changed, "is trying again")),
            Some(Transition::Finished) => is_dynamic.then_some((Urgency::Improvement, "finished")),
            None if news.needs_changed => Some((Urgency::Estimate { elapsed }, "has new needs")),
            None => (is_dynamic && nearly_done).then_some((Urgency::Improvement, "is nearly done")),
        };
        if let Some((urgency, what)) = request {
            self.request_epoch(cx.now, urgency, format!("{peer} {what}"));
        }
        if let Some(took) = news.delivered_after {
            cx.emit(Event::Complete {
                transfer: self.id,
                name: self.name(),
                peer,
                seconds: took.as_secs_f64(),
            });
        }
    }

    pub(crate) fn handle_worked(&mut self, cx: &mut Context<'_>, product: Product) {
        match product {
            Product::Allocated(planner, epoch) => self.begin_epoch(cx, planner, epoch),
            Product::Forecast(Forecast { strategy, remaining, whole }) => {
                self.forecasts.finish(cx.now, remaining, whole);
                self.epochs.propose(strategy);
                self.progress.note_news();
            }
        }
    }

    /// Does what is due, and returns the transfer's outcome if it is over.
    pub(crate) fn advance(&mut self, cx: &mut Context<'_>) -> Option<Result<(), String>> {
        if self.clock.is_none() && self.source.is_none() {
            return Some(Err("its source left before it started".into()));
        }
        if self.clock.is_some() {
            self.give_up_on_peers(cx);
            self.release_peers(cx);
            if let Some(outcome) = self.outcome(cx.now) {
                return Some(outcome);
            }
            self.plan_if_due(cx);
            self.pass_on_demand(cx);
        }
        if let Some(source) = self.source
            && self.progress.take_due(cx.now, self.roster.len())
        {
            let status = self.summary(cx.now, cx.swarm);
            cx.send(source, ToNode::Progress(self.content.id, Box::new(status)));
        }
        None
    }

    /// When [`Self::advance`] next has something to do, apart from patience running out.
    pub(crate) fn due(&self, now: Instant) -> Option<Instant> {
        let progress = self.source.and_then(|_| self.progress.due(now, self.roster.len()));
        let forecast = self.forecasts.due(now, !self.roster.awaits_anyone());
        [progress, self.epochs.due(self.roster.len()), forecast, self.source.and(self.demand.due())]
            .into_iter()
            .flatten()
            .min()
    }

    /// Whether patience with some node is running out.
    pub(crate) fn is_waiting(&self) -> bool {
        self.source.is_none()
            || self.roster.awaits_anyone()
            || self.roster.has_vanished_peers()
            || self.bundle.any_awaits_a_peer
    }

    /// Tells everyone that it is over. Peers that are still waited for fail with the transfer's own reason.
    pub(crate) fn end(mut self, cx: &mut Context<'_>, outcome: Result<(), String>) -> TransferStatus {
        // Peers that were waiting for it to start have heard nothing of it, but belong in the result.
        if self.clock.is_none() {
            for (node, member) in self.audience.available(cx.swarm) {
                self.roster
                    .enrol(cx.now, Duration::ZERO, node, member, true)
                    .into_iter()
                    .for_each(Participant::release);
            }
        }
        if let Err(reason) = &outcome {
            self.roster.give_up_on_all(reason);
        }
        self.roster.present().for_each(|(node, peer)| cx.send(node, ToNode::End(self.id, peer.error())));

        let mut status = TransferStatus { history: self.epochs.history(), ..self.summary(cx.now, cx.swarm) };
        let absent: Vec<&str> = self.audience.absent_names().collect();
        status.error = outcome.err().or_else(|| status::failure(&status.peers, &absent));
        status.absent = self.absent_peers(cx);
        if self.terms.fleet.all && !status.absent.is_empty() {
            status.error.get_or_insert_with(|| format!("{} known peers were off", status.absent.len()));
        }
        status.state = if status.error.is_none() { TransferState::Done } else { TransferState::Failed };
        status.peers.iter_mut().for_each(|peer| (peer.rate, peer.planned_rate) = (0, 0));
        if let Some(source) = self.source {
            cx.send(source, ToNode::End(self.id, status.error.clone()));
            cx.send(source, ToNode::Progress(self.content.id, Box::new(status.clone())));
        }
        cx.emit(Event::Ended(Box::new(status.clone())));
        *cx.unsaved = true;
        status
    }

    /// How it is going, with the present allocation and the past epochs.
    pub(crate) fn status(&self, now: Instant, swarm: &Swarm) -> TransferStatus {
        let (edges, history) = (self.status_view(now).edges(), self.epochs.history());
        TransferStatus { edges, history, ..self.summary(now, swarm) }
    }

    /// The part of the status that a source is sent.
    fn summary(&self, now: Instant, swarm: &Swarm) -> TransferStatus {
        let (view, planned) = (self.status_view(now), self.forecasts.whole());
        let peers = view.peers();
        let waiting: Vec<_> =
            if self.clock.is_none() { self.audience.available(swarm).collect() } else { Vec::new() };
        let mut joined: Vec<String> = waiting.iter().map(|(_, member)| member.profile.name.clone()).collect();
        joined.sort_by_cached_key(|name| natural_key(name));
        TransferStatus {
            id: self.id.to_string(),
            name: self.name(),
            bytes: self.content.size,
            policy: self.policy.to_string(),
            state: match self.clock {
                None => TransferState::Waiting,
                Some(_) if self.is_open_to_newcomers() && !self.roster.awaits_anyone() => {
                    TransferState::Serving
                }
                Some(_) => TransferState::Running,
            },
            error: None,
            source: self.source.map(|source| source.to_string()),
            waiting_for: if self.clock.is_none() { self.audience.shortfall(swarm) } else { 0 },
            seconds: self.elapsed(now).as_secs_f64(),
            weighted_mean_seconds: status::weighted_mean_seconds(&peers),
            planned_seconds: planned.map(|planned| planned.mean),
            bound_seconds: planned.map(|planned| planned.bound),
            epochs: self.epochs.number(),
            bottleneck: view.bottleneck(),
            peers,
            edges: Vec::new(),
            history: Vec::new(),
            packed_bytes: self.packed_bytes,
            joined,
            unmatched: self.audience.unmatched(&waiting),
            absent: Vec::new(),
        }
    }

    /// A peer that is to get a copy and cannot take packs makes the whole transfer plain.
    fn ask_for_plain_if_needed(&mut self, cx: &mut Context<'_>) {
        let Some(source) = self.source.filter(|_| self.content.packing.is_some() && !self.awaits_plain)
        else {
            return;
        };
        let peers: Vec<String> = if self.clock.is_some() {
            let held_up =
                self.roster.present().filter(|(_, peer)| peer.is_sidelined() && peer.record().selected);
            held_up.map(|(_, peer)| peer.name().into()).collect()
        } else {
            let held_up = self.audience.available(cx.swarm).filter(|(_, member)| !takes_packs(member));
            held_up.map(|(_, member)| member.profile.name.clone()).collect()
        };
        if !peers.is_empty() {
            self.awaits_plain = true;
            cx.send(source, ToNode::NeedsPlain { content: self.content.id, peers });
        }
    }

    fn pass_on_demand(&mut self, cx: &mut Context<'_>) {
        let (Some(source), Some(Packing { key, .. }), Some(_)) =
            (self.source, self.content.packing, self.demand.due())
        else {
            return;
        };
        let receivers: Vec<NodeId> = self.view(cx.swarm).receivers().collect();
        let groups = self.demand.take(cx.now, receivers.into_iter());
        if !groups.is_empty() {
            cx.send(source, ToNode::Pack { transfer: self.id, key, groups });
        }
    }

    fn start_if_ready(&mut self, cx: &mut Context<'_>) {
        if self.clock.is_some() || self.source.is_none() || self.awaits_plain {
            return;
        }
        let expected: Vec<_> =
            if self.terms.fleet.all { self.meant_and_off(cx).collect() } else { Vec::new() };
        // Patience with the peers that are off runs from the start, so they are enough for it.
        let starts_with_those = !expected.is_empty() && self.terms.wait_for <= 1;
        let is_whole = self.terms.siblings == 0 || self.bundle.transfers.len() > self.terms.siblings as usize;
        let has_enough = || starts_with_those || self.audience.shortfall(cx.swarm) == 0;
        if !(self.bundle.any_has_started || (is_whole && has_enough())) {
            return;
        }
        for (node, peer) in expected {
            self.roster.expect(cx.now, node, &peer.name);
            self.audience.note_enrolled(node, &peer.name);
        }
        self.clock = Some(Clock { at: cx.now, elapsed_then: Duration::ZERO });
        self.forecasts = Forecasts::new(cx.now);
        self.request_epoch(cx.now, Urgency::Now, "start".into());
        for node in cx.swarm.peers().map(|(node, _)| node).collect::<Vec<_>>() {
            self.enrol(cx, node);
        }
        cx.emit(Event::Started { transfer: self.id, name: self.name(), bytes: self.content.size });
    }

    /// The known peers that it is meant for, and that are off.
    fn meant_and_off<'a>(&'a self, cx: &'a Context<'_>) -> impl Iterator<Item = (NodeId, KnownPeer)> + 'a {
        let is_meant = |node, name| !self.terms.fleet.catch_up && self.audience.selects(node, name);
        let meant = cx
            .catalogue
            .absent(cx.swarm)
            .filter(move |(node, peer)| !peer.helper && is_meant(*node, &peer.name));
        meant.map(|(node, peer)| (node, peer.as_absent(node)))
    }

    /// Those of them that have got no copy.
    fn absent_peers(&self, cx: &Context<'_>) -> Vec<KnownPeer> {
        let has_copy = |node| self.roster.get(node).is_some_and(|peer| peer.record().took.is_some());
        let lacking = self.meant_and_off(cx).filter(|(node, _)| !has_copy(*node));
        let mut absent: Vec<KnownPeer> = lacking.map(|(_, peer)| peer).collect();
        absent.sort_by_cached_key(|peer| natural_key(&peer.name));
        absent
    }

    /// A standing peer takes part in every transfer but the catch-ups of others. One that stays for a single transfer is
    /// bound to the first that selects it, and takes part in the rest of that one's bundle too.
    fn enrol(&mut self, cx: &mut Context<'_>, node: NodeId) {
        let Some(member) = cx.swarm.members.get_mut(&node) else { return };
        let Some(stay) = member.stay() else { return };
        let selected = self.audience.selects(node, &member.profile.name);
        if self.terms.fleet.catch_up && !self.terms.to.contains(&node.to_string()) {
            return;
        }
        // A restarted coordinator knows of a bundle only by its rosters, until the source is back.
        let is_expected = self.source.is_none()
            && !self.terms.standing
            && self.roster.get(node).is_some_and(Participant::is_awaited);
        let is_own = |id| id == self.id || self.bundle.transfers.contains(&id) || is_expected;
        let is_free = stay == Stay::Always || (selected && member.bound_to.is_none_or(is_own));
        let elapsed = self.elapsed(cx.now);
        let Some(peer) =
            is_free.then(|| self.roster.enrol(cx.now, elapsed, node, member, selected)).flatten()
        else {
            return;
        };
        peer.set_sidelined(self.content.packing.is_some() && !takes_packs(member));
        if self.is_held {
            self.roster.forget_false_start(node, member);
        }
        if stay != Stay::Always && member.bound_to.is_none() {
            member.bound_to = Some(self.id);
            if self.terms.siblings > 0 {
                let (transfers, paths) =
                    (self.bundle.transfers.clone(), self.terms.siblings.saturating_add(1));
                cx.outputs.push_back(Output::Send(node, ToNode::Bundle { transfers, paths }));
            }
        }
        self.audience.note_enrolled(node, &member.profile.name);
        self.request_epoch(cx.now, Urgency::Changed, format!("{} joined", member.profile.name));
        *cx.unsaved = true;
    }

    fn give_up_on_peers(&mut self, cx: &mut Context<'_>) {
        let patience = self.terms.patience.max(RESTART_GRACE);
        *cx.unsaved |= self.roster.give_up_on_vanished(cx.now, patience, self.terms.standing);
        if let Some(source) = self.source.filter(|_| !self.terms.standing) {
            let is_fed = |node| {
                self.epochs.current().is_some_and(|epoch| epoch.edges.keys().any(|&(_, to)| to == node))
            };
            let is_cut_off = |node| cx.swarm.is_dead_edge(node, source) && !is_fed(node);
            *cx.unsaved |= self.roster.give_up_on_cut_off(cx.now, patience, is_cut_off);
        }
    }

    fn release_peers(&mut self, cx: &mut Context<'_>) {
        let relaying_is_over = self.is_held && !self.bundle.any_awaits_a_peer;
        for (node, record) in self.roster.release_finished(cx.swarm, self.terms.standing, relaying_is_over) {
            cx.send(node, ToNode::End(self.id, record.verdict.and_then(Result::err)));
            self.request_epoch(cx.now, Urgency::Improvement, format!("{} left", record.name));
        }
    }

    fn outcome(&self, now: Instant) -> Option<Result<(), String>> {
        if self.roster.awaits_anyone() {
            let active = self.roster.advanced_at().into_iter().fold(self.source_lost_at, Instant::max);
            let orphaned = self.source.is_none() && now >= active + ORPHAN_PATIENCE;
            return orphaned
                .then(|| Err("its source left, and the peers do not hold all of it between them".into()));
        }
        // A source that has only lost its connection is owed the result.
        let stays_open = match self.source {
            Some(_) => self.is_open_to_newcomers() || self.forecasts.first_is_pending(),
            None => now < self.source_lost_at + 2 * RESTART_GRACE,
        };
        (!stays_open).then_some(Ok(()))
    }

    fn request_epoch(&mut self, now: Instant, urgency: Urgency, cause: String) {
        if self.clock.is_none() {
            return;
        }
        tracing::debug!(transfer = %self.id, ?urgency, "an epoch is wanted: {}", printable(&cause));
        match urgency {
            Urgency::Changed | Urgency::Estimate { .. } => self.forecasts.invalidate(Scope::Whole),
            Urgency::Improvement => self.forecasts.invalidate(Scope::Rest),
            Urgency::Now | Urgency::After(_) => {}
        }
        self.epochs.request(now, urgency, cause);
    }

    fn plan_if_due(&mut self, cx: &mut Context<'_>) {
        if self.helpers_received != self.is_serving() {
            self.helpers_received = self.is_serving();
            let cause = if self.helpers_received { "nobody is waited for" } else { "a peer is waited for" };
            self.request_epoch(cx.now, Urgency::Improvement, cause.into());
        }
        let everyone_is_back = || self.source.is_some() && self.roster.present().count() == self.roster.len();
        self.epochs.stop_holding(cx.now, everyone_is_back);

        let planner = self.epochs.take_planner_if_due(cx.now, self.roster.len());
        let scope = self.forecasts.start_if_due(cx.now, !self.roster.awaits_anyone());
        let view = self.view(cx.swarm);
        let allocate = planner.map(|planner| Task::Allocate(planner, view.input(self.epochs.current())));
        let forecast = scope.map(|scope| Task::Forecast {
            present: view.snapshot(),
            whole: if scope == Scope::Whole { view.whole() } else { None },
        });
        let work = |task| Output::Work(Work { transfer: self.id, policy: self.policy, task });
        cx.outputs.extend(allocate.into_iter().chain(forecast).map(work));
    }

    fn begin_epoch(&mut self, cx: &mut Context<'_>, planner: Replanner, mut epoch: Epoch) {
        let elapsed = self.elapsed(cx.now);
        let is_guess =
            |from| cx.swarm.members.get(from).is_some_and(|member| member.known_uplink().is_none());
        if let Some(left) = STARTUP.checked_sub(elapsed)
            && epoch.edges.keys().any(|(from, _)| is_guess(from))
        {
            epoch.quantum = Duration::ZERO;
            self.request_epoch(cx.now, Urgency::After(left), "first measurements".into());
        }
        for live in &epoch.input.snapshot.peers {
            self.roster
                .get_mut(NodeId(live.id))
                .into_iter()
                .for_each(|peer| peer.set_planned(live.peer, (epoch.input.snapshot.bits / 8.0) as u64));
        }
        self.forecasts.note_epoch(epoch.input.snapshot.peers.len());
        let entry = self.epochs.begin(cx.now, elapsed, planner, epoch);
        let Some(epoch) = self.epochs.current() else { return };
        tracing::debug!(
            transfer = %self.id,
            seconds = entry.seconds,
            edges = epoch.edges.len(),
            source_uplink = epoch.input.snapshot.source_uplink,
            quantum = ?epoch.quantum,
            bottleneck = ?epoch.bottleneck,
            "epoch {} begins: {}",
            entry.epoch,
            printable(&entry.cause),
        );
        cx.emit(Event::Epoch { transfer: self.id, epoch: entry.epoch, cause: entry.cause });

        let (content, view) = (&self.content, self.view(cx.swarm));
        let maker =
            PlanMaker { transfer: self.id, content, policy: self.policy, number: entry.epoch, epoch, view };
        for (node, plan) in maker.plans() {
            let named = plan.edges.iter().map(|edge| edge.node).chain(plan.fallbacks.iter().copied());
            let contacts = cx.swarm.introduce(node, named);
            if !contacts.is_empty() {
                cx.send(node, ToNode::Contacts(contacts));
            }
            if self.sent_plans.replace(node, &plan) {
                cx.send(node, ToNode::Plan(Box::new(plan)));
            }
        }
    }

    /// Whether it would stay open with nobody to wait for.
    fn is_open_to_newcomers(&self) -> bool {
        self.terms.standing || self.is_held || self.bundle.any_awaits_a_peer
    }

    /// Whether it is open only for late joiners. It then completes its helpers' copies too.
    fn is_serving(&self) -> bool {
        self.terms.standing && !self.roster.awaits_anyone()
    }

    /// The time since its start.
    pub(crate) fn elapsed(&self, now: Instant) -> Duration {
        let elapsed =
            |clock: Clock| clock.elapsed_then.saturating_add(now.saturating_duration_since(clock.at));
        self.clock.map_or(Duration::ZERO, elapsed)
    }

    fn view<'a>(&'a self, swarm: &'a Swarm) -> PlannerView<'a> {
        let (size, helpers_receive) =
            (self.roster.greatest_need().unwrap_or(self.content.size), self.is_serving());
        PlannerView { swarm, roster: &self.roster, source: self.source, size, helpers_receive }
    }

    fn status_view(&self, now: Instant) -> StatusView<'_> {
        let (size, epoch) = (self.content.size, self.epochs.current());
        StatusView { now, size, roster: &self.roster, epoch, forecasts: &self.forecasts }
    }
}

fn takes_packs(member: &Member) -> bool {
    member.profile.software.features.contains(Features::PACKS)
}
