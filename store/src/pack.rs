//! The blocks of a pack that a peer cannot make again from its copy, and the symbols of blocks not yet decoded.
//!
//! A whole block is the file `N`. A block's runs are appended to `N.runs`, and a later run overrides any whose slots
//! it overlaps. Nothing is synced, since all of it is checked when it is read.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Read, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use bytes::Bytes;
use ratecast_content::Outline;
use rustix::fs::OFlags;

use crate::{
    SavedRun, StoreError,
    download::EVICTIONS,
    journal::{self, Digest, RECORD_LEN, Record},
    output::{Area, Claim, Output, Phase, Turn, partial_name},
    staging::Allowance,
    sys::{self, At},
};

/// What a peer keeps of one pack. It outlives publishing and a kill. Calls for one block must not overlap.
pub struct PackFolder {
    output: Arc<Output>,
    outline: Arc<Outline>,
    name: String,
    claim: Arc<Claim>,
    /// Whether older blocks are dropped when the disk is full, as suits a peer that only relays.
    evicts: bool,
    /// It is made when there is first something to keep.
    folder: OnceLock<File>,
    shelf: Mutex<Shelf>,
    /// Where the space for loose symbols comes from, once a copy is staged.
    allowance: OnceLock<Arc<Allowance>>,
}

#[derive(Default)]
struct Shelf {
    whole: BTreeSet<u32>,
    /// `None` for a file of runs that an earlier process left, until it is read.
    runs: BTreeMap<u32, Option<Runs>>,
    /// The length of all files of runs that are known.
    loose_bytes: u64,
}

#[derive(Default)]
struct Runs {
    /// Where the next record goes.
    end: u64,
    stored: Vec<Stored>,
}

#[derive(Clone, Copy)]
struct Stored {
    run: SavedRun,
    digest: Digest,
    /// Where its symbols start in the file.
    offset: u64,
}

impl Runs {
    fn push(&mut self, run: SavedRun, digest: Digest, len: usize) {
        let is_apart =
            |other: SavedRun| other.slot + other.count <= run.slot || run.slot + run.count <= other.slot;
        self.stored.retain(|stored| is_apart(stored.run));
        self.stored.push(Stored { run, digest, offset: self.end + RECORD_LEN as u64 });
        self.end += (RECORD_LEN + len) as u64;
    }
}

impl PackFolder {
    /// Takes over the folder of the pack `key`, and removes those of the name's other packs that are idle.
    pub(crate) fn open(
        output: Arc<Output>,
        turn: &Turn<'_>,
        outline: Arc<Outline>,
        key: [u8; 32],
        evicts: bool,
    ) -> Self {
        let name = partial_name(outline.name(), ratecast_proto::ContentId(key));
        let claim = turn.claim(Area::Packs, &name);
        output.remove_others(turn, Area::Packs, &name);
        let folder = sys::open_folder(output.state(), format!("{}/{name}", Area::Packs.name())).ok();
        let mut shelf = Shelf::default();
        for (file, _) in folder.iter().flat_map(sys::list).flatten() {
            let file = String::from_utf8_lossy(&file);
            shelf.whole.extend(file.parse::<u32>());
            shelf.runs.extend(file.strip_suffix(".runs").and_then(|block| Some((block.parse().ok()?, None))));
        }
        let folder = folder.map(OnceLock::from).unwrap_or_default();
        Self {
            output,
            outline,
            name,
            claim,
            evicts,
            folder,
            shelf: Mutex::new(shelf),
            allowance: OnceLock::new(),
        }
    }

    pub(crate) fn draw_on(&self, allowance: Arc<Allowance>) {
        let _ = self.allowance.set(allowance);
    }

    /// Keeps the whole `block`, in place of its runs.
    pub fn keep(&self, block: u32, data: &[u8]) -> Result<(), StoreError> {
        self.forget(block)?;
        self.making_room(block, |folder| {
            let (staged, name) = (format!("{block}.new"), block.to_string());
            sys::create(folder, &staged)?.write_all(data)?;
            At(folder, staged.as_bytes()).rename_over(At(folder, name.as_bytes()))
        })?;
        self.shelf().whole.insert(block);
        Ok(())
    }

