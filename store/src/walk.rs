//! Visits or removes whatever is in a folder, without following a symlink or entering another mount.

use std::{
    fs::{self, File},
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use rustix::{
    fs::{AtFlags, FileType, OFlags, Stat, StatxFlags},
    io::Errno,
};

use crate::sys;

/// Tells mounts apart. A device number does not, since a bind mount shares that of its origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MountId(u64);

impl MountId {
    /// The mount that `name` in `folder` leads to. An empty name stands for `folder` itself.
    pub(crate) fn of(folder: impl AsFd, name: &[u8]) -> io::Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        if let Ok(found) = rustix::fs::statx(&folder, name, flags, StatxFlags::MNT_ID)
            && found.stx_mask & StatxFlags::MNT_ID.bits() != 0
        {
            return Ok(Self(found.stx_mnt_id));
        }
        // Before Linux 5.8, only /proc has the id. Without that, the device is the best that is known.
        let opened = (!name.is_empty()).then(|| sys::open(&folder, name, OFlags::PATH)).transpose()?;
        let file = opened.as_ref().map_or(folder.as_fd(), File::as_fd);
        Ok(Self::from_proc(file).unwrap_or(Self(rustix::fs::fstat(file)?.st_dev)))
    }

    fn from_proc(file: BorrowedFd<'_>) -> Option<Self> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
        info.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok()).map(Self)
    }
}

/// Where a walk has come to.
pub(crate) struct Place<'a> {
    /// The folder that holds it.
    pub(crate) folder: &'a File,
    pub(crate) name: &'a [u8],
    /// Its path below the root, which is empty for the root itself.
    pub(crate) path: &'a [u8],
}

/// What a walk found there.
pub(crate) enum Step<'a> {
    /// An entry on the walk's own mount. A folder is entered if the visitor returns true.
    Entry(&'a Stat),
    /// Another mount, which is never entered.
    Mount,
    /// The end of a folder that was entered.
    Left,
    Failed(io::Error),
}

/// Visits `root` in `parent` and all that is below it, in the order of a listing.
pub(crate) fn walk<E>(
    parent: &File,
    root: &[u8],
    mut visit: impl FnMut(&Place<'_>, Step<'_>) -> Result<bool, E>,
) -> Result<(), E> {
    struct Entered {
        name: Box<[u8]>,
        path: Vec<u8>,
        folder: File,
        children: Vec<(Box<[u8]>, FileType)>,
    }
    let mount = match MountId::of(parent, b"") {
        Ok(mount) => mount,
        Err(cause) => {
            return visit(&Place { folder: parent, name: root, path: b"" }, Step::Failed(cause)).map(drop);
        }
    };
    let mut stack: Vec<Entered> = Vec::new();
    let mut next = Some(Box::<[u8]>::from(root));
    loop {
        if let Some(name) = next {
            let (folder, path) = match stack.last() {
                None => (parent, Vec::new()),
                Some(top) if top.path.is_empty() => (&top.folder, name.to_vec()),
                Some(top) => (&top.folder, [&top.path[..], b"/", &name].concat()),
            };
            let place = Place { folder, name: &name, path: &path };
            let enter = match MountId::of(folder, &name).and_then(|id| Ok((id, sys::stat(folder, &name)?))) {
                Ok((id, _)) if id != mount => visit(&place, Step::Mount).map(|_| false)?,
                Ok((_, Some(stat))) => visit(&place, Step::Entry(&stat))? && sys::is_folder(&stat),
                Ok((_, None)) => false,
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => false,
                Err(cause) => visit(&place, Step::Failed(cause)).map(|_| false)?,
            };
            if enter {
                // The mount is checked again on the open folder, which nothing can mount over any more.
                let opened = sys::open_folder(folder, &name)
                    .and_then(|folder| Ok((MountId::of(&folder, b"")?, sys::list(&folder)?, folder)));
                match opened {
                    Ok((id, ..)) if id != mount => _ = visit(&place, Step::Mount)?,
                    Ok((_, children, folder)) => stack.push(Entered { name, path, folder, children }),
                    Err(cause) => _ = visit(&place, Step::Failed(cause))?,
                }
            }
        } else {
            let Some(left) = stack.pop() else { return Ok(()) };
            drop(left.folder);
            let folder = stack.last().map_or(parent, |top| &top.folder);
            visit(&Place { folder, name: &left.name, path: &left.path }, Step::Left)?;
        }
        next = stack.last_mut().and_then(|top| top.children.pop()).map(|(name, _)| name);
    }
}

/// Lets the owner of a folder list and change it. For anyone else, the calls that follow decide.
pub(crate) fn unlock(place: &Place<'_>, stat: &Stat) {
    if sys::permissions(stat) & 0o700 != 0o700 {
        let _ = sys::chmod(place.folder, place.name, sys::permissions(stat) | 0o700);
    }
}

/// Removes `name`, if it exists, with everything in it. Read-only folders are no obstacle.
///
/// A mount is left as it is, with the folders above it. What resists does not save the rest, and the first
/// error is returned.
pub(crate) fn remove_all(folder: &File, name: impl AsRef<[u8]>) -> io::Result<()> {
    let mut first_error = None;
    let Ok(()) = walk::<std::convert::Infallible>(folder, name.as_ref(), |place, step| {
        let result = match step {
            Step::Entry(stat) if sys::is_folder(stat) => {
                unlock(place, stat);
                Ok(())
            }
            Step::Entry(_) => sys::unlink(place.folder, place.name),
            Step::Left => sys::remove_folder(place.folder, place.name),
            Step::Mount => Err(io::Error::new(io::ErrorKind::ResourceBusy, "a file system is mounted in it")),
            Step::Failed(cause) => Err(cause),
        };
        if let Err(error) = result
            && Errno::from_io_error(&error) != Some(Errno::NOENT)
        {
            first_error.get_or_insert(error);
        }
        Ok(true)
    });
    first_error.map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn older_kernels_give_the_same_mount_ids_through_proc() {
        let [root, proc] = ["/", "/proc"].map(|path| File::open(path).unwrap());
        assert_eq!(MountId::from_proc(proc.as_fd()), MountId::of(&root, b"proc").ok());
        assert_ne!(MountId::from_proc(proc.as_fd()), MountId::from_proc(root.as_fd()));
    }
}
