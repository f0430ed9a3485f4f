//! The coordinator's state machine. Inputs are `handle_*`; then [`Coordinator::advance`] decides, and `poll_*`
//! gives outputs.

mod keep;
mod operate;
mod publish;
mod records;
mod revoke;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant, SystemTime},
};

use ratecast_transport::Role;
use ratecast_wire::{
    Features, NodeId, Software, TransferId,
    control::{
        Change, Kind, MAX_ADDRESSES, MAX_NAME_LEN, MAX_WEIGHT, Profile, Report, ToCoordinator, ToNode,
        UNKNOWN_TRANSFER,
    },
    fleet::Timestamp,
    status::{Status, TransferStatus},
};

use self::publish::Offer;
use crate::{
    Event, Output, Records, Saved, Worked,
    fleet::{CatchUps, Deletions, Deliveries, WallClock},
    member::{Member, Swarm},
    transfer::{Bundle, Context, Transfer, natural_key},
};

/// The most nodes that may be connected at once.
pub const MAX_NODES: usize = 1024;
/// How many ended transfers the status shows.
const ENDED_SHOWN: usize = 8;
/// How often patience is checked while it runs.
const PATIENCE_TICK: Duration = Duration::from_millis(250);
/// The state is saved at most this often.
const SAVE_INTERVAL: Duration = Duration::from_millis(250);

/// Why a node is not admitted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// Its secret proves no role.
    #[error("the ticket's secret is wrong or has been replaced; get a new ticket")]
    WrongSecret,
    /// It wants more than its ticket allows.
    #[error("a plain ticket can only receive and relay; get one from `ratecast ticket --publish`")]
    NeedsPublishTicket,
    /// An operator has shut its key out.
    #[error("this node has been revoked; ask the fleet's operator")]
    Revoked,
    /// There is no room.
    #[error("the coordinator has its limit of {MAX_NODES} nodes")]
    Full,
    /// Another key has the same id.
    #[error("another node's key has the same id; remove this node's key file")]
    IdTaken,
    /// Its profile is out of range.
    #[error("{0}")]
    BadProfile(&'static str),
}

/// Membership, transfers and their epochs.
#[derive(Debug)]
pub struct Coordinator {
    now: Instant,
    swarm: Swarm,
    transfers: BTreeMap<TransferId, Transfer>,
    /// Offers that wait for a transfer of the same name to end.
    queued: Vec<Offer>,
    ended: VecDeque<TransferStatus>,
    /// What operators have changed, for the incarnation that they changed it for.
    changes: BTreeMap<NodeId, (u64, Change)>,
    records: Records,
    deliveries: Deliveries,
    catch_ups: CatchUps,
    deletions: Deletions,
    clock: WallClock,
    next_id: u32,
    holds_transfers: bool,
    outputs: VecDeque<Output>,
    unsaved: bool,
    next_save: Instant,
}

impl Coordinator {
    /// A coordinator that goes on from `saved`, which is `downtime` old. Transfer ids count up from `first_id`,
    /// which should be random, so that they differ from those of an earlier run.
    pub fn new(now: Instant, first_id: u32, saved: Saved, downtime: Duration) -> Self {
        let transfers =
            saved.transfers.into_iter().map(|saved| (saved.id, Transfer::restore(now, saved, downtime)));
        Self {
            now,
            swarm: Swarm::default(),
            transfers: transfers.collect(),
            queued: Vec::new(),
            ended: VecDeque::new(),
            changes: saved
                .changes
                .into_iter()
                .map(|(node, incarnation, change)| (node, (incarnation, change)))
                .collect(),
            records: Records::default(),
            deliveries: Deliveries::default(),
            catch_ups: CatchUps::default(),
            deletions: Deletions::default(),
            clock: WallClock { at: now, time_then: SystemTime::UNIX_EPOCH },
            next_id: first_id,
            holds_transfers: false,
            outputs: VecDeque::new(),
            unsaved: false,
            next_save: now,
        }
    }

    /// The same coordinator, which remembers `records` of an earlier run.
    pub fn with_records(self, records: Records) -> Self {
        Self { records, ..self }
    }

