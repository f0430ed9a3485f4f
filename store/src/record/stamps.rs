//! How each entry of a copy stood on disk when it was delivered, so that a later change shows without reading it.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    thread,
    time::Duration,
};

use ratecast_proto::{ContentId, manifest::Mtime};
use rustix::fs::{Stat, UTIME_NOW};

use crate::sys;

/// Starts the file. The digit is the format's version.
const TAG: &[u8; 18] = b"ratecast stamps 1\n";
/// Linux's coarsest timer ticks every 10 ms.
const LONGEST_TICK_MS: u32 = 12;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Stamp {
    /// A hash of the inode's number, the size and the mtime. It is 0 for an entry without a stamp.
    identity: u64,
    /// The ctime in nanoseconds, which any change moves and nobody can set.
    changed: i64,
}

impl Stamp {
    fn of(stat: &Stat) -> Self {
        let changed = nanoseconds(stat.st_ctime, stat.st_ctime_nsec as u32);
        Self { identity: identity(stat), changed }
    }
}

/// Stands for a file and its contents. Unlike the ctime, it survives a rename or a new link.
pub(crate) fn identity(stat: &Stat) -> u64 {
    let mtime = sys::mtime(stat);
    let fields = [stat.st_ino, stat.st_size as u64, mtime.seconds as u64, mtime.nanoseconds.into()];
    let hash = blake3::hash(fields.map(u64::to_le_bytes).as_flattened());
    u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at])).max(1)
}

fn nanoseconds(seconds: i64, fraction: u32) -> i64 {
    seconds.saturating_mul(1_000_000_000).saturating_add(fraction.into())
}

/// A stamp for each entry of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Stamps {
    /// Whether the file system kept the modes that it was given.
    pub(crate) keeps_modes: bool,
    /// Whether the entries were given their owners and extended attributes, as far as that was allowed.
    pub(crate) archived: bool,
    entries: Vec<Stamp>,
}

impl Stamps {
    /// Stamps that vouch for none of `count` entries.
    pub(crate) fn blank(count: u32) -> Self {
        Self { keeps_modes: true, archived: false, entries: vec![Stamp::default(); count as usize] }
    }

    pub(crate) fn set(&mut self, entry: u32, stat: &Stat) {
        self.entries[entry as usize] = Stamp::of(stat);
    }

    pub(crate) fn copy_from(&mut self, entry: u32, other: &Self) {
        self.entries[entry as usize] = other.entries[entry as usize];
    }

    /// Whether nothing at all has been done to `entry` since it was stamped.
    pub(crate) fn vouch_for(&self, entry: u32, stat: &Stat) -> bool {
        self.entries[entry as usize] == Stamp::of(stat)
    }

    /// Whether `stat` is of the stamped file, with the same size and mtime. Its ctime may have moved.
    pub(crate) fn recognise(&self, entry: u32, stat: &Stat) -> bool {
        self.entries[entry as usize].identity == identity(stat)
    }

    /// Reads the stamps of the version `id`, which has `count` entries. Any others vouch for nothing.
    ///
    /// There is no checksum, since a damaged stamp only fails to match.
    pub(crate) fn read(file: &File, id: ContentId, count: u32) -> io::Result<Self> {
        let written = sys::mtime(&rustix::fs::fstat(file)?);
        let written = nanoseconds(written.seconds, written.nanoseconds);
        let (mut reader, mut stamps) = (BufReader::new(file), Self::blank(count));
        let mut header = [0; TAG.len() + size_of::<ContentId>() + 1];
        reader.read_exact(&mut header)?;
        let Some(&[flags]) = header.strip_prefix(TAG).and_then(|rest| rest.strip_prefix(&id.0)) else {
            return Ok(stamps);
        };
        (stamps.keeps_modes, stamps.archived) = (flags & 1 != 0, flags & 2 != 0);
        let mut fields = [[0; 8]; 2];
        for stamp in &mut stamps.entries {
            reader.read_exact(fields.as_flattened_mut())?;
            let (identity, changed) = (u64::from_le_bytes(fields[0]), i64::from_le_bytes(fields[1]));
            // A write in the same tick of the file system's clock could have left the ctime as it was.
            if changed < written {
                *stamp = Stamp { identity, changed };
            }
        }
        Ok(stamps)
    }

    /// Writes the stamps over the start of `file`, and waits for the file system's clock to pass them all.
    pub(crate) fn write(&self, file: &File, id: ContentId) -> io::Result<()> {
        let mut writer = BufWriter::new(file);
        self.encode(&mut writer, id)?;
        writer.flush()?;
        let newest = self.entries.iter().map(|stamp| stamp.changed).max().unwrap_or(0);
        let mut now = sys::timestamps(Mtime::default());
        (now.last_access.tv_nsec, now.last_modification.tv_nsec) = (UTIME_NOW, UTIME_NOW);
        for attempt in 0..=LONGEST_TICK_MS {
            let written = sys::mtime(&rustix::fs::fstat(file)?);
            if nanoseconds(written.seconds, written.nanoseconds) > newest {
                break;
            }
            // From Linux 6.13, a file whose times have just been read gets a precise time at once.
            thread::sleep(Duration::from_millis(attempt.min(1).into()));
            if rustix::fs::futimens(file, &now).is_err() {
                break;
            }
        }
        Ok(())
    }

    fn encode(&self, out: &mut impl Write, id: ContentId) -> io::Result<()> {
        out.write_all(
            &[&TAG[..], &id.0, &[u8::from(self.keeps_modes) | u8::from(self.archived) << 1]].concat(),
        )?;
        self.entries.iter().try_for_each(|stamp| {
            out.write_all([stamp.identity.to_le_bytes(), stamp.changed.to_le_bytes()].as_flattened())
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Seek;

    use super::*;

    #[test]
    fn stamps_have_fixed_bytes_and_are_trusted_only_once_the_clock_has_passed_them() {
        let mut file = tempfile::tempfile().unwrap();
        let mut stat = rustix::fs::fstat(&file).unwrap();
        (stat.st_ino, stat.st_size, stat.st_mtime, stat.st_mtime_nsec) = (1, 2, 3, 4);
        (stat.st_ctime, stat.st_ctime_nsec) = (5, 6);
        let (id, mut stamps) = (ContentId([7; 32]), Stamps::blank(1));
        stamps.set(0, &stat);
        let hash = blake3::hash([1_u64, 2, 3, 4].map(u64::to_le_bytes).as_flattened());
        let golden = [
            b"ratecast stamps 1\n",
            &[7; 32][..],
            &[1],
            &hash.as_bytes()[..8],
            b"\x06\xf2\x05\x2a\x01\0\0\0",
        ];
        let mut bytes = Vec::new();
        stamps.encode(&mut bytes, id).unwrap();
        assert_eq!(bytes, golden.concat());

        stamps.write(&file, id).unwrap();
        for (fraction, id, trusted) in [(7, id, true), (6, id, false), (7, ContentId([8; 32]), false)] {
            file.set_modified(std::time::UNIX_EPOCH + Duration::new(5, fraction)).unwrap();
            file.rewind().unwrap();
            assert_eq!(Stamps::read(&file, id, 1).unwrap().vouch_for(0, &stat), trusted);
        }
    }
}
