//! Bringing peers' folders in line with the catalogue: catching up on kept versions, and deleting removed names.

use std::time::Duration;

use ratecast_planner::Policy;
use ratecast_wire::{
    ContentId, Features, NodeId, TransferId,
    control::{Content, MAX_TRANSFERS, Terms, ToNode},
    fleet::{FleetTerms, HeldCopy},
    status::TransferStatus,
    text::printable,
};

use super::Coordinator;
use crate::fleet::Intent;

/// How long a catch-up waits for a peer that has vanished. It is short, since a later round serves that peer anyway.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(10);

impl Coordinator {
    /// Asks holders to stand in where peers are behind, and answers operators whose deletions are over.
    pub(super) fn advance_keeping(&mut self) {
        let being_sent =
            |name: &[u8]| self.transfers.values().any(|transfer| transfer.content().name == name);
        let catalogue = &self.records.catalogue;
        for (name, holder) in self.catch_ups.begin_rounds(self.now, catalogue, &self.swarm, being_sent) {
            let Some(content) = self.records.catalogue.version(&name).map(|kept| kept.content) else {
                continue;
            };
            tracing::debug!(%holder, "asking a holder to stand in for the sender of {}", printable(&name));
            self.send(holder, ToNode::StandIn { name, content });
        }
        for (operator, copies) in self.deletions.finish(self.now, &self.records.catalogue, &self.swarm) {
            self.send(operator, ToNode::Removed { copies });
        }
    }

    /// A peer says what it holds of the names from `from` up to `until`.
    pub(super) fn handle_copies(
        &mut self,
        node: NodeId,
        from: &[u8],
        until: Option<&[u8]>,
        copies: &[HeldCopy],
    ) {
        for name in self.records.catalogue.take_inventory(node, from, until, copies) {
            self.catch_ups.note_changed(self.now, &name, node);
        }
        let doomed = self.records.catalogue.with_intent(Intent::Deleting).map(|(name, _)| name.to_vec());
        doomed.collect::<Vec<_>>().iter().for_each(|name| self.ask_to_delete(name, node));
    }

    /// A peer offers its own copy. It need have no publish ticket, so it may offer only the very version that it was
    /// asked for, and every receiver checks the data against the id that the sender gave.
    pub(super) fn handle_stand_in(&mut self, holder: NodeId, offer: Content) {
        let name = offer.name.clone();
        let was_asked = self.catch_ups.asked_of(holder).any(|asked| asked == name);
        let Some(kept) = self.records.catalogue.version(&name).filter(|_| was_asked) else {
            return self.decline(holder, offer.id, "it was not asked for".into());
        };
        if !kept.is_offered_by(&offer) {
            self.catch_ups.fail_round(self.now, &name, "it offered another version");
            return self.decline(holder, offer.id, "it is not the kept version".into());
        }
        let content = kept.content;
        let behind = self.catch_ups.behind(self.now, &name, &self.records.catalogue, &self.swarm);
        if behind.is_empty() || self.transfers.len() >= MAX_TRANSFERS {
            self.catch_ups.end_round(self.now, &name);
            return self.decline(holder, offer.id, "no peer can take it now".into());
        }
        let terms = Terms {
            policy: Policy::default().to_string(),
            wait_for: 1,
            to: behind.iter().map(NodeId::to_string).collect(),
            standing: false,
            patience: CATCH_UP_PATIENCE,
            siblings: 0,
            fleet: FleetTerms { catch_up: true, ..FleetTerms::default() },
        };
        let id = self.open_transfer(holder, offer, terms, Policy::default());
        self.deliveries.note_scanned(id, content);
        self.catch_ups.note_running(&name, id);
    }

    /// A peer that was asked to stand in with `content` cannot.
    pub(super) fn handle_cannot_stand_in(&mut self, holder: NodeId, content: ContentId, reason: &str) {
        let is_meant =
            |name: &&[u8]| self.records.catalogue.version(name).is_some_and(|kept| kept.content == content);
        let name = self.catch_ups.asked_of(holder).find(is_meant).map(<[u8]>::to_vec);
        name.iter().for_each(|name| self.catch_ups.fail_round(self.now, name, reason));
    }

