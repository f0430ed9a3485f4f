//! One direction of a cable, with the buffer in front of it.

use std::time::{Duration, Instant};

/// How a port treats packets that come faster than it sends them. The default holds any number.
#[derive(Debug, Clone, Copy, Default)]
pub struct Buffer {
    /// Packets that would take the queue past this many bytes are dropped.
    pub limit: Option<usize>,
    /// Packets that find more than this many bytes waiting are marked with ECN.
    pub marks_above: Option<usize>,
    /// After a rest this many bytes pass at once, as they do in a token bucket.
    pub burst: usize,
}

impl Buffer {
    /// A switch's buffer of `bytes`.
    pub fn of(bytes: usize) -> Self {
        Self { limit: Some(bytes), ..Self::default() }
    }

    /// What `bench` puts on a link of this many bit/s by default: a token bucket, and 50 ms of queue.
    pub fn like_bench(rate: f64) -> Self {
        let burst = 32 << 10;
        Self { limit: Some(burst + (rate / 8.0 * 0.05) as usize), marks_above: None, burst }
    }
}

/// The packets that have come to a port.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PortCounts {
    /// All of them.
    pub offered: u64,
    /// Those that found no room.
    pub dropped: u64,
}

/// What has become of a packet so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
    Intact,
    Marked,
    Lost,
}

#[derive(Debug)]
pub(super) struct Port {
    pub(super) buffer: Buffer,
    pub(super) counts: PortCounts,
    /// When the queue will be empty.
    free: Instant,
}

impl Port {
    pub(super) fn new(now: Instant) -> Self {
        Self { buffer: Buffer::default(), counts: PortCounts::default(), free: now }
    }

    /// Offers a packet to a port that sends `rate` bit/s. Returns when it leaves, or would have. A packet that is
    /// already lost has no bytes.
    pub(super) fn offer(&mut self, now: Instant, bytes: usize, rate: f64) -> (Instant, Fate) {
        let time_for = |bytes: usize| Duration::from_secs_f64(8.0 * bytes as f64 / rate);
        let waiting = (self.free.saturating_duration_since(now).as_secs_f64() * rate / 8.0) as usize;
        self.counts.offered += u64::from(bytes > 0);
        if bytes > 0 && self.buffer.limit.is_some_and(|limit| waiting + bytes > limit) {
            self.counts.dropped += 1;
            return (self.free.max(now), Fate::Lost);
        }
        self.free = self.free.max(now - time_for(self.buffer.burst)) + time_for(bytes);
        let marked = self.buffer.marks_above.is_some_and(|most| waiting > most);
        (self.free.max(now), if marked { Fate::Marked } else { Fate::Intact })
    }
}
