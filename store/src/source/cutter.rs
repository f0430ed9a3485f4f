//! Cuts a source's files into spans: in order, a little at a time, and on several threads.
//!
//! The work is a queue of tasks, each one stretch of one file. A round advances the first unfinished tasks side by
//! side, and spans leave from the front of the queue. Nothing runs between calls.

use std::{
    collections::VecDeque,
    ops::{ControlFlow, Range},
    time::SystemTime,
};

use ratecast_content::{
    Span, cut,
    log::MAX_SPANS,
    scans::{Scanned, Stamp},
};

use super::{
    cache::{Cache, Draft, Earlier},
    origin::{Condition, Origin, Reader},
};
use crate::{StoreError, parallel};

/// The bytes that a thread reads in the first round. It doubles with each round, up to the second figure.
const FIRST_SHARE: u64 = 1 << 20;
const FULL_SHARE: u64 = 16 << 20;
/// More streams than this would only make a disk seek.
const MAX_THREADS: usize = 4;
/// Opening a file counts as reading this much, so that a round of tiny files is no longer than any other.
const OPENING_COST: u64 = 16 << 10;

pub(super) struct Cutter {
    ignores_saved_scan: bool,
    /// `None` until the first call.
    scans: Option<Scans>,
    next_entry: u32,
    tasks: VecDeque<Task>,
    share: u64,
    /// The file whose spans are leaving the queue.
    current: Option<Collected>,
    ready: VecDeque<Span>,
}

struct Scans {
    earlier: Option<Earlier>,
    draft: Option<Draft>,
}

/// One stretch of a file, or a whole file whose spans an earlier scan had.
struct Task {
    entry: u32,
    unread: Range<u64>,
    spans: Vec<Span>,
    /// `None` until some of it has been read.
    condition: Option<Condition>,
}

/// All the spans of one file so far.
struct Collected {
    spans: Vec<Span>,
    condition: Option<Condition>,
}

/// What one round has made of one task.
struct Step {
    spans: Vec<Span>,
    condition: Condition,
}

impl Cutter {
    pub(super) fn new(ignores_saved_scan: bool) -> Self {
        Self {
            ignores_saved_scan,
            scans: None,
            next_entry: 0,
            tasks: VecDeque::new(),
            share: FIRST_SHARE,
            current: None,
            ready: VecDeque::new(),
        }
    }

    pub(super) fn next_spans(&mut self, origin: &Origin, cache: &Cache) -> Result<Vec<Span>, StoreError> {
        self.scans.get_or_insert_with(|| Scans {
            earlier: (!self.ignores_saved_scan).then(|| cache.earlier(origin)).flatten(),
            draft: cache.draft(origin),
        });
        while self.ready.is_empty() && !self.is_done(origin) {
            self.plan(origin);
            self.run_round(origin)?;
            self.collect(origin)?;
        }
        if self.is_done(origin)
            && let Some(draft) = self.scans.as_mut().and_then(|scans| scans.draft.take())
        {
            cache.save(origin, draft);
        }
        Ok(self.ready.drain(..self.ready.len().min(MAX_SPANS)).collect())
    }

    fn is_done(&self, origin: &Origin) -> bool {
        self.tasks.is_empty() && self.next_entry == origin.outline().listing().count()
    }

    /// Queues files until there is work for every thread, or a record's worth of spans that need none.
    fn plan(&mut self, origin: &Origin) {
        let (outline, listing) = (origin.outline(), origin.outline().listing());
        let mut work: u64 = self.tasks.iter().map(|task| task.cost(self.share)).sum();
        let mut spans: usize = self.tasks.iter().map(|task| task.spans.len()).sum();
        while self.next_entry < listing.count() && work < self.round_len() && spans < 4 * MAX_SPANS {
            let (entry, size) = (self.next_entry, listing.entry(self.next_entry).size());
            self.next_entry += 1;
            if size == 0 || outline.same_as(entry).is_some() {
                continue;
            }
            let earlier =
                self.scans.as_mut().and_then(|scans| scans.earlier.as_mut()?.take(&listing.path(entry)));
            let vouches = |stamp: Stamp| origin.had_stamp(entry, &stamp) && stamp.size == size;
            if let Some(file) = earlier.filter(|file| file.stamp.is_some_and(vouches)) {
                spans += file.spans.len();
                let condition = Some(Condition::Unchanged(file.stamp));
                self.tasks.push_back(Task { entry, unread: size..size, spans: file.spans, condition });
                continue;
            }
            for unread in outline.chunk_size().stretches(size) {
                let task = Task { entry, unread, spans: Vec::new(), condition: None };
                work += task.cost(self.share);
                self.tasks.push_back(task);
            }
        }
    }

    fn round_len(&self) -> u64 {
        self.share * parallel::cores().min(MAX_THREADS) as u64
    }

