//! What a file system can hold, found by trying it out in a partial folder.

use std::{fs::File, io, path::Path};

use ratecast_proto::manifest::{Kind, Listing, Mtime};
use rustix::{
    fs::{OFlags, SeekFrom},
    io::Errno,
    process::Resource,
};

use crate::{
    StoreError,
    error::Context,
    output::{Output, Turn},
    sys::{self, At},
    walk,
};

const FOLDER: &str = "probe";
/// The file that is tried, and other spellings of it that some file systems take for the same name.
const NAME: &str = "Probe-\u{e9}";
const SPELLINGS: [&str; 2] = ["probe-\u{e9}", "Probe-e\u{301}"];
/// The end of a name with everything that some file system refuses or changes.
const ODD_ENDING: &[u8] = b"\"*:<>?\\|\x01\xff .";

#[derive(Debug, Clone, Copy)]
pub(crate) struct Abilities {
    pub(crate) keeps_modes: bool,
    pub(crate) sets_times: bool,
    pub(crate) hard_links: bool,
    /// Whether it stores every name as it is given, and takes no two names for one.
    pub(crate) any_name: bool,
}

impl Abilities {
    /// Tries out the file system of `partial`, and refuses a `listing` that it is known not to hold.
    pub(crate) fn probe(partial: &File, listing: &Listing, target: &Path) -> Result<Self, StoreError> {
        let folder = walk::remove_all(partial, FOLDER).and_then(|()| sys::ensure_folder(partial, FOLDER));
        let result = Self::probe_in(&folder.cannot("prepare", target)?, listing, target);
        let _ = walk::remove_all(partial, FOLDER);
        result
    }

    /// Whether the file system of `output` keeps modes. When in doubt, it does.
    pub(crate) fn keeps_modes(output: &Output, turn: &Turn<'_>) -> bool {
        try_file(output, turn, |_, file| takes_modes(file))
    }

    /// Whether the file system of `output` has hard links. When in doubt, it has.
    pub(crate) fn has_hard_links(output: &Output, turn: &Turn<'_>) -> bool {
        try_file(output, turn, |folder, _| At(folder, NAME.as_bytes()).link(At(folder, b"link")).is_ok())
    }

    fn probe_in(folder: &File, listing: &Listing, target: &Path) -> Result<Self, StoreError> {
        let refuse = |entry, reason| {
            Err(StoreError::Unstorable { path: sys::join(target, &listing.path(entry)), reason })
        };
        let file = create_exactly(folder, listing.root().name, target)?;
        let (name, other) = (listing.root().name, &b".ratecast"[..]);
        let works = |result: io::Result<()>| match result.cannot("prepare", target) {
            Err(error) if error.is_shortage() => Err(error),
            other => Ok(other.is_ok()),
        };

        if let Some((link, _)) =
            listing.entries().find(|(_, entry)| matches!(entry.kind, Kind::Symlink { .. }))
        {
            if !works(rustix::fs::symlinkat("target", folder, other).map_err(Into::into))? {
                return refuse(link, "it is a symlink, and this file system has none".into());
            }
            sys::unlink(folder, other).cannot("prepare", target)?;
        }
        if let Some((largest, entry)) = listing.entries().max_by_key(|(_, entry)| entry.size()) {
            let size = entry.size();
            if rustix::fs::seek(&file, SeekFrom::Start(size)) == Err(Errno::INVAL) {
                return refuse(largest, format!("this file system has no files of {size} bytes"));
            }
            if rustix::process::getrlimit(Resource::Fsize).current.is_some_and(|limit| size > limit) {
                return refuse(largest, format!("its {size} bytes are over the limit set by ulimit -f"));
            }
        }
        let keeps_modes = takes_modes(&file);
        let time = sys::timestamps(Mtime { seconds: 1_000_000_000, nanoseconds: 0 });
        let sets_times = rustix::fs::futimens(&file, &time).is_ok();
        let hard_links = works(At(folder, name).link(At(folder, other)))?;
        drop(file);
        sys::unlink(folder, name).cannot("prepare", target)?;

        let odd = [&[b'n'; 255][ODD_ENDING.len()..], ODD_ENDING].concat();
        let any_name =
            [&odd[..], NAME.as_bytes()].iter().all(|name| create_exactly(folder, name, target).is_ok())
                && SPELLINGS.iter().all(|name| matches!(sys::stat(folder, name), Ok(None)));
        Ok(Self { keeps_modes, sets_times, hard_links, any_name })
    }
}

/// Tries something on a new file in a new folder, for a transfer that has no partial folder.
fn try_file(output: &Output, turn: &Turn<'_>, test: impl FnOnce(&File, &File) -> bool) -> bool {
    let (state, name) = (output.state(), format!("{FOLDER}-{}", turn.tag()));
    let folder = walk::remove_all(state, &name).and_then(|()| sys::ensure_folder(state, &name));
    let passed = folder.and_then(|folder| Ok(test(&folder, &sys::create(&folder, NAME)?))).unwrap_or(true);
    let _ = walk::remove_all(state, &name);
    passed
}

fn takes_modes(file: &File) -> bool {
    [0o751, 0o640].into_iter().all(|mode| {
        rustix::fs::fchmod(file, sys::mode(mode)).is_ok()
            && rustix::fs::fstat(file).is_ok_and(|stat| sys::permissions(&stat) == mode)
    })
}

/// Creates the file `name`, and checks that it is listed under that name.
fn create_exactly(folder: &File, name: &[u8], path: &Path) -> Result<File, StoreError> {
    let file = sys::open(folder, name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL);
    let file = file.map_err(|cause| refusal(path, cause))?;
    let listed = sys::list(folder).cannot("prepare", path)?.iter().any(|(found, _)| **found == *name);
    if listed { Ok(file) } else { Err(renamed(path)) }
}

/// Says why creating `path`, whose exact name is not taken, failed with `cause`.
pub(super) fn refusal(path: &Path, cause: io::Error) -> StoreError {
    let reason = match Errno::from_io_error(&cause) {
        Some(Errno::EXIST) => {
            "this file system takes its name for that of another entry, which differs only in case or accents"
        }
        Some(Errno::NAMETOOLONG) => "its name is too long for this file system",
        Some(Errno::INVAL | Errno::ILSEQ | Errno::NOENT | Errno::PERM) => {
            "this file system does not allow its name"
        }
        _ => return StoreError::io("prepare", path, cause),
    };
    StoreError::Unstorable { path: path.into(), reason: reason.into() }
}

pub(super) fn renamed(path: &Path) -> StoreError {
    StoreError::Unstorable { path: path.into(), reason: "this file system would change its name".into() }
}
