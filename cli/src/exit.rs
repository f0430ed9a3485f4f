//! Errors that choose the exit status.

use std::fmt;

/// A mistake in the arguments or in a file that they name. The exit status is 2.
#[derive(Debug)]
pub(crate) struct BadInput(pub(crate) anyhow::Error);

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for BadInput {}
