//! The pace of one edge, which sizes its batches and its window.

use std::time::{Duration, Instant};

use ratecast_transport::rate::{FairTag, Meter};

/// The least horizon. It rides out a busy processor's scheduling delays.
const MIN_HORIZON: Duration = Duration::from_millis(50);

/// What every edge of a transfer has in common.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tempo {
    /// An edge moves its symbols in batches of about this long.
    pub(super) quantum: Duration,
    pub(super) symbol_size: usize,
    /// The most symbols in a batch.
    pub(super) max_batch: u32,
}

impl Tempo {
    /// How far ahead an edge asks, on a link with this round-trip time.
    pub(super) fn horizon(&self, rtt: Duration) -> Duration {
        (2 * self.quantum).max(MIN_HORIZON) + 2 * rtt
    }
}

/// An edge's planned rate and its recent one.
///
/// The window is what the edge moved within the last horizon. While the answers come sooner than that, it
/// doubles every round trip, so no edge needs to know its rate in advance.
#[derive(Debug)]
pub(super) struct Flow {
    pub(super) tag: FairTag,
    pub(super) rtt: Duration,
    meter: Meter,
    recent: u32,
}

impl Flow {
    pub(super) fn new(now: Instant) -> Self {
        Self { tag: FairTag::default(), rtt: Duration::ZERO, meter: Meter::new(now), recent: 0 }
    }

    pub(super) fn is_planned(&self) -> bool {
        self.tag.rate() > 0.0
    }

    /// Counts symbols that moved. Counting none lets the window fade.
    pub(super) fn count(&mut self, now: Instant, tempo: Tempo, symbols: u32) {
        let horizon = tempo.horizon(self.rtt);
        self.meter.add(now, horizon, symbols.into());
        self.recent = self.meter.recent(now, horizon).ceil() as u32;
    }

    /// Symbols moved within the last horizon.
    pub(super) fn recent(&self) -> u32 {
        self.recent
    }

    /// Symbols in a batch at the recent rate.
    pub(super) fn proven_batch(&self, tempo: Tempo) -> u32 {
        (self.recent / 4).clamp(1, tempo.max_batch)
    }

    /// Symbols in a batch at the planned rate, or the recent one if that is much higher.
    pub(super) fn batch(&self, tempo: Tempo) -> u32 {
        let planned = self.tag.rate() * tempo.quantum.as_secs_f64() / tempo.symbol_size as f64;
        (planned.round() as u32).clamp(self.proven_batch(tempo), tempo.max_batch)
    }
}
