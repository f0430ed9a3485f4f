//! Keeping the catalogue and the history up to date, and answering questions about them.

use ratecast_wire::{
    ContentId, NodeId, TransferId,
    control::{Stage, ToNode},
    fleet::{KnownPeer, Listing, PastTransfer},
    status::{PeerState, TransferStatus},
    text::printable,
};

use super::Coordinator;
use crate::{
    matches,
    transfer::{Transfer, natural_key},
};

impl Coordinator {
    /// What has been sent under the names that `pattern` picks, or under all, and who holds what.
    pub fn listing(&self, pattern: Option<&str>) -> Listing {
        let shows = |name: &[u8]| {
            pattern.is_none_or(|pattern| pattern.as_bytes() == name || matches(pattern, &printable(name), ""))
        };
        let errors = |name: &[u8]| self.catch_ups.errors(name).chain(self.deletions.errors(name)).collect();
        self.records.catalogue.listing(&self.swarm, self.time(), shows, errors)
    }

    /// The past transfers of the names that `pattern` picks, or of all, oldest first.
    pub fn history(&self, pattern: Option<&str>) -> Vec<PastTransfer> {
        let shows = |past: &&PastTransfer| {
            pattern.is_none_or(|pattern| printable(pattern) == past.file || matches(pattern, &past.file, ""))
        };
        self.records.history.iter().filter(shows).cloned().collect()
    }

    /// Notes that the connected peers are still there, so that a crash leaves a recent time for each.
    pub fn note_peers_seen(&mut self) {
        self.swarm
            .peers()
            .map(|(node, _)| node)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|node| self.note_seen(node));
    }

    pub(super) fn note_seen(&mut self, node: NodeId) {
        let now = self.time();
        self.records.catalogue.note_seen(node, &self.swarm, now);
    }

    /// The known peers that are off.
    pub(super) fn absent(&self) -> Vec<KnownPeer> {
        let absent = self.records.catalogue.absent(&self.swarm);
        let mut absent: Vec<_> = absent.map(|(node, peer)| peer.as_absent(node)).collect();
        absent.sort_by_cached_key(|peer| natural_key(&peer.name));
        absent
    }

    /// A node has reported that it is at `stage` of a transfer.
    pub(super) fn note_stage(&mut self, id: TransferId, node: NodeId, stage: &Stage) {
        let is_peer = |transfer: &Transfer| transfer.includes(node) && transfer.source() != Some(node);
        let has_copy = matches!(stage, Stage::Delivered | Stage::Done | Stage::HookFailed(_));
        if self.transfers.get(&id).is_some_and(is_peer) && self.deliveries.note_report(id, node, has_copy) {
            self.enter_deliveries(id);
        }
    }

    /// The source of the packed content `outline` has read all of it.
    pub(super) fn handle_scanned(&mut self, source: NodeId, outline: ContentId, content: ContentId) {
        let is_own =
            |transfer: &&Transfer| transfer.source() == Some(source) && transfer.content().id == outline;
        let own = self.transfers.values().filter(|transfer| !transfer.terms().fleet.catch_up).find(is_own);
        match own.map(Transfer::id) {
            Some(id) => {
                self.deliveries.note_scanned(id, content);
                self.enter_deliveries(id);
            }
            None => self.note_scanned_while_queued(source, outline, content),
        }
    }

    pub(super) fn enter_deliveries(&mut self, id: TransferId) {
        let Some(transfer) = self.transfers.get(&id) else { return };
        let started_at = self.time().before(transfer.elapsed(self.now));
        let ends_keeping = self.deliveries.enter(transfer, started_at, &mut self.records.catalogue);
        if let Some(source) = transfer.source().filter(|_| ends_keeping) {
            let text = format!(
                "{} is no longer kept, since this version replaces the kept one; send it with --keep to have \
                 peers catch up",
                transfer.name()
            );
            self.send(source, ToNode::Remark { text });
        }
    }

    /// What the history needs to know of `transfer` that its last status does not say.
    pub(super) fn past_transfer(
        &self,
        transfer: &Transfer,
    ) -> impl FnOnce(&TransferStatus) -> PastTransfer + use<> {
        let content = self.deliveries.content_id(transfer).unwrap_or(transfer.content().id).to_string();
        let started_at = self.time().before(transfer.elapsed(self.now));
        let source = transfer.source().and_then(|source| self.swarm.members.get(&source));
        let (source, catch_up) =
            (source.map(|source| source.profile.name.clone()), transfer.terms().fleet.catch_up);
        move |status| {
            let failed =
                status.peers.iter().filter(|peer| peer.weight > 0.0 && peer.state != PeerState::Done);
            PastTransfer {
                transfer: status.id.clone(),
                file: status.name.clone(),
                content,
                bytes: status.bytes,
                started_at,
                seconds: status.seconds,
                ok: status.error.is_none(),
                error: status.error.clone(),
                source,
                catch_up,
                copies: status.peers.iter().filter(|peer| peer.seconds.is_some()).count() as u32,
                failed: failed.count() as u32,
                absent: status.absent.len() as u32,
            }
        }
    }
}
