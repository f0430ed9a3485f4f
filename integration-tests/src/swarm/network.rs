//! Links and connections. Each host has an uplink and a downlink, each a queue that is served at its rate.
//! Connections are reliable and ordered, as QUIC's streams are, until they have been silent for too long.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use ratecast_wire::{
    Version, Wire,
    control::{ToCoordinator, ToNode},
    link::Frame,
};

use super::{COORDINATOR, HostStep, SOURCE, Step, Swarm};

/// Stream bytes in a full packet, and the Ethernet, IP, UDP and QUIC bytes around them.
const PACKET: (usize, usize) = (1440, 74);
/// An acknowledgement in a packet of its own, and in one that is going anyway.
const ACK_BYTES: (usize, usize) = (75, 9);
/// How long an acknowledgement waits for such a packet, and how many packets it may cover, as QUIC is set up.
const ACK_DELAY: Duration = Duration::from_millis(25);
const ACK_PACKETS: usize = 32;
/// How long a silent connection lasts: to the coordinator, and between nodes.
const TIMEOUTS: (Duration, Duration) = (Duration::from_millis(2500), Duration::from_secs(6));
const LIVENESS_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Network {
    pub(super) latency: Duration,
    /// What a busy processor adds to the round trips of a handshake, as QUIC measures them.
    pub(super) handshake_lag: Duration,
    pub(super) cuts: BTreeSet<(usize, usize)>,
    connections: BTreeMap<(usize, usize), Connection>,
    /// Those that may be silent.
    troubled: BTreeSet<(usize, usize)>,
    opened: u64,
    /// When each host's uplink and downlink are next free.
    busy_until: Vec<(Instant, Instant)>,
}

struct Connection {
    serial: u64,
    /// The incarnations at its two ends.
    ends: (u64, u64),
    silent_since: Option<Instant>,
    /// What will be sent again when the silence ends.
    held: Vec<Packet>,
    /// What the lower and the higher end have yet to acknowledge: since when, and how many packets.
    unacknowledged: [Option<(Instant, usize)>; 2],
}

pub(super) struct Packet {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) body: Body,
    serial: u64,
    wire_bytes: usize,
    /// How long it took on its sender's uplink, during which it was already reaching the downlink.
    spread: Duration,
}

pub(super) enum Body {
    Frame(Frame),
    ToNode(ToNode),
    ToCoordinator(ToCoordinator),
}

pub(super) fn pair(a: usize, b: usize) -> (usize, usize) {
    (a.min(b), a.max(b))
}

fn machine(host: usize) -> usize {
    if host == COORDINATOR { SOURCE } else { host }
}

fn time_on(bytes: usize, bits_per_second: f64) -> Duration {
    Duration::from_secs_f64(8.0 * bytes as f64 / bits_per_second)
}

impl Network {
    pub(super) fn new(latency: Duration) -> Self {
        Self {
            latency,
            handshake_lag: Duration::ZERO,
            cuts: BTreeSet::new(),
            connections: BTreeMap::new(),
            troubled: BTreeSet::new(),
            opened: 0,
            busy_until: Vec::new(),
        }
    }

    pub(super) fn add_host(&mut self, now: Instant) {
        self.busy_until.push((now, now));
    }

    /// Has every connection of `host` watched for silence.
    pub(super) fn trouble(&mut self, host: usize) {
        self.troubled.extend(self.connections.keys().filter(|&&(a, b)| a == host || b == host));
    }
}

impl Swarm {
    /// Whether both are running and can hear each other.
    pub(super) fn can_talk(&self, a: usize, b: usize) -> bool {
        let awake = |host: usize| match self.hosts.get(host) {
            Some(host) => host.node.is_some() && host.frozen_until <= self.now,
            None => self.coordinator.is_some(),
        };
        awake(a) && awake(b) && !self.network.cuts.contains(&pair(a, b))
    }

    /// Whether the processes that are running now have a connection.
    pub(super) fn is_connected(&self, a: usize, b: usize) -> bool {
        self.network
            .connections
            .get(&pair(a, b))
            .is_some_and(|connection| connection.ends == self.ends(pair(a, b)))
    }

    pub(super) fn connect(&mut self, a: usize, b: usize) {
        self.network.opened += 1;
        let connection = Connection {
            serial: self.network.opened,
            ends: self.ends(pair(a, b)),
            silent_since: None,
            held: Vec::new(),
            unacknowledged: [None; 2],
        };
        self.network.connections.insert(pair(a, b), connection);
    }

    /// Ends a connection, and tells those of its processes that still run.
    pub(super) fn disconnect(&mut self, a: usize, b: usize) {
        let (a, b) = pair(a, b);
        let Some(Connection { ends, .. }) = self.network.connections.remove(&(a, b)) else { return };
        if b != COORDINATOR {
            self.arrange(self.now, Step::Host(a, ends.0, HostStep::LinkDown(b)));
            return self.arrange(self.now, Step::Host(b, ends.1, HostStep::LinkDown(a)));
        }
        self.arrange(self.now, Step::Host(a, ends.0, HostStep::Join));
        if ends.1 == self.coordinator_run {
            let id = self.hosts[a].id;
            self.with_coordinator(|coordinator, now| coordinator.handle_leave(now, id));
        }
    }

