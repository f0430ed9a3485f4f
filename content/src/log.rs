//! How a source tells peers what a tree holds and what is in each block: a numbered series of signed pieces.
//!
//! A peer can check a piece and pass it on as soon as it has arrived. The key is made for one publication, and the
//! coordinator gives its public half to the peers.

use std::ops::Range;

use bytes::Bytes;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use crate::{ContentError, Row, Span, compress, error::ensure};

/// The longest piece, which is also the most that its record expands to.
pub const MAX_PIECE_LEN: usize = 1 << 20;
/// The most spans in one record: 90 kB of log.
pub const MAX_SPANS: usize = 4096;
/// The most rows in one record. Even the longest rows then fit a piece.
pub const MAX_ROWS: usize = 32;

/// The first byte after a piece's signature.
const VERSION: u8 = 1;
const SIGNATURE_LEN: usize = 64;
/// Keeps a piece's signature from being valid for anything else.
const CONTEXT: &[u8] = b"ratecast log\0";

/// What one piece says. The outline comes first, and a row comes after the spans of its chunks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// The next part of the outline.
    Outline {
        /// The part.
        part: Bytes,
        /// Whether it is the last.
        last: bool,
        /// Whether the sender asks peers to read their files again instead of trusting an earlier scan.
        checksum: bool,
    },
    /// The next spans of the catalog.
    Spans(Vec<Span>),
    /// The next blocks of the pack.
    Rows(Vec<Row>),
}

/// Makes a log's pieces.
#[derive(Debug)]
pub struct Signer(Ed25519KeyPair);

impl Signer {
    /// A signer whose key follows from `seed`, which must be secret and used for one log only.
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are an Ed25519 seed"))
    }

    /// The key that checks its pieces.
    pub fn key(&self) -> [u8; 32] {
        std::array::from_fn(|at| self.0.public_key().as_ref()[at])
    }

    /// The piece numbered `number`, which says `record`.
    pub fn seal(&self, number: u32, record: &Record) -> Bytes {
        let body = [&[VERSION][..], &compress::encode(record)].concat();
        [self.0.sign(&statement(number, &body)).as_ref(), &body].concat().into()
    }
}

/// The pieces so far, each after its 4-byte length, as one string of bytes that can be asked for by offset.
#[derive(Debug, Default)]
pub struct Log {
    /// Each piece with its length, and the offset at which that starts.
    pieces: Vec<(u32, Bytes)>,
    end: u32,
}

impl Log {
    /// The most bytes in a log. An honest one takes about 70 for each file and 23 for each further chunk.
    pub const MAX_LEN: u32 = 192 << 20;
    /// The bytes before each piece.
    pub const PREFIX_LEN: usize = size_of::<u32>();

    /// Appends a piece that is known to be signed.
    pub fn push(&mut self, piece: &[u8]) -> Result<(), ContentError> {
        let framed = Bytes::from([&(piece.len() as u32).to_le_bytes()[..], piece].concat());
        let end = self.end + framed.len() as u32;
        ensure(end <= Self::MAX_LEN, "the list of its chunks is over 192 MiB; send it in parts")?;
        self.pieces.push((std::mem::replace(&mut self.end, end), framed));
        Ok(())
    }

    /// Takes over the pieces that `longer`, of which this is the start, has gained. They are shared, not copied.
    pub fn catch_up(&mut self, longer: &Self) {
        self.pieces.extend_from_slice(&longer.pieces[self.pieces.len()..]);
        self.end = longer.end;
    }

    /// The number of pieces.
    pub fn count(&self) -> u32 {
        self.pieces.len() as u32
    }

    /// The number of bytes.
    pub fn end(&self) -> u32 {
        self.end
    }

    /// The piece numbered `number`, if it is there.
    pub fn piece(&self, number: u32) -> Option<Bytes> {
        self.pieces.get(number as usize).map(|(_, framed)| framed.slice(Self::PREFIX_LEN..))
    }

    /// As much of `range` as is there.
    pub fn read(&self, range: Range<u32>) -> Bytes {
        let first = self.pieces.partition_point(|&(start, _)| start <= range.start).saturating_sub(1);
        let mut bytes = Vec::new();
        for (start, framed) in self.pieces[first..].iter().take_while(|&&(start, _)| start < range.end) {
            let within = |offset: u32| (offset.saturating_sub(*start) as usize).min(framed.len());
            bytes.extend_from_slice(&framed[within(range.start)..within(range.end.max(range.start))]);
        }
        bytes.into()
    }
}

/// Whether the holder of `key` made `piece`, with this number.
pub fn is_signed(key: &[u8; 32], number: u32, piece: &[u8]) -> bool {
    piece.split_at_checked(SIGNATURE_LEN).is_some_and(|(signature, body)| {
        UnparsedPublicKey::new(&ED25519, key).verify(&statement(number, body), signature).is_ok()
    })
}

/// What `piece` says. Its signature is not checked.
pub fn open(piece: &[u8]) -> Result<Record, ContentError> {
    let Some([VERSION, frame @ ..]) = piece.get(SIGNATURE_LEN..) else {
        return Err(ContentError::Invalid("it is from a newer ratecast; upgrade this one"));
    };
    let record = compress::decode(frame, MAX_PIECE_LEN)?;
    let sound = match &record {
        Record::Outline { .. } => true,
        Record::Spans(spans) => (1..=MAX_SPANS).contains(&spans.len()),
        Record::Rows(rows) => (1..=MAX_ROWS).contains(&rows.len()),
    };
    ensure(sound, "a piece of it is empty or too long").map(|()| record)
}

fn statement(number: u32, body: &[u8]) -> Vec<u8> {
    [CONTEXT, &number.to_le_bytes(), blake3::hash(body).as_bytes()].concat()
}
