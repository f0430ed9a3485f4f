//! Why a description of content is refused.

use ratecast_proto::{ManifestError, codec::DecodeError};

/// Bytes or values that do not describe a tree or a pack.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ContentError {
    /// The entries are unsafe, out of order or past a limit.
    #[error(transparent)]
    Listing(#[from] ManifestError),
    /// The bytes are not the encoding of the expected value.
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    /// A value contradicts another, or passes a limit.
    #[error("{0}")]
    Invalid(&'static str),
}

/// Fails with `problem` unless `sound`.
pub(crate) fn ensure(sound: bool, problem: &'static str) -> Result<(), ContentError> {
    if sound { Ok(()) } else { Err(ContentError::Invalid(problem)) }
}
