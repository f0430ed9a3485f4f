//! When a transfer is planned again.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use ratecast_planner::{Policy, Replanner, Strategy};
use ratecast_wire::{NodeId, control::Plan, status::EpochStatus};

use super::{Context, Transfer, part::Presence};
use crate::{
    Event, Output, Work,
    edges::Cast,
    member::Swarm,
    work::{Epoch, Outlook, Planned, Product, Task},
};

/// Events that come this close together make one epoch.
const GATHER: Duration = Duration::from_millis(4);
/// The least time between epochs, and what each peer adds to it, since each needs a plan.
const SPACING: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(2));
/// Plans may cross the source's uplink. Epochs that only improve on the last one use at most this share of it.
const PLAN_SHARE: f64 = 0.05;
/// About what an edge takes up in the plans of its two ends.
const EDGE_BITS: f64 = 128.0;
const MAX_PUSH_COST: Duration = Duration::from_secs(2);
/// An estimate that moves by less than this share starts no epoch.
const DRIFT: f64 = 0.1;
/// Estimates start an epoch at most this often: early in a transfer, and once it has settled.
const ESTIMATE_SPACING: (Duration, Duration) = (Duration::from_millis(100), Duration::from_millis(500));
const SETTLING: Duration = Duration::from_millis(1500);
/// While uplinks are guesses, edges find their own pace for this long, so that a wrong guess floods no link.
const FEELING_OUT: Duration = Duration::from_millis(400);
/// Forecasts are made at most this often. Slow ones take at most a twentieth of the time. Quick ones may take half,
/// since on a busy machine most of that is waiting, and they are what adapts the schedule to new estimates.
const OUTLOOK_SPACING: Duration = Duration::from_secs(1);
/// The first waits until links are open, which on a small machine needs the processor more.
const FIRST_OUTLOOK: Duration = Duration::from_millis(400);
/// Up to this many peers a forecast is quick, and the final report waits for the first one.
const QUICK_OUTLOOK_PEERS: usize = 64;
const HISTORY: usize = 64;

#[derive(Debug)]
pub(super) struct Epochs {
    number: u32,
    /// `None` while an allocation is being worked out.
    replanner: Option<Replanner>,
    offered: Option<Strategy>,
    /// When the next epoch is due, and what first asked for it.
    wanted: Option<(Instant, String)>,
    cause: String,
    /// After a restart, no epoch starts before this unless everyone is back.
    held_until: Option<Instant>,
    last: Instant,
    /// The time that the last epoch's plans need to keep within their share.
    push_cost: Duration,
    pub(super) current: Option<Epoch>,
    pub(super) history: VecDeque<EpochStatus>,
    pub(super) source_plan: Option<Plan>,
    /// Whether helpers' copies were being completed when that was last looked at.
    helpers_receive: bool,

    /// When the forecast under way was started.
    foreseeing: Option<Instant>,
    next_outlook: Instant,
    foreseen: bool,
    outlook_stale: bool,
    whole_stale: bool,
    pub(super) finishes: BTreeMap<NodeId, Instant>,
    pub(super) planned: Option<Planned>,
}

impl Epochs {
    pub(super) fn new(now: Instant, policy: Policy) -> Self {
        Self {
            number: 0,
            replanner: Some(Replanner::new(policy)),
            offered: None,
            wanted: None,
            cause: String::new(),
            held_until: None,
            last: now,
            push_cost: Duration::ZERO,
            current: None,
            history: VecDeque::new(),
            source_plan: None,
            helpers_receive: false,
            foreseeing: None,
            next_outlook: now,
            foreseen: false,
            outlook_stale: true,
            whole_stale: true,
            finishes: BTreeMap::new(),
            planned: None,
        }
    }

    pub(super) fn number(&self) -> u32 {
        self.number
    }

    pub(super) fn start(&mut self, now: Instant) {
        self.wanted = Some((now, "start".into()));
        self.next_outlook = now + FIRST_OUTLOOK;
    }

    pub(super) fn resume(&mut self, held_until: Instant, number: u32) {
        self.number = number;
        self.held_until = Some(held_until);
        self.wanted = Some((self.last, "the coordinator restarted".into()));
    }

    /// Asks for an epoch because the network has changed.
    pub(super) fn want(&mut self, now: Instant, cause: String) {
        (self.whole_stale, self.outlook_stale) = (true, true);
        self.want_at(now + GATHER, cause);
    }

