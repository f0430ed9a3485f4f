//! A saved scan: the spans of each file of a tree, so that a file that has not changed need not be read again.
//!
//! It is a header and then a record for each file, in the order of a listing. It is read as a stream, and each
//! record has a checksum, so damage costs only the records from there on.

use std::io::{self, Read, Write};

use bytes::Bytes;
use ratecast_proto::codec;
use serde::{Deserialize, Serialize};

use crate::{ChunkSize, Span};

/// Starts the file, and is followed by the chunk size. The digit is the format's version.
const TAG: &[u8; 16] = b"ratecast scan 1\n";
const HEADER_LEN: u64 = TAG.len() as u64 + 1;
const CHECKSUM_LEN: usize = 8;
/// Room for the spans of the largest file.
const MAX_RECORD_LEN: u64 = 256 << 20;

/// What the file system says of a file. Any write changes it, since nobody can set a ctime.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Its length.
    pub size: u64,
    /// Its inode's number.
    pub inode: u64,
    /// Its ctime, in nanoseconds since 1970.
    pub changed: i128,
    /// Its mtime, in nanoseconds since 1970.
    pub modified: i128,
}

/// One file of a scan.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scanned {
    /// Its path below the root, which is empty for a root that is a file.
    pub path: Bytes,
    /// How it was when it had these spans. `None` if a later write might have left that the same.
    pub stamp: Option<Stamp>,
    /// What it held.
    pub spans: Vec<Span>,
}

/// Writes a scan.
#[derive(Debug)]
pub struct ScanWriter<W>(W);

impl<W: Write> ScanWriter<W> {
    /// Writes the header.
    pub fn new(mut out: W, size: ChunkSize) -> io::Result<Self> {
        out.write_all(&[&TAG[..], &[size.into()]].concat()).map(|()| Self(out))
    }

    /// Writes the next file.
    pub fn push(&mut self, file: &Scanned) -> io::Result<()> {
        let body = codec::encode(file);
        self.0.write_all(&(body.len() as u32).to_le_bytes())?;
        self.0.write_all(&checksum(&body))?;
        self.0.write_all(&body)
    }

    /// What it wrote to, not yet flushed.
    pub fn into_inner(self) -> W {
        self.0
    }
}

/// Reads a scan. It yields each file with the offset of its record, and ends at the first that is damaged.
#[derive(Debug)]
pub struct ScanReader<R> {
    input: Option<R>,
    size: ChunkSize,
    offset: u64,
}

impl<R: Read> ScanReader<R> {
    /// Reads the header. `None` if it is not that of a scan of this version.
    pub fn new(mut input: R) -> Option<Self> {
        let mut header = [0; HEADER_LEN as usize];
        input.read_exact(&mut header).ok()?;
        let size = header.strip_prefix(TAG)?[0].try_into().ok()?;
        Some(Self { input: Some(input), size, offset: HEADER_LEN })
    }

    /// The size that the files were cut to.
    pub fn chunk_size(&self) -> ChunkSize {
        self.size
    }
}

impl<R: Read> Iterator for ScanReader<R> {
    type Item = (u64, Scanned);

    fn next(&mut self) -> Option<Self::Item> {
        let mut input = self.input.take()?;
        let (file, len) = read_record(&mut input)?;
        self.input = Some(input);
        self.offset += len;
        Some((self.offset - len, file))
    }
}

/// Reads the record that `input` is at, and returns it with its length, unless it is damaged.
pub fn read_record(mut input: impl Read) -> Option<(Scanned, u64)> {
    let (mut len, mut sum, mut body) = ([0; 4], [0; CHECKSUM_LEN], Vec::new());
    input.read_exact(&mut len).and_then(|()| input.read_exact(&mut sum)).ok()?;
    let claimed = u64::from(u32::from_le_bytes(len));
    input.take(claimed.min(MAX_RECORD_LEN)).read_to_end(&mut body).ok()?;
    let file: Scanned =
        (body.len() as u64 == claimed && checksum(&body) == sum).then(|| codec::decode(&body).ok())??;
    let size = file.spans.iter().try_fold(0_u64, |size, span| size.checked_add(span.size()))?;
    let sound = file.stamp.is_none_or(|stamp| stamp.size == size);
    sound.then_some((file, (len.len() + CHECKSUM_LEN + body.len()) as u64))
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::hash(body);
    std::array::from_fn(|at| hash.as_bytes()[at])
}
