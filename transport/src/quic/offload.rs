//! Notices segmentation offload that loses packets without an error, as on some virtual machines.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(400);
/// Fewer lost packets than this in an interval say nothing.
const MIN_LOST: u64 = 10;
/// Congestion loses a few packets in a hundred, or many for a moment. Broken offload goes on losing most.
const SHARE_LOST: f64 = 0.4;
const BAD_INTERVALS: u32 = 3;

/// Watches the packets that a node's links have lost.
#[derive(Debug)]
pub struct OffloadWatch {
    checked: Instant,
    /// Packets sent and lost by then.
    totals: (u64, u64),
    bad_intervals: u32,
}

impl OffloadWatch {
    /// Starts to watch.
    pub fn new(now: Instant) -> Self {
        Self { checked: now, totals: (0, 0), bad_intervals: 0 }
    }

    /// Whether offload looks broken. `totals` gives the packets sent and lost on all open links.
    pub fn looks_broken(&mut self, now: Instant, totals: impl FnOnce() -> (u64, u64)) -> bool {
        if now < self.checked + INTERVAL {
            return false;
        }
        let (before, totals) = (self.totals, totals());
        (self.checked, self.totals) = (now, totals);
        let (sent, lost) = (totals.0.saturating_sub(before.0), totals.1.saturating_sub(before.1));
        if lost >= MIN_LOST && lost as f64 >= SHARE_LOST * sent as f64 {
            self.bad_intervals += 1;
        } else if sent >= 4 * MIN_LOST {
            self.bad_intervals = 0;
        }
        self.bad_intervals >= BAD_INTERVALS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(intervals: &[(u64, u64)]) -> bool {
        let (mut now, mut totals) = (Instant::now(), (0, 0));
        let mut watch = OffloadWatch::new(now);
        intervals.iter().any(|(sent, lost)| {
            (now, totals) = (now + INTERVAL, (totals.0 + sent, totals.1 + lost));
            watch.looks_broken(now, || totals)
        })
    }

    #[test]
    fn only_heavy_and_lasting_loss_counts() {
        assert!(verdict(&[(100, 90), (3, 0), (100, 90), (50, 45)]));
        assert!(!verdict(&[(1000, 100); 9]));
        assert!(!verdict(&[(100, 90), (100, 90), (1000, 0), (100, 90), (100, 90)]));
    }
}