    /// Asks for an epoch that would only be better than the present one, which goes on working meanwhile.
    pub(super) fn prefer(&mut self, now: Instant, cause: String) {
        self.outlook_stale = true;
        self.want_at((now + GATHER).max(self.last + self.push_cost), cause);
    }

    pub(super) fn forget_source(&mut self) {
        self.source_plan = None;
    }

    pub(super) fn first_outlook_pending(&self) -> bool {
        !self.foreseen && self.outlook_is_quick()
    }

    fn outlook_is_quick(&self) -> bool {
        self.current.as_ref().is_some_and(|epoch| epoch.cast.snapshot.peers.len() <= QUICK_OUTLOOK_PEERS)
    }

    /// Whether `node` can reach neither the source nor any peer.
    pub(super) fn is_cut_off(&self, swarm: &Swarm, node: NodeId, source: NodeId) -> bool {
        let dead = |other: NodeId| swarm.dead_edges().contains(&(node.min(other), node.max(other)));
        let planned = |epoch: &Epoch| epoch.edges.keys().any(|&(_, to)| to == node);
        dead(source) && !self.current.as_ref().is_some_and(planned)
    }

    fn want_at(&mut self, due: Instant, cause: String) {
        if self.wanted.as_ref().is_none_or(|(earlier, _)| due < *earlier) {
            self.wanted = Some((due, cause));
        }
    }
}

impl Transfer {
    /// Starts an epoch if what is believed of `node`'s links has moved away from what the plan assumed.
    pub(crate) fn handle_estimate(&mut self, cx: &Context<'_>, node: NodeId) {
        let (Some(epoch), Some(member)) = (&self.epochs.current, cx.swarm.members.get(&node)) else { return };
        let assumed = &epoch.cast.snapshot;
        let drifted = |assumed: f64, now: f64| assumed.max(now) > (1.0 + DRIFT) * assumed.min(now);
        let moved =
            match assumed.peers.binary_search_by_key(&node.0, |live| live.id).map(|at| assumed.peers[at]) {
                Ok(live) => {
                    let peer = self.capacities(cx.swarm, node, 0.0);
                    drifted(live.peer.uplink, peer.uplink)
                        || (live.remaining > 0.0 && drifted(live.peer.downlink, peer.downlink))
                }
                Err(_) => self.source == Some(node) && drifted(assumed.source_uplink, member.uplink(None)),
            };
        if moved && !epoch.edges.is_empty() {
            let spacing =
                if self.elapsed(cx.now) < SETTLING { ESTIMATE_SPACING.0 } else { ESTIMATE_SPACING.1 };
            let cause = format!("new estimate of {}'s link", member.profile.name);
            (self.epochs.whole_stale, self.epochs.outlook_stale) = (true, true);
            self.epochs.want_at(
                (cx.now + 5 * GATHER).max(self.epochs.last + spacing.max(self.epochs.push_cost)),
                cause,
            );
        }
    }

    pub(crate) fn handle_worked(&mut self, cx: &mut Context<'_>, product: Product) {
        match product {
            Product::Allocated(replanner, epoch) => {
                self.epochs.replanner = Some(replanner);
                self.begin_epoch(cx, epoch);
            }
            Product::Foreseen(Outlook { strategy, remaining, whole }) => {
                let epochs = &mut self.epochs;
                let since = epochs.foreseeing.take().unwrap_or(cx.now);
                let rest = if epochs.outlook_is_quick() { 2 } else { 20 };
                epochs.next_outlook = since + OUTLOOK_SPACING.max(rest * (cx.now - since));
                let at = |seconds: f64| since.checked_add(Duration::try_from_secs_f64(seconds).ok()?);
                epochs.finishes =
                    remaining.into_iter().filter_map(|(node, seconds)| Some((node, at(seconds)?))).collect();
                epochs.planned = whole.or(epochs.planned.take());
                (epochs.offered, epochs.foreseen) = (strategy, true);
                self.told.1 = true;
            }
        }
    }

    pub(super) fn plan_due(&self) -> Option<Instant> {
        [self.allocation_due(), self.outlook_due()].into_iter().flatten().min()
    }

