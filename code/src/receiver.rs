//! The receiver's side: finds the sender, and trades the code for the ticket.

use std::{io, net::SocketAddr, time::Duration};

use ratecast_transport::{
    Identity, NO_TICKET, Ticket,
    address::Address,
    quic::{Channel, ChannelError, Endpoint, EndpointOptions, Liveness},
};
use ratecast_wire::{
    Software,
    control::{Caps, Hello, Kind, MAX_ADDRESSES, Profile},
};
use tokio::time::{Instant, timeout, timeout_at};

use crate::{
    Code, DiscoveryError,
    discovery::Search,
    exchange::{Ends, Exchange, MAX_MESSAGE_LEN, Message, Side, out_of_turn},
};

/// How long the local network is searched. mDNS asks after 0, 1, 3 and 7 s.
const SEARCH_TIME: Duration = Duration::from_secs(10);
/// How long the search goes on after a sender has turned the code down, in case another has the same label.
const AFTERSEARCH_TIME: Duration = Duration::from_millis(1500);
/// The most senders that one search tries. Each could be an impostor, who would get one guess at the code.
const MAX_SENDERS: usize = 3;
/// How long the exchange may take. The verdict can wait behind the pauses for every wrong guess that is allowed.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(20);

/// Where to look for the sender.
#[derive(Debug, Clone)]
pub enum Whereabouts {
    /// At this address and port.
    At(Address),
    /// Wherever it announces itself by mDNS.
    LocalNetwork,
}

/// Why a code brought no ticket.
#[derive(Debug, thiserror::Error)]
pub enum RedeemError {
    /// The socket could not be opened.
    #[error("cannot listen on {0}: {1}; choose another address with --listen")]
    Listen(Address, io::Error),
    /// mDNS cannot be used.
    #[error("cannot search the local network: {0}; name the sender's machine with --at HOST")]
    Search(#[from] DiscoveryError),
    /// Nobody announces the code's label.
    #[error(
        "no sender with this code was found on the local network; check the code, and that `ratecast send --code` \
         is still running. Where multicast does not get through, add --at HOST"
    )]
    NotFound,
    /// The exchange did not reach a verdict.
    #[error(
        "cannot reach the sender at {at}: {cause}; check that `ratecast send --code` is running there, and that no \
         firewall blocks UDP to that port"
    )]
    Unreachable {
        /// The addresses that were tried.
        at: String,
        /// What happened instead.
        cause: String,
    },
    /// A ratecast answers, but it has no code.
    #[error("the ratecast at {0} takes no code; run `ratecast send --code` there, or use its ticket")]
    NoCode(SocketAddr),
    /// The sender has another label.
    #[error("the code is wrong, or is for another sender than the one at {0}; check it and try again")]
    OtherSender(SocketAddr),
    /// The sender has another secret.
    #[error("the code is wrong; check it and try again (the sender allows {0} more wrong tries)")]
    Wrong(u32),
    /// The code is dead.
    #[error("the code is wrong or has had too many wrong tries, and the sender now takes only its ticket")]
    Closed,
    /// The other side claimed to accept the code without knowing it.
    #[error("the machine at {0} poses as the sender, but does not know the code")]
    Impostor(SocketAddr),
}

/// Gets the ticket that `code` stands for. `listen` is what to bind, and limits the search to its interface.
pub async fn redeem(code: &Code, whereabouts: Whereabouts, listen: &Address) -> Result<Ticket, RedeemError> {
    let identity = Identity::generate();
    let options =
        EndpointOptions { offload: false, liveness: Liveness::Control, counter: Default::default() };
    let endpoint = Endpoint::bind(&listen.clone().without_port(), &identity, options).await;
    let endpoint = endpoint.map_err(|error| RedeemError::Listen(listen.clone(), error))?;
    let caller = Caller { code, identity, endpoint };
    let result = match whereabouts {
        Whereabouts::At(address) => match address.resolve().await {
            Ok(addresses) => caller.call(&addresses).await,
            Err(error) => Err(RedeemError::Unreachable { at: address.to_string(), cause: error.to_string() }),
        },
        Whereabouts::LocalNetwork => caller.search().await,
    };
    caller.endpoint.close().await;
    result
}

struct Caller<'a> {
    code: &'a Code,
    identity: Identity,
    endpoint: Endpoint,
}

