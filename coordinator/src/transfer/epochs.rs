//! When a transfer is planned again.
//!
//! Events ask for an epoch, each with a cause and an urgency. When the earliest request is due, the planner is lent
//! out to work on the next allocation, and the epoch begins when it comes back.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use ratecast_planner::{Policy, Replanner, Strategy};
use ratecast_wire::status::EpochStatus;

use crate::work::Epoch;

/// Events that come this close together make one epoch.
const GATHER: Duration = Duration::from_millis(4);
/// The least time between epochs.
const MIN_SPACING: Duration = Duration::from_millis(20);
/// What each peer adds to that, since each needs a plan.
const SPACING_PER_PEER: Duration = Duration::from_millis(2);
/// Plans may cross the source's uplink. Epochs that only improve on the last one use at most this share of it.
const PLAN_SHARE: f64 = 0.05;
/// About what an edge takes up in the plans of its two ends.
const EDGE_BITS: f64 = 128.0;
const MAX_PUSH_COST: Duration = Duration::from_secs(2);
/// Estimates change quickly for this long after a transfer's start.
const SETTLING: Duration = Duration::from_millis(1500);
/// Estimates start an epoch at most this often during that time.
const EARLY_ESTIMATE_SPACING: Duration = Duration::from_millis(100);
/// And at most this often afterwards.
const ESTIMATE_SPACING: Duration = Duration::from_millis(500);
/// How many epochs the status shows.
const HISTORY: usize = 64;

/// How soon an epoch is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// Without waiting for other events.
    Now,
    /// The nodes or their settings have changed, so the present plans are wrong.
    Changed,
    /// The present plans go on working, and new ones would only be better.
    Improvement,
    /// What is believed of a link has moved, this far into the transfer.
    Estimate { elapsed: Duration },
    /// When this much time has passed.
    After(Duration),
}

/// A transfer's present epoch, its past ones, and the request for the next.
#[derive(Debug)]
pub(super) struct Epochs {
    number: u32,
    current: Option<Epoch>,
    began_at: Instant,
    /// The time that the present epoch's plans need to keep within their share of the source's uplink.
    push_cost: Duration,
    history: VecDeque<EpochStatus>,
    request: Option<Request>,
    /// After a restart, no epoch starts before this.
    held_until: Option<Instant>,
    /// `None` while it is working out an allocation.
    planner: Option<Replanner>,
    /// What asked for the allocation that is being worked out.
    cause: String,
    /// A schedule that a forecast has found, and that the planner has not seen yet.
    proposal: Option<Strategy>,
}

#[derive(Debug)]
struct Request {
    due: Instant,
    cause: String,
}

impl Epochs {
    pub(super) fn new(now: Instant, policy: Policy) -> Self {
        Self {
            number: 0,
            current: None,
            began_at: now,
            push_cost: Duration::ZERO,
            history: VecDeque::new(),
            request: None,
            held_until: None,
            planner: Some(Replanner::new(policy)),
            cause: String::new(),
            proposal: None,
        }
    }

    /// Goes on from epoch `number` of an earlier run, but not before `held_until` or a call of [`Self::stop_holding`].
    pub(super) fn resume(now: Instant, policy: Policy, number: u32, held_until: Instant) -> Self {
        let request = Some(Request { due: now, cause: "the coordinator restarted".into() });
        Self { number, request, held_until: Some(held_until), ..Self::new(now, policy) }
    }

    pub(super) fn number(&self) -> u32 {
        self.number
    }

    pub(super) fn current(&self) -> Option<&Epoch> {
        self.current.as_ref()
    }

    pub(super) fn history(&self) -> Vec<EpochStatus> {
        self.history.iter().cloned().collect()
    }

    /// Ends the hold after a restart, if its time is up or nobody is left to wait for.
    pub(super) fn stop_holding(&mut self, now: Instant, everyone_is_back: impl FnOnce() -> bool) {
        self.held_until.take_if(|until| *until <= now || everyone_is_back());
    }

    /// Asks for an epoch. Of several requests, the one that is due first names the cause.
    pub(super) fn request(&mut self, now: Instant, urgency: Urgency, cause: String) {
        let due = match urgency {
            Urgency::Now => now,
            Urgency::Changed => now + GATHER,
            Urgency::Improvement => (now + GATHER).max(self.began_at + self.push_cost),
            Urgency::Estimate { elapsed } => {
                let spacing = if elapsed < SETTLING { EARLY_ESTIMATE_SPACING } else { ESTIMATE_SPACING };
                // Estimates of several links tend to move together, over several reports.
                (now + 5 * GATHER).max(self.began_at + spacing.max(self.push_cost))
            }
            Urgency::After(time) => now + time + GATHER,
        };
        if self.request.as_ref().is_none_or(|earlier| due < earlier.due) {
            self.request = Some(Request { due, cause });
        }
    }

