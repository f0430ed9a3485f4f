//! A node's links: which are open, which to dial, and which to close.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_source_node::edge::OpenLinks;
use ratecast_transport::rate::{DelayProbe, Pacer, Queues};
use ratecast_wire::{
    NodeId, TransferId,
    control::{MAX_TRANSFERS, ToCoordinator},
    link::{Frame, Message},
};

use crate::output::{Output, Shared};

/// One side of an edge dials at once. The other waits this long, in case the first cannot get through.
const SECOND_DIALER_DELAY: Duration = Duration::from_millis(700);
const REDIAL_DELAY: Duration = Duration::from_millis(500);
/// A link that is wanted and not open for this long is reported, so that plans avoid it.
const UNREACHABLE_AFTER: Duration = Duration::from_secs(3);
/// A node that is short of processor time waits this many times as long, since more handshakes would only add to that.
const STARVED_PATIENCE: u32 = 4;
/// A link that no plan needs stays open this long, since the next epoch may.
const LINGER: Duration = Duration::from_secs(10);
/// Handshakes come in bursts that hold up frames, so delays say nothing for this long after a link has opened.
const HANDSHAKE_WAKE: Duration = Duration::from_millis(100);
/// No encoded message is longer than 24 bytes, so this many fit a frame.
const MESSAGES_PER_FRAME: usize = 2048;

#[derive(Debug, Default)]
pub(crate) struct Links {
    open: BTreeMap<NodeId, Link>,
    dials: BTreeMap<NodeId, Dial>,
    contacts: BTreeMap<NodeId, Vec<SocketAddr>>,
    queues: Queues,
    /// When the node was last short of processor time.
    starved_at: Option<Instant>,
}

/// How a link is needed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Need {
    pub(crate) dials_first: bool,
    /// It may be dialled at any moment within this long. Many handshakes at once would hold up the running edges.
    pub(crate) dial_jitter: Duration,
}

impl Need {
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            dials_first: self.dials_first || other.dials_first,
            dial_jitter: self.dial_jitter.min(other.dial_jitter),
        }
    }
}

#[derive(Debug)]
struct Link {
    rtt: Duration,
    probe: DelayProbe,
    opened: Instant,
    used: Instant,
    /// Transfers that the other side asked about before this node was ready.
    early: BTreeSet<TransferId>,
}

#[derive(Debug)]
struct Dial {
    needed_from: Instant,
    /// Since when it has waited to dial, and how long it is to. `None` while an attempt is under way.
    wait: Option<(Instant, Duration)>,
    reported: bool,
}

impl OpenLinks for Links {
    fn rtt(&self, node: NodeId) -> Option<Duration> {
        self.open.get(&node).map(|link| link.rtt)
    }

    fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.open.keys().copied()
    }
}

/// Puts what is logged into the span of the link to `node`, until the result is dropped.
pub(crate) fn enter_span(node: NodeId) -> tracing::span::EnteredSpan {
    tracing::debug_span!("link", %node).entered()
}

impl Links {
    pub(crate) fn set_rtt(&mut self, node: NodeId, rtt: Duration) {
        self.open.entry(node).and_modify(|link| link.rtt = rtt);
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.open.is_empty() && self.dials.is_empty()
    }

    /// Takes a node's addresses. None means that it has left.
    pub(crate) fn set_contact(&mut self, node: NodeId, addresses: Vec<SocketAddr>) {
        // An attempt under way may be going to the old ones.
        self.dials.remove(&node);
        match addresses.is_empty() {
            true => self.contacts.remove(&node),
            false => self.contacts.insert(node, addresses),
        };
    }

    /// Makes the reports of unreachable nodes go again, to a coordinator that may have restarted.
    pub(crate) fn report_again(&mut self) {
        self.dials.values_mut().for_each(|dial| dial.reported = false);
    }

