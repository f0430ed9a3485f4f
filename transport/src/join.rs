//! Getting admitted by the coordinator that a ticket names.

use std::time::Duration;

use ratecast_wire::control::{Hello, Profile, Welcome};

use crate::{
    Ticket,
    quic::{Channel, ChannelError, DialError, Endpoint, Liveness},
};

/// How long an attempt may take once the connection is open.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a node was not admitted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum JoinError {
    /// Trying again may help.
    #[error(
        "cannot reach the coordinator at {addresses}: {cause}; check that it is running, and that no firewall \
         blocks UDP to that port"
    )]
    Unreachable {
        /// The ticket's addresses.
        addresses: String,
        /// What happened instead of an answer.
        cause: String,
    },
    /// Something else listens there.
    #[error("the coordinator at {0} is not the one that issued this ticket; get a new ticket")]
    WrongCoordinator(std::net::SocketAddr),
    /// It has no version of the protocol in common with this node. Trying again helps once it has been replaced.
    #[error("the coordinator runs a ratecast that this one cannot talk to: {0}")]
    Incompatible(String),
    /// It said no.
    #[error("the coordinator refused: {0}")]
    Refused(String),
}

impl JoinError {
    /// What a failure of the connection to the coordinator of `ticket` amounts to.
    pub fn of(ticket: &Ticket, error: ChannelError) -> Self {
        let error_is_about_versions = error.is_about_versions();
        match error {
            ChannelError::Refused(reason) if error_is_about_versions => Self::Incompatible(reason),
            ChannelError::Refused(reason) => Self::Refused(reason),
            ChannelError::Version { .. } => Self::Incompatible(error.to_string()),
            other => Self::unreachable(ticket, other.to_string()),
        }
    }

    /// Whether a daemon should stop trying.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Unreachable { .. } | Self::Incompatible(_) => false,
            Self::WrongCoordinator(_) | Self::Refused(_) => true,
        }
    }

    fn unreachable(ticket: &Ticket, cause: String) -> Self {
        let addresses: Vec<String> = ticket.addresses.iter().map(ToString::to_string).collect();
        Self::Unreachable { addresses: addresses.join(" or "), cause }
    }
}

/// Makes one attempt, with the ticket's names resolved anew. The secret is sent only to the ticket's key.
pub async fn join(
    endpoint: &Endpoint,
    ticket: &Ticket,
    profile: Profile,
) -> Result<(Channel, Welcome), JoinError> {
    let (mut addresses, mut cause) = (Vec::new(), None);
    for address in &ticket.addresses {
        match address.resolve().await {
            Ok(found) => addresses.extend(found),
            Err(error) => cause = Some(error.to_string()),
        }
    }
    let mut channel = match endpoint
        .dial(&addresses, Liveness::Control, |key| *key == ticket.coordinator)
        .await
    {
        Ok(channel) => channel,
        Err(DialError::WrongKey(address)) if cause.is_none() => {
            return Err(JoinError::WrongCoordinator(address));
        }
        // Many machines share an address such as docker0's, so the right coordinator may yet answer at another.
        Err(DialError::WrongKey(address) | DialError::Stranger(address)) => {
            let cause = format!(
                "another coordinator answers at {address} (if its keys were replaced, get a new ticket)"
            );
            return Err(JoinError::unreachable(ticket, cause));
        }
        Err(error) => return Err(JoinError::unreachable(ticket, cause.unwrap_or_else(|| error.to_string()))),
    };
    let greet = async {
        channel.write_opening(&Hello { secret: ticket.secret.clone(), profile }).await?;
        channel.read_opening().await
    };
    let welcome = tokio::time::timeout(ANSWER_TIMEOUT, greet).await.unwrap_or(Err(ChannelError::Silent));
    Ok((channel, welcome.map_err(|error| JoinError::of(ticket, error))?))
}
