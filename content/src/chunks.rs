//! Cuts a file at places that its content chooses, so that an edit changes only the chunks around it.

use std::{fmt, io, ops::ControlFlow, ops::Range};

use fastcdc::v2020::FastCDC;
use serde::{Deserialize, Serialize};

/// A catalog has about this many chunks at most, beside one for each file. Larger trees get larger chunks.
const CHUNKS_IN_A_TREE: u64 = 1 << 19;
/// How much is read at once, in longest chunks. For the smallest chunks that stays within a core's cache.
const READ_CHUNKS: usize = 4;

/// The start of a BLAKE3 hash. Finding two chunks that share one takes 2^80 tries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkHash(pub [u8; 20]);

impl ChunkHash {
    /// The first eight bytes, for tables in which a match is checked afterwards.
    pub fn prefix(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0[at]))
    }
}

impl fmt::Debug for ChunkHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Bytes of one file, known by their hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    /// How many bytes.
    pub len: u32,
    /// Their hash.
    pub hash: ChunkHash,
}

impl Chunk {
    /// The chunk that holds `data`.
    pub fn of(data: &[u8]) -> Self {
        let hash = blake3::hash(data);
        Self { len: data.len() as u32, hash: ChunkHash(std::array::from_fn(|at| hash.as_bytes()[at])) }
    }
}

/// One part of a file. A file's spans follow each other without gaps, and none is empty.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    /// This many zero bytes, whether a hole or written out. They are never sent.
    Zeros(u64),
    /// Anything else.
    Data(Chunk),
}

impl Span {
    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        match self {
            Self::Zeros(len) => *len,
            Self::Data(chunk) => chunk.len.into(),
        }
    }
}

/// The usual length of a tree's chunks: 16 KiB, 64 KiB, 256 KiB, 1 MiB or 2 MiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct ChunkSize(u8);

impl ChunkSize {
    /// The steps are wide, because a tree that grows past one has to be read again at both ends.
    const LOGARITHMS: [u8; 5] = [14, 16, 18, 20, 21];

    /// The size for a tree whose files hold `bytes`.
    pub fn for_tree(bytes: u64) -> Self {
        let fitting = Self::LOGARITHMS.into_iter().find(|log| bytes >> log <= CHUNKS_IN_A_TREE);
        Self(fitting.unwrap_or(Self::LOGARITHMS[4]))
    }

    /// The longest chunk.
    pub fn max_len(self) -> usize {
        4 << self.0
    }

    /// The shortest chunk that does not end a stretch. No cut is looked for in these bytes, which halves the work.
    pub fn min_len(self) -> usize {
        1 << (self.0 - 1)
    }

    /// The stretches of a file of `len` bytes. Each is cut by itself, so that threads can share a large file.
    pub fn stretches(self, len: u64) -> impl Iterator<Item = Range<u64>> {
        let step = 4096_u64 << self.0;
        (0..len.div_ceil(step)).map(move |number| number * step..len.min((number + 1) * step))
    }
}

impl TryFrom<u8> for ChunkSize {
    type Error = &'static str;

    fn try_from(log: u8) -> Result<Self, Self::Error> {
        Self::LOGARITHMS.contains(&log).then_some(Self(log)).ok_or("no such chunk size")
    }
}

impl From<ChunkSize> for u8 {
    fn from(size: ChunkSize) -> Self {
        size.0
    }
}

/// The bytes of one file.
pub trait FileData {
    /// Appends exactly `len` bytes from `offset` to `buffer`.
    fn read(&self, offset: u64, len: usize, buffer: &mut Vec<u8>) -> io::Result<()>;

    /// Where the hole at `offset` ends. It is always right to answer `offset`.
    fn skip_hole(&self, offset: u64) -> u64 {
        offset
    }
}

impl FileData for [u8] {
    fn read(&self, offset: u64, len: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let bytes = self.get(offset as usize..).and_then(|rest| rest.get(..len));
        bytes.map(|bytes| buffer.extend_from_slice(bytes)).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }
}

/// Gives `emit` the spans of `stretch`, one of the file's [`ChunkSize::stretches`], until it breaks.
///
/// The spans depend on the bytes alone, and not on which zeros are holes. `buffer` is scratch space.
pub fn cut(
    size: ChunkSize,
    file: &(impl FileData + ?Sized),
    stretch: Range<u64>,
    buffer: &mut Vec<u8>,
    mut emit: impl FnMut(Span) -> ControlFlow<()>,
) -> io::Result<ControlFlow<()>> {
    buffer.clear();
    let mut window = Window { file, unread: stretch, buffer, used: 0, wanted: size.max_len() };
    loop {
        let bytes = window.fill()?;
        let head = &bytes[..bytes.len().min(size.min_len())];
        let span = if bytes.is_empty() {
            return Ok(ControlFlow::Continue(()));
        } else if leading_zeros(head) == head.len() {
            Span::Zeros(window.skip_zeros()?)
        } else {
            let cutter = FastCDC::new(bytes, size.min_len(), 1 << size.0, size.max_len());
            let chunk = Chunk::of(&bytes[..cutter.cut(0, bytes.len()).1]);
            window.used += chunk.len as usize;
            Span::Data(chunk)
        };
        if emit(span).is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
}

/// The part of a stretch that is in memory.
struct Window<'a, F: ?Sized> {
    file: &'a F,
    unread: Range<u64>,
    buffer: &'a mut Vec<u8>,
    used: usize,
    wanted: usize,
}

impl<F: FileData + ?Sized> Window<'_, F> {
    /// The next bytes: as many as the longest chunk, unless the stretch ends first.
    fn fill(&mut self) -> io::Result<&[u8]> {
        if self.buffer.len() - self.used < self.wanted && !self.unread.is_empty() {
            self.buffer.drain(..std::mem::take(&mut self.used));
            let len = (self.unread.end - self.unread.start).min((READ_CHUNKS * self.wanted) as u64);
            self.file.read(self.unread.start, len as usize, self.buffer)?;
            self.unread.start += len;
        }
        Ok(&self.buffer[self.used..])
    }

    /// Passes over zeros, without reading holes, and counts them.
    fn skip_zeros(&mut self) -> io::Result<u64> {
        let mut count = 0;
        loop {
            let zeros = leading_zeros(self.fill()?);
            self.used += zeros;
            count += zeros as u64;
            if self.used < self.buffer.len() || self.unread.is_empty() {
                return Ok(count);
            }
            let data = self.file.skip_hole(self.unread.start).clamp(self.unread.start, self.unread.end);
            count += data - std::mem::replace(&mut self.unread.start, data);
        }
    }
}

fn leading_zeros(bytes: &[u8]) -> usize {
    let whole = 32 * bytes.as_chunks::<32>().0.iter().take_while(|group| **group == [0; 32]).count();
    whole + bytes[whole..].iter().take_while(|&&byte| byte == 0).count()
}
