//! Notices segmentation offload that loses packets without an error, as on some virtual machines.
//!
//! Congestion drops the tail of a segmented send and delivers its head. Broken offload drops all of it, every time,
//! while single datagrams get through.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(400);
/// Losses are reported late, so an interval's losses match its sends only roughly.
const NEARLY_ALL: f64 = 0.85;
/// How often in a row offload must fail to be given up. An outage or a change of route explains once or twice.
pub(super) const STRIKES: u32 = 3;

/// Compares what one connection has sent in segments with what has become of it.
#[derive(Debug)]
pub(super) struct OffloadWatch {
    /// Over the whole connection. Once more has arrived than was sent singly, offload is known to work.
    plain_bytes: u64,
    acknowledged_bytes: u64,
    works: bool,
    interval: Interval,
    strikes: u32,
}

#[derive(Debug)]
struct Interval {
    since: Instant,
    segmented_bytes: u64,
    plain_bytes: u64,
    lost_bytes: u64,
}

impl Interval {
    fn new(since: Instant) -> Self {
        Self { since, segmented_bytes: 0, plain_bytes: 0, lost_bytes: 0 }
    }

    /// Where most bytes go singly, their losses alone could add up to all that went in segments.
    fn lost_its_segments(&self) -> bool {
        self.segmented_bytes > self.plain_bytes
            && self.lost_bytes as f64 > NEARLY_ALL * self.segmented_bytes as f64
    }
}

impl OffloadWatch {
    pub(super) fn new(now: Instant) -> Self {
        Self { plain_bytes: 0, acknowledged_bytes: 0, works: false, interval: Interval::new(now), strikes: 0 }
    }

    pub(super) fn on_acknowledged(&mut self, bytes: u64) {
        self.acknowledged_bytes += bytes;
        self.works |= self.acknowledged_bytes > self.plain_bytes;
    }

    /// Counts a loss. QUIC declares one only when a later packet has got through.
    pub(super) fn on_lost(&mut self, bytes: u64) {
        self.interval.lost_bytes += bytes;
    }

    pub(super) fn on_plain_send(&mut self, bytes: u64) {
        self.plain_bytes += bytes;
        self.interval.plain_bytes += bytes;
    }

    /// Counts a segmented send, and returns whether offload looks broken.
    pub(super) fn on_segmented_send(&mut self, now: Instant, bytes: u64) -> bool {
        if now >= self.interval.since + INTERVAL {
            self.strikes = if self.interval.lost_its_segments() { self.strikes + 1 } else { 0 };
            self.interval = Interval::new(now);
        }
        self.interval.segmented_bytes += bytes;
        !self.works && self.strikes >= STRIKES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether offload is blamed when each interval has 100 kB in segments and `plain` kB singly, and these kB
    /// arrive and are lost.
    fn is_blamed(plain: u64, intervals: &[(u64, u64)]) -> bool {
        let mut now = Instant::now();
        let mut watch = OffloadWatch::new(now);
        intervals.iter().chain(&[(0, 0)]).any(|(arrived, lost)| {
            let blamed = watch.on_segmented_send(now, 100_000);
            watch.on_plain_send(1000 * plain);
            watch.on_acknowledged(1000 * arrived);
            watch.on_lost(1000 * lost);
            now += INTERVAL;
            blamed
        })
    }

    #[test]
    fn only_losing_every_segmented_send_counts() {
        assert!(is_blamed(5, &[(5, 0), (5, 100), (5, 90), (5, 110)]));
        assert!(!is_blamed(5, &[(10, 95); 20]), "congestion lets some segments through");
        assert!(!is_blamed(300, &[(280, 120); 20]), "the losses may be of single packets");
        assert!(!is_blamed(5, &[(0, 100), (0, 100), (0, 0), (0, 100), (0, 100)]), "two outages");
    }
}
