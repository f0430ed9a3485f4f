//! What a node fetches from minters for its own receivers.

use std::{cmp::Reverse, ops::ControlFlow};

use ratecast_wire::{NodeId, control::Duty, symbols::Run};

use super::{Exchange, ask::Ask, outbound::Outbound};
use crate::output::Shared;

/// Relays that fetch repair symbols pick at random among the blocks in this many bytes. If they all filled one
/// block, each block's end would be overshot by all that they have in flight.
const SPREAD_BYTES: usize = 10 << 20;
/// A relay orders up to this many times its planned share of what a receiver lacks in a block. Other relays
/// have orders out too, of which nobody knows until they arrive.
const OVERBOOKING: f64 = 1.5;
/// How many receivers' lacks are searched for a block.
const RECEIVERS_SEARCHED: usize = 3;

/// The receiver that is shortest of offers, and how many symbols to fetch for it.
struct Hunger {
    receiver: NodeId,
    batch: u32,
    /// Whether it will run out, counting what is on order.
    pressing: bool,
}

impl Exchange {
    /// Breaks with what to ask of the minter `node`, or with nothing if the edge should wait. Continues if the
    /// node is free to fetch for itself.
    pub(super) fn for_receivers(
        &self,
        shared: &mut Shared,
        node: NodeId,
        batch: u32,
        most: u32,
    ) -> ControlFlow<Option<Ask>> {
        let from_source = self.source == Some(node);
        let hunger = self.hunger().map(|hunger| Hunger { batch: hunger.batch.min(most), ..hunger });
        let pressing = hunger.as_ref().filter(|hunger| hunger.pressing);
        if let Some(ask) = from_source.then(|| self.fresh_request(pressing, batch)).flatten() {
            return ControlFlow::Break(Some(ask));
        }
        let only_relays = !self.has_own_share();
        if pressing.is_none() && only_relays && from_source && self.awaits_fresh(shared) {
            return ControlFlow::Break(None);
        }
        // Without a share of its own, even what a node fetches ahead of need should suit its receivers.
        let ahead_of_need = only_relays && self.duty == Duty::Receive;
        match hunger
            .as_ref()
            .filter(|hunger| hunger.pressing || ahead_of_need)
            .and_then(|hunger| self.relay_request(shared, hunger.batch))
        {
            Some(run) => ControlFlow::Break(Some(Ask::ForRelay(run))),
            None => ControlFlow::Continue(()),
        }
    }

    fn planned_receivers(&self) -> impl Iterator<Item = (NodeId, &Outbound)> {
        self.outbound.iter().filter(|(_, edge)| edge.flow.is_planned()).map(|(&node, edge)| (node, edge))
    }

    fn hunger(&self) -> Option<Hunger> {
        let on_order: u32 =
            self.minters.iter().filter_map(|node| self.inbound.get(node)).map(|edge| edge.on_order()).sum();
        let (receiver, edge) = self
            .planned_receivers()
            .filter(|(_, edge)| !edge.needy().is_empty())
            .max_by_key(|(_, edge)| edge.appetite(self.tempo))?;
        Some(Hunger {
            receiver,
            batch: edge.flow.batch(self.tempo),
            pressing: edge.appetite(self.tempo) > on_order,
        })
    }

    /// The first batch is fetched while the receivers are still connecting, so that the source starts at once.
    fn fresh_request(&self, hunger: Option<&Hunger>, edge_batch: u32) -> Option<Ask> {
        let wanted = self.ledger.wanted();
        let (needy, count) = match hunger {
            Some(hunger) => (self.outbound.get(&hunger.receiver)?.needy(), hunger.batch),
            None if !self.primed && !self.planned_out.is_empty() => (wanted, edge_batch),
            None => return None,
        };
        let mut from = self.fresh_from;
        // The last blocks are left to the node's own fetches, if it has any.
        let below = if self.has_own_share() { self.own_start(wanted)?.saturating_sub(1) } else { u32::MAX };
        loop {
            let blocks = wanted.common_from(needy, from).filter(|blocks| blocks.start < below)?;
            let blocks = blocks.start..blocks.end.min(below);
            match self.ledger.first_named(blocks.clone()) {
                Some(named) if named == blocks.start => from = named + 1,
                named => return Some(Ask::Fresh(blocks.start..named.unwrap_or(blocks.end), count)),
            }
        }
    }

