//! Messages waiting for a frame. A packet costs about 80 bytes before it says anything, so what can wait does.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use ratecast_wire::{NodeId, link::Message};

#[derive(Debug, Default)]
pub(crate) struct Mail {
    waiting: BTreeMap<NodeId, (Instant, Vec<Message>)>,
    urgent: BTreeSet<NodeId>,
}

impl Mail {
    /// Queues a message that goes at once.
    pub(crate) fn send(&mut self, now: Instant, to: NodeId, message: Message) {
        self.post(now, to, message);
        self.hurry(to);
    }

    /// Queues a message that goes with the next frame.
    pub(crate) fn post(&mut self, now: Instant, to: NodeId, message: Message) {
        let (_, messages) = self.waiting.entry(to).or_insert((now, Vec::new()));
        match (messages.last_mut(), message) {
            (Some(Message::Has(last)), Message::Has(next)) if last.end == next.start => last.end = next.end,
            (Some(Message::Decline(last)), Message::Decline(more)) => *last = last.saturating_add(more),
            (_, message) => messages.push(message),
        }
    }

    /// Makes a frame go to `to` at once.
    pub(crate) fn hurry(&mut self, to: NodeId) {
        self.urgent.insert(to);
    }

    /// Hurries whatever has waited for longer than `patience`.
    pub(crate) fn hurry_stale(&mut self, now: Instant, patience: Duration) {
        self.urgent.extend(
            self.waiting.iter().filter(|(_, (since, _))| *since + patience <= now).map(|(&to, _)| to),
        );
    }

    pub(crate) fn next_urgent(&self) -> Option<NodeId> {
        self.urgent.first().copied()
    }

    pub(crate) fn take(&mut self, to: NodeId) -> Vec<Message> {
        self.urgent.remove(&to);
        self.waiting.remove(&to).map(|(_, messages)| messages).unwrap_or_default()
    }
}
