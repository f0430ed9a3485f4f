//! zstd, with a bound on what any frame can expand to.

use serde::{Serialize, de::DeserializeOwned};

use crate::ContentError;

/// zstd's default. Higher levels are slower on one core than a gigabit link.
pub(crate) const LEVEL: i32 = 3;

pub(crate) fn compress(data: &[u8], level: i32) -> Vec<u8> {
    zstd::bulk::compress(data, level).expect("compressing into a buffer of the worst-case size cannot fail")
}

/// Expands `frame`, in at most `limit` bytes of memory whatever it claims.
pub(crate) fn expand(frame: &[u8], limit: usize) -> Result<Vec<u8>, ContentError> {
    zstd::bulk::decompress(frame, limit)
        .map_err(|_| ContentError::Invalid("compressed data is damaged or longer than it was declared"))
}

/// The compressed encoding of `value`.
pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    compress(&ratecast_proto::codec::encode(value), LEVEL)
}

/// Undoes [`encode`] for a value whose plain encoding has at most `limit` bytes.
pub(crate) fn decode<T: DeserializeOwned>(frame: &[u8], limit: usize) -> Result<T, ContentError> {
    Ok(ratecast_proto::codec::decode(&expand(frame, limit)?)?)
}
