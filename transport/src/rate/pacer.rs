//! One direction of a node's link: its cap, what has been learnt about it, and the bucket that keeps to both.

use std::time::{Duration, Instant};

use ratecast_wire::{control::Measure, units::Rate};

use super::{
    ByteRate,
    bucket::Bucket,
    controller::{Controller, Signal},
    loss::LossFilter,
    quota::Quota,
    throughput::{Throughput, WINDOW},
};

/// A cap is believed unless the link is full at less than this share of it.
pub const DOUBT: f64 = 0.8;
/// A queue this long shows that a link is full. It takes twice as much to doubt a declared cap.
const FULL_QUEUE: Duration = Duration::from_millis(15);
/// How long that queue must last on an uplink that is being learnt. Otherwise it must last for a whole throughput
/// window, in which senders with full uplinks have had time to notice and say so.
const UPLINK_PATIENCE: Duration = Duration::from_millis(40);
/// At a cap that equals the link's rate, a queue that a burst has left never drains. So past a tolerated queue the
/// pacer eases off, enough to drain it in this long, but by this share at most.
const EASING_TIME: Duration = Duration::from_millis(250);
const MAX_EASING: f64 = 0.1;
/// Senders' batches meet on a downlink at random, so it needs a longer queue to stay busy.
const TOLERATED_UP: Duration = Duration::from_millis(12);
const TOLERATED_DOWN: Duration = Duration::from_millis(35);
/// How much of a nap, and of the mean wait for a processor, shows in the lower quartile of delays.
const NAP_SHOWN: f64 = 0.4;
const WAIT_SHOWN: f64 = 1.6;
/// Lost bytes are counted in packets of this size.
const PACKET_BYTES: f64 = 1500.0;

/// Which way the bytes go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Out. The pacer holds back symbols.
    Up,
    /// In. The pacer holds back requests.
    Down,
}

/// Decides when a node may send, or ask for, more.
#[derive(Debug)]
pub struct Pacer {
    direction: Direction,
    cap: Option<ByteRate>,
    shared: bool,
    queue: Duration,
    lateness: Duration,
    wire_bytes: u64,
    lost_bytes: u64,
    /// When the last sample was taken, and the bytes that had arrived and been lost by then.
    sampled: Sampled,
    /// Since when the queue has been long, and the best throughput meanwhile.
    queueing: Option<(Instant, ByteRate)>,
    /// Losses that are reported before this were caused before the last cut.
    overflow_answered: Instant,
    bucket: Bucket,
    quota: Quota,
    losses: LossFilter,
    meter: Throughput,
    throughput: ByteRate,
    controller: Controller,
}

#[derive(Debug, Clone, Copy)]
struct Sampled {
    at: Instant,
    arrived: u64,
    lost: u64,
}

impl Pacer {
    /// A pacer with no cap.
    pub fn new(now: Instant, direction: Direction) -> Self {
        Self {
            direction,
            cap: None,
            shared: false,
            queue: Duration::ZERO,
            lateness: Duration::ZERO,
            wire_bytes: 0,
            lost_bytes: 0,
            sampled: Sampled { at: now, arrived: 0, lost: 0 },
            queueing: None,
            overflow_answered: now,
            bucket: Bucket::new(now),
            quota: Quota::default(),
            losses: LossFilter::default(),
            meter: Throughput::default(),
            throughput: ByteRate::ZERO,
            controller: Controller::default(),
        }
    }

    /// Sets or lifts the cap.
    pub fn set_cap(&mut self, now: Instant, cap: Option<Rate>) {
        let cap = cap.map(ByteRate::from);
        if std::mem::replace(&mut self.cap, cap) != cap {
            self.quota.forget();
        }
        self.apply(now);
    }

    /// Says that the node may `nap` before it looks at its link, and then `wait` for a processor.
    ///
    /// A nap should cost it no rate. Neither should count as a queue, and its neighbours are likely to have both too.
    pub fn expect_lateness(&mut self, nap: Duration, wait: Duration) {
        self.lateness = nap.mul_f64(NAP_SHOWN) + wait.mul_f64(WAIT_SHOWN);
        self.bucket.expect_lateness(nap);
    }

