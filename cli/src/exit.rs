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

/// The command was stopped by a signal. The exit status is 130.
#[derive(Debug)]
pub(crate) struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// Marks `error` as a mistake in the arguments.
pub(crate) fn bad_input(error: impl Into<anyhow::Error>) -> anyhow::Error {
    BadInput(error.into()).into()
}

/// The exit status for `error`.
pub(crate) fn status(error: &anyhow::Error) -> u8 {
    match (error.is::<BadInput>(), error.is::<Interrupted>()) {
        (true, _) => 2,
        (_, true) => 130,
        _ => 1,
    }
}
