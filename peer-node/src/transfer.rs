//! A node's part in one transfer, from its first plan to its end: manifest, exchange of symbols, publishing.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use ratecast_source_node::Blocks;
use ratecast_wire::{
    Manifest, NodeId,
    control::{Duty, Edge, Plan, Progress, Stage},
    link::Message,
};

use crate::{
    Disk, Event,
    exchange::{Exchange, MAX_QUANTUM, Violation},
    job::{Outcome, Owner},
    links::{Links, Need},
    manifest_fetch::{MAX_PART, ManifestFetch},
    output::Shared,
};

/// How long the link of an edge that is not needed yet may take to be dialled. Plans look 12 quanta ahead.
const LEISURE_QUANTA: u32 = 8;

pub(crate) struct Transfer {
    pub(crate) owner: Owner,
    plan: Plan,
    stage: Stage,
    fetch: Option<ManifestFetch>,
    manifest: Option<Arc<Manifest>>,
    /// The parts of the manifest that neighbours have asked for, one each.
    manifest_requests: VecDeque<(NodeId, Range<u32>)>,
    begun: bool,
    /// Whether an identical copy was there already.
    unchanged: bool,
    pub(crate) exchange: Option<Exchange>,
}

impl Transfer {
    pub(crate) fn at_peer(shared: &mut Shared, owner: Owner, plan: Plan) -> Self {
        let receives = plan.duty == Duty::Receive;
        shared.emit(Event::Started { transfer: plan.transfer, content: plan.content.clone(), receives });
        let len = plan.content.manifest_len.min(Manifest::MAX_ENCODED_LEN as u32);
        Self { fetch: Some(ManifestFetch::new(shared.now, len)), ..Self::new(owner, plan) }
    }

    pub(crate) fn at_source(
        shared: &mut Shared,
        links: &mut Links,
        owner: Owner,
        plan: Plan,
        (manifest, blocks): (Arc<Manifest>, Arc<dyn Blocks>),
    ) -> Self {
        let exchange = Exchange::at_source(shared, owner, manifest.clone(), blocks);
        let mut transfer =
            Self { stage: Stage::Done, manifest: Some(manifest), begun: true, ..Self::new(owner, plan) };
        transfer.start_exchange(shared, links, exchange);
        transfer
    }

    fn new(owner: Owner, plan: Plan) -> Self {
        Self {
            owner,
            plan,
            stage: Stage::Preparing,
            fetch: None,
            manifest: None,
            manifest_requests: VecDeque::new(),
            begun: false,
            unchanged: false,
            exchange: None,
        }
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn stage(&self) -> &Stage {
        &self.stage
    }

    /// Whether it has anything to do as time passes.
    pub(crate) fn is_active(&self) -> bool {
        let has_edges = self.exchange.as_ref().is_some_and(|exchange| exchange.edge_counts() != (0, 0));
        has_edges || matches!(self.stage, Stage::Preparing | Stage::Receiving) || !self.plan.edges.is_empty()
    }

    /// The quantum of its edges, or zero while it has none yet.
    pub(crate) fn quantum(&self) -> Duration {
        self.exchange.as_ref().map_or(Duration::ZERO, |_| self.plan.quantum.min(MAX_QUANTUM))
    }

    /// Makes the next plan count whatever its epoch, since a coordinator that restarts may count anew.
    pub(crate) fn forget_epoch(&mut self) {
        self.plan.epoch = 0;
    }

    pub(crate) fn handle_plan(&mut self, shared: &mut Shared, links: &Links, plan: Plan) {
        if plan.epoch >= self.plan.epoch && plan.content == self.plan.content {
            self.plan = plan;
            if let Some(exchange) = &mut self.exchange {
                exchange.apply_plan(shared, links, &self.plan);
            }
        }
    }

    /// The nodes that the node `own` needs links to. Of two peers the lower id dials first, and peers dial the source.
    pub(crate) fn neighbours(&self, own: NodeId) -> impl Iterator<Item = (NodeId, Need)> + '_ {
        let holder = self.fetch.as_ref().and_then(|fetch| fetch.holder(&self.plan.fallbacks));
        let senders = self.exchange.iter().flat_map(Exchange::senders);
        let unplanned =
            senders.filter(|node| self.plan.edges.binary_search_by_key(node, |edge| edge.node).is_err());
        // Handshakes with other peers would only delay the manifest, and with it the source's first symbols.
        let planned = self.plan.edges.iter().filter(|_| self.fetch.is_none()).map(move |edge| {
            let source = self.plan.source;
            let dials_first = source == Some(edge.node) || (own < edge.node && source != Some(own));
            (edge.node, Need { dials_first, leisure: self.leisure(edge) })
        });
        let known_only_here = Need { dials_first: true, leisure: Duration::ZERO };
        let unplanned = holder.into_iter().chain(unplanned).map(move |node| (node, known_only_here));
        planned.chain(unplanned).filter(move |&(node, _)| node != own)
    }

