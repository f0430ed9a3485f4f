//! A node that a test speaks for, to say what the real binary never would.

use std::net::SocketAddr;

use ratecast_transport::{
    Identity, JoinError, Ticket,
    quic::{Channel, Endpoint, EndpointOptions, Liveness},
};
use ratecast_wire::{
    Software,
    control::{Caps, Kind, Profile, Voucher},
    link::Greeting,
};

/// A key and a socket. Its connections live only while its runtime runs.
pub struct Client {
    /// Its key.
    pub identity: Identity,
    /// Its socket, on the coordinator's loopback address.
    pub endpoint: Endpoint,
    ticket: Ticket,
}

impl Client {
    /// Runs `test` on a runtime, within the usual deadline.
    pub fn run<T>(test: impl Future<Output = T>) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { tokio::time::timeout(super::DEADLINE, test).await }).expect("no answer came")
    }

    /// A new key that holds `ticket`.
    pub async fn new(ticket: Ticket) -> Self {
        let identity = Identity::generate();
        let options =
            EndpointOptions { offload: false, liveness: Liveness::Link, counter: Default::default() };
        let endpoint = Endpoint::bind(&ticket.default_listen(), &identity, options).await.unwrap();
        Self { identity, endpoint, ticket }
    }

    /// How a well-behaved node of this kind would present itself.
    pub fn profile(&self, kind: Kind) -> Profile {
        let addresses = vec![self.endpoint.local_address()];
        Profile {
            name: "client".into(),
            kind,
            caps: Caps::default(),
            addresses,
            advertised: false,
            incarnation: 1,
            software: Software::current(),
        }
    }

    /// Asks the coordinator for admission.
    pub async fn join(&self, profile: Profile) -> Result<(Channel, Voucher), JoinError> {
        let (channel, welcome) = ratecast_transport::join(&self.endpoint, &self.ticket, profile).await?;
        Ok((channel, welcome.voucher))
    }

    /// Connects to `address`, and says nothing yet.
    pub async fn dial(&self, address: SocketAddr) -> Channel {
        self.endpoint.dial(&[address], Liveness::Link, |_| true).await.unwrap()
    }

    /// Opens a link to the node at `address`.
    pub async fn link(&self, address: SocketAddr, voucher: Voucher) -> Channel {
        let mut channel = self.dial(address).await;
        channel
            .write_opening(&Greeting { voucher, incarnation: 1, software: Software::current() })
            .await
            .unwrap();
        channel.read_opening::<Greeting>().await.unwrap();
        channel
    }
}
