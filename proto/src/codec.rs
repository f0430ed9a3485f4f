//! The binary encoding of every message and stored record: bincode's standard configuration, which is
//! little-endian with variable-length integers.

use serde::{Serialize, de::DeserializeOwned};

/// The most that decoding one value may allocate. Strings claim their length before they are read.
const ALLOCATION_LIMIT: usize = 16 << 20;

/// Bytes that are not the encoding of the expected value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The bytes end early or hold an impossible value.
    #[error("malformed data: {0}")]
    Malformed(String),
    /// A whole value was read and bytes were left.
    #[error("malformed data: {0} bytes left over")]
    Trailing(usize),
}

/// Encodes `value`.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut out = Vec::new();
    encode_into(value, &mut out);
    out
}

/// Appends the encoding of `value` to `out`.
pub fn encode_into<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, bincode::config::standard())
        .expect("a Vec accepts every write, and every sequence here knows its length");
}

/// Decodes a value that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match decode_prefix(bytes)? {
        (value, []) => Ok(value),
        (_, rest) => Err(DecodeError::Trailing(rest.len())),
    }
}

/// Decodes the value at the start of `bytes`, and returns it with the bytes that follow it.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), DecodeError> {
    let config = bincode::config::standard().with_limit::<ALLOCATION_LIMIT>();
    let (value, used) = bincode::serde::decode_from_slice(bytes, config)
        .map_err(|error| DecodeError::Malformed(error.to_string()))?;
    Ok((value, &bytes[used..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_and_strings_have_fixed_bytes() {
        assert_eq!(encode(&(7u32, 300u32, "ab")), [7, 251, 44, 1, 2, b'a', b'b']);
    }

    #[test]
    fn trailing_bytes_are_refused() {
        assert_eq!(decode::<u8>(&[1, 2, 3]), Err(DecodeError::Trailing(2)));
    }

    #[test]
    fn a_claimed_length_is_not_allocated() {
        assert!(decode::<String>(&encode(&(1u64 << 60))).is_err());
    }
}
