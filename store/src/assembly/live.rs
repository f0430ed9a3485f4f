//! Finds the files of the target that hold exactly what the catalog says, and so need not be written again.

use std::{
    fs::File,
    io::BufReader,
    iter::{Enumerate, Peekable},
    ops::Range,
    sync::Arc,
};

use ratecast_content::{
    Outline, Placed, Span,
    scans::{ScanReader, Scanned},
};
use ratecast_proto::manifest::Entry;
use rustix::fs::Stat;

use crate::{
    Change,
    compare::{granted_mode, path_order, same_type},
    output::Output,
    publish::Archive,
    record::{self, Stamps, Summary},
    sparse::Reader,
    sys,
    tree::{Access, Tree},
};

/// What was delivered under the name last, read as a stream.
pub(super) struct Earlier {
    pub(super) summary: Summary,
    pub(super) stamps: Stamps,
    scan: Peekable<Enumerate<ScanReader<BufReader<File>>>>,
}

impl Earlier {
    /// `None` if there is no scan, or its files were cut to another size than those of `outline`.
    pub(super) fn load(output: &Output, outline: &Outline) -> Option<Self> {
        let (state, name) = (output.state(), outline.name());
        let (summary, _) = Summary::load(state, name).ok()??;
        let scan = record::open_scan(state, name).filter(|scan| scan.chunk_size() == outline.chunk_size())?;
        let stamps = record::load_stamps(state, name, summary.id, summary.entries);
        Some(Self { summary, stamps, scan: scan.enumerate().peekable() })
    }

    /// The number and the spans of what was delivered at `path`. Paths must be asked for in a listing's order.
    pub(super) fn find(&mut self, path: &[u8]) -> Option<(u32, Vec<Span>)> {
        let order = |(_, (_, saved)): &(usize, (u64, Scanned))| path_order(&saved.path, path);
        while self.scan.next_if(|record| order(record).is_lt()).is_some() {}
        let (number, (_, saved)) = self.scan.next_if(|record| order(record).is_eq())?;
        (number < self.summary.entries as usize).then_some((number as u32, saved.spans))
    }
}

/// What a span says of its file in the target.
pub(super) enum Verdict {
    /// The file is right up to the end of the span.
    InPlace,
    /// It differs from this span on. The part of the stream before it was taken to be in place.
    Diverged(Range<u64>, Change),
    /// It was found to differ before.
    Elsewhere,
}

/// Holds the spans of a catalog, in order, against the target.
pub(super) struct Matcher {
    outline: Arc<Outline>,
    earlier: Option<Earlier>,
    /// Whether stamps may stand in for reading a file.
    trusts_stamps: bool,
    /// The entries that are as delivered and that this user may not look at. It is empty if there are none.
    closed: Vec<bool>,
    /// Whether every entry is known to have the right type, size, mode and attributes.
    is_compared: bool,
    /// How each matching file stood before it was read.
    pub(super) seen: Stamps,
    current: Option<Evidence>,
    scratch: Vec<u8>,
}

/// How the spans of the current file are known.
enum Evidence {
    Saved(std::vec::IntoIter<Span>),
    Read(File),
}

impl Matcher {
    pub(super) fn new(outline: Arc<Outline>, earlier: Option<Earlier>, trusts_stamps: bool) -> Self {
        let seen = Stamps::blank(outline.listing().count());
        let (closed, scratch) = (Vec::new(), Vec::new());
        Self { outline, earlier, trusts_stamps, closed, is_compared: false, seen, current: None, scratch }
    }

    /// Takes the result of a comparison that found no difference.
    pub(super) fn take_comparison(&mut self, stamps: Stamps, closed: Vec<bool>) {
        (self.seen, self.closed, self.is_compared) = (stamps, closed, true);
    }

    /// Frees what only matching needs.
    pub(super) fn finish(&mut self) {
        (self.earlier, self.closed, self.current, self.scratch) = (None, Vec::new(), None, Vec::new());
    }

    pub(super) fn check(&mut self, target: &Tree, archive: Option<&Archive>, placed: &Placed) -> Verdict {
        let before = placed.stream_offset - placed.offset..placed.stream_offset;
        if placed.offset == 0 {
            self.current = None;
            match self.begin_file(target, archive, placed.entry) {
                Ok(evidence) => self.current = Some(evidence),
                Err(change) => return Verdict::Diverged(before, change),
            }
        }
        let matches = match &mut self.current {
            None => return Verdict::Elsewhere,
            Some(Evidence::Saved(spans)) => Ok(spans.next() == Some(placed.span)),
            Some(Evidence::Read(file)) => Reader(file).holds(placed.offset, placed.span, &mut self.scratch),
        };
        let change = match matches {
            Ok(true) => return Verdict::InPlace,
            Ok(false) => Change::Content,
            Err(cause) => Change::Unreadable(cause.to_string()),
        };
        self.current = None;
        Verdict::Diverged(before, change)
    }

    fn begin_file(
        &mut self,
        target: &Tree,
        archive: Option<&Archive>,
        number: u32,
    ) -> Result<Evidence, Change> {
        let listing = self.outline.listing();
        let (entry, path) = (listing.entry(number), listing.path(number));
        let saved = self.earlier.as_mut().and_then(|earlier| earlier.find(&path));
        if self.closed.get(number as usize) == Some(&true) {
            return saved.map(|(_, spans)| Evidence::Saved(spans.into_iter())).ok_or(Change::Content);
        }
        let open = || target.with_entry(listing, number, Access::Read, File::try_clone);
        let stat = target.stat(listing, number).ok().flatten().ok_or(Change::Missing)?;
        // Staging shares a file with the target only if it needs no change but its mtime. It cannot share a root.
        let is_fit = self.is_compared
            || (number != 0
                && has_size_and_mode(&entry, &stat, archive.is_some())
                && archive.is_none_or(|archive| archive.is_applied(number, &stat, || open().ok())));
        if !is_fit || !same_type(&entry, &stat) || stat.st_size as u64 != entry.size() {
            return Err(Change::Content);
        }
        self.seen.set(number, &stat);
        let stamps = self.earlier.as_ref().map(|earlier| &earlier.stamps);
        let vouched = saved.filter(|(old, _)| stamps.is_some_and(|stamps| stamps.vouch_for(*old, &stat)));
        let from_scan = |(_, spans): (u32, Vec<Span>)| Evidence::Saved(spans.into_iter());
        match vouched {
            Some(saved) if self.trusts_stamps => Ok(from_scan(saved)),
            _ => open()
                .map(Evidence::Read)
                .or_else(|error| vouched.map(from_scan).ok_or_else(|| Change::Unreadable(error.to_string()))),
        }
    }
}

fn has_size_and_mode(entry: &Entry<'_>, stat: &Stat, archived: bool) -> bool {
    stat.st_size as u64 == entry.size()
        && sys::permissions(stat) == if archived { entry.mode } else { granted_mode(entry) }
}
