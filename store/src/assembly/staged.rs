//! The staged copy of an assembly: writes parts of the stream into its files.

use std::{
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use ratecast_content::{Outline, Placed};
use ratecast_proto::manifest::Listing;
use rustix::fs::OFlags;

use crate::{
    StoreError,
    error::Context,
    journal,
    output::{Output, Turn},
    publish::{
        Archive,
        seal::{self, Sealer},
    },
    sparse,
    staging::{Allowance, DATA, Staging},
    sys,
    tree::{Access, Tree},
};

pub(super) struct Staged {
    outline: Arc<Outline>,
    pub(super) staging: Staging,
    pub(super) tree: Tree,
    pub(super) allowance: Arc<Allowance>,
    archive: Option<Arc<Archive>>,
    /// It stays empty. Its mtime tells the sweep when the copy last grew.
    journal: File,
    /// For each entry, whether it was written whole and has its mode and mtime.
    sealed: Vec<AtomicBool>,
}

impl Staged {
    /// Creates or mends the partial folder `name`.
    pub(super) fn open(
        output: &Output,
        turn: &Turn<'_>,
        name: &str,
        outline: &Arc<Outline>,
        archive: Option<Arc<Archive>>,
    ) -> Result<Self, StoreError> {
        let listing = outline.listing();
        drop_further_names(output, name, outline);
        Staging::open(output, turn, name, listing, |staging, tree| {
            let allowance = Arc::new(Allowance::open(&staging, listing.count().into(), tree.path())?);
            let journal = sys::open(&staging.folder, journal::FILE, OFlags::WRONLY | OFlags::CREATE);
            let journal = journal.cannot("record the progress of", tree.path())?;
            let sealed = (0..listing.count()).map(|_| AtomicBool::new(false)).collect();
            let staged =
                Self { outline: outline.clone(), staging, tree, allowance, archive, journal, sealed };
            staged.note_progress();
            Ok(staged)
        })
    }

    pub(super) fn listing(&self) -> &Listing {
        self.outline.listing()
    }

    pub(super) fn sealer(&self) -> Sealer<'_> {
        Sealer {
            listing: self.listing(),
            abilities: self.staging.abilities,
            archive: self.archive.as_deref(),
        }
    }

    pub(super) fn sealed(&self) -> Vec<bool> {
        self.sealed.iter().map(|sealed| sealed.load(SeqCst)).collect()
    }

    /// The space that the bytes of `placed` take.
    pub(super) fn cost(&self, placed: &Placed) -> u64 {
        self.allowance.cost(self.listing().entry(placed.entry).size(), placed.offset, placed.span.size())
    }

    pub(super) fn note_progress(&self) {
        // A stale mtime matters only once the download has ended, and then it costs a fetch.
        let _ = self.journal.set_modified(std::time::SystemTime::now());
    }

    /// Spreads `data` over the files that hold the stream from `start` on.
    pub(super) fn write(&self, start: u64, mut data: &[u8]) -> Result<(), StoreError> {
        let listing = self.listing();
        for piece in listing.pieces(start..start + data.len() as u64) {
            let (entry, bytes);
            (entry, (bytes, data)) = (listing.entry(piece.entry), data.split_at(piece.len));
            self.allowance.spend(self.allowance.cost(entry.size(), piece.offset, piece.len as u64));
            // A write drops the setuid bits and capabilities of an archived file, so those are sealed last.
            let seals = piece.entry != 0 && self.archive.is_none() && seal::is_sealed_early(&entry, piece);
            self.sealed[piece.entry as usize].store(false, SeqCst);
            self.tree.with_entry(listing, piece.entry, Access::Write, |file| {
                sparse::write(file, entry.size(), piece.offset, bytes)?;
                seal::start_flushing(file, piece);
                if seals { self.sealer().seal(file, piece.entry) } else { Ok(()) }
            })?;
            self.sealed[piece.entry as usize].store(seals, SeqCst);
        }
        Ok(())
    }

    /// Makes `placed` a hole.
    pub(super) fn write_zeros(&self, placed: &Placed) -> Result<(), StoreError> {
        let (size, range) =
            (self.listing().entry(placed.entry).size(), placed.offset..placed.offset + placed.span.size());
        self.tree.with_entry(self.listing(), placed.entry, Access::Write, |file| {
            sparse::write_zeros(file, size, range)
        })
    }
}

/// Mending removes each file with two names. This saves those that a kill left with only their own further names.
fn drop_further_names(output: &Output, partial: &str, outline: &Outline) {
    let path = format!("{}/{partial}/", crate::output::Area::Partials.name());
    let Ok(root) = sys::open_folder(output.state(), [path.as_bytes(), DATA].concat()) else { return };
    let root = cap_std::fs::Dir::from_std_file(root);
    for number in (0..outline.listing().count()).filter(|&number| outline.same_as(number).is_some()) {
        let _ = root.remove_file(sys::as_path(&outline.listing().path(number)));
    }
}

/// Gathers the chunks that follow each other in the stream, so that they are written together.
pub(super) struct Gatherer<'a> {
    staged: &'a Staged,
    start: u64,
    data: Vec<u8>,
}

impl<'a> Gatherer<'a> {
    /// Enough to make system calls rare, and to start flushing early.
    const ENOUGH: usize = 1 << 20;

    pub(super) fn new(staged: &'a Staged) -> Self {
        Self { staged, start: 0, data: Vec::new() }
    }

    /// The buffer to append the bytes at `stream_offset` to.
    pub(super) fn at(&mut self, stream_offset: u64) -> Result<&mut Vec<u8>, StoreError> {
        if self.start + self.data.len() as u64 != stream_offset || self.data.len() >= Self::ENOUGH {
            self.flush()?;
            self.start = stream_offset;
        }
        Ok(&mut self.data)
    }

    pub(super) fn flush(&mut self) -> Result<(), StoreError> {
        self.staged.write(self.start, &self.data)?;
        self.data.clear();
        Ok(())
    }
}
