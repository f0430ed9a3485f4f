//! Has peers that lack a kept version fetch it from a peer that holds it.
//!
//! A *round* begins when the coordinator asks a holder to stand in for the sender. The holder offers its own copy,
//! and an ordinary transfer takes that to the peers that are behind. Whoever fails is left out for a growing time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{Features, NodeId, TransferId};

use super::{Catalogue, Intent, shortened};
use crate::member::Swarm;

/// A round begins this long after the news that calls for it, so that peers which come up together share one.
const GATHER: Duration = Duration::from_secs(1);
/// How long a holder may take to offer its copy.
const OFFER_PATIENCE: Duration = Duration::from_secs(60);
/// The most rounds at once, which leaves nearly all of the limit on transfers to senders.
const MAX_ROUNDS: usize = 4;
/// How long a peer is left out after its first failure. That doubles with each further one.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub(crate) struct CatchUps {
    /// By name.
    rounds: BTreeMap<Vec<u8>, Round>,
    /// By name, and then by peer. Only connected peers have any.
    setbacks: BTreeMap<Vec<u8>, BTreeMap<NodeId, Setback>>,
    /// Counts rounds, so that holders take turns.
    turn: usize,
    /// When to look for peers that are behind.
    due: Option<Instant>,
}

#[derive(Debug)]
struct Round {
    holder: NodeId,
    stage: RoundStage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum RoundStage {
    Asked { until: Instant },
    Running(TransferId),
}

/// Why a peer is not served again at once.
#[derive(Debug)]
struct Setback {
    pause: Duration,
    until: Instant,
    /// Why it failed. `None` if it got its copy.
    reason: Option<String>,
}

impl CatchUps {
    /// Something has happened that may call for a round.
    pub(crate) fn note_news(&mut self, now: Instant) {
        self.wake_at(now + GATHER);
    }

    /// When to call [`Self::begin_rounds`].
    pub(crate) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Chooses a holder for each kept name that a connected peer lacks and that is not `being_sent`.
    ///
    /// Returns the names with their holders, which the caller asks to stand in.
    pub(crate) fn begin_rounds(
        &mut self,
        now: Instant,
        catalogue: &Catalogue,
        swarm: &Swarm,
        being_sent: impl Fn(&[u8]) -> bool,
    ) -> Vec<(Vec<u8>, NodeId)> {
        if self.due.take_if(|due| *due <= now).is_none() {
            return Vec::new();
        }
        self.give_up_on_silent_holders(now);
        let mut begun = Vec::new();
        for (name, version) in catalogue.with_intent(Intent::Kept) {
            if self.rounds.len() >= MAX_ROUNDS || self.rounds.contains_key(name) || being_sent(name) {
                continue;
            }
            let is_free = |node| self.rounds.values().all(|round| round.holder != node);
            let has_failed = |node| self.setback(now, name, node).is_some_and(|last| last.reason.is_some());
            let holders: Vec<NodeId> = able_peers(swarm, Features::FLEET)
                .filter(|&node| !has_failed(node))
                .filter(|&node| catalogue.holding(name, node) == Some(version.content) && is_free(node))
                .filter(|node| swarm.members[node].known_uplink() != Some(0.0))
                .collect();
            if holders.is_empty() || self.behind(now, name, catalogue, swarm).is_empty() {
                continue;
            }
            self.turn += 1;
            let holder = holders[self.turn % holders.len()];
            let stage = RoundStage::Asked { until: now + OFFER_PATIENCE };
            self.rounds.insert(name.into(), Round { holder, stage });
            begun.push((name.into(), holder));
        }

        let offers = self.rounds.values().filter_map(|round| match round.stage {
            RoundStage::Asked { until } => Some(until),
            RoundStage::Running(_) => None,
        });
        let retries = self.setbacks.values().flat_map(BTreeMap::values).map(|setback| setback.until);
        let next = offers.chain(retries).filter(|&at| at > now).min();
        next.into_iter().for_each(|at| self.wake_at(at.max(now + GATHER)));
        begun
    }

    /// The connected peers that lack the kept version of `name`, and could take it now.
    pub(crate) fn behind(
        &self,
        now: Instant,
        name: &[u8],
        catalogue: &Catalogue,
        swarm: &Swarm,
    ) -> Vec<NodeId> {
        let is_packed = catalogue.version(name).is_some_and(|version| version.outline.is_some());
        // Only a peer with both features checks a pack against the id that the sender gave.
        let needs = if is_packed { Features::FLEET | Features::PACKS } else { Features::NONE };
        let rested = able_peers(swarm, needs).filter(|&node| self.setback(now, name, node).is_none());
        rested.filter(|&node| catalogue.is_behind(name, node)).collect()
    }

