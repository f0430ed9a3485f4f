//! Holds space for a copy whose size on disk becomes known bit by bit, as its catalog arrives.

use std::{
    fs::File,
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
};

use super::{
    Staging,
    space::{BALLAST, RELEASE_STEP, TMPFS_MAGIC, allocate},
};
use crate::{StoreError, error::Context, sys};

/// A ballast file that grows with each promise, and shrinks as the promised bytes are written.
pub(crate) struct Allowance {
    ballast: File,
    /// What the file system rounds a file's size up to.
    unit: u64,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    /// The ballast's length.
    held: u64,
    /// What is still to be written.
    promised: u64,
    /// How much of that an earlier attempt has allocated already.
    credit: u64,
    /// What loose symbols take, which is freed as the promised bytes are written.
    lent: u64,
}

impl Books {
    fn wanted(&self) -> u64 {
        self.promised.saturating_sub(self.lent)
    }
}

impl Allowance {
    /// Checks that the file system has `inodes` for the copy at `path`.
    pub(crate) fn open(staging: &Staging, inodes: u64, path: &Path) -> Result<Self, StoreError> {
        let ballast = sys::create(&staging.folder, BALLAST).cannot("reserve space for", path)?;
        let disk = rustix::fs::fstatfs(&ballast).cannot("reserve space for", path)?;
        let needed = inodes.saturating_sub(staging.usage.inodes);
        // A file system that reports a total of 0 has no such limit.
        if disk.f_files > 0 && needed > disk.f_ffree {
            return Err(StoreError::NoSpace {
                path: path.into(),
                needed,
                available: disk.f_ffree,
                unit: "inodes",
            });
        }
        let books = Mutex::new(Books { credit: staging.usage.bytes, ..Books::default() });
        Ok(Self { ballast, unit: (disk.f_frsize as u64).max(1), books })
    }

    /// The space that `len` bytes at `offset` take, in a file of `size` bytes.
    pub(crate) fn cost(&self, size: u64, offset: u64, len: u64) -> u64 {
        len + if offset + len == size { size.next_multiple_of(self.unit) - size } else { 0 }
    }

    /// Holds `bytes` more. A refusal counts `later` too, which is the most that may be asked for afterwards.
    pub(crate) fn promise(&self, bytes: u64, later: u64, path: &Path) -> Result<(), StoreError> {
        let books = &mut *self.books();
        let credited = bytes.min(books.credit);
        let wanted = (books.promised + bytes - credited).saturating_sub(books.lent);
        if wanted > books.held {
            let disk = rustix::fs::fstatfs(&self.ballast).cannot("reserve space for", path)?;
            let available = disk.f_bavail.saturating_mul(self.unit).saturating_add(books.held);
            if disk.f_blocks > 0 && wanted > available {
                let unit = if later == 0 { "bytes" } else { "bytes at most," };
                return Err(StoreError::NoSpace {
                    path: path.into(),
                    needed: wanted + later,
                    available,
                    unit,
                });
            }
            // On tmpfs, allocating costs about as much as writing, so the check has to do.
            if disk.f_type != TMPFS_MAGIC {
                let allocated = allocate(&self.ballast, books.held..wanted);
                let allocated = allocated.inspect_err(|_| drop(self.ballast.set_len(books.held)));
                if allocated.cannot("reserve space for", path)? {
                    books.held = wanted;
                }
            }
        }
        books.credit -= credited;
        books.promised += bytes - credited;
        Ok(())
    }

    /// Makes room for promised `bytes`, which are about to be written.
    pub(crate) fn spend(&self, bytes: u64) {
        self.change(|books| books.promised = books.promised.saturating_sub(bytes));
    }

    /// Makes room for loose symbols, which take `bytes` in all.
    pub(crate) fn lend(&self, bytes: u64) {
        self.change(|books| books.lent = bytes);
    }

    fn change(&self, change: impl FnOnce(&mut Books)) {
        let books = &mut *self.books();
        change(books);
        if books.held > books.wanted() {
            books.held = books.wanted().saturating_sub(RELEASE_STEP);
            // If this fails and the space was needed, the write that follows says so.
            let _ = self.ballast.set_len(books.held);
        }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
