//! Whatever has a transfer's name in the output folder before the transfer does.

use std::{io, path::Path};

use ratecast_proto::manifest::{Kind, Listing};
use rustix::{
    fs::{Access as Permission, AtFlags, FileType, OFlags, StatxAttributes, StatxFlags},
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

/// Takes a target that has proved identical as the copy. With `overwrite`, it gets the source's mtimes.
pub(crate) fn adopt(
    output: &Output,
    turn: &Turn<'_>,
    Compared { tree, mut stamps, other_mtimes, .. }: Compared,
    contents: Contents,
    overwrite: bool,
) -> Result<Tree, StoreError> {
    if overwrite
        && let Err(error) = set_mtimes(output, &tree, contents.listing(), &other_mtimes, &mut stamps)
        && stamps.keeps_modes
    {
        tracing::warn!("cannot set the mtimes of {}: {error}", show(tree.path()));
    }
    Record { contents, stamps }.keep(output, turn).map(|()| tree)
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

/// Gives the entries of an identical target the mtimes of `listing`, and keeps their `stamps` true.
fn set_mtimes(
    output: &Output,
    tree: &Tree,
    listing: &Listing,
    entries: &[u32],
    stamps: &mut Stamps,
) -> io::Result<()> {
    for &number in entries {
        let (entry, path) = (listing.entry(number), listing.path(number));
        let parent = match tree.folder().filter(|_| number != 0) {
            None => output.folder.try_clone()?,
            Some(root) => {
                let above = &path[..(path.len() - entry.name.len()).saturating_sub(1)];
                let above = if above.is_empty() { b"." } else { above };
                sys::open(root, above, OFlags::PATH | OFlags::DIRECTORY)?
            }
        };
        let before = sys::stat(&parent, entry.name)?.ok_or(io::ErrorKind::NotFound)?;
        let set = rustix::fs::utimensat(
            &parent,
            entry.name,
            &sys::timestamps(entry.mtime),
            AtFlags::SYMLINK_NOFOLLOW,
        );
        // Some file systems keep no times for links.
        if !matches!(entry.kind, Kind::Symlink { .. }) {
            set?;
        }
        if let Some(after) = sys::stat(&parent, entry.name)?.filter(|_| stamps.vouch_for(number, &before)) {
            stamps.set(number, &after);
        }
    }
    Ok(())
}
