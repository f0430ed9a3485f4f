//! The temporary file in which a source keeps its compressed blocks.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use ratecast_source_node::DiskError;

#[derive(Default)]
pub(super) struct Spool {
    /// It is made for the first block, and is `None` if that has failed.
    file: OnceLock<Option<File>>,
    len: AtomicU64,
}

impl Spool {
    /// Appends `frame` and returns where, or `None` if there is no room for it. Calls must not overlap.
    pub(super) fn keep(&self, frame: &[u8], create: impl FnOnce() -> io::Result<File>) -> Option<u64> {
        let warn =
            |error: &_| tracing::warn!("nothing is compressed, as no temporary file can be made: {error}");
        let file = self.file.get_or_init(|| create().inspect_err(warn).ok()).as_ref()?;
        // Half of what was free stays free for the machine's other users.
        let place = self.len.load(Ordering::Relaxed);
        let free =
            rustix::fs::fstatvfs(file).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        (place < free && file.write_all_at(frame, place).is_ok())
            .then(|| self.len.fetch_add(frame.len() as u64, Ordering::Relaxed))
    }

    /// Appends the `len` bytes at `place` to `buffer`.
    pub(super) fn read(&self, place: u64, len: usize, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        let start = buffer.len();
        buffer.resize(start + len, 0);
        let file = self.file.get().and_then(Option::as_ref).ok_or(ErrorKind::NotFound.into());
        file.and_then(|file| file.read_exact_at(&mut buffer[start..], place)).map_err(|error| {
            DiskError::Io(format!("cannot read the temporary file of compressed data: {error}"))
        })
    }
}