    fn run_round(&mut self, origin: &Origin) -> Result<(), StoreError> {
        let (share, round_len, mut work) = (self.share, self.round_len(), 0);
        let unfinished = self.tasks.iter_mut().filter(|task| !task.unread.is_empty());
        let fits = |task: &&mut Task| {
            let fits = work < round_len;
            work += task.cost(share);
            fits
        };
        let mut tasks: Vec<&mut Task> = unfinished.take_while(fits).collect();
        if tasks.is_empty() {
            return Ok(());
        }
        let reader = origin.reader()?;
        let steps = parallel::run(tasks.len(), tasks.len().min(MAX_THREADS), |number, buffer| {
            let Task { entry, unread, .. } = &*tasks[number];
            cut_some(origin, &reader, *entry, unread.clone(), share, buffer).map(Some)
        })?;
        for (task, step) in tasks.iter_mut().zip(steps) {
            task.unread.start += step.spans.iter().map(Span::size).sum::<u64>();
            task.spans.extend(step.spans);
            task.condition = combine(task.condition, Some(step.condition));
        }
        // Taking up a stretch again reads a few chunks twice, which must stay a small part of the share.
        self.share = (2 * share).min(FULL_SHARE.max(16 * origin.outline().chunk_size().max_len() as u64));
        Ok(())
    }

    /// Moves spans from the front of the queue to `ready`, as far as there is no gap.
    fn collect(&mut self, origin: &Origin) -> Result<(), StoreError> {
        while let Some(task) = self.tasks.front_mut() {
            let file = self.current.get_or_insert_with(|| Collected { spans: Vec::new(), condition: None });
            let spans = std::mem::take(&mut task.spans);
            file.spans.extend(&spans);
            file.condition = combine(file.condition, task.condition);
            let (entry, is_finished) = (task.entry, task.unread.is_empty());
            if is_finished && task.unread.end == origin.outline().listing().entry(entry).size() {
                // The last spans are held back until the file has passed, so that no catalog of a torn file is whole.
                if file.condition == Some(Condition::Grown) {
                    check_grown(origin, entry, &file.spans)?;
                }
                self.record(origin, entry);
            }
            self.ready.extend(spans);
            if !is_finished {
                break;
            }
            self.tasks.pop_front();
        }
        Ok(())
    }

    /// Ends the current file, and adds it to the scan that will be saved.
    fn record(&mut self, origin: &Origin, entry: u32) {
        if let Some(Collected { spans, condition: Some(Condition::Unchanged(stamp @ Some(_))) }) =
            self.current.take()
            && let Some(scans) = &mut self.scans
        {
            let path = origin.outline().listing().path(entry).into();
            scans.draft = scans.draft.take().and_then(|draft| draft.with(&Scanned { path, stamp, spans }));
        }
    }
}

impl Task {
    /// The bytes of work that it takes from a round.
    fn cost(&self, share: u64) -> u64 {
        if self.unread.is_empty() {
            0
        } else {
            (self.unread.end - self.unread.start).max(OPENING_COST).min(share)
        }
    }
}

/// Cuts about `share` bytes of data from the start of `unread`. Cutting goes on from any span's end as if unbroken.
fn cut_some(
    origin: &Origin,
    reader: &Reader<'_>,
    entry: u32,
    unread: Range<u64>,
    share: u64,
    buffer: &mut Vec<u8>,
) -> Result<Step, StoreError> {
    let (read_at, mut spans, mut read) = (SystemTime::now(), Vec::new(), 0);
    let condition = reader.with_file(entry, |file| {
        let _ = cut(origin.outline().chunk_size(), file, unread, buffer, |span| {
            spans.push(span);
            read += span.size();
            if read < share { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        file.condition(read_at)
    })?;
    if condition == Condition::Changed { Err(origin.changed(entry)) } else { Ok(Step { spans, condition }) }
}

/// Reads a file that has grown a second time. If it gives the same `spans`, it was only appended to.
fn check_grown(origin: &Origin, entry: u32, mut spans: &[Span]) -> Result<(), StoreError> {
    let (reader, mut buffer) = (origin.reader()?, Vec::new());
    let size = origin.outline().listing().entry(entry).size();
    for stretch in origin.outline().chunk_size().stretches(size) {
        let again = cut_some(origin, &reader, entry, stretch, u64::MAX, &mut buffer)?;
        spans = spans.strip_prefix(&again.spans[..]).ok_or_else(|| origin.changed(entry))?;
    }
    origin.warn_of_growth(entry);
    Ok(())
}

/// What two readings of parts of one file say of the whole.
fn combine(first: Option<Condition>, second: Option<Condition>) -> Option<Condition> {
    match (first, second) {
        (None, only) | (only, None) => only,
        _ if first == second => first,
        (Some(Condition::Unchanged(_)), Some(Condition::Unchanged(_))) => Some(Condition::Unchanged(None)),
        _ => Some(Condition::Grown),
    }
}
