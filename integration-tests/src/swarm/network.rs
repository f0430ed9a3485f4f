//! Links and connections. Each host has an uplink and a downlink, each a [`Port`], and packets cross them one by one.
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

use super::{
    COORDINATOR, HostStep, SOURCE, Step, Swarm,
    port::{Fate, Port, PortCounts},
    stream::{HEADERS, Segment, Stream},
    tcp::TcpFlow,
};

/// What an acknowledgement adds to a packet that is going anyway.
const ACK_BYTES: usize = 9;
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
    /// By host.
    pub(super) ports: Vec<Ports>,
    /// A port that all traffic from the source's machine to the peers passes, with its bit/s.
    pub(super) trunk: Option<(Port, f64)>,
    /// By the host that they go to.
    pub(super) tcp: BTreeMap<usize, TcpFlow>,
}

pub(super) struct Ports {
    pub(super) up: Port,
    pub(super) down: Port,
    /// The share of arriving packets that are lost at random.
    pub(super) loss: f64,
}

struct Connection {
    serial: u64,
    /// The incarnations at its two ends.
    ends: (u64, u64),
    silent_since: Option<Instant>,
    /// What will be sent again when the silence ends.
    held: Vec<Packet>,
    /// From the lower and from the higher end.
    streams: [Stream<Body>; 2],
    /// When each of them is already arranged to send again.
    bursts_due: [Option<Instant>; 2],
}

/// One direction of one connection.
#[derive(Clone, Copy)]
pub(super) struct Route {
    from: usize,
    to: usize,
    serial: u64,
}

/// One packet on the wire.
pub(super) struct Datagram {
    route: Route,
    wire_bytes: usize,
    segment: Option<Segment>,
    /// What it acknowledges. Later acknowledgements repeat earlier ones, so this is never lost.
    acknowledged: Vec<Segment>,
}

/// What a packet comes to next.
#[derive(Clone, Copy)]
pub(super) enum Hop {
    Trunk,
    Downlink,
    Socket,
    /// The receiver has napped, and reads it now.
    Read,
}

/// One whole message.
pub(super) struct Packet {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) body: Body,
    serial: u64,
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

impl Route {
    fn side(self) -> usize {
        usize::from(self.from > self.to)
    }

    fn back(self) -> Self {
        Self { from: self.to, to: self.from, ..self }
    }
}

impl Datagram {
    /// Takes it through `port`, and returns when it leaves.
    fn pass(&mut self, now: Instant, port: &mut Port, rate: f64) -> Instant {
        let (left, fate) = port.offer(now, if self.is_lost() { 0 } else { self.wire_bytes }, rate);
        self.segment.iter_mut().for_each(|segment| segment.fate = segment.fate.max(fate));
        left
    }

    fn is_lost(&self) -> bool {
        self.segment.as_ref().is_some_and(|segment| segment.fate == Fate::Lost)
    }

    fn carries_new_symbols(&self) -> bool {
        self.segment.as_ref().is_some_and(|segment| segment.new_symbols)
    }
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
            ports: Vec::new(),
            trunk: None,
            tcp: BTreeMap::new(),
        }
    }

    pub(super) fn add_host(&mut self, now: Instant) {
        self.ports.push(Ports { up: Port::new(now), down: Port::new(now), loss: 0.0 });
    }

    /// `None` once the connection has ended.
    fn connection(&mut self, route: Route) -> Option<&mut Connection> {
        self.connections
            .get_mut(&pair(route.from, route.to))
            .filter(|connection| connection.serial == route.serial)
    }

    /// Has every connection of `host` watched for silence.
    pub(super) fn trouble(&mut self, host: usize) {
        self.troubled.extend(self.connections.keys().filter(|&&(a, b)| a == host || b == host));
    }
}

impl Swarm {
    /// What has come to the switch port that leads to `host`.
    pub fn downlink_counts(&self, host: usize) -> PortCounts {
        self.network.ports[host].down.counts
    }