    /// An edge that is to move less than half a symbol in a quantum is there for a later epoch.
    fn leisure(&self, edge: &Edge) -> Duration {
        let quantum = self.plan.quantum.min(MAX_QUANTUM);
        let batch = 125.0 * f64::from(edge.in_kbits.max(edge.out_kbits)) * quantum.as_secs_f64();
        let symbol = self.manifest.as_ref().map_or(0, |manifest| manifest.geometry().symbol_size());
        if 2.0 * batch < symbol as f64 { LEISURE_QUANTA * quantum } else { Duration::ZERO }
    }

    pub(crate) fn handle_link_down(&mut self, node: NodeId) {
        self.manifest_requests.retain(|(asker, _)| *asker != node);
        self.fetch.iter_mut().for_each(|fetch| fetch.forget_request(node));
        self.exchange.iter_mut().for_each(|exchange| exchange.handle_link_down(node));
    }

    pub(crate) fn handle_message(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        from: NodeId,
        message: Message,
        payload: &Bytes,
    ) -> Result<(), Violation> {
        match (message, &self.manifest, &mut self.fetch, &mut self.exchange) {
            (Message::RequestManifest(part), Some(manifest), ..) => {
                if part.is_empty()
                    || part.len() > MAX_PART as usize
                    || part.end as usize > manifest.encoded().len()
                {
                    return Err(Violation("it asked for bytes that the manifest does not have"));
                }
                self.manifest_requests.retain(|(asker, _)| *asker != from);
                self.manifest_requests.push_back((from, part));
            }
            (Message::RequestManifest(_), ..) | (Message::Subscribe, _, _, None) => {
                links.note_early(from, self.owner.transfer)
            }
            (Message::Ready, _, Some(fetch), _) => fetch.forget_request(from),
            (Message::Manifest(offset), _, Some(fetch), _) => {
                if let Some(bytes) = fetch.receive(shared.now, from, offset, payload) {
                    let content = self.plan.content.clone();
                    self.owner.spawn(shared, move || parse_manifest(bytes, &content).map(Outcome::Parsed));
                }
            }
            (message, _, _, Some(exchange)) => {
                exchange.handle_message(shared, links, from, message, payload)?
            }
            _ => {}
        }
        Ok(())
    }

    /// Requests the next part of the manifest, of `most` bytes at most, and returns its size.
    pub(crate) fn ask_for_manifest(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        most: u32,
    ) -> Option<usize> {
        let fetch = self.fetch.as_mut()?;
        let holder = fetch.holder(&self.plan.fallbacks).filter(|&holder| links.rtt(holder).is_some())?;
        let part = fetch.next_request(holder, most)?;
        links.send(
            shared,
            holder,
            self.owner.transfer,
            vec![Message::RequestManifest(part.clone())],
            Bytes::new(),
        );
        Some(part.len())
    }

    pub(crate) fn owes_manifest(&self) -> bool {
        !self.manifest_requests.is_empty()
    }

    /// Sends up to `most` bytes of manifest to whoever has waited longest, and returns how many.
    pub(crate) fn serve_manifest(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        most: usize,
    ) -> Option<usize> {
        let (node, part) = self.manifest_requests.pop_front()?;
        let end = part.start + part.len().min(most) as u32;
        if end < part.end {
            self.manifest_requests.push_front((node, end..part.end));
        }
        let bytes = self.manifest.as_ref()?.encoded().slice(part.start as usize..end as usize);
        links.send(shared, node, self.owner.transfer, vec![Message::Manifest(part.start)], bytes);
        Some((end - part.start) as usize)
    }

    /// Opens the download, once the manifest is there.
    pub(crate) fn begin(&mut self, shared: &mut Shared, disk: &Arc<dyn Disk>) {
        if let Some(manifest) = self.manifest.as_ref().filter(|_| !self.begun) {
            self.begun = true;
            let (disk, manifest, relay_only) =
                (disk.clone(), manifest.clone(), self.plan.duty == Duty::RelayOnly);
            let begin = move || disk.begin(manifest, relay_only);
            self.owner
                .spawn(shared, move || begin().map(|(download, resumed)| Outcome::Begun(download, resumed)));
        }
    }

