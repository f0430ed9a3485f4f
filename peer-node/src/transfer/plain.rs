//! The stages around the exchange of a *plain* transfer, in which one manifest lists every block and a peer needs
//! them all. The manifest is fetched and passed on, the download is begun, and at the end the copy is published.

use std::{collections::VecDeque, ops::Range, path::PathBuf, sync::Arc};

use bytes::Bytes;
use ratecast_source_node::{
    Blocks,
    edge::{OpenLinks, Violation},
};
use ratecast_store::Resumed;
use ratecast_wire::{Geometry, Manifest, NodeId, blocks::BlockTableError, control::Content, link::Message};

use super::{
    Context, Milestone,
    manifest_fetch::{MAX_PART, ManifestFetch},
};
use crate::{Disk, Download, exchange::Exchange, job::Failure, output::Shared};

pub(crate) struct Plain {
    manifest: ManifestState,
    /// The parts of the manifest that neighbours have asked for, one each.
    requests: VecDeque<(NodeId, Range<u32>)>,
    download: DownloadState,
}

enum ManifestState {
    Fetching(ManifestFetch),
    Held(Arc<Manifest>),
}

enum DownloadState {
    /// It is to be begun as soon as the manifest is there.
    Wanted,
    /// None is open or wanted: it is being begun, it has failed, or this node is the source.
    Absent,
    /// It is `unchanged` if an identical copy was there already.
    Open { download: Arc<dyn Download>, unchanged: bool },
}

/// The result of one of its jobs.
pub(crate) enum Outcome {
    /// The manifest is `None` if the bytes were not the ones that the source published.
    Parsed(Option<Arc<Manifest>>),
    Begun(Arc<dyn Download>, Resumed),
    Published(PathBuf),
    Discarded,
}

impl Plain {
    pub(super) fn at_peer(shared: &Shared, content: &Content) -> Self {
        let fetch =
            ManifestFetch::new(shared.now, content.manifest_len.min(Manifest::MAX_ENCODED_LEN as u32));
        Self {
            manifest: ManifestState::Fetching(fetch),
            requests: VecDeque::new(),
            download: DownloadState::Wanted,
        }
    }

    pub(super) fn at_source(manifest: Arc<Manifest>) -> Self {
        Self {
            manifest: ManifestState::Held(manifest),
            requests: VecDeque::new(),
            download: DownloadState::Absent,
        }
    }

    /// The source's exchange, with every block of `manifest`.
    pub(super) fn source_exchange(
        cx: &mut Context<'_>,
        manifest: &Manifest,
        blocks: Arc<dyn Blocks>,
    ) -> Result<Exchange, BlockTableError> {
        let exchange = Exchange::at_source(cx.shared, cx.attempt, manifest.geometry(), blocks);
        with_all_blocks(cx.shared, exchange, manifest.geometry())
    }

    /// The size of the transfer's symbols, or `None` while the manifest is being fetched.
    pub(super) fn symbol_size(&self) -> Option<usize> {
        self.manifest().map(|manifest| manifest.geometry().symbol_size())
    }

    /// The one of `holders` that the manifest is being fetched from.
    pub(super) fn holder(&self, holders: &[NodeId]) -> Option<NodeId> {
        let ManifestState::Fetching(fetch) = &self.manifest else { return None };
        fetch.holder(holders)
    }

    pub(super) fn handle_link_down(&mut self, node: NodeId) {
        self.requests.retain(|(asker, _)| *asker != node);
        if let ManifestState::Fetching(fetch) = &mut self.manifest {
            fetch.forget_request(node);
        }
    }

    /// Takes a message about the manifest. Any other is handed back.
    pub(super) fn handle_message(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        message: Message,
        payload: &Bytes,
    ) -> Result<Option<Message>, Violation> {
        match (message, &mut self.manifest) {
            (Message::RequestManifest(part), ManifestState::Held(manifest)) => {
                if part.is_empty()
                    || part.len() > MAX_PART as usize
                    || part.end as usize > manifest.encoded().len()
                {
                    return Err(Violation::NoSuchManifestPart);
                }
                self.requests.retain(|(asker, _)| *asker != from);
                self.requests.push_back((from, part));
            }
            (Message::RequestManifest(_), _) => cx.links.note_early(from, cx.attempt.transfer()),
            (Message::Ready, ManifestState::Fetching(fetch)) => fetch.forget_request(from),
            (Message::Manifest(offset), ManifestState::Fetching(fetch)) => {
                if let Some(bytes) = fetch.receive(cx.shared.now, from, offset, payload) {
                    let content = cx.plan.content.clone();
                    cx.attempt.spawn(cx.shared, move || parse(bytes, &content).map(Outcome::Parsed));
                }
            }
            (other, _) => return Ok(Some(other)),
        }
        Ok(None)
    }

    /// Requests the next part of the manifest, of `most` bytes at most, and returns its size.
    pub(super) fn request_part(&mut self, cx: &mut Context<'_>, most: u32) -> Option<usize> {
        let ManifestState::Fetching(fetch) = &mut self.manifest else { return None };
        let holder = fetch.holder(&cx.plan.fallbacks).filter(|&holder| cx.links.rtt(holder).is_some())?;
        let part = fetch.next_request(holder, most)?;
        cx.send(holder, Message::RequestManifest(part.clone()), Bytes::new());
        Some(part.len())
    }

