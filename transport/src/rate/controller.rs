//! The rate controller, which finds what one bottleneck carries.
//!
//! A full bottleneck shows itself by a queue, by loss or by ECN marks, and the throughput then is its capacity. The
//! limit drops below that until the queue has drained, returns to it, and rises until the bottleneck is full again.

use std::time::{Duration, Instant};

use super::ByteRate;

/// A queue is drained over about this long, and delays are not judged again sooner.
const DRAIN_TIME: Duration = Duration::from_millis(350);
/// The limit over the capacity while draining: for the longest queues, and for the shortest.
const DEEPEST_CUT: f64 = 0.8;
const LIGHTEST_CUT: f64 = 0.92;
/// Two findings that differ by less than this share confirm each other.
const AGREEMENT: f64 = 0.25;
/// How much faster a finding is put to the test unless delays have confirmed it. Another node's queue can cause a
/// false one, and so can one burst that overflows a buffer.
const HASTE: f64 = 4.0;
/// The limit rises only while it is within this many times the throughput, since an idle link teaches nothing. Bursts
/// overflow a buffer well above the mean rate, so a limit that loss has set gets more room.
const HEADROOM_AFTER_QUEUE: f64 = 1.3;
const HEADROOM_AFTER_OVERFLOW: f64 = 2.0;
/// A finding that no other has confirmed is dropped once the link carries this many times as much.
const REFUTED: f64 = 2.0;
/// Delay alone cannot push the limit below this share of the best confirmed capacity.
const COMPETING_SHARE: f64 = 0.5;
/// Past bests fade by this share a second.
const FADING: f64 = 0.1;
/// Delay on a link that carries less than this, or this share of its recent peak, comes from somewhere else, such as a
/// stalled process.
const IDLE_RATE: ByteRate = ByteRate::per_second(20_000.0);
const IDLE_SHARE: f64 = 0.05;

/// What the network has said about a bottleneck since the last sample.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Signal {
    /// Nothing shows that it is full.
    Clear,
    /// It is too early to say.
    Unsure,
    /// A queue of this length has lasted.
    Queue(Duration),
    /// Its buffer drops packets, or a switch marks them with ECN.
    Overflow,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum State {
    /// The bottleneck has not been seen full, and there is no limit.
    #[default]
    Startup,
    /// It has just been full. The limit is this share of its capacity, so that the queue empties.
    Draining { gain: f64 },
    /// The limit is back at the capacity, and rises with the seconds for which the bottleneck has been busy and clear.
    Probing { seconds: f64 },
    /// Halving the rate has not emptied the queue, so another flow keeps it full. The limit stays at that half.
    Competing,
}

#[derive(Debug, Default)]
pub(super) struct Controller {
    state: State,
    /// The throughput when the bottleneck was last full.
    capacity: ByteRate,
    /// Whether the finding before that agreed.
    confirmed: bool,
    /// Whether loss or ECN showed that it was full, and not delay.
    overflowed: bool,
    /// The highest confirmed capacity, and the highest throughput.
    best: ByteRate,
    peak: ByteRate,
    /// The capacity to plan with, which is steadier.
    estimate: ByteRate,
    /// Until then, delays still show the queue that the last cut answered.
    settled_at: Option<Instant>,
}

impl Controller {
    /// Takes a sample, which covers the time `elapsed`.
    pub(super) fn update(&mut self, now: Instant, elapsed: Duration, throughput: ByteRate, signal: Signal) {
        let fading = (-FADING * elapsed.as_secs_f64()).exp();
        self.peak = throughput.max(self.peak * fading);
        // A link that no longer carries even the competing share has really become slower.
        if throughput < self.floor() * DEEPEST_CUT * LIGHTEST_CUT {
            self.best = self.best * fading;
        }
        let is_idle = throughput < IDLE_RATE.max(self.peak * IDLE_SHARE);
        match signal {
            Signal::Clear => self.probe(elapsed, throughput),
            Signal::Unsure => {}
            Signal::Queue(_) if is_idle || self.settled_at.is_some_and(|at| now < at) => {}
            Signal::Queue(queue) => self.cut(now, throughput, Some(queue)),
            Signal::Overflow if throughput < IDLE_RATE => {}
            Signal::Overflow => self.cut(now, throughput, None),
        }
    }

    /// The rate to keep to.
    pub(super) fn limit(&self) -> Option<ByteRate> {
        match self.state {
            State::Startup => None,
            State::Draining { gain } => Some(self.capacity * gain),
            State::Probing { seconds } => Some(self.capacity * probing_gain(seconds)),
            State::Competing => Some(self.floor()),
        }
    }

    /// The capacity to plan with, if the bottleneck has been full.
    pub(super) fn estimate(&self) -> Option<ByteRate> {
        (self.state != State::Startup).then_some(self.estimate)
    }

