//! The chunks of a tree's files, as far as they are known.

use std::{
    ops::Range,
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard},
};

use hashbrown::HashTable;
use ratecast_proto::{ContentId, codec};

use crate::{Chunk, ChunkHash, ContentError, Outline, Span, error::ensure};

/// These stand where a span would have its chunk's number.
const ZEROS: u32 = u32::MAX;
const FURTHER_NAME: u32 = u32::MAX - 1;

/// An outline, and the spans of its files in the order of the listing. Threads can read it while it grows.
///
/// The *stream* is the files' bytes laid end to end, as in a [`Listing`](ratecast_proto::manifest::Listing).
/// Different chunks are numbered in the order in which they first appear in it. A further name of a file has its
/// place in the stream, and no spans. A catalog takes about 45 bytes for each span.
pub struct Catalog {
    outline: Arc<Outline>,
    table: RwLock<Table>,
}

struct Table {
    /// Where each span ends in the stream.
    ends: Vec<u64>,
    /// Each span's chunk.
    chunks: Vec<u32>,
    /// Each chunk's hash.
    hashes: Vec<ChunkHash>,
    /// Each chunk's first span.
    firsts: Vec<u32>,
    /// The chunks' numbers, by their hashes.
    numbers: HashTable<u32>,
    /// The next entry, and where the file before it ends in the stream.
    next_entry: u32,
    file_end: u64,
    hasher: blake3::Hasher,
}

/// A span, with its place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Placed {
    /// The file's number in the listing.
    pub entry: u32,
    /// Where the span starts in the file.
    pub offset: u64,
    /// Where the span starts in the stream.
    pub stream_offset: u64,
    /// What it holds.
    pub span: Span,
    /// Where a peer gets its bytes.
    pub filling: Filling,
}

/// Where a peer gets the bytes of a span.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Filling {
    /// They are zeros.
    Zeros,
    /// They are the chunk with this number, which first appears here.
    First(u32),
    /// They repeat the chunk with this number.
    Repeat(u32),
}

impl Catalog {
    /// A catalog with no spans yet.
    pub fn new(outline: Arc<Outline>) -> Self {
        let mut table = Table {
            ends: Vec::new(),
            chunks: Vec::new(),
            hashes: Vec::new(),
            firsts: Vec::new(),
            numbers: HashTable::new(),
            next_entry: 0,
            file_end: 0,
            hasher: blake3::Hasher::new_derive_key("ratecast catalog 1"),
        };
        table.hasher.update(&outline.id().0);
        table.find_next_file(&outline);
        Self { outline, table: RwLock::new(table) }
    }

    /// The tree that it describes.
    pub fn outline(&self) -> &Arc<Outline> {
        &self.outline
    }

    /// Appends untrusted `spans`, and returns the part of the stream that has become known.
    pub fn append(&self, spans: &[Span]) -> Result<Range<u64>, ContentError> {
        let table = &mut *self.table.write().unwrap_or_else(PoisonError::into_inner);
        let (listing, size) = (self.outline.listing(), self.outline.chunk_size());
        // Honest spans are no shorter than `min_len`, apart from the last of each file and of each stretch.
        let most = u64::from(listing.count()) + 2 * listing.size() / size.min_len() as u64;
        ensure((table.ends.len() + spans.len()) as u64 <= most, "the files have too many chunks")?;
        let start = table.known();
        for span in spans {
            ensure(
                (1..=table.file_end - table.known()).contains(&span.size()),
                "a chunk does not fit its file",
            )?;
            let number = match span {
                Span::Zeros(_) => ZEROS,
                Span::Data(chunk) => {
                    ensure(chunk.len as usize <= size.max_len(), "a chunk is too long")?;
                    table.number(chunk)?
                }
            };
            table.push(span.size(), number);
            table.find_next_file(&self.outline);
        }
        spans.iter().for_each(|span| _ = table.hasher.update(&codec::encode(span)));
        if table.known() == listing.size() {
            table.numbers = HashTable::new();
        }
        Ok(start..table.known())
    }

    /// How many bytes at the start of the stream have their spans.
    pub fn known(&self) -> u64 {
        self.read().known()
    }

    /// Whether every file has all its spans.
    pub fn is_complete(&self) -> bool {
        self.known() == self.outline.listing().size()
    }

