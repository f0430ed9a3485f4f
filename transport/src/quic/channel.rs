//! Frames on a connection's one stream.
//!
//! Each side starts with the number of the version that the handshake chose, as two little-endian bytes. After that
//! a control message is a 4-byte length and its encoding. A link frame is a 2-byte length of its encoding, a 3-byte
//! length of its payload, and then those two.
//!
//! Callers deal in today's types whatever the version is. What the other side's version lacks is left out here, and
//! messages from a later release are skipped.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use quinn::{ConnectionError, VarInt};
use ratecast_wire::{
    Version, Wire,
    codec::DecodeError,
    link::{Frame, MAX_MESSAGES_LEN, MAX_PAYLOAD},
    text::printable,
};

use super::{connection::Stream, tls};
use crate::PublicKey;

/// The close code that comes with a reason, and that trying again will not cure.
pub(super) const REFUSED: VarInt = VarInt::from_u32(1);
/// Starts the reason for a refusal over versions, in every release. An upgrade cures that, so daemons keep trying.
const VERSION_REFUSAL: &str = "protocol version ";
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
    #[error("{VERSION_REFUSAL}{theirs} meets version {ours}: upgrade the side with the older ratecast")]
    Version {
        /// The number that it sent.
        theirs: u16,
        /// The number that this side expected.
        ours: u16,
    },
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

impl ChannelError {
    /// Whether the two sides have no version of the protocol in common, whichever of them noticed.
    pub fn is_about_versions(&self) -> bool {
        match self {
            Self::Version { .. } => true,
            Self::Refused(reason) => reason.starts_with(VERSION_REFUSAL),
            _ => false,
        }
    }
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
    version: Version,
}

/// Reads frames. A read that is dropped half-way loses its bytes.
#[derive(Debug)]
pub struct Reader {
    stream: Arc<Stream>,
    version: Version,
}

/// Writes frames.
#[derive(Debug)]
pub struct Writer {
    stream: Arc<Stream>,
    version: Version,
}

impl Channel {
    pub(super) fn new(stream: Stream, key: PublicKey) -> Self {
        // QUIC ends a handshake that agrees on no protocol, so one has been chosen.
        let version = stream.inspect(tls::negotiated_version).unwrap_or(Version::V1);
        let stream = Arc::new(stream);
        Self {
            reader: Reader { stream: stream.clone(), version },
            writer: Writer { stream: stream.clone(), version },
            connection: Connection { stream, key, version },
        }
    }

    /// Sends the protocol version and this side's first message.
    pub async fn write_opening(&mut self, message: &impl Wire) -> Result<(), ChannelError> {
        self.writer.write_raw(&self.connection.version.number().to_le_bytes()).await?;
        self.writer.write(message).await
    }

    /// Reads the other side's version and first message. If they are wrong, it is told why.
    pub async fn read_opening<T: Wire>(&mut self) -> Result<T, ChannelError> {
        let ours = self.connection.version.number();
        let opening = match u16::from_le_bytes(self.reader.read_array().await?) {
            theirs if theirs == ours => self.reader.read(MAX_OPENING_LEN).await,
            theirs => Err(ChannelError::Version { theirs, ours }),
        };
        opening.inspect_err(|error| self.connection.close_for(error))
    }
}

impl Connection {
    /// The key that the other side proved to hold.
    pub fn remote_key(&self) -> PublicKey {
        self.key
    }

    /// The version of the protocol that it speaks.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Where the other side is.
    pub fn remote_address(&self) -> SocketAddr {
        self.stream.remote_address()
    }

    /// The least round-trip time so far: that of the path, without queues and busy processors.
    pub fn rtt(&self) -> Duration {
        self.stream.inspect(|quic| quic.min_rtt())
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
            ChannelError::Version { .. } | ChannelError::Malformed(_) => self.refuse(&error.to_string()),
            _ => self.close(),
        }
    }
}

impl Reader {
    /// Reads the next control message that this release knows. Each may have `limit` bytes at most.
    pub async fn read<T: Wire>(&mut self, limit: usize) -> Result<T, ChannelError> {
        loop {
            let len = within(u32::from_le_bytes(self.read_array().await?) as usize, limit)?;
            if let Some(message) = T::decode(&self.read_bytes(len).await?, self.version)? {
                return Ok(message);
            }
        }
    }

