//! What a link has carried lately.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::ByteRate;

/// Throughput is taken over at least this long, which holds several batches of every edge.
pub(super) const WINDOW: Duration = Duration::from_millis(200);
/// On a slow link the window grows until it holds this much. A shaper lets tens of kB through at once, which would
/// make a link of 2 Mbit/s look twice as fast.
const LEAST_BYTES: u64 = 150_000;
const LONGEST_WINDOW: Duration = Duration::from_millis(1200);

/// A shrinking queue raises the throughput by at most this share of the window, since delays are noisy.
const MAX_SHRINKING: f64 = 0.2;

/// The rate at which a running total grows.
#[derive(Debug, Default)]
pub(super) struct Throughput {
    history: VecDeque<Point>,
    /// Keeps the window short on a slow link too, where too low a figure would do more harm than one too high.
    pub(super) brief: bool,
}

#[derive(Debug, Clone, Copy)]
struct Point {
    at: Instant,
    total: u64,
    queue: Duration,
}

impl Throughput {
    /// Takes the `total` of bytes so far, and returns their recent rate.
    ///
    /// Where bytes are counted before they pass the bottleneck, `queue` is how long they still have to wait.
    pub(super) fn measure(&mut self, now: Instant, total: u64, queue: Duration) -> ByteRate {
        self.history.push_back(Point { at: now, total, queue });
        let is_enough = |point: &Point| {
            point.at + if self.brief || total >= point.total + LEAST_BYTES { WINDOW } else { LONGEST_WINDOW }
                <= now
        };
        while self.history.get(1).is_some_and(is_enough) {
            self.history.pop_front();
        }
        let first = self.history[0];
        let span = (now - first.at).as_secs_f64();
        if span <= 0.0 {
            return ByteRate::ZERO;
        }
        // What went into a growing queue takes longer to come out.
        let growth = (queue.as_secs_f64() - first.queue.as_secs_f64()).clamp(-MAX_SHRINKING * span, span);
        ByteRate::per_second(total.saturating_sub(first.total) as f64 / (span + growth))
    }
}
