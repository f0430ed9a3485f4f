//! A partial folder, in which a copy is put together out of sight.

mod abilities;
mod allowance;
mod mend;
mod space;

use std::{fs::File, path::Path};

use ratecast_proto::manifest::Listing;
use rustix::fs::{Gid, XattrFlags};

pub(crate) use self::{
    abilities::Abilities,
    allowance::Allowance,
    mend::Usage,
    space::{BALLAST, Reserve},
};
use crate::{
    StoreError,
    error::Context,
    output::{Area, Output, Turn},
    sys,
    tree::Tree,
};

/// The staged file or folder, in a partial folder.
pub(crate) const DATA: &[u8] = b"data";
const SETGID: u16 = 0o2000;
const DEFAULT_ACL: &str = "system.posix_acl_default";

/// A partial folder whose staged copy is ready for writing.
pub(crate) struct Staging {
    /// The partial folder's name.
    pub(crate) name: String,
    pub(crate) folder: File,
    pub(crate) abilities: Abilities,
    /// What the staged copy took when it was opened.
    pub(crate) usage: Usage,
    /// Whether the partial folder is new, so that every staged file is as this process left it.
    pub(crate) fresh: bool,
}

impl Staging {
    /// Creates or mends the partial folder `name`, and passes it to `then` with the staged copy.
    ///
    /// It refuses a `listing` that the file system cannot hold. After any failure, a new folder is removed again.
    pub(crate) fn open<T>(
        output: &Output,
        _: &Turn<'_>,
        name: &str,
        listing: &Listing,
        then: impl FnOnce(Self, Tree) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let (partials, path) = (output.area(Area::Partials)?, output.path_in(Area::Partials, name));
        let fresh = sys::stat(&partials, name).cannot("read", &path)?.is_none();
        let folder = sys::ensure_folder(&partials, name).cannot("create the folder", &path)?;
        inherit(&folder, &output.folder);
        let staged = Self::prepare(folder, name, listing, &output.target(listing.root().name), fresh);
        staged.and_then(|(staging, tree)| then(staging, tree)).inspect_err(|_| {
            if fresh {
                let _ = output.remove(Area::Partials, name);
            }
        })
    }

    fn prepare(
        folder: File,
        name: &str,
        listing: &Listing,
        target: &Path,
        fresh: bool,
    ) -> Result<(Self, Tree), StoreError> {
        let abilities = Abilities::probe(&folder, listing, target)?;
        let (tree, usage) = mend::prepare(&folder, listing, target, abilities)?;
        Ok((Self { name: name.into(), folder, abilities, usage, fresh }, tree))
    }
}

/// Makes `partial` hand down to new files what `output` would: its group, if it is setgid, and its default ACL.
///
/// The state folder inherited those when it was made, so this matters only where they have changed since. What
/// this user may not set stays as it is.
fn inherit(partial: &File, output: &File) {
    let acl_of = |folder: &File| {
        let mut acl = vec![0; rustix::fs::fgetxattr(folder, DEFAULT_ACL, &mut [0_u8; 0]).ok()?];
        rustix::fs::fgetxattr(folder, DEFAULT_ACL, &mut acl[..]).ok().map(|_| acl)
    };
    let _ = match (acl_of(output), acl_of(partial)) {
        (wanted, found) if wanted == found => Ok(()),
        (Some(acl), _) => rustix::fs::fsetxattr(partial, DEFAULT_ACL, &acl, XattrFlags::empty()),
        (None, _) => rustix::fs::fremovexattr(partial, DEFAULT_ACL),
    };
    let (Ok(wanted), Ok(found)) = (rustix::fs::fstat(output), rustix::fs::fstat(partial)) else { return };
    let setgid = sys::permissions(&wanted) & SETGID;
    if setgid != 0 && found.st_gid != wanted.st_gid {
        let _ = rustix::fs::fchown(partial, None, Some(Gid::from_raw(wanted.st_gid)));
    }
    if sys::permissions(&found) & SETGID != setgid {
        let _ = rustix::fs::fchmod(partial, sys::mode(0o700 | setgid));
    }
}
