//! One transfer, from its offer to its end.

mod epochs;
mod part;
mod plans;
mod roster;
mod snapshot;
mod status;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use ratecast_planner::Policy;
use ratecast_wire::{
    NodeId, TransferId,
    control::{Content, Progress, Terms, ToNode},
    text::printable,
};

use self::{
    epochs::Epochs,
    part::{Part, Presence},
};
use crate::{Event, Output, member::Swarm, saved::SavedTransfer, work::lookahead};
pub(crate) use status::natural_key;

/// A transfer whose source is gone ends when no peer has gained anything for this long.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(600);
/// After a restart, nodes get this long to come back before plans leave them out.
pub(crate) const REUNION: Duration = Duration::from_secs(4);
/// How often a source hears of progress, for each 16 peers.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// What a transfer may touch outside itself.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    pub(crate) swarm: &'a mut Swarm,
    pub(crate) outputs: &'a mut VecDeque<Output>,
    /// Set when something has changed that a restart should know.
    pub(crate) unsaved: &'a mut bool,
}

impl Context<'_> {
    pub(crate) fn send(&mut self, to: NodeId, message: ToNode) {
        self.outputs.push_back(Output::Send(to, message));
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }
}

#[derive(Debug)]
pub(crate) struct Transfer {
    pub(crate) id: TransferId,
    pub(crate) content: Content,
    terms: Terms,
    policy: Policy,
    /// The source, while it is connected.
    pub(crate) source: Option<NodeId>,
    source_lost: Instant,
    /// An instant, and how far into the transfer that was. `None` until enough peers have joined.
    clock: Option<(Instant, Duration)>,
    roster: BTreeMap<NodeId, Part>,
    epochs: Epochs,
    packed_bytes: Option<u64>,
    /// When the source was last told of progress, and whether there has been any since.
    told: (Option<Instant>, bool),
}

impl Transfer {
    pub(crate) fn new(now: Instant, id: TransferId, content: Content, terms: Terms, policy: Policy) -> Self {
        Self {
            id,
            content,
            terms,
            policy,
            source: None,
            source_lost: now,
            clock: None,
            roster: BTreeMap::new(),
            epochs: Epochs::new(now, policy),
            packed_bytes: None,
            told: (None, true),
        }
    }

    pub(crate) fn restore(now: Instant, saved: SavedTransfer, downtime: Duration) -> Self {
        let policy = saved.terms.policy.parse().unwrap_or_default();
        let mut transfer = Self::new(now, saved.id, saved.content, saved.terms, policy);
        transfer.clock = Some((now, saved.elapsed.saturating_add(downtime)));
        let parts = saved
            .roster
            .into_iter()
            .map(|(node, record)| (node, Part::new(now, record, Presence::GoneSince(now))));
        transfer.roster = parts.collect();
        transfer.epochs.resume(now + REUNION, saved.epoch);
        transfer
    }

    /// One that has not started is not kept, since its source will offer it again.
    pub(crate) fn save(&self, now: Instant) -> Option<SavedTransfer> {
        self.clock.map(|_| SavedTransfer {
            id: self.id,
            content: self.content.clone(),
            terms: self.terms.clone(),
            elapsed: self.elapsed(now),
            epoch: self.epochs.number(),
            roster: self.roster.iter().map(|(&node, part)| (node, part.record.clone())).collect(),
        })
    }

    pub(crate) fn name(&self) -> String {
        printable(&self.content.name)
    }

    /// Whether it has these terms, apart from those that only say when it starts and ends.
    pub(crate) fn is_like(&self, terms: &Terms) -> bool {
        self.terms.policy == terms.policy && self.terms.to == terms.to
    }

    pub(crate) fn includes(&self, node: NodeId) -> bool {
        self.source == Some(node)
            || self.roster.get(&node).is_some_and(|part| part.presence == Presence::Here)
    }

    pub(crate) fn attach_source(&mut self, cx: &mut Context<'_>, source: NodeId, terms: Terms) {
        (self.source, self.terms, self.told) = (Some(source), terms, (None, true));
        self.epochs.forget_source();
        self.epochs.want(cx.now, "the source joined".into());
        *cx.unsaved = true;
        self.start_if_ready(cx);
    }

    pub(crate) fn handle_joined(&mut self, cx: &mut Context<'_>, node: NodeId) {
        self.told.1 = true;
        match self.clock {
            Some(_) => self.enrol(cx, node),
            None => self.start_if_ready(cx),
        }
    }

    pub(crate) fn handle_left(&mut self, cx: &mut Context<'_>, node: NodeId) {
        self.told.1 = true;
        if self.source.take_if(|source| *source == node).is_some() {
            self.source_lost = cx.now;
            self.epochs.want(cx.now, "the source left".into());
        }
        if let Some(part) = self.roster.get_mut(&node).filter(|part| part.presence == Presence::Here) {
            part.presence = Presence::GoneSince(cx.now);
            self.epochs.want(cx.now, format!("{} left", part.record.name));
        }
    }

    /// A member's settings or standing have changed.
    pub(crate) fn handle_changed(&mut self, cx: &mut Context<'_>, node: NodeId, cause: &str) {
        if let (Some(part), Some(member)) = (self.roster.get_mut(&node), cx.swarm.members.get(&node)) {
            part.record.weight = member.weight();
        }
        if self.includes(node) {
            self.epochs.want(cx.now, cause.into());
        }
        self.start_if_ready(cx);
    }

