//! What a node's planned receivers want of it, which decides what it fetches for them.

use std::cmp::Reverse;

use ratecast_source_node::Outbound;
use ratecast_wire::{
    NodeId,
    blocks::{BlockIndex, BlockSet},
};

use super::View;
use crate::ledger::Scope;

/// Relays that fetch repair symbols pick at random among the blocks in this many bytes. If they all filled one
/// block, each block's end would be overshot by all that they have in flight.
const SPREAD_BYTES: usize = 10 << 20;
/// A relay orders up to this many times its planned share of what a receiver lacks in a block. Other relays
/// have orders out too, of which nobody knows until they arrive.
const OVERBOOKING: f64 = 1.5;
/// How many receivers' lacks are searched for a block.
const RECEIVERS_SEARCHED: usize = 3;

/// The receiver that is shortest of offers.
#[derive(Debug, Clone, Copy)]
pub(super) struct RelayDemand {
    pub(super) receiver: NodeId,
    /// How many symbols to fetch for it.
    pub(super) batch: u32,
    /// Whether it will run out, even counting what has been requested for it.
    pub(super) pressing: bool,
}

/// What a fetch of one block would bring the receivers.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Value {
    /// The symbols that each receiver would take, weighted by its edge's rate.
    pub(super) worth: u64,
    /// The most that any of them would take.
    pub(super) symbols: u32,
}

/// The planned receivers of a node.
pub(super) struct Receivers<'a>(View<'a>);

impl<'a> Receivers<'a> {
    pub(super) fn new(view: View<'a>) -> Self {
        Self(view)
    }

    /// The greatest demand, for a request of `most` symbols at most.
    pub(super) fn demand(&self, most: u32) -> Option<RelayDemand> {
        let batching = self.0.server.batching();
        let requested: u32 = self.0.fetcher.minters().map(|edge| edge.outstanding_for_relay()).sum();
        let (receiver, edge) = self.lacking().max_by_key(|(_, edge)| edge.offer_deficit(batching))?;
        let batch = edge.flow().batch(batching).min(most);
        Some(RelayDemand { receiver, batch, pressing: edge.offer_deficit(batching) > requested })
    }

    /// The first few blocks that the receivers in most need lack, and the first few from where all of them do.
    /// Only blocks that the minter `has` are considered.
    pub(super) fn candidate_blocks(&self, scope: Scope, has: &BlockSet) -> Vec<BlockIndex> {
        let ledger = self.0.ledger;
        let spread = (SPREAD_BYTES / ledger.table().max_block_len()).clamp(2, 12);
        let mut receivers: Vec<&Outbound> = self.lacking().map(|(_, edge)| edge).collect();
        let lacked_by_all_from =
            receivers.iter().filter_map(|edge| edge.lacking().first()).max().unwrap_or_default();
        receivers.sort_by_key(|edge| Reverse(edge.offer_deficit(self.0.server.batching())));

        let mut blocks = Vec::new();
        for edge in receivers.iter().take(RECEIVERS_SEARCHED) {
            for mut from in [lacked_by_all_from, BlockIndex(0)] {
                let lacked = std::iter::from_fn(|| {
                    let block = ledger.open(scope).common_from(edge.lacking(), has.first_from(from)?)?.start;
                    from = block + 1;
                    Some(block)
                });
                blocks
                    .extend(lacked.filter(|&block| has.contains(block) && ledger.admits(block)).take(spread));
            }
        }
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }

    /// The value of fetching up to `batch` symbols of `block`.
    pub(super) fn value_of(&self, block: BlockIndex, batch: u32) -> Value {
        let View { plan, ledger, fetcher, server, .. } = self.0;
        let requested: u32 = fetcher.minters().map(|edge| edge.outstanding_in(block)).sum();
        let mut value = Value::default();
        for (node, edge) in server.planned_receivers() {
            let lack = edge.lack(ledger.table(), block);
            let share = match plan.source_symbols_only {
                true => 1.0,
                false => OVERBOOKING * plan.outgoing.get(&node).map_or(0.0, |planned| planned.share),
            };
            let room =
                ((f64::from(lack) * share).ceil() as u32).min(lack).saturating_sub(requested).min(batch);
            value.worth =
                value.worth.saturating_add(u64::from(room) * edge.flow().planned().bits_per_second());
            value.symbols = value.symbols.max(room);
        }
        value
    }

    fn lacking(&self) -> impl Iterator<Item = (NodeId, &'a Outbound)> {
        self.0.server.planned_receivers().filter(|(_, edge)| !edge.lacking().is_empty())
    }
}