    /// The rate that it keeps to, if any.
    pub fn limit(&self) -> Option<ByteRate> {
        self.bucket.rate()
    }

    /// The limit, or else what the link may soon carry while it doubles its pace.
    pub fn expected_rate(&self) -> ByteRate {
        self.limit().unwrap_or(self.throughput * 2.0)
    }

    /// When more may go: `now` if at once, and `None` if never.
    pub fn ready_at(&mut self, now: Instant) -> Option<Instant> {
        self.bucket.ready_at(now)
    }

    /// When more may be requested as far as the cap goes, if all of the `owed` bytes were to arrive at once.
    pub fn room_at(&self, now: Instant, owed: usize) -> Option<Instant> {
        self.cap.map_or(Some(now), |cap| self.quota.ready_at(now, cap, owed))
    }

    /// How many bytes may be requested now, on the same terms.
    pub fn room(&self, now: Instant, owed: usize) -> usize {
        self.cap.map_or(usize::MAX, |cap| self.quota.room(now, cap, owed))
    }

    /// Pays for `bytes` that were just sent or requested.
    pub fn charge(&mut self, bytes: usize) {
        self.bucket.prepay(bytes);
    }

    /// Refunds what was paid for and will not cross the wire, given that at most `bytes` still will.
    pub fn expect_at_most(&mut self, bytes: usize) {
        self.bucket.expect_at_most(bytes);
    }

    /// Takes the count of all bytes that have crossed the wire, headers and control traffic included.
    pub fn on_wire(&mut self, now: Instant, total: u64) {
        let bytes = total.saturating_sub(self.wire_bytes);
        self.bucket.on_wire(now, bytes);
        if self.direction == Direction::Down && self.cap.is_some() {
            self.quota.on_wire(now, bytes);
        }
        self.wire_bytes += bytes;
    }

    /// Takes the count of those bytes that never arrived. They use up the cap, and are no part of the capacity.
    pub fn on_loss(&mut self, total: u64) {
        self.lost_bytes = self.lost_bytes.max(total);
    }

    /// Takes the present queueing delay, some 20 times a second while data moves.
    ///
    /// A learnt limit applies only while the link is `shared` among edges. One edge has nobody to be fair to.
    pub fn sample(&mut self, now: Instant, queue: Option<Duration>, shared: bool) {
        let arrived = self.wire_bytes.saturating_sub(self.lost_bytes);
        let before =
            std::mem::replace(&mut self.sampled, Sampled { at: now, arrived, lost: self.lost_bytes });
        self.losses.on_delivered(arrived.saturating_sub(before.arrived) as f64 / PACKET_BYTES);
        let overflows = self.losses.on_lost((self.lost_bytes - before.lost) as f64 / PACKET_BYTES);

        // On a single edge the bottleneck may as well be at the other end, which is no reason to doubt a cap.
        let is_own = shared || self.cap.is_none();
        self.shared = shared;
        self.queue = queue.filter(|_| is_own).unwrap_or_default().saturating_sub(self.lateness);
        let ahead = if self.direction == Direction::Up { self.queue } else { Duration::ZERO };
        self.meter.brief = !self.is_learning();
        self.throughput = self.meter.measure(now, arrived, ahead);
        let mut signal = self.judge_queue(now);
        // Loss does not say where it happened, so it counts only where delays cannot be measured.
        if overflows && is_own && queue.is_none() && now >= self.overflow_answered {
            (signal, self.overflow_answered) = (Signal::Overflow, now + WINDOW);
        }
        // A cap is judged by the best throughput while the queue stood, since a burst can just miss the last window.
        let best = self.queueing.filter(|_| !self.is_learning()).map_or(self.throughput, |(_, best)| best);
        let limit = self.controller.limit();
        self.controller.update(now, now - before.at, best, signal);
        if let Some((_, best)) = self.queueing.as_mut().filter(|_| limit != self.controller.limit()) {
            *best = ByteRate::ZERO;
        }
        self.apply(now);
    }