    pub(crate) fn handle_outcome(
        &mut self,
        shared: &mut Shared,
        links: &mut Links,
        outcome: Outcome,
    ) -> Result<(), String> {
        match (outcome, &mut self.exchange) {
            (Outcome::Parsed(None), _) => self.fetch.iter_mut().for_each(|fetch| fetch.restart(shared.now)),
            (Outcome::Parsed(manifest), _) => {
                (self.manifest, self.fetch) = (manifest, None);
                links.announce_ready(shared, self.owner.transfer);
            }
            (Outcome::Begun(download, resumed), _) => {
                let Some(manifest) = self.manifest.clone() else { return Ok(()) };
                (self.stage, self.unchanged) = (Stage::Receiving, resumed.published);
                let exchange = Exchange::at_peer(shared, self.owner, manifest, download, &resumed);
                self.start_exchange(shared, links, exchange);
            }
            (Outcome::Loaded(block, loaded), Some(exchange)) => {
                exchange.handle_loaded(shared, block, loaded)?
            }
            (Outcome::Reloaded(run, data), Some(exchange)) => exchange.handle_reloaded(run, data),
            (Outcome::Saved(blocks), Some(exchange)) => exchange.handle_saved(&blocks),
            (Outcome::Decoded(block, decoded), Some(exchange)) => {
                exchange.handle_decoded(shared, block, decoded)
            }
            (Outcome::Published(path), _) => {
                self.stage = Stage::Delivered;
                let content = self.plan.content.clone();
                shared.emit(Event::Delivered {
                    transfer: self.owner.transfer,
                    content,
                    path,
                    unchanged: self.unchanged,
                });
            }
            _ => {}
        }
        self.publish_if_complete(shared);
        Ok(())
    }

    pub(crate) fn handle_hook(&mut self, result: Result<(), String>) {
        if self.stage == Stage::Delivered {
            self.stage = result.map_or_else(|error| Stage::HookFailed(shorten(error)), |()| Stage::Done);
        }
    }

    /// Gives up. The transfer stays on record, so that the coordinator hears why.
    pub(crate) fn fail(&mut self, shared: &mut Shared, links: &mut Links, reason: String) {
        if !matches!(self.stage, Stage::Failed(_)) {
            self.stop_exchange(shared, links);
            self.stage = Stage::Failed(shorten(reason.clone()));
            shared.emit(Event::Failed(self.owner.transfer, reason));
        }
    }

    /// Leaves the transfer. A receiver's partial data is kept for another time, and a helper's is removed.
    pub(crate) fn end(mut self, shared: &mut Shared, links: &mut Links) {
        if self.plan.duty != Duty::Receive
            && matches!(self.stage, Stage::Receiving | Stage::Holding)
            && let Some(download) = self.exchange.as_ref().and_then(Exchange::download)
        {
            self.owner.spawn(shared, move || download.discard().map(|()| Outcome::Discarded));
        }
        self.stop_exchange(shared, links);
    }

    pub(crate) fn tick(&mut self, shared: &mut Shared, links: &Links) {
        self.fetch.iter_mut().for_each(|fetch| fetch.tick(shared.now));
        self.exchange.iter_mut().for_each(|exchange| exchange.tick(shared, links));
    }

    pub(crate) fn progress(&self) -> Progress {
        let (held_bytes, tally) =
            self.exchange.as_ref().map(|e| (e.held_bytes(), e.tally())).unwrap_or_default();
        Progress { stage: self.stage.clone(), held_bytes, tally, ..Progress::default() }
    }

    fn start_exchange(&mut self, shared: &mut Shared, links: &mut Links, mut exchange: Exchange) {
        exchange.apply_plan(shared, links, &self.plan);
        self.exchange = Some(exchange);
        links.announce_ready(shared, self.owner.transfer);
    }

    fn stop_exchange(&mut self, shared: &mut Shared, links: &mut Links) {
        let Some(exchange) = self.exchange.take() else { return };
        let mut mail = exchange.leave(shared);
        while let Some(node) = mail.next_urgent() {
            links.send(shared, node, self.owner.transfer, mail.take(node), Bytes::new());
        }
    }

    fn publish_if_complete(&mut self, shared: &mut Shared) {
        let Some(exchange) =
            self.exchange.as_ref().filter(|e| self.stage == Stage::Receiving && e.is_complete())
        else {
            return;
        };
        self.stage = Stage::Holding;
        if let Some(download) = exchange.download().filter(|_| self.plan.duty != Duty::RelayOnly) {
            self.owner.spawn(shared, move || download.publish().map(Outcome::Published));
        }
    }
}

/// `None` if the bytes are not the ones that the source published, so that another holder is asked.
fn parse_manifest(
    bytes: Bytes,
    content: &ratecast_wire::control::Content,
) -> Result<Option<Arc<Manifest>>, String> {
    if blake3::hash(&bytes) != content.id.0 {
        return Ok(None);
    }
    match Manifest::decode(bytes) {
        Ok(manifest) if manifest.name() == content.name => Ok(Some(Arc::new(manifest))),
        Ok(_) => Err("the source's manifest has another name than it announced".into()),
        Err(error) => Err(format!("the source's manifest is refused: {error}")),
    }
}

/// Cuts a reason to what a report with every transfer in it has room for.
fn shorten(mut reason: String) -> String {
    reason.truncate(reason.floor_char_boundary(512));
    reason
}
