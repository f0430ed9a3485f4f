//! One socket that both dials and listens.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use quinn::{VarInt, crypto::rustls::QuicClientConfig};
use quinn_proto::RandomConnectionIdGenerator;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    Channel, ChannelError, Liveness,
    path::{self, MAX_DATAGRAM},
    socket::{CountingSocket, WireCounter},
    tls,
};
use crate::{
    Identity, PublicKey,
    address::{self, Address},
};

/// The most connections that may be between their first packet and their admission.
const MAX_PENDING_HANDSHAKES: usize = 512;
/// How long a connection may take over that.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The head start of each address over the next.
const DIAL_STAGGER: Duration = Duration::from_millis(100);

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
    /// Something answered with another key.
    #[error("{0} answered with another key")]
    WrongKey(SocketAddr),
    /// Nothing completed a handshake.
    #[error("no answer")]
    NoAnswer,
}

/// A QUIC endpoint with one key.
#[derive(Clone)]
pub struct Endpoint {
    inner: quinn::Endpoint,
    client: Arc<QuicClientConfig>,
    server: quinn::ServerConfig,
    liveness: Liveness,
    local: SocketAddr,
    socket: Arc<CountingSocket>,
    handshakes: Arc<Semaphore>,
}

/// A connection attempt that holds one of the limited places for a handshake.
pub struct Incoming {
    inner: quinn::Incoming,
    config: quinn::ServerConfig,
    _place: OwnedSemaphorePermit,
}

impl Endpoint {
    /// Binds `address`, or the first that it resolves to.
    pub async fn bind(address: &Address, identity: &Identity, options: EndpointOptions) -> io::Result<Self> {
        let address = *address.resolve().await?.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let (client, server) = tls::configs(identity)?;
        let mut server = quinn::ServerConfig::with_crypto(Arc::new(server));
        server.max_incoming(MAX_PENDING_HANDSHAKES).incoming_buffer_size(64 << 10);
        // With the same key after a restart, its old connections are reset at their next packet and not by timeout.
        let mut config = quinn::EndpointConfig::new(Arc::new(identity.reset_key()));
        config.max_udp_payload_size(MAX_DATAGRAM).map_err(io::Error::other)?;
        // Every packet carries a connection id, and four bytes tell thousands of connections apart.
        config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(4)));

        let socket = Arc::new(CountingSocket::bind(address, options.counter, options.offload)?);
        let inner = quinn::Endpoint::new_with_abstract_socket(
            config,
            Some(server.clone()),
            socket.clone(),
            Arc::new(quinn::TokioRuntime),
        )?;
        Ok(Self {
            local: inner.local_addr()?,
            inner,
            client: Arc::new(client),
            server,
            liveness: options.liveness,
            socket,
            handshakes: Arc::new(Semaphore::new(MAX_PENDING_HANDSHAKES)),
        })
    }

    /// The bound address.
    pub fn local_address(&self) -> SocketAddr {
        self.local
    }

    /// Sends one datagram at a time from now on, and returns whether it did not before.
    pub fn stop_offload(&self) -> bool {
        self.socket.offload.swap(false, Ordering::Relaxed)
    }

    /// Tries every address, the first ones first, until one leads to a key that `expected` accepts.
    pub async fn dial(
        &self,
        addresses: &[SocketAddr],
        liveness: Liveness,
        expected: impl Fn(&PublicKey) -> bool,
    ) -> Result<Channel, DialError> {
        let mut attempts = JoinSet::new();
        for (turn, &address) in (0..).zip(addresses) {
            let (endpoint, mut config) = (self.inner.clone(), quinn::ClientConfig::new(self.client.clone()));
            config.transport_config(path::config(address, liveness, &self.socket.counter));
            attempts.spawn(async move {
                if turn > 0 {
                    sleep(DIAL_STAGGER * turn).await;
                }
                let connecting = endpoint.connect_with(config, address, "ratecast").ok()?;
                timeout(HANDSHAKE_TIMEOUT, connecting).await.ok()?.ok()
            });
        }

        let mut failure = DialError::NoAnswer;
        while let Some(attempt) = attempts.join_next().await {
            let Ok(Some(connection)) = attempt else { continue };
            match tls::remote_key(&connection).filter(&expected) {
                Some(key) => {
                    if let Ok(streams) = connection.open_bi().await {
                        return Ok(Channel::new(connection, key, streams));
                    }
                }
                None => {
                    failure = DialError::WrongKey(address::canonical(connection.remote_address()));
                    connection.close(
                        super::channel::REFUSED,
                        b"the caller expected another key: its ticket is not for here",
                    );
                }
            }
        }
        Err(failure)
    }

    /// The next connection attempt, or `None` once closed. Past the limit on handshakes, attempts are refused.
    pub async fn accept(&self) -> Option<Incoming> {
        loop {
            let inner = self.inner.accept().await?;
            match self.handshakes.clone().try_acquire_owned() {
                Ok(place) => {
                    let mut config = self.server.clone();
                    config.transport_config(path::config(
                        inner.remote_address(),
                        self.liveness,
                        &self.socket.counter,
                    ));
                    return Some(Incoming { inner, config, _place: place });
                }
                Err(_) => inner.refuse(),
            }
        }
    }

    /// Closes every connection, and gives the notices a moment to leave.
    pub async fn close(&self) {
        self.inner.close(VarInt::from_u32(0), b"");
        let _ = timeout(Duration::from_millis(20), self.inner.wait_idle()).await;
    }
}

impl Incoming {
    /// Where the attempt comes from.
    pub fn remote_address(&self) -> SocketAddr {
        address::canonical(self.inner.remote_address())
    }

    /// Completes the handshake and reads the caller's first message, which says why it should be admitted.
    pub async fn open<T: serde::de::DeserializeOwned>(self) -> Result<(Channel, T), ChannelError> {
        let opening = async {
            let connection = self.inner.accept_with(Arc::new(self.config))?.await?;
            let key =
                tls::remote_key(&connection).ok_or(ChannelError::Malformed("no key was presented".into()))?;
            let streams = connection.accept_bi().await?;
            let mut channel = Channel::new(connection, key, streams);
            let first = channel.read_opening().await?;
            Ok((channel, first))
        };
        timeout(HANDSHAKE_TIMEOUT, opening).await.unwrap_or(Err(ChannelError::Silent))
    }
}
