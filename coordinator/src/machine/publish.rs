//! Sources offering content, coming back to it and withdrawing it.

use std::time::{Duration, Instant};

use ratecast_planner::Policy;
use ratecast_wire::{
    ContentId, Features, Geometry, Manifest, NodeId, TransferId,
    control::{Content, Kind, MAX_TRANSFERS, Terms, ToNode},
    text::printable,
};

use super::Coordinator;
use crate::{
    Output,
    fleet::{Intent, MAX_KEPT},
    transfer::Transfer,
};

/// How long an offer waits for a transfer of the same name to end: time enough to notice a source's death.
const QUEUE_PATIENCE: Duration = Duration::from_secs(4);
const MAX_PATIENCE: Duration = Duration::from_secs(365 * 86_400);

#[derive(Debug)]
pub(super) struct Offer {
    pub(super) source: NodeId,
    content: Content,
    terms: Terms,
    policy: Policy,
    made: Instant,
    /// Whether its source has been told that it waits.
    announced: bool,
    /// The id that its source has given for packed content.
    scanned: Option<ContentId>,
}

impl Coordinator {
    pub(super) fn handle_publish(&mut self, source: NodeId, content: Content, mut terms: Terms) {
        terms.patience = terms.patience.min(MAX_PATIENCE);
        match self.check_offer(source, &content, &terms) {
            Ok(policy) => self.place(Offer {
                source,
                content,
                terms,
                policy,
                made: self.now,
                announced: false,
                scanned: None,
            }),
            Err(reason) => self.decline(source, content.id, reason),
        }
    }

    pub(super) fn handle_withdraw(&mut self, source: NodeId, content: ContentId, reason: String) {
        if self.queued.extract_if(.., |offer| offer.source == source && offer.content.id == content).count()
            > 0
        {
            return self.decline(source, content, reason);
        }
        let own = self
            .transfers
            .values()
            .find(|transfer| transfer.source() == Some(source) && transfer.content().id == content);
        if let Some(id) = own.map(|transfer| transfer.id()) {
            self.end(id, Err(reason));
        }
    }

    pub(super) fn note_scanned_while_queued(
        &mut self,
        source: NodeId,
        outline: ContentId,
        content: ContentId,
    ) {
        let own =
            self.queued.iter_mut().filter(|offer| offer.source == source && offer.content.id == outline);
        own.for_each(|offer| offer.scanned = Some(content));
    }

    pub(super) fn retry_queued(&mut self) {
        std::mem::take(&mut self.queued).into_iter().for_each(|offer| self.place(offer));
    }

    fn check_offer(&self, source: NodeId, content: &Content, terms: &Terms) -> Result<Policy, String> {
        let policy: Policy = terms.policy.parse().map_err(|error| format!("{error}"))?;
        let peers = self.swarm.peers().count().max(terms.wait_for as usize);
        let other_kept =
            || self.records.catalogue.with_intent(Intent::Kept).filter(|(name, _)| *name != content.name);
        if self.swarm.members.get(&source).is_none_or(|member| member.profile.kind != Kind::Source) {
            Err("only a source can publish".into())
        } else if !policy.runs_live() {
            Err(format!("the policy {policy} is for `ratecast plan` only"))
        } else if let Some(limit) = policy.max_peers().filter(|&limit| peers > limit) {
            Err(format!(
                "the policy {policy} plans for {limit} peers at most, and there are {peers}; use auto"
            ))
        } else if peers >= super::MAX_NODES {
            Err(format!("a coordinator admits {} nodes at most, the source included", super::MAX_NODES))
        } else if content.size > Geometry::MAX_SIZE
            || content.manifest_len as usize > Manifest::MAX_ENCODED_LEN
            || content.name.len() > 255
        {
            Err("the content is past the limits on its size, its manifest or its name".into())
        } else if terms.fleet.keep && other_kept().count() >= MAX_KEPT {
            Err(format!("{MAX_KEPT} names are kept already; `ratecast remove` stops keeping one"))
        } else {
            Ok(policy)
        }
    }