    pub(crate) fn handle_up(&mut self, shared: &mut Shared, node: NodeId, rtt: Duration) {
        let (now, _span) = (shared.now, enter_span(node));
        tracing::debug!(?rtt, "opened");
        self.open.insert(
            node,
            Link { rtt, probe: DelayProbe::new(now), opened: now, used: now, early: BTreeSet::new() },
        );
        if self.dials.remove(&node).is_some_and(|dial| dial.reported) {
            shared.tell_coordinator(ToCoordinator::Reachable(node));
        }
    }

    pub(crate) fn handle_down(&mut self, node: NodeId) {
        if self.open.remove(&node).is_some() {
            let _span = enter_span(node);
            tracing::debug!("closed");
        }
    }

    pub(crate) fn handle_dial_failed(&mut self, now: Instant, node: NodeId) {
        if let Some(dial) = self.dials.get_mut(&node) {
            let _span = enter_span(node);
            tracing::debug!("dialling failed");
            dial.wait = Some((now, REDIAL_DELAY));
        }
    }

    /// Notes a frame that arrived at `at`, through `downlink`. False if the link is not open.
    pub(crate) fn handle_frame(
        &mut self,
        at: Instant,
        from: NodeId,
        frame: &Frame,
        downlink: &Pacer,
    ) -> bool {
        let Some(link) = self.open.get_mut(&from) else { return false };
        link.probe.observe(at, frame.stamp, downlink.crossing(frame.payload.len()));
        link.used = at;
        true
    }

    pub(crate) fn note_early(&mut self, node: NodeId, transfer: TransferId) {
        if let Some(link) = self.open.get_mut(&node) {
            if link.early.len() >= MAX_TRANSFERS {
                link.early.pop_first();
            }
            link.early.insert(transfer);
        }
    }

    /// Tells those who asked about `transfer` too early to ask again.
    pub(crate) fn announce_ready(&mut self, shared: &mut Shared, transfer: TransferId) {
        let waiting =
            self.open.iter_mut().filter_map(|(&node, link)| link.early.remove(&transfer).then_some(node));
        for node in waiting.collect::<Vec<_>>() {
            self.send(shared, node, transfer, vec![Message::Ready], Bytes::new());
        }
    }

    /// Sends `messages`, the last of which may have a payload. Without a link they are dropped.
    pub(crate) fn send(
        &mut self,
        shared: &mut Shared,
        to: NodeId,
        transfer: TransferId,
        mut messages: Vec<Message>,
        mut payload: Bytes,
    ) {
        let Some(link) = self.open.get_mut(&to) else { return };
        while !messages.is_empty() {
            let rest = messages.split_off(messages.len().min(MESSAGES_PER_FRAME));
            let payload = if rest.is_empty() { std::mem::take(&mut payload) } else { Bytes::new() };
            let stamp = link.probe.stamp(shared.now, &self.queues);
            shared.outputs.push_back(Output::Frame(to, Frame { stamp, transfer, messages, payload }));
            link.used = shared.now;
            messages = rest;
        }
    }

    pub(crate) fn measure_queues(&mut self, now: Instant, downlink_is_full: bool, starved: bool) -> Queues {
        self.starved_at = starved.then_some(now).or(self.starved_at);
        let probes = self.open.values().map(|link| &link.probe);
        let shaking_hands = self.open.values().any(|link| now < link.opened + HANDSHAKE_WAKE);
        self.queues = if starved || shaking_hands {
            Queues::UNKNOWN
        } else {
            Queues::of(now, downlink_is_full, probes)
        };
        self.queues
    }

