//! The description of a transfer: its entries, and a hash for each block of their bytes laid end to end.
//!
//! `docs/formats.md` gives the encoding.

mod entry;
mod listing;

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::entry::{Entry, Kind, Mtime};
pub use self::listing::{Listing, ListingBuilder, Piece};
use crate::{Geometry, codec};

/// The folder in which a peer keeps its own state. No transfer may arrive under this name.
pub const STATE_FOLDER: &str = ".ratecast";

const HASH_LEN: usize = blake3::OUT_LEN;
const FINGERPRINT_LEN: usize = size_of::<u32>();

/// What a transfer holds. A value of this type has passed every check, so its names are safe to create.
#[derive(Clone)]
pub struct Manifest {
    id: ContentId,
    listing: Listing,
    geometry: Geometry,
    fingerprints: Bytes,
    hashes: Bytes,
    encoded: Bytes,
}

impl Manifest {
    /// The most bytes in an encoded manifest. A decoded one takes 16 more for each entry.
    pub const MAX_ENCODED_LEN: usize = 48 << 20;
    /// The most folders, files and symlinks in a transfer.
    pub const MAX_ENTRIES: u32 = 1 << 20;
    /// The most folders above an entry.
    pub const MAX_DEPTH: usize = 256;
    /// The most bytes in one name, as on Linux.
    pub const MAX_NAME_LEN: usize = 255;
    /// The most bytes in a path, the root's name included. One system call must be able to open it.
    pub const MAX_PATH_LEN: usize = 4095;

    /// Completes `listing` with a hash for each block and a [fingerprint](Self::fingerprint) for each entry.
    pub fn new(
        listing: Listing,
        geometry: Geometry,
        fingerprints: impl IntoIterator<Item = u32>,
        hashes: &[[u8; HASH_LEN]],
    ) -> Result<Self, ManifestError> {
        let mut tail = codec::encode(&geometry);
        tail.extend(fingerprints.into_iter().flat_map(u32::to_le_bytes));
        let mut encoded = listing.into_encoded();
        encoded.reserve_exact(tail.len() + hashes.len() * HASH_LEN);
        encoded.extend(tail);
        encoded.extend(hashes.as_flattened());
        encoded.shrink_to_fit();
        Self::decode(encoded.into())
    }

    /// The manifest of one file that holds `data`, with mode 644 and an mtime of zero.
    pub fn of_bytes(name: &[u8], data: &[u8], geometry: Geometry) -> Result<Self, ManifestError> {
        let kind = Kind::File { size: data.len() as u64 };
        let mut builder = ListingBuilder::default();
        builder.push(&Entry { depth: 0, name, kind, mode: 0o644, mtime: Mtime::default() })?;
        let hashes: Vec<_> = data.chunks(geometry.full_block_len()).map(Self::hash_block).collect();
        Self::new(builder.finish()?, geometry, [0], &hashes)
    }

    /// Checks and indexes untrusted bytes, in time and memory proportional to their length.
    pub fn decode(encoded: Bytes) -> Result<Self, ManifestError> {
        let listing = Listing::decode_prefix(&encoded)?;
        let (geometry, tables) = codec::decode_prefix::<Geometry>(&encoded[listing.encoded_len()..])?;
        if geometry.size() != listing.size() {
            return Err(ManifestError::SizeMismatch { files: listing.size(), geometry: geometry.size() });
        }
        let fingerprints_len = listing.count() as usize * FINGERPRINT_LEN;
        if tables.len() != fingerprints_len + geometry.blocks() as usize * HASH_LEN {
            return Err(ManifestError::Malformed("the table of hashes has the wrong length".into()));
        }
        let mut fingerprints = encoded.slice(encoded.len() - tables.len()..);
        let hashes = fingerprints.split_off(fingerprints_len);
        let id = ContentId(blake3::hash(&encoded).into());
        Ok(Self { id, listing, geometry, fingerprints, hashes, encoded })
    }

    /// The bytes to send or keep.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// The hash of [`Self::encoded`].
    pub fn id(&self) -> ContentId {
        self.id
    }

    /// The name under which the transfer arrives.
    pub fn name(&self) -> &[u8] {
        self.listing.root().name
    }

    /// How the files' bytes, laid end to end, divide into blocks.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The folders, files and symlinks.
    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    /// The hash that a manifest records for a block holding `data`.
    pub fn hash_block(data: &[u8]) -> [u8; HASH_LEN] {
        blake3::hash(data).into()
    }

    /// Whether `data`, without padding, is exactly `block`. False past the last block.
    pub fn check_block(&self, block: u32, data: &[u8]) -> bool {
        let expected = self.hashes.as_chunks::<HASH_LEN>().0.get(block as usize);
        data.len() == self.geometry.block_len(block) && expected == Some(&Self::hash_block(data))
    }

    /// The XOR of the CRC-32s of the entry's pieces in blocks that it shares with other files.
    ///
    /// When such a block fails its hash, this tells which file to name. It never vouches for data.
    pub fn fingerprint(&self, entry: u32) -> u32 {
        self.fingerprints.as_chunks().0.get(entry as usize).copied().map_or(0, u32::from_le_bytes)
    }
}

impl PartialEq for Manifest {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Manifest {}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest")
            .field("id", &self.id)
            .field("name", &crate::text::printable(self.name()))
            .field("geometry", &self.geometry)
            .finish_non_exhaustive()
    }
}

/// The BLAKE3 hash of an encoded manifest, which stands for every name and byte of a transfer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ContentId(pub [u8; 32]);

impl ContentId {
    /// Reads the 64 hex digits that `Display` writes.
    pub fn from_hex(hex: &str) -> Option<Self> {
        blake3::Hash::from_hex(hex).ok().map(|hash| Self(hash.into()))
    }
}

/// Lowercase hex. A precision, as in `{:.8}`, shortens it.
impl fmt::Display for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ContentId({self:.12})")
    }
}

/// Why bytes or entries do not make a manifest.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ManifestError {
    /// The bytes are not the encoding of a manifest.
    #[error("malformed manifest: {0}")]
    Malformed(String),
    /// Another release of ratecast wrote it.
    #[error("manifest version {0} is not supported; run the same release of ratecast on every machine")]
    Version(u8),
    /// It is longer than [`Manifest::MAX_ENCODED_LEN`].
    #[error("the manifest is over {} MiB; send the folder in parts", Manifest::MAX_ENCODED_LEN >> 20)]
    TooLong,
    /// It lists more than [`Manifest::MAX_ENTRIES`].
    #[error("there are over {} files, folders and links; send the folder in parts", Manifest::MAX_ENTRIES)]
    TooManyEntries,
    /// Its files hold more than [`Geometry::MAX_SIZE`].
    #[error("the files hold over {} TiB; send them in parts", Geometry::MAX_SIZE >> 40)]
    TooLarge,
    /// One entry is unsafe, out of place or past a limit.
    #[error("the entry \"{path}\" {problem}")]
    Entry {
        /// The entry's path, printable.
        path: String,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// The files and the blocks cover different numbers of bytes.
    #[error("malformed manifest: its files hold {files} bytes and its blocks {geometry}")]
    SizeMismatch {
        /// The sum of the files' sizes.
        files: u64,
        /// The geometry's size.
        geometry: u64,
    },
}

impl From<codec::DecodeError> for ManifestError {
    fn from(error: codec::DecodeError) -> Self {
        Self::Malformed(match error {
            codec::DecodeError::Malformed(reason) => reason,
            other => other.to_string(),
        })
    }
}