    fn judge_queue(&mut self, now: Instant) -> Signal {
        let (full, patience) = match (self.is_learning(), self.direction) {
            (true, Direction::Up) => (FULL_QUEUE, UPLINK_PATIENCE),
            (true, Direction::Down) => (FULL_QUEUE, WINDOW),
            (false, _) => (2 * FULL_QUEUE, WINDOW),
        };
        // Nothing can be learnt from a queue before any bytes have been counted.
        if self.queue < full || self.throughput == ByteRate::ZERO {
            self.queueing = None;
            return Signal::Clear;
        }
        let (since, best) = self.queueing.get_or_insert((now, ByteRate::ZERO));
        *best = best.max(self.throughput);
        if now < *since + patience { Signal::Unsure } else { Signal::Queue(self.queue) }
    }

    /// Whether the link is known to be carrying about all that it can.
    pub fn is_full(&self) -> bool {
        [self.cap, self.controller.estimate()]
            .into_iter()
            .flatten()
            .any(|capacity| self.throughput > capacity * DOUBT)
    }

    /// How long `bytes` take to cross the link when it is empty, or no time while its rate is not known.
    pub fn crossing(&self, bytes: usize) -> Duration {
        let rate = self.believed_cap().or(self.controller.estimate());
        rate.and_then(|rate| rate.time_for(bytes as f64)).unwrap_or_default()
    }

    /// Whether it goes by delays, for want of a cap that it believes.
    pub fn is_learning(&self) -> bool {
        self.believed_cap().is_none()
    }

    /// What to tell the coordinator.
    pub fn measure(&self) -> Measure {
        let bits = |rate: ByteRate| Rate::from(rate).bits_per_second();
        Measure { rate: bits(self.throughput), capacity: self.controller.estimate().map(bits) }
    }

    fn believed_cap(&self) -> Option<ByteRate> {
        self.cap.filter(|&cap| self.controller.estimate().is_none_or(|capacity| capacity > cap * DOUBT))
    }

