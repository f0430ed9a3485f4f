//! When the fluid model is asked how a transfer will go, and what it last said.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::NodeId;

use crate::work::Planned;

/// Forecasts are made at most this often.
const SPACING: Duration = Duration::from_secs(1);
/// A slow forecast is followed by the next after this many times its own duration.
const SLOW_REST: u32 = 20;
/// The same for a quick one. On a busy machine most of its duration is waiting, and it is what adapts the schedule to
/// new estimates.
const QUICK_REST: u32 = 2;
/// The first waits until links are open, which on a small machine needs the processor more.
const FIRST_DELAY: Duration = Duration::from_millis(400);
/// Up to this many peers a forecast is quick, and the final report waits for the first one.
const QUICK_PEERS: usize = 64;

/// What a forecast has to cover.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    /// The rest of the transfer, which changes as it proceeds.
    Rest,
    /// Also the transfer from its start, which changes only with the nodes and their links.
    Whole,
}

#[derive(Debug)]
pub(super) struct Forecasts {
    stale: Option<Scope>,
    /// When the forecast under way was started.
    running_since: Option<Instant>,
    not_before: Instant,
    any_made: bool,
    /// The number of peers in the present epoch. No forecast is made before the first, so that none delays the start.
    planned_peers: Option<usize>,
    finishes: BTreeMap<NodeId, Instant>,
    whole: Option<Planned>,
}

impl Forecasts {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            stale: Some(Scope::Whole),
            running_since: None,
            not_before: now + FIRST_DELAY,
            any_made: false,
            planned_peers: None,
            finishes: BTreeMap::new(),
            whole: None,
        }
    }

    /// When `node` is expected to finish.
    pub(super) fn finish_of(&self, node: NodeId) -> Option<Instant> {
        self.finishes.get(&node).copied()
    }

    /// The whole transfer in the fluid model.
    pub(super) fn whole(&self) -> Option<&Planned> {
        self.whole.as_ref()
    }

    /// Whether the final report should wait for a forecast to compare with.
    pub(super) fn first_is_pending(&self) -> bool {
        !self.any_made && self.is_quick()
    }

    pub(super) fn invalidate(&mut self, scope: Scope) {
        self.stale = self.stale.max(Some(scope));
    }

    pub(super) fn note_epoch(&mut self, peers: usize) {
        self.planned_peers = Some(peers);
    }

    /// When the next forecast should be started. The first is not delayed once the transfer `is_finished`.
    pub(super) fn due(&self, now: Instant, is_finished: bool) -> Option<Instant> {
        let wanted = self.stale.is_some() && self.running_since.is_none() && self.planned_peers.is_some();
        wanted.then_some(if is_finished && !self.any_made { now } else { self.not_before })
    }

    /// Returns what to forecast, if that is due. The result is passed to [`Self::finish`].
    pub(super) fn start_if_due(&mut self, now: Instant, is_finished: bool) -> Option<Scope> {
        self.due(now, is_finished).filter(|&due| due <= now)?;
        self.running_since = Some(now);
        self.stale.take()
    }

    /// Takes the seconds that each peer had left when the forecast was started.
    pub(super) fn finish(&mut self, now: Instant, remaining: BTreeMap<NodeId, f64>, whole: Option<Planned>) {
        let since = self.running_since.take().unwrap_or(now);
        let rest = if self.is_quick() { QUICK_REST } else { SLOW_REST };
        self.not_before = since + SPACING.max(rest * (now - since));
        let at = |seconds: f64| since.checked_add(Duration::try_from_secs_f64(seconds).ok()?);
        self.finishes =
            remaining.into_iter().filter_map(|(node, seconds)| Some((node, at(seconds)?))).collect();
        self.whole = whole.or(self.whole.take());
        self.any_made = true;
    }

    fn is_quick(&self) -> bool {
        self.planned_peers.is_some_and(|peers| peers <= QUICK_PEERS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SECOND;

    #[test]
    fn the_first_follows_the_first_epoch_and_is_hurried_only_for_the_report() {
        let now = Instant::now();
        let mut forecasts = Forecasts::new(now);
        assert_eq!(forecasts.due(now, true), None);
        forecasts.note_epoch(3);
        assert_eq!(forecasts.due(now, false), Some(now + FIRST_DELAY));
        assert_eq!(forecasts.start_if_due(now, true), Some(Scope::Whole));
        assert!(forecasts.first_is_pending());
        forecasts.finish(now + SECOND, [(NodeId(1), 5.0), (NodeId(2), f64::MAX)].into(), None);
        assert!(!forecasts.first_is_pending() && forecasts.due(now, false).is_none());
        assert_eq!([1, 2].map(|node| forecasts.finish_of(NodeId(node))), [Some(now + 5 * SECOND), None]);
    }

    #[test]
    fn slow_forecasts_take_a_small_share_of_the_time() {
        for (peers, rest) in [(QUICK_PEERS, QUICK_REST), (QUICK_PEERS + 1, SLOW_REST)] {
            let now = Instant::now();
            let mut forecasts = Forecasts::new(now);
            forecasts.note_epoch(peers);
            forecasts.start_if_due(now, true).unwrap();
            forecasts.invalidate(Scope::Whole);
            forecasts.invalidate(Scope::Rest);
            forecasts.finish(now + SECOND, BTreeMap::new(), None);
            assert_eq!(forecasts.due(now, false), Some(now + rest * SECOND));
            assert_eq!(forecasts.start_if_due(now + rest * SECOND, false), Some(Scope::Whole));
        }
    }
}
