//! The stages around the exchange of a *packed* transfer at a peer. It follows the source's log, tells the
//! coordinator which chunks it lacks, and feeds the exchange the blocks that the source packs.

mod blocks;
mod incoming;
mod reader;
#[cfg(test)]
mod tests;

use std::{ops::Range, sync::Arc};

use ratecast_content::log::Log;
use ratecast_wire::{
    ContentId, RangeSet,
    control::{Duty, Packing, Progress, ToCoordinator},
};

pub(super) use self::incoming::Forged;
use self::{
    blocks::PackBlocks,
    incoming::IncomingLog,
    reader::{News, Reader, Totals},
};
use super::{Context, Outcome};
use crate::{Assembly, AssemblyOptions, Disk, Download, exchange::Exchange, job::Failure};

/// The most pieces in one job. What a job finds is passed on only when it ends.
const PIECES_A_JOB: u32 = 4;
/// The most ranges in one message, so that it fits [`MAX_REQUEST_LEN`](ratecast_wire::control::MAX_REQUEST_LEN).
const RANGES_A_MESSAGE: usize = 4096;

pub(crate) struct Unpacking {
    packing: Packing,
    incoming: IncomingLog,
    /// It is `None` after a failure.
    reading: Option<Reading>,
    /// What an attempt that has ended was working on. Its kept blocks are removed with the transfer too.
    abandoned: Option<Arc<dyn Assembly>>,
}

/// One attempt's way through the log.
#[derive(Default)]
struct Reading {
    /// It is `None` before the first job and during each.
    reader: Option<Box<Reader>>,
    /// Whether the peer was not to get a copy when the attempt began.
    relay_only: bool,
    /// How many pieces have been given to jobs.
    pieces: u32,
    blocks: Option<Arc<PackBlocks>>,
    /// They are `None` until the outline is whole.
    totals: Option<Totals>,
    /// What has been learnt before there is an exchange.
    backlog: Vec<News>,
    /// The coordinator knows of every chunk below this number whether the peer lacks it.
    told: u32,
}

/// The result of a job that has read pieces of the log.
pub(crate) struct Read(Box<Reader>, News);

impl Unpacking {
    pub(super) fn new(packing: Packing) -> Self {
        Self {
            packing,
            incoming: IncomingLog::new(packing.key),
            reading: Some(Reading::default()),
            abandoned: None,
        }
    }

    pub(super) fn log(&self) -> &Log {
        self.incoming.log()
    }

    /// The bytes of the log that are still to be fetched.
    pub(super) fn unfetched(&self) -> Range<u32> {
        self.incoming.end()..Log::MAX_LEN
    }

    pub(super) fn take_part(&mut self, bytes: &[u8]) -> Result<(), Forged> {
        self.incoming.extend(bytes)
    }

