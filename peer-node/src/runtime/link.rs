//! The connections to other nodes.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::{Duration, Instant},
};

use ratecast_transport::{
    PublicKey,
    quic::{Channel, ChannelError, Connection, Endpoint, Incoming, Liveness, Reader, Writer},
};
use ratecast_wire::{
    NodeId, Software,
    control::Voucher,
    link::{Frame, Greeting},
};
use tokio::{sync::mpsc, task::JoinSet};

use super::Input;

/// Bytes that may wait for one link: twice what a receiver may request. Only one that does not read gets there.
const MAX_QUEUED: usize = 16 << 20;
/// The most links, which is above the most nodes that a coordinator admits.
const MAX_LINKS: usize = 2048;
/// Two connections that open within this long of each other come from both sides dialling at once.
const CROSSED: Duration = Duration::from_secs(2);
/// A round trip this short adds little to any edge's horizon.
const SHORT_RTT: Duration = Duration::from_millis(4);
const BARRED: &str = "that node has been revoked";
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection whose other side the coordinator has vouched for.
pub(super) struct Opened {
    channel: Channel,
    incarnation: u64,
    dialled_here: bool,
}

pub(super) struct LinkTable {
    own_id: NodeId,
    coordinator: PublicKey,
    incarnation: u64,
    voucher: Option<Voucher>,
    endpoint: Endpoint,
    inputs: mpsc::Sender<Input>,
    links: BTreeMap<NodeId, Link>,
    /// The nodes whose vouchers the coordinator has declared void.
    barred: BTreeSet<NodeId>,
    serial: u64,
}

struct Link {
    serial: u64,
    connection: Connection,
    incarnation: u64,
    dialled_by_lower: bool,
    opened: Instant,
    rtt: Duration,
    writer: Writer,
}

impl LinkTable {
    pub(super) fn new(
        own_id: NodeId,
        coordinator: PublicKey,
        incarnation: u64,
        endpoint: Endpoint,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        Self {
            own_id,
            coordinator,
            incarnation,
            voucher: None,
            endpoint,
            inputs,
            links: BTreeMap::new(),
            barred: BTreeSet::new(),
            serial: 0,
        }
    }

    pub(super) fn set_voucher(&mut self, voucher: Voucher) {
        self.voucher = Some(voucher);
    }

    /// Refuses links with `nodes` from now on. Returns those whose open links this has closed.
    pub(super) fn set_barred(&mut self, nodes: &[NodeId]) -> Vec<NodeId> {
        self.barred = nodes.iter().copied().collect();
        let linked: Vec<NodeId> =
            self.links.keys().copied().filter(|node| self.barred.contains(node)).collect();
        linked.iter().for_each(|&node| self.close(node, Some(BARRED)));
        linked
    }

    /// Whether this node can prove that it belongs.
    pub(super) fn is_vouched(&self) -> bool {
        self.voucher.is_some()
    }

    pub(super) fn is_current(&self, node: NodeId, serial: u64) -> bool {
        self.links.get(&node).is_some_and(|link| link.serial == serial)
    }

    pub(super) fn dial(&self, node: NodeId, addresses: Vec<SocketAddr>, tasks: &mut JoinSet<()>) {
        let Some(ours) = self.greeting() else { return };
        let (endpoint, coordinator, inputs) = (self.endpoint.clone(), self.coordinator, self.inputs.clone());
        tasks.spawn(async move {
            let open = async {
                let mut channel =
                    endpoint.dial(&addresses, Liveness::Link, |key| key.id() == node).await.ok()?;
                channel.write_opening(&ours).await.ok()?;
                let theirs =
                    tokio::time::timeout(GREETING_TIMEOUT, channel.read_opening()).await.ok()?.ok()?;
                vet(&coordinator, channel, &theirs, true)
            };
            let _ = inputs.send(open.await.map_or(Input::DialFailed(node), Input::LinkOpened)).await;
        });
    }

    pub(super) fn accept(&self, incoming: Incoming, tasks: &mut JoinSet<()>) {
        let Some(ours) = self.greeting() else { return };
        let (coordinator, inputs) = (self.coordinator, self.inputs.clone());
        tasks.spawn(async move {
            let address = incoming.remote_address();
            let opened = incoming.open().await.inspect_err(|error| warn_if_at_fault(address, error));
            let Some(mut opened) =
                opened.ok().and_then(|(channel, theirs)| vet(&coordinator, channel, &theirs, false))
            else {
                return;
            };
            if opened.channel.write_opening(&ours).await.is_ok() {
                let _ = inputs.send(Input::LinkOpened(opened)).await;
            }
        });
    }

