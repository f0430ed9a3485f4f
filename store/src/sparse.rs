//! Reads and writes parts of a file in a way that leaves its zeros as holes.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use ratecast_content::{Chunk, FileData, Span};
use rustix::{
    fs::{FallocateFlags, SeekFrom},
    io::Errno,
};

use crate::sys;

/// The smallest hole of most file systems.
const PAGE: usize = 4096;
const ZEROS_AT_ONCE: u64 = 256 << 10;

/// An open file, as the source of chunks.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a File);

impl FileData for Reader<'_> {
    fn read(&self, offset: u64, len: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let before = buffer.len();
        buffer.reserve(len);
        // Reading into unzeroed memory fills all of the spare capacity, so it pays only if little is left over.
        if buffer.capacity() - before - len <= len / 16 {
            return sys::read_onto(self.0, offset, len, buffer).inspect_err(|_| buffer.truncate(before));
        }
        buffer.resize(before + len, 0);
        self.0.read_exact_at(&mut buffer[before..], offset).inspect_err(|_| buffer.truncate(before))
    }

    fn skip_hole(&self, offset: u64) -> u64 {
        match rustix::fs::seek(self.0, SeekFrom::Data(offset)) {
            // The rest of the file is a hole.
            Err(Errno::NXIO) => {
                rustix::fs::seek(self.0, SeekFrom::End(0)).map_or(offset, |end| end.max(offset))
            }
            other => other.unwrap_or(offset),
        }
    }
}

impl Reader<'_> {
    /// Appends the bytes at `offset` to `buffer` if they are `chunk`, and says whether they are.
    pub(crate) fn fetch(self, offset: u64, chunk: Chunk, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let before = buffer.len();
        let found = match self.read(offset, chunk.len as usize, buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => false,
            other => other.map(|()| Chunk::of(&buffer[before..]) == chunk)?,
        };
        buffer.truncate(if found { buffer.len() } else { before });
        Ok(found)
    }

    /// Whether the file has `span` at `offset`. `scratch` is overwritten.
    pub(crate) fn holds(self, offset: u64, span: Span, scratch: &mut Vec<u8>) -> io::Result<bool> {
        scratch.clear();
        if let Span::Data(chunk) = span {
            return self.fetch(offset, chunk, scratch);
        }
        let (mut at, end) = (self.skip_hole(offset), offset + span.size());
        while at < end {
            let len = (end - at).min(ZEROS_AT_ONCE);
            scratch.clear();
            match self.read(at, len as usize, scratch) {
                Ok(()) if is_zeros(scratch) => at = self.skip_hole(at + len),
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// Writes `data` at `offset` of a file that is to have `size` bytes. Whole pages of zeros become holes.
pub(crate) fn write(file: &File, size: u64, offset: u64, data: &[u8]) -> io::Result<()> {
    let is_hole = |at: usize| data.get(at..at + PAGE).is_some_and(is_zeros);
    let (mut written, mut at) = (0, (offset.next_multiple_of(PAGE as u64) - offset) as usize);
    while at < data.len() {
        let start = at;
        while is_hole(at) {
            at += PAGE;
        }
        if at > start {
            file.write_all_at(&data[written..start], offset + written as u64)?;
            write_zeros(file, size, offset + start as u64..offset + at as u64)?;
            written = at;
        }
        at += PAGE;
    }
    file.write_all_at(&data[written..], offset + written as u64)
}

/// Makes `range` read as zeros, in a file that is to have `size` bytes.
pub(crate) fn write_zeros(file: &File, size: u64, range: Range<u64>) -> io::Result<()> {
    // Other threads may be writing further on, so the only safe length to set is the last.
    if file.metadata()?.len() < range.end {
        file.set_len(size)?;
    }
    let start = Reader(file).skip_hole(range.start);
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    if start >= range.end || rustix::fs::fallocate(file, punch, start, range.end - start).is_ok() {
        return Ok(());
    }
    let zeros = vec![0; (range.end - start).min(ZEROS_AT_ONCE) as usize];
    (start..range.end)
        .step_by(zeros.len())
        .try_for_each(|at| file.write_all_at(&zeros[..(range.end - at).min(ZEROS_AT_ONCE) as usize], at))
}

fn is_zeros(bytes: &[u8]) -> bool {
    let (groups, rest) = bytes.as_chunks::<32>();
    groups.iter().all(|group| *group == [0; 32]) && rest.iter().all(|&byte| byte == 0)
}
