//! The transfers of one `send` with several paths. They start together and end together, so that a peer which stays
//! for only one `send` gets them all.

use std::collections::BTreeMap;

use ratecast_wire::{NodeId, TransferId};

/// What a transfer knows of the bundle that it is in. The default is for one that is alone.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Bundle {
    /// The open transfers, this one included.
    pub(super) transfers: Vec<TransferId>,
    pub(super) any_has_started: bool,
    /// One that has not started awaits its peers too.
    pub(super) any_awaits_a_peer: bool,
}

impl Bundle {
    /// The bundle of each source, given the source of every transfer that is in one and what it adds.
    pub(crate) fn gather(parts: impl Iterator<Item = (NodeId, Self)>) -> BTreeMap<NodeId, Self> {
        let mut bundles = BTreeMap::<NodeId, Self>::new();
        for (source, part) in parts {
            let bundle = bundles.entry(source).or_default();
            bundle.transfers.extend(part.transfers);
            bundle.any_has_started |= part.any_has_started;
            bundle.any_awaits_a_peer |= part.any_awaits_a_peer;
        }
        bundles
    }
}