    fn apply(&mut self, now: Instant) {
        let tolerated = if self.direction == Direction::Up { TOLERATED_UP } else { TOLERATED_DOWN };
        let easing = self.queue.saturating_sub(tolerated).div_duration_f64(EASING_TIME).min(MAX_EASING);
        let learnt = self.controller.limit().filter(|_| self.shared);
        let doubted = || [self.cap, learnt].into_iter().flatten().reduce(ByteRate::min);
        self.bucket.set_rate(now, self.believed_cap().map(|cap| cap * (1.0 - easing)).or_else(doubted));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A sender that always has data, up to 100 ms ahead, in front of a queue that it hears of 50 ms late.
    struct Link {
        pacer: Pacer,
        now: Instant,
        sent: u64,
        queued: f64,
        heard: Duration,
        /// With a buffer of this many seconds, the sender offers twice the capacity and the excess is lost.
        shallow: Option<f64>,
        lost: f64,
        deaf: bool,
    }

    impl Link {
        fn new(cap: Option<Rate>) -> Self {
            let now = Instant::now();
            let mut pacer = Pacer::new(now, Direction::Up);
            pacer.set_cap(now, cap);
            Self {
                pacer,
                now,
                sent: 0,
                queued: 0.0,
                heard: Duration::ZERO,
                shallow: None,
                lost: 0.0,
                deaf: false,
            }
        }

        /// The share of `capacity` used over `seconds`, and the mean queue in seconds.
        fn run(&mut self, capacity: f64, seconds: u32) -> (f64, f64) {
            let (mut carried, mut queue) = (0.0, 0.0);
            for ms in 1..=seconds * 1000 {
                self.now += Duration::from_millis(1);
                let most = self.shallow.map_or(capacity / 10.0, |_| self.queued + capacity / 500.0);
                while self.queued < most && self.pacer.ready_at(self.now) == Some(self.now) {
                    self.pacer.charge(1500);
                    self.sent += 1500;
                    self.queued += 1500.0;
                }
                let excess = self.shallow.map_or(0.0, |buffer| (self.queued - buffer * capacity).max(0.0));
                (self.queued, self.lost) = (self.queued - excess, self.lost + excess);
                self.pacer.on_wire(self.now, self.sent);
                self.pacer.on_loss(self.lost as u64);
                let out = self.queued.min(capacity / 1000.0);
                self.queued -= out;
                carried += out;
                queue += self.queued / capacity;
                if ms % 50 == 0 {
                    self.pacer.sample(self.now, Some(self.heard).filter(|_| !self.deaf), true);
                    self.heard = Duration::from_secs_f64(self.queued / capacity);
                }
            }
            (carried / capacity / f64::from(seconds), queue / 1000.0 / f64::from(seconds))
        }

        fn check(&mut self, step: &str, capacity: f64, settle_seconds: u32) {
            self.run(capacity, settle_seconds);
            let (used, queue) = self.run(capacity, 10);
            let learnt = self.pacer.measure().capacity.unwrap() as f64 / 8.0 / capacity;
            assert!(used > 0.95 && queue < 0.025, "{step}: {used} used, {queue} s of queue");
            assert!((0.9..1.1).contains(&learnt), "{step}: learnt {learnt} of the capacity");
        }
    }

    #[test]
    fn capacity_is_learnt_and_followed() {
        let mut link = Link::new(None);
        link.check("from nothing", 5e6, 1);
        link.check("after it trebles", 15e6, 5);
        link.check("after it halves", 7.5e6, 3);
    }

    #[test]
    fn an_overflowing_link_is_learnt_at_once_even_without_delays() {
        for deaf in [false, true] {
            let mut link = Link { shallow: Some(0.02), deaf, ..Link::new(None) };
            link.run(5e6, 1);
            let learnt = link.pacer.measure().capacity.unwrap() as f64 / 8.0 / 5e6;
            assert!((0.9..1.15).contains(&learnt), "deaf {deaf}: learnt {learnt} of the capacity");
            let lost = link.lost;
            let (used, _) = link.run(5e6, 10);
            assert!(
                used > 0.9 && link.lost - lost < 0.03 * 5e7,
                "deaf {deaf}: {used} used, {} lost",
                link.lost - lost
            );
        }
    }

    #[test]
    fn a_cap_above_the_capacity_is_found_out() {
        Link::new(Some(Rate::from_bits_per_second(100_000_000))).check("a wrong cap", 2e6, 2);
    }

    #[test]
    fn a_true_cap_is_believed_however_its_bytes_are_bunched() {
        for direction in [Direction::Up, Direction::Down] {
            for burst_ms in [70, 110, 130, 170] {
                let start = Instant::now();
                let mut pacer = Pacer::new(start, direction);
                pacer.set_cap(start, Some(Rate::from_bits_per_second(8_000_000)));
                for ms in (0..5000).step_by(50) {
                    let now = start + Duration::from_millis(ms);
                    pacer.on_wire(now, 1000 * (ms - ms % burst_ms));
                    pacer.sample(now, Some(Duration::from_millis(150)), true);
                    assert!(
                        pacer.believed_cap().is_some(),
                        "{direction:?}, bursts of {burst_ms} ms, at {ms}"
                    );
                }
            }
        }
    }

    #[test]
    fn naps_cost_no_rate_and_are_not_taken_for_a_queue() {
        let (start, nap) = (Instant::now(), Duration::from_millis(50));
        let mut pacer = Pacer::new(start, Direction::Up);
        pacer.set_cap(start, Some(Rate::from_bits_per_second(8_000_000)));
        pacer.expect_lateness(nap, Duration::ZERO);
        let mut sent = 0;
        for now in (1..=80).map(|naps| start + naps * nap) {
            while pacer.ready_at(now) == Some(now) {
                pacer.charge(1000);
                sent += 1000;
            }
            pacer.on_wire(now, sent);
            pacer.sample(now, Some(nap / 2), true);
        }
        assert!((3_980_000..4_020_000).contains(&sent), "{sent}");
    }

    #[test]
    fn a_cap_below_the_capacity_holds() {
        let mut link = Link::new(Some(Rate::from_bits_per_second(8_000_000)));
        let (used, _) = link.run(4e6, 4);
        assert!((0.245..0.255).contains(&used), "{used}");
        assert_eq!(link.pacer.measure().capacity, None);
    }
}
