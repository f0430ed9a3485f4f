//! Folders outside any output folder that only this user can enter, and that one process holds at a time.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::fs::{Mode, OFlags};

/// A locked folder. The kernel ends the lock with the process, which is how an abandoned folder is recognised.
pub(crate) struct PrivateFolder {
    path: PathBuf,
    handle: File,
}

impl PrivateFolder {
    /// Creates `path` if it is missing. It fails on one that is held, or that anyone else could have tampered with.
    pub(crate) fn hold(path: PathBuf) -> io::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        Self::hold_existing(path)
    }

    fn hold_existing(path: PathBuf) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(rustix::fs::open(&path, flags, Mode::empty())?);
        let metadata = handle.metadata()?;
        if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o077 != 0 {
            return Err(io::Error::other("other users can enter it"));
        }
        handle.try_lock()?;
        Ok(Self { path, handle })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Removes it, with all that it holds.
    pub(crate) fn remove(&self) {
        if let Err(error) = fs::remove_dir_all(&self.path) {
            tracing::warn!("cannot remove {:?}: {error}", self.path);
        }
    }

    /// A name for [`Self::sweep`] to recognise. `tag` tells it from others of its kind.
    pub(crate) fn name(kind: &str, tag: &[u8; 16]) -> String {
        format!("ratecast-{kind}-{:032x}", u128::from_be_bytes(*tag))
    }

    /// Removes this user's folders of `kind` in `parent` that no process holds and that are unchanged for `age`.
    pub(crate) fn sweep(parent: &Path, kind: &str, age: Duration) {
        let prefix = format!("ratecast-{kind}-");
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let tag = name.to_str().and_then(|name| name.strip_prefix(&prefix));
            // The age comes first, because even a moment's lock would turn away a process that is just starting.
            if tag.is_some_and(|tag| tag.len() == 32 && tag.bytes().all(|byte| byte.is_ascii_hexdigit()))
                && entry.metadata().is_ok_and(|metadata| age_of(&metadata) >= age)
                && let Ok(abandoned) = Self::hold_existing(entry.path())
            {
                abandoned.remove();
            }
        }
    }

    /// The time since it was changed or touched.
    pub(crate) fn age(&self) -> Duration {
        self.handle.metadata().map(|metadata| age_of(&metadata)).unwrap_or_default()
    }

    /// Starts its age again.
    pub(crate) fn touch(&self) {
        let _ = self.handle.set_modified(std::time::SystemTime::now());
    }
}

impl Drop for PrivateFolder {
    /// Closing is not enough while a child process that is being started shares the descriptor.
    fn drop(&mut self) {
        let _ = self.handle.unlock();
    }
}

fn age_of(metadata: &fs::Metadata) -> Duration {
    metadata.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_folder_that_is_held_open_to_others_or_a_link_is_refused() {
        let parent = tempfile::tempdir().unwrap();
        let hold = |name: &str| PrivateFolder::hold(parent.path().join(name));
        let first = hold("a").unwrap();
        assert!(hold("a").is_err());
        drop(first);
        std::os::unix::fs::symlink("a", parent.path().join("link")).unwrap();
        assert!(hold("link").is_err() && hold("a").is_ok());
        fs::set_permissions(parent.path().join("a"), fs::Permissions::from_mode(0o750)).unwrap();
        assert!(hold("a").is_err());
    }

    #[test]
    fn a_sweep_takes_only_old_idle_folders_of_its_kind() {
        let parent = tempfile::tempdir().unwrap();
        let names = [("x", 1), ("x", 2), ("y", 3)].map(|(kind, tag)| PrivateFolder::name(kind, &[tag; 16]));
        let [idle, held, other] = names.map(|name| parent.path().join(name));
        let mine = parent.path().join("ratecast-x-notes");
        [&idle, &other, &mine].into_iter().for_each(|path| drop(PrivateFolder::hold(path.clone()).unwrap()));
        let _held = PrivateFolder::hold(held.clone()).unwrap();

        PrivateFolder::sweep(parent.path(), "x", Duration::from_secs(86_400));
        assert!(idle.exists());
        PrivateFolder::sweep(parent.path(), "x", Duration::ZERO);
        assert_eq!([idle, held, other, mine].map(|path| path.exists()), [false, true, true, true]);
    }
}