    /// Appends a block that was kept to `buffer`, unchecked.
    pub fn read(&self, block: u32, buffer: &mut Vec<u8>) -> Result<(), StoreError> {
        let most = self.outline.geometry().full_block_len() as u64;
        let read = self.open_file(&block.to_string()).and_then(|file| {
            buffer.reserve_exact(file.metadata()?.len().min(most) as usize);
            file.take(most).read_to_end(buffer)
        });
        read.map(drop).map_err(|cause| self.unreadable(cause))
    }

    /// Keeps each run's whole symbols. Runs of a block that is kept whole are ignored.
    pub fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), StoreError> {
        for group in runs.chunk_by(|one, next| one.0.block == next.0.block) {
            if !group.iter().all(|(run, symbols)| self.len_of(run) == Some(symbols.len())) {
                let reason = "a run of symbols does not fit its block";
                return Err(StoreError::Misuse { path: self.path(), reason });
            }
            let block = group[0].0.block;
            if self.shelf().whole.contains(&block) {
                continue;
            }
            let (mut bytes, mut digests) = (Vec::new(), Vec::new());
            for (run, symbols) in group {
                let digest = journal::digest(symbols);
                bytes.extend(Record::Saved(*run, digest).encode());
                bytes.extend_from_slice(symbols);
                digests.push(digest);
            }
            let end = self.with_runs(block, |runs| runs.end);
            self.count_loose(|loose| loose + bytes.len() as u64);
            self.making_room(block, |folder| {
                sys::open(folder, runs_name(block), OFlags::WRONLY | OFlags::CREATE)?
                    .write_all_at(&bytes, end)
            })?;
            self.with_runs(block, |runs| {
                group
                    .iter()
                    .zip(digests)
                    .for_each(|((run, symbols), digest)| runs.push(*run, digest, symbols.len()));
            });
        }
        Ok(())
    }

    /// Reads back a saved run, or any part of one, and checks it. One that was dropped counts as damaged.
    pub fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, StoreError> {
        let holds = |stored: &&Stored| {
            run.slot.checked_sub(stored.run.slot).is_some_and(|skipped| {
                skipped.saturating_add(run.count) <= stored.run.count
                    && stored.run.first_id + skipped == run.first_id
            })
        };
        let Some(stored) = self.with_runs(run.block, |runs| runs.stored.iter().find(holds).copied()) else {
            return Err(StoreError::Damaged { path: self.path() });
        };
        let (symbol_size, mut symbols) = (self.outline.geometry().symbol_size(), Vec::new());
        self.open_file(&runs_name(run.block))
            .and_then(|file| {
                sys::read_onto(&file, stored.offset, stored.run.count as usize * symbol_size, &mut symbols)
            })
            .map_err(|cause| self.unreadable(cause))?;
        if journal::digest(&symbols) != stored.digest {
            return Err(StoreError::Damaged { path: self.path() });
        }
        symbols.drain(..(run.slot - stored.run.slot) as usize * symbol_size);
        symbols.truncate(run.count as usize * symbol_size);
        Ok(symbols)
    }

    /// Drops whatever is kept of `block`.
    pub fn forget(&self, block: u32) -> Result<(), StoreError> {
        let (whole, runs) = {
            let shelf = &mut *self.shelf();
            (shelf.whole.remove(&block), shelf.runs.remove(&block))
        };
        let freed = runs.iter().flatten().map(|runs| runs.end).sum::<u64>();
        for name in [whole.then(|| block.to_string()), runs.map(|_| runs_name(block))].into_iter().flatten() {
            self.change(|folder| match sys::unlink(folder, name.as_bytes()) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                other => other,
            })?;
        }
        self.count_loose(|loose| loose.saturating_sub(freed));
        Ok(())
    }

    /// Whether `block` is kept whole, and else its saved runs by slot. What an earlier process left counts too.
    pub fn saved(&self, block: u32) -> (bool, Vec<SavedRun>) {
        let (whole, has_runs) = {
            let shelf = self.shelf();
            (shelf.whole.contains(&block), shelf.runs.contains_key(&block))
        };
        if whole || !has_runs {
            return (whole, Vec::new());
        }
        let mut runs =
            self.with_runs(block, |runs| Vec::from_iter(runs.stored.iter().map(|stored| stored.run)));
        runs.sort();
        (false, runs)
    }

    /// Removes the folder, unless a later assembly has taken it over. Nothing can be kept afterwards.
    pub fn remove(&self) -> Result<(), StoreError> {
        let turn = self.output.turn(self.outline.name())?;
        *self.claim.exclusive(&turn) = Phase::Closed;
        *self.shelf() = Shelf::default();
        self.output.remove_idle(&turn, Area::Packs, &self.name).map(drop)
    }

    /// The bytes in `run`, if a block can have such a run.
    fn len_of(&self, run: &SavedRun) -> Option<usize> {
        let geometry = self.outline.geometry();
        let slots = geometry.full_block_len() / geometry.symbol_size();
        run.fits_slots(slots as u32).then(|| run.count as usize * geometry.symbol_size())
    }

    fn with_runs<T>(&self, block: u32, job: impl FnOnce(&mut Runs) -> T) -> T {
        let is_unread = matches!(self.shelf().runs.get(&block), Some(None));
        let left = if is_unread { self.read_runs(block) } else { Runs::default() };
        let shelf = &mut *self.shelf();
        shelf.loose_bytes += left.end;
        job(shelf.runs.entry(block).or_default().get_or_insert(left))
    }

    /// The runs in a file that an earlier process left, up to the first that is torn or damaged.
    fn read_runs(&self, block: u32) -> Runs {
        let mut runs = Runs::default();
        let Ok(mut file) = self.open_file(&runs_name(block)) else { return runs };
        let (mut header, mut symbols) = ([0; RECORD_LEN], Vec::new());
        while file.read_exact(&mut header).is_ok()
            && let Some(Record::Saved(run, digest)) = Record::decode(&header)
            && let Some(len) = self.len_of(&run).filter(|_| run.block == block)
        {
            symbols.resize(len, 0);
            if file.read_exact(&mut symbols).is_err() || journal::digest(&symbols) != digest {
                break;
            }
            runs.push(run, digest, len);
        }
        runs
    }

    fn count_loose(&self, change: impl FnOnce(u64) -> u64) {
        let shelf = &mut *self.shelf();
        shelf.loose_bytes = change(shelf.loose_bytes);
        if let Some(allowance) = self.allowance.get() {
            allowance.lend(shelf.loose_bytes);
        }
    }

    /// Runs `write`, which adds to `block`. A helper whose disk is full drops the first half of its other blocks.
    fn making_room(&self, block: u32, write: impl Fn(&File) -> io::Result<()>) -> Result<(), StoreError> {
        let mut result = self.change(&write);
        for _ in 0..EVICTIONS {
            if !(self.evicts && result.as_ref().is_err_and(StoreError::is_shortage)) {
                break;
            }
            let others: BTreeSet<u32> = {
                let shelf = self.shelf();
                shelf.whole.iter().chain(shelf.runs.keys()).copied().filter(|&other| other != block).collect()
            };
            others.iter().take(others.len().div_ceil(2)).try_for_each(|&other| self.forget(other))?;
            result = self.change(&write);
        }
        result
    }

    /// Runs `job` on the folder. The claim keeps the sweep away, so making the folder needs no turn.
    fn change(&self, job: impl FnOnce(&File) -> io::Result<()>) -> Result<(), StoreError> {
        let phase = self.claim.shared();
        if *phase != Phase::Receiving {
            return Err(StoreError::Misuse { path: self.path(), reason: "the download has ended" });
        }
        let folder = match self.folder.get() {
            Some(folder) => Ok(folder),
            None => sys::ensure_folder(self.output.state(), Area::Packs.name())
                .and_then(|packs| sys::ensure_folder(packs, &self.name))
                .map(|made| self.folder.get_or_init(|| made)),
        };
        folder
            .and_then(job)
            .map_err(|cause| self.output.explain(StoreError::io("write", &self.path(), cause)))
    }

    fn open_file(&self, name: &str) -> io::Result<File> {
        sys::open(self.folder.get().ok_or(rustix::io::Errno::NOENT)?, name, OFlags::RDONLY)
    }

    fn unreadable(&self, cause: io::Error) -> StoreError {
        let error = StoreError::io("read", &self.path(), cause);
        if error.is_absence() { StoreError::Damaged { path: self.path() } } else { error }
    }

    fn path(&self) -> PathBuf {
        self.output.path_in(Area::Packs, &self.name)
    }

    fn shelf(&self) -> MutexGuard<'_, Shelf> {
        self.shelf.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl std::fmt::Debug for PackFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("PackFolder").field(&self.name).finish()
    }
}

fn runs_name(block: u32) -> String {
    format!("{block}.runs")
}
