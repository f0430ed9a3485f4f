//! A token bucket whose rate can change, charged in bytes on the wire.

use std::time::{Duration, Instant};

use super::ByteRate;

/// Tokens kept while idle. It covers late timers, and adds only 0.5% to any 4 s.
const BURST: Duration = Duration::from_millis(20);
/// The deepest debt that headers and control traffic can run up, since they are never held back.
const MAX_DEBT: Duration = Duration::from_secs(1);
/// A sender that has longer to wait is told to ask again then.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// Lets a sender go while it has any tokens, and then pay off what it overdrew.
///
/// Data is charged when it is scheduled, before its headers are known. What then crosses the wire is set
/// against those advance payments, and only the excess is charged again.
#[derive(Debug)]
pub(super) struct Bucket {
    rate: Option<ByteRate>,
    burst: Duration,
    tokens: f64,
    prepaid: f64,
    refilled: Instant,
}

impl Bucket {
    pub(super) fn new(now: Instant) -> Self {
        Self { rate: None, burst: BURST, tokens: 0.0, prepaid: 0.0, refilled: now }
    }

    pub(super) fn rate(&self) -> Option<ByteRate> {
        self.rate
    }

    pub(super) fn set_rate(&mut self, now: Instant, rate: Option<ByteRate>) {
        self.refill(now);
        self.rate = rate;
    }

    /// Keeps enough tokens for a sender that comes this much later than it may.
    pub(super) fn expect_lateness(&mut self, lateness: Duration) {
        self.burst = BURST.max(lateness + BURST / 2);
    }

    /// When data may go next: `now` if it may at once, and `None` if never.
    pub(super) fn ready_at(&mut self, now: Instant) -> Option<Instant> {
        self.refill(now);
        match self.rate {
            Some(rate) if rate <= ByteRate::ZERO => None,
            Some(rate) if self.tokens < 0.0 => Some(
                now + rate.time_for(-self.tokens).map_or(MAX_WAIT, |wait| wait.min(MAX_WAIT))
                    + Duration::from_micros(1),
            ),
            _ => Some(now),
        }
    }

    pub(super) fn prepay(&mut self, bytes: usize) {
        self.tokens -= bytes as f64;
        self.prepaid += bytes as f64;
    }

    pub(super) fn on_wire(&mut self, now: Instant, bytes: u64) {
        self.refill(now);
        let covered = self.prepaid.min(bytes as f64);
        self.prepaid -= covered;
        let floor = -self.rate.unwrap_or_default().bytes_in(MAX_DEBT);
        self.tokens = (self.tokens - (bytes as f64 - covered)).max(floor.min(self.tokens));
    }

    /// Gives back advance payments beyond the `expected` bytes that may still cross the wire.
    pub(super) fn expect_at_most(&mut self, expected: usize) {
        let refund = (self.prepaid - expected as f64).max(0.0);
        self.prepaid -= refund;
        self.tokens += refund;
    }

    fn refill(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.refilled);
        self.refilled = self.refilled.max(now);
        self.tokens = match self.rate {
            Some(rate) => (self.tokens + rate.bytes_in(elapsed)).min(rate.bytes_in(self.burst)),
            None => 0.0,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bytes on the wire in `seconds` from a sender that always has a 10 kB frame, with 5% of headers.
    fn send_for(bucket: &mut Bucket, now: &mut Instant, seconds: u64) -> f64 {
        let (end, mut sent) = (*now + Duration::from_secs(seconds), 0.0);
        while let Some(at) = bucket.ready_at(*now).filter(|&at| at < end) {
            if at == *now {
                bucket.prepay(10_000);
                bucket.on_wire(at, 10_500);
                sent += 10_500.0;
            }
            *now = at;
        }
        *now = end;
        sent
    }

    #[test]
    fn the_wire_keeps_to_the_rate_through_changes_and_idle_time() {
        let mut now = Instant::now();
        let mut bucket = Bucket::new(now);
        for rate in [5e6, 5e5, 2e7] {
            bucket.set_rate(now, Some(ByteRate::per_second(rate)));
            now += Duration::from_secs(9);
            let share = send_for(&mut bucket, &mut now, 4) / (4.0 * rate);
            assert!((0.99..1.015).contains(&share), "{share} of {rate}");
        }
    }

    #[test]
    fn a_rate_of_zero_never_lets_data_go() {
        let mut bucket = Bucket::new(Instant::now());
        bucket.set_rate(Instant::now(), Some(ByteRate::ZERO));
        assert_eq!(bucket.ready_at(Instant::now() + Duration::from_secs(5)), None);
    }

    #[test]
    fn control_traffic_runs_up_a_bounded_debt() {
        let now = Instant::now();
        let mut bucket = Bucket::new(now);
        bucket.set_rate(now, Some(ByteRate::per_second(1000.0)));
        bucket.on_wire(now, 1 << 30);
        assert!(bucket.ready_at(now).unwrap() < now + 2 * MAX_DEBT);
    }
}
