//! Why a run could not be set up or finished.

use std::{io, path::Path};

/// A failure of the testbed, or of a program in it. Its `Display` is safe to print.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The path, the scenario or a setting cannot be used.
    #[error("{0}")]
    Unsuitable(String),
    /// This machine lacks something. Each entry says what, and how to get it.
    #[error("{}", .0.join("; "))]
    Missing(Vec<String>),
    /// A step failed.
    #[error("{0}")]
    Failed(String),
    /// [`Observer::should_stop`](crate::Observer::should_stop) said so.
    #[error("interrupted")]
    Stopped,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

pub(crate) trait Context<T> {
    fn cannot(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn cannot(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|error| Error::Failed(format!("cannot {verb} {path:?}: {error}")))
    }
}
