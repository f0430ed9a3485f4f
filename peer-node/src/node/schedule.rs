//! Shares a node's uplink and downlink among the edges of all its transfers, under the two buckets.

use std::time::{Duration, Instant};

use bytes::Bytes;
use ratecast_transport::rate::ByteRate;
use ratecast_wire::{NodeId, link::MAX_PAYLOAD};

use super::Node;
use crate::exchange::Exchange;

/// The most bytes of symbols that are requested or wait for the disk. A slow disk slows requests through this.
const RECEIVE_BUDGET: usize = 24 << 20;
/// A frame takes at most this long on the uplink, so that control messages never wait much behind it,
/// and its own length is not taken for a queue.
const FRAME_TIME: Duration = Duration::from_millis(12);
/// A part of a manifest or a log takes at most this long on a paced downlink.
const PART_TIME: Duration = Duration::from_millis(50);

impl Node {
    /// Serving comes first, since it makes room for offers and so decides what to ask for.
    pub(super) fn schedule(&mut self) {
        let due = [self.serve(), self.ask()];
        self.bucket_due = due.into_iter().flatten().min();
        for transfer in self.transfers.values_mut() {
            let id = transfer.plan().channel();
            let Some(exchange) = &mut transfer.exchange else { continue };
            while let Some(node) = exchange.next_urgent() {
                let messages = exchange.take_messages(&self.shared, node);
                self.links.send(&mut self.shared, node, id, messages, Bytes::new());
            }
        }
    }

    /// Sends while the uplink has tokens. Returns when it will have more, if anything is waiting for that.
    fn serve(&mut self) -> Option<Instant> {
        let now = self.shared.now;
        let most = bytes_in(FRAME_TIME, Some(self.up.expected_rate()));
        loop {
            let owing = self.transfers.values_mut().find(|transfer| transfer.owes_description());
            if let Some(transfer) = owing {
                let ready = self.up.ready_at(now)?;
                if ready > now {
                    return Some(ready);
                }
                self.up
                    .charge(transfer.serve_description(&mut self.shared, &mut self.links, most).unwrap_or(0));
                continue;
            }
            let exchanges = self
                .transfers
                .values_mut()
                .filter_map(|transfer| Some((transfer.plan().channel(), transfer.exchange.as_mut()?)));
            let (id, exchange, node) =
                first_turn(exchanges, |exchange| exchange.next_to_serve(&self.shared))?;
            let ready = self.up.ready_at(now)?;
            if ready > now {
                return Some(ready);
            }
            if let Some((symbols, payload)) = exchange.serve(&mut self.shared, node, most) {
                self.up.charge(payload.len());
                let mut messages = exchange.take_messages(&self.shared, node);
                messages.push(symbols);
                self.links.send(&mut self.shared, node, id, messages, payload);
            }
        }
    }

    /// Requests while the downlink has tokens. Returns when it will have more, if anything is waiting for that.
    fn ask(&mut self) -> Option<Instant> {
        let now = self.shared.now;
        if self.down.ready_at(now) == Some(now) {
            let most = bytes_in(PART_TIME, self.down.limit()) as u32;
            for transfer in self.transfers.values_mut() {
                self.down.charge(
                    transfer.ask_for_description(&mut self.shared, &mut self.links, most).unwrap_or(0),
                );
            }
        }
        loop {
            let exchanges = || self.transfers.values().filter_map(|transfer| transfer.exchange.as_ref());
            let owed: usize = exchanges().map(Exchange::outstanding_bytes).sum();
            let committed = owed + exchanges().map(Exchange::pending_bytes).sum::<usize>();
            let exchanges = self
                .transfers
                .iter_mut()
                .filter_map(|(&id, transfer)| Some((id, transfer.exchange.as_mut()?)));
            let (_, exchange, node) = first_turn(exchanges, |exchange| exchange.next_to_ask(&self.shared))?;
            let ready = self.down.ready_at(now).filter(|_| committed < RECEIVE_BUDGET)?;
            let ready = ready.max(self.down.room_at(now, owed)?);
            if ready > now {
                return Some(ready);
            }
            let bytes = exchange.ask(&mut self.shared, node, self.down.room(now, owed));
            self.down.charge(bytes);
        }
    }
}

/// The edge, among those of every exchange, whose turn comes first.
fn first_turn<'a, K>(
    exchanges: impl Iterator<Item = (K, &'a mut Exchange)>,
    next: impl Fn(&mut Exchange) -> Option<(f64, NodeId)>,
) -> Option<(K, &'a mut Exchange, NodeId)> {
    let turns = exchanges
        .filter_map(|(key, exchange)| next(exchange).map(|(turn, node)| (turn, (key, exchange, node))));
    turns.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, first)| first)
}

fn bytes_in(time: Duration, rate: Option<ByteRate>) -> usize {
    rate.map_or(MAX_PAYLOAD, |rate| (rate.bytes_in(time) as usize).clamp(4096, MAX_PAYLOAD))
}