    /// Says that the time of day is `time` at `now`. It is used only for what is recorded.
    pub fn set_clock(&mut self, now: Instant, time: SystemTime) {
        (self.now, self.clock) = (now, WallClock { at: now, time_then: time });
    }

    /// Admits a node, in place of any earlier connection of it. `ticket` is the role that its secret proves, if any.
    pub fn handle_join(
        &mut self,
        now: Instant,
        id: NodeId,
        ticket: Option<Role>,
        profile: Profile,
        address: SocketAddr,
    ) -> Result<(), Refusal> {
        let role = self.records.passes.role(id, ticket, matches!(profile.kind, Kind::Peer { .. }))?;
        check_profile(role, &profile)?;
        if self.swarm.members.len() >= MAX_NODES && !self.swarm.members.contains_key(&id) {
            return Err(Refusal::Full);
        }
        let same_process =
            self.swarm.members.get(&id).filter(|old| old.profile.incarnation == profile.incarnation);
        let blame = same_process.map(|old| old.blame).unwrap_or_default();
        self.handle_leave(now, id);

        let mut member = Member::new(profile, role, address);
        member.blame = blame;
        self.changes
            .retain(|&node, (incarnation, _)| node != id || *incarnation == member.profile.incarnation);
        if let Some(&(_, change)) = self.changes.get(&id) {
            member.apply(change);
            self.outputs.push_back(Output::Send(id, ToNode::Caps(member.profile.caps)));
        }
        let joined =
            member.stay().map(|_| Event::Joined { node: id, name: member.profile.name.clone(), address });
        let has_voucher = gets_voucher(&member.profile);
        self.swarm.members.insert(id, member);
        if has_voucher {
            self.note_admitted(id, ticket);
        }
        if let Some(event) = joined {
            self.outputs.push_back(Output::Event(event));
            self.each_transfer(|transfer, cx| transfer.handle_joined(cx, id));
        }
        Ok(())
    }

    /// A node's connection has ended.
    pub fn handle_leave(&mut self, now: Instant, id: NodeId) {
        self.now = now;
        self.note_seen(id);
        self.deletions.note_left(id);
        let Some(member) = self.swarm.remove(id) else { return };
        for (&other, _) in self
            .swarm
            .members
            .iter_mut()
            .filter_map(|(other, m)| m.contacts.remove(&id).then_some((other, m)))
        {
            self.outputs.push_back(Output::Send(other, ToNode::Contacts(vec![(id, Vec::new())])));
        }
        self.queued.retain(|offer| offer.source != id);
        self.each_transfer(|transfer, cx| transfer.handle_left(cx, id));
        for transfer in self.catch_ups.note_left(now, id) {
            self.end(transfer, Err("the peer that stood in for its sender left".into()));
        }
        if member.stay().is_some() {
            self.outputs.push_back(Output::Event(Event::Left { node: id, name: member.profile.name }));
        }
    }

