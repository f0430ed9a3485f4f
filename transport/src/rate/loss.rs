//! Tells the loss of an overflowing buffer from the random loss of a poor cable or a radio.

/// The share of packets that may be lost at random: at least, and at most.
const MIN_TOLERANCE: f64 = 0.04;
const MAX_TOLERANCE: f64 = 0.16;
/// Between those, this many times the usual loss is tolerated. Loss that a sender causes itself averages about half of
/// what it tolerates, so a factor of 2 or more would feed on itself.
const MARGIN: f64 = 1.7;
/// The usual loss is taken over about this many packets.
const MEMORY_PACKETS: f64 = 500.0;
/// So many packets lost beyond the tolerated share are an overflow.
const THRESHOLD_PACKETS: f64 = 5.0;
/// Above this usual loss such runs come by chance, and the threshold is three times as high. Senders that share a
/// small buffer stay well below it.
const VERY_LOSSY: f64 = 0.075;

/// A cumulative sum of the packets lost beyond a tolerated share.
///
/// A buffer that overflows drops several packets together, or goes on dropping many, and either passes the threshold.
#[derive(Debug, Default)]
pub(super) struct LossFilter {
    excess: f64,
    /// The share of recent packets that were lost.
    usual: f64,
}

impl LossFilter {
    pub(super) fn on_delivered(&mut self, packets: f64) {
        // The losses of the same acknowledgement are still to come, so the sum may be negative until the next.
        self.excess = self.excess.max(0.0) - self.tolerance() * packets;
        self.usual *= (-packets / MEMORY_PACKETS).exp();
    }

    /// Takes packets that were lost together, and returns whether a buffer is overflowing.
    pub(super) fn on_lost(&mut self, packets: f64) -> bool {
        self.usual += packets.min(THRESHOLD_PACKETS) / MEMORY_PACKETS;
        // Random losses mostly come alone, so each after the first counts twice.
        self.excess += packets + (packets - 1.0).max(0.0);
        let overflows = self.excess > THRESHOLD_PACKETS * if self.usual > VERY_LOSSY { 3.0 } else { 1.0 };
        if overflows {
            self.excess = 0.0;
        }
        overflows
    }

    fn tolerance(&self) -> f64 {
        (self.usual * MARGIN).clamp(MIN_TOLERANCE, MAX_TOLERANCE)
    }
}
