//! One peer's part in one transfer.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_planner::Peer;
use ratecast_wire::{
    NodeId,
    control::{Progress, Stage},
    status::PeerState,
};

use crate::{member::Member, saved::Record};

/// The time constant, in seconds, of the average of a peer's download rate. It spans two reports.
const RATE_SMOOTHING: f64 = 0.4;
/// An estimate of what a peer needs is worth an epoch once it has moved by this factor.
const NEED_DRIFT: f64 = 1.25;

#[derive(Debug)]
pub(super) struct Participant {
    record: Record,
    presence: Presence,
    stage: Stage,
    held_bytes: u64,
    /// How fast `held_bytes` grows, in bit/s.
    rate: f64,
    nearly_done: bool,
    /// Whether it can mint every block once it has its copy. In a packed transfer it may have needed only some.
    holds_pack: bool,
    /// What it needed when that last brought about an epoch.
    planned_need: Option<u64>,
    /// Whether its release cannot take the transfer in its present form, so that it gets no plans.
    sidelined: bool,
    /// Whether it has been found to send corrupt symbols while this transfer was open.
    blamed: bool,
    reported_at: Instant,
    /// When `held_bytes` last grew, or the stage changed.
    advanced_at: Instant,
    /// The measured bit/s of its busiest incoming edges.
    inflows: BTreeMap<NodeId, u64>,
    /// The links that it was last planned with.
    planned_links: Option<Peer>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Here,
    GoneSince(Instant),
    /// It has no more to do with this transfer, and gets no more messages about it.
    Released,
}

/// What a report has changed.
#[derive(Debug, Default, PartialEq)]
pub(super) struct News {
    /// Its download time, if the copy has just got its final name.
    pub(super) delivered_after: Option<Duration>,
    pub(super) transition: Option<Transition>,
    /// Whether a restarted coordinator should know of the change.
    pub(super) worth_saving: bool,
    /// Whether what it needs of a pack, or can give of one, is no longer as plans assume.
    pub(super) needs_changed: bool,
}

/// A change in what plans can expect of a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Transition {
    Failed,
    /// It had failed, or had been found to hold everything, and is fetching again.
    Retrying,
    /// It has come to hold every block.
    Finished,
}

impl Participant {
    pub(super) fn new(now: Instant, record: Record, presence: Presence) -> Self {
        Self {
            record,
            presence,
            stage: Stage::Preparing,
            held_bytes: 0,
            rate: 0.0,
            nearly_done: false,
            holds_pack: true,
            planned_need: None,
            sidelined: false,
            blamed: false,
            reported_at: now,
            advanced_at: now,
            inflows: BTreeMap::new(),
            planned_links: None,
        }
    }

    pub(super) fn record(&self) -> &Record {
        &self.record
    }

    pub(super) fn name(&self) -> &str {
        &self.record.name
    }

    pub(super) fn presence(&self) -> Presence {
        self.presence
    }

    pub(super) fn stage(&self) -> &Stage {
        &self.stage
    }

    pub(super) fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    /// Its download rate, in bit/s.
    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    pub(super) fn advanced_at(&self) -> Instant {
        self.advanced_at
    }

    /// The bit/s that it last reported from `sender`, if that is one of its busiest edges.
    pub(super) fn inflow_from(&self, sender: NodeId) -> Option<u64> {
        self.inflows.get(&sender).copied()
    }

    pub(super) fn planned_links(&self) -> Option<Peer> {
        self.planned_links
    }

    pub(super) fn was_blamed(&self) -> bool {
        self.blamed
    }

    /// Why it has failed, if it has.
    pub(super) fn error(&self) -> Option<String> {
        self.record.verdict.clone().and_then(Result::err)
    }

    /// Its weight in the mean download time.
    pub(super) fn weight(&self) -> f64 {
        if self.record.selected { self.record.weight } else { 0.0 }
    }