    /// Once it is complete, the hash that stands for every name and byte of the tree.
    pub fn id(&self) -> Option<ContentId> {
        self.is_complete().then(|| ContentId(self.read().hasher.finalize().into()))
    }

    /// The number of different chunks so far.
    pub fn chunk_count(&self) -> u32 {
        self.read().hashes.len() as u32
    }

    /// The chunk numbered `number`, which must be below [`Self::chunk_count`], and where it first is in the stream.
    pub fn chunk(&self, number: u32) -> (Chunk, u64) {
        self.read().chunk(number)
    }

    /// The bytes in `chunks` together.
    pub fn bytes_in(&self, chunks: Range<u32>) -> u64 {
        let table = self.read();
        chunks.map(|number| u64::from(table.chunk(number).0.len)).sum()
    }

    /// The parts of the stream where `chunks` first appear, in order. Parts that touch are joined.
    pub fn locate(&self, chunks: Range<u32>) -> Vec<Range<u64>> {
        let (table, mut parts) = (self.read(), Vec::<Range<u64>>::new());
        for (chunk, start) in chunks.map(|number| table.chunk(number)) {
            let end = start + u64::from(chunk.len);
            match parts.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => parts.push(start..end),
            }
        }
        parts
    }

    /// The known spans that start within `range` of the stream, in order.
    pub fn spans(&self, range: Range<u64>) -> impl Iterator<Item = Placed> + '_ {
        let first = range
            .start
            .checked_sub(1)
            .map_or(0, |before| 1 + self.read().ends.partition_point(|&end| end <= before));
        let placed = (first..).map_while(move |at| {
            let table = self.read();
            let (&number, &end) = (table.chunks.get(at)?, table.ends.get(at)?);
            let start = Some(table.start(at)).filter(|&start| start < range.end)?;
            let (span, filling) = match number {
                FURTHER_NAME => return Some(None),
                ZEROS => (Span::Zeros(end - start), Filling::Zeros),
                _ if table.firsts[number as usize] as usize == at => {
                    (Span::Data(table.chunk(number).0), Filling::First(number))
                }
                _ => (Span::Data(table.chunk(number).0), Filling::Repeat(number)),
            };
            let piece = self.outline.listing().pieces(start..start + 1).next()?;
            Some(Some(Placed {
                entry: piece.entry,
                offset: piece.offset,
                stream_offset: start,
                span,
                filling,
            }))
        });
        placed.flatten()
    }

    fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl std::fmt::Debug for Catalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Catalog").field("outline", &self.outline).field("known", &self.known()).finish()
    }
}

impl Table {
    fn known(&self) -> u64 {
        self.start(self.ends.len())
    }

    fn start(&self, span: usize) -> u64 {
        span.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    fn chunk(&self, number: u32) -> (Chunk, u64) {
        let span = self.firsts[number as usize] as usize;
        let start = self.start(span);
        (Chunk { len: (self.ends[span] - start) as u32, hash: self.hashes[number as usize] }, start)
    }

    fn push(&mut self, len: u64, chunk: u32) {
        self.ends.push(self.known() + len);
        self.chunks.push(chunk);
    }

    /// The number of `chunk`, which is about to be the next span.
    fn number(&mut self, chunk: &Chunk) -> Result<u32, ContentError> {
        let hashes = &mut self.hashes;
        if let Some(&known) = self.numbers.find(chunk.hash.prefix(), |&at| hashes[at as usize] == chunk.hash)
        {
            return ensure(self.chunk(known).0 == *chunk, "one chunk has two lengths").map(|()| known);
        }
        let number = hashes.len() as u32;
        hashes.push(chunk.hash);
        self.firsts.push(self.ends.len() as u32);
        self.numbers.insert_unique(chunk.hash.prefix(), number, |&at| hashes[at as usize].prefix());
        Ok(number)
    }

    /// Once a file has all its spans, moves on to the next that needs any.
    fn find_next_file(&mut self, outline: &Outline) {
        while self.known() == self.file_end && self.next_entry < outline.listing().count() {
            let size = outline.listing().entry(self.next_entry).size();
            self.file_end += size;
            if size > 0 && outline.same_as(self.next_entry).is_some() {
                self.push(size, FURTHER_NAME);
            }
            self.next_entry += 1;
        }
    }
}
