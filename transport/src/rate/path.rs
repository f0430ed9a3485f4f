//! Paces the packets of one connection, once its path has shown that it drops bursts.

use std::time::{Duration, Instant};

use super::{
    ByteRate,
    controller::{Controller, Signal},
    loss::LossFilter,
    throughput::Throughput,
};

/// The least limit: two packets in the time that QUIC lets an acknowledgement wait, since those wait for the pacer too.
const MIN_LIMIT: ByteRate = ByteRate::per_second(120_000.0);
/// How often the controller gets a sample. A small buffer drains within two.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(25);
/// After an overflow, the path's capacity is taken to be this share of the limit that caused it.
const BACKOFF: f64 = 0.88;
/// It is also at most this many times the throughput, which alone would say too little: it includes the wait for
/// acknowledgements. A guess that is too high is corrected within a few round trips, and one too low takes seconds.
const OPTIMISM: f64 = 3.0;
/// A loss that takes this much longer than the least round trip to show comes from a deep buffer. Delay finds that
/// bottleneck too, and pacing sixteen such paths as well costs 45% more processor time.
const DEEP_QUEUE: Duration = Duration::from_millis(30);
/// A third of a small switch buffer.
const SMALL_BURST_BYTES: f64 = 16_000.0;

/// The [rate controller](super) of the path to one other node, which hears of loss and ECN from acknowledgements.
#[derive(Debug)]
pub struct PathPacer {
    controller: Controller,
    losses: LossFilter,
    throughput: Throughput,
    delivered: u64,
    least_round_trip: Duration,
    /// A clock that runs only while packets are in flight. Throughput by it is what the path carries when it is asked to.
    busy_clock: Instant,
    last_acknowledgement: Instant,
    /// The busy clock at the last sample.
    sampled: Instant,
    /// What was sent before the last cut says nothing about the present limit.
    cut_at: Instant,
    /// When what has been sent will have been paid for.
    paid_until: Instant,
}

impl PathPacer {
    /// A pacer that holds nothing back yet.
    pub fn new(now: Instant) -> Self {
        let mut throughput = Throughput::default();
        throughput.measure(now, 0, Duration::ZERO);
        Self {
            controller: Controller::default(),
            losses: LossFilter::default(),
            throughput,
            delivered: 0,
            least_round_trip: Duration::MAX,
            busy_clock: now,
            last_acknowledgement: now,
            sampled: now,
            cut_at: now,
            paid_until: now,
        }
    }

    /// When the next burst may go, unless it may at once.
    pub fn blocked_until(&self, now: Instant) -> Option<Instant> {
        (self.paid_until > now).then_some(self.paid_until)
    }

    /// How many packets of `mtu` bytes may go together.
    pub fn burst(&self, mtu: usize) -> usize {
        self.limit().map_or(usize::MAX, |limit| (burst_bytes(limit) as usize / mtu).max(2))
    }

    /// Pays for `bytes` that were just sent.
    pub fn on_sent(&mut self, now: Instant, bytes: usize) {
        let Some(limit) = self.limit() else { return };
        let time_for = |bytes| limit.time_for(bytes).unwrap_or_default();
        // A timer that is late by up to one burst costs no rate.
        let earliest = now.checked_sub(time_for(burst_bytes(limit))).unwrap_or(now);
        self.paid_until = self.paid_until.max(earliest) + time_for(bytes as f64);
    }

    /// Takes an acknowledgement of `bytes`, in packets of up to `mtu` bytes of which the first left at `sent`.
    pub fn on_acknowledged(&mut self, now: Instant, sent: Instant, bytes: u64, mtu: usize) {
        self.busy_clock += now.saturating_duration_since(sent.max(self.last_acknowledgement));
        self.last_acknowledgement = now;
        self.least_round_trip = self.least_round_trip.min(now.saturating_duration_since(sent));
        self.delivered += bytes;
        self.losses.on_delivered(bytes as f64 / mtu as f64);
        if self.busy_clock >= self.sampled + SAMPLE_INTERVAL {
            let draining = now < self.cut_at + 2 * SAMPLE_INTERVAL;
            self.sample(now, if draining { Signal::Unsure } else { Signal::Clear });
        }
    }

    /// Takes the loss of `bytes`, in packets of up to `mtu` bytes of which the last left at `sent`.
    pub fn on_lost(&mut self, now: Instant, sent: Instant, bytes: u64, mtu: usize) {
        let queue = now.saturating_duration_since(sent).saturating_sub(self.least_round_trip);
        let is_left_to_delay = queue >= DEEP_QUEUE && self.limit().is_none();
        if sent > self.cut_at && !is_left_to_delay && self.losses.on_lost(bytes as f64 / mtu as f64) {
            self.on_overflow(now);
        }
    }

    /// Takes the news that a switch has marked a packet that left at `sent` with ECN.
    pub fn on_marked(&mut self, now: Instant, sent: Instant) {
        if sent > self.cut_at {
            self.on_overflow(now);
        }
    }

    fn limit(&self) -> Option<ByteRate> {
        self.controller.limit().map(|limit| limit.max(MIN_LIMIT))
    }

    fn on_overflow(&mut self, now: Instant) {
        self.cut_at = now;
        self.sample(now, Signal::Overflow);
    }

    fn sample(&mut self, now: Instant, signal: Signal) {
        let elapsed = self.busy_clock - std::mem::replace(&mut self.sampled, self.busy_clock);
        let mut throughput = self.throughput.measure(self.busy_clock, self.delivered, Duration::ZERO);
        if signal == Signal::Overflow {
            let most = throughput * OPTIMISM;
            throughput = self.limit().map_or(most, |limit| most.min(limit * BACKOFF)).max(MIN_LIMIT);
        }
        self.controller.update(now, elapsed, throughput, signal);
    }
}

/// A millisecond's worth, which is what timers can keep, up to [`SMALL_BURST_BYTES`]. On fast links so
/// little would cost too many wake-ups, and a burst is a quarter of a millisecond's worth.
fn burst_bytes(limit: ByteRate) -> f64 {
    let millisecond = limit.bytes_in(Duration::from_millis(1));
    millisecond.min(SMALL_BURST_BYTES).max(millisecond / 4.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a path with a round trip of 2 ms is paced once it has lost a burst behind a queue of `queue_ms`.
    fn is_paced_after_loss(queue_ms: u64) -> bool {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut pacer = PathPacer::new(start);
        for ms in (0..100).step_by(2) {
            pacer.on_acknowledged(at(ms + 2), at(ms), 15_000, 1500);
        }
        pacer.on_lost(at(102 + queue_ms), at(100), 30_000, 1500);
        pacer.limit().is_some()
    }

    #[test]
    fn only_a_shallow_buffer_starts_the_pacing() {
        assert!(is_paced_after_loss(4));
        assert!(!is_paced_after_loss(50));
    }
}
