//! Keeps a second process out of an output folder.

use std::{
    fs::{File, TryLockError},
    path::Path,
};

use rustix::{
    fs::{FlockOperation, OFlags, Stat},
    io::Errno,
};

use crate::{
    StoreError,
    error::{Context, show},
    sys,
};

pub(super) const FILE: &str = "lock";

/// The kernel releases it when the process dies, so it is never stale.
#[derive(Debug)]
pub(super) struct Lock(File);

impl Lock {
    /// Locks the state folder of `dir` with `flock`, or with `fcntl` on a file system that lacks it.
    pub(super) fn take(state: &File, dir: &Path) -> Result<Self, StoreError> {
        let file = sys::open(state, FILE, OFlags::RDWR | OFlags::CREATE).cannot("lock", dir)?;
        let locked = match file.try_lock() {
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => Err(Errno::AGAIN),
            Err(TryLockError::Error(_)) => {
                rustix::fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)
            }
        };
        match locked {
            Ok(()) => {}
            Err(Errno::AGAIN | Errno::ACCESS) => return Err(StoreError::Locked { path: dir.into() }),
            Err(Errno::NOSYS | Errno::OPNOTSUPP | Errno::NOLCK | Errno::INVAL) => tracing::warn!(
                "the file system of {} has no locks; make sure that no other ratecast receives into it",
                show(dir)
            ),
            Err(cause) => return Err(StoreError::io("lock", dir, cause)),
        }
        Ok(Self(file))
    }

    /// Whether `stat` is of the file that this holds.
    pub(super) fn is_on(&self, stat: &Stat) -> bool {
        rustix::fs::fstat(&self.0).is_ok_and(|held| sys::same_file(&held, stat))
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child process that is being started shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
