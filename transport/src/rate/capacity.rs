//! Learns the capacity of one direction of a link from the traffic on it.
//!
//! A queue that builds up shows that the link is full, and the throughput then is its capacity. The limit drops
//! below that until the queue has drained, returns to it, and then creeps upward until a queue forms again.
//! Keeping the queue short keeps it in the node's own scheduler, where the plan decides who goes first.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Throughput is taken over this long: several batches of every edge.
const WINDOW: Duration = Duration::from_millis(200);
/// A queue is drained over about this long, and the link is not judged again sooner.
const DRAIN_TIME: Duration = Duration::from_millis(350);
/// Two findings that differ by less than this share confirm each other.
const AGREEMENT: f64 = 0.25;
/// How much sooner an unconfirmed finding is put to the test. Another node's queue can cause a false one.
const HASTE: f64 = 4.0;
/// An unconfirmed finding is dropped once the link carries this many times as much.
const REFUTED: f64 = 1.5;
/// Delay that slowing down does not cure, such as a bulk TCP flow's, cannot push the limit below this share of
/// the best recent throughput.
const FLOOR: f64 = 0.5;
/// That best throughput fades by this share a second.
const PEAK_FADE: f64 = 0.1;
/// How much more than its present throughput a link that shows no queue is assumed to carry, at most.
const HEADROOM: f64 = 1.25;

/// When a queue counts as a sign of a full link.
#[derive(Debug, Clone, Copy)]
pub(super) struct Threshold {
    pub(super) delay: Duration,
    pub(super) lasting: Duration,
    /// Whether to take the best throughput while the queue stood, since a burst can just miss the last window.
    pub(super) generous: bool,
}

#[derive(Debug, Default)]
pub(super) struct Estimator {
    /// Recent times, with the bytes that had entered the link by then and were not lost, and the queue ahead of them.
    history: VecDeque<(Instant, u64, Duration)>,
    throughput: f64,
    peak: f64,
    queueing_since: Option<Instant>,
    /// The best throughput since the queue formed or the link was last judged.
    best_queued: f64,
    full: Option<Full>,
}

/// What was learnt when the link was last full.
#[derive(Debug)]
struct Full {
    capacity: f64,
    at: Instant,
    queue: Duration,
    confirmed: bool,
    /// Seconds since then for which the link was busy and showed no queue.
    clear_for: f64,
    /// The capacity to plan with, which grows while the link keeps up.
    assumed: f64,
}

impl Estimator {
    /// Takes a sample. `behind_queue` says whether `total` counts bytes after the queue, as a receiver does.
    pub(super) fn update(
        &mut self,
        now: Instant,
        total: u64,
        queue: Duration,
        behind_queue: bool,
        threshold: Threshold,
    ) {
        let step = self.history.back().map_or(0.0, |&(at, ..)| (now - at).as_secs_f64());
        self.history.push_back((now, total, queue));
        while self.history.get(1).is_some_and(|&(at, ..)| at + WINDOW <= now) {
            self.history.pop_front();
        }
        let (then, earlier_total, earlier_queue) = self.history[0];
        let span = (now - then).as_secs_f64();
        if span <= 0.0 {
            return;
        }
        // What went into a growing queue took longer to come out.
        let growth = if behind_queue { 0.0 } else { queue.as_secs_f64() - earlier_queue.as_secs_f64() };
        self.throughput =
            total.saturating_sub(earlier_total) as f64 / (span + growth.clamp(-0.2 * span, span));
        self.peak = self.throughput.max(self.peak * (-PEAK_FADE * step).exp());

        if queue < threshold.delay {
            (self.queueing_since, self.best_queued) = (None, 0.0);
            return self.probe(step);
        }
        self.best_queued = self.best_queued.max(self.throughput);
        if now >= *self.queueing_since.get_or_insert(now) + threshold.lasting {
            self.on_full(now, queue, threshold.generous);
        }
    }

    pub(super) fn throughput(&self) -> f64 {
        self.throughput
    }

    /// The capacity to plan with, if the link has ever been full.
    pub(super) fn capacity(&self) -> Option<f64> {
        self.full.as_ref().map(|full| full.assumed)
    }

    /// The rate that keeps the queue short.
    pub(super) fn limit(&self) -> Option<f64> {
        let full = self.full.as_ref()?;
        let draining = (1.0 - full.queue.div_duration_f64(DRAIN_TIME)).clamp(0.6, 0.92);
        let gain = if full.clear_for == 0.0 { draining } else { gain(full.clear_for) };
        Some((full.capacity * gain).max(self.peak * FLOOR))
    }

    fn on_full(&mut self, now: Instant, queue: Duration, generous: bool) {
        // The last cut needs time to show in the samples.
        if self.full.as_ref().is_some_and(|full| now < full.at + DRAIN_TIME + queue) {
            return;
        }
        // Delay on a link that carries next to nothing comes from somewhere else, such as a stalled process.
        if self.throughput < self.peak / 20.0 || self.throughput < 20_000.0 {
            return;
        }
        let best = std::mem::take(&mut self.best_queued);
        let mut capacity = if generous { best } else { self.throughput };
        if let (Some(full), Some(limit)) = (&self.full, self.limit())
            && full.confirmed
            && capacity < 0.9 * limit
        {
            // The limit was not reached, so the queue came from bursts and the throughput says too little.
            capacity = capacity.max(0.9 * full.capacity);
        }
        let agreed = self.full.as_ref().filter(|full| (capacity / full.capacity - 1.0).abs() < AGREEMENT);
        let assumed =
            agreed.map_or(capacity, |full| 0.6 * full.assumed.min(1.1 * full.capacity) + 0.4 * capacity);
        self.full =
            Some(Full { capacity, at: now, queue, confirmed: agreed.is_some(), clear_for: 0.0, assumed });
    }

    fn probe(&mut self, step: f64) {
        let Some(full) = &mut self.full else { return };
        full.clear_for += match (full.confirmed, self.throughput > full.capacity / 2.0) {
            (false, _) => HASTE * step,
            (true, true) => step,
            // An idle link teaches nothing, but its queue has drained.
            (true, false) => 1e-9,
        };
        let hoped = full.capacity * gain(full.clear_for) / gain(1.5);
        full.assumed = full.assumed.max(hoped.min(self.throughput * HEADROOM));
        self.full.take_if(|full| !full.confirmed && self.throughput > REFUTED * full.capacity);
    }
}

/// The limit over the capacity after `seconds` without a queue: level for a second, then ever steeper.
fn gain(seconds: f64) -> f64 {
    0.98 * (0.04 * seconds + 0.05 * seconds.powi(3)).min(20.0).exp()
}