    /// Symbols of the block that is worth most: the one in which the fastest edges have most to take.
    fn relay_request(&self, shared: &mut Shared, batch: u32) -> Option<Run> {
        let appraise = |block: u32| {
            let ordered: u32 = self
                .minters
                .iter()
                .filter_map(|node| self.inbound.get(node))
                .map(|edge| edge.outstanding_in(block))
                .sum();
            self.planned_receivers().fold((0, 0), |(worth, most), (node, edge)| {
                let lack = edge.lack(self.geometry, block);
                let share = if self.source_symbols_only {
                    1.0
                } else {
                    OVERBOOKING * self.shares.get(&node).unwrap_or(&0.0)
                };
                let room =
                    ((f64::from(lack) * share).ceil() as u32).min(lack).saturating_sub(ordered).min(batch);
                (worth + u64::from(room) * edge.flow.tag.rate() as u64, most.max(room))
            })
        };
        // Source symbols from two relays can repeat, so each relay then keeps to a block of its own.
        let own = self.relay_block.filter(|&block| self.source_symbols_only && self.ledger.admits(block));
        let choices = self.candidate_blocks().into_iter().chain(own).map(|block| (block, appraise(block)));
        let (block, (_, count)) =
            choices.max_by_key(|&(block, (worth, _))| (worth, own == Some(block), shared.rng.u32(..)))?;
        match count.min(self.ledger.budget(block)) {
            0 => None,
            count if self.source_symbols_only => self.name_symbols(shared, block, count),
            count => self.repair_symbols(shared, block, count),
        }
    }

    /// The first few blocks that the hungriest receivers lack, and the first few from where all of them do.
    fn candidate_blocks(&self) -> Vec<u32> {
        let spread = (SPREAD_BYTES / self.geometry.full_block_len()).clamp(2, 12);
        let mut receivers: Vec<&Outbound> =
            self.planned_receivers().map(|(_, edge)| edge).filter(|edge| !edge.needy().is_empty()).collect();
        let lacked_by_all_from =
            receivers.iter().filter_map(|edge| edge.needy().first_from(0)).max().unwrap_or(0);
        receivers.sort_by_key(|edge| Reverse(edge.appetite(self.tempo)));

        let mut blocks = Vec::new();
        for (edge, mut from) in
            receivers.iter().take(RECEIVERS_SEARCHED).flat_map(|edge| [(edge, lacked_by_all_from), (edge, 0)])
        {
            let lacked = std::iter::from_fn(|| {
                let block = self.ledger.open().common_from(edge.needy(), from)?.start;
                from = block + 1;
                Some(block)
            });
            blocks.extend(lacked.filter(|&block| self.ledger.admits(block)).take(spread));
        }
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }

    /// Whether the plan brings it more first-hand symbols than any of its receivers is to get from it.
    fn has_own_share(&self) -> bool {
        let first_hand: f64 = self
            .minters
            .iter()
            .filter_map(|node| self.inbound.get(node))
            .map(|edge| edge.flow.tag.rate())
            .sum();
        self.planned_out.values().all(|&relayed| first_hand > 1.05 * relayed)
    }

    /// While the source has fresh symbols, each byte that it sends to a relay should reach all of the relay's
    /// receivers. So the relay waits for their appetite, unless they seem to have stopped asking.
    fn awaits_fresh(&self, shared: &Shared) -> bool {
        self.ledger.wanted().first_from(self.fresh_from).is_some()
            && shared.now < self.last_relay_fetch + 4 * self.horizon()
    }
}