    /// Whether some block that the peer needs may not be known yet.
    pub(super) fn expects_more(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| !reading.totals.is_some_and(|totals| totals.is_final()))
    }

    /// Whether it has read all that it has fetched.
    pub(super) fn is_idle(&self) -> bool {
        self.reading.as_ref().is_none_or(|reading| reading.pieces == self.log().count() && !reading.is_busy())
    }

    /// The size of the pack's symbols, once the outline is whole.
    pub(super) fn symbol_size(&self) -> Option<usize> {
        Some(self.blocks()?.catalog().outline().geometry().symbol_size())
    }

    pub(super) fn download(&self) -> Option<Arc<dyn Download>> {
        self.blocks().map(|blocks| blocks.clone() as Arc<dyn Download>)
    }

    /// The id that stands for every byte of the tree, once the catalog is complete.
    pub(super) fn content_id(&self) -> Option<ContentId> {
        self.blocks()?.catalog().id()
    }

    pub(super) fn was_there(&self) -> bool {
        self.blocks().is_some_and(|blocks| blocks.assembly().was_there())
    }

    /// Adds what only a packed transfer has to `progress`.
    pub(super) fn report(&self, progress: &mut Progress) {
        if let Some(totals) = self.reading.as_ref().and_then(|reading| reading.totals) {
            (progress.needed_bytes, progress.tally.reused_bytes) = (Some(totals.estimate()), totals.reused);
        }
    }

    /// Has everything that the peer still waits for asked for again. A coordinator or a source may have lost it.
    pub(super) fn ask_again(&mut self) {
        self.reading.iter_mut().for_each(|reading| reading.told = 0);
    }

    /// Tells the coordinator what it has not been told, and starts a job on the next pieces. The first job needs `disk`.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, disk: Option<&Arc<dyn Disk>>) {
        let Some(reading) = &mut self.reading else { return };
        reading.tell_wants(cx, self.packing);
        let log = self.incoming.log();
        // The job that opens the disk ends there, so that any later one can be stopped.
        let most = if reading.blocks.is_some() { PIECES_A_JOB } else { 1 };
        let unread = reading.pieces..log.count().min(reading.pieces + most);
        if unread.is_empty() || reading.is_busy() {
            return;
        }
        if reading.pieces == 0 {
            reading.relay_only = cx.plan.duty != Duty::Receive;
        }
        let start = |disk: &Arc<dyn Disk>| {
            let options =
                AssemblyOptions { pack: self.packing.key, relay_only: reading.relay_only, checksum: false };
            Box::new(Reader::new(disk.clone(), cx.plan.content.clone(), options))
        };
        let Some(mut reader) = reading.reader.take().or_else(|| disk.map(start)) else { return };
        reading.pieces = unread.end;
        let pieces: Vec<_> = unread.filter_map(|number| log.piece(number)).collect();
        cx.attempt
            .spawn(cx.shared, move || reader.read(&pieces).map(|news| Outcome::Read(Read(reader, news))));
    }

    /// Takes the result of a job. The exchange opens once the peer lacks something or knows that it lacks nothing,
    /// so that a peer that is only checking its copy does not count as receiving.
    pub(super) fn handle_read(
        &mut self,
        cx: &mut Context<'_>,
        exchange: Option<&mut Exchange>,
        Read(reader, news): Read,
    ) -> Result<Option<Exchange>, Failure> {
        let Some(reading) = &mut self.reading else { return Ok(None) };
        let totals = reader.totals();
        reading.blocks = reader.blocks().cloned();
        reading.reader = Some(reader);
        let Some(blocks) = reading.blocks.clone() else { return Ok(None) };
        self.abandoned = None;
        reading.totals = Some(totals);
        reading.backlog.push(news);
        if let Some(exchange) = exchange {
            return reading.feed(cx, exchange, totals).map(|()| None);
        }
        if !totals.lacks_any() && !totals.is_final() {
            return Ok(None);
        }
        let geometry = blocks.catalog().outline().geometry();
        let mut exchange = Exchange::at_peer(cx.shared, cx.attempt, geometry, blocks);
        reading.feed(cx, &mut exchange, totals)?;
        Ok(Some(exchange))
    }

    /// Whether the present attempt makes no copy.
    pub(super) fn is_relay_only(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| reading.relay_only)
    }

    /// Makes a job that is searching the disk end soon.
    pub(super) fn stop(&self) {
        self.blocks().into_iter().for_each(|blocks| blocks.assembly().stop());
    }

    /// Lets go of the disk after a failure.
    pub(super) fn close(&mut self) {
        self.abandoned = self.assembly();
        self.reading = None;
    }

    /// Reads the log again from its start.
    pub(super) fn reopen(&mut self) {
        self.reading = Some(Reading::default());
    }

    /// Removes the blocks that were kept for others. They are of no use once the pack's transfer is over.
    pub(super) fn remove_pack(&self, cx: &mut Context<'_>) {
        if let Some(assembly) = self.assembly() {
            cx.attempt.spawn(cx.shared, move || Ok(assembly.remove_pack().map(|()| Outcome::Removed)?));
        }
    }

    fn assembly(&self) -> Option<Arc<dyn Assembly>> {
        self.blocks().map(|blocks| blocks.assembly()).or(self.abandoned.as_ref()).cloned()
    }

    fn blocks(&self) -> Option<&Arc<PackBlocks>> {
        self.reading.as_ref()?.blocks.as_ref()
    }
}

impl Reading {
    fn is_busy(&self) -> bool {
        self.reader.is_none() && self.pieces > 0
    }

    fn feed(&mut self, cx: &mut Context<'_>, exchange: &mut Exchange, totals: Totals) -> Result<(), Failure> {
        for News { blocks, resumed } in self.backlog.drain(..) {
            for (len, needed) in blocks {
                exchange.add_block(cx.shared, len, needed)?;
            }
            exchange.resume(cx.shared, &resumed);
        }
        if totals.is_final() {
            exchange.close_needs();
        }
        Ok(())
    }

    fn tell_wants(&mut self, cx: &mut Context<'_>, Packing { key, .. }: Packing) {
        let (Some(reader), Some(blocks), Duty::Receive) = (&self.reader, &self.blocks, cx.plan.duty) else {
            return;
        };
        let known = blocks.catalog().chunk_count();
        // A peer with nothing to reuse need not wait to hear of the chunks that it is going to lack.
        let open_ended = blocks.assembly().starts_empty() && !blocks.catalog().is_complete();
        let answered = if open_ended || blocks.catalog().is_complete() { u32::MAX } else { known };
        if answered <= self.told {
            return;
        }
        let mut wants: RangeSet = reader.unpacked().clone();
        wants.remove(0..std::mem::replace(&mut self.told, answered));
        if open_ended {
            wants.insert(known..u32::MAX);
        }
        let mut rest = wants.ranges();
        loop {
            let chunks;
            (chunks, rest) = rest.split_at(rest.len().min(RANGES_A_MESSAGE));
            let (transfer, answered) = (cx.plan.transfer, rest.first().map_or(answered, |next| next.start));
            cx.shared.tell_coordinator(ToCoordinator::Wants {
                transfer,
                key,
                answered,
                chunks: chunks.into(),
            });
            if rest.is_empty() {
                break;
            }
        }
    }
}
