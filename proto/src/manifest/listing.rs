//! The entries of a transfer as a checked tree, and where each file lies in the stream.

use std::ops::Range;

use bytes::Bytes;

use super::{Entry, Kind, Manifest, ManifestError};
use crate::{Geometry, text::printable};

const MAGIC: &[u8; 4] = b"RCMF";
const VERSION: u8 = 1;
/// The magic, the version and the number of entries.
const HEADER_LEN: usize = 9;
/// Seven one-byte fields and a one-byte name.
const MIN_ENTRY_LEN: usize = 8;

/// A tree of entries, numbered from the root at 0. Each folder is followed by its contents, in byte order.
///
/// Entries stay encoded and are decoded on demand, so a listing takes little more memory than its encoding.
#[derive(Clone)]
pub struct Listing {
    encoded: Bytes,
    index: Vec<Position>,
    size: u64,
}

#[derive(Clone, Copy)]
struct Position {
    encoded_at: u32,
    parent: u32,
    stream_at: u64,
}

/// The part of one file that lies in some range of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Piece {
    /// The file's number in the listing.
    pub entry: u32,
    /// Where the piece starts in the file.
    pub offset: u64,
    /// Its length, never 0.
    pub len: usize,
}

impl Listing {
    /// The number of entries, at least 1.
    pub fn count(&self) -> u32 {
        self.index.len() as u32
    }

    /// The sum of the files' sizes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The file or folder that was sent.
    pub fn root(&self) -> Entry<'_> {
        self.entry(0)
    }

    /// The entry numbered `entry`, which must be below [`Self::count`].
    pub fn entry(&self, entry: u32) -> Entry<'_> {
        let encoded = &self.encoded[self.index[entry as usize].encoded_at as usize..];
        Entry::decode_prefix(encoded).expect("an entry is indexed only after it has decoded").0
    }

    /// Every entry with its number, parents first.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = (u32, Entry<'_>)> {
        (0..self.count()).map(|entry| (entry, self.entry(entry)))
    }

    /// The path of `entry` below the root, which is empty for the root itself.
    pub fn path(&self, mut entry: u32) -> Vec<u8> {
        let mut names = Vec::new();
        while entry != 0 {
            names.push(self.entry(entry).name);
            entry = self.index[entry as usize].parent;
        }
        names.reverse();
        names.join(&b'/')
    }

    /// The pieces of files that make up `range` of the stream, in order.
    pub fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let first =
            self.index.partition_point(|position| position.stream_at <= range.start).saturating_sub(1);
        (first..self.index.len())
            .take_while(move |&entry| self.index[entry].stream_at < range.end)
            .filter_map(move |entry| {
                let file_start = self.index[entry].stream_at;
                let file_end = self.index.get(entry + 1).map_or(self.size, |next| next.stream_at);
                let (start, end) = (file_start.max(range.start), file_end.min(range.end));
                (start < end).then(|| Piece {
                    entry: entry as u32,
                    offset: start - file_start,
                    len: (end - start) as usize,
                })
            })
    }

    pub(super) fn encoded_len(&self) -> usize {
        self.encoded.len()
    }

    pub(super) fn into_encoded(self) -> Vec<u8> {
        self.encoded.into()
    }

    /// Checks and indexes the header and the entries at the start of `encoded`.
    pub(super) fn decode_prefix(encoded: &Bytes) -> Result<Self, ManifestError> {
        let count = decode_header(encoded)?;
        let mut listing =
            Self { encoded: encoded.clone(), index: Vec::with_capacity(count as usize), size: 0 };
        let mut ancestry = Ancestry::default();
        let mut rest = &encoded[HEADER_LEN..];
        for number in 0..count {
            let encoded_at = (encoded.len() - rest.len()) as u32;
            let entry;
            (entry, rest) = Entry::decode_prefix(rest)?;
            let parent = entry
                .check()
                .and_then(|()| ancestry.attach(number, entry))
                .map_err(|problem| ManifestError::Entry { path: ancestry.describe(&entry), problem })?;
            listing.index.push(Position { encoded_at, parent, stream_at: listing.size });
            listing.size = listing.size.saturating_add(entry.size());
            if listing.size > Geometry::MAX_SIZE {
                return Err(ManifestError::TooLarge);
            }
        }
        listing.encoded.truncate(encoded.len() - rest.len());
        Ok(listing)
    }
}

