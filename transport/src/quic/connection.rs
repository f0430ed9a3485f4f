//! One connection and its one stream, shared between the driver and the tasks that use it.

use std::{
    collections::VecDeque,
    fmt,
    future::poll_fn,
    net::SocketAddr,
    sync::{Arc, Mutex},
    task::{Poll, Waker},
    time::Instant,
};

use bytes::Bytes;
use quinn_proto::{
    ConnectionError, ConnectionHandle, Dir, Event, ReadError, Side, StreamEvent, StreamId, VarInt, WriteError,
};

use super::{ChannelError, agenda::Agenda, congestion::PathState, lock, socket::SendError};
use crate::address;

/// What the driver and the handles both see of a connection.
pub(super) struct Shared {
    pub(super) handle: ConnectionHandle,
    pub(super) state: Mutex<State>,
    pub(super) path: Arc<Mutex<PathState>>,
    agenda: Arc<Agenda>,
}

pub(super) struct State {
    pub(super) quic: quinn_proto::Connection,
    /// Whether it is on the driver's agenda.
    pub(super) listed: bool,
    /// Why the kernel refused the last send, if it did.
    send_error: Option<SendError>,
    stream_is_open: bool,
    /// What flow control has not let into the stream yet, and its length.
    backlog: (VecDeque<Bytes>, usize),
    /// Whether the other side has received the end of the stream.
    finished: bool,
    ended: Option<ChannelError>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// A task's hold on a connection. Dropping it closes the connection.
pub(super) struct Stream(Arc<Shared>);

/// The caller's first stream, which is the only one.
fn stream_id() -> StreamId {
    StreamId::new(Side::Client, Dir::Bi, 0)
}

impl Shared {
    pub(super) fn new(
        handle: ConnectionHandle,
        quic: quinn_proto::Connection,
        path: Arc<Mutex<PathState>>,
        agenda: Arc<Agenda>,
    ) -> Arc<Self> {
        let state = State {
            quic,
            listed: false,
            send_error: None,
            stream_is_open: false,
            backlog: Default::default(),
            finished: false,
            ended: None,
            reader: None,
            writer: None,
        };
        Arc::new(Self { handle, state: Mutex::new(state), path, agenda })
    }

    /// Has the driver look for something to send.
    pub(super) fn list(&self, state: &mut State) {
        if !std::mem::replace(&mut state.listed, true) {
            self.agenda.add(self.handle);
        }
    }

    pub(super) fn close(&self, code: VarInt, reason: &[u8]) {
        let state = &mut *lock(&self.state);
        if !state.quic.is_closed() {
            state.quic.close(Instant::now(), code, Bytes::copy_from_slice(reason));
            state.end(ChannelError::Closed);
            self.list(state);
        }
    }
}

impl State {
    /// Wakes the tasks that wait for what has happened.
    pub(super) fn take_events(&mut self) {
        let mut readable = false;
        while let Some(event) = self.quic.poll() {
            match event {
                Event::ConnectionLost { reason } => self.end(match (reason, &self.send_error) {
                    (ConnectionError::TimedOut, Some(error)) => ChannelError::Lost(error.to_string()),
                    (reason, _) => reason.into(),
                }),
                Event::Connected
                | Event::Stream(StreamEvent::Available { .. } | StreamEvent::Opened { .. }) => {
                    self.open_stream();
                    readable = true;
                }
                Event::Stream(StreamEvent::Readable { .. }) => readable = true,
                Event::Stream(StreamEvent::Writable { .. }) => self.write_backlog(),
                Event::Stream(StreamEvent::Finished { .. } | StreamEvent::Stopped { .. }) => {
                    self.finished = true;
                    self.write_backlog();
                }
                Event::HandshakeDataReady | Event::DatagramReceived | Event::DatagramsUnblocked => {}
            }
        }
        self.reader.take_if(|_| readable).into_iter().for_each(Waker::wake);
    }

    /// Takes the kernel's answer to a send. A refusal ends a call at once. To an open connection it is a loss, since
    /// the route may come back.
    pub(super) fn on_send(&mut self, result: Result<(), SendError>) {
        self.send_error = result.err();
        if let Some(error) = &self.send_error
            && self.quic.is_handshaking()
            && self.quic.side() == Side::Client
        {
            self.end(ChannelError::Lost(error.to_string()));
        }
    }

    fn open_stream(&mut self) {
        if !self.stream_is_open && !self.quic.is_handshaking() {
            let opened = match self.quic.side() {
                Side::Client => self.quic.streams().open(Dir::Bi),
                Side::Server => self.quic.streams().accept(Dir::Bi),
            };
            self.stream_is_open = opened.is_some();
        }
    }

