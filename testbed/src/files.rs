//! The file to distribute, and the folders that its copies arrive in.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use ratecast_proto::{manifest::STATE_FOLDER, units::Size};

use crate::{
    Observer,
    error::{Context, Error, Result},
    tool,
};

/// The bytes that are written or compared between two looks for a request to stop.
pub(crate) const CHUNK: u64 = 1 << 20;

/// A file or folder to distribute.
#[derive(Debug, Clone)]
pub struct Payload {
    pub(crate) path: PathBuf,
    bytes: u64,
}

impl Payload {
    /// Measures the file or folder at `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let unreadable = |path: &Path, error| Error::Unsuitable(format!("cannot read {path:?}: {error}"));
        let root = fs::canonicalize(path).map_err(|error| unreadable(path, error))?;
        if !root.is_file() && !root.is_dir() {
            return Err(Error::Unsuitable(format!("{path:?} is neither a file nor a folder")));
        }
        let (mut bytes, mut pending) = (0_u64, vec![root.clone()]);
        while let Some(path) = pending.pop() {
            let mut visit = || {
                let metadata = path.symlink_metadata()?;
                if metadata.is_dir() {
                    pending.extend(entries(&path)?);
                } else if metadata.is_file() {
                    File::open(&path)?;
                    bytes = bytes.saturating_add(metadata.len());
                }
                Ok(())
            };
            visit().map_err(|error| unreadable(&path, error))?;
        }
        Ok(Self { path: root, bytes })
    }

    /// Writes random bytes, which nothing on the way can compress.
    pub(crate) fn generate(path: PathBuf, bytes: u64, observer: &dyn Observer) -> Result<Self> {
        let mut file = File::create(&path).cannot("create", &path)?;
        let (mut random, mut chunk) = (fastrand::Rng::new(), vec![0; CHUNK as usize]);
        for offset in (0..bytes).step_by(chunk.len()) {
            crate::proceed(observer)?;
            random.fill(&mut chunk);
            file.write_all(&chunk[..CHUNK.min(bytes - offset) as usize]).cannot("write", &path)?;
        }
        Ok(Self { path, bytes })
    }

    /// Copies it to the new path `to`, with its times, modes, links and holes.
    pub(crate) fn copy_to(&self, to: PathBuf) -> Result<Self> {
        tool::output(tool::words("cp -a --").arg(&self.path).arg(&to))?;
        Ok(Self { path: to, bytes: self.bytes })
    }

    /// The name that its copies have.
    pub(crate) fn name(&self) -> &std::ffi::OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// The bytes of file data in it.
    pub fn size(&self) -> Size {
        Size::from_bytes(self.bytes)
    }
}

/// What a transfer carries of `folder`, in order: its files, symlinks and folders, less ratecast's own.
pub(crate) fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let kind = entry.file_type()?;
        if kind.is_file() || kind.is_symlink() || (kind.is_dir() && entry.file_name() != STATE_FOLDER) {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

/// The bytes that can still be written under `folder`.
pub(crate) fn free_bytes(folder: &Path) -> io::Result<u64> {
    let space = rustix::fs::statvfs(folder)?;
    Ok(space.f_bavail.saturating_mul(space.f_frsize))
}

/// A private folder, which is removed with all that it holds when it is dropped.
pub(crate) struct Scratch(pub(crate) PathBuf);

impl Scratch {
    pub(crate) fn new(parent: &Path) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix("ratecast-").permissions(Permissions::from_mode(0o700));
        Ok(Self(builder.tempdir_in(parent).cannot("create a folder in", parent)?.keep()))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let removed = fs::remove_dir_all(&self.0).or_else(|_| {
            unlock(&self.0)?;
            fs::remove_dir_all(&self.0)
        });
        if let Err(error) = removed {
            tracing::warn!("cannot remove {:?}: {error}", self.0);
        }
    }
}

/// Copies keep the original's permissions, and nothing can be removed from a read-only folder.
fn unlock(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(0o700))?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            unlock(&entry.path())?;
        }
    }
    Ok(())
}