/// Returns the number of entries, once it is known that `encoded` has room for them.
fn decode_header(encoded: &[u8]) -> Result<u32, ManifestError> {
    if encoded.len() > Manifest::MAX_ENCODED_LEN {
        return Err(ManifestError::TooLong);
    }
    let Some(&[version, count @ ..]) = encoded.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk::<5>) else {
        return Err(ManifestError::Malformed("it has no manifest header".into()));
    };
    match u32::from_le_bytes(count) {
        _ if version != VERSION => Err(ManifestError::Version(version)),
        count if count > Manifest::MAX_ENTRIES => Err(ManifestError::TooManyEntries),
        count if count == 0 || count as usize > encoded.len() / MIN_ENTRY_LEN => {
            Err(ManifestError::Malformed(format!("it claims {count} entries")))
        }
        count => Ok(count),
    }
}

/// The latest entry and the folders above it. Siblings are sorted, so this is enough to find a duplicate.
#[derive(Default)]
struct Ancestry<'a>(Vec<Ancestor<'a>>);

struct Ancestor<'a> {
    number: u32,
    entry: Entry<'a>,
    path_len: usize,
}

impl<'a> Ancestry<'a> {
    /// Makes `entry` the latest, and returns its parent's number.
    fn attach(&mut self, number: u32, entry: Entry<'a>) -> Result<u32, &'static str> {
        let (parent, path_len) = match entry.depth.checked_sub(1).map(|depth| self.0.get(depth)) {
            None if number == 0 => (0, entry.name.len()),
            None => return Err("is a second root"),
            Some(Some(parent)) if parent.entry.kind == Kind::Folder => {
                (parent.number, parent.path_len + 1 + entry.name.len())
            }
            Some(_) => return Err("is not inside a folder"),
        };
        if self.0.get(entry.depth).is_some_and(|sibling| sibling.entry.name >= entry.name) {
            return Err("is listed twice or out of order");
        }
        if path_len > Manifest::MAX_PATH_LEN {
            return Err("has a path of over 4095 bytes");
        }
        self.0.truncate(entry.depth);
        self.0.push(Ancestor { number, entry, path_len });
        Ok(parent)
    }

    /// The path of a refused entry, of bounded length whatever the entry claims.
    fn describe(&self, entry: &Entry<'_>) -> String {
        let mut names: Vec<_> = self.0.iter().take(entry.depth).map(|above| above.entry.name).collect();
        names.push(&entry.name[..entry.name.len().min(Manifest::MAX_NAME_LEN)]);
        printable(names.join(&b'/'))
    }
}

/// Collects entries, in the order of a [`Listing`].
pub struct ListingBuilder {
    encoded: Vec<u8>,
    count: u32,
}

impl Default for ListingBuilder {
    fn default() -> Self {
        Self { encoded: [&MAGIC[..], &[VERSION, 0, 0, 0, 0]].concat(), count: 0 }
    }
}

impl ListingBuilder {
    /// Appends `entry`. Only the limits on length and count are checked before [`Self::finish`].
    pub fn push(&mut self, entry: &Entry<'_>) -> Result<(), ManifestError> {
        if self.count == Manifest::MAX_ENTRIES {
            return Err(ManifestError::TooManyEntries);
        }
        self.count += 1;
        entry.encode_into(&mut self.encoded);
        if self.encoded.len() > Manifest::MAX_ENCODED_LEN {
            return Err(ManifestError::TooLong);
        }
        Ok(())
    }

    /// Checks the entries exactly as a receiver will.
    pub fn finish(mut self) -> Result<Listing, ManifestError> {
        self.encoded[MAGIC.len() + 1..HEADER_LEN].copy_from_slice(&self.count.to_le_bytes());
        Listing::decode_prefix(&self.encoded.into())
    }
}
