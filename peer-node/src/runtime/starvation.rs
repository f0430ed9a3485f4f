//! Notices when the thread that moves bytes waits for a processor, which looks like a queue on its links.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};

use crate::Load;

/// The share of the time that a thread may spend ready but not running before it counts as starved.
const STARVED: f64 = 0.5;

pub(super) struct Starvation {
    /// Absent on kernels without scheduler statistics, where no thread counts as waiting.
    statistics: Option<File>,
    checked: Instant,
    totals: (Duration, u32),
    share: f64,
    wait: Duration,
}

impl Starvation {
    /// Watches the calling thread.
    pub(super) fn new(now: Instant) -> Self {
        let statistics = File::open("/proc/thread-self/schedstat").ok();
        let totals = statistics.as_ref().and_then(read_totals).unwrap_or_default();
        Self { statistics, checked: now, totals, share: 0.0, wait: Duration::ZERO }
    }

    /// Takes a sample, which should span a tenth of a second or so.
    pub(super) fn measure(&mut self, now: Instant) -> Load {
        if let Some(totals) = self.statistics.as_ref().and_then(read_totals) {
            let (waited, turns) =
                (totals.0.saturating_sub(self.totals.0), totals.1.wrapping_sub(self.totals.1));
            self.share = self.share.midpoint(waited.div_duration_f64(now - self.checked));
            self.wait = (self.wait + waited / turns.max(1)) / 2;
            (self.checked, self.totals) = (now, totals);
        }
        Load { wait: self.wait, starved: self.share > STARVED }
    }
}

/// The file's second and third fields: the nanoseconds spent on a run queue, and the turns on a processor.
fn read_totals(statistics: &File) -> Option<(Duration, u32)> {
    let mut text = [0; 96];
    let len = statistics.read_at(&mut text, 0).ok()?;
    let mut fields = str::from_utf8(&text[..len]).ok()?.split_whitespace().skip(1).map(str::parse::<u64>);
    Some((Duration::from_nanos(fields.next()?.ok()?), fields.next()?.ok()? as u32))
}
