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

/// Compares what one connection has sent in segments with what it has lost.
#[derive(Debug)]
pub(super) struct OffloadWatch {
    since: Instant,
    segmented_bytes: u64,
    lost_bytes: u64,
    strikes: u32,
}

impl OffloadWatch {
    pub(super) fn new(now: Instant) -> Self {
        Self { since: now, segmented_bytes: 0, lost_bytes: 0, strikes: 0 }
    }

    /// Counts a loss. QUIC declares one only when a later packet has got through.
    pub(super) fn on_lost(&mut self, bytes: u64) {
        self.lost_bytes += bytes;
    }

    /// Counts a segmented send, and returns whether offload looks broken.
    pub(super) fn on_segmented_send(&mut self, now: Instant, bytes: u64) -> bool {
        if now >= self.since + INTERVAL {
            let failed = self.lost_bytes as f64 > NEARLY_ALL * self.segmented_bytes as f64;
            *self = Self { strikes: if failed { self.strikes + 1 } else { 0 }, ..Self::new(now) };
        }
        self.segmented_bytes += bytes;
        self.strikes >= STRIKES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether offload is blamed when these percentages of what is sent are lost, one in each interval.
    fn is_blamed(losses: &[u64]) -> bool {
        let mut now = Instant::now();
        let mut watch = OffloadWatch::new(now);
        losses.iter().chain(&[0]).any(|percent| {
            let blamed = watch.on_segmented_send(now, 100_000);
            watch.on_lost(1000 * percent);
            now += INTERVAL;
            blamed
        })
    }

    #[test]
    fn only_losing_nearly_all_for_long_counts() {
        assert!(is_blamed(&[0, 100, 90, 110]));
        assert!(!is_blamed(&[60; 20]), "heavy congestion");
        assert!(!is_blamed(&[100, 100, 0, 100, 100]), "two outages");
    }
}
