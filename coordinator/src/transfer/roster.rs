//! Who takes part in a transfer, and who is no longer waited for.

use std::time::{Duration, Instant};

use ratecast_wire::{
    NodeId,
    control::{Stage, Stay, ToNode},
};

use super::{
    Context, REUNION, Transfer,
    part::{Part, Presence},
};
use crate::{
    Event,
    member::{Member, Swarm},
    saved::Record,
};

/// The most peers on one transfer's record, counting those that have come and gone.
const MAX_ROSTER: usize = 4096;

impl Transfer {
    fn selects(&self, node: NodeId, member: &Member) -> bool {
        self.terms.to.is_empty() || self.terms.to.iter().any(|pattern| member.matches(node, pattern))
    }

    /// Helpers count, but one peer at least must be one that is waited for.
    pub(super) fn peers_missing(&self, swarm: &Swarm) -> u32 {
        let joined = || {
            swarm.peers().filter(|&(node, member)| member.bound_to.is_none() && self.selects(node, member))
        };
        let any_receiver = joined().any(|(_, member)| member.weight() > 0.0);
        self.terms.wait_for.saturating_sub(joined().count() as u32).max((!any_receiver).into())
    }

    pub(super) fn start_if_ready(&mut self, cx: &mut Context<'_>) {
        if self.clock.is_some() || self.source.is_none() || self.peers_missing(cx.swarm) > 0 {
            return;
        }
        self.clock = Some((cx.now, Duration::ZERO));
        for node in cx.swarm.peers().map(|(node, _)| node).collect::<Vec<_>>() {
            self.enrol(cx, node);
        }
        self.epochs.start(cx.now);
        cx.emit(Event::Started { transfer: self.id, name: self.name(), bytes: self.content.size });
    }

    pub(super) fn enrol(&mut self, cx: &mut Context<'_>, node: NodeId) {
        let Some(member) = cx.swarm.members.get(&node) else { return };
        let (Some(stay), selected) = (member.stay(), self.selects(node, member)) else { return };
        let known = self.roster.contains_key(&node);
        let only_once = stay != Stay::Always;
        if (only_once && (!selected || member.bound_to.is_some_and(|id| id != self.id)))
            || (!known && self.roster.len() >= MAX_ROSTER)
        {
            return;
        }
        let record = Record {
            name: member.profile.name.clone(),
            incarnation: member.profile.incarnation,
            selected,
            weight: member.weight(),
            joined: self.elapsed(cx.now),
            ..Record::default()
        };
        let part =
            self.roster.entry(node).or_insert_with(|| Part::new(cx.now, record.clone(), Presence::Here));
        part.rejoin(cx.now, record.incarnation);
        (part.record.name, part.record.weight, part.record.selected) = (record.name, record.weight, selected);
        part.record.address = Some(member.address);
        self.epochs.want(cx.now, format!("{} joined", part.record.name));
        if let Some(member) = cx.swarm.members.get_mut(&node).filter(|_| only_once) {
            member.bound_to = Some(self.id);
        }
        *cx.unsaved = true;
    }

    pub(super) fn give_up_on_peers(&mut self, cx: &mut Context<'_>) {
        let (now, patience) = (cx.now, self.terms.patience.max(REUNION));
        let expired = |since: Instant| now.saturating_duration_since(since) >= patience;
        let vanished = |part: &Part| matches!(part.presence, Presence::GoneSince(since) if expired(since));
        // A standing transfer outlives any number of peers, and a helper is nobody's loss.
        self.roster.retain(|_, part| !(vanished(part) && (self.terms.standing || part.weight() == 0.0)));
        for (&node, part) in self.roster.iter_mut().filter(|(_, part)| part.is_awaited()) {
            let cut_off = !self.terms.standing
                && expired(part.advanced)
                && !part.holds_all()
                && self.source.is_some_and(|source| self.epochs.is_cut_off(cx.swarm, node, source));
            let reason = match (vanished(part), cut_off) {
                (true, _) => format!("it vanished and did not come back within {} s", patience.as_secs()),
                (_, true) => {
                    "it can reach the coordinator but no node that has the data; check its firewall for UDP"
                        .into()
                }
                _ => continue,
            };
            part.record.verdict = Some(Err(reason));
            *cx.unsaved = true;
        }
    }

    /// Lets peers go that came for this transfer only.
    pub(super) fn release_peers(&mut self, cx: &mut Context<'_>) {
        let all_done = self.terms.standing && !self.awaits_anyone();
        for (&node, part) in self.roster.iter_mut().filter(|(_, part)| part.presence == Presence::Here) {
            let own_done = matches!(part.stage, Stage::Done | Stage::HookFailed(_) | Stage::Failed(_));
            let may_leave = match cx.swarm.members.get(&node).and_then(Member::stay) {
                Some(Stay::UntilOwnDone) => own_done,
                Some(Stay::UntilAllDone) => (all_done && own_done) || matches!(part.stage, Stage::Failed(_)),
                Some(Stay::Always) | None => false,
            };
            if may_leave {
                part.presence = Presence::Released;
                cx.send(node, ToNode::End(self.id, part.record.verdict.clone().and_then(Result::err)));
                self.epochs.prefer(cx.now, format!("{} left", part.record.name));
            }
        }
        if self.terms.standing {
            self.roster.retain(|node, part| {
                part.presence != Presence::Released || cx.swarm.members.contains_key(node)
            });
        }
    }
}
