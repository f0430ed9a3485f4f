//! Works out what is here already of each new part of a catalog, and copies into the staged copy what it can.

use std::{fs::File, ops::Range};

use ratecast_content::{Chunk, Filling, Placed, Span};
use ratecast_proto::RangeSet;

use super::{
    Copies,
    index::{ChunkIndex, Donors},
    live::{Matcher, Verdict},
    staged::{Gatherer, Staged},
};
use crate::{
    StoreError,
    error::Context,
    output::Area,
    sparse::Reader,
    tree::{Access, Tree},
};

/// The state of the search through one catalog.
pub(super) struct Absorber {
    /// How much of the stream has been absorbed.
    pub(super) position: u64,
    /// `None` if there is no target of the right type.
    pub(super) matcher: Option<Matcher>,
    donors: Donors,
    /// It is built when the first chunk is looked for.
    index: Option<ChunkIndex>,
    /// What has been promised at once, on a file system without hard links.
    promised_whole: u64,
}

/// A part of the stream that has to be in the staged copy.
struct Gap {
    stream: Range<u64>,
    /// Whether it is the start of a file that differs only later, so that the target has it at the same place.
    is_in_target: bool,
}

impl Absorber {
    pub(super) fn new(matcher: Option<Matcher>, donors: Donors) -> Self {
        Self { position: 0, matcher, donors, index: None, promised_whole: 0 }
    }

    /// Returns the chunks that first appear in `stream`, and those of them that are lacking.
    pub(super) fn absorb(
        &mut self,
        copies: &Copies,
        stream: Range<u64>,
    ) -> Result<(Range<u32>, RangeSet), StoreError> {
        let (mut gaps, mut diverged, mut chunks) = (Vec::<Gap>::new(), Vec::new(), None::<Range<u32>>);
        let target = copies.target();
        for placed in copies.catalog.spans(stream.clone()) {
            copies.proceed()?;
            if let Filling::First(number) = placed.filling {
                chunks.get_or_insert(number..number).end = number + 1;
            }
            let verdict = match (&mut self.matcher, &target) {
                (Some(matcher), Some(target)) => matcher.check(target, copies.archive.as_deref(), &placed),
                _ => Verdict::Elsewhere,
            };
            match verdict {
                Verdict::InPlace if placed.offset == 0 => copies.set_in_place(placed.entry, true),
                Verdict::InPlace => {}
                Verdict::Diverged(before, change) => {
                    copies.stage_because(placed.entry, change)?;
                    if !before.is_empty() {
                        gaps.push(Gap { stream: before, is_in_target: true });
                        diverged.push(placed.entry);
                    }
                    extend(&mut gaps, &placed);
                }
                Verdict::Elsewhere => extend(&mut gaps, &placed),
            }
        }

        let mut lacking = RangeSet::default();
        if let Some(staged) = copies.staged.get() {
            self.promise(copies, staged, &gaps, &stream)?;
            let _writing = copies.receiving()?;
            self.fill(copies, staged, &gaps, stream.start, &mut lacking)?;
            diverged.iter().for_each(|&entry| copies.set_in_place(entry, false));
            staged.note_progress();
        }
        self.position = stream.end;
        if stream.end == copies.listing().size() {
            self.matcher.iter_mut().for_each(Matcher::finish);
            self.index = None;
            self.drop_other_partials(copies)?;
        }
        Ok((chunks.unwrap_or_default(), lacking))
    }

    /// Holds the space for `gaps`. Partial data of other versions is given up if that is what it takes.
    fn promise(
        &mut self,
        copies: &Copies,
        staged: &Staged,
        gaps: &[Gap],
        stream: &Range<u64>,
    ) -> Result<(), StoreError> {
        let size = copies.listing().size();
        let (bytes, later) = if staged.staging.abilities.hard_links {
            let spans = gaps.iter().flat_map(|gap| copies.catalog.spans(gap.stream.clone()));
            let data = spans.filter(|placed| placed.filling != Filling::Zeros);
            (data.map(|placed| staged.cost(&placed)).sum(), size - stream.end)
        } else {
            // Nothing can be shared here, and such file systems have no holes either, so the copy takes its full size.
            (size - std::mem::replace(&mut self.promised_whole, size), 0)
        };
        let promise = || staged.allowance.promise(bytes, later, staged.tree.path());
        promise().or_else(|_| self.drop_other_partials(copies).and_then(|()| promise()))
    }

