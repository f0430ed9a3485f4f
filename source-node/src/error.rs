//! Failures of a disk, sorted by what a node can do about them.

/// Why a disk could not do what was asked. Each text is a complete sentence for the user.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DiskError {
    /// There is not enough space.
    #[error("{0}")]
    Full(String),
    /// Something that may not be replaced has the copy's name.
    #[error("{0}")]
    TargetInTheWay(String),
    /// Data is no longer what was written or scanned.
    #[error("{0}")]
    Damaged(String),
    /// A system call failed for another reason, such as permissions.
    #[error("{0}")]
    Io(String),
    /// This content cannot be kept here, however often it is tried.
    #[error("{0}")]
    Unsupported(String),
    /// The work was stopped because its transfer had ended.
    #[error("the transfer was cancelled")]
    Cancelled,
}

impl DiskError {
    /// Whether the same work may succeed later, after the user has freed space, say, or moved a file.
    pub fn is_transient(&self) -> bool {
        !matches!(self, Self::Unsupported(_) | Self::Cancelled)
    }
}
