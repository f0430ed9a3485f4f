//! One peer's part in one transfer.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_planner::Peer;
use ratecast_wire::{
    NodeId,
    control::{Plan, Progress, Stage},
    status::PeerState,
};

use crate::saved::Record;

#[derive(Debug)]
pub(crate) struct Part {
    pub(crate) record: Record,
    pub(crate) presence: Presence,
    pub(crate) stage: Stage,
    pub(crate) held_bytes: u64,
    /// How fast `held_bytes` grows, in bit/s.
    pub(crate) rate: f64,
    pub(crate) nearly_done: bool,
    reported: Instant,
    /// When `held_bytes` last grew.
    pub(crate) advanced: Instant,
    pub(crate) inflows: BTreeMap<NodeId, u64>,
    /// The plan that it was last sent on this connection.
    pub(crate) sent: Option<Plan>,
    /// The links that it was last planned with.
    pub(crate) last_links: Option<Peer>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presence {
    Here,
    GoneSince(Instant),
    /// It came for this transfer only, and has been told that it may leave.
    Released,
}

impl Part {
    pub(crate) fn new(now: Instant, record: Record, presence: Presence) -> Self {
        Self {
            record,
            presence,
            stage: Stage::Preparing,
            held_bytes: 0,
            rate: 0.0,
            nearly_done: false,
            reported: now,
            advanced: now,
            inflows: BTreeMap::new(),
            sent: None,
            last_links: None,
        }
    }

    /// Its weight in the mean download time.
    pub(crate) fn weight(&self) -> f64 {
        if self.record.selected { self.record.weight } else { 0.0 }
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.weight() > 0.0 && self.record.verdict.is_none()
    }

    /// Whether plans can count on it.
    pub(crate) fn takes_part(&self) -> bool {
        self.presence == Presence::Here && !matches!(self.stage, Stage::Failed(_))
    }

    pub(crate) fn holds_all(&self) -> bool {
        matches!(self.stage, Stage::Holding | Stage::Delivered | Stage::Done | Stage::HookFailed(_))
    }

    /// It is back. A failure is tried again, unless the same process is going to report it anyway.
    pub(crate) fn rejoin(&mut self, now: Instant, incarnation: u64) {
        if std::mem::replace(&mut self.record.incarnation, incarnation) != incarnation {
            self.stage = Stage::Preparing;
        }
        self.record.verdict.take_if(|verdict| verdict.is_err());
        (self.presence, self.sent, self.advanced) = (Presence::Here, None, now);
    }

    /// Takes a report, `elapsed` into the transfer. Returns its download time if the copy has just arrived.
    pub(crate) fn record_progress(
        &mut self,
        now: Instant,
        elapsed: Duration,
        progress: Progress,
    ) -> Option<Duration> {
        let seconds = now.saturating_duration_since(self.reported).as_secs_f64();
        if seconds > 0.0 && self.stage == Stage::Receiving {
            let rate = 8.0 * progress.held_bytes.saturating_sub(self.held_bytes) as f64 / seconds;
            self.rate += (rate - self.rate) * (seconds / 0.4).min(1.0);
        }
        if progress.held_bytes > self.held_bytes || progress.stage != self.stage {
            self.advanced = now;
        }
        if let Some(inflows) = progress.inflows {
            self.inflows = inflows.into_iter().collect();
        }
        (self.reported, self.held_bytes, self.stage) = (now, progress.held_bytes, progress.stage);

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
        (delivered && record.took.is_none())
            .then(|| *record.took.insert(elapsed.saturating_sub(record.joined)))
    }

    pub(crate) fn state(&self) -> PeerState {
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
}