    fn drop_other_partials(&mut self, copies: &Copies) -> Result<(), StoreError> {
        if !std::mem::take(&mut self.donors.partials).is_empty() {
            let turn = copies.output.turn(copies.catalog.outline().name())?;
            copies.output.remove_others(&turn, Area::Partials, &copies.partial_name);
        }
        Ok(())
    }

    /// Writes the holes of `gaps`, and each chunk that first appears in them and can be found.
    fn fill(
        &mut self,
        copies: &Copies,
        staged: &Staged,
        gaps: &[Gap],
        reported_until: u64,
        lacking: &mut RangeSet,
    ) -> Result<(), StoreError> {
        let (mut gatherer, mut scratch) = (Gatherer::new(staged), Vec::new());
        let (mut resumed, mut target) = (OpenEntry::default(), OpenEntry::default());
        for gap in gaps {
            for placed in copies.catalog.spans(gap.stream.clone()) {
                copies.check_stop()?;
                let (number, chunk) = match (placed.filling, placed.span) {
                    (Filling::First(number), Span::Data(chunk)) => (number, chunk),
                    (Filling::Zeros, _) => {
                        staged.write_zeros(&placed)?;
                        continue;
                    }
                    _ => continue,
                };
                scratch.clear();
                if !staged.staging.fresh && resumed.fetch(copies, &staged.tree, &placed, chunk, &mut scratch)
                {
                    staged.allowance.spend(staged.cost(&placed));
                    continue;
                }
                let buffer = gatherer.at(placed.stream_offset)?;
                let in_target = gap.is_in_target.then(|| copies.target()).flatten();
                if in_target.is_some_and(|tree| target.fetch(copies, &tree, &placed, chunk, buffer))
                    || self.look_up(copies, staged, chunk, buffer)?
                {
                    continue;
                }
                if placed.stream_offset < reported_until {
                    return Err(copies.target_changed(placed.entry));
                }
                lacking.insert(number..number + 1);
            }
        }
        gatherer.flush()
    }

    fn look_up(
        &mut self,
        copies: &Copies,
        staged: &Staged,
        chunk: Chunk,
        buffer: &mut Vec<u8>,
    ) -> Result<bool, StoreError> {
        if self.index.is_none() && !self.donors.is_empty() {
            let (outline, proceed) = (copies.catalog.outline(), || copies.check_stop().is_ok());
            let index =
                ChunkIndex::build(&copies.output, &staged.staging.folder, outline, &self.donors, &proceed);
            self.index = Some(index.cannot("prepare", staged.tree.path())?);
        }
        Ok(self.index.as_mut().is_some_and(|index| index.fetch(chunk, buffer)))
    }
}

fn extend(gaps: &mut Vec<Gap>, placed: &Placed) {
    let stream = placed.stream_offset..placed.stream_offset + placed.span.size();
    match gaps.last_mut() {
        Some(last) if !last.is_in_target && last.stream.end == stream.start => last.stream.end = stream.end,
        _ => gaps.push(Gap { stream, is_in_target: false }),
    }
}

/// Keeps one file of a tree open while its chunks are looked at.
#[derive(Default)]
struct OpenEntry {
    entry: Option<u32>,
    file: Option<File>,
}

impl OpenEntry {
    /// Appends `chunk` to `buffer`, if `tree` has it at its place.
    fn fetch(
        &mut self,
        copies: &Copies,
        tree: &Tree,
        placed: &Placed,
        chunk: Chunk,
        buffer: &mut Vec<u8>,
    ) -> bool {
        if self.entry.replace(placed.entry) != Some(placed.entry) {
            self.file = tree.with_entry(copies.listing(), placed.entry, Access::Read, File::try_clone).ok();
        }
        self.file
            .as_ref()
            .is_some_and(|file| Reader(file).fetch(placed.offset, chunk, buffer).unwrap_or(false))
    }
}
