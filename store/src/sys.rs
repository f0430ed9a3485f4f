//! System calls on one name in an open folder. None of them follows a symlink.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::{Path, PathBuf},
};

use ratecast_proto::manifest::Mtime;
use rustix::{
    buffer::spare_capacity,
    fs::{AtFlags, FileType, Mode, OFlags, RenameFlags, Stat, Timespec, Timestamps},
    io::Errno,
};

use crate::{StoreError, error::Context};

/// A FIFO put in a file's place would block an ordinary open for ever.
pub(crate) const SAFE_OPEN: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// `base/below`, or `base` itself when `below` is empty.
pub(crate) fn join(base: &Path, below: &[u8]) -> PathBuf {
    if below.is_empty() { base.into() } else { base.join(as_path(below)) }
}

/// The last component of `path`, with the folder that holds it. `.` and `..` stand for the folders they name.
pub(crate) fn split(path: &Path) -> Result<(PathBuf, Vec<u8>), StoreError> {
    let named = match path.file_name() {
        Some(_) => path.into(),
        None => fs::canonicalize(path).cannot("read", path)?,
    };
    match (named.parent(), named.file_name()) {
        (Some(parent), Some(name)) => Ok((Path::new(".").join(parent), name.as_bytes().into())),
        _ => {
            Err(StoreError::Unsuitable { path: path.into(), reason: "it has no name; give a path below it" })
        }
    }
}

/// Opens `name`. A file that this creates is private to its owner.
pub(crate) fn open(folder: impl AsFd, name: impl AsRef<[u8]>, flags: OFlags) -> io::Result<File> {
    Ok(rustix::fs::openat(folder, name.as_ref(), flags | SAFE_OPEN, Mode::RUSR | Mode::WUSR)?.into())
}

/// Opens `name` empty, for writing.
pub(crate) fn create(folder: impl AsFd, name: &str) -> io::Result<File> {
    kill_point();
    open(folder, name, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)
}

pub(crate) fn open_folder(folder: impl AsFd, name: impl AsRef<[u8]>) -> io::Result<File> {
    open(folder, name, OFlags::DIRECTORY)
}

/// Opens the folder `name`, first creating it, private to its owner, if it is missing.
pub(crate) fn ensure_folder(folder: impl AsFd, name: &str) -> io::Result<File> {
    kill_point();
    match rustix::fs::mkdirat(&folder, name, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => open_folder(folder, name),
        Err(error) => Err(error.into()),
    }
}

/// The status of `name`, or `None` if nothing has that name.
pub(crate) fn stat(folder: impl AsFd, name: impl AsRef<[u8]>) -> io::Result<Option<Stat>> {
    match rustix::fs::statat(folder, name.as_ref(), AtFlags::SYMLINK_NOFOLLOW) {
        Ok(stat) => Ok(Some(stat)),
        Err(Errno::NOENT) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub(crate) fn file_type(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

pub(crate) fn permissions(stat: &Stat) -> u16 {
    (stat.st_mode & 0o7777) as u16
}

pub(crate) fn mode(permissions: u16) -> Mode {
    Mode::from_raw_mode(permissions.into())
}

pub(crate) fn mtime(stat: &Stat) -> Mtime {
    Mtime { seconds: stat.st_mtime, nanoseconds: stat.st_mtime_nsec as u32 }
}

/// Times that set the mtime and leave the atime.
pub(crate) fn timestamps(mtime: Mtime) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanoseconds.into() },
    }
}

/// The names in `folder`, last first so that `pop` gives byte order, with the types that the folder records.
pub(crate) fn list(folder: impl AsFd) -> io::Result<Vec<(Box<[u8]>, FileType)>> {
    let mut children = Vec::new();
    for child in rustix::fs::Dir::read_from(folder)? {
        let child = child?;
        let name = child.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            children.push((Box::from(name), child.file_type()));
        }
    }
    children.sort_unstable_by(|a: &(Box<[u8]>, _), b| b.0.cmp(&a.0));
    Ok(children)
}

/// Appends `len` bytes from `offset` to `buffer`, without zeroing it first.
pub(crate) fn read_onto(file: &File, offset: u64, len: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
    let start = buffer.len();
    buffer.reserve(len);
    while buffer.len() < start + len {
        let at = offset + (buffer.len() - start) as u64;
        match rustix::io::pread(file, spare_capacity(buffer), at) {
            Ok(0) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends early")),
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    buffer.truncate(start + len);
    Ok(())
}

/// Whether two statuses are of one file.
pub(crate) fn same_file(one: &Stat, other: &Stat) -> bool {
    (one.st_dev, one.st_ino) == (other.st_dev, other.st_ino)
}

pub(crate) fn is_folder(stat: &Stat) -> bool {
    file_type(stat) == FileType::Directory
}

/// Sets the mode of `name`, which the caller knows not to be a symlink.
pub(crate) fn chmod(folder: impl AsFd, name: &[u8], permissions: u16) -> io::Result<()> {
    kill_point();
    Ok(rustix::fs::chmodat(folder, name, mode(permissions), AtFlags::empty())?)
}

/// Removes a name that is not a folder's.
pub(crate) fn unlink(folder: impl AsFd, name: &[u8]) -> io::Result<()> {
    kill_point();
    Ok(rustix::fs::unlinkat(folder, name, AtFlags::empty())?)
}

/// Removes a folder that is empty.
pub(crate) fn remove_folder(folder: impl AsFd, name: &[u8]) -> io::Result<()> {
    kill_point();
    Ok(rustix::fs::unlinkat(folder, name, AtFlags::REMOVEDIR)?)
}

/// A name in an open folder.
#[derive(Clone, Copy)]
pub(crate) struct At<'a>(pub(crate) &'a File, pub(crate) &'a [u8]);

impl At<'_> {
    pub(crate) fn stat(self) -> io::Result<Option<Stat>> {
        stat(self.0, self.1)
    }

    /// Renames this to `to`, over any file that has that name.
    pub(crate) fn rename_over(self, to: At<'_>) -> io::Result<()> {
        kill_point();
        Ok(rustix::fs::renameat(self.0, self.1, to.0, to.1)?)
    }

    /// Renames this to `to`, unless that name is taken.
    pub(crate) fn rename(self, to: At<'_>) -> io::Result<()> {
        match self.rename_with(to, RenameFlags::NOREPLACE)? {
            true => Ok(()),
            false if to.stat()?.is_some() => Err(Errno::EXIST.into()),
            false => self.rename_over(to),
        }
    }

    /// Exchanges the two names, or returns false if the file system cannot.
    pub(crate) fn exchange(self, with: At<'_>) -> io::Result<bool> {
        self.rename_with(with, RenameFlags::EXCHANGE)
    }

    /// Gives this file the second name `to`.
    pub(crate) fn link(self, to: At<'_>) -> io::Result<()> {
        kill_point();
        Ok(rustix::fs::linkat(self.0, self.1, to.0, to.1, AtFlags::empty())?)
    }

    /// NFS and some FUSE file systems refuse every flag of `renameat2`, and then this returns false.
    fn rename_with(self, to: At<'_>, flags: RenameFlags) -> io::Result<bool> {
        kill_point();
        #[cfg(test)]
        if crate::kills::lacks_rename_flags() {
            return Ok(false);
        }
        match rustix::fs::renameat_with(self.0, self.1, to.0, to.1, flags) {
            Ok(()) => Ok(true),
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }
}

/// Comes before each change to the disk while publishing. Tests stop the work here, as a kill would.
#[inline]
pub(crate) fn kill_point() {
    #[cfg(test)]
    crate::kills::step();
}