    /// Makes `opened` the link to its node, and returns that node and the round-trip time, unless it is spare or
    /// barred.
    ///
    /// If both sides dialled at once, both keep what the lower id dialled. Otherwise the newer one counts.
    pub(super) fn adopt(
        &mut self,
        now: Instant,
        opened: Opened,
        tasks: &mut JoinSet<()>,
    ) -> Option<(NodeId, Duration)> {
        let connection = opened.channel.connection.clone();
        let (node, rtt) = (connection.remote_key().id(), connection.rtt());
        if self.barred.contains(&node) {
            connection.refuse(BARRED);
            return None;
        }
        let dialled_by_lower = opened.dialled_here == (self.own_id < node);
        let spare = match self.links.get(&node) {
            Some(old) => {
                old.incarnation == opened.incarnation
                    && old.dialled_by_lower
                    && !dialled_by_lower
                    && now < old.opened + CROSSED
            }
            None => self.links.len() >= MAX_LINKS,
        };
        if spare {
            connection.close();
            return None;
        }
        self.close(node, None);
        self.serial += 1;
        let Channel { reader, writer, .. } = opened.channel;
        tasks.spawn(listen(connection.clone(), reader, self.serial, self.inputs.clone()));
        let link = Link {
            serial: self.serial,
            connection,
            incarnation: opened.incarnation,
            dialled_by_lower,
            opened: now,
            rtt,
            writer,
        };
        self.links.insert(node, link);
        Some((node, rtt))
    }

    pub(super) fn send(&self, node: NodeId, frame: Frame) {
        let Some(link) = self.links.get(&node) else { return };
        // If the link has just ended, word of that is on its way.
        match link.writer.queue_frame(frame) {
            Ok(waiting) if waiting > MAX_QUEUED => {
                let reason = "it requests more than it reads";
                tracing::warn!("closed the link to node {node}: {reason}");
                link.connection.refuse(reason);
            }
            Ok(_) => {}
            Err(error) => link.connection.close_for(&error),
        }
    }

    pub(super) fn close(&mut self, node: NodeId, reason: Option<&str>) {
        match (self.links.remove(&node), reason) {
            (Some(link), Some(reason)) => link.connection.refuse(reason),
            (Some(link), None) => link.connection.close(),
            (None, _) => {}
        }
    }

    /// The round-trip times that have fallen enough to matter.
    pub(super) fn fallen_rtts(&mut self) -> impl Iterator<Item = (NodeId, Duration)> {
        self.links.iter_mut().filter(|(_, link)| link.rtt > SHORT_RTT).filter_map(|(&node, link)| {
            let before = std::mem::replace(&mut link.rtt, link.connection.rtt());
            (link.rtt < before).then_some((node, link.rtt))
        })
    }

    fn greeting(&self) -> Option<Greeting> {
        Some(Greeting {
            voucher: self.voucher.clone()?,
            incarnation: self.incarnation,
            software: Software::current(),
        })
    }
}

fn vet(
    coordinator: &PublicKey,
    channel: Channel,
    theirs: &Greeting,
    dialled_here: bool,
) -> Option<Box<Opened>> {
    if !coordinator.vouched_for(&channel.connection.remote_key(), &theirs.voucher) {
        let reason = "this node's coordinator has not vouched for that key";
        tracing::warn!("refused a link with {}: {reason}", channel.connection.remote_address());
        channel.connection.refuse(reason);
        return None;
    }
    tracing::debug!(node = %channel.connection.remote_key().id(), software = ?theirs.software, dialled_here, "link opened");
    Some(Box::new(Opened { channel, incarnation: theirs.incarnation, dialled_here }))
}

async fn listen(connection: Connection, mut reader: Reader, serial: u64, inputs: mpsc::Sender<Input>) {
    let node = connection.remote_key().id();
    let error = loop {
        let frame = match reader.read_frame().await {
            Ok(frame) => frame,
            Err(error) => break error,
        };
        if inputs.send(Input::Frame(node, serial, Instant::now(), frame)).await.is_err() {
            break ChannelError::Closed;
        }
    };
    warn_if_at_fault(connection.remote_address(), &error);
    connection.close_for(&error);
    let _ = inputs.send(Input::LinkClosed(node, serial)).await;
}

fn warn_if_at_fault(address: SocketAddr, error: &ChannelError) {
    if matches!(error, ChannelError::Malformed(_)) || error.is_about_versions() {
        tracing::warn!("closed the link with {address}: {error}");
    }
}
