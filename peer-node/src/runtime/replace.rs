//! Whether a transfer may replace what has its name in the output folder.

use ratecast_store::{OutputDir, StoreError};

use super::Destination;

/// Which targets a peer replaces when they differ from what is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Replace {
    /// None.
    Never,
    /// Copies that ratecast delivered and nobody has changed.
    Untouched,
    /// Any.
    Always,
}

impl Replace {
    pub(super) fn of(destination: &Destination) -> Self {
        match (destination.options.overwrite, destination.update) {
            (true, _) => Self::Always,
            (false, true) => Self::Untouched,
            (false, false) => Self::Never,
        }
    }
}

/// The decision for one download.
pub(super) enum Permit {
    Granted,
    /// The copy was untouched when the download began, and must still be when it ends.
    WhileUntouched {
        dir: OutputDir,
        name: Vec<u8>,
    },
    Denied,
    /// The target is left alone for this reason.
    Objected(StoreError),
}

impl Permit {
    /// Decides about the target `name`. It may read files.
    pub(super) fn ask(replace: Replace, dir: &OutputDir, name: &[u8]) -> Result<Self, StoreError> {
        Ok(match replace {
            Replace::Never => Self::Denied,
            Replace::Always => Self::Granted,
            Replace::Untouched => match dir.check_untouched(name) {
                Ok(true) => Self::WhileUntouched { dir: dir.clone(), name: name.into() },
                Ok(false) => Self::Denied,
                // A target that equals what is sent is no obstacle, whoever made it so.
                Err(objection @ (StoreError::Edited { .. } | StoreError::NotDelivered { .. })) => {
                    Self::Objected(objection)
                }
                Err(error) => return Err(error),
            },
        })
    }

    pub(super) fn allows_overwriting(&self) -> bool {
        matches!(self, Self::Granted | Self::WhileUntouched { .. })
    }

    /// If `error` says that the target differs, returns why that could not be replaced.
    pub(super) fn explain(&self, error: StoreError) -> StoreError {
        match (self, error) {
            (Self::Objected(StoreError::Edited { path, difference }), StoreError::TargetDiffers { .. }) => {
                StoreError::Edited { path: path.clone(), difference: difference.clone() }
            }
            (Self::Objected(_), StoreError::TargetDiffers { path, .. }) => StoreError::NotDelivered { path },
            (_, error) => error,
        }
    }

    /// Fails if the target may no longer be replaced. Call it just before publishing.
    pub(super) fn confirm(&self) -> Result<(), StoreError> {
        match self {
            Self::WhileUntouched { dir, name } => dir.check_untouched(name).map(drop),
            Self::Granted | Self::Denied | Self::Objected(_) => Ok(()),
        }
    }
}
