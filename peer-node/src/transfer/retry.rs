//! When to try a failed transfer again.

use std::time::{Duration, Instant};

const FIRST_WAIT: Duration = Duration::from_secs(1);
/// A user who has freed space sees the transfer go on within this long, unless the attempts themselves are slow.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// An attempt starts by hashing what is on disk, which may be huge. The wait is at least this many times as long as
/// that took, which keeps the disk mostly idle.
const WAIT_PER_WORK: u32 = 4;

/// Exponential back-off.
#[derive(Debug, Default)]
pub(super) struct Retry {
    wait: Duration,
    due: Option<Instant>,
    /// When the current attempt started to prepare, if it has not got past that.
    preparing_since: Option<Instant>,
    /// How long the last attempt took to prepare.
    prepared_in: Duration,
}

impl Retry {
    /// Records that an attempt starts to look at the disk.
    pub(super) fn start_preparing(&mut self, now: Instant) {
        self.preparing_since.get_or_insert(now);
    }

    /// Records that the attempt has begun to receive.
    pub(super) fn finish_preparing(&mut self, now: Instant) {
        if let Some(since) = self.preparing_since.take() {
            self.prepared_in = now.saturating_duration_since(since);
        }
    }

    /// Sets the time of the next attempt after a failure, and returns how far off that is.
    pub(super) fn schedule(&mut self, now: Instant) -> Duration {
        self.wait = (2 * self.wait).clamp(FIRST_WAIT, LONGEST_WAIT);
        self.finish_preparing(now);
        let wait = self.wait.max(WAIT_PER_WORK * self.prepared_in);
        self.due = Some(now + wait);
        wait
    }

    /// When the next attempt starts, if one is waiting.
    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Whether the next attempt should start now. It is true once.
    pub(super) fn take_due(&mut self, now: Instant) -> bool {
        self.due.take_if(|due| *due <= now).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit_and_outlast_a_slow_attempt() {
        let (now, mut retry) = (Instant::now(), Retry::default());
        assert_eq!([(); 7].map(|()| retry.schedule(now).as_secs()), [1, 2, 4, 8, 16, 30, 30]);
        retry.start_preparing(now);
        assert_eq!(retry.schedule(now + Duration::from_secs(100)).as_secs(), 400);
    }
}
