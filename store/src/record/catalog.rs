//! The record of a copy that arrived with a catalog: its outline, and a scan with a record for every entry.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    sync::Arc,
};

use ratecast_content::{
    Catalog, Outline, OutlineReader, Span,
    scans::{ScanReader, ScanWriter, Scanned},
};
use ratecast_proto::{ContentId, Manifest};

use super::{Inspection, open_part};
use crate::{
    Change, StoreError,
    output::Area,
    parallel,
    sparse::Reader,
    sys,
    tree::{Access, Tree},
};

/// Starts the file. The digit is the format's version.
const TAG: &[u8; 19] = b"ratecast catalog 1\n";
/// Room for the longest part of an outline.
const MAX_PART_LEN: u32 = 1 << 20;
/// The most spans that one job of a search for changes reads, and the most jobs that are held at once.
const JOB_SPANS: usize = 64;
const BATCH_JOBS: usize = 1024;

/// What can be learnt of a record without reading its outline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Summary {
    /// The catalog's id.
    pub(crate) id: ContentId,
    pub(crate) outline: ContentId,
    pub(crate) entries: u32,
}

impl Summary {
    /// Reads the start of the record of `name`, and returns the file with it.
    pub(crate) fn load(state: &File, name: &[u8]) -> io::Result<Option<(Self, BufReader<File>)>> {
        // An earlier release that delivers over a copy writes a manifest, and leaves the rest of the record.
        if open_part(state, Area::Manifests, name)?.is_some() {
            return Ok(None);
        }
        let Some(mut file) = open_part(state, Area::Catalogs, name)?.map(BufReader::new) else {
            return Ok(None);
        };
        Ok(Self::read(&mut file).map(|summary| (summary, file)))
    }

    fn read(file: &mut impl Read) -> Option<Self> {
        take::<19>(file).filter(|tag| tag == TAG)?;
        let (id, outline) = (ContentId(take(file)?), ContentId(take(file)?));
        let entries = u32::from_le_bytes(take(file)?);
        (entries <= Manifest::MAX_ENTRIES).then_some(Self { id, outline, entries })
    }

    /// Reads the rest of the file. `None` if it is damaged.
    pub(super) fn read_outline(&self, mut file: impl Read) -> Option<Outline> {
        let mut reader = OutlineReader::default();
        while let Some(len) = take(&mut file).map(u32::from_le_bytes) {
            let mut part = vec![0; len.min(MAX_PART_LEN) as usize];
            file.read_exact(&mut part).ok()?;
            reader.push(&part).ok()?;
        }
        reader.finish().ok().filter(|outline| outline.id() == self.outline)
    }
}

fn take<const N: usize>(file: &mut impl Read) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).ok().map(|()| bytes)
}

/// The saved scan of `name`. The place of a record in it is the number of its entry.
pub(crate) fn open_scan(state: &File, name: &[u8]) -> Option<ScanReader<BufReader<File>>> {
    ScanReader::new(BufReader::new(open_part(state, Area::Scans, name).ok()??))
}

/// Whether the record of the catalog `id` is there and undamaged. The saved outline is not built for this.
pub(super) fn is_saved(state: &File, catalog: &Catalog, id: ContentId) -> bool {
    let outline = catalog.outline();
    let Ok(Some((summary, mut file))) = Summary::load(state, outline.name()) else { return false };
    let has_part = |part: Vec<u8>| {
        let mut found = vec![0; part.len()];
        take(&mut file) == Some((part.len() as u32).to_le_bytes())
            && file.read_exact(&mut found).is_ok()
            && found == part
    };
    summary == Summary { id, outline: outline.id(), entries: outline.listing().count() }
        && outline.parts().all(has_part)
        && open_scan(state, outline.name()).is_some_and(|scan| scan.count() == summary.entries as usize)
}

pub(super) fn write(folder: &File, catalog: &Catalog, id: ContentId) -> io::Result<()> {
    let outline = catalog.outline();
    let mut file = BufWriter::new(sys::create(folder, Area::Catalogs.name())?);
    file.write_all(&[&TAG[..], &id.0, &outline.id().0, &outline.listing().count().to_le_bytes()].concat())?;
    for part in outline.parts() {
        file.write_all(&(part.len() as u32).to_le_bytes())?;
        file.write_all(&part)?;
    }
    file.flush()?;
    let file = BufWriter::new(sys::create(folder, Area::Scans.name())?);
    let mut scan = ScanWriter::new(file, outline.chunk_size())?;
    scan_of(catalog).try_for_each(|entry| scan.push(&entry))?;
    scan.into_inner().flush()
}

/// A record for each entry of a complete `catalog`. A further name of a file repeats its spans.
pub(super) fn scan_of(catalog: &Catalog) -> impl Iterator<Item = Scanned> + '_ {
    let (outline, listing) = (catalog.outline(), catalog.outline().listing());
    let mut starts = Vec::with_capacity(listing.count() as usize);
    let mut end = 0;
    listing.entries().map(move |(number, entry)| {
        starts.push(end);
        end += entry.size();
        let start = starts[outline.same_as(number).unwrap_or(number) as usize];
        let spans = catalog.spans(start..start + entry.size()).map(|placed| placed.span).collect();
        Scanned { path: listing.path(number).into(), stamp: None, spans }
    })
}

/// The wanted files of `tree` that differ from `scan`, once each and in order.
pub(super) fn changed_files(
    outline: &Arc<Outline>,
    mut scan: impl Iterator<Item = Scanned>,
    tree: &Tree,
    inspection: &Inspection<'_>,
) -> Result<Vec<(u32, Change)>, StoreError> {
    struct Job {
        entry: u32,
        offset: u64,
        spans: Vec<Span>,
    }
    let listing = outline.listing();
    let (mut jobs, mut changed) = (Vec::<Job>::new(), Vec::new());
    let mut run = |jobs: &mut Vec<Job>| {
        let found = parallel::run(jobs.len(), jobs.len(), |job, scratch| {
            let Job { entry, mut offset, ref spans } = jobs[job];
            let intact = tree.with_entry(listing, entry, Access::Read, |file| {
                for &span in spans {
                    if !Reader(file).holds(offset, span, scratch)? {
                        return Ok(false);
                    }
                    offset += span.size();
                }
                Ok(true)
            });
            (inspection.watch)(matches!(intact, Ok(false)).then_some(entry))?;
            match intact {
                Ok(intact) => Ok((!intact).then_some((entry, Change::Content))),
                Err(StoreError::Io { cause, .. }) => Ok(Some((entry, Change::Unreadable(cause.to_string())))),
                Err(other) => Err(other),
            }
        });
        jobs.clear();
        found.map(|found| changed.extend(found))
    };
    for (entry, listed) in listing.entries() {
        let fits = |saved: &Scanned| {
            saved.path == listing.path(entry)
                && saved.spans.iter().map(Span::size).sum::<u64>() == listed.size()
        };
        let saved =
            scan.next().filter(fits).ok_or_else(|| StoreError::NoManifest { path: tree.path().into() })?;
        let mut offset = 0;
        for spans in saved.spans.chunks(JOB_SPANS).filter(|_| (inspection.wanted)(entry)) {
            jobs.push(Job { entry, offset, spans: spans.into() });
            offset += spans.iter().map(Span::size).sum::<u64>();
            if jobs.len() == BATCH_JOBS {
                run(&mut jobs)?;
            }
        }
    }
    run(&mut jobs)?;
    changed.dedup_by_key(|(entry, _)| *entry);
    Ok(changed)
}