    /// Takes a message from a member.
    pub fn handle_message(&mut self, now: Instant, from: NodeId, message: ToCoordinator) {
        self.now = now;
        let Some(member) = self.swarm.members.get(&from) else { return };
        let (name, may_publish) = (member.profile.name.clone(), member.role == Role::Publish);
        let is_standing = member.is_standing();
        match message {
            ToCoordinator::Report(report) => self.handle_report(from, report),
            ToCoordinator::Unreachable(other) | ToCoordinator::Reachable(other) => {
                let reachable = matches!(message, ToCoordinator::Reachable(_));
                // A report that was overtaken by the end of its transfer would never be taken back.
                let is_current = reachable || self.transfers.values().any(|transfer| transfer.includes(from));
                if is_current && self.swarm.set_reachable(from, other, reachable) {
                    let cause =
                        format!("{name} {} a link", if reachable { "regained" } else { "cannot open" });
                    self.each_transfer(|transfer, cx| transfer.handle_reach(cx, from, &cause));
                }
            }
            ToCoordinator::Corrupt(node) => self.handle_corrupt(node, name),
            ToCoordinator::Status => {
                self.outputs.push_back(Output::Send(from, ToNode::Status(Box::new(self.status(now)))))
            }
            ToCoordinator::Wants { transfer, key, answered, chunks } => {
                self.with_transfer(transfer, |transfer, _| {
                    transfer.handle_wants(now, from, key, answered, chunks)
                });
            }
            ToCoordinator::List { name } => {
                self.send(from, ToNode::Listing { listing: self.listing(name.as_deref()) })
            }
            ToCoordinator::History { name } => {
                self.send(from, ToNode::History { transfers: self.history(name.as_deref()) })
            }
            ToCoordinator::Copies { from: first, until, copies } => {
                self.handle_copies(from, &first, until.as_deref(), &copies)
            }
            ToCoordinator::Deleted { name, error } => self.handle_deleted(from, &name, error.as_deref()),
            ToCoordinator::CannotStandIn { content, reason } => {
                self.handle_cannot_stand_in(from, content, &reason)
            }
            ToCoordinator::Publish(content, terms) if terms.fleet.catch_up => {
                self.handle_stand_in(from, content)
            }
            ToCoordinator::Scanned { outline, content } => self.handle_scanned(from, outline, content),
            // A node can withdraw only what it is the source of, which for a peer is a catch-up.
            ToCoordinator::Withdraw(content, reason) if is_standing => {
                self.handle_withdraw(from, content, reason)
            }
            _ if !may_publish => {
                self.handle_leave(now, from);
                self.outputs.push_back(Output::Expel(from, Refusal::NeedsPublishTicket.to_string()));
            }
            ToCoordinator::Publish(content, terms) => self.handle_publish(from, content, terms),
            ToCoordinator::Withdraw(content, reason) => self.handle_withdraw(from, content, reason),
            ToCoordinator::Set { peer, change } => {
                let answer = self.set(&peer, change);
                self.outputs.push_back(Output::Send(from, ToNode::Answer(answer)));
            }
            ToCoordinator::Cancel(which) => {
                let answer = self.cancel(which.as_deref());
                self.outputs.push_back(Output::Send(from, ToNode::Answer(answer)));
            }
            ToCoordinator::Remove { name, delete } => {
                if let Err(reason) = self.remove(from, &name, delete) {
                    self.send(from, ToNode::Answer(Err(reason)));
                }
            }
            ToCoordinator::Forget { peer } => {
                let answer = self.forget(&peer).map(|peers| ToNode::Forgotten { peers });
                self.send(from, answer.unwrap_or_else(|reason| ToNode::Answer(Err(reason))));
            }
            ToCoordinator::Revoke { peer } => {
                let answer = self.revoke(&peer).unwrap_or_else(|reason| ToNode::Answer(Err(reason)));
                self.send(from, answer);
            }
            ToCoordinator::RevokeTicket { publish } => {
                self.revoke_ticket(from, if publish { Role::Publish } else { Role::Plain })
            }
        }
    }

    /// While this is set, a transfer with nobody left to wait for stays open for newcomers.
    pub fn hold_transfers(&mut self, hold: bool) {
        self.holds_transfers = hold;
    }

    /// Takes the result of planning.
    pub fn handle_worked(&mut self, now: Instant, worked: Worked) {
        self.now = now;
        self.with_transfer(worked.transfer, |transfer, cx| transfer.handle_worked(cx, worked.product));
    }

    /// Decides what to do about the inputs so far and the time that has passed.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        self.expire_blame();
        self.retry_queued();
        self.tie_transfers();
        let mut over = Vec::new();
        self.each_transfer(|transfer, cx| {
            over.extend(transfer.advance(cx).map(|outcome| (transfer.id(), outcome)))
        });
        over.into_iter().for_each(|(id, outcome)| self.end(id, outcome));
        self.advance_keeping();

