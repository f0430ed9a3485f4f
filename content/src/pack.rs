//! The blocks that carry chunks: making one, checking one and opening one.

use std::{io::Write, ops::Range};

use serde::{Deserialize, Serialize};

use crate::{Catalog, Chunk, ContentError, compress, error::ensure};

/// The most bytes of chunks in a compressed block, unless blocks are longer than this. Frames of 4 MiB make 9% fewer
/// bytes of a Python package than frames of 1 MiB, and longer ones would cost each decode more memory.
const MAX_EXPANDED: usize = 4 << 20;
/// The most separate ranges of chunks in a block, which bounds its row.
const MAX_RANGES: usize = 2048;
/// Whether data compresses is judged from this many samples of this length, spread over a block.
const SAMPLES: usize = 16;
const SAMPLE_LEN: usize = 2048;
/// Compression has to save one part in this many, since it costs a peer a second copy on disk.
const LEAST_SAVING: usize = 32;
/// What ending a zstd frame can add to it.
const FRAME_END: usize = 32;

/// What one block of a pack holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    /// The chunks' numbers, ascending.
    pub chunks: Vec<Range<u32>>,
    /// The block's length.
    pub len: u32,
    /// The hash of the block, if it is a zstd frame. Otherwise it is the chunks, which have hashes of their own.
    pub compressed: Option<[u8; 32]>,
}

/// A new block.
#[derive(Debug)]
pub struct Packed {
    /// What it holds.
    pub row: Row,
    /// Its bytes, if it is compressed. Those of any other block can be read from the files again.
    pub frame: Option<Vec<u8>>,
    /// The bytes in its chunks.
    pub expanded: usize,
}

impl Row {
    /// Checks an untrusted row against what is known of `catalog`. The other methods need a row that has passed.
    pub fn check(&self, catalog: &Catalog) -> Result<(), ContentError> {
        let ascending = self.chunks.is_sorted_by(|a, b| a.end <= b.start)
            && self.chunks.iter().all(|range| !range.is_empty() && range.end <= catalog.chunk_count());
        ensure(
            ascending && (1..=MAX_RANGES).contains(&self.chunks.len()),
            "a block names impossible chunks",
        )?;
        let (len, longest) = (self.len as usize, catalog.outline().geometry().full_block_len());
        let expanded = self.expanded_len(catalog);
        let fits = match self.compressed {
            Some(_) => expanded <= MAX_EXPANDED.max(longest),
            None => expanded == len,
        };
        ensure(fits && (1..=longest).contains(&len), "a block's length does not fit its chunks")
    }

    /// The bytes in its chunks.
    pub fn expanded_len(&self, catalog: &Catalog) -> usize {
        self.chunks.iter().map(|range| catalog.bytes_in(range.clone()) as usize).sum()
    }

    /// Whether `data` is exactly this block.
    pub fn matches(&self, catalog: &Catalog, data: &[u8]) -> bool {
        match self.compressed {
            Some(hash) => data.len() == self.len as usize && blake3::hash(data) == hash,
            None => self.first_mismatch(catalog, data).is_none(),
        }
    }

    /// The chunks in `frame`, a compressed block that [matches](Self::matches). It fails if the source has lied.
    pub fn expand(&self, catalog: &Catalog, frame: &[u8]) -> Result<Vec<u8>, ContentError> {
        let data = compress::expand(frame, self.expanded_len(catalog))?;
        ensure(
            self.first_mismatch(catalog, &data).is_none(),
            "a block does not hold the chunks that it names",
        )?;
        Ok(data)
    }

    /// The first of its chunks that `data`, which should be all of them end to end, does not hold.
    pub fn first_mismatch(&self, catalog: &Catalog, mut data: &[u8]) -> Option<u32> {
        let mut numbers = self.chunks.iter().cloned().flatten();
        let wrong = numbers.find(|&number| {
            let (chunk, _) = catalog.chunk(number);
            data.split_off(..chunk.len as usize).is_none_or(|bytes| Chunk::of(bytes) != chunk)
        });
        wrong.or(self.chunks.last().map(|last| last.end - 1).filter(|_| !data.is_empty()))
    }
}