impl Caller<'_> {
    async fn search(&self) -> Result<Ticket, RedeemError> {
        let mut search = Search::start(self.code, self.endpoint.local_address().ip())?;
        let (mut deadline, mut failure) = (Instant::now() + SEARCH_TIME, RedeemError::NotFound);
        let (mut tried, mut silent) = (Vec::new(), 0);
        while tried.len() < MAX_SENDERS
            && silent < MAX_SENDERS
            && let Ok(Some(sender)) = timeout_at(deadline, search.next()).await
        {
            if tried.contains(&sender.instance) {
                continue;
            }
            match self.dial(&sender.addresses).await {
                Ok(channel) => match self.present_code(channel).await {
                    Ok(ticket) => return Ok(ticket),
                    Err(error) => {
                        tried.push(sender.instance);
                        (deadline, failure) = (Instant::now() + AFTERSEARCH_TIME, error);
                    }
                },
                // The sender is found again when more of its addresses become known.
                Err(error) => {
                    silent += 1;
                    failure = if tried.is_empty() { error } else { failure };
                }
            }
        }
        Err(failure)
    }

    async fn call(&self, addresses: &[SocketAddr]) -> Result<Ticket, RedeemError> {
        self.present_code(self.dial(addresses).await?).await
    }

    /// Any key will do, because the exchange shows whether it is the sender's.
    async fn dial(&self, addresses: &[SocketAddr]) -> Result<Channel, RedeemError> {
        self.endpoint.dial(addresses, Liveness::Control, |_| true).await.map_err(|error| {
            let at = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ");
            RedeemError::Unreachable { at, cause: error.to_string() }
        })
    }

    async fn present_code(&self, mut channel: Channel) -> Result<Ticket, RedeemError> {
        let at = channel.connection.remote_address();
        match timeout(EXCHANGE_TIMEOUT, self.exchange(&mut channel))
            .await
            .unwrap_or(Err(ChannelError::Silent))
        {
            Ok(verdict) => verdict.map(|ticket| leading_to(ticket, at)),
            Err(ChannelError::Refused(_)) => Err(RedeemError::NoCode(at)),
            Err(error) => Err(RedeemError::Unreachable { at: at.to_string(), cause: error.to_string() }),
        }
    }

    /// The outer error is the connection's, and the inner one is the sender's verdict.
    async fn exchange(&self, channel: &mut Channel) -> Result<Result<Ticket, RedeemError>, ChannelError> {
        let at = channel.connection.remote_address();
        let ends = Ends { receiver: self.identity.public_key(), sender: channel.connection.remote_key() };
        let (exchange, share) = Exchange::start(Side::Receiver, self.code, ends);
        channel.write_opening(&hello()).await?;
        channel.writer.write(&Message::Offer { label: self.code.label(), share }.encode()).await?;
        let key = match Message::decode(channel.read_opening().await?)? {
            Message::Answer { share } => exchange.finish(&share)?,
            Message::OtherLabel => return Ok(Err(RedeemError::OtherSender(at))),
            _ => return Err(out_of_turn()),
        };
        channel.writer.write(&Message::Proof(key.proof(Side::Receiver)).encode()).await?;
        Ok(match Message::decode(channel.reader.read(MAX_MESSAGE_LEN).await?)? {
            Message::Granted { proof, ticket } if key.confirms(Side::Sender, proof) => {
                Ok(ticket.parse::<Ticket>().map_err(|error| ChannelError::Malformed(error.to_string()))?)
            }
            Message::Granted { .. } => Err(RedeemError::Impostor(at)),
            Message::Wrong { left: 0 } | Message::Closed => Err(RedeemError::Closed),
            Message::Wrong { left } => Err(RedeemError::Wrong(left)),
            _ => return Err(out_of_turn()),
        })
    }
}

/// Tells nothing about this machine, since the other side is not yet known to be the sender.
fn hello() -> Hello {
    let profile = Profile {
        name: "a caller with a code".into(),
        kind: Kind::Operator,
        caps: Caps::default(),
        addresses: Vec::new(),
        advertised: false,
        incarnation: 0,
        software: Software::current(),
    };
    Hello { secret: NO_TICKET, profile }
}

/// `ticket`, with the address that is known to work before the others.
fn leading_to(mut ticket: Ticket, reached: SocketAddr) -> Ticket {
    let reached = Address::Ip(reached);
    ticket.addresses.retain(|address| *address != reached);
    ticket.addresses.insert(0, reached);
    ticket.addresses.truncate(MAX_ADDRESSES);
    ticket
}
