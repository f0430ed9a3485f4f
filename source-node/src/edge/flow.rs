//! The pace of one edge, which sets the size of its batches and of its window.

use std::time::{Duration, Instant};

use ratecast_transport::rate::{FairClock, FairTag, Meter};
use ratecast_wire::{blocks::BlockTable, link::MAX_PAYLOAD, units::Rate};

/// The shortest horizon. It is long enough to ride out a busy processor's scheduling delays.
const MIN_HORIZON: Duration = Duration::from_millis(50);

/// How all the edges of a transfer cut their traffic into batches.
#[derive(Debug, Clone, Copy)]
pub struct Batching {
    /// An edge moves its symbols in batches of about this long.
    pub quantum: Duration,
    /// Bytes in a symbol.
    pub symbol_size: usize,
    /// The most symbols in a batch.
    pub max_batch: u32,
}

impl Batching {
    /// The batching for the blocks of `table`, before a plan has set the quantum.
    pub fn new(table: &BlockTable) -> Self {
        let symbol_size = table.symbol_size();
        let max_batch = (table.max_block_len().min(MAX_PAYLOAD) / symbol_size) as u32;
        Self { quantum: Duration::ZERO, symbol_size, max_batch }
    }

    /// The *horizon* is how far ahead an edge requests, on a link with this round-trip time.
    pub fn horizon(&self, rtt: Duration) -> Duration {
        (2 * self.quantum).max(MIN_HORIZON) + 2 * rtt
    }

    /// Bytes in so many symbols.
    pub fn bytes(&self, symbols: u32) -> usize {
        symbols as usize * self.symbol_size
    }
}

/// An edge's planned rate, its recent rate, and its place in the link's fair queue.
///
/// The window is what the edge moved within the last horizon. While answers come sooner than that, the window
/// doubles every round trip, so no edge needs to know its rate in advance.
#[derive(Debug)]
pub struct Flow {
    planned: Rate,
    tag: FairTag,
    rtt: Duration,
    meter: Meter,
    recent: u32,
}

impl Flow {
    /// An edge that is outside the plan and has moved nothing.
    pub fn new(now: Instant) -> Self {
        let (planned, tag) = Default::default();
        Self { planned, tag, rtt: Duration::ZERO, meter: Meter::new(now), recent: 0 }
    }

    /// The planned rate, which is zero outside the plan.
    pub fn planned(&self) -> Rate {
        self.planned
    }

    /// Whether the plan has this edge.
    pub fn is_planned(&self) -> bool {
        self.planned > Rate::default()
    }

    /// Changes the planned rate on the link that `clock` shares out.
    pub fn set_planned(&mut self, clock: &FairClock, rate: Rate) {
        self.planned = rate;
        let bytes_per_second = self.planned_bytes_per_second();
        clock.set_rate(&mut self.tag, bytes_per_second);
    }

    /// The edge's place in the fair queue.
    pub fn tag(&self) -> &FairTag {
        &self.tag
    }

    /// Records that the edge has had a turn of `bytes`.
    pub fn charge(&mut self, clock: &mut FairClock, bytes: usize) {
        clock.charge(&mut self.tag, bytes);
    }

    /// The round-trip time of the edge's link.
    pub fn rtt(&self) -> Duration {
        self.rtt
    }

    /// Takes a new round-trip time, if the link has one.
    pub fn update_rtt(&mut self, rtt: Option<Duration>) {
        self.rtt = rtt.unwrap_or(self.rtt);
    }

    /// Counts symbols that moved. Counting none lets the window fade.
    pub fn count(&mut self, now: Instant, batching: Batching, symbols: u32) {
        let horizon = batching.horizon(self.rtt);
        self.meter.add(now, horizon, symbols.into());
        self.recent = self.meter.recent(now, horizon).ceil() as u32;
    }

    /// Symbols moved within the last horizon.
    pub fn recent(&self) -> u32 {
        self.recent
    }

    /// Symbols in a batch at the recent rate.
    pub fn measured_batch(&self, batching: Batching) -> u32 {
        (self.recent / 4).clamp(1, batching.max_batch)
    }

    /// Symbols in a batch at the planned rate, or at the recent rate if that is much higher.
    pub fn batch(&self, batching: Batching) -> u32 {
        let planned =
            self.planned_bytes_per_second() * batching.quantum.as_secs_f64() / batching.symbol_size as f64;
        (planned.round() as u32).clamp(self.measured_batch(batching), batching.max_batch)
    }

    fn planned_bytes_per_second(&self) -> f64 {
        self.planned.bits_per_second() as f64 / 8.0
    }
}