    /// Ends any catch-up of `name`, since the fleet is to get something else.
    pub(super) fn stop_catch_up(&mut self, name: &[u8], reason: &str) {
        if let Some(id) = self.catch_ups.end_round(self.now, name) {
            self.end(id, Err(reason.into()));
        }
    }

    /// A transfer of `name` has ended as `status`. Peers that have failed by themselves are left alone for a while.
    pub(super) fn note_ended(
        &mut self,
        name: &[u8],
        status: &TransferStatus,
        was_catch_up: bool,
        stopped_for: Option<&str>,
    ) {
        match stopped_for {
            Some(reason) => self.catch_ups.fail_round(self.now, name, reason),
            None => _ = self.catch_ups.end_round(self.now, name),
        }
        self.catch_ups.note_news(self.now);
        let is_kept =
            self.records.catalogue.version(name).is_some_and(|version| version.intent == Intent::Kept);
        for peer in status.peers.iter().filter(|_| is_kept && stopped_for.is_none()) {
            let Some(node) = super::parse_id(&peer.id).filter(|node| self.swarm.members.contains_key(node))
            else {
                continue;
            };
            match peer.error.as_deref().filter(|_| self.records.catalogue.is_behind(name, node)) {
                Some(reason) => self.catch_ups.note_failure(self.now, name, node, reason),
                None if was_catch_up => self.catch_ups.note_served(self.now, name, node),
                None => {}
            }
        }
    }

    /// Stops keeping a name. With `delete`, the answer follows when its holders have given theirs.
    pub(super) fn remove(&mut self, operator: NodeId, text: &str, delete: bool) -> Result<(), String> {
        let name = self.records.catalogue.find(text).ok_or_else(|| {
            format!("nothing called \"{}\" has been sent; `ratecast ls` lists the names", printable(text))
        })?;
        if let Some(id) = self.transfer_that_would_undo(&name, delete) {
            let name = printable(&name);
            return Err(format!(
                "transfer {id} is sending {name}; stop it first with `ratecast cancel {id}`"
            ));
        }
        self.stop_catch_up(&name, "its name was removed");
        self.catch_ups.forget_failures(&name);
        let holders: Vec<NodeId> = self.records.catalogue.holders(&name).filter(|_| delete).collect();
        self.records.catalogue.set_intent(&name, if delete { Intent::Deleting } else { Intent::Sent });
        self.deletions.begin(self.now, operator, &name, holders.clone());
        holders.into_iter().for_each(|node| self.ask_to_delete(&name, node));
        Ok(())
    }

    /// A peer has deleted its copy, or says why not.
    pub(super) fn handle_deleted(&mut self, node: NodeId, name: &[u8], error: Option<&str>) {
        if self.deletions.note_answer(name, node, error) && error.is_none() {
            self.records.catalogue.set_holding(name, node, None);
        }
    }

    fn transfer_that_would_undo(&self, name: &[u8], delete: bool) -> Option<TransferId> {
        let open = self.transfers.values().find(|transfer| transfer.content().name == name)?;
        let FleetTerms { keep, catch_up, .. } = open.terms().fleet;
        (!catch_up && (keep || delete)).then(|| open.id())
    }

    fn ask_to_delete(&mut self, name: &[u8], node: NodeId) {
        let can_delete = self.swarm.members.get(&node).is_some_and(|member| member.supports(Features::FLEET));
        // A name that is being sent again is wanted, though the catalogue learns that only with its first copy.
        let being_sent = self.transfers.values().any(|transfer| transfer.content().name == name);
        let holds = self.records.catalogue.holding(name, node).is_some();
        if can_delete && holds && !being_sent && self.deletions.ask(name, node) {
            self.send(node, ToNode::Delete { name: name.into() });
        }
    }
}