    pub(super) fn plan_if_due(&mut self, cx: &mut Context<'_>) {
        let helpers_receive = self.helpers_receive();
        if std::mem::replace(&mut self.epochs.helpers_receive, helpers_receive) != helpers_receive {
            let cause = if helpers_receive { "nobody is waited for" } else { "a peer is waited for" };
            self.epochs.prefer(cx.now, cause.into());
        }
        let everyone_is_back =
            || self.source.is_some() && self.roster.values().all(|part| part.presence == Presence::Here);
        if self.epochs.held_until.is_some_and(|until| until <= cx.now || everyone_is_back()) {
            self.epochs.held_until = None;
        }
        if let Some(replanner) = &mut self.epochs.replanner
            && self.epochs.offered.take().is_some_and(|strategy| replanner.adopt(strategy))
        {
            self.epochs.want_at(cx.now, "a better schedule was found".into());
        }

        let mut start =
            |task| cx.outputs.push_back(Output::Work(Work { transfer: self.id, policy: self.policy, task }));
        if self.allocation_due().is_some_and(|due| due <= cx.now)
            && let (Some(replanner), Some((_, cause))) =
                (self.epochs.replanner.take(), self.epochs.wanted.take())
        {
            self.epochs.cause = cause;
            let cast = Cast {
                snapshot: self.snapshot(cx.swarm),
                source: self.source,
                dead_edges: cx.swarm.dead_edges().clone(),
                links_limit: cx
                    .swarm
                    .members
                    .iter()
                    .any(|(&node, member)| self.includes(node) && member.known_uplink().is_some()),
                running: self.epochs.current.iter().flat_map(|epoch| epoch.edges.keys()).copied().collect(),
            };
            start(Task::Allocate(replanner, cast));
        }
        if self.outlook_due().is_some_and(|due| due <= cx.now) {
            // A forecast of the whole from a guess at the source's uplink would be fiction.
            let known =
                self.source.and_then(|source| cx.swarm.members.get(&source)?.known_uplink()).is_some();
            let whole = (self.epochs.whole_stale && known).then(|| self.whole(cx.swarm));
            start(Task::Foresee { present: self.snapshot(cx.swarm), whole });
            (self.epochs.foreseeing, self.epochs.outlook_stale, self.epochs.whole_stale) =
                (Some(cx.now), false, false);
        }
    }

    fn allocation_due(&self) -> Option<Instant> {
        let epochs = &self.epochs;
        let (wanted, _) = epochs.wanted.as_ref().filter(|_| epochs.replanner.is_some())?;
        let spacing = if epochs.number == 0 {
            Duration::ZERO
        } else {
            SPACING.0 + SPACING.1 * self.roster.len() as u32
        };
        Some(epochs.held_until.unwrap_or(*wanted).max(epochs.last + spacing))
    }

    /// Not before the first allocation is out, so that no search delays the start.
    fn outlook_due(&self) -> Option<Instant> {
        let epochs = &self.epochs;
        let due = if epochs.foreseen || self.awaits_anyone() { epochs.next_outlook } else { epochs.last };
        (epochs.outlook_stale && epochs.foreseeing.is_none() && epochs.current.is_some()).then_some(due)
    }

    fn begin_epoch(&mut self, cx: &mut Context<'_>, mut epoch: Epoch) {
        let guessed = |(from, _): &(NodeId, NodeId)| {
            cx.swarm.members.get(from).is_some_and(|member| member.known_uplink().is_none())
        };
        if let Some(left) = FEELING_OUT.checked_sub(self.elapsed(cx.now))
            && epoch.edges.keys().any(guessed)
        {
            epoch.quantum = Duration::ZERO;
            self.epochs.want_at(cx.now + left + GATHER, "first measurements".into());
        }
        let seconds = self.elapsed(cx.now).as_secs_f64();
        let epochs = &mut self.epochs;
        let push_seconds =
            EDGE_BITS * epoch.edges.len() as f64 / (PLAN_SHARE * epoch.cast.snapshot.source_uplink);
        epochs.push_cost = Duration::try_from_secs_f64(push_seconds).unwrap_or_default().min(MAX_PUSH_COST);
        (epochs.number, epochs.last) = (epochs.number.saturating_add(1), cx.now);
        if epochs.history.len() == HISTORY {
            epochs.history.pop_front();
        }
        epochs.history.push_back(EpochStatus { epoch: epochs.number, seconds, cause: epochs.cause.clone() });
        cx.emit(Event::Epoch { transfer: self.id, epoch: epochs.number, cause: epochs.cause.clone() });
        for live in &epoch.cast.snapshot.peers {
            self.roster.entry(NodeId(live.id)).and_modify(|part| part.last_links = Some(live.peer));
        }

        self.push_plans(cx, &epoch);
        self.epochs.current = Some(epoch);
    }
}
