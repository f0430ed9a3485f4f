//! Makes sure that a transfer fits before any of it is fetched.
//!
//! One file is allocated where it is staged. Allocating each file of a folder would double the cost of small
//! ones, so a ballast file holds a folder's space and shrinks as its blocks arrive.

use std::{
    fs::File,
    io,
    ops::Range,
    sync::{Mutex, PoisonError},
};

use ratecast_proto::Manifest;
use rustix::{fs::FallocateFlags, io::Errno};

use super::Usage;
use crate::{
    StoreError,
    error::Context,
    sys,
    tree::{Access, Tree},
};

pub(crate) const BALLAST: &str = "ballast";
/// Ballast is given back at least this much at a time, to keep truncations rare.
pub(super) const RELEASE_STEP: u64 = 16 << 20;
pub(super) const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

/// Space that is held for blocks still to come.
#[derive(Default)]
pub(crate) struct Reserve(Option<Mutex<Ballast>>);

struct Ballast {
    file: File,
    len: u64,
    /// What the blocks that have not been written to will need.
    promised: u64,
    per_block: u64,
    touched: Vec<bool>,
}

impl Reserve {
    /// Reserves what the staged copy in `partial` needs beyond `usage`, or nothing for a helper.
    pub(crate) fn take(
        partial: &File,
        tree: &Tree,
        manifest: &Manifest,
        usage: Usage,
        helper: bool,
    ) -> Result<Self, StoreError> {
        let (listing, path) = (manifest.listing(), tree.path());
        crate::walk::remove_all(partial, BALLAST).cannot("reserve space for", path)?;
        if helper {
            return Ok(Self::default());
        }
        let disk = rustix::fs::fstatfs(partial).cannot("reserve space for", path)?;
        let unit = (disk.f_frsize as u64).max(1);
        let total: u64 = listing.entries().map(|(_, entry)| entry.size().next_multiple_of(unit)).sum();
        let bytes = total.saturating_sub(usage.bytes);
        let inodes = u64::from(listing.count()).saturating_sub(usage.inodes);
        // A file system that reports a total of 0 has no such limit.
        for (limited, needed, available, unit) in [
            (
                disk.f_blocks > 0,
                bytes + manifest.encoded().len() as u64,
                disk.f_bavail.saturating_mul(unit),
                "bytes",
            ),
            (disk.f_files > 0, inodes, disk.f_ffree, "inodes"),
        ] {
            if limited && needed > available {
                return Err(StoreError::NoSpace { path: path.into(), needed, available, unit });
            }
        }
        // On tmpfs, allocating costs about as much as writing, so the check has to do.
        if bytes == 0 || disk.f_type == TMPFS_MAGIC {
            return Ok(Self::default());
        }
        if tree.folder().is_none() {
            tree.with_entry(listing, 0, Access::Write, |file| allocate(file, 0..listing.size()))?;
            return Ok(Self::default());
        }
        let file = sys::create(partial, BALLAST).cannot("reserve space for", path)?;
        allocate(&file, 0..bytes).inspect_err(|_| drop(file.set_len(0))).cannot("reserve space for", path)?;
        let blocks = manifest.geometry().blocks();
        let (per_block, touched) = (total.div_ceil(blocks.max(1).into()), vec![false; blocks as usize]);
        Ok(Self(Some(Mutex::new(Ballast { file, len: bytes, promised: bytes, per_block, touched }))))
    }

    /// Makes room for `block`, the first time that anything of it is written.
    pub(crate) fn release(&self, block: u32) {
        self.shrink(|ballast| match ballast.touched.get_mut(block as usize) {
            Some(touched) if !*touched => {
                *touched = true;
                ballast.per_block
            }
            _ => 0,
        });
    }

    pub(crate) fn release_all(&self) {
        self.shrink(|ballast| ballast.promised);
    }

    fn shrink(&self, by: impl FnOnce(&mut Ballast) -> u64) {
        let Some(ballast) = &self.0 else { return };
        let ballast = &mut *ballast.lock().unwrap_or_else(PoisonError::into_inner);
        let by = by(ballast);
        ballast.promised = ballast.promised.saturating_sub(by);
        if ballast.len > ballast.promised {
            ballast.len = ballast.promised.saturating_sub(RELEASE_STEP);
            // If this fails and the space was needed, the write that follows says so.
            let _ = ballast.file.set_len(ballast.len);
        }
    }
}

/// Returns false on a file system that cannot allocate space ahead.
pub(super) fn allocate(file: &File, range: Range<u64>) -> io::Result<bool> {
    let allocate =
        || rustix::fs::fallocate(file, FallocateFlags::empty(), range.start, range.end - range.start);
    match rustix::io::retry_on_intr(allocate) {
        Ok(()) => Ok(true),
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
        Err(error) => Err(error.into()),
    }
}
