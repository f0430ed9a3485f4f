//! Where in the output folder a chunk may be found. Every hit is checked against its hash as it is read.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    ops::ControlFlow,
    os::unix::fs::FileExt,
};

use cap_std::fs::Dir;
use ratecast_content::{Chunk, Outline, Span, cut};
use ratecast_proto::manifest::STATE_FOLDER;
use rustix::fs::{FileType, OFlags};

use super::live::Earlier;
use crate::{
    compare::Foreign,
    output::{Area, Output},
    record,
    sparse::Reader,
    staging::DATA,
    sys,
    tree::{Access, open_below},
    walk::{self, Step},
};

/// The file in a partial folder that holds the paths of the indexed files.
const PATHS: &str = "paths";
/// Enough for the chunks of the largest tree, in 24 MiB.
const MAX_PLACES: usize = 3 << 19;
/// The scans of other copies are read only up to these many bytes, or a quarter of the tree if that is more.
const SCAN_BUDGET: std::ops::RangeInclusive<u64> = 1 << 20..=64 << 20;
/// The most places that are tried for one chunk.
const TRIES: usize = 4;

/// What may hold chunks of a tree, the likeliest first.
#[derive(Debug, Default)]
pub(super) struct Donors {
    pub(super) target: bool,
    /// The partial folders of other versions of the name.
    pub(super) partials: Vec<String>,
    /// The names of other delivered copies whose files were cut to the same size.
    copies: Vec<Box<[u8]>>,
}

impl Donors {
    pub(super) fn find(output: &Output, outline: &Outline, target: bool, partials: Vec<String>) -> Self {
        let names = output.list(Area::Scans).unwrap_or_default().into_iter();
        let mut scans = Vec::from_iter(names.filter(|name| **name != *outline.name()).filter_map(|name| {
            let stat =
                sys::stat(output.state(), [Area::Scans.name().as_bytes(), b"/", &name].concat()).ok()??;
            Some((stat, name))
        }));
        scans.sort_by_key(|(stat, _)| std::cmp::Reverse((stat.st_mtime, stat.st_mtime_nsec)));
        let mut budget = (outline.listing().size() / 4).clamp(*SCAN_BUDGET.start(), *SCAN_BUDGET.end());
        scans.retain(|(stat, name)| {
            // Opening a scan costs about as much as reading a page of it.
            let cost = (stat.st_size as u64).next_multiple_of(4096);
            let is_useful = cost <= budget
                && matches!(sys::stat(&output.folder, name), Ok(Some(_)))
                && record::open_scan(output.state(), name)
                    .is_some_and(|scan| scan.chunk_size() == outline.chunk_size());
            budget -= if is_useful { cost } else { 0 };
            is_useful
        });
        Self { target, partials, copies: scans.into_iter().map(|(_, name)| name).collect() }
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.target && self.partials.is_empty() && self.copies.is_empty()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    /// The start of the chunk's hash.
    key: u32,
    /// Where the file's path is in the file of paths.
    path: u32,
    offset: u64,
}

pub(super) struct ChunkIndex {
    root: Dir,
    /// Each path below the output folder, after its length as a `u16`.
    paths: File,
    /// Sorted.
    places: Vec<Place>,
    /// The file of the last hit, since the next is likely to be in it too.
    open: Option<(u32, File)>,
}

impl ChunkIndex {
    /// Indexes `donors`, keeping the paths in `partial`. It ends early once `proceed` returns false.
    pub(super) fn build(
        output: &Output,
        partial: &File,
        outline: &Outline,
        donors: &Donors,
        proceed: &dyn Fn() -> bool,
    ) -> io::Result<Self> {
        let paths = sys::open(partial, PATHS, OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC)?;
        let mut builder =
            Builder { outline, proceed, paths: BufWriter::new(&paths), paths_len: 0, places: Vec::new() };
        if donors.target {
            builder.add_tree(&output.folder, outline.name(), Earlier::load(output, outline))?;
        }
        for name in &donors.partials {
            let path = format!("{STATE_FOLDER}/{}/{name}/", Area::Partials.name());
            builder.add_tree(&output.folder, &[path.as_bytes(), DATA].concat(), None)?;
        }
        for name in &donors.copies {
            for (_, saved) in record::open_scan(output.state(), name).into_iter().flatten() {
                builder.add_file(name, &saved.path, &saved.spans)?;
            }
        }
        builder.paths.flush()?;
        let mut places = std::mem::take(&mut builder.places);
        drop(builder);
        places.sort_unstable();
        Ok(Self { root: Dir::from_std_file(output.folder.try_clone()?), paths, places, open: None })
    }