    pub(super) fn transmit(&mut self, from: usize, to: usize, body: Body) {
        let connected = self.is_connected(from, to);
        let Some(connection) = self.network.connections.get_mut(&pair(from, to)).filter(|_| connected) else {
            return;
        };
        let ack = connection.unacknowledged[usize::from(from > to)].take().map_or(0, |_| ACK_BYTES.1);
        let len = match &body {
            Body::Frame(frame) => 5 + encoded_len(frame) + frame.payload.len(),
            Body::ToNode(message) => 4 + encoded_len(message),
            Body::ToCoordinator(message) => 4 + encoded_len(message),
        };
        let wire_bytes = ack + len + (ack + len).div_ceil(PACKET.0) * PACKET.1;
        let mut packet =
            Packet { from, to, body, serial: connection.serial, wire_bytes, spread: Duration::ZERO };
        if machine(from) == machine(to) {
            return self.arrange(self.now, Step::Arrived(packet));
        }
        packet.spread = time_on(wire_bytes, self.hosts[machine(from)].spec.up);
        let left = self.occupy_uplink(from, wire_bytes, packet.carries_symbols());
        self.arrange(left + self.network.latency, Step::Crossed(packet));
    }

    pub(super) fn cross(&mut self, packet: Packet) {
        let host = machine(packet.to);
        let free = &mut self.network.busy_until[host].1;
        *free = self.now.max(
            (*free).max(self.now - packet.spread) + time_on(packet.wire_bytes, self.hosts[host].spec.down),
        );
        let at = *free;
        self.arrange(at, Step::Arrived(packet));
    }

    pub(super) fn receive(&mut self, packet: Packet) {
        let host = machine(packet.to);
        if host != machine(packet.from) {
            self.hosts[host].watch.on_wire_in(self.now, packet.wire_bytes, packet.carries_symbols());
            self.owe_acknowledgement(&packet);
        }
        self.arrive(packet);
    }

    /// Sends the acknowledgement that `host` has owed `other` for long enough, if there is one.
    pub(super) fn acknowledge(&mut self, host: usize, other: usize) {
        let Some(connection) = self.network.connections.get_mut(&pair(host, other)) else { return };
        let owed = &mut connection.unacknowledged[usize::from(host > other)];
        if owed.take_if(|(since, _)| *since + ACK_DELAY <= self.now).is_some() {
            self.occupy_uplink(host, ACK_BYTES.0, false);
        }
    }

    fn arrive(&mut self, packet: Packet) {
        let (a, b) = pair(packet.from, packet.to);
        let clear = self.can_talk(a, b) && self.is_connected(a, b);
        match self
            .network
            .connections
            .get_mut(&(a, b))
            .filter(|connection| connection.serial == packet.serial)
        {
            Some(connection) if clear && connection.held.is_empty() => self.deliver(packet),
            Some(connection) => {
                connection.held.push(packet);
                self.network.troubled.insert((a, b));
            }
            None => {}
        }
    }

    pub(super) fn check_liveness(&mut self) {
        for (a, b) in std::mem::take(&mut self.network.troubled) {
            let clear = self.can_talk(a, b) && self.is_connected(a, b);
            let Some(connection) = self.network.connections.get_mut(&(a, b)) else { continue };
            let timeout = if b == COORDINATOR { TIMEOUTS.0 } else { TIMEOUTS.1 };
            if clear {
                connection.silent_since = None;
                std::mem::take(&mut connection.held).into_iter().for_each(|packet| self.arrive(packet));
            } else if self.now >= *connection.silent_since.get_or_insert(self.now) + timeout {
                self.disconnect(a, b);
            } else {
                self.network.troubled.insert((a, b));
            }
        }
        self.arrange(self.now + LIVENESS_INTERVAL, Step::Liveness);
    }

    fn owe_acknowledgement(&mut self, packet: &Packet) {
        let (host, other) = (packet.to, packet.from);
        let Some(connection) = self.network.connections.get_mut(&pair(host, other)) else { return };
        let owed = &mut connection.unacknowledged[usize::from(host > other)];
        let is_first = owed.is_none();
        let (_, packets) = owed.get_or_insert((self.now, 0));
        *packets += packet.wire_bytes.div_ceil(PACKET.0 + PACKET.1);
        // A frame that is slow on the wire outlasts the delay.
        let at_once = (*packets / ACK_PACKETS).max(packet.spread.div_duration_f64(ACK_DELAY) as usize);
        *packets %= ACK_PACKETS;
        if at_once > 0 {
            self.occupy_uplink(host, at_once * ACK_BYTES.0, false);
        }
        if is_first {
            self.arrange(self.now + ACK_DELAY, Step::Acknowledge(host, other));
        }
    }

    fn ends(&self, (a, b): (usize, usize)) -> (u64, u64) {
        (self.hosts[a].incarnation, self.hosts.get(b).map_or(self.coordinator_run, |host| host.incarnation))
    }

    /// Returns when the bytes will have left. The coordinator's use the source's link, but not its cap.
    fn occupy_uplink(&mut self, sender: usize, bytes: usize, symbols: bool) -> Instant {
        if let Some(host) = self.hosts.get_mut(sender) {
            host.watch.on_wire_out(self.now, bytes, symbols);
        }
        let free = &mut self.network.busy_until[machine(sender)].0;
        *free = self.now.max(*free) + time_on(bytes, self.hosts[machine(sender)].spec.up);
        *free
    }
}

impl Packet {
    fn carries_symbols(&self) -> bool {
        matches!(&self.body, Body::Frame(frame) if !frame.payload.is_empty())
    }
}

fn encoded_len(value: &impl Wire) -> usize {
    value.encode(Version::LATEST).map_or(0, |bytes| bytes.len())
}