    /// The words for its being gone. One that never took part has neither an incarnation nor an address.
    pub(super) fn how_gone(&self) -> &'static str {
        if self.record.incarnation == 0 && self.record.address.is_none() {
            "it was off"
        } else {
            "it vanished"
        }
    }

    pub(super) fn is_here(&self) -> bool {
        self.presence == Presence::Here
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.weight() > 0.0 && self.record.verdict.is_none()
    }

    /// Whether plans can count on it.
    pub(super) fn takes_part(&self) -> bool {
        self.is_here() && !self.sidelined && !matches!(self.stage, Stage::Failed(_))
    }

    pub(super) fn is_sidelined(&self) -> bool {
        self.sidelined
    }

    /// Whether it has all that it needs, but not all that others do. It can then only relay for them.
    pub(super) fn is_done_without_pack(&self) -> bool {
        self.holds_all() && !self.holds_pack
    }

    /// The bytes that it has to receive in all, or `unknown` if it has not said.
    pub(super) fn needed_bytes(&self, unknown: u64) -> u64 {
        self.record.needed_bytes.unwrap_or(unknown)
    }

    pub(super) fn holds_all(&self) -> bool {
        matches!(self.stage, Stage::Holding | Stage::Delivered | Stage::Done | Stage::HookFailed(_))
    }

    pub(super) fn state(&self) -> PeerState {
        match (&self.record.verdict, &self.stage) {
            (Some(Ok(())), _) => PeerState::Done,
            (Some(Err(_)), _) => PeerState::Failed,
            _ if matches!(self.presence, Presence::GoneSince(_)) => PeerState::Vanished,
            _ if self.weight() == 0.0 => PeerState::Helping,
            (_, Stage::Preparing) => PeerState::Preparing,
            (_, Stage::Receiving) => PeerState::Receiving,
            _ => PeerState::Finishing,
        }
    }

    /// It has connected, perhaps again. An earlier failure is forgotten, and is reported anew if it still holds.
    pub(super) fn join(&mut self, now: Instant, member: &Member, selected: bool) {
        if self.record.incarnation != member.profile.incarnation {
            self.record.incarnation = member.profile.incarnation;
            self.stage = Stage::Preparing;
        }
        self.record.name = member.profile.name.clone();
        self.record.address = Some(member.address);
        self.record.selected = selected;
        self.record.verdict.take_if(|verdict| verdict.is_err());
        self.presence = Presence::Here;
        self.advanced_at = now;
        self.update(member);
    }

    /// Takes note of its present weight and standing.
    pub(super) fn update(&mut self, member: &Member) {
        self.record.weight = member.weight();
        self.blamed |= member.blame.is_active();
    }

    pub(super) fn set_sidelined(&mut self, sidelined: bool) {
        self.sidelined = sidelined;
    }

    /// The transfer has a new edition, whose bytes may differ. A peer that is here has to check its copy again.
    pub(super) fn start_over(&mut self) {
        if self.is_here() {
            (self.stage, self.held_bytes, self.record.verdict) = (Stage::Preparing, 0, None);
            self.record.needed_bytes = self.record.needed_bytes.filter(|_| self.record.took.is_some());
        }
    }

    pub(super) fn vanish(&mut self, now: Instant) {
        self.presence = Presence::GoneSince(now);
    }

    pub(super) fn release(&mut self) {
        self.presence = Presence::Released;
    }

    /// Stops waiting for it.
    pub(super) fn give_up(&mut self, reason: String) {
        self.record.verdict = Some(Err(reason));
    }

    /// Records what an epoch has assumed of its links. `size` is what that takes a peer to need that has not said.
    pub(super) fn set_planned(&mut self, links: Peer, size: u64) {
        self.planned_need = Some(self.needed_bytes(size));
        self.planned_links = Some(links);
    }

    /// Returns whether it has just come within `seconds` of holding all that it needs of `size` bytes.
    pub(super) fn check_nearly_done(&mut self, size: u64, seconds: f64) -> bool {
        let was = self.nearly_done;
        self.nearly_done =
            8.0 * self.needed_bytes(size).saturating_sub(self.held_bytes) as f64 <= seconds * self.rate;
        self.nearly_done && !was && !self.holds_all()
    }

    /// Takes a report that came `elapsed` into the transfer.
    pub(super) fn take_report(&mut self, now: Instant, elapsed: Duration, progress: Progress) -> News {
        let (held_all, took_part, had_verdict) =
            (self.holds_all(), self.takes_part(), self.record.verdict.is_some());
        let seconds = now.saturating_duration_since(self.reported_at).as_secs_f64();
        if seconds > 0.0 && self.stage == Stage::Receiving {
            let rate = 8.0 * progress.held_bytes.saturating_sub(self.held_bytes) as f64 / seconds;
            self.rate += (rate - self.rate) * (seconds / RATE_SMOOTHING).min(1.0);
        }
        if progress.held_bytes > self.held_bytes || progress.stage != self.stage {
            self.advanced_at = now;
            // It is waited for again, unless this very report says that it has failed.
            self.record.verdict.take_if(|verdict| verdict.is_err());
        }
        if let Some(inflows) = progress.inflows {
            self.inflows = inflows.into_iter().collect();
        }
        self.reported_at = now;
        self.held_bytes = progress.held_bytes;
        self.stage = progress.stage;
        let could_only_relay = held_all && !self.holds_pack;
        self.holds_pack = progress.holds_pack || progress.edition == 0;
        let drifted =
            |(planned, now): (u64, u64)| planned.max(now) as f64 > NEED_DRIFT * planned.min(now) as f64;
        let need_drifted =
            !self.holds_all() && self.planned_need.zip(progress.needed_bytes).is_some_and(drifted);
        if need_drifted {
            self.planned_need = progress.needed_bytes;
        }
        let needs_changed = need_drifted || (held_all && could_only_relay != self.is_done_without_pack());

        let record = &mut self.record;
        // A peer that restarts with its copy in place has received nothing this time.
        if record.took.is_none() {
            record.tally = progress.tally;
            record.needed_bytes = progress.needed_bytes;
        }
        record.set_aside = progress.set_aside.or(record.set_aside.take());
        match &self.stage {
            Stage::Receiving if record.took.is_some() => (record.took, record.verdict) = (None, None),
            Stage::Done => record.verdict = Some(Ok(())),
            Stage::HookFailed(reason) | Stage::Failed(reason) => record.verdict = Some(Err(reason.clone())),
            _ => {}
        }
        let delivered = matches!(self.stage, Stage::Delivered | Stage::Done | Stage::HookFailed(_));
        let delivered_after = (delivered && record.took.is_none())
            .then(|| *record.took.insert(elapsed.saturating_sub(record.joined)));

        let transition = match (self.takes_part(), self.holds_all()) {
            (false, _) => took_part.then_some(Transition::Failed),
            (true, _) if !took_part => Some(Transition::Retrying),
            (true, true) => (!held_all).then_some(Transition::Finished),
            (true, false) => held_all.then_some(Transition::Retrying),
        };
        let worth_saving = transition.is_some() || had_verdict != self.record.verdict.is_some();
        News { delivered_after, transition, worth_saving, needs_changed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{SECOND, peer, progress};

    fn joined(now: Instant) -> Participant {
        let mut participant =
            Participant::new(now, Record { joined: SECOND, ..Record::default() }, Presence::Here);
        participant.join(now, &peer("a", 1.0), true);
        participant
    }

    #[test]
    fn its_time_runs_from_its_joining_until_the_copy_has_its_name() {
        let now = Instant::now();
        let mut peer = joined(now);
        let news = peer.take_report(now, 3 * SECOND, progress(Stage::Holding, 9));
        assert_eq!((news.transition, news.delivered_after), (Some(Transition::Finished), None));
        let news = peer.take_report(now, 4 * SECOND, progress(Stage::Delivered, 9));
        assert_eq!((news.delivered_after, peer.state()), (Some(3 * SECOND), PeerState::Finishing));
        let news = peer.take_report(now, 9 * SECOND, progress(Stage::Done, 9));
        assert_eq!(news, News { worth_saving: true, ..News::default() });
        assert!(!peer.is_awaited());
    }

    #[test]
    fn a_failed_peer_that_tries_again_is_waited_for_again() {
        let now = Instant::now();
        let mut peer = joined(now);
        for expected in [Some(Transition::Failed), None] {
            let news = peer.take_report(now, SECOND, progress(Stage::Failed("full".into()), 0));
            assert_eq!((news.transition, peer.error()), (expected, Some("full".into())));
        }
        let news = peer.take_report(now, SECOND, progress(Stage::Preparing, 0));
        assert_eq!((news.transition, peer.error()), (Some(Transition::Retrying), None));
        assert!(peer.is_awaited() && peer.takes_part());
    }

    #[test]
    fn a_peer_that_was_given_up_is_waited_for_again_once_data_reaches_it() {
        let now = Instant::now();
        let mut peer = joined(now);
        peer.take_report(now, SECOND, progress(Stage::Receiving, 5));
        peer.give_up("cut off".into());
        peer.take_report(now, SECOND, progress(Stage::Receiving, 5));
        assert!(!peer.is_awaited());
        peer.take_report(now, SECOND, progress(Stage::Receiving, 6));
        assert!(peer.is_awaited());
    }

    #[test]
    fn a_restart_with_the_copy_in_place_keeps_the_figures_of_the_download() {
        let now = Instant::now();
        let mut peer = joined(now);
        let first =
            Progress { needed_bytes: Some(7), set_aside: Some("x".into()), ..progress(Stage::Done, 9) };
        peer.take_report(now, 2 * SECOND, first);
        let record = peer.record().clone();
        assert_eq!((record.needed_bytes, record.set_aside.as_deref()), (Some(7), Some("x")));
        peer.take_report(now, 5 * SECOND, progress(Stage::Preparing, 0));
        peer.take_report(now, 6 * SECOND, progress(Stage::Done, 9));
        assert_eq!(*peer.record(), record);
    }
}
