//! Messages that wait for a frame. A packet costs about 80 bytes of headers, so a message that is not urgent
//! waits for a frame that is going anyway.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use ratecast_wire::{NodeId, link::Message};

/// One transfer's unsent messages, by neighbour.
#[derive(Debug, Default)]
pub struct Outbox {
    waiting: BTreeMap<NodeId, Waiting>,
    urgent: BTreeSet<NodeId>,
}

#[derive(Debug)]
struct Waiting {
    since: Instant,
    messages: Vec<Message>,
}

impl Outbox {
    /// Queues a message that goes at once.
    pub fn send(&mut self, now: Instant, to: NodeId, message: Message) {
        self.defer(now, to, message);
        self.flush(to);
    }

    /// Queues a message that goes with the next frame.
    pub fn defer(&mut self, now: Instant, to: NodeId, message: Message) {
        let messages =
            &mut self.waiting.entry(to).or_insert(Waiting { since: now, messages: Vec::new() }).messages;
        match (messages.last_mut(), message) {
            (Some(Message::Has(last)), Message::Has(next)) if last.end == next.start => last.end = next.end,
            (Some(Message::Decline(last)), Message::Decline(more)) => *last = last.saturating_add(more),
            (_, message) => messages.push(message),
        }
    }

    /// Makes a frame go to `to` at once.
    pub fn flush(&mut self, to: NodeId) {
        self.urgent.insert(to);
    }

    /// Flushes whatever has waited for `max_delay`.
    pub fn flush_stale(&mut self, now: Instant, max_delay: Duration) {
        let stale = self.waiting.iter().filter(|(_, waiting)| waiting.since + max_delay <= now);
        self.urgent.extend(stale.map(|(&to, _)| to));
    }

    /// A neighbour to which a frame has to go now.
    pub fn next_urgent(&self) -> Option<NodeId> {
        self.urgent.first().copied()
    }

    /// Takes out all that waits for `to`.
    pub fn take(&mut self, to: NodeId) -> Vec<Message> {
        self.urgent.remove(&to);
        self.waiting.remove(&to).map(|waiting| waiting.messages).unwrap_or_default()
    }
}
