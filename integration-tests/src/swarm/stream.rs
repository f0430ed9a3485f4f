//! One direction of a connection, as QUIC runs it: packets, acknowledgements, retransmission and the real pacer.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::{Duration, Instant},
};

use ratecast_transport::{
    quic::{ACK_THRESHOLD, MIN_WINDOW_PACKETS},
    rate::PathPacer,
};

use super::{cubic::Cubic, port::Fate};

/// The stream bytes in a full packet, and the Ethernet, IP, UDP and QUIC bytes around them.
const PAYLOAD: usize = 1440;
pub(super) const HEADERS: usize = 74;
pub(super) const FULL_PACKET: usize = PAYLOAD + HEADERS;
/// How long an acknowledgement waits for a packet that is going anyway.
pub(super) const ACK_DELAY: Duration = Duration::from_millis(25);

/// The part of a stream that one packet carries. A lost one travels on without taking up room, and stands for the gap
/// that the receiver would notice.
#[derive(Debug)]
pub(super) struct Segment {
    bytes: Range<u64>,
    sent: Instant,
    pub(super) fate: Fate,
    /// Whether it is sent for the first time, and is part of a frame of symbols.
    pub(super) new_symbols: bool,
}

impl Segment {
    pub(super) fn wire_len(&self) -> usize {
        (self.bytes.end - self.bytes.start) as usize + HEADERS
    }
}

/// Both ends of a stream of messages `M`.
pub(super) struct Stream<M> {
    /// What has been written and not yet read.
    messages: VecDeque<Written<M>>,
    unsent: Range<u64>,
    lost: VecDeque<Range<u64>>,
    in_flight: usize,
    cubic: Cubic,
    pacer: PathPacer,
    /// Everything before this has arrived.
    received: u64,
    /// The starts and ends of what has arrived beyond a gap.
    early: BTreeMap<u64, u64>,
    unacknowledged: Vec<Segment>,
    /// When those have waited long enough.
    pub(super) acknowledgement_due: Option<Instant>,
}

struct Written<M> {
    end: u64,
    has_symbols: bool,
    message: M,
}

impl<M> Stream<M> {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            messages: VecDeque::new(),
            unsent: 0..0,
            lost: VecDeque::new(),
            in_flight: 0,
            cubic: Cubic::new(MIN_WINDOW_PACKETS as f64),
            pacer: PathPacer::new(now),
            received: 0,
            early: BTreeMap::new(),
            unacknowledged: Vec::new(),
            acknowledgement_due: None,
        }
    }

    pub(super) fn write(&mut self, message: M, len: usize, has_symbols: bool) {
        self.unsent.end += len as u64;
        self.messages.push_back(Written { end: self.unsent.end, has_symbols, message });
    }

    /// What may be sent together now.
    pub(super) fn next_burst(&mut self, now: Instant) -> Vec<Segment> {
        let mut burst = Vec::new();
        let most = if self.pacer.blocked_until(now).is_some() { 0 } else { self.pacer.burst(FULL_PACKET) };
        while burst.len() < most && self.can_send() {
            let (bytes, new_symbols) =
                self.lost.pop_front().map(|bytes| (bytes, false)).unwrap_or_else(|| {
                    let bytes = self.unsent.start..self.unsent.end.min(self.unsent.start + PAYLOAD as u64);
                    self.unsent.start = bytes.end;
                    let first = self.messages.partition_point(|written| written.end <= bytes.start);
                    (bytes, self.messages[first].has_symbols)
                });
            let segment = Segment { bytes, sent: now, fate: Fate::Intact, new_symbols };
            self.in_flight += segment.wire_len();
            self.pacer.on_sent(now, segment.wire_len());
            burst.push(segment);
        }
        burst
    }

    /// When the next burst is due, if only the pacer holds it back.
    pub(super) fn paced_until(&self, now: Instant) -> Option<Instant> {
        self.pacer.blocked_until(now).filter(|_| self.can_send())
    }

    /// Takes a segment at the receiver, and returns whether to acknowledge at once.
    pub(super) fn receive(&mut self, now: Instant, segment: Segment) -> bool {
        let arrived = segment.fate != Fate::Lost;
        if arrived {
            self.early.insert(segment.bytes.start, segment.bytes.end);
            while let Some(end) = self.early.remove(&self.received) {
                self.received = end;
            }
        }
        let after_gap = arrived && self.unacknowledged.last().is_some_and(|last| last.fate == Fate::Lost);
        let urgent = after_gap || segment.fate == Fate::Marked;
        self.unacknowledged.push(segment);
        self.acknowledgement_due.get_or_insert(now + ACK_DELAY);
        urgent || (arrived && self.unacknowledged.len() > ACK_THRESHOLD as usize)
    }

    /// The next message that has arrived whole.
    pub(super) fn read(&mut self) -> Option<M> {
        self.messages.pop_front_if(|written| written.end <= self.received).map(|written| written.message)
    }

    /// What the receiver has yet to tell the sender.
    pub(super) fn take_acknowledgement(&mut self) -> Vec<Segment> {
        self.acknowledgement_due = None;
        std::mem::take(&mut self.unacknowledged)
    }

    /// Takes an acknowledgement at the sender, and returns how many bytes it shows to be lost.
    pub(super) fn handle_acknowledgement(&mut self, now: Instant, segments: Vec<Segment>) -> u64 {
        let len = |segments: &[Segment]| segments.iter().map(Segment::wire_len).sum::<usize>();
        let window_is_used = self.in_flight as f64 > self.window() / 2.0;
        self.in_flight -= len(&segments);
        let (lost, arrived): (Vec<_>, Vec<_>) =
            segments.into_iter().partition(|segment| segment.fate == Fate::Lost);
        if let Some(first) = arrived.first() {
            self.pacer.on_acknowledged(now, first.sent, len(&arrived) as u64, FULL_PACKET);
        }
        for segment in &arrived {
            if segment.fate == Fate::Marked {
                self.cubic.on_congestion(now, segment.sent);
                self.pacer.on_marked(now, segment.sent);
            } else if window_is_used {
                self.cubic.on_delivered(now, segment.sent);
            }
        }
        let lost_bytes = len(&lost) as u64;
        if let Some(last) = lost.last() {
            self.cubic.on_congestion(now, last.sent);
            self.pacer.on_lost(now, last.sent, lost_bytes, FULL_PACKET);
        }
        self.lost.extend(lost.into_iter().map(|segment| segment.bytes));
        lost_bytes
    }

    fn can_send(&self) -> bool {
        (self.in_flight as f64) < self.window() && !(self.lost.is_empty() && self.unsent.is_empty())
    }

    fn window(&self) -> f64 {
        self.cubic.window().max(MIN_WINDOW_PACKETS as f64) * FULL_PACKET as f64
    }
}
