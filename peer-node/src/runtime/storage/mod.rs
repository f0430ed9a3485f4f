//! The real disk, behind the traits that the state machine uses.

mod assembly;
mod source;
mod spool;
mod stand_in;

use std::{io::ErrorKind, os::unix::ffi::OsStrExt, path::PathBuf, sync::Arc};

use bytes::Bytes;
use ratecast_content::Catalog;
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Options, OutputDir, Resumed, Role, SavedRun, SetAside, StoreError};
use ratecast_wire::{
    Manifest,
    blocks::BlockIndex,
    control::Duty,
    manifest::{Entry, Kind},
    text::printable,
};

use self::assembly::Assembling;
pub(super) use self::{
    source::SourceFiles,
    stand_in::{OwnBlocks, OwnFiles},
};
use super::replace::{Permit, Replace};
use crate::{Assembly, AssemblyOptions, Cancellation, Disk, Download};

pub(super) struct Folder {
    dir: OutputDir,
    /// What the peer's flags ask for. Each transfer sets its own role.
    options: Options,
    replace: Replace,
    files_only: bool,
}

struct Staged {
    download: ratecast_store::Download,
    permit: Permit,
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
            | StoreError::Edited { .. }
            | StoreError::NotDelivered { .. }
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

fn place_of(set_aside: &SetAside) -> String {
    printable(set_aside.path.as_os_str().as_bytes())
}

impl Folder {
    pub(super) fn new(dir: OutputDir, options: Options, replace: Replace, files_only: bool) -> Self {
        Self { dir, options, replace, files_only }
    }

    fn check_kind(&self, root: Entry<'_>) -> Result<(), DiskError> {
        if !self.files_only || matches!(root.kind, Kind::File { .. }) {
            return Ok(());
        }
        Err(DiskError::Unsupported(
            "--stdout takes one file, and a folder was sent; leave the flag out, or send `tar c FOLDER | ratecast send -`".into(),
        ))
    }

    /// The options for receiving `name` in `role`, and the permit that explains a refusal and is confirmed at the end.
    fn admit(&self, name: &[u8], role: Role) -> Result<(Options, Permit), DiskError> {
        let replace = if role == Role::Relay { Replace::Never } else { self.replace };
        let permit = sorted(Permit::ask(replace, &self.dir, name))?;
        Ok((Options { role, overwrite: permit.allows_overwriting(), ..self.options }, permit))
    }
}

impl Disk for Folder {
    fn assemble(
        &self,
        catalog: Arc<Catalog>,
        options: AssemblyOptions,
    ) -> Result<Arc<dyn Assembly>, DiskError> {
        self.check_kind(catalog.outline().listing().root())?;
        let role = if options.relay_only { Role::Relay } else { Role::Receiver };
        let checksum = options.checksum || self.options.checksum;
        let (admitted, permit) = self.admit(catalog.outline().name(), role)?;
        let assembly = self.dir.assemble(catalog, options.pack, Options { checksum, ..admitted });
        Ok(Arc::new(Assembling::new(sorted(assembly.map_err(|error| permit.explain(error)))?, permit)))
    }

    fn begin(
        &self,
        manifest: Arc<Manifest>,
        duty: Duty,
        cancellation: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        self.check_kind(manifest.listing().root())?;
        let role = match duty {
            Duty::Receive => Role::Receiver,
            Duty::Help => Role::Helper,
            Duty::RelayOnly => Role::Relay,
        };
        let (options, permit) = self.admit(manifest.name(), role)?;
        let begun = self.dir.begin_while(manifest, options, &|| !cancellation.is_cancelled());
        let (download, resumed) = sorted(begun.map_err(|error| permit.explain(error)))?;
        Ok((Arc::new(Staged { download, permit, cancellation }), resumed))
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
        sorted(self.permit.confirm())?;
        sorted(self.download.publish_while(&|| !self.cancellation.is_cancelled()))
    }

    fn set_aside(&self) -> Option<String> {
        self.download.set_aside().map(place_of)
    }

    fn discard(&self) -> Result<(), DiskError> {
        sorted(self.download.discard())
    }
}
