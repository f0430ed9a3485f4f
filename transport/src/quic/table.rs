//! An endpoint's connections, and who may add one.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use quinn_proto::{ClientConfig, ConnectionHandle, EndpointEvent, ServerConfig, Transmit, VarInt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{
    Liveness, WireCounter,
    agenda::Agenda,
    congestion::Factory,
    connection::{Shared, Stream},
    path,
};

/// The most connections that may be between their first packet and their admission.
const MAX_PENDING_HANDSHAKES: usize = 512;

/// A connection that someone else has begun, with its place among the pending handshakes.
pub(super) type Call = (Stream, OwnedSemaphorePermit);

pub(super) struct Table {
    pub(super) quic: quinn_proto::Endpoint,
    /// By handle.
    connections: Vec<Option<Arc<Shared>>>,
    agenda: Arc<Agenda>,
    counter: Arc<WireCounter>,
    /// `None` once the endpoint is closed.
    reception: Option<Reception>,
}

/// What calls are answered with, and where they go.
pub(super) struct Reception {
    config: ServerConfig,
    liveness: Liveness,
    places: Arc<Semaphore>,
    calls: mpsc::UnboundedSender<Call>,
}

impl Reception {
    pub(super) fn new(config: ServerConfig, liveness: Liveness) -> (Self, mpsc::UnboundedReceiver<Call>) {
        let (calls, receiver) = mpsc::unbounded_channel();
        let places = Arc::new(Semaphore::new(MAX_PENDING_HANDSHAKES));
        (Self { config, liveness, places, calls }, receiver)
    }
}

impl Table {
    pub(super) fn new(
        quic: quinn_proto::Endpoint,
        reception: Reception,
        agenda: Arc<Agenda>,
        counter: Arc<WireCounter>,
    ) -> Self {
        Self { quic, connections: Vec::new(), agenda, counter, reception: Some(reception) }
    }

    pub(super) fn get(&self, handle: usize) -> Option<&Arc<Shared>> {
        self.connections.get(handle)?.as_ref()
    }

    /// Whether it is closed, and every connection has drained.
    pub(super) fn is_finished(&self) -> bool {
        self.reception.is_none() && self.quic.open_connections() == 0
    }

    /// Begins a connection from a socket that is bound to `local`, unless that cannot reach `remote`.
    pub(super) fn connect(
        &mut self,
        mut config: ClientConfig,
        liveness: Liveness,
        local: IpAddr,
        remote: SocketAddr,
    ) -> Option<Stream> {
        let remote = match (local, remote.ip()) {
            _ if self.reception.is_none() => return None,
            (IpAddr::V4(_), IpAddr::V6(_)) => return None,
            (IpAddr::V6(_), IpAddr::V4(ip)) => (ip.to_ipv6_mapped(), remote.port()).into(),
            _ => remote,
        };
        let now = Instant::now();
        let congestion = Factory::new(now, self.counter.clone());
        config.transport_config(path::config(remote, liveness, &congestion));
        let (handle, quic) = self.quic.connect(now, config, remote, "ratecast").ok()?;
        Some(self.add(handle, quic, congestion))
    }

    /// Begins to answer a call, or returns its refusal, whose bytes are in `buffer`.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        incoming: quinn_proto::Incoming,
        buffer: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let place = self.reception.as_ref().and_then(|open| open.places.clone().try_acquire_owned().ok());
        let (Some(reception), Some(place)) = (&self.reception, place) else {
            return Some(self.quic.refuse(incoming, buffer));
        };
        let (mut config, calls) = (reception.config.clone(), reception.calls.clone());
        let congestion = Factory::new(now, self.counter.clone());
        config.transport_config(path::config(incoming.remote_address(), reception.liveness, &congestion));
        match self.quic.accept(incoming, now, buffer, Some(Arc::new(config))) {
            Ok((handle, quic)) => {
                // If nobody is left to take it, dropping it closes it.
                let _ = calls.send((self.add(handle, quic, congestion), place));
                None
            }
            Err(error) => error.response,
        }
    }

    /// Takes an event of the connection `quic`, and gives that the answer.
    pub(super) fn handle_event(
        &mut self,
        handle: ConnectionHandle,
        event: EndpointEvent,
        quic: &mut quinn_proto::Connection,
    ) {
        if self.get(handle.0).is_none() {
            return;
        }
        if event.is_drained() {
            self.connections[handle.0] = None;
        }
        self.quic.handle_event(handle, event).into_iter().for_each(|answer| quic.handle_event(answer));
    }

    /// Takes no more calls, and makes none. Connections that are open go on.
    pub(super) fn stop_listening(&mut self) {
        self.reception = None;
        self.agenda.wake_driver();
    }

    pub(super) fn close_connections(&self) {
        self.connections.iter().flatten().for_each(|connection| connection.close(VarInt::from_u32(0), b""));
    }

    fn add(
        &mut self,
        handle: ConnectionHandle,
        quic: quinn_proto::Connection,
        congestion: Factory,
    ) -> Stream {
        let shared = Shared::new(handle, quic, congestion.path, self.agenda.clone());
        self.connections.resize(self.connections.len().max(handle.0 + 1), None);
        self.connections[handle.0] = Some(shared.clone());
        Stream::new(shared)
    }
}
