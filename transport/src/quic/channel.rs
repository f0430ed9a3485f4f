//! Frames on a connection's one stream.
//!
//! Each side starts with the protocol version, as two little-endian bytes. After that a control message is a
//! 4-byte length and its encoding. A link frame is a 2-byte length of its encoding, a 3-byte length of its
//! payload, and then those two.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use quinn::{ConnectionError, VarInt};
use ratecast_wire::{
    codec,
    control::PROTOCOL_VERSION,
    link::{Frame, MAX_MESSAGES_LEN, MAX_PAYLOAD},
    text::printable,
};
use serde::{Serialize, de::DeserializeOwned};

use super::connection::Stream;
use crate::PublicKey;

/// The close code that comes with a reason, and that trying again will not cure.
pub(super) const REFUSED: VarInt = VarInt::from_u32(1);
/// The longest first message, which comes from someone not yet admitted.
const MAX_OPENING_LEN: usize = 4096;
const LINK_PREFIX_LEN: usize = 5;

/// Why a connection is of no more use.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ChannelError {
    /// The other side gave a reason for closing it.
    #[error("refused: {0}")]
    Refused(String),
    /// The other side speaks another version.
    #[error(
        "protocol version {0} meets version {PROTOCOL_VERSION}: run the same ratecast release on both sides"
    )]
    Version(u16),
    /// The other side sent something that is not a frame.
    #[error("malformed frame: {0}")]
    Malformed(String),
    /// The other side stopped answering.
    #[error("no answer")]
    Silent,
    /// It was closed in good order.
    #[error("connection closed")]
    Closed,
    /// QUIC gave up on it.
    #[error("connection lost: {0}")]
    Lost(String),
}

/// An open connection with its stream. It closes once all three parts are dropped.
#[derive(Debug)]
pub struct Channel {
    /// The connection.
    pub connection: Connection,
    /// The stream's incoming half.
    pub reader: Reader,
    /// The stream's outgoing half.
    pub writer: Writer,
}

/// A handle on a connection.
#[derive(Debug, Clone)]
pub struct Connection {
    stream: Arc<Stream>,
    key: PublicKey,
}

/// Reads frames. A read that is dropped half-way loses its bytes.
#[derive(Debug)]
pub struct Reader(Arc<Stream>);

/// Writes frames.
#[derive(Debug)]
pub struct Writer(Arc<Stream>);

impl Channel {
    pub(super) fn new(stream: Stream, key: PublicKey) -> Self {
        let stream = Arc::new(stream);
        Self {
            reader: Reader(stream.clone()),
            writer: Writer(stream.clone()),
            connection: Connection { stream, key },
        }
    }

    /// Sends the protocol version and this side's first message.
    pub async fn write_opening(&mut self, message: &impl Serialize) -> Result<(), ChannelError> {
        self.writer.write_raw(&PROTOCOL_VERSION.to_le_bytes()).await?;
        self.writer.write(message).await
    }

    /// Reads the other side's version and first message. If they are wrong, it is told why.
    pub async fn read_opening<T: DeserializeOwned>(&mut self) -> Result<T, ChannelError> {
        let opening = match u16::from_le_bytes(self.reader.read_array().await?) {
            PROTOCOL_VERSION => self.reader.read(MAX_OPENING_LEN).await,
            other => Err(ChannelError::Version(other)),
        };
        opening.inspect_err(|error| self.connection.close_for(error))
    }
}

impl Connection {
    /// The key that the other side proved to hold.
    pub fn remote_key(&self) -> PublicKey {
        self.key
    }

    /// Where the other side is.
    pub fn remote_address(&self) -> SocketAddr {
        self.stream.remote_address()
    }

    /// The least round-trip time so far: that of the path, without queues and busy processors.
    pub fn rtt(&self) -> Duration {
        self.stream.inspect(|quic| quic.min_rtt())
    }

    /// Packets sent so far, and how many of them were lost.
    pub fn losses(&self) -> (u64, u64) {
        let path = self.stream.inspect(|quic| quic.stats().path);
        (path.sent_packets, path.lost_packets)
    }

    /// Closes it, with a reason that the other side shows to its user.
    pub fn refuse(&self, reason: &str) {
        self.stream.close(REFUSED, reason.as_bytes());
    }

    /// Closes it. What has not been sent yet is dropped.
    pub fn close(&self) {
        self.stream.close(VarInt::from_u32(0), b"");
    }

    /// Closes it after `error`, and tells the other side if the fault was theirs.
    pub fn close_for(&self, error: &ChannelError) {
        match error {
            ChannelError::Version(_) | ChannelError::Malformed(_) => self.refuse(&error.to_string()),
            _ => self.close(),
        }
    }
}

