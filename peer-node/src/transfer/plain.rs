//! The stages around the exchange of a *plain* transfer, in which one manifest lists every block and a peer needs
//! them all. Released nodes know no other kind.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use ratecast_source_node::Blocks;
use ratecast_store::Resumed;
use ratecast_wire::{Geometry, Manifest, blocks::BlockTableError, control::Content};

use super::{Context, Outcome};
use crate::{Disk, Download, exchange::Exchange, job::Failure, output::Shared};

pub(super) struct Plain {
    manifest: ManifestState,
    download: DownloadState,
}

enum ManifestState {
    /// The bytes so far, of `len` in all.
    Fetching {
        bytes: Vec<u8>,
        len: u32,
    },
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

impl Plain {
    pub(super) fn at_peer(content: &Content) -> Self {
        let len = content.manifest_len.min(Manifest::MAX_ENCODED_LEN as u32);
        Self { manifest: ManifestState::Fetching { bytes: Vec::new(), len }, download: DownloadState::Wanted }
    }

    pub(super) fn at_source(manifest: Arc<Manifest>) -> Self {
        Self { manifest: ManifestState::Held(manifest), download: DownloadState::Absent }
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

    /// The bytes of the manifest that are still to be fetched.
    pub(super) fn unfetched(&self) -> Range<u32> {
        match &self.manifest {
            ManifestState::Fetching { bytes, len } => bytes.len() as u32..*len,
            ManifestState::Held(_) => 0..0,
        }
    }

    /// Takes the next bytes of the manifest, and has it checked once it is whole.
    pub(super) fn take_part(&mut self, cx: &mut Context<'_>, part: &[u8]) {
        let ManifestState::Fetching { bytes, len } = &mut self.manifest else { return };
        bytes.extend_from_slice(part);
        if bytes.len() == *len as usize {
            let (bytes, content) = (Bytes::copy_from_slice(bytes), cx.plan.content.clone());
            cx.attempt.spawn(cx.shared, move || parse(bytes, &content).map(Outcome::Parsed));
        }
    }

    /// Takes the checked manifest. If there is none, it is fetched again.
    pub(super) fn handle_parsed(&mut self, manifest: Option<Arc<Manifest>>) {
        match (manifest, &mut self.manifest) {
            (Some(manifest), state) => *state = ManifestState::Held(manifest),
            (None, ManifestState::Fetching { bytes, .. }) => bytes.clear(),
            (None, ManifestState::Held(_)) => {}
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

    /// Takes the download that has been begun, and returns its exchange.
    pub(super) fn handle_begun(
        &mut self,
        cx: &mut Context<'_>,
        download: Arc<dyn Download>,
        resumed: &Resumed,
    ) -> Result<Option<Exchange>, BlockTableError> {
        let Some(geometry) = self.manifest().map(|manifest| manifest.geometry()) else { return Ok(None) };
        self.download = DownloadState::Open { download: download.clone(), unchanged: resumed.published };
        let exchange = Exchange::at_peer(cx.shared, cx.attempt, geometry, download);
        let mut exchange = with_all_blocks(cx.shared, exchange, geometry)?;
        exchange.resume(cx.shared, resumed);
        Ok(Some(exchange))
    }

    pub(super) fn was_there(&self) -> bool {
        matches!(self.download, DownloadState::Open { unchanged: true, .. })
    }

    pub(super) fn manifest(&self) -> Option<&Arc<Manifest>> {
        let ManifestState::Held(manifest) = &self.manifest else { return None };
        Some(manifest)
    }

    pub(super) fn download(&self) -> Option<Arc<dyn Download>> {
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
