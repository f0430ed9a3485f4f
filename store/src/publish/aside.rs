//! Takes apart a target that has been replaced.
//!
//! Paths that the sender left out go back into the new copy. What ratecast delivered and nobody changed is deleted,
//! and so is what the new copy holds too. The rest is the peer's own, and is set aside. Any failure on the way
//! leaves an entry among the rest.

use std::{
    convert::Infallible,
    fmt,
    fs::File,
    io,
    path::PathBuf,
    time::{SystemTime, UNIX_EPOCH},
};

use cap_std::fs::Dir;
use ratecast_proto::manifest::{Kind, Listing};
use rustix::fs::{FileType, Mode, OFlags, Stat};

use crate::{
    StoreError,
    compare::Foreign,
    error::{Context, show},
    output::{Area, Output},
    record::Delivered,
    sys::{self, At},
    tree::{Access, open_below},
    walk::{self, MountId, Place, Step},
};

const COMPARED_AT_ONCE: usize = 256 << 10;

/// What a replaced target held that ratecast had not delivered. Its `Display` is safe to print.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SetAside {
    /// Where the rest of the old target is now, with each entry at its old path.
    pub path: PathBuf,
    /// The files, symlinks and empty folders in it.
    pub entries: u64,
}

impl fmt::Display for SetAside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = if self.entries == 1 { "file that was" } else { "files that were" };
        write!(f, "moved {} {what} changed or added on this machine to {}", self.entries, show(&self.path))
    }
}

/// Leaves only what must be set aside of the old target `name` in `old`.
pub(super) fn sort_out(
    output: &Output,
    old: &File,
    name: &[u8],
    excludes: &[String],
    delivered: Option<&Delivered>,
) {
    let foreign = Foreign::new(excludes);
    let copy =
        NewCopy { output, name, root: sys::open_folder(&output.folder, name).ok().map(Dir::from_std_file) };
    let mut finder = delivered.map(|delivered| Finder { listing: delivered.listing(), next: 0 });
    // For each folder entered, whether it was known or held anything. Others are the peer's own empty folders.
    let mut disposable = Vec::new();
    let Ok(()) = walk::walk::<Infallible>(old, name, |place, step| {
        let stat = match step {
            Step::Entry(stat) => stat,
            Step::Left => {
                if disposable.pop_if(|(path, _)| path == place.path).is_some_and(|(_, disposable)| disposable)
                {
                    let _ = sys::remove_folder(place.folder, place.name);
                }
                return Ok(false);
            }
            Step::Mount | Step::Failed(_) => {
                disposable.pop_if(|(path, _): &mut (Vec<u8>, bool)| path == place.path);
                return Ok(false);
            }
        };
        if let Some((_, parent)) = disposable.last_mut() {
            *parent = true;
        }
        if foreign.contains(place.path, sys::is_folder(stat)) && copy.take_in(old, place, stat).is_ok() {
            return Ok(false);
        }
        let listed = finder.as_mut().and_then(|finder| finder.find(place.path));
        let was_delivered = delivered.zip(listed).is_some_and(|(delivered, number)| {
            match (delivered.listing().entry(number).kind, sys::file_type(stat)) {
                (Kind::Folder, FileType::Directory) => true,
                (Kind::File { .. }, FileType::RegularFile) => delivered.is_intact(number, stat),
                (Kind::Symlink { target }, FileType::Symlink) => {
                    link_target(place.folder, place.name).is_ok_and(|found| found == target)
                }
                _ => false,
            }
        });
        let is_spare = was_delivered || copy.holds(place, stat).unwrap_or(false);
        if sys::is_folder(stat) {
            walk::unlock(place, stat);
            disposable.push((place.path.to_vec(), is_spare));
        } else if is_spare {
            let _ = sys::unlink(place.folder, place.name);
        }
        Ok(true)
    });
}

/// Moves the folder `old` of `parent` among the things set aside, unless it is missing or empty.
pub(super) fn keep_rest(output: &Output, parent: &File, old: &str) -> Result<Option<SetAside>, StoreError> {
    let path = output.path_in(Area::Aside, b"");
    let folder = match sys::open_folder(parent, old) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.cannot("set files aside in", &path)?,
    };
    let Some((name, _)) = sys::list(&folder).cannot("set files aside in", &path)?.pop() else {
        return Ok(None);
    };
    let (mut entries, mut is_empty) = (0, false);
    let Ok(()) = walk::walk::<Infallible>(&folder, &name, |_, step| {
        let is_folder = matches!(step, Step::Entry(stat) if sys::is_folder(stat));
        entries += u64::from(if matches!(step, Step::Left) { is_empty } else { !is_folder });
        is_empty = is_folder;
        Ok(true)
    });
    // The sweep counts from this mtime.
    let now = SystemTime::now();
    let _ = folder.set_modified(now);
    let (aside, seconds) =
        (output.area(Area::Aside)?, now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
    let mut serial = 0;
    loop {
        let place = format!("{seconds}-{serial}");
        match At(parent, old.as_bytes()).rename(At(&aside, place.as_bytes())) {
            Ok(()) => return Ok(Some(SetAside { path: sys::join(&path.join(place), &name), entries })),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => serial += 1,
            Err(cause) => return Err(StoreError::io("set files aside in", &path, cause)),
        }
    }
}