    fn floor(&self) -> ByteRate {
        self.best * COMPETING_SHARE
    }

    /// The bottleneck is full at the rate `found`. Without a `queue`, it has overflowed.
    fn cut(&mut self, now: Instant, mut found: ByteRate, queue: Option<Duration>) {
        if self.confirmed && queue.is_some() && self.limit() > Some(found * (1.0 / LIGHTEST_CUT)) {
            // The limit was not reached, so the queue came from bursts and the throughput says too little.
            found = found.max(self.capacity * LIGHTEST_CUT);
        }
        self.confirmed = self.state != State::Startup && (found / self.capacity - 1.0).abs() < AGREEMENT;
        self.estimate = found;
        if self.confirmed {
            self.best = self.best.max(found.min(self.capacity));
            self.estimate = (self.capacity + found) * 0.5;
        }
        (self.capacity, self.overflowed) = (found, queue.is_none());

        let queue = queue.unwrap_or_default();
        let gain = (1.0 - queue.div_duration_f64(DRAIN_TIME)).clamp(DEEPEST_CUT, LIGHTEST_CUT);
        // The link may instead have fallen to that share, so spells of competing alternate with attempts to drain it.
        let competes = !self.overflowed && self.state != State::Competing && found * gain < self.floor();
        self.state = if competes { State::Competing } else { State::Draining { gain } };
        self.settled_at = Some(now + DRAIN_TIME + queue);
        tracing::debug!(capacity = %found, ?queue, overflowed = self.overflowed, state = ?self.state, "a bottleneck is full");
    }

    fn probe(&mut self, elapsed: Duration, throughput: ByteRate) {
        let mut seconds = match self.state {
            State::Startup => return,
            State::Probing { seconds } => seconds,
            State::Draining { .. } => 0.0,
            State::Competing => {
                self.capacity = self.floor();
                0.0
            }
        };
        let headroom = if self.overflowed { HEADROOM_AFTER_OVERFLOW } else { HEADROOM_AFTER_QUEUE };
        if self.limit() < Some(throughput * headroom) {
            seconds += elapsed.as_secs_f64() * if self.confirmed && !self.overflowed { 1.0 } else { HASTE };
        }
        self.state = State::Probing { seconds };
        self.estimate = self.estimate.max(self.capacity * probing_gain(seconds) * LIGHTEST_CUT);
        if !self.confirmed && !self.overflowed && throughput > self.capacity * REFUTED {
            self.state = State::Startup;
        }
    }
}

/// The limit over the capacity after `seconds` of probing: nearly level for a second, and double after 2.3.
fn probing_gain(seconds: f64) -> f64 {
    0.98 * (0.04 * seconds + 0.05 * seconds.powi(3)).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(50);
    const LINK: ByteRate = ByteRate::per_second(1e6);

    /// Gives `signal` for `steps` samples, while the link carries what the limit allows.
    fn run(controller: &mut Controller, now: &mut Instant, steps: u32, signal: Signal) -> f64 {
        for _ in 0..steps {
            *now += STEP;
            controller.update(*now, STEP, controller.limit().map_or(LINK, |limit| limit.min(LINK)), signal);
        }
        controller.limit().map_or(f64::INFINITY, |limit| limit / LINK)
    }

    #[test]
    fn a_queue_that_slowing_down_does_not_cure_costs_half_at_most() {
        let (mut controller, mut now) = (Controller::default(), Instant::now());
        run(&mut controller, &mut now, 2000, Signal::Queue(STEP));
        let share =
            (0..20).map(|_| run(&mut controller, &mut now, 1, Signal::Queue(STEP))).fold(0.0, f64::max);
        assert!((0.4..=0.51).contains(&share), "{share}");
        assert!(run(&mut controller, &mut now, 80, Signal::Clear) > 1.0, "after the other flow has ended");
    }

    #[test]
    fn loss_before_any_throughput_does_not_stop_the_link() {
        let mut controller = Controller::default();
        controller.update(Instant::now(), STEP, ByteRate::ZERO, Signal::Overflow);
        assert_eq!(controller.limit(), None);
    }

    #[test]
    fn overflow_has_no_such_floor() {
        let (mut controller, mut now) = (Controller::default(), Instant::now());
        assert!(run(&mut controller, &mut now, 30, Signal::Overflow) < 0.1);
    }

    #[test]
    fn a_limit_that_is_not_used_stops_rising() {
        let (mut controller, mut now) = (Controller::default(), Instant::now());
        run(&mut controller, &mut now, 1, Signal::Queue(STEP));
        assert!((1.3..2.0).contains(&run(&mut controller, &mut now, 2000, Signal::Clear)));
    }
}
