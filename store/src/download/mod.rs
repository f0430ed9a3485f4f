//! One transfer arriving: its blocks and loose symbols go straight into a staged copy.

mod begin;
mod eviction;

use std::{
    fmt,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use ratecast_proto::{Geometry, Manifest, manifest::Piece};
use rustix::fs::OFlags;

use self::eviction::Evictor;
use crate::{
    Options, Role, SetAside, StoreError,
    error::Context,
    journal::{self, Journal, Record},
    output::{Area, Claim, Output, Phase, Turn},
    publish::{
        Publication,
        seal::{self, Sealer},
    },
    record::{Contents, Delivered},
    staging::{Reserve, Staging},
    sys,
    tree::{Access, Tree},
};

/// The part of the stream's last slot that lies past the stream's end, in a partial folder.
const OVERHANG: &str = "overhang";
/// How often a helper drops half of what it holds, to make room for one write.
pub(crate) const EVICTIONS: usize = 4;
/// RaptorQ's symbol ids have 24 bits.
const SYMBOL_IDS: u64 = 1 << 24;

/// What was already on disk when a download began. All of it has just been hashed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Resumed {
    /// The target is in place and identical.
    pub published: bool,
    /// The whole blocks, in order.
    pub blocks: Vec<u32>,
    /// The saved symbols of other blocks, by block and slot. No two overlap.
    pub runs: Vec<SavedRun>,
}

/// Symbols with consecutive ids, of a block that is not decoded yet, kept in consecutive slots of its region.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SavedRun {
    /// The block that they belong to.
    pub block: u32,
    /// The first slot. A block has one slot for each of its source symbols.
    pub slot: u32,
    /// The id of the first symbol.
    pub first_id: u32,
    /// The number of symbols, at least 1.
    pub count: u32,
    /// Whether they came from a minter.
    pub first_hand: bool,
}

impl SavedRun {
    pub(crate) fn fits(&self, geometry: Geometry) -> bool {
        self.fits_slots(geometry.symbols(self.block))
    }

    pub(crate) fn fits_slots(&self, slots: u32) -> bool {
        self.count > 0
            && self.slot.saturating_add(self.count) <= slots
            && u64::from(self.first_id) + u64::from(self.count) <= SYMBOL_IDS
    }

    /// Where it lies in the stream, and how many more of its bytes lie past the stream's end.
    fn place(&self, geometry: Geometry) -> (Range<u64>, usize) {
        let symbol_size = geometry.symbol_size() as u64;
        let start = geometry.block_range(self.block).start + u64::from(self.slot) * symbol_size;
        let end = start + u64::from(self.count) * symbol_size;
        (start..end.min(geometry.size()), end.saturating_sub(geometry.size()) as usize)
    }
}

/// A transfer that is being received, or has been. Dropping it keeps the partial data for a later resume.
///
/// Threads may work on different blocks at once.
pub struct Download {
    output: Arc<Output>,
    manifest: Arc<Manifest>,
    options: Options,
    claim: Arc<Claim>,
    /// The staged copy, which becomes the target without being opened again.
    tree: Tree,
    /// `None` if the target was already in place.
    partial: Option<Partial>,
    set_aside: OnceLock<SetAside>,
}

struct Partial {
    staging: Staging,
    journal: Journal,
    reserve: Reserve,
    /// Only a peer that has reserved nothing has one.
    evictor: Option<Evictor>,
    written: Vec<AtomicBool>,
}

impl Download {
    /// What is being received.
    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    /// Stores `block`, whose hash the caller has checked, over any runs saved for it.
    pub fn write_block(&self, block: u32, data: &[u8]) -> Result<(), StoreError> {
        let phase = self.claim.shared();
        let partial = self.receiving(*phase)?;
        self.making_room(partial, || self.store_block(partial, block, data))
    }

    /// Reads `block` into the empty `data`, and checks its hash. The result has room to be padded to a whole symbol.
    ///
    /// Before publishing, [`StoreError::Damaged`] is mended by forgetting the block and writing it again.
    pub fn read_block(&self, block: u32, mut data: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        if self.tree.read_block(&self.manifest, block, &mut data)? {
            Ok(data)
        } else {
            Err(self.tree.damaged())
        }
    }