    fn write_backlog(&mut self) {
        let (chunks, len) = &mut self.backlog;
        while !chunks.is_empty() {
            match self.quic.send_stream(stream_id()).write_chunks(chunks.as_mut_slices().0) {
                Ok(written) => {
                    chunks.drain(..written.chunks);
                    *len -= written.bytes;
                }
                Err(WriteError::Blocked) => return,
                // The other side has stopped reading, and is about to say why.
                Err(_) => (*chunks, *len) = Default::default(),
            }
        }
        self.writer.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn end(&mut self, error: ChannelError) {
        self.ended.get_or_insert(error);
        self.backlog = Default::default();
        [self.reader.take(), self.writer.take()].into_iter().flatten().for_each(Waker::wake);
    }

    /// Fails once the connection has ended.
    fn check(&self) -> Result<(), ChannelError> {
        self.ended.clone().map_or(Ok(()), Err)
    }
}

impl Stream {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        shared.list(&mut lock(&shared.state));
        Self(shared)
    }

    /// Looks at QUIC's state.
    pub(super) fn inspect<T>(&self, look: impl FnOnce(&quinn_proto::Connection) -> T) -> T {
        look(&lock(&self.0.state).quic)
    }

    /// Why the kernel refused the last send, if it did.
    pub(super) fn send_error(&self) -> Option<SendError> {
        lock(&self.0.state).send_error
    }

    pub(super) fn remote_address(&self) -> SocketAddr {
        address::canonical(self.inspect(quinn_proto::Connection::remote_address))
    }

    pub(super) fn close(&self, code: VarInt, reason: &[u8]) {
        self.0.close(code, reason);
    }

    /// Waits for the handshake, and on the side that was called for the caller's first bytes.
    pub(super) async fn opened(&self) -> Result<(), ChannelError> {
        poll_fn(|cx| {
            let state = &mut *lock(&self.0.state);
            if state.stream_is_open {
                return Poll::Ready(Ok(()));
            }
            state.check()?;
            state.reader = Some(cx.waker().clone());
            Poll::Pending
        })
        .await
    }

    /// Hands the next `len` bytes to `take`, as they come. What arrived before the connection ended can be read.
    pub(super) async fn read(&self, mut len: usize, mut take: impl FnMut(&[u8])) -> Result<(), ChannelError> {
        poll_fn(|cx| {
            let state = &mut *lock(&self.0.state);
            let mut stream = state.quic.recv_stream(stream_id());
            let mut chunks = stream.read(true).map_err(|_| ChannelError::Closed)?;
            while len > 0 {
                match chunks.next(len) {
                    Ok(Some(chunk)) => {
                        take(&chunk.bytes);
                        len -= chunk.bytes.len();
                    }
                    Ok(None) => return Poll::Ready(Err(ChannelError::Closed)),
                    Err(ReadError::Blocked) => break,
                    Err(reset) => return Poll::Ready(Err(ChannelError::Lost(reset.to_string()))),
                }
            }
            if chunks.finalize().should_transmit() {
                self.0.list(state);
            }
            if len == 0 {
                return Poll::Ready(Ok(()));
            }
            state.check()?;
            state.reader = Some(cx.waker().clone());
            Poll::Pending
        })
        .await
    }

    /// Queues `chunks`, and returns how many bytes now wait for flow control.
    pub(super) fn queue(&self, chunks: impl IntoIterator<Item = Bytes>) -> Result<usize, ChannelError> {
        let state = &mut *lock(&self.0.state);
        state.check()?;
        for chunk in chunks.into_iter().filter(|chunk| !chunk.is_empty()) {
            state.backlog.1 += chunk.len();
            state.backlog.0.push_back(chunk);
        }
        state.write_backlog();
        self.0.list(state);
        Ok(state.backlog.1)
    }

    /// Waits until nothing waits for flow control.
    pub(super) async fn flush(&self) -> Result<(), ChannelError> {
        self.until(|state| state.backlog.0.is_empty()).await
    }

    /// Ends the stream, and waits until the other side has received all of it.
    pub(super) async fn finish(&self) -> Result<(), ChannelError> {
        self.flush().await?;
        {
            let state = &mut *lock(&self.0.state);
            state.quic.send_stream(stream_id()).finish().map_err(|_| ChannelError::Closed)?;
            self.0.list(state);
        }
        self.until(|state| state.finished).await
    }

    async fn until(&self, done: impl Fn(&State) -> bool) -> Result<(), ChannelError> {
        poll_fn(|cx| {
            let state = &mut *lock(&self.0.state);
            state.check()?;
            if done(state) {
                return Poll::Ready(Ok(()));
            }
            state.writer = Some(cx.waker().clone());
            Poll::Pending
        })
        .await
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.close(VarInt::from_u32(0), b"");
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Stream").field(&self.remote_address()).finish()
    }
}