    /// Opens and closes links to match `wanted`.
    ///
    /// While `busy`, nodes reported as unreachable are tried again, since no plan will ask for them.
    pub(crate) fn reconcile(&mut self, shared: &mut Shared, wanted: &BTreeMap<NodeId, Need>, busy: bool) {
        let now = shared.now;
        for (node, _) in
            self.open.extract_if(.., |node, link| now > link.used + LINGER && !wanted.contains_key(node))
        {
            shared.outputs.push_back(Output::Close(node));
        }
        self.dials.retain(|node, dial| wanted.contains_key(node) || (busy && dial.reported));
        for (&node, need) in wanted.iter().filter(|(node, _)| !self.open.contains_key(node)) {
            let needed_from = now + need.dial_jitter;
            let dial = self.dials.entry(node).or_insert_with(|| {
                let wait = match need.dials_first {
                    true => (now + need.dial_jitter.mul_f64(shared.rng.f64()), Duration::ZERO),
                    false => (needed_from, SECOND_DIALER_DELAY),
                };
                Dial { needed_from, wait: Some(wait), reported: false }
            });
            dial.needed_from = dial.needed_from.min(needed_from);
            dial.wait.iter_mut().for_each(|(since, _)| *since = needed_from.min(*since));
        }
        let starved = self.starved_at.is_some_and(|at| now < at + UNREACHABLE_AFTER);
        let patience = if starved { STARVED_PATIENCE } else { 1 };
        for (&node, dial) in &mut self.dials {
            let Some(addresses) = self.contacts.get(&node) else { continue };
            if dial.wait.take_if(|(since, wait)| *since + patience * *wait <= now).is_some() {
                shared.outputs.push_back(Output::Dial(node, addresses.clone()));
            }
            if now > dial.needed_from + patience * UNREACHABLE_AFTER
                && !std::mem::replace(&mut dial.reported, true)
            {
                let _span = enter_span(node);
                tracing::debug!("reported as unreachable, so that plans avoid it");
                shared.tell_coordinator(ToCoordinator::Unreachable(node));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// When, in ms, 20 nodes that never answer are dialled and reported, given their need at each moment.
    fn times(starved: bool, need: impl Fn(u32) -> Need) -> (Vec<u32>, Vec<u32>) {
        let start = Instant::now();
        let (mut links, mut shared) = (Links::default(), Shared::new(start, 1));
        let nodes = || (0..20).map(NodeId);
        nodes().for_each(|node| links.set_contact(node, vec![([192, 0, 2, 1], 1).into()]));
        let (mut dialled, mut reported) = (Vec::new(), Vec::new());
        for ms in (0..20_000).step_by(50) {
            shared.now = start + MS * ms;
            links.measure_queues(shared.now, false, starved);
            links.reconcile(&mut shared, &nodes().map(|node| (node, need(ms))).collect(), true);
            for output in shared.outputs.drain(..) {
                if matches!(output, Output::Dial(..)) { &mut dialled } else { &mut reported }.push(ms);
            }
        }
        (dialled, reported)
    }

    #[test]
    fn links_that_can_wait_are_dialled_over_their_jitter() {
        let (dialled, reported) = times(false, |_| Need { dials_first: true, dial_jitter: MS * 2000 });
        assert!(dialled[0] < 500 && (1500..=2000).contains(&dialled[19]), "{dialled:?}");
        assert_eq!(reported, [5050; 20]);
        assert_eq!(times(false, |_| Need { dials_first: false, dial_jitter: MS * 2000 }).0, [2700; 20]);
    }

    #[test]
    fn a_link_that_becomes_urgent_is_dialled_at_once() {
        let need = |ms| Need { dials_first: true, dial_jitter: MS * if ms < 300 { 2000 } else { 0 } };
        let (dialled, reported) = times(false, need);
        assert_eq!((dialled[19], reported[19]), (300, 3350));
    }

    #[test]
    fn a_starved_node_is_slow_to_dial_second_and_to_report() {
        let second = |_| Need { dials_first: false, dial_jitter: Duration::ZERO };
        assert_eq!(times(false, second), (vec![700; 20], vec![3050; 20]));
        assert_eq!(times(true, second), (vec![2800; 20], vec![12_050; 20]));
    }
}