    /// Stores each run's whole symbols in its slots. Runs of a block that is already written are ignored.
    pub fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), StoreError> {
        let phase = self.claim.shared();
        if *phase == Phase::Published {
            return Ok(());
        }
        let partial = self.receiving(*phase)?;
        self.making_room(partial, || self.store_runs(partial, runs))
    }

    fn store_runs(&self, partial: &Partial, runs: &[(SavedRun, Bytes)]) -> Result<(), StoreError> {
        let geometry = self.manifest.geometry();
        let mut records = Vec::with_capacity(runs.len());
        for (run, symbols) in runs {
            if !run.fits(geometry) || symbols.len() != run.count as usize * geometry.symbol_size() {
                return Err(self.tree.misuse("a run of symbols does not fit its block"));
            }
            if partial.is_written(run.block) {
                continue;
            }
            let (range, overhang) = run.place(geometry);
            let (inside, overhang) = symbols.split_at(symbols.len() - overhang);
            partial.prepare(run.block);
            self.write(range, inside, |_, _| Ok(()))?;
            if !overhang.is_empty() {
                let file = sys::open(&partial.staging.folder, OVERHANG, OFlags::WRONLY | OFlags::CREATE);
                file.and_then(|file| file.write_all_at(overhang, 0)).cannot("write", self.tree.path())?;
            }
            records.push(Record::Saved(*run, journal::digest(symbols)));
        }
        self.record(partial, &records)
    }

    /// Reads back a saved run, or any part of one. It fails once the run's block is written.
    pub fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, StoreError> {
        let phase = self.claim.shared();
        let partial = self.receiving(*phase)?;
        if !run.fits(self.manifest.geometry()) || partial.is_written(run.block) {
            return Err(self.tree.misuse("a run of symbols was asked for that is not saved"));
        }
        let mut symbols = Vec::new();
        match read_run(&self.tree, &partial.staging.folder, &self.manifest, run, &mut symbols) {
            Err(error) if error.is_absence() => Err(self.tree.damaged()),
            other => other.map(|()| symbols),
        }
    }

    /// Drops the saved runs of `block` and its written mark. After publishing there is nothing to drop.
    pub fn forget_block(&self, block: u32) -> Result<(), StoreError> {
        let phase = self.claim.shared();
        if *phase == Phase::Published {
            return Ok(());
        }
        let partial = self.receiving(*phase)?;
        let written = partial.written.get(block as usize);
        written.ok_or_else(|| self.tree.misuse("the block is past the end"))?.store(false, SeqCst);
        self.record(partial, &[Record::Forgotten(block)])
    }

    /// Makes the finished copy durable, gives it its final name in one step, and returns that path.
    ///
    /// Calling it again, or on a target that was already in place, does nothing. After a failure on disk the
    /// download is closed, and the next [`begin`](crate::OutputDir::begin) resumes with every good block.
    pub fn publish(&self) -> Result<PathBuf, StoreError> {
        self.publish_while(&|| true)
    }

    /// Like [`publish`](Self::publish), but replaces nothing if `proceed` returns false once the copy is flushed.
    pub fn publish_while(&self, proceed: &dyn Fn() -> bool) -> Result<PathBuf, StoreError> {
        self.output.ensure_current()?;
        let turn = self.output.turn(self.manifest.name())?;
        let mut phase = self.claim.exclusive(&turn);
        if *phase != Phase::Published {
            let partial = self.receiving(*phase)?;
            if self.options.role == Role::Relay {
                return Err(self.tree.misuse("a peer that only relays cannot publish"));
            }
            if partial.evictor.as_ref().is_some_and(Evictor::has_evicted) {
                return Err(StoreError::io("keep all of", self.tree.path(), rustix::io::Errno::NOSPC));
            }
            if !partial.written.iter().all(|written| written.load(SeqCst)) {
                return Err(self.tree.misuse("it was to be published with blocks missing"));
            }
            *phase = Phase::Closed;
            let set_aside =
                self.seal_and_publish(&turn, partial, proceed).map_err(|error| self.output.explain(error))?;
            if let Some(set_aside) = set_aside.or(self.output.take_untold(&turn)) {
                let _ = self.set_aside.set(set_aside);
            }
            *phase = Phase::Published;
        }
        Ok(self.tree.path().into())
    }

    /// What publishing moved out of the copy's way.
    pub fn set_aside(&self) -> Option<&SetAside> {
        self.set_aside.get()
    }

    /// Removes the partial data and closes the download. A published copy stays.
    pub fn discard(&self) -> Result<(), StoreError> {
        let Some(partial) = &self.partial else { return Ok(()) };
        let turn = self.output.turn(self.manifest.name())?;
        let mut phase = self.claim.exclusive(&turn);
        if *phase == Phase::Published {
            return Ok(());
        }
        *phase = Phase::Closed;
        drop(phase);
        partial.reserve.release_all();
        self.output.remove_idle(&turn, Area::Partials, &partial.staging.name).map(drop)
    }

    fn seal_and_publish(
        &self,
        turn: &Turn<'_>,
        partial: &Partial,
        proceed: &dyn Fn() -> bool,
    ) -> Result<Option<SetAside>, StoreError> {
        let Self { output, manifest, tree, .. } = self;
        let (listing, geometry, staging) = (manifest.listing(), manifest.geometry(), &partial.staging);
        partial.reserve.release_all();
        let mut sealed = vec![false; listing.count() as usize];
        if staging.fresh && tree.folder().is_some() {
            for piece in (0..geometry.blocks()).flat_map(|block| listing.pieces(geometry.block_range(block)))
            {
                sealed[piece.entry as usize] = seal::is_sealed_early(&listing.entry(piece.entry), piece);
            }
        }
        let (sealer, overwrite) = (self.sealer(partial), self.options.overwrite);
        sealer.seal_files(tree, &sealed)?;
        let delivered = overwrite.then(|| Delivered::load(output, &output.folder, manifest.name())).flatten();
        let contents = Contents::Manifest(manifest.clone());
        Publication {
            output,
            turn,
            staging,
            tree,
            sealer,
            contents,
            delivered,
            shared: Vec::new(),
            overwrite,
        }
        .publish(proceed)
    }

    fn sealer(&self, partial: &Partial) -> Sealer<'_> {
        Sealer { listing: self.manifest.listing(), abilities: partial.staging.abilities, archive: None }
    }

    /// Runs `write`. A helper whose disk is full drops older blocks until it succeeds.
    fn making_room(
        &self,
        partial: &Partial,
        write: impl Fn() -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut result = write();
        for _ in 0..EVICTIONS {
            let Some(evictor) =
                partial.evictor.as_ref().filter(|_| result.as_ref().is_err_and(StoreError::is_shortage))
            else {
                break;
            };
            for block in evictor.evict(&self.tree, &self.manifest) {
                partial.written[block as usize].store(false, SeqCst);
            }
            result = write();
        }
        result
    }

    fn receiving(&self, phase: Phase) -> Result<&Partial, StoreError> {
        let partial = self.partial.as_ref().filter(|_| phase == Phase::Receiving);
        partial.ok_or_else(|| self.tree.misuse("the download has ended"))
    }

    fn store_block(&self, partial: &Partial, block: u32, data: &[u8]) -> Result<(), StoreError> {
        let geometry = self.manifest.geometry();
        if block >= geometry.blocks() || data.len() != geometry.block_len(block) {
            return Err(self.tree.misuse("a block has the wrong number or length"));
        }
        partial.prepare(block);
        self.write(geometry.block_range(block), data, |file, piece| {
            if self.options.role == Role::Receiver {
                seal::start_flushing(file, piece);
            }
            let entry = self.manifest.listing().entry(piece.entry);
            if seal::is_sealed_early(&entry, piece) {
                self.sealer(partial).seal(file, piece.entry)
            } else {
                Ok(())
            }
        })?;
        self.record(partial, &[Record::Written(block)])?;
        partial.written[block as usize].store(true, SeqCst);
        Ok(())
    }

    /// Spreads `data` over the files that hold `range` of the stream, and calls `then` on each.
    fn write(
        &self,
        range: Range<u64>,
        mut data: &[u8],
        then: impl Fn(&File, Piece) -> io::Result<()>,
    ) -> Result<(), StoreError> {
        let listing = self.manifest.listing();
        for piece in listing.pieces(range) {
            let bytes;
            (bytes, data) = data.split_at(piece.len);
            self.tree
                .with_entry(listing, piece.entry, Access::Write, |file| {
                    file.write_all_at(bytes, piece.offset)?;
                    then(file, piece)
                })
                .map_err(|error| self.output.explain(error))?;
        }
        Ok(())
    }

    fn record(&self, partial: &Partial, records: &[Record]) -> Result<(), StoreError> {
        partial.journal.append(records).cannot("record the progress of", self.tree.path())
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Download").field("manifest", &self.manifest).finish_non_exhaustive()
    }
}

impl Partial {
    /// Comes before each write to `block`.
    fn prepare(&self, block: u32) {
        self.reserve.release(block);
        self.evictor.iter().for_each(|evictor| evictor.touch(block));
    }

    fn is_written(&self, block: u32) -> bool {
        self.written.get(block as usize).is_some_and(|written| written.load(SeqCst))
    }
}

/// Appends the symbols of `run`, which fits the geometry, to `buffer`.
fn read_run(
    tree: &Tree,
    partial: &File,
    manifest: &Manifest,
    run: &SavedRun,
    buffer: &mut Vec<u8>,
) -> Result<(), StoreError> {
    let (range, overhang) = run.place(manifest.geometry());
    tree.read(manifest.listing(), range, buffer)?;
    if overhang > 0 {
        let file = sys::open(partial, OVERHANG, OFlags::RDONLY);
        file.and_then(|file| sys::read_onto(&file, 0, overhang, buffer)).cannot("read", tree.path())?;
    }
    Ok(())
}
