//! One folder, file or symlink: its encoding, and the checks that need no other entry.

use super::{Manifest, ManifestError, STATE_FOLDER};
use crate::codec;

/// A folder, file or symlink of a transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry<'a> {
    /// The number of folders above it: 0 for the root.
    pub depth: usize,
    /// The last component of its path.
    pub name: &'a [u8],
    /// What it is.
    pub kind: Kind<'a>,
    /// Its permission bits at the source, `0o7777` at most.
    pub mode: u16,
    /// When it was last modified.
    pub mtime: Mtime,
}

/// The type of an entry, with what only that type has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind<'a> {
    /// A folder. Its children follow it in the listing.
    Folder,
    /// A regular file.
    File {
        /// Its length in bytes.
        size: u64,
    },
    /// A symbolic link.
    Symlink {
        /// Where it points, which may be anywhere or nowhere.
        target: &'a [u8],
    },
}

/// A modification time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mtime {
    /// Seconds since 1970, negative before it.
    pub seconds: i64,
    /// Nanoseconds past that second.
    pub nanoseconds: u32,
}

/// Depth, type, mode, seconds, nanoseconds, the name's length, and the size or the target's length.
type Fields = (usize, u8, u16, i64, u32, usize, u64);

const FOLDER: u8 = 0;
const FILE: u8 = 1;
const SYMLINK: u8 = 2;

impl<'a> Entry<'a> {
    /// The bytes that it adds to the stream: a file's size, and 0 for anything else.
    pub fn size(&self) -> u64 {
        match self.kind {
            Kind::File { size } => size,
            Kind::Folder | Kind::Symlink { .. } => 0,
        }
    }

    pub(super) fn encode_into(&self, out: &mut Vec<u8>) {
        let (tag, length, target) = match self.kind {
            Kind::Folder => (FOLDER, 0, &[][..]),
            Kind::File { size } => (FILE, size, &[][..]),
            Kind::Symlink { target } => (SYMLINK, target.len() as u64, target),
        };
        let Mtime { seconds, nanoseconds } = self.mtime;
        let fields: Fields = (self.depth, tag, self.mode, seconds, nanoseconds, self.name.len(), length);
        codec::encode_into(&fields, out);
        out.extend(self.name);
        out.extend(target);
    }

    /// Reads the entry at the start of `bytes`, and returns it with the bytes that follow.
    pub(super) fn decode_prefix(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), ManifestError> {
        let ((depth, tag, mode, seconds, nanoseconds, name_len, length), mut rest) =
            codec::decode_prefix::<Fields>(bytes)?;
        let mut take = |len: u64| {
            let taken = usize::try_from(len).ok().and_then(|len| rest.split_off(..len));
            taken.ok_or_else(|| ManifestError::Malformed("it ends inside a name".into()))
        };
        let name = take(name_len as u64)?;
        let kind = match (tag, length) {
            (FOLDER, 0) => Kind::Folder,
            (FILE, size) => Kind::File { size },
            (SYMLINK, len) => Kind::Symlink { target: take(len)? },
            _ => return Err(ManifestError::Malformed("an entry is of no known type".into())),
        };
        Ok((Self { depth, name, kind, mode, mtime: Mtime { seconds, nanoseconds } }, rest))
    }

    /// Says what is wrong with the entry itself, if anything.
    pub(super) fn check(&self) -> Result<(), &'static str> {
        let bad_target =
            |target: &[u8]| target.is_empty() || target.len() > Manifest::MAX_PATH_LEN || target.contains(&0);
        Err(match self.kind {
            _ if self.name.len() > Manifest::MAX_NAME_LEN => "has a name of over 255 bytes",
            _ if matches!(self.name, b"" | b"." | b"..") => "has an empty name, \".\" or \"..\"",
            _ if self.name.iter().any(|byte| matches!(byte, b'/' | 0)) => "has a slash or a NUL in its name",
            _ if self.depth > Manifest::MAX_DEPTH => "lies over 256 folders deep",
            _ if self.mode > 0o7777 => "has an impossible mode",
            _ if self.mtime.nanoseconds >= 1_000_000_000 => "has an impossible mtime",
            // Some file systems ignore case.
            _ if self.depth == 0 && self.name.eq_ignore_ascii_case(STATE_FOLDER.as_bytes()) => {
                "has the name of ratecast's own state folder"
            }
            Kind::Symlink { .. } if self.depth == 0 => "is a symlink, which the root cannot be",
            Kind::Symlink { target } if bad_target(target) => "has an impossible link target",
            _ => return Ok(()),
        })
    }
}
