//! Scenario files: a size, a source and its peers, in TOML.

mod document;
mod encoding;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ratecast_proto::units::{Rate, Size};

use document::Uplinks;

/// The longest scenario file. It stops a device or a payload that was named by mistake from filling memory.
const MAX_FILE_LEN: u64 = 4 << 20;

/// A network to plan or to run.
#[derive(Debug, Clone, PartialEq)]
pub struct Scenario {
    /// The size of the file to distribute.
    pub size: Size,
    /// The source's uplink, or `None` if it is uncapped. Never zero.
    pub source_up: Option<Rate>,
    /// The receivers, with each `count` expanded. Their names differ, and at least one has weight.
    pub peers: Vec<ScenarioPeer>,
}

/// One receiver.
#[derive(Debug, Clone, PartialEq)]
pub struct ScenarioPeer {
    /// Its label.
    pub name: String,
    /// Its uplink, or `None` if it is uncapped.
    pub up: Option<Rate>,
    /// Its downlink, or `None` if it is unlimited. Never zero.
    pub down: Option<Rate>,
    /// Finite and not negative. Zero makes a helper.
    pub weight: f64,
}

impl Scenario {
    /// Reads a scenario file.
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        Self::load_with(path, Uplinks::Optional)
    }

    /// Reads a scenario file in which every `up` must be given, as a plan needs.
    pub fn load_with_uplinks(path: &Path) -> Result<Self, LoadError> {
        Self::load_with(path, Uplinks::Required)
    }

    /// Parses the bytes of a scenario file: UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        document::parse(&encoding::decode(bytes), Uplinks::Optional)
    }

    fn load_with(path: &Path, uplinks: Uplinks) -> Result<Self, LoadError> {
        let mut bytes = Vec::new();
        let length = File::open(path)
            .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes))
            .map_err(|error| LoadError::Read { path: path.into(), error })?;
        if length as u64 > MAX_FILE_LEN {
            return Err(LoadError::TooLong { path: path.into() });
        }
        document::parse(&encoding::decode(&bytes), uplinks)
            .map_err(|error| LoadError::Parse { path: path.into(), error })
    }
}

/// A mistake in a scenario's text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct ParseError {
    line: usize,
    message: String,
}

/// Why a scenario file could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The file could not be read.
    #[error("cannot read the scenario {path:?}: {error}")]
    Read {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        error: io::Error,
    },
    /// The file is far longer than any scenario.
    #[error("{path:?} is not a scenario: it is longer than {} MiB", MAX_FILE_LEN >> 20)]
    TooLong {
        /// The file.
        path: PathBuf,
    },
    /// The file has a mistake.
    #[error("{path:?}, {error}")]
    Parse {
        /// The file.
        path: PathBuf,
        /// The mistake, and its line.
        error: ParseError,
    },
}

#[cfg(test)]
mod tests;