    /// What has come to the trunk.
    pub fn trunk_counts(&self) -> PortCounts {
        self.network.trunk.as_ref().map(|(port, _)| port.counts).unwrap_or_default()
    }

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
            streams: [Stream::new(self.now), Stream::new(self.now)],
            bursts_due: [None; 2],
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
        let route = Route { from, to, serial: connection.serial };
        if machine(from) == machine(to) {
            return self.arrange(self.now, Step::Arrived(Packet { from, to, body, serial: route.serial }));
        }
        let (len, has_symbols) = match &body {
            Body::Frame(frame) => (5 + encoded_len(frame) + frame.payload.len(), !frame.payload.is_empty()),
            Body::ToNode(message) => (4 + encoded_len(message), false),
            Body::ToCoordinator(message) => (4 + encoded_len(message), false),
        };
        connection.streams[route.side()].write(body, len, has_symbols);
        self.send_bursts(route);
    }

    /// Sends what the window and the pacer allow, and arranges to come back for the rest.
    pub(super) fn send_bursts(&mut self, route: Route) {
        let now = self.now;
        while let Some(connection) = self.network.connection(route) {
            let stream = &mut connection.streams[route.side()];
            let burst = stream.next_burst(now);
            if burst.is_empty() {
                let due = stream.paced_until(now);
                if std::mem::replace(&mut connection.bursts_due[route.side()], due) != due
                    && let Some(due) = due
                {
                    let naps = self.hosts.get_mut(route.from).and_then(|host| host.naps.as_mut());
                    naps.into_iter().for_each(|naps| naps.wake_at(now, due));
                    self.arrange(due, Step::Burst(route));
                }
                return;
            }
            burst.into_iter().for_each(|segment| self.send_datagram(route, Some(segment)));
        }
    }

    /// Sends the acknowledgement that has been owed along `route` for long enough, if there is one.
    pub(super) fn acknowledge(&mut self, route: Route) {
        let Some(connection) = self.network.connection(route) else { return };
        if connection.streams[route.back().side()].acknowledgement_due.is_some_and(|due| due <= self.now) {
            self.send_datagram(route, None);
        }
    }

    /// The coordinator's packets use the source's link, but not its cap.
    fn send_datagram(&mut self, route: Route, segment: Option<Segment>) {
        let Some(connection) = self.network.connection(route) else { return };
        let acknowledged = connection.streams[route.back().side()].take_acknowledgement();
        let wire_bytes = match &segment {
            Some(segment) => segment.wire_len() + if acknowledged.is_empty() { 0 } else { ACK_BYTES },
            None => HEADERS + 1,
        };
        let mut datagram = Datagram { route, wire_bytes, segment, acknowledged };
        if let Some(host) = self.hosts.get_mut(route.from) {
            host.watch.on_wire_out(self.now, wire_bytes, datagram.carries_new_symbols());
            host.naps.iter_mut().for_each(|naps| naps.count(self.now, wire_bytes));
        }
        let sender = machine(route.from);
        let left = datagram.pass(self.now, &mut self.network.ports[sender].up, self.hosts[sender].spec.up);
        let next = if sender == SOURCE && self.network.trunk.is_some() { Hop::Trunk } else { Hop::Downlink };
        self.arrange(left + self.network.latency, Step::Hop(next, datagram));
    }

    pub(super) fn hop(&mut self, hop: Hop, mut datagram: Datagram) {
        let (now, receiver) = (self.now, machine(datagram.route.to));
        let (at, next) = match hop {
            Hop::Trunk => {
                let trunk = self.network.trunk.as_mut();
                (trunk.map_or(now, |(port, rate)| datagram.pass(now, port, *rate)), Hop::Downlink)
            }
            Hop::Downlink => {
                let ports = &mut self.network.ports[receiver];
                let left = datagram.pass(now, &mut ports.down, self.hosts[receiver].spec.down);
                if ports.loss > 0.0 && self.rng.f64() < ports.loss {
                    datagram.segment.iter_mut().for_each(|segment| segment.fate = Fate::Lost);
                }
                (left, Hop::Socket)
            }
            Hop::Socket => {
                if !datagram.is_lost() {
                    let host = &mut self.hosts[receiver];
                    host.watch.on_wire_in(now, datagram.wire_bytes, datagram.carries_new_symbols());
                    host.naps.iter_mut().for_each(|naps| naps.count(now, datagram.wire_bytes));
                }
                match self.asleep_until(datagram.route.to) {
                    Some(until) => (until, Hop::Read),
                    None => return self.read(datagram),
                }
            }
            Hop::Read => return self.read(datagram),
        };
        self.arrange(at, Step::Hop(next, datagram));
    }

    fn read(&mut self, Datagram { route, segment, acknowledged, .. }: Datagram) {
        let now = self.now;
        let Some(connection) = self.network.connection(route) else { return };
        let was_acknowledged = !acknowledged.is_empty();
        let lost = connection.streams[route.back().side()].handle_acknowledgement(now, acknowledged);
        let stream = &mut connection.streams[route.side()];
        let due_before = stream.acknowledgement_due;
        let at_once = segment.is_some_and(|segment| stream.receive(now, segment));
        let newly_due = stream.acknowledgement_due.filter(|_| due_before.is_none());
        let bodies: Vec<Body> = std::iter::from_fn(|| stream.read()).collect();

        self.hosts.get_mut(route.to).into_iter().for_each(|host| host.watch.on_loss(lost));
        if at_once {
            self.send_datagram(route.back(), None);
        } else if let Some(due) = newly_due {
            self.arrange(due, Step::Acknowledge(route.back()));
        }
        if was_acknowledged {
            self.send_bursts(route.back());
        }
        for body in bodies {
            self.arrive(Packet { from: route.from, to: route.to, body, serial: route.serial });
        }
    }

    pub(super) fn arrive(&mut self, packet: Packet) {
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

    fn ends(&self, (a, b): (usize, usize)) -> (u64, u64) {
        (self.hosts[a].incarnation, self.hosts.get(b).map_or(self.coordinator_run, |host| host.incarnation))
    }
}

fn encoded_len(value: &impl Wire) -> usize {
    value.encode(Version::LATEST).map_or(0, |bytes| bytes.len())
}