    /// Appends `chunk` to `buffer`, if it can be found.
    pub(super) fn fetch(&mut self, chunk: Chunk, buffer: &mut Vec<u8>) -> bool {
        let key = chunk.hash.prefix() as u32;
        let first = self.places.partition_point(|place| place.key < key);
        (first..first + TRIES).any(|at| {
            let Some(&place) = self.places.get(at).filter(|place| place.key == key) else { return false };
            self.file(place.path)
                .and_then(|file| Reader(file).fetch(place.offset, chunk, buffer))
                .unwrap_or(false)
        })
    }

    fn file(&mut self, at: u32) -> io::Result<&File> {
        let open = match self.open.take().filter(|(open, _)| *open == at) {
            Some(open) => open,
            None => {
                let mut len = [0; 2];
                self.paths.read_exact_at(&mut len, at.into())?;
                let mut path = vec![0; u16::from_le_bytes(len).into()];
                self.paths.read_exact_at(&mut path, u64::from(at) + 2)?;
                (at, open_below(&self.root, &path, Access::Read)?)
            }
        };
        Ok(&self.open.insert(open).1)
    }
}

struct Builder<'a> {
    outline: &'a Outline,
    proceed: &'a dyn Fn() -> bool,
    paths: BufWriter<&'a File>,
    paths_len: u32,
    places: Vec<Place>,
}

impl Builder<'_> {
    fn wants_more(&self) -> bool {
        self.places.len() < MAX_PLACES && (self.proceed)()
    }

    /// Adds the files at `root`. Those that the stamps of `earlier` do not recognise are cut afresh.
    fn add_tree(&mut self, folder: &File, root: &[u8], mut earlier: Option<Earlier>) -> io::Result<()> {
        let (foreign, size) = (Foreign::new(self.outline.excludes()), self.outline.chunk_size());
        let mut scratch = Vec::new();
        walk::walk(folder, root, |place, step| {
            let Step::Entry(stat) = step else { return Ok(false) };
            if !self.wants_more() || foreign.contains(place.path, sys::is_folder(stat)) {
                return Ok(false);
            }
            if sys::file_type(stat) != FileType::RegularFile {
                return Ok(true);
            }
            let mut spans = Vec::new();
            if let Some(earlier) = &mut earlier
                && let Some((number, saved)) = earlier.find(place.path)
                && earlier.stamps.vouch_for(number, stat)
            {
                spans = saved;
            } else if let Ok(file) = sys::open(place.folder, place.name, OFlags::RDONLY) {
                let mut take = |span| {
                    spans.push(span);
                    let is_enough = spans.len() >= MAX_PLACES || !self.wants_more();
                    if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                };
                // What was cut before a read failed is still of use.
                size.stretches(stat.st_size as u64).all(|stretch| {
                    cut(size, &Reader(&file), stretch, &mut scratch, &mut take)
                        .is_ok_and(|flow| flow.is_continue())
                });
            }
            self.add_file(root, place.path, &spans).map(|()| false)
        })
    }

    fn add_file(&mut self, root: &[u8], below: &[u8], spans: &[Span]) -> io::Result<()> {
        let path = if below.is_empty() { root.into() } else { [root, b"/", below].concat() };
        let (Ok(len), at) = (u16::try_from(path.len()), self.paths_len) else { return Ok(()) };
        let Some(end) = at.checked_add(2 + u32::from(len)).filter(|_| !spans.is_empty()) else {
            return Ok(());
        };
        self.paths.write_all(&len.to_le_bytes())?;
        self.paths.write_all(&path)?;
        self.paths_len = end;
        let mut offset = 0;
        for span in spans.iter().take(MAX_PLACES - self.places.len()) {
            if let Span::Data(chunk) = span {
                self.places.push(Place { key: chunk.hash.prefix() as u32, path: at, offset });
            }
            offset += span.size();
        }
        Ok(())
    }
}
