//! RaptorQ (RFC 6330) on one block. The `raptorq` crate panics on bad lengths and ids, so they stop here.

use std::ops::Range;

use bytes::Bytes;
use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder, SourceBlockEncoder,
};
use serde::{Deserialize, Serialize};

use crate::Geometry;

/// Symbol ids have 24 bits. Those below a block's symbol count are source symbols: slices of the block itself.
pub const ID_LIMIT: u32 = 1 << 24;

/// Symbols of one block with consecutive ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// The block's number.
    pub block: u32,
    /// The first symbol's id.
    pub first: u32,
    /// The number of symbols.
    pub count: u32,
}

impl Run {
    /// The symbols `ids` of `block`.
    pub fn new(block: u32, ids: Range<u32>) -> Self {
        Self { block, first: ids.start, count: ids.len() as u32 }
    }

    /// The ids in the run.
    pub fn ids(&self) -> Range<u32> {
        self.first..self.first.saturating_add(self.count)
    }

    /// Whether the run exists in `geometry`: at most a block's worth, and all source or all repair symbols.
    pub fn fits(&self, geometry: Geometry) -> bool {
        let source = geometry.symbols(self.block);
        let end = self.ids().end;
        (1..=source).contains(&self.count) && end <= ID_LIMIT && (end <= source || self.first >= source)
    }

    /// Whether these are repair symbols.
    pub fn is_repair(&self, geometry: Geometry) -> bool {
        self.first >= geometry.symbols(self.block)
    }

    /// The first `count` symbols, or all if there are fewer.
    pub fn take(&self, count: u32) -> Self {
        Self { count: self.count.min(count), ..*self }
    }

    /// What is left after the first `count` symbols.
    pub fn skip(&self, count: u32) -> Option<Self> {
        (count < self.count).then(|| Self::new(self.block, self.first + count..self.ids().end))
    }

    /// The symbols that are in both runs.
    pub fn overlap(&self, other: &Self) -> Option<Self> {
        let ids = self.first.max(other.first)..self.ids().end.min(other.ids().end);
        (self.block == other.block && !ids.is_empty()).then(|| Self::new(self.block, ids))
    }

    /// What lies before and after `part`, which must be inside this run.
    pub fn around(&self, part: &Self) -> impl Iterator<Item = Self> + use<> {
        let block = self.block;
        let sides = [self.first..part.first, part.ids().end..self.ids().end];
        sides.into_iter().filter(|ids| !ids.is_empty()).map(move |ids| Self::new(block, ids))
    }

    /// The bytes of `part`, out of `data`, which holds this whole run.
    pub fn slice(&self, data: &Bytes, part: &Self) -> Bytes {
        let symbol_size = data.len() / self.count as usize;
        let start = (part.first - self.first) as usize * symbol_size;
        data.slice(start..start + part.count as usize * symbol_size)
    }
}

/// Room for a padded block.
///
/// Jobs are given theirs by the thread that starts them. Each thread allocates from a heap of its own, so workers
/// would each keep as much memory as they had ever needed at once.
pub fn buffer(geometry: Geometry, block: u32) -> Vec<u8> {
    Vec::with_capacity(padded_len(geometry, block))
}

/// Pads a block with zeros to a whole number of symbols.
pub fn pad(geometry: Geometry, mut block: Vec<u8>) -> Bytes {
    block.resize(block.len().next_multiple_of(geometry.symbol_size()), 0);
    block.into()
}

/// Makes repair symbols for one block. Setting one up costs about as much as a decode.
#[derive(Debug)]
pub struct Encoder {
    inner: SourceBlockEncoder,
    geometry: Geometry,
    block: u32,
}

impl Encoder {
    /// An encoder for `block`, or `None` if `padded` is not that block's padded length.
    pub fn new(geometry: Geometry, block: u32, padded: &[u8]) -> Option<Self> {
        let length = padded_len(geometry, block);
        (length > 0 && padded.len() == length).then(|| Self {
            inner: SourceBlockEncoder::new(0, &config(geometry, block), padded),
            geometry,
            block,
        })
    }

    /// The bytes of `run`, or `None` unless it is a run of this block's repair symbols.
    pub fn repair(&self, run: Run) -> Option<Bytes> {
        if run.block != self.block || !run.fits(self.geometry) || !run.is_repair(self.geometry) {
            return None;
        }
        let packets = self.inner.repair_packets(run.first - self.geometry.symbols(run.block), run.count);
        Some(packets.iter().map(EncodingPacket::data).collect::<Vec<_>>().concat().into())
    }
}