impl Reader {
    /// Reads a control message of at most `limit` bytes.
    pub async fn read<T: DeserializeOwned>(&mut self, limit: usize) -> Result<T, ChannelError> {
        let len = within(u32::from_le_bytes(self.read_array().await?) as usize, limit)?;
        codec::decode(&self.read_bytes(len).await?)
            .map_err(|error| ChannelError::Malformed(error.to_string()))
    }

    /// Reads a link frame.
    pub async fn read_frame(&mut self) -> Result<Frame, ChannelError> {
        let (head_len, payload_len) = link_lengths(self.read_array().await?)?;
        link_frame(self.read_bytes(head_len + payload_len).await?.into(), head_len)
    }

    /// Copies out of QUIC's buffers, so that a symbol that is kept does not keep a batch of datagrams alive.
    async fn read_bytes(&mut self, len: usize) -> Result<Vec<u8>, ChannelError> {
        let mut bytes = Vec::with_capacity(len);
        self.0.read(len, |chunk| bytes.extend_from_slice(chunk)).await?;
        Ok(bytes)
    }

    async fn read_array<const N: usize>(&mut self) -> Result<[u8; N], ChannelError> {
        let (mut array, mut filled) = ([0; N], 0);
        let take = |chunk: &[u8]| {
            array[filled..][..chunk.len()].copy_from_slice(chunk);
            filled += chunk.len();
        };
        self.0.read(N, take).await?;
        Ok(array)
    }
}

impl Writer {
    /// Writes a control message.
    pub async fn write(&mut self, message: &impl Serialize) -> Result<(), ChannelError> {
        let body = codec::encode(message);
        self.write_raw(&[&(body.len() as u32).to_le_bytes()[..], &body].concat()).await
    }

    /// Queues a link frame without copying its payload, and returns how many bytes now wait for the other side to
    /// read earlier ones.
    pub fn queue_frame(&self, frame: Frame) -> Result<usize, ChannelError> {
        let mut head = Vec::with_capacity(128);
        head.resize(LINK_PREFIX_LEN, 0);
        codec::encode_into(&frame, &mut head);
        let head_len = within(head.len() - LINK_PREFIX_LEN, MAX_MESSAGES_LEN - 1)?;
        head[..2].copy_from_slice(&head_len.to_le_bytes()[..2]);
        head[2..LINK_PREFIX_LEN]
            .copy_from_slice(&within(frame.payload.len(), MAX_PAYLOAD)?.to_le_bytes()[..3]);
        self.0.queue([head.into(), frame.payload])
    }

    /// Writes bytes as they are.
    pub async fn write_raw(&mut self, bytes: &[u8]) -> Result<(), ChannelError> {
        self.0.queue([Bytes::copy_from_slice(bytes)])?;
        self.0.flush().await
    }

    /// Ends the stream, and waits until the other side has received all of it.
    pub async fn finish(self) {
        // The connection may have ended first, and then there is nothing to wait for.
        let _ = self.0.finish().await;
    }
}

/// Reads the one link frame that fills `bytes`, as [`Reader::read_frame`] would from a stream.
pub fn decode_link_frame(bytes: &[u8]) -> Result<Frame, ChannelError> {
    let (prefix, body) = bytes.split_first_chunk().ok_or(ChannelError::Closed)?;
    match link_lengths(*prefix)? {
        (head, payload) if head + payload == body.len() => link_frame(Bytes::copy_from_slice(body), head),
        _ => Err(ChannelError::Closed),
    }
}

fn link_lengths([a, b, c, d, e]: [u8; LINK_PREFIX_LEN]) -> Result<(usize, usize), ChannelError> {
    Ok((u16::from_le_bytes([a, b]).into(), within(u32::from_le_bytes([c, d, e, 0]) as usize, MAX_PAYLOAD)?))
}

fn link_frame(mut body: Bytes, head_len: usize) -> Result<Frame, ChannelError> {
    let head = body.split_to(head_len);
    let frame = codec::decode(&head).map_err(|error| ChannelError::Malformed(error.to_string()))?;
    Ok(Frame { payload: body, ..frame })
}

fn within(len: usize, limit: usize) -> Result<usize, ChannelError> {
    match len <= limit {
        true => Ok(len),
        false => Err(ChannelError::Malformed(format!("{len} bytes, where the limit is {limit}"))),
    }
}

impl From<ConnectionError> for ChannelError {
    fn from(error: ConnectionError) -> Self {
        match error {
            ConnectionError::ApplicationClosed(close) if close.error_code == REFUSED => {
                Self::Refused(printable(&close.reason))
            }
            ConnectionError::ApplicationClosed(_) | ConnectionError::LocallyClosed => Self::Closed,
            ConnectionError::TimedOut => Self::Silent,
            other => Self::Lost(printable(other.to_string())),
        }
    }
}