    pub(super) fn owes_part(&self) -> bool {
        !self.requests.is_empty()
    }

    /// Sends up to `most` bytes of manifest to whoever has waited longest, and returns how many.
    pub(super) fn serve_part(&mut self, cx: &mut Context<'_>, most: usize) -> Option<usize> {
        let (node, part) = self.requests.pop_front()?;
        let end = part.start + part.len().min(most) as u32;
        if end < part.end {
            self.requests.push_front((node, end..part.end));
        }
        let bytes = self.manifest()?.encoded().slice(part.start as usize..end as usize);
        cx.send(node, Message::Manifest(part.start), bytes);
        Some((end - part.start) as usize)
    }

    pub(super) fn tick(&mut self, shared: &Shared) {
        if let ManifestState::Fetching(fetch) = &mut self.manifest {
            fetch.tick(shared.now);
        }
    }

    /// Begins the download, if that is wanted and the manifest is there.
    pub(super) fn begin(&mut self, cx: &mut Context<'_>, disk: &Arc<dyn Disk>) {
        let (ManifestState::Held(manifest), DownloadState::Wanted) = (&self.manifest, &self.download) else {
            return;
        };
        let (disk, manifest, duty) = (disk.clone(), manifest.clone(), cx.plan.duty);
        let cancellation = cx.attempt.cancellation().clone();
        self.download = DownloadState::Absent;
        cx.attempt.spawn(cx.shared, move || {
            let (download, resumed) = disk.begin(manifest, duty, cancellation)?;
            Ok(Outcome::Begun(download, resumed))
        });
    }

    /// Lets go of the download after a failure.
    pub(super) fn close(&mut self) {
        self.download = DownloadState::Absent;
    }

    /// Makes [`Self::begin`] begin the download anew.
    pub(super) fn reopen(&mut self) {
        self.download = DownloadState::Wanted;
    }

    /// Gives the copy its final name.
    pub(super) fn set_aside(&self) -> Option<String> {
        self.download()?.set_aside()
    }

    pub(super) fn publish(&self, cx: &mut Context<'_>) {
        if let Some(download) = self.download() {
            cx.attempt.spawn(cx.shared, move || Ok(Outcome::Published(download.publish()?)));
        }
    }

    /// Removes the partial data.
    pub(super) fn discard(&self, cx: &mut Context<'_>) {
        if let Some(download) = self.download() {
            cx.attempt.spawn(cx.shared, move || Ok(download.discard().map(|()| Outcome::Discarded)?));
        }
    }

    pub(super) fn handle_outcome(
        &mut self,
        cx: &mut Context<'_>,
        outcome: Outcome,
    ) -> Result<Option<Milestone>, Failure> {
        match (outcome, &mut self.manifest) {
            (Outcome::Parsed(None), ManifestState::Fetching(fetch)) => {
                tracing::debug!("the manifest had the wrong hash, and is fetched from the next holder");
                fetch.restart(cx.shared.now);
            }
            (Outcome::Parsed(Some(manifest)), _) => {
                tracing::debug!(bytes = manifest.encoded().len(), "the manifest has arrived");
                self.manifest = ManifestState::Held(manifest);
                return Ok(Some(Milestone::Described));
            }
            (Outcome::Begun(download, resumed), ManifestState::Held(manifest)) => {
                self.download =
                    DownloadState::Open { download: download.clone(), unchanged: resumed.published };
                let exchange = Exchange::at_peer(cx.shared, cx.attempt, manifest.geometry(), download);
                let mut exchange = with_all_blocks(cx.shared, exchange, manifest.geometry())?;
                exchange.resume(cx.shared, &resumed);
                return Ok(Some(Milestone::Opened(Box::new(exchange))));
            }
            (Outcome::Published(path), _) => {
                let unchanged = matches!(self.download, DownloadState::Open { unchanged: true, .. });
                return Ok(Some(Milestone::Delivered { path, unchanged }));
            }
            (Outcome::Parsed(None) | Outcome::Begun(..) | Outcome::Discarded, _) => {}
        }
        Ok(None)
    }

    fn manifest(&self) -> Option<&Arc<Manifest>> {
        let ManifestState::Held(manifest) = &self.manifest else { return None };
        Some(manifest)
    }

    fn download(&self) -> Option<Arc<dyn Download>> {
        let DownloadState::Open { download, .. } = &self.download else { return None };
        Some(download.clone())
    }
}

/// Adds all the blocks of `geometry` as needed, and closes the table.
fn with_all_blocks(
    shared: &mut Shared,
    mut exchange: Exchange,
    geometry: Geometry,
) -> Result<Exchange, BlockTableError> {
    for block in 0..geometry.blocks() {
        exchange.add_block(shared, geometry.block_len(block), true)?;
    }
    exchange.close_table(shared);
    exchange.close_needs();
    Ok(exchange)
}

/// Returns `None` if the bytes are not the ones that the source published, so that another holder is asked.
fn parse(bytes: Bytes, content: &Content) -> Result<Option<Arc<Manifest>>, Failure> {
    if blake3::hash(&bytes) != content.id.0 {
        return Ok(None);
    }
    let manifest = Manifest::decode(bytes)?;
    if manifest.name() == content.name { Ok(Some(Arc::new(manifest))) } else { Err(Failure::ManifestName) }
}