    /// Two transfers of one name would race for it on every peer, so the second waits or takes over.
    fn place(&mut self, mut offer: Offer) {
        self.stop_catch_up(&offer.content.name, "a sender has taken its name");
        // A daemon waits for as long as it takes, if it can be told that it does.
        let can_be_told =
            self.swarm.members.get(&offer.source).is_some_and(|source| source.supports(Features::FLEET));
        let stays = offer.terms.standing && can_be_told;
        let is_early = self.now < offer.made + QUEUE_PATIENCE;
        if let Some(rival) =
            self.transfers.values().find(|transfer| transfer.content().name == offer.content.name)
        {
            let (id, same) =
                (rival.id(), rival.can_continue_as(&offer.content) && rival.is_like(&offer.terms));
            match rival.source() {
                Some(source) if source == offer.source && same && *rival.content() == offer.content => return,
                source if same && source.is_none_or(|source| source == offer.source) => {
                    return self.attach(id, offer);
                }
                Some(_) if (is_early || stays) && self.queued.len() < MAX_TRANSFERS => {
                    if stays && !std::mem::replace(&mut offer.announced, true) {
                        let name = printable(&offer.content.name);
                        let text = format!(
                            "{name} is waiting for transfer {id} of the same name to end; `ratecast cancel {id}` stops that one"
                        );
                        self.send(offer.source, ToNode::Remark { text });
                    }
                    return self.queued.push(offer);
                }
                Some(_) => {
                    let name = printable(&offer.content.name);
                    let reason = format!(
                        "transfer {id} is already sending {name}; wait for it, or stop it with `ratecast cancel {id}`"
                    );
                    return self.decline(offer.source, offer.content.id, reason);
                }
                // Only the plain form of the offer can tell whether this is the same content coming back.
                None if rival.content().packing.is_none()
                    && offer.content.packing.is_some()
                    && rival.content().size == offer.content.size =>
                {
                    let request = ToNode::NeedsPlain { content: offer.content.id, peers: Vec::new() };
                    return self.outputs.push_back(Output::Send(offer.source, request));
                }
                None => self.end(id, Err("its source left, and a newer transfer has taken its name".into())),
            }
        }
        if self.transfers.len() >= MAX_TRANSFERS {
            return self.decline(
                offer.source,
                offer.content.id,
                format!("the limit of {MAX_TRANSFERS} open transfers is reached"),
            );
        }
        self.catch_ups.forget_failures(&offer.content.name);
        self.deletions.forget(&offer.content.name);
        let id = self.open_transfer(offer.source, offer.content, offer.terms, offer.policy);
        offer.scanned.into_iter().for_each(|content| self.deliveries.note_scanned(id, content));
    }

    pub(super) fn open_transfer(
        &mut self,
        source: NodeId,
        content: Content,
        terms: Terms,
        policy: Policy,
    ) -> TransferId {
        let id = loop {
            self.next_id = self.next_id.wrapping_add(1);
            if !self.transfers.contains_key(&TransferId(self.next_id)) {
                break TransferId(self.next_id);
            }
        };
        self.transfers.insert(id, Transfer::new(self.now, id, content.clone(), terms.clone(), policy));
        self.with_transfer(id, |transfer, cx| transfer.attach_source(cx, source, content, terms));
        id
    }

    /// Has `offer` go on with the open transfer `id`.
    fn attach(&mut self, id: TransferId, Offer { source, content, terms, scanned, .. }: Offer) {
        match self.transfers.get(&id).is_some_and(|transfer| *transfer.content() == content) {
            true => self.deliveries.note_new_terms(id),
            false => self.deliveries.close(id),
        }
        self.with_transfer(id, |transfer, cx| transfer.attach_source(cx, source, content, terms));
        scanned.into_iter().for_each(|content| self.deliveries.note_scanned(id, content));
        self.enter_deliveries(id);
    }

    pub(super) fn decline(&mut self, source: NodeId, content: ContentId, reason: String) {
        self.outputs.push_back(Output::Send(source, ToNode::Declined(content, reason)));
    }
}
