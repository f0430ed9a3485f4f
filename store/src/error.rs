//! What can go wrong on disk, in words that a user can act on.

use std::{
    io::{self, ErrorKind},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use ratecast_proto::{ManifestError, text::printable};

use crate::Difference;

/// A failure of the disk layer. Its message is complete and safe to print.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each field's meaning is in its variant's message")]
pub enum StoreError {
    /// A system call failed.
    #[error("cannot {action} {}: {cause}{}", show(path), advice(cause))]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// The path is of a kind that cannot be transferred.
    #[error("cannot use {}: {reason}", show(path))]
    Unsuitable { path: PathBuf, reason: &'static str },
    /// The source passes a limit of the manifest.
    #[error("cannot send {}: {cause}", show(path))]
    Manifest { path: PathBuf, cause: ManifestError },
    /// An exclude pattern is not a glob.
    #[error("the exclude pattern \"{}\" {reason}", printable(pattern))]
    BadExclude { pattern: String, reason: &'static str },
    /// Data that can be read only once could not be kept.
    #[error(
        "cannot keep a temporary copy of {} in {}: {cause}; free some space there, or set XDG_CACHE_HOME to a folder that has it",
        show(path),
        show(folder)
    )]
    Spool { path: PathBuf, folder: PathBuf, cause: io::Error },
    /// The progress callback stopped a scan.
    #[error("reading {} was interrupted", show(path))]
    Aborted { path: PathBuf },
    /// The source no longer holds what its manifest says.
    #[error(
        "source changed: {} was modified or removed; send it again once nothing writes to it",
        show(path)
    )]
    SourceChanged { path: PathBuf },
    /// Another process holds the output folder.
    #[error("{} is in use by another ratecast process; stop it or choose another --out", show(path))]
    Locked { path: PathBuf },
    /// The state folder has a layout that this release does not know.
    #[error(
        "{} has layout \"{found}\", which this release cannot read; use the release that wrote it, or delete it",
        show(path)
    )]
    Layout { path: PathBuf, found: String },
    /// Something else already has the transfer's name.
    #[error("{} exists and differs ({difference}); move it away or use --overwrite", show(path))]
    TargetDiffers { path: PathBuf, difference: Difference },
    /// A delivered copy is no longer as it arrived.
    #[error(
        "{} was changed after it arrived ({difference}), and is left alone; undo that, or move it away",
        show(path)
    )]
    Edited { path: PathBuf, difference: Difference },
    /// There is no record that ratecast put the target there.
    #[error("{} exists and was not delivered by ratecast, so it is left alone; move it away", show(path))]
    NotDelivered { path: PathBuf },
    /// Something took the transfer's name while it was being received.
    #[error(
        "{} appeared during the transfer and was left alone; move it away or use --overwrite",
        show(path)
    )]
    TargetAppeared { path: PathBuf },
    /// A file of the target that the new copy relied on is no longer as it was.
    #[error("{} was changed during the transfer; try again once nothing writes to it", show(path))]
    TargetChanged { path: PathBuf },
    /// The target is of a kind that must not or cannot be replaced.
    #[error("cannot replace {}: {reason}", show(path))]
    Irreplaceable { path: PathBuf, reason: &'static str },
    /// Replacing the target would take a mounted file system away with it.
    #[error(
        "cannot replace {}: a file system is mounted on {}; unmount it, or choose another --out",
        show(path),
        show(mount)
    )]
    Mounted { path: PathBuf, mount: PathBuf },
    /// The file system of the output folder cannot hold an entry.
    #[error("cannot store {}: {reason}; leave it out with --exclude, or choose another --out", show(path))]
    Unstorable { path: PathBuf, reason: String },
    /// The path of the output folder no longer leads to where the download began.
    #[error(
        "{} was moved, removed or mounted over during the transfer; try again to receive into the folder that is there now",
        show(path)
    )]
    OutputMoved { path: PathBuf },
    /// The disk cannot hold the rest of the transfer.
    #[error(
        "not enough space for {}: it needs {needed} more {unit} and {available} are free; free some and try again",
        show(path)
    )]
    NoSpace { path: PathBuf, needed: u64, available: u64, unit: &'static str },
    /// Received data is no longer as it was written.
    #[error("the data of {} was changed or damaged on disk; receive it again", show(path))]
    Damaged { path: PathBuf },
    /// There is nothing to verify the path against.
    #[error("no usable manifest is kept for {}; receive it into that folder again to check it", show(path))]
    NoManifest { path: PathBuf },
    /// The call does not fit the download's geometry or state.
    #[error("internal error while storing {}: {reason}", show(path))]
    Misuse { path: PathBuf, reason: &'static str },
}

impl StoreError {
    pub(crate) fn io(action: &'static str, path: &Path, cause: impl Into<io::Error>) -> Self {
        Self::Io { action, path: path.into(), cause: cause.into() }
    }

    /// Whether a write failed for lack of space.
    pub(crate) fn is_shortage(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
    }

    /// Whether a read failed because the file is gone, shorter or no longer a file.
    pub(crate) fn is_absence(&self) -> bool {
        use rustix::io::Errno;
        let Self::Io { cause, .. } = self else { return false };
        cause.kind() == ErrorKind::UnexpectedEof
            || matches!(
                Errno::from_io_error(cause),
                Some(Errno::NOENT | Errno::NOTDIR | Errno::ISDIR | Errno::LOOP | Errno::SPIPE | Errno::NXIO)
            )
    }
}

/// Adds the action and the path to a system call's error.
pub(crate) trait Context<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T, StoreError>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T, StoreError> {
        self.map_err(|cause| StoreError::io(action, path, cause))
    }
}

pub(crate) fn show(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => "; check the path",
        ErrorKind::PermissionDenied => "; check its owner and permissions",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "; free some space and try again to resume",
        ErrorKind::ReadOnlyFilesystem | ErrorKind::FileTooLarge => "; choose a folder on another file system",
        _ => "",
    }
}
