//! Owners, setuid and setgid bits, and extended attributes, for a tree that both sides want archived.

use std::{
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use ratecast_content::{Attributes, Outline};
use rustix::fs::{AtFlags, Gid, Stat, Uid, XattrFlags};

use crate::tree::Tree;

/// Applies an outline's attributes as far as this user and this file system allow.
pub(crate) struct Archive {
    outline: Arc<Outline>,
    /// The entries that did not get all of theirs.
    incomplete: AtomicU64,
}

impl Archive {
    /// `None` if the outline has no attributes.
    pub(crate) fn of(outline: &Arc<Outline>) -> Option<Self> {
        outline.attributes(0).map(|_| Self { outline: outline.clone(), incomplete: AtomicU64::new(0) })
    }

    pub(crate) fn incomplete(&self) -> u64 {
        self.incomplete.load(Relaxed)
    }

    /// Returns the setuid and setgid bits that are safe to set: those whose user or group the entry now has.
    pub(super) fn apply(&self, file: &File, entry: u32) -> u16 {
        let Some(attributes) = self.outline.attributes(entry) else { return 0 };
        let (user, group) = ids(attributes);
        let has_user = user.is_some() && rustix::fs::fchown(file, user, None).is_ok();
        let has_group = group.is_some() && rustix::fs::fchown(file, None, group).is_ok();
        // A change of owner drops capabilities, so they come after it.
        let set = |(name, value): &&(bytes::Bytes, bytes::Bytes)| {
            rustix::fs::fsetxattr(file, &name[..], value, XattrFlags::empty()).is_ok()
        };
        let has_extended = attributes.extended.iter().filter(set).count() == attributes.extended.len();
        self.incomplete.fetch_add(u64::from(!(has_user && has_group && has_extended)), Relaxed);
        (if has_user { 0o4000 } else { 0 }) | (if has_group { 0o2000 } else { 0 })
    }

    /// A symlink gets only its owner.
    pub(super) fn apply_to_link(&self, tree: &Tree, path: &[u8], entry: u32) {
        let Some(attributes) = self.outline.attributes(entry) else { return };
        let (user, group) = ids(attributes);
        let owned = rustix::fs::chownat(tree, path, user, group, AtFlags::SYMLINK_NOFOLLOW).is_ok();
        self.incomplete.fetch_add(u64::from(!owned || !attributes.extended.is_empty()), Relaxed);
    }

    /// Whether an entry with `stat` has what it is due. `open` opens it, unless it is a symlink.
    pub(crate) fn is_applied(&self, entry: u32, stat: &Stat, open: impl FnOnce() -> Option<File>) -> bool {
        let Some(attributes) = self.outline.attributes(entry) else { return true };
        let has_all = |file: File| {
            let mut names = vec![0; 64 << 10];
            let len = rustix::fs::flistxattr(&file, &mut names[..]).unwrap_or(0);
            // The system adds security labels and ACLs of its own, but never these.
            let is_stale = |name: &[u8]| {
                (name.starts_with(b"user.") || name == b"security.capability")
                    && !attributes.extended.iter().any(|(wanted, _)| wanted == name)
            };
            !names[..len].split(|&byte| byte == 0).any(is_stale)
                && attributes.extended.iter().all(|(name, value)| {
                    let mut found = vec![0; value.len() + 1];
                    rustix::fs::fgetxattr(&file, &name[..], &mut found[..])
                        .is_ok_and(|len| found[..len] == **value)
                })
        };
        let is_link = crate::sys::file_type(stat) == rustix::fs::FileType::Symlink;
        let mode = self.outline.listing().entry(entry).mode;
        (stat.st_uid, stat.st_gid) == (attributes.uid, attributes.gid)
            && (is_link || (crate::sys::permissions(stat) & mode == mode && open().is_some_and(has_all)))
    }
}

/// The highest number means "no change" to `chown`, and is nobody's.
fn ids(attributes: &Attributes) -> (Option<Uid>, Option<Gid>) {
    let real = |id| Some(id).filter(|&id| id != u32::MAX);
    (real(attributes.uid).map(Uid::from_raw), real(attributes.gid).map(Gid::from_raw))
}
