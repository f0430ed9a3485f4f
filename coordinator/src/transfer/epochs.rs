//! When a transfer is planned again, and how each node hears of it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use ratecast_planner::{LivePeer, Peer, Policy, Replanner, Snapshot, Strategy};
use ratecast_proto::{
    NodeId,
    control::{Duty, Edge, Plan, Stay, ToNode},
    status::EpochStatus,
};

use super::{
    Context, Transfer,
    part::{Part, Presence},
};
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
/// An estimate that moves by less than this share starts no epoch.
const DRIFT: f64 = 0.1;
/// Estimates start an epoch at most this often: early in a transfer, and once it has settled.
const ESTIMATE_SPACING: (Duration, Duration) = (Duration::from_millis(100), Duration::from_millis(500));
const SETTLING: Duration = Duration::from_millis(1500);
/// While uplinks are guesses, edges find their own pace for this long, so that a wrong guess floods no link.
const FEELING_OUT: Duration = Duration::from_millis(400);
/// Forecasts are made at most this often, and take at most a twentieth of the time.
const OUTLOOK_SPACING: Duration = Duration::from_secs(1);
/// The first waits until links are open, which on a small machine needs the processor more.
const FIRST_OUTLOOK: Duration = Duration::from_millis(400);
/// Up to this many peers a forecast is quick, and the final report waits for the first one.
const QUICK_OUTLOOK_PEERS: usize = 64;
/// Past this many bytes, peers pass the manifest on instead of all fetching it from the source.
const LARGE_MANIFEST: u32 = 64 << 10;
/// Past this many bit/s, solving takes more processor time than repair symbols save on the links.
const MAX_CODED_RATE: f64 = 300e6;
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
    pub(super) current: Option<Epoch>,
    pub(super) history: VecDeque<EpochStatus>,
    source_plan: Option<Plan>,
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
        self.whole_stale = true;
        self.want_after_finish(now, cause);
    }

    /// Asks for an epoch that the forecast of the whole transfer has foreseen.
    pub(super) fn want_after_finish(&mut self, now: Instant, cause: String) {
        self.outlook_stale = true;
        self.want_at(now + GATHER, cause);
    }

    pub(super) fn forget_source(&mut self) {
        self.source_plan = None;
    }

    pub(super) fn first_outlook_pending(&self) -> bool {
        let quick =
            self.current.as_ref().is_none_or(|epoch| epoch.cast.snapshot.peers.len() <= QUICK_OUTLOOK_PEERS);
        !self.foreseen && quick && self.current.is_some()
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
            self.epochs.want_at((cx.now + 5 * GATHER).max(self.epochs.last + spacing), cause);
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
                epochs.next_outlook = since + OUTLOOK_SPACING.max(20 * (cx.now - since));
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
            self.epochs.want_after_finish(cx.now, cause.into());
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

    /// Once nobody is waited for, a standing transfer completes its helpers' copies too.
    fn helpers_receive(&self) -> bool {
        self.terms.standing && !self.awaits_anyone()
    }

    fn capacities(&self, swarm: &Swarm, node: NodeId, weight: f64) -> Peer {
        let source_uplink =
            self.source.and_then(|source| swarm.members.get(&source)).map(|source| source.uplink(None));
        match swarm.members.get(&node) {
            Some(member) => Peer {
                uplink: member.uplink(source_uplink),
                downlink: member.downlink(source_uplink),
                weight,
            },
            None => Peer { uplink: 0.0, downlink: f64::INFINITY, weight },
        }
    }

    fn snapshot(&self, swarm: &Swarm) -> Snapshot {
        let (size, helpers_receive) = (self.content.size.max(1) as f64, self.helpers_receive());
        let peers = self.roster.iter().filter(|(_, part)| part.takes_part()).map(|(&node, part)| LivePeer {
            id: node.0,
            peer: self.capacities(
                swarm,
                node,
                if helpers_receive && part.record.selected { 1.0 } else { part.weight() },
            ),
            remaining: if part.holds_all() { 0.0 } else { (1.0 - part.held_bytes as f64 / size).max(1e-4) },
            leaves: swarm.members.get(&node).and_then(|member| member.stay()) == Some(Stay::UntilOwnDone),
        });
        let source = self.source.and_then(|source| swarm.members.get(&source));
        Snapshot {
            source_uplink: source.map_or(0.0, |source| source.uplink(None)),
            bits: 8.0 * size,
            peers: peers.collect(),
        }
    }

    /// The transfer from its start, with each peer's joining time. Peers that have left keep their last links.
    fn whole(&self, swarm: &Swarm) -> (Snapshot, Vec<f64>) {
        let mut snapshot = self.snapshot(swarm);
        for (node, part) in
            self.roster.iter().filter(|(_, part)| !part.takes_part() && part.record.took.is_some())
        {
            let peer = part.last_links.unwrap_or(self.capacities(swarm, *node, part.weight()));
            snapshot.peers.push(LivePeer { id: node.0, peer, remaining: 1.0, leaves: true });
        }
        snapshot.peers.iter_mut().for_each(|live| live.remaining = 1.0);
        let joined = |live: &LivePeer| {
            self.roster.get(&NodeId(live.id)).map_or(0.0, |part| part.record.joined.as_secs_f64())
        };
        let joins = snapshot.peers.iter().map(joined).collect();
        (snapshot, joins)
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
        (epochs.number, epochs.last) = (epochs.number.saturating_add(1), cx.now);
        if epochs.history.len() == HISTORY {
            epochs.history.pop_front();
        }
        epochs.history.push_back(EpochStatus { epoch: epochs.number, seconds, cause: epochs.cause.clone() });
        cx.emit(Event::Epoch { transfer: self.id, epoch: epochs.number, cause: epochs.cause.clone() });
        for live in &epoch.cast.snapshot.peers {
            self.roster.entry(NodeId(live.id)).and_modify(|part| part.last_links = Some(live.peer));
        }

        let inflows = epoch.inflows();
        let mut edges = BTreeMap::<NodeId, BTreeMap<NodeId, Edge>>::new();
        for (&(from, to), &rate) in &epoch.edges {
            let kbits = (rate / 1e3).ceil() as u32;
            let blank = |node| Edge { node, in_kbits: 0, out_kbits: 0, out_share: 0 };
            let outgoing = edges.entry(from).or_default().entry(to).or_insert(blank(to));
            (outgoing.out_kbits, outgoing.out_share) = (kbits, (255.0 * rate / inflows[&to]).ceil() as u8);
            edges.entry(to).or_default().entry(from).or_insert(blank(from)).in_kbits = kbits;
        }
        let present =
            self.roster.iter().filter(|(_, part)| part.presence == Presence::Here).map(|(&node, _)| node);
        for node in self.source.into_iter().chain(present).collect::<Vec<_>>() {
            let plan =
                self.plan_for(&epoch, node, edges.remove(&node).unwrap_or_default().into_values().collect());
            self.push(cx, node, plan);
        }
        self.epochs.current = Some(epoch);
    }

    fn plan_for(&self, epoch: &Epoch, node: NodeId, edges: Vec<Edge>) -> Plan {
        let part = self.roster.get(&node);
        let duty = match part {
            Some(part) if !part.record.selected => Duty::RelayOnly,
            Some(part) if part.weight() == 0.0 && !self.helpers_receive() => Duty::Help,
            _ => Duty::Receive,
        };
        Plan {
            transfer: self.id,
            content: self.content.clone(),
            epoch: self.epochs.number,
            source: self.source,
            duty,
            source_symbols_only: self.policy.source_symbols_only()
                || epoch.cast.snapshot.source_uplink > MAX_CODED_RATE,
            quantum: epoch.quantum,
            edges,
            fallbacks: if part.is_none_or(Part::holds_all) {
                Vec::new()
            } else {
                self.fallbacks(&epoch.cast, node)
            },
        }
    }

    /// The source and a few peers, starting with `node`'s parent in a binary tree if the manifest is large.
    fn fallbacks(&self, cast: &Cast, node: NodeId) -> Vec<NodeId> {
        let peers = &cast.snapshot.peers;
        let place = peers.binary_search_by_key(&node.0, |live| live.id).unwrap_or(0);
        let uploads = |at: &usize| peers[*at].peer.uplink > 0.0;
        let parent =
            (place / 2).checked_sub(1).filter(|_| self.content.manifest_len > LARGE_MANIFEST).filter(uploads);
        let holders =
            cast.holders().map(|(holder, _)| holder).filter(|&holder| cast.can_link(holder, node)).take(2);
        let next =
            (1..peers.len()).map(|step| (place + step) % peers.len()).filter(uploads).map(|at| cast.node(at));
        let others = holders.chain(next.filter(|&other| cast.can_link(other, node)).take(2));
        let all = parent.map(|at| cast.node(at)).into_iter().chain(self.source).chain(others);
        all.filter(|&other| cast.can_link(other, node)).collect()
    }

    /// Sends `plan` unless the node has one like it, and before it the addresses that it will need.
    fn push(&mut self, cx: &mut Context<'_>, node: NodeId, plan: Plan) {
        let Some(member) = cx.swarm.members.get(&node) else { return };
        let mut contacts = BTreeMap::new();
        for other in plan.edges.iter().map(|edge| edge.node).chain(plan.fallbacks.iter().copied()) {
            if let Some(callee) = cx.swarm.members.get(&other).filter(|_| !member.contacts.contains(&other)) {
                contacts.insert(other, callee.addresses_for(member));
            }
        }
        if !contacts.is_empty() {
            cx.swarm.members.entry(node).and_modify(|member| member.contacts.extend(contacts.keys()));
            cx.send(node, ToNode::Contacts(contacts.into_iter().collect()));
        }
        let sent = self.roster.get_mut(&node).map_or(&mut self.epochs.source_plan, |part| &mut part.sent);
        let unnumbered = Some(Plan { epoch: 0, ..plan.clone() });
        if *sent != unnumbered {
            *sent = unnumbered;
            cx.send(node, ToNode::Plan(Box::new(plan)));
        }
    }
}
