//! Notices when the thread that moves bytes waits for a processor. Its delays then say nothing about the links.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};

const INTERVAL: Duration = Duration::from_millis(100);
/// The share of the time that a thread may spend ready but not running before it counts as starved.
const STARVED: f64 = 0.5;

pub(super) struct Starvation {
    /// Absent on kernels without scheduler statistics, where no thread counts as starved.
    statistics: Option<File>,
    checked: Instant,
    waited: Duration,
    share: f64,
}

impl Starvation {
    /// Watches the calling thread.
    pub(super) fn new(now: Instant) -> Self {
        let statistics = File::open("/proc/thread-self/schedstat").ok();
        Self {
            waited: statistics.as_ref().and_then(time_waited).unwrap_or_default(),
            statistics,
            checked: now,
            share: 0.0,
        }
    }

    pub(super) fn is_starved(&mut self, now: Instant) -> bool {
        if now >= self.checked + INTERVAL
            && let Some(waited) = self.statistics.as_ref().and_then(time_waited)
        {
            let share = waited.saturating_sub(self.waited).div_duration_f64(now - self.checked);
            (self.checked, self.waited, self.share) = (now, waited, self.share.midpoint(share));
        }
        self.share > STARVED
    }
}

/// The file's second field is the nanoseconds spent on a run queue.
fn time_waited(statistics: &File) -> Option<Duration> {
    let mut text = [0; 96];
    let len = statistics.read_at(&mut text, 0).ok()?;
    str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
}
