//! One socket that both dials and listens.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use quinn::{ClientConfig, EndpointConfig, ServerConfig, crypto::rustls::QuicClientConfig};
use quinn_proto::RandomConnectionIdGenerator;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    Channel, ChannelError, Liveness,
    agenda::Agenda,
    connection::Stream,
    driver::Driver,
    lock,
    path::MAX_DATAGRAM,
    socket::{SendError, Socket, WireCounter},
    table::{Call, Reception, Table},
    tls,
};
use crate::{Identity, PublicKey, address::Address, interfaces};

/// How long a connection may take from its first packet to its admission.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The head start of each address over the next.
const DIAL_STAGGER: Duration = Duration::from_millis(100);
/// How long a closing endpoint waits for its notices to leave.
const FAREWELL: Duration = Duration::from_millis(20);

/// How an [`Endpoint`] is set up.
#[derive(Debug, Clone)]
pub struct EndpointOptions {
    /// Whether to hand the kernel several datagrams at once.
    pub offload: bool,
    /// How accepted connections are watched.
    pub liveness: Liveness,
    /// Where bytes on the wire are counted.
    pub counter: Arc<WireCounter>,
}

/// No address led to the expected key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    /// Every address answered with another key.
    #[error("{0} answered with another key")]
    WrongKey(SocketAddr),
    /// One address answered with another key, and another did not answer.
    #[error("{0} answered with another key, and another address did not answer")]
    Stranger(SocketAddr),
    /// Nothing completed a handshake.
    #[error("no answer")]
    NoAnswer,
    /// This machine would not send to any of the addresses.
    #[error(transparent)]
    CannotSend(SendError),
    /// This machine would not send to one address, and others were silent.
    #[error("{0}, and no answer from the other addresses")]
    CannotSendToSome(SendError),
}

/// A QUIC endpoint with one key.
#[derive(Clone)]
pub struct Endpoint(Arc<Inner>);

struct Inner {
    table: Arc<Mutex<Table>>,
    client: Arc<QuicClientConfig>,
    local: SocketAddr,
    calls: tokio::sync::Mutex<mpsc::UnboundedReceiver<Call>>,
}

/// A connection attempt that holds one of the limited places for a handshake.
pub struct Incoming {
    stream: Stream,
    _place: OwnedSemaphorePermit,
}

impl Endpoint {
    /// Binds `address`, or the first that it resolves to.
    pub async fn bind(address: &Address, identity: &Identity, options: EndpointOptions) -> io::Result<Self> {
        let address = *address.resolve().await?.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let address = interfaces::bindable(address);
        let (client, server) = tls::configs(identity)?;
        let server = ServerConfig::with_crypto(Arc::new(server));
        // With the same key after a restart, its old connections are reset at their next packet and not by timeout.
        let mut config = EndpointConfig::new(Arc::new(identity.reset_key()));
        config.max_udp_payload_size(MAX_DATAGRAM).map_err(io::Error::other)?;
        // Every packet carries a connection id, and four bytes tell thousands of connections apart.
        config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(4)));

        let socket = Arc::new(Socket::bind(address, options.counter.clone(), options.offload)?);
        let local = socket.local_address()?;
        let quic = quinn_proto::Endpoint::new(
            config.into(),
            Some(server.clone().into()),
            !socket.may_fragment(),
            None,
        );
        let (reception, calls) = Reception::new(server, options.liveness);
        let agenda = Arc::new(Agenda::default());
        let table = Arc::new(Mutex::new(Table::new(quic, reception, agenda.clone(), options.counter)));
        tokio::spawn(Driver::new(socket, table.clone(), agenda).run());
        Ok(Self(Arc::new(Inner { table, client: Arc::new(client), local, calls: calls.into() })))
    }

    /// The bound address.
    pub fn local_address(&self) -> SocketAddr {
        self.0.local
    }

    /// Tries every address, the first ones first, until one leads to a key that `expected` accepts.
    pub async fn dial(
        &self,
        addresses: &[SocketAddr],
        liveness: Liveness,
        expected: impl Fn(&PublicKey) -> bool,
    ) -> Result<Channel, DialError> {
        let mut attempts = JoinSet::new();
        for (turn, address) in (0..).zip(addresses.iter().copied().flat_map(interfaces::routes_to)) {
            let endpoint = self.0.clone();
            attempts.spawn(async move {
                if turn > 0 {
                    sleep(DIAL_STAGGER * turn).await;
                }
                let config = ClientConfig::new(endpoint.client.clone());
                let stream = lock(&endpoint.table).connect(config, liveness, endpoint.local.ip(), address)?;
                Some(match timeout(HANDSHAKE_TIMEOUT, stream.opened()).await {
                    Ok(Ok(())) => Ok(stream),
                    _ => Err(stream.send_error()),
                })
            });
        }

        let mut failure = DialError::NoAnswer;
        let (mut refusal, mut timed_out) = (None, false);
        let mut silent = addresses.to_vec();
        while let Some(attempt) = attempts.join_next().await {
            let stream = match attempt {
                Ok(Some(Ok(stream))) => stream,
                Ok(Some(Err(error))) => {
                    timed_out |= error.is_none();
                    refusal = refusal.or(error);
                    continue;
                }
                Ok(None) | Err(_) => continue,
            };
            if let Some(key) = stream.inspect(tls::remote_key).filter(&expected) {
                return Ok(Channel::new(stream, key));
            }
            let stranger = stream.remote_address();
            silent.retain(|other| {
                (other.ip().to_canonical(), other.port()) != (stranger.ip(), stranger.port())
            });
            failure =
                if silent.is_empty() { DialError::WrongKey(stranger) } else { DialError::Stranger(stranger) };
            stream.close(
                super::channel::REFUSED,
                b"the caller expected another key: its ticket is not for here",
            );
        }
        Err(match (failure, refusal) {
            (DialError::NoAnswer, Some(error)) if timed_out => DialError::CannotSendToSome(error),
            (DialError::NoAnswer, Some(error)) => DialError::CannotSend(error),
            (failure, _) => failure,
        })
    }

    /// The next connection attempt, or `None` once closed. Past the limit on handshakes, attempts are refused.
    pub async fn accept(&self) -> Option<Incoming> {
        let (stream, place) = self.0.calls.lock().await.recv().await?;
        Some(Incoming { stream, _place: place })
    }

    /// Closes every connection, and gives the notices a moment to leave.
    pub async fn close(&self) {
        {
            let mut table = lock(&self.0.table);
            table.stop_listening();
            table.close_connections();
        }
        sleep(FAREWELL).await;
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        lock(&self.table).stop_listening();
    }
}

impl Incoming {
    /// Where the attempt comes from.
    pub fn remote_address(&self) -> SocketAddr {
        self.stream.remote_address()
    }

    /// Completes the handshake and reads the caller's first message, which says why it should be admitted.
    pub async fn open<T: ratecast_wire::Wire>(self) -> Result<(Channel, T), ChannelError> {
        let opening = async {
            self.stream.opened().await?;
            let key = self.stream.inspect(tls::remote_key);
            let key = key.ok_or(ChannelError::Malformed("no key was presented".into()))?;
            let mut channel = Channel::new(self.stream, key);
            let first = channel.read_opening().await?;
            Ok((channel, first))
        };
        timeout(HANDSHAKE_TIMEOUT, opening).await.unwrap_or(Err(ChannelError::Silent))
    }
}