    /// The names that `holder` has been asked to offer, and has not yet.
    pub(crate) fn asked_of(&self, holder: NodeId) -> impl Iterator<Item = &[u8]> {
        let is_asked =
            move |round: &Round| round.holder == holder && matches!(round.stage, RoundStage::Asked { .. });
        self.rounds.iter().filter(move |(_, round)| is_asked(round)).map(|(name, _)| name.as_slice())
    }

    /// The holder's offer has become `transfer`.
    pub(crate) fn note_running(&mut self, name: &[u8], transfer: TransferId) {
        self.rounds.get_mut(name).into_iter().for_each(|round| round.stage = RoundStage::Running(transfer));
    }

    /// Ends the round of `name`, with nobody at fault. Returns its transfer, if it has one.
    pub(crate) fn end_round(&mut self, now: Instant, name: &[u8]) -> Option<TransferId> {
        self.note_news(now);
        match self.rounds.remove(name)?.stage {
            RoundStage::Asked { .. } => None,
            RoundStage::Running(transfer) => Some(transfer),
        }
    }

    /// Ends the round of `name` because its holder could not serve.
    pub(crate) fn fail_round(&mut self, now: Instant, name: &[u8], reason: &str) {
        if let Some(round) = self.rounds.remove(name) {
            self.note_failure(now, name, round.holder, &format!("it could not serve its copy: {reason}"));
        }
    }

    /// Leaves `node` out of the rounds of `name` for a while.
    pub(crate) fn note_failure(&mut self, now: Instant, name: &[u8], node: NodeId, reason: &str) {
        self.pause(now, name, node, FIRST_RETRY, Some(shortened(reason)));
    }

    /// `node` has caught up. If it keeps losing its copy, say to a hook that moves it, it is served ever less often.
    pub(crate) fn note_served(&mut self, now: Instant, name: &[u8], node: NodeId) {
        self.pause(now, name, node, GATHER, None);
    }

    /// What `node` holds of `name` has changed, so its earlier failures say nothing any more.
    pub(crate) fn note_changed(&mut self, now: Instant, name: &[u8], node: NodeId) {
        if let Some(setbacks) = self.setbacks.get_mut(name)
            && setbacks.get(&node).is_some_and(|last| last.reason.is_some())
        {
            setbacks.remove(&node);
        }
        self.note_news(now);
    }

    /// `name` has a new version, or is no longer kept.
    pub(crate) fn forget_failures(&mut self, name: &[u8]) {
        self.setbacks.remove(name);
    }

    /// A peer has left. Returns the transfers that it was the source of.
    pub(crate) fn note_left(&mut self, now: Instant, node: NodeId) -> Vec<TransferId> {
        self.setbacks.retain(|_, setbacks| {
            setbacks.remove(&node);
            !setbacks.is_empty()
        });
        let own = self.rounds.iter().filter(|(_, round)| round.holder == node).map(|(name, _)| name.clone());
        own.collect::<Vec<_>>().iter().filter_map(|name| self.end_round(now, name)).collect()
    }

    /// Why each peer last failed in a round of `name`.
    pub(crate) fn errors(&self, name: &[u8]) -> impl Iterator<Item = (NodeId, String)> + use<'_> {
        self.setbacks
            .get(name)
            .into_iter()
            .flatten()
            .filter_map(|(&node, last)| Some((node, last.reason.clone()?)))
    }

    /// The setback that holds `node` back now.
    fn setback(&self, now: Instant, name: &[u8], node: NodeId) -> Option<&Setback> {
        self.setbacks.get(name)?.get(&node).filter(|last| now < last.until)
    }

    /// Holds `node` back for `first`, or for twice its last pause if that ended only lately.
    fn pause(&mut self, now: Instant, name: &[u8], node: NodeId, first: Duration, reason: Option<String>) {
        let setbacks = self.setbacks.entry(name.into()).or_default();
        let last = setbacks.get(&node).filter(|last| now < last.until + LONGEST_RETRY);
        let pause = last.map_or(first, |last| (2 * last.pause).clamp(first, LONGEST_RETRY));
        setbacks.insert(node, Setback { pause, until: now + pause, reason });
        self.note_news(now);
    }

    fn give_up_on_silent_holders(&mut self, now: Instant) {
        let is_late = |round: &Round| matches!(round.stage, RoundStage::Asked { until } if until <= now);
        let late = self.rounds.iter().filter(|(_, round)| is_late(round)).map(|(name, _)| name.clone());
        for name in late.collect::<Vec<_>>() {
            self.fail_round(now, &name, "it did not answer");
        }
    }

    fn wake_at(&mut self, at: Instant) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }
}

/// The connected standing peers that have the features `needs`.
fn able_peers(swarm: &Swarm, needs: Features) -> impl Iterator<Item = NodeId> {
    let able = swarm.peers().filter(move |(_, member)| member.is_standing() && member.supports(needs));
    able.map(|(node, _)| node)
}
