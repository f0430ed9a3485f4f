//! A real tree as a source sends it.

use std::{
    fs::File,
    io::ErrorKind,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use ratecast_content::{Outline, Span};
use ratecast_source_node::{Blocks, DiskError, Files};
use ratecast_store::{PlainSource, Source};
use ratecast_wire::{Manifest, blocks::BlockIndex};

use super::sorted;

pub(crate) struct SourceFiles {
    source: Source,
    /// The file of compressed blocks, once one has been made, and how many bytes it has.
    spool: OnceLock<Option<File>>,
    spooled: AtomicU64,
}

struct Scanned(PlainSource);

impl SourceFiles {
    pub(crate) fn new(source: Source) -> Self {
        Self { source, spool: OnceLock::new(), spooled: AtomicU64::new(0) }
    }

    fn spool_file(&self) -> Option<&File> {
        let warn =
            |error: &_| tracing::warn!("nothing is compressed, as no temporary file can be made: {error}");
        self.spool.get_or_init(|| self.source.spool().inspect_err(warn).ok()).as_ref()
    }
}

impl Files for SourceFiles {
    fn outline(&self) -> Arc<Outline> {
        self.source.outline().clone()
    }

    fn next_spans(&self) -> Result<Vec<Span>, DiskError> {
        sorted(self.source.next_spans())
    }

    fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        sorted(self.source.read(stream, buffer))
    }

    fn changed(&self, stream_offset: u64) -> DiskError {
        DiskError::Damaged(self.source.changed(stream_offset).to_string())
    }

    fn spool(&self, frame: &[u8]) -> Option<u64> {
        let file = self.spool_file()?;
        // Half of what was free stays free for the machine's other users.
        let place = self.spooled.load(Ordering::Relaxed);
        let free =
            rustix::fs::fstatvfs(file).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        (place < free && file.write_all_at(frame, place).is_ok())
            .then(|| self.spooled.fetch_add(frame.len() as u64, Ordering::Relaxed))
    }

    fn unspool(&self, place: u64, len: usize, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        let start = buffer.len();
        buffer.resize(start + len, 0);
        let file = self.spool_file().ok_or(ErrorKind::NotFound.into());
        file.and_then(|file| file.read_exact_at(&mut buffer[start..], place)).map_err(|error| {
            DiskError::Io(format!("cannot read the temporary file of compressed data: {error}"))
        })
    }

    fn plain(
        &self,
        proceed: &(dyn Fn() -> bool + Sync),
    ) -> Result<(Arc<Manifest>, Arc<dyn Blocks>), DiskError> {
        let plain = sorted(self.source.plain(&|_, _| proceed()))?;
        Ok((plain.manifest().clone(), Arc::new(Scanned(plain))))
    }
}

impl Blocks for Scanned {
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        sorted(self.0.read_block(block.0, buffer))
    }
}