/// Rebuilds the padded block from runs that do not overlap, or `None` if more symbols are needed.
/// Source symbols are joined in the empty `buffer`.
///
/// A corrupt symbol gives a wrong block, not an error: check the hash. Runs that do not fit are ignored.
pub fn decode(geometry: Geometry, block: u32, runs: &[(Run, Bytes)], mut buffer: Vec<u8>) -> Option<Bytes> {
    let symbol_size = geometry.symbol_size();
    let mut runs: Vec<&(Run, Bytes)> = runs
        .iter()
        .filter(|(run, data)| {
            run.block == block && run.fits(geometry) && data.len() == run.count as usize * symbol_size
        })
        .collect();
    runs.sort_by_key(|(run, _)| run.first);

    let source = &runs[..runs.partition_point(|(run, _)| !run.is_repair(geometry))];
    let covered = source.iter().try_fold(0, |next, (run, _)| (run.first == next).then(|| run.ids().end));
    match source {
        _ if runs.is_empty() => None,
        [(_, whole)] if covered == Some(geometry.symbols(block)) => Some(whole.clone()),
        parts if covered == Some(geometry.symbols(block)) => {
            parts.iter().for_each(|(_, data)| buffer.extend_from_slice(data));
            Some(buffer.into())
        }
        _ => {
            let packets = runs.iter().flat_map(|(run, data)| {
                let symbols = run.ids().zip(data.chunks(symbol_size));
                symbols.map(|(id, symbol)| EncodingPacket::new(PayloadId::new(0, id), symbol.to_vec()))
            });
            let length = padded_len(geometry, block) as u64;
            SourceBlockDecoder::new(0, &config(geometry, block), length).decode(packets).map(Bytes::from)
        }
    }
}

fn padded_len(geometry: Geometry, block: u32) -> usize {
    geometry.symbols(block) as usize * geometry.symbol_size()
}

/// Each block is an RFC 6330 object of its own, because the RFC numbers only 256 blocks.
fn config(geometry: Geometry, block: u32) -> ObjectTransmissionInformation {
    let length = padded_len(geometry, block) as u64;
    ObjectTransmissionInformation::new(length, geometry.symbol_size() as u16, 1, 1, 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block_of(size: u64) -> (Geometry, Bytes, Encoder) {
        let geometry = Geometry::new(size, 16, 64).unwrap();
        let padded = pad(geometry, (0..size).map(|at| (at * 7 + 1) as u8).collect());
        let encoder = Encoder::new(geometry, 0, &padded).unwrap();
        (geometry, padded, encoder)
    }

    #[test]
    fn any_mix_of_source_and_repair_symbols_decodes() {
        for size in [1, 16, 17, 1000, 1024] {
            let (geometry, padded, encoder) = block_of(size);
            let whole = Run::new(0, 0..geometry.symbols(0));
            for kept in [0, whole.count / 2, whole.count] {
                let source = whole.take(kept);
                let mut runs = vec![(source, whole.slice(&padded, &source))];
                let spare = if kept == whole.count { 0 } else { whole.count - kept + 2 };
                for id in ID_LIMIT - spare..ID_LIMIT {
                    let run = Run::new(0, id..id + 1);
                    runs.push((run, encoder.repair(run).unwrap()));
                }
                assert_eq!(
                    decode(geometry, 0, &runs, Vec::new()),
                    Some(padded.clone()),
                    "{size} bytes, {kept} kept"
                );
            }
        }
    }

    #[test]
    fn repair_symbols_keep_their_bytes_between_releases() {
        let symbol = block_of(1000).2.repair(Run::new(0, 5000..5001)).unwrap();
        assert_eq!(symbol[..], [210, 105, 0, 12, 79, 143, 33, 24, 213, 67, 154, 236, 68, 50, 248, 142]);
    }

    #[test]
    fn bad_runs_are_refused_without_a_panic() {
        let (geometry, padded, encoder) = block_of(1000);
        for (block, first, count) in [(0, 70, 0), (0, 60, 8), (0, ID_LIMIT, 1), (0, u32::MAX, 9), (1, 70, 1)]
        {
            let run = Run { block, first, count };
            assert_eq!(encoder.repair(run), None);
            assert_eq!(
                decode(geometry, block, &[(run, padded.slice(..count as usize * 16))], Vec::new()),
                None
            );
        }
        assert_eq!(decode(geometry, 0, &[(Run::new(0, 100..163), padded.slice(1..))], Vec::new()), None);
        assert!(Encoder::new(geometry, 0, &padded[1..]).is_none());
    }
}
