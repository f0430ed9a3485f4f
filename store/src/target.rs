//! Whatever has a transfer's name in the output folder before the transfer does.

use std::{os::fd::AsFd, path::Path};

use ratecast_proto::manifest::{Kind, Listing};
use rustix::{
    fs::{Access as Permission, AtFlags, FileType, Stat, StatxAttributes, StatxFlags},
    io::Errno,
};

use crate::{
    Change, Difference, StoreError,
    compare::{Compared, Expected},
    error::{Context, show},
    output::{Output, Turn},
    record::{Contents, Record, Stamps},
    staging::Abilities,
    sys,
    tree::Tree,
    walk::{self, Step},
};

pub(crate) fn differs(path: &Path, difference: Difference) -> StoreError {
    StoreError::TargetDiffers { path: path.into(), difference }
}

/// Holds the target's entries against `listing`, and fails at the first difference. No file is read.
pub(crate) fn compare(
    output: &Output,
    turn: &Turn<'_>,
    listing: &Listing,
    excludes: &[String],
    mut stamps: Stamps,
) -> Result<Compared, StoreError> {
    let path = output.target(listing.root().name);
    let compare = |stamps: &Stamps| {
        let expected = Expected { listing, excludes, stamps };
        let compared =
            expected.compare(&output.folder, &path, |difference| Err(differs(&path, difference)))?;
        compared.ok_or_else(|| differs(&path, Difference::new(listing, b"", Change::Type)))
    };
    match compare(&stamps) {
        Err(StoreError::TargetDiffers {
            difference: Difference { change: Change::Mode { .. }, .. }, ..
        }) if !Abilities::keeps_modes(output, turn) => {
            stamps.keeps_modes = false;
            compare(&stamps)
        }
        other => other,
    }
}

/// Takes a target that has proved identical as the copy, and gives the entries in `mtimes` the source's.
pub(crate) fn adopt(
    output: &Output,
    turn: &Turn<'_>,
    tree: &Tree,
    mtimes: &[u32],
    mut stamps: Stamps,
    contents: Contents,
) -> Result<(), StoreError> {
    restamp(output, tree, &contents, mtimes, Stamps::vouch_for, &mut stamps);
    Record { contents, stamps }.keep(output, turn)
}

/// Refuses a `name` that could not be published, or whose present holder must not be replaced.
pub(crate) fn check_replaceable(output: &Output, name: &[u8]) -> Result<(), StoreError> {
    let (folder, path) = (&output.folder, output.target(name));
    let may = |name: &[u8], what| rustix::fs::accessat(folder, name, what, AtFlags::EACCESS);
    let is_pinned = |name: &[u8]| {
        let found = rustix::fs::statx(folder, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty());
        found.is_ok_and(|found| {
            found.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND)
        })
    };
    if let Err(cause @ (Errno::ACCESS | Errno::ROFS | Errno::PERM)) = may(b".", Permission::WRITE_OK) {
        return Err(StoreError::io("write to", &output.path, cause));
    }
    let Ok(Some(stat)) = sys::stat(folder, name) else { return Ok(()) };
    let (user, above) = (rustix::process::geteuid(), rustix::fs::fstat(folder).cannot("read", &output.path)?);
    let owns = |uid| user.is_root() || user.as_raw() == uid;
    let reason = match sys::file_type(&stat) {
        FileType::Fifo | FileType::Socket | FileType::BlockDevice | FileType::CharacterDevice => {
            Some("it is a device, socket or pipe; move it away, or send under another name")
        }
        _ if is_pinned(name) || is_pinned(b".") => {
            Some("it or its folder is immutable or append-only; change that with chattr")
        }
        _ if sys::permissions(&above) & 0o1000 != 0 && !owns(stat.st_uid) && !owns(above.st_uid) => {
            Some("it is another user's, in a sticky folder; have them move it away")
        }
        FileType::Directory if !owns(stat.st_uid) && may(name, Permission::WRITE_OK).is_err() => {
            Some("it is another user's folder; have them move it away")
        }
        _ => None,
    };
    if let Some(reason) = reason {
        return Err(StoreError::Irreplaceable { path, reason });
    }
    walk::walk(folder, name, |place, step| match step {
        Step::Mount => Err(StoreError::Mounted { mount: sys::join(&path, place.path), path: path.clone() }),
        _ => Ok(true),
    })
}

/// Gives `entries` of the copy in place their due mtimes, and new stamps. Only those that `is_intact` finds unchanged
/// since their present stamps are touched.
pub(crate) fn restamp(
    output: &Output,
    tree: &Tree,
    contents: &Contents,
    entries: &[u32],
    is_intact: fn(&Stamps, u32, &Stat) -> bool,
    stamps: &mut Stamps,
) {
    let listing = contents.listing();
    let stat = |number| tree.stat(listing, number).ok().flatten();
    // The names of one file change together, so all are judged before any is changed.
    let (mut intact, mut outdated) = (Vec::new(), Vec::new());
    for (number, stat) in entries.iter().filter_map(|&number| Some((number, stat(number)?))) {
        if is_intact(stamps, number, &stat) {
            intact.push(number);
            outdated.extend((sys::mtime(&stat) != listing.entry(number).mtime).then_some(number));
        }
    }
    let mut failure = None;
    for number in outdated {
        let (entry, path) = (listing.entry(number), listing.path(number));
        let (folder, path) =
            if number == 0 { (output.folder.as_fd(), entry.name) } else { (tree.as_fd(), &path[..]) };
        sys::kill_point();
        let set =
            rustix::fs::utimensat(folder, path, &sys::timestamps(entry.mtime), AtFlags::SYMLINK_NOFOLLOW);
        // Some file systems keep no times for links.
        failure = failure.or(set.err().filter(|_| !matches!(entry.kind, Kind::Symlink { .. })));
    }
    if let Some(cause) = failure.filter(|_| stamps.keeps_modes) {
        tracing::warn!("cannot set the mtimes of {}: {cause}", show(tree.path()));
    }
    intact
        .into_iter()
        .filter_map(|number| Some((number, stat(number)?)))
        .for_each(|(number, stat)| stamps.set(number, &stat));
}
