//! The two trees that an assembly reads: the target as it is, and the staged copy once there has to be one.

use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc, Mutex, OnceLock, RwLockReadGuard,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use ratecast_content::{Catalog, FileData};
use ratecast_proto::manifest::Listing;

use super::staged::Staged;
use crate::{
    Change, Difference, Options, PackFolder, StoreError,
    output::{Claim, Output, Phase, Turn},
    publish::Archive,
    sparse::Reader,
    target,
    tree::{Access, Tree},
};

pub(super) struct Copies {
    pub(super) output: Arc<Output>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) options: Options,
    pub(super) archive: Option<Arc<Archive>>,
    pub(super) partial_name: String,
    pub(super) claim: Arc<Claim>,
    pub(super) pack: PackFolder,
    /// The target, if it is of the right type. It is only ever read, and is closed once it has been replaced.
    pub(super) target: Mutex<Option<Arc<Tree>>>,
    /// It stays empty for as long as the target may turn out identical.
    pub(super) staged: OnceLock<Staged>,
    /// For each entry, whether its bytes are to be read from the target.
    pub(super) in_place: Vec<AtomicBool>,
    pub(super) stopped: AtomicBool,
}

impl Copies {
    pub(super) fn listing(&self) -> &Listing {
        self.catalog.outline().listing()
    }

    pub(super) fn path(&self) -> PathBuf {
        self.output.target(self.catalog.outline().name())
    }

    pub(super) fn target(&self) -> Option<Arc<Tree>> {
        super::lock(&self.target).clone()
    }

    pub(super) fn is_in_place(&self, entry: u32) -> bool {
        self.in_place[entry as usize].load(SeqCst)
    }

    pub(super) fn set_in_place(&self, entry: u32, in_place: bool) {
        self.in_place[entry as usize].store(in_place, SeqCst);
    }

    /// Makes the staged copy, since `entry` of the target has `change`. Without `overwrite` that is an error.
    pub(super) fn stage_because(&self, entry: u32, change: Change) -> Result<(), StoreError> {
        if self.staged.get().is_some() {
            return Ok(());
        }
        if !self.options.overwrite {
            let listing = self.listing();
            return Err(target::differs(
                &self.path(),
                Difference::new(listing, &listing.path(entry), change),
            ));
        }
        let turn = self.output.turn(self.catalog.outline().name())?;
        self.proceed().and_then(|()| self.stage(&turn))
    }

    pub(super) fn stage(&self, turn: &Turn<'_>) -> Result<(), StoreError> {
        let outline = self.catalog.outline();
        target::check_replaceable(&self.output, outline.name())?;
        let staged = Staged::open(&self.output, turn, &self.partial_name, outline, self.archive.clone())?;
        self.pack.draw_on(self.staged.get_or_init(|| staged).allowance.clone());
        Ok(())
    }

    /// Appends a range of the stream to `buffer`, from whichever tree has each file.
    pub(super) fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), StoreError> {
        let target = self.target();
        for piece in self.listing().pieces(stream) {
            let mut read = |in_place: bool| {
                let tree =
                    if in_place { target.as_deref() } else { self.staged.get().map(|staged| &staged.tree) };
                let tree = tree.ok_or_else(|| self.misuse("a chunk was asked for that is not held"))?;
                tree.with_entry(self.listing(), piece.entry, Access::Read, |file| {
                    Reader(file).read(piece.offset, piece.len, buffer)
                })
            };
            let in_place = self.is_in_place(piece.entry);
            let result = match read(in_place) {
                // Publishing took the target apart meanwhile.
                Err(_) if in_place && !self.is_in_place(piece.entry) => read(false),
                other => other,
            };
            result.map_err(|error| {
                if error.is_absence() { StoreError::Damaged { path: self.path() } } else { error }
            })?;
        }
        Ok(())
    }

    /// Keeps the assembly open for writing while the guard lives. No turn may be taken meanwhile.
    pub(super) fn receiving(&self) -> Result<RwLockReadGuard<'_, Phase>, StoreError> {
        let phase = self.claim.shared();
        if *phase == Phase::Receiving { Ok(phase) } else { Err(self.misuse("the download has ended")) }
    }

    /// Fails once the assembly has been stopped or has ended.
    pub(super) fn proceed(&self) -> Result<(), StoreError> {
        self.check_stop().and_then(|()| self.receiving().map(drop))
    }

    pub(super) fn check_stop(&self) -> Result<(), StoreError> {
        if self.stopped.load(SeqCst) { Err(StoreError::Aborted { path: self.path() }) } else { Ok(()) }
    }

    pub(super) fn target_changed(&self, entry: u32) -> StoreError {
        StoreError::TargetChanged { path: crate::sys::join(&self.path(), &self.listing().path(entry)) }
    }

    pub(super) fn misuse(&self, reason: &'static str) -> StoreError {
        StoreError::Misuse { path: self.path(), reason }
    }
}
