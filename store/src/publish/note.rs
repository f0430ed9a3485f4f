//! What a later process needs to know, to finish publishing that was cut short.

use std::{
    fs::File,
    io::{self, Read, Write},
};

use ratecast_proto::codec;
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use crate::sys;

const FILE: &str = "note";
/// Starts the file. The digit is the format's version.
const TAG: &[u8] = b"ratecast publishing 1\n";
/// Room for the longest list of exclude patterns.
const MAX_LEN: u64 = 1 << 20;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Note {
    pub(super) name: Vec<u8>,
    /// The name of the partial folder.
    pub(super) partial: String,
    /// The [identity](crate::record::identity) of the staged root, which tells it from the old target.
    pub(super) staged: u64,
    /// The mode that the root gets once it has its name.
    pub(super) root_mode: Option<u16>,
    pub(super) excludes: Vec<String>,
}

impl Note {
    pub(super) fn write(&self, folder: &File) -> io::Result<()> {
        sys::create(folder, FILE)?.write_all(&self.encode())
    }

    /// The note in `folder`, if it is whole.
    pub(super) fn read(folder: &File) -> Option<Self> {
        let mut bytes = Vec::new();
        sys::open(folder, FILE, OFlags::RDONLY).ok()?.take(MAX_LEN).read_to_end(&mut bytes).ok()?;
        Self::decode(&bytes)
    }

    fn encode(&self) -> Vec<u8> {
        let body = codec::encode(self);
        [TAG, &crc32fast::hash(&body).to_le_bytes(), &body].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (checksum, body) = bytes.strip_prefix(TAG)?.split_first_chunk()?;
        (crc32fast::hash(body).to_le_bytes() == *checksum).then(|| codec::decode(body).ok())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_has_fixed_bytes_and_a_torn_one_is_none() {
        let excludes = vec!["x".into()];
        let note = Note { name: b"n".into(), partial: "p".into(), staged: 7, root_mode: Some(5), excludes };
        let body = b"\x01n\x01p\x07\x01\x05\x01\x01x";
        let golden = [&b"ratecast publishing 1\n"[..], &crc32fast::hash(body).to_le_bytes(), body].concat();
        assert_eq!(note.encode(), golden);
        assert_eq!(Note::decode(&golden), Some(note));
        assert!((0..golden.len()).all(|len| Note::decode(&golden[..len]).is_none()));
    }
}