    /// Offers the planner a schedule. If it is better than the one in use, an epoch follows.
    pub(super) fn propose(&mut self, strategy: Option<Strategy>) {
        self.proposal = strategy;
    }

    /// When the next allocation should be started, in a transfer of this many peers.
    pub(super) fn due(&self, peers: usize) -> Option<Instant> {
        let request = self.request.as_ref().filter(|_| self.planner.is_some())?;
        let spacing =
            if self.number == 0 { Duration::ZERO } else { MIN_SPACING + SPACING_PER_PEER * peers as u32 };
        Some(self.held_until.unwrap_or(request.due).max(self.began_at + spacing))
    }

    /// Lends out the planner if an allocation is due. It comes back through [`Self::begin`].
    pub(super) fn take_planner_if_due(&mut self, now: Instant, peers: usize) -> Option<Replanner> {
        if let Some(planner) = &mut self.planner
            && self.proposal.take().is_some_and(|strategy| planner.adopt(strategy))
        {
            self.request(now, Urgency::Now, "a better schedule was found".into());
        }
        self.due(peers).filter(|&due| due <= now)?;
        self.cause = self.request.take()?.cause;
        self.planner.take()
    }

    /// Makes `epoch` the present one, `elapsed` into the transfer, and returns its entry in the history.
    pub(super) fn begin(
        &mut self,
        now: Instant,
        elapsed: Duration,
        planner: Replanner,
        epoch: Epoch,
    ) -> EpochStatus {
        let push_seconds =
            EDGE_BITS * epoch.edges.len() as f64 / (PLAN_SHARE * epoch.input.snapshot.source_uplink);
        self.push_cost = Duration::try_from_secs_f64(push_seconds).unwrap_or_default().min(MAX_PUSH_COST);
        self.number = self.number.saturating_add(1);
        self.began_at = now;
        self.planner = Some(planner);
        self.current = Some(epoch);

        let entry = EpochStatus {
            epoch: self.number,
            seconds: elapsed.as_secs_f64(),
            cause: std::mem::take(&mut self.cause),
        };
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(entry.clone());
        entry
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{SECOND, epoch};

    /// Epochs of which the first has just begun, with 100 edges on a source uplink of 256 kbit/s.
    fn begun(now: Instant) -> Epochs {
        let mut epochs = Epochs::new(now, Policy::Auto);
        epochs.request(now, Urgency::Now, "start".into());
        let planner = epochs.take_planner_if_due(now, 100).unwrap();
        epochs.begin(now, Duration::ZERO, planner, epoch(100, 256e3));
        epochs
    }

    #[test]
    fn a_burst_of_events_makes_one_epoch_named_after_the_first() {
        let start = Instant::now();
        let (mut epochs, now) = (begun(start), start + 5 * SECOND);
        epochs.request(now, Urgency::Changed, "a left".into());
        epochs.request(now + GATHER / 2, Urgency::Changed, "b left".into());
        assert!(epochs.take_planner_if_due(now + GATHER / 2, 2).is_none());
        let planner = epochs.take_planner_if_due(now + GATHER, 2).unwrap();
        let entry = epochs.begin(now + GATHER, 5 * SECOND, planner, epoch(1, 1e6));
        assert_eq!((entry.epoch, entry.cause.as_str(), epochs.due(2)), (2, "a left", None));
    }

    #[test]
    fn an_event_during_planning_gets_the_next_epoch() {
        let now = Instant::now();
        let mut epochs = Epochs::new(now, Policy::Auto);
        epochs.request(now, Urgency::Now, "start".into());
        let planner = epochs.take_planner_if_due(now, 0).unwrap();
        epochs.request(now, Urgency::Changed, "a joined".into());
        assert_eq!(epochs.due(0), None);
        assert_eq!(epochs.begin(now, Duration::ZERO, planner, epoch(1, 1e6)).cause, "start");
        assert_eq!(epochs.due(0), Some(now + MIN_SPACING));
    }

    #[test]
    fn an_improvement_waits_until_the_last_plans_are_paid_for_and_a_change_does_not() {
        let now = Instant::now();
        let mut epochs = begun(now);
        epochs.request(now, Urgency::Improvement, "a finished".into());
        assert_eq!(epochs.due(0), Some(now + SECOND));
        epochs.request(now, Urgency::Changed, "b left".into());
        assert_eq!(epochs.due(0), Some(now + MIN_SPACING));
    }

    #[test]
    fn after_a_restart_planning_waits_for_the_nodes_to_return() {
        let now = Instant::now();
        let mut epochs = Epochs::resume(now, Policy::Auto, 7, now + 4 * SECOND);
        epochs.stop_holding(now + SECOND, || false);
        assert_eq!(epochs.due(0), Some(now + 4 * SECOND));
        epochs.stop_holding(now + SECOND, || true);
        assert!(epochs.take_planner_if_due(now + SECOND, 0).is_some());
    }
}