        let rows = self.records.take_rows();
        if !rows.is_empty() {
            self.outputs.push_back(Output::Record(rows));
        }
        if self.unsaved && now >= self.next_save {
            (self.unsaved, self.next_save) = (false, now + SAVE_INTERVAL);
            self.outputs.push_back(Output::Save(self.save(now)));
        }
    }

    /// The next thing to do. Call it until there is none.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// When to call [`Self::advance`] if nothing else happens.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let waiting = !self.queued.is_empty() || self.transfers.values().any(Transfer::is_waiting);
        let blame = self.swarm.members.values().filter_map(|member| member.blame.expires_at()).min();
        let own = [blame, waiting.then(|| self.now + PATIENCE_TICK), self.unsaved.then_some(self.next_save)];
        let own = own.into_iter().chain([self.catch_ups.due(), self.deletions.due()]);
        self.transfers.values().map(|transfer| transfer.due(self.now)).chain(own).flatten().min()
    }

    /// Every node and transfer.
    pub fn status(&self, now: Instant) -> Status {
        let shown = self.swarm.members.iter().filter(|(_, member)| member.profile.kind != Kind::Operator);
        let mut nodes: Vec<_> = shown.map(|(&id, member)| member.status(id)).collect();
        nodes.sort_by_cached_key(|node| (!node.source, natural_key(&node.name)));
        let open = self.transfers.values().map(|transfer| transfer.status(now, &self.swarm));
        Status {
            nodes,
            transfers: open.chain(self.ended.iter().cloned()).collect(),
            version: Some(Software::current().version),
            absent: self.absent(),
            items: self.records.catalogue.spreads(),
        }
    }

    /// What a restart should go on from.
    pub fn save(&self, now: Instant) -> Saved {
        Saved {
            transfers: self.transfers.values().filter_map(|transfer| transfer.save(now)).collect(),
            changes: self
                .changes
                .iter()
                .map(|(&node, &(incarnation, change))| (node, incarnation, change))
                .collect(),
        }
    }

    /// Tells each transfer what keeps it open apart from its own peers.
    fn tie_transfers(&mut self) {
        let (is_held, mut known) = (self.holds_transfers, BTreeMap::new());
        // One that ended before its source had given its id would never enter the catalogue.
        for transfer in self.transfers.values_mut() {
            transfer.set_held(is_held || self.deliveries.awaits_id(transfer));
        }
        // A transfer that starts changes its bundle, which then starts the others.
        loop {
            let bundles = Bundle::gather(self.transfers.values().filter_map(Transfer::part_of_bundle));
            self.each_transfer(|transfer, cx| {
                if let Some(bundle) = transfer.part_of_bundle().and_then(|(source, _)| bundles.get(&source)) {
                    transfer.set_bundle(cx, bundle);
                }
            });
            if std::mem::replace(&mut known, bundles) == known {
                return;
            }
        }
    }

    fn handle_report(&mut self, from: NodeId, report: Report) {
        self.swarm.members.entry(from).and_modify(|member| member.record(report.up, report.down));
        for (id, progress) in report.transfers {
            self.note_stage(id, from, &progress.stage);
            if self.with_transfer(id, |transfer, cx| transfer.handle_progress(cx, from, progress)).is_none() {
                let ended = self.ended.iter().find(|ended| ended.id == id.to_string());
                let reason = ended.map_or(Some(UNKNOWN_TRANSFER.into()), |ended| ended.error.clone());
                self.outputs.push_back(Output::Send(from, ToNode::End(id, reason)));
            }
        }
        self.each_transfer(|transfer, cx| transfer.handle_estimate(cx, from));
    }

    fn handle_corrupt(&mut self, node: NodeId, reported_by: String) {
        let Some(member) = self.swarm.members.get_mut(&node).filter(|member| member.stay().is_some()) else {
            return;
        };
        if !member.blame.report(self.now) {
            return;
        }
        let name = member.profile.name.clone();
        self.each_transfer(|transfer, cx| {
            transfer.handle_changed(cx, node, &format!("{name} sent corrupt symbols"))
        });
        self.outputs.push_back(Output::Event(Event::Corrupt { name, reported_by }));
    }

    fn expire_blame(&mut self) {
        let now = self.now;
        let expire = |(&node, member): (&NodeId, &mut Member)| {
            member.blame.expire(now).then(|| (node, format!("{} may relay again", member.profile.name)))
        };
        for (node, cause) in self.swarm.members.iter_mut().filter_map(expire).collect::<Vec<_>>() {
            self.each_transfer(|transfer, cx| transfer.handle_changed(cx, node, &cause));
        }
    }

    fn end(&mut self, id: TransferId, outcome: Result<(), String>) {
        let Some(transfer) = self.transfers.remove(&id) else { return };
        let (name, past) = (transfer.content().name.clone(), self.past_transfer(&transfer));
        let status = transfer.end(&mut self.split().1, outcome.clone());
        // A peer that keeps failing to catch up would otherwise push every real transfer out of the history.
        let past = past(&status);
        self.note_ended(&name, &status, past.catch_up, outcome.err().as_deref());
        if !past.catch_up || past.copies > 0 {
            self.records.history.push(past);
        }
        self.deliveries.close(id);
        // The history and the open transfers are stored together, so that a restart cannot end a transfer twice.
        self.next_save = self.now;
        self.swarm.revive_idle_edges(|node| self.transfers.values().any(|transfer| transfer.includes(node)));
        self.ended.push_front(status);
        self.ended.truncate(ENDED_SHOWN);
    }

    fn send(&mut self, to: NodeId, message: ToNode) {
        self.outputs.push_back(Output::Send(to, message));
    }

    /// The time of day.
    fn time(&self) -> Timestamp {
        self.clock.time(self.now)
    }

    fn split(&mut self) -> (&mut BTreeMap<TransferId, Transfer>, Context<'_>) {
        let cx = Context {
            now: self.now,
            swarm: &mut self.swarm,
            catalogue: &self.records.catalogue,
            outputs: &mut self.outputs,
            unsaved: &mut self.unsaved,
        };
        (&mut self.transfers, cx)
    }

    fn each_transfer(&mut self, mut action: impl FnMut(&mut Transfer, &mut Context<'_>)) {
        let (transfers, mut cx) = self.split();
        transfers.values_mut().for_each(|transfer| action(transfer, &mut cx));
    }

    fn with_transfer(
        &mut self,
        id: TransferId,
        action: impl FnOnce(&mut Transfer, &mut Context<'_>),
    ) -> Option<()> {
        let (transfers, mut cx) = self.split();
        transfers.get_mut(&id).map(|transfer| action(transfer, &mut cx))
    }
}

/// Whether a node is vouched for, and its key remembered so that it can be barred.
///
/// An operator opens no links and has a new key each time, so it gets a voucher only if it is old enough to expect one.
pub(crate) fn gets_voucher(profile: &Profile) -> bool {
    profile.kind != Kind::Operator || !profile.software.features.contains(Features::FLEET)
}

/// The node that `text` is the id of, written as ratecast prints it.
fn parse_id(text: &str) -> Option<NodeId> {
    u64::from_str_radix(text, 16).ok().map(NodeId).filter(|node| node.to_string() == text)
}

fn check_profile(role: Role, profile: &Profile) -> Result<(), Refusal> {
    let weight = match profile.kind {
        Kind::Peer { weight, .. } => Some(weight),
        Kind::Source if role != Role::Publish => return Err(Refusal::NeedsPublishTicket),
        Kind::Source | Kind::Operator => None,
    };
    if !(1..=MAX_NAME_LEN).contains(&profile.name.len()) || profile.addresses.len() > MAX_ADDRESSES {
        return Err(Refusal::BadProfile("a node has a name of 1 to 255 bytes, and 16 addresses at most"));
    }
    if profile.software.version.len() > MAX_NAME_LEN {
        return Err(Refusal::BadProfile("a node's version has 255 bytes at most"));
    }
    check_settings(Change { weight, up: Some(profile.caps.up), down: Some(profile.caps.down) })
        .map_err(Refusal::BadProfile)
}

fn check_settings(change: Change) -> Result<(), &'static str> {
    if change.weight.is_some_and(|weight| !(0.0..=MAX_WEIGHT).contains(&weight)) {
        return Err("a weight is a number from 0 to 1000000000");
    }
    match change.down.flatten() {
        Some(down) if down.bits_per_second() == 0 => Err("a downlink of 0 could never receive anything"),
        _ => Ok(()),
    }
}
