//! The real disk, behind the traits that the state machine uses.

use std::{
    fs::File,
    io::ErrorKind,
    ops::Range,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use ratecast_content::{Outline, Span};
use ratecast_source_node::{Blocks, DiskError, Files};
use ratecast_store::{Options, OutputDir, PlainSource, Resumed, Role, SavedRun, Source, StoreError};
use ratecast_wire::{Manifest, blocks::BlockIndex, control::Duty, text::printable};

use crate::{Cancellation, Disk, Download};

pub(super) struct SourceFiles {
    source: Source,
    /// The file of compressed blocks, once one has been made, and how many bytes it has.
    spool: OnceLock<Option<File>>,
    spooled: AtomicU64,
}

struct Scanned(PlainSource);

pub(super) struct Folder {
    dir: OutputDir,
    /// What the peer's flags ask for. Each transfer sets its own role.
    options: Options,
}

struct Staged {
    download: ratecast_store::Download,
    cancellation: Cancellation,
}

/// Sorts an error by what the node can do about it.
fn sorted<T>(result: Result<T, StoreError>) -> Result<T, DiskError> {
    result.map_err(|error| {
        let kind = match &error {
            StoreError::NoSpace { .. } => DiskError::Full,
            StoreError::Io { cause, .. } => match cause.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => DiskError::Full,
                _ => DiskError::Io,
            },
            StoreError::Locked { .. } | StoreError::OutputMoved { .. } => DiskError::Io,
            StoreError::TargetDiffers { .. }
            | StoreError::TargetAppeared { .. }
            | StoreError::Irreplaceable { .. }
            | StoreError::Mounted { .. } => DiskError::TargetInTheWay,
            StoreError::Damaged { .. }
            | StoreError::TargetChanged { .. }
            | StoreError::SourceChanged { .. } => DiskError::Damaged,
            StoreError::Aborted { .. } => return DiskError::Cancelled,
            _ => DiskError::Unsupported,
        };
        kind(error.to_string())
    })
}

impl SourceFiles {
    pub(super) fn new(source: Source) -> Self {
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

impl Folder {
    pub(super) fn new(dir: OutputDir, options: Options) -> Self {
        Self { dir, options }
    }
}

impl Disk for Folder {
    fn assemble(
        &self,
        _: Arc<ratecast_content::Catalog>,
        _: crate::AssemblyOptions,
        _: Cancellation,
    ) -> Result<Arc<dyn crate::Assembly>, DiskError> {
        Err(DiskError::Unsupported("this build does not offer packed transfers".into()))
    }

    fn begin(
        &self,
        manifest: Arc<Manifest>,
        duty: Duty,
        cancellation: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        let role = match duty {
            Duty::Receive => Role::Receiver,
            Duty::Help => Role::Helper,
            Duty::RelayOnly => Role::Relay,
        };
        let options = Options { role, ..self.options };
        let (download, resumed) =
            sorted(self.dir.begin_while(manifest, options, &|| !cancellation.is_cancelled()))?;
        Ok((Arc::new(Staged { download, cancellation }), resumed))
    }
}

impl Blocks for Staged {
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        sorted(self.download.read_block(block.0, buffer))
    }
}

impl Download for Staged {
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool {
        self.download.manifest().check_block(block.0, data)
    }

    fn write_block(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        sorted(self.download.write_block(block.0, data))
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        sorted(self.download.save_runs(runs))
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        sorted(self.download.load_run(run))
    }

    fn forget_block(&self, block: BlockIndex) -> Result<(), DiskError> {
        sorted(self.download.forget_block(block.0))
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        sorted(self.download.publish_while(&|| !self.cancellation.is_cancelled()))
    }

    fn set_aside(&self) -> Option<String> {
        self.download.set_aside().map(|set_aside| printable(set_aside.path.as_os_str().as_bytes()))
    }

    fn discard(&self) -> Result<(), DiskError> {
        sorted(self.download.discard())
    }
}