/// Makes one block from the first chunks of `queue`, which are ascending, known to `catalog`, and at least one.
///
/// It is compressed if `may_compress` and the data gains by it. `read` appends the bytes of some chunks to a buffer,
/// and is called only then. The caller checks a compressed block's chunks, which `read` was the last to append.
pub fn pack<E>(
    catalog: &Catalog,
    queue: &[Range<u32>],
    may_compress: bool,
    data: &mut Vec<u8>,
    mut read: impl FnMut(Range<u32>, &mut Vec<u8>) -> Result<(), E>,
) -> Result<Packed, E> {
    let longest = catalog.outline().geometry().full_block_len();
    let queue = &queue[..queue.len().min(MAX_RANGES)];
    let (chunks, len) = prefix(catalog, queue, longest);
    let plain = Packed { row: Row { chunks, len: len as u32, compressed: None }, frame: None, expanded: len };
    data.clear();
    if !may_compress {
        return Ok(plain);
    }
    plain.row.chunks.iter().try_for_each(|range| read(range.clone(), data))?;
    if !is_compressible(data) {
        return Ok(plain);
    }

    // Each step adds as many chunks as would fit if they did not compress at all.
    let infallible = "a Vec accepts every write";
    let mut encoder = zstd::Encoder::new(Vec::with_capacity(longest), compress::LEVEL).expect(infallible);
    let (mut chunks, mut taken) = (Vec::new(), 0);
    loop {
        let room = longest.saturating_sub(encoder.get_ref().len() + FRAME_END);
        let step = room.saturating_sub(zstd::zstd_safe::compress_bound(room) - room);
        let (more, len) = prefix(catalog, queue, (taken + step).min(MAX_EXPANDED.max(longest)));
        if len <= taken {
            break;
        }
        let unread = prefix(catalog, queue, data.len()).0.last().map_or(0, |last| last.end);
        for range in more.iter().filter(|range| range.end > unread) {
            read(range.start.max(unread)..range.end, data)?;
        }
        encoder.write_all(&data[taken..len]).and_then(|()| encoder.flush()).expect(infallible);
        (chunks, taken) = (more, len);
    }
    data.truncate(taken);
    let frame = encoder.finish().expect(infallible);
    if !saves(frame.len(), taken) {
        return Ok(plain);
    }
    let row = Row { chunks, len: frame.len() as u32, compressed: Some(blake3::hash(&frame).into()) };
    Ok(Packed { row, frame: Some(frame), expanded: taken })
}

/// As many of the first chunks of `queue` as fit in `limit` bytes, and their length.
fn prefix(catalog: &Catalog, queue: &[Range<u32>], limit: usize) -> (Vec<Range<u32>>, usize) {
    let (mut chunks, mut len) = (Vec::new(), 0);
    for range in queue {
        let fits = |&number: &u32| {
            let more = len + catalog.chunk(number).0.len as usize;
            (more <= limit).then(|| len = more).is_some()
        };
        let end = range.start + range.clone().take_while(fits).count() as u32;
        chunks.extend((end > range.start).then_some(range.start..end));
        if end < range.end {
            break;
        }
    }
    (chunks, len)
}

fn is_compressible(data: &[u8]) -> bool {
    let parts = data.chunks(data.len().div_ceil(SAMPLES).max(1));
    let sample = parts.map(|part| &part[..part.len().min(SAMPLE_LEN)]).collect::<Vec<_>>().concat();
    saves(compress::compress(&sample, 1).len(), sample.len())
}

fn saves(compressed: usize, plain: usize) -> bool {
    compressed + plain / LEAST_SAVING < plain
}
