//! Decides how much to pack at a time, and whether to compress it.
//!
//! Compressing ends a transfer sooner for as long as the link does not have to wait for it. So `auto` compresses a
//! batch, and then looks at what is left of the earlier ones. If the link has used them up, it is also given
//! some blocks as they are: as many bytes as that batch came to, and twice as many after each further wait. No rate
//! has to be known.

use ratecast_content::Compression;

/// The first batch is one block, so that data flows at once. Batches then double up to this many bytes of chunks,
/// because each one waits a turn of the event loop.
const MAX_BATCH: u64 = 16 << 20;

/// The next chunks to pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Batch {
    /// It ends with the block that brings it to this many bytes of chunks.
    pub(super) bytes: u64,
    pub(super) may_compress: bool,
}

#[derive(Debug)]
pub(super) struct Batches {
    compression: Compression,
    /// The bytes in the last batch that could be compressed.
    latest: u64,
    /// The bytes that go uncompressed after each compressed batch, and how many are still to go. Blocks are
    /// whole, so that can be less than none.
    plain_share: u64,
    plain_left: i64,
}

impl Batches {
    pub(super) fn new(compression: Compression) -> Self {
        Self { compression, latest: 0, plain_share: 0, plain_left: 0 }
    }

    pub(super) fn next(&self) -> Batch {
        match self.compression {
            Compression::Never => Batch { bytes: u64::MAX, may_compress: false },
            Compression::Auto if self.plain_left > 0 => {
                Batch { bytes: self.plain_left.unsigned_abs(), may_compress: false }
            }
            _ => Batch { bytes: (2 * self.latest).clamp(1, MAX_BATCH), may_compress: true },
        }
    }

    /// Records that `batch` put `bytes` of chunks into `packed` bytes of blocks, and whether the link had used up all
    /// earlier blocks by then.
    pub(super) fn finish(&mut self, batch: Batch, bytes: u64, packed: u64, link_waited: bool) {
        if !batch.may_compress {
            self.plain_left = self.plain_left.saturating_sub_unsigned(bytes);
            return;
        }
        // After a smaller batch, the link may have waited for the start or for the peers' answers.
        self.plain_share = match link_waited && bytes >= MAX_BATCH {
            true => self.plain_share.saturating_mul(2).max(packed),
            // Halving it instead leaves a 10 Gbit/s link idle for 9% of the time.
            false => self.plain_share - self.plain_share.div_ceil(4),
        };
        self.latest = bytes;
        self.plain_left = self.plain_left.saturating_add_unsigned(self.plain_share);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Seconds to send 10 GB that compress by `ratio` at 300 MB/s, on a link of `rate` MB/s.
    fn seconds(compression: Compression, rate: f64, ratio: u64) -> f64 {
        let (mut batches, mut left) = (Batches::new(compression), 10_000_000_000);
        let (mut now, mut link_busy_until) = (0.0, 0.0);
        while left > 0 {
            let batch = batches.next();
            let bytes = batch.bytes.min(32 << 20).next_multiple_of(1 << 20).min(left);
            let packed = if batch.may_compress { bytes / ratio } else { bytes };
            now += if batch.may_compress { bytes as f64 / 300e6 } else { 0.001 };
            batches.finish(batch, bytes, packed, link_busy_until <= now);
            link_busy_until = now.max(link_busy_until) + packed as f64 / 1e6 / rate;
            left -= bytes;
        }
        link_busy_until
    }

    #[test]
    fn auto_is_within_a_twentieth_of_the_better_fixed_choice_on_any_link() {
        for rate in [1.0, 12.0, 60.0, 125.0, 300.0, 600.0, 1250.0] {
            for ratio in [2, 3, 10, 200] {
                let [auto, always, never] = [Compression::Auto, Compression::Always, Compression::Never]
                    .map(|choice| seconds(choice, rate, ratio));
                assert!(
                    auto <= 1.05 * always.min(never),
                    "{auto} s, {always} s and {never} s at {rate} MB/s and {ratio}:1"
                );
            }
        }
    }
}
