//! The one task that moves an endpoint's packets, for all of its connections.
//!
//! quinn's own shell gives each connection a task, a timer and a channel, and sends ten datagrams at a time. A node
//! has dozens of links that each carry a few packets at once, where that costs more than QUIC itself.

use std::{
    collections::BTreeSet,
    future::poll_fn,
    io::IoSliceMut,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::BytesMut;
use quinn::udp::RecvMeta;
use quinn_proto::{ConnectionHandle, DatagramEvent, EcnCodepoint, Transmit};
use tokio::time::Sleep;

use super::{
    ChannelError, agenda::Agenda, connection::Shared, lock, moderation, socket::Socket, table::Table,
};

/// Datagrams taken in one call.
const RECEIVE_SLOTS: usize = 32;
/// The same while the kernel joins them into large ones, so that they are still cached when they are read.
const JOINED_SLOTS: usize = 3;
/// Room for the most that the kernel joins. It is no power of two, or all slots would share their cache sets.
const SLOT_LEN: usize = (64 << 10) + 1536;
/// Bytes that a turn may move in each direction before other tasks get theirs.
const TURN_BYTES: usize = 128 << 10;
/// What handling a datagram costs, in bytes' worth.
const DATAGRAM_COST: usize = 500;

pub(super) struct Driver {
    socket: Arc<Socket>,
    table: Arc<Mutex<Table>>,
    agenda: Arc<Agenda>,
    received: Vec<u8>,
    slots: usize,
    outgoing: Vec<u8>,
    /// What is in `outgoing`, while the socket has no room for it.
    unsent: Option<(Arc<Shared>, Transmit)>,
    /// Each connection's next timeout, by its handle.
    timeouts: Vec<Option<Instant>>,
    /// No timeout comes before this.
    earliest: Option<Instant>,
    /// The connections that wait for their pacers, by when those let them go.
    paced: BTreeSet<(Instant, ConnectionHandle)>,
}

impl Driver {
    pub(super) fn new(socket: Arc<Socket>, table: Arc<Mutex<Table>>, agenda: Arc<Agenda>) -> Self {
        Self {
            socket,
            table,
            agenda,
            received: vec![0; RECEIVE_SLOTS * SLOT_LEN],
            slots: RECEIVE_SLOTS,
            outgoing: Vec::new(),
            unsent: None,
            timeouts: Vec::new(),
            earliest: None,
            paced: BTreeSet::new(),
        }
    }

    /// Runs until the endpoint is closed and its last connection has gone.
    pub(super) async fn run(mut self) {
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        while poll_fn(|cx| self.turn(cx, timer.as_mut())).await {
            tokio::task::yield_now().await;
        }
    }

    /// Receiving comes first, so that no packet counts as lost whose acknowledgement waits in the socket. Ready
    /// with whether to go on, once other tasks have had their turn.
    fn turn(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<bool> {
        let table = self.table.clone();
        let table = &mut *lock(&table);
        self.agenda.begin_turn();
        let now = Instant::now();
        let more_to_receive = self.receive(cx, table, now).is_ready();
        self.expire(table, now);
        let socket_is_full = self.send(cx, table, now).is_pending();
        if table.is_finished() {
            return Poll::Ready(false);
        }
        if more_to_receive || !(socket_is_full || self.agenda.await_more(cx.waker())) {
            return Poll::Ready(true);
        }
        let next_burst = self.paced.first().map(|&(at, _)| at);
        next_burst.into_iter().for_each(|at| moderation::wake_at(at, cx.waker()));
        let Some(earliest) = self.earliest.into_iter().chain(next_burst).min().map(Into::into) else {
            return Poll::Pending;
        };
        if timer.deadline() != earliest {
            timer.as_mut().reset(earliest);
        }
        timer.poll(cx).map(|()| true)
    }

    /// Ready if the turn ended before the socket was empty.
    fn receive(&mut self, cx: &mut Context<'_>, table: &mut Table, now: Instant) -> Poll<()> {
        let mut handled = 0;
        while handled < TURN_BYTES {
            let mut slots = self.received.chunks_mut(SLOT_LEN);
            let mut slots: [_; RECEIVE_SLOTS] =
                std::array::from_fn(|_| IoSliceMut::new(slots.next().unwrap_or_default()));
            let mut meta = [RecvMeta::default(); RECEIVE_SLOTS];
            let count = ready!(self.socket.poll_receive(cx, &mut slots[..self.slots], &mut meta));
            let bytes: usize = meta[..count].iter().map(|meta| meta.len).sum();
            handled += bytes + count * DATAGRAM_COST;
            self.slots = (count * TURN_BYTES / bytes.max(1)).clamp(JOINED_SLOTS, RECEIVE_SLOTS);

            let mut copy = BytesMut::with_capacity(bytes);
            for (meta, slot) in meta[..count].iter().zip(&slots) {
                copy.extend_from_slice(&slot[..meta.len]);
                while !copy.is_empty() {
                    let datagram = copy.split_to(meta.stride.clamp(1, copy.len()));
                    handle_datagram(cx, &self.socket, table, now, meta, datagram);
                }
            }
        }
        Poll::Ready(())
    }

    fn expire(&mut self, table: &Table, now: Instant) {
        while let Some(&(_, handle)) = self.paced.first().filter(|&&(at, _)| at <= now) {
            self.paced.pop_first();
            table
                .get(handle.0)
                .into_iter()
                .for_each(|connection| connection.list(&mut lock(&connection.state)));
        }
        if self.earliest.is_none_or(|earliest| now < earliest) {
            return;
        }
        for (handle, timeout) in self.timeouts.iter_mut().enumerate() {
            if let (Some(_), Some(connection)) = (timeout.take_if(|due| *due <= now), table.get(handle)) {
                let state = &mut *lock(&connection.state);
                state.quic.handle_timeout(now);
                connection.list(state);
            }
        }
        self.earliest = self.timeouts.iter().flatten().min().copied();
    }

    /// Gives the listed connections one send each, in turn. Pending while the socket is full.
    fn send(&mut self, cx: &mut Context<'_>, table: &mut Table, now: Instant) -> Poll<()> {
        let mut sent = 0;
        loop {
            if let Some((connection, transmit)) = &self.unsent {
                let result = ready!(self.socket.poll_send(cx, transmit, &self.outgoing));
                lock(&connection.state).on_send(result);
                sent += transmit.size + DATAGRAM_COST;
                self.unsent = None;
            }
            let Some(handle) = (sent < TURN_BYTES).then(|| self.agenda.next()).flatten() else {
                return Poll::Ready(());
            };
            let Some(connection) = table.get(handle.0).cloned() else { continue };
            let state = &mut *lock(&connection.state);
            state.listed = false;
            state.take_events();
            while let Some(event) = state.quic.poll_endpoint_events() {
                table.handle_event(connection.handle, event, &mut state.quic);
            }
            if let Some(transmit) = self.next_burst(&connection, &mut state.quic, now) {
                self.unsent = Some((connection.clone(), transmit));
                connection.list(state);
            } else if state.quic.is_drained() {
                state.end(ChannelError::Closed);
            }
            let (place, timeout) = (connection.handle.0, state.quic.poll_timeout());
            self.timeouts.resize(self.timeouts.len().max(place + 1), None);
            self.timeouts[place] = timeout;
            self.earliest = [self.earliest, timeout].into_iter().flatten().min();
        }
    }

    /// Puts into `outgoing` as much as the connection has to send, and its pacer allows.
    fn next_burst(
        &mut self,
        connection: &Shared,
        quic: &mut quinn_proto::Connection,
        now: Instant,
    ) -> Option<Transmit> {
        let mtu = quic.current_mtu();
        let segments = {
            let pacer = &lock(&connection.path).pacer;
            if let Some(at) = pacer.blocked_until(now).filter(|_| !quic.is_closed()) {
                self.paced.insert((at, connection.handle));
                return None;
            }
            self.socket.max_segments(mtu).min(pacer.burst(mtu.into()))
        };
        self.outgoing.clear();
        let transmit = quic.poll_transmit(now, segments, &mut self.outgoing)?;
        let path = &mut *lock(&connection.path);
        path.pacer.on_sent(now, transmit.size);
        if transmit.segment_size.is_none() {
            path.offload.on_plain_send(transmit.size as u64);
        } else if path.offload.on_segmented_send(now, transmit.size as u64) {
            self.socket.stop_offload("segmented sends are lost while single packets arrive");
        }
        Some(transmit)
    }
}

fn handle_datagram(
    cx: &mut Context<'_>,
    socket: &Socket,
    table: &mut Table,
    now: Instant,
    meta: &RecvMeta,
    datagram: BytesMut,
) {
    let mut buffer = Vec::new();
    let ecn = meta.ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8));
    let response = match table.quic.handle(now, meta.addr, meta.dst_ip, ecn, datagram, &mut buffer) {
        Some(DatagramEvent::ConnectionEvent(handle, event)) => {
            if let Some(connection) = table.get(handle.0) {
                let state = &mut *lock(&connection.state);
                state.quic.handle_event(event);
                connection.list(state);
            }
            None
        }
        Some(DatagramEvent::NewConnection(incoming)) => table.admit(now, incoming, &mut buffer),
        Some(DatagramEvent::Response(response)) => Some(response),
        None => None,
    };
    // A response that a full socket drops is made again when the caller repeats itself.
    if let Some(response) = response {
        let _ = socket.poll_send(cx, &response, &buffer);
    }
}