    /// Two nodes have failed to open a link, or have opened it after all.
    pub(crate) fn handle_reach(&mut self, cx: &Context<'_>, node: NodeId, cause: &str) {
        if self.includes(node) {
            self.epochs.prefer(cx.now, cause.into());
        }
    }

    pub(crate) fn handle_progress(&mut self, cx: &mut Context<'_>, node: NodeId, progress: Progress) {
        if self.source == Some(node) {
            self.packed_bytes = progress.packed_bytes;
        }
        let (elapsed, name) = (self.elapsed(cx.now), self.name());
        let Some(part) = self.roster.get_mut(&node).filter(|part| part.presence == Presence::Here) else {
            return;
        };
        let before = (part.holds_all(), part.takes_part(), part.record.verdict.is_some());
        if let Some(took) = part.record_progress(cx.now, elapsed, progress) {
            cx.emit(Event::Complete {
                transfer: self.id,
                name,
                peer: part.record.name.clone(),
                seconds: took.as_secs_f64(),
            });
        }
        self.told.1 = true;
        let quantum = self.epochs.current.as_ref().map_or(Duration::ZERO, |epoch| epoch.quantum);
        let nearly_done = 8.0 * self.content.size.saturating_sub(part.held_bytes) as f64
            <= 0.7 * lookahead(quantum) * part.rate;
        if !std::mem::replace(&mut part.nearly_done, nearly_done)
            && nearly_done
            && !part.holds_all()
            && !self.policy.is_static()
        {
            self.epochs.prefer(cx.now, format!("{} is nearly done", part.record.name));
        }
        if before == (part.holds_all(), part.takes_part(), part.record.verdict.is_some()) {
            return;
        }
        *cx.unsaved = true;
        let peer = part.record.name.clone();
        if before.1 != part.takes_part() {
            self.epochs.want(cx.now, format!("{peer} failed"));
        } else if before.0 != part.holds_all() && !self.policy.is_static() {
            self.epochs.prefer(cx.now, format!("{peer} finished"));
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
        }
        if let Some(source) =
            self.source.filter(|_| self.progress_due(cx.now).is_some_and(|due| due <= cx.now))
        {
            self.told = (Some(cx.now), false);
            let status = self.status(cx.now, cx.swarm, false);
            cx.send(source, ToNode::Progress(self.content.id, Box::new(status)));
        }
        None
    }

    /// When [`Self::advance`] next has something to do, apart from patience running out.
    pub(crate) fn due(&self, now: Instant) -> Option<Instant> {
        [self.progress_due(now), self.clock.and_then(|_| self.plan_due())].into_iter().flatten().min()
    }

    /// Whether patience with some node is running out.
    pub(crate) fn is_waiting(&self) -> bool {
        self.source.is_none()
            || self.awaits_anyone()
            || self.roster.values().any(|part| matches!(part.presence, Presence::GoneSince(_)))
    }

    /// Tells everyone that it is over. Peers that are still waited for fail with the transfer's own reason.
    pub(crate) fn end(
        mut self,
        cx: &mut Context<'_>,
        outcome: Result<(), String>,
    ) -> ratecast_wire::status::TransferStatus {
        for (&node, part) in &mut self.roster {
            if let Some(reason) = outcome.as_ref().err().filter(|_| part.is_awaited()) {
                let gone = matches!(part.presence, Presence::GoneSince(_));
                part.record.verdict =
                    Some(Err(if gone { format!("it vanished, and then {reason}") } else { reason.clone() }));
            }
            if part.presence == Presence::Here {
                cx.send(node, ToNode::End(self.id, part.record.verdict.clone().and_then(Result::err)));
            }
        }
        let status = self.final_status(cx.now, cx.swarm, outcome);
        if let Some(source) = self.source {
            cx.send(source, ToNode::End(self.id, status.error.clone()));
            cx.send(source, ToNode::Progress(self.content.id, Box::new(status.clone())));
        }
        cx.emit(Event::Ended(Box::new(status.clone())));
        *cx.unsaved = true;
        status
    }

    fn elapsed(&self, now: Instant) -> Duration {
        self.clock
            .map_or(Duration::ZERO, |(at, elapsed)| elapsed.saturating_add(now.saturating_duration_since(at)))
    }

    fn awaits_anyone(&self) -> bool {
        self.roster.values().any(Part::is_awaited)
    }

    fn progress_due(&self, now: Instant) -> Option<Instant> {
        let interval = PROGRESS_INTERVAL * (1 + self.roster.len() as u32 / 17);
        (self.told.1 && self.source.is_some()).then(|| self.told.0.map_or(now, |at| at + interval))
    }

    fn outcome(&self, now: Instant) -> Option<Result<(), String>> {
        if self.awaits_anyone() {
            let active = self.roster.values().map(|part| part.advanced).fold(self.source_lost, Instant::max);
            let orphaned = self.source.is_none() && now >= active + ORPHAN_PATIENCE;
            return orphaned
                .then(|| Err("its source left, and the peers do not hold all of it between them".into()));
        }
        // A source that has only lost its connection is owed the result.
        let stays_open = match self.source {
            Some(_) => self.terms.standing || self.epochs.first_outlook_pending(),
            None => now < self.source_lost + 2 * REUNION,
        };
        (!stays_open).then_some(Ok(()))
    }
}
