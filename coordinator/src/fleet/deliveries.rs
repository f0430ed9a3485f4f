//! Turns what peers report of open transfers into entries of the catalogue.
//!
//! A version enters the catalogue with its first copy, so a transfer that reaches nobody makes no peer stale. Its id
//! is taken only from its source, since peers that catch up later check their copies against it.

use std::collections::{BTreeMap, BTreeSet};

use ratecast_wire::{ContentId, NodeId, TransferId, fleet::Timestamp};

use super::{Catalogue, Intent, Version};
use crate::transfer::Transfer;

#[derive(Debug, Default)]
pub(crate) struct Deliveries {
    open: BTreeMap<TransferId, Delivered>,
}

#[derive(Debug, Default)]
struct Delivered {
    /// The id that the source has given for packed content.
    scanned: Option<ContentId>,
    /// Whether the version is in the catalogue, under the transfer's present terms.
    entered: bool,
    /// The peers whose last report said that they have their copy.
    holders: BTreeSet<NodeId>,
    /// Those of them that are not in the catalogue yet.
    waiting: Vec<NodeId>,
}

impl Deliveries {
    /// Takes a peer's report, and returns whether [`Self::enter`] has anything new to do.
    ///
    /// A report that only repeats itself says nothing, since the copy may have been deleted in the meantime.
    pub(crate) fn note_report(&mut self, transfer: TransferId, node: NodeId, has_copy: bool) -> bool {
        let delivered = self.open.entry(transfer).or_default();
        if !has_copy {
            delivered.holders.remove(&node);
            return false;
        }
        let is_news = delivered.holders.insert(node);
        delivered.waiting.extend(is_news.then_some(node));
        is_news
    }

    /// The source of a packed transfer has read all of it, and says what its id is.
    pub(crate) fn note_scanned(&mut self, transfer: TransferId, id: ContentId) {
        self.open.entry(transfer).or_default().scanned = Some(id);
    }

    /// A source has taken the transfer over, perhaps on other terms.
    pub(crate) fn note_new_terms(&mut self, transfer: TransferId) {
        self.open.entry(transfer).or_default().entered = false;
    }

    /// Enters what is known of `transfer`. Returns whether that has ended the keeping of another version.
    pub(crate) fn enter(
        &mut self,
        transfer: &Transfer,
        started_at: Timestamp,
        catalogue: &mut Catalogue,
    ) -> bool {
        let Some(content) = self.content_id(transfer) else { return false };
        let Some(delivered) = self.open.get_mut(&transfer.id()).filter(|open| !open.holders.is_empty())
        else {
            return false;
        };
        let (offer, terms) = (transfer.content(), transfer.terms());
        let is_new = !std::mem::replace(&mut delivered.entered, true) && !terms.fleet.catch_up;
        let version = || Version {
            content,
            outline: offer.packing.map(|_| offer.id),
            bytes: offer.size,
            sent_at: started_at,
            to: terms.to.clone(),
            intent: if terms.fleet.keep { Intent::Kept } else { Intent::Sent },
        };
        let ends_keeping = is_new && catalogue.note_sent(&offer.name, version());
        for node in delivered.waiting.drain(..) {
            catalogue.set_holding(&offer.name, node, Some(content));
        }
        ends_keeping
    }

    /// The id that covers all of the transfer's data, once that is known.
    pub(crate) fn content_id(&self, transfer: &Transfer) -> Option<ContentId> {
        match transfer.content().packing {
            None => Some(transfer.content().id),
            Some(_) => self.open.get(&transfer.id())?.scanned,
        }
    }

    /// Whether peers have reported their copies before the source's word on the id has arrived.
    pub(crate) fn awaits_id(&self, transfer: &Transfer) -> bool {
        let has_copies = self.open.get(&transfer.id()).is_some_and(|open| !open.holders.is_empty());
        has_copies && transfer.source().is_some() && self.content_id(transfer).is_none()
    }

    pub(crate) fn close(&mut self, transfer: TransferId) {
        self.open.remove(&transfer);
    }
}