    /// Reads a link frame.
    pub async fn read_frame(&mut self) -> Result<Frame, ChannelError> {
        let (head_len, payload_len) = link_lengths(self.read_array().await?)?;
        link_frame(self.read_bytes(head_len + payload_len).await?.into(), head_len, self.version)
    }

    /// Copies out of QUIC's buffers, so that a symbol that is kept does not keep a batch of datagrams alive.
    async fn read_bytes(&mut self, len: usize) -> Result<Vec<u8>, ChannelError> {
        let mut bytes = Vec::with_capacity(len);
        self.stream.read(len, |chunk| bytes.extend_from_slice(chunk)).await?;
        Ok(bytes)
    }

    async fn read_array<const N: usize>(&mut self) -> Result<[u8; N], ChannelError> {
        let (mut array, mut filled) = ([0; N], 0);
        let take = |chunk: &[u8]| {
            array[filled..][..chunk.len()].copy_from_slice(chunk);
            filled += chunk.len();
        };
        self.stream.read(N, take).await?;
        Ok(array)
    }
}

impl Writer {
    /// Writes a control message, unless the other side's version has no such message.
    pub async fn write(&mut self, message: &impl Wire) -> Result<(), ChannelError> {
        let Some(body) = message.encode(self.version) else { return Ok(()) };
        self.write_raw(&[&(body.len() as u32).to_le_bytes()[..], &body].concat()).await
    }

    /// Queues a link frame without copying its payload, and returns how many bytes now wait for the other side to
    /// read earlier ones.
    pub fn queue_frame(&self, frame: Frame) -> Result<usize, ChannelError> {
        let mut head = Vec::with_capacity(128);
        head.resize(LINK_PREFIX_LEN, 0);
        frame.put(&mut head, self.version);
        let head_len = within(head.len() - LINK_PREFIX_LEN, MAX_MESSAGES_LEN - 1)?;
        head[..2].copy_from_slice(&head_len.to_le_bytes()[..2]);
        head[2..LINK_PREFIX_LEN]
            .copy_from_slice(&within(frame.payload.len(), MAX_PAYLOAD)?.to_le_bytes()[..3]);
        self.stream.queue([head.into(), frame.payload])
    }

    /// Writes bytes as they are.
    pub async fn write_raw(&mut self, bytes: &[u8]) -> Result<(), ChannelError> {
        self.stream.queue([Bytes::copy_from_slice(bytes)])?;
        self.stream.flush().await
    }

    /// Ends the stream, and waits until the other side has received all of it.
    pub async fn finish(self) {
        // The connection may have ended first, and then there is nothing to wait for.
        let _ = self.stream.finish().await;
    }
}

/// Reads the one link frame that fills `bytes`, as [`Reader::read_frame`] would from a stream of the latest version.
pub fn decode_link_frame(bytes: &[u8]) -> Result<Frame, ChannelError> {
    let (prefix, body) = bytes.split_first_chunk().ok_or(ChannelError::Closed)?;
    match link_lengths(*prefix)? {
        (head, payload) if head + payload == body.len() => {
            link_frame(Bytes::copy_from_slice(body), head, Version::LATEST)
        }
        _ => Err(ChannelError::Closed),
    }
}

fn link_lengths([a, b, c, d, e]: [u8; LINK_PREFIX_LEN]) -> Result<(usize, usize), ChannelError> {
    Ok((u16::from_le_bytes([a, b]).into(), within(u32::from_le_bytes([c, d, e, 0]) as usize, MAX_PAYLOAD)?))
}

fn link_frame(mut body: Bytes, head_len: usize, version: Version) -> Result<Frame, ChannelError> {
    let head = body.split_to(head_len);
    let mut rest = &head[..];
    let frame = Frame::take(&mut rest, version)?;
    match rest.len() {
        0 => Ok(Frame { payload: body, ..frame }),
        left => Err(DecodeError::Trailing(left).into()),
    }
}

fn within(len: usize, limit: usize) -> Result<usize, ChannelError> {
    match len <= limit {
        true => Ok(len),
        false => Err(ChannelError::Malformed(format!("{len} bytes, where the limit is {limit}"))),
    }
}

impl From<DecodeError> for ChannelError {
    fn from(error: DecodeError) -> Self {
        Self::Malformed(error.to_string())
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