/// Looks up paths in a listing. They must be asked for in the listing's order.
struct Finder<'a> {
    listing: &'a Listing,
    next: u32,
}

impl Finder<'_> {
    fn find(&mut self, path: &[u8]) -> Option<u32> {
        while self.next < self.listing.count() {
            match crate::compare::path_order(&self.listing.path(self.next), path) {
                std::cmp::Ordering::Less => self.next += 1,
                std::cmp::Ordering::Equal => return Some(self.next),
                std::cmp::Ordering::Greater => break,
            }
        }
        None
    }
}

/// The copy that has taken the old target's place.
struct NewCopy<'a> {
    output: &'a Output,
    name: &'a [u8],
    root: Option<Dir>,
}

impl NewCopy<'_> {
    /// Whether it has, at the same path, what the old target has at `place`.
    fn holds(&self, place: &Place<'_>, stat: &Stat) -> io::Result<bool> {
        let parent;
        let (folder, name) = match &self.root {
            _ if place.path.is_empty() => (&self.output.folder, self.name),
            Some(root) => {
                let above = &place.path[..(place.path.len() - place.name.len()).saturating_sub(1)];
                parent = open_below(root, above, Access::Read)?;
                (&parent, place.name)
            }
            None => return Ok(false),
        };
        let Some(new) = sys::stat(folder, name)? else { return Ok(false) };
        Ok(match (sys::file_type(stat), sys::file_type(&new)) {
            (FileType::Directory, FileType::Directory) => true,
            (FileType::Symlink, FileType::Symlink) => {
                link_target(place.folder, place.name)? == link_target(folder, name)?
            }
            (FileType::RegularFile, FileType::RegularFile) if stat.st_size == new.st_size => {
                let open = |folder, name| sys::open(folder, name, OFlags::RDONLY);
                sys::same_file(stat, &new)
                    || same_bytes(&open(place.folder, place.name)?, &open(folder, name)?, new.st_size as u64)?
            }
            _ => false,
        })
    }

    /// Moves the entry at `place` to the same path in this copy, making any folders that it lacks on the way.
    fn take_in(&self, old: &File, place: &Place<'_>, stat: &Stat) -> io::Result<()> {
        let (mut from, mut to) =
            (sys::open_folder(old, self.name)?, sys::open_folder(&self.output.folder, self.name)?);
        let mut names = place.path.split(|&byte| byte == b'/');
        names.next_back();
        for name in names {
            from = sys::open_folder(&from, name)?;
            if sys::stat(&to, name)?.is_none() {
                let mode = sys::mode(sys::permissions(&rustix::fs::fstat(&from)?));
                changing(&to, || Ok(rustix::fs::mkdirat(&to, name, Mode::RWXU)?))?;
                let _ = rustix::fs::fchmod(sys::open_folder(&to, name)?, mode);
            }
            to = sys::open_folder(&to, name)?;
        }
        if MountId::of(&to, b"")? != MountId::of(&from, b"")? {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        // Only a writable folder can change parents.
        let mode = sys::permissions(stat);
        let unlocked =
            sys::is_folder(stat) && mode & 0o200 == 0 && sys::chmod(&from, place.name, mode | 0o200).is_ok();
        changing(&to, || At(&from, place.name).rename(At(&to, place.name)))?;
        if unlocked { sys::chmod(&to, place.name, mode) } else { Ok(()) }
    }
}

/// Runs `change`, which adds a name to the sealed `folder`, and gives that its mode and mtime back.
fn changing(folder: &File, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let stat = rustix::fs::fstat(folder)?;
    let mode = sys::permissions(&stat);
    let unlocked = mode & 0o300 != 0o300 && rustix::fs::fchmod(folder, sys::mode(mode | 0o300)).is_ok();
    let result = change();
    let _ = rustix::fs::futimens(folder, &sys::timestamps(sys::mtime(&stat)));
    if unlocked {
        let _ = rustix::fs::fchmod(folder, sys::mode(mode));
    }
    result
}

fn link_target(folder: &File, name: &[u8]) -> io::Result<Vec<u8>> {
    Ok(rustix::fs::readlinkat(folder, name, Vec::new())?.into_bytes())
}

pub(crate) fn same_bytes(one: &File, other: &File, size: u64) -> io::Result<bool> {
    let mut buffers = [Vec::new(), Vec::new()];
    for offset in (0..size).step_by(COMPARED_AT_ONCE) {
        for (file, buffer) in [one, other].into_iter().zip(&mut buffers) {
            buffer.clear();
            sys::read_onto(file, offset, (size - offset).min(COMPARED_AT_ONCE as u64) as usize, buffer)?;
        }
        if buffers[0] != buffers[1] {
            return Ok(false);
        }
    }
    Ok(true)
}
