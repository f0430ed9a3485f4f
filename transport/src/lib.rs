//! How bytes get from one node to another: who may talk ([`Identity`], [`Ticket`]), over what ([`quic`]), and
//! how fast ([`rate`]). Nothing here knows about files or where a plan came from.

pub mod address;
mod identity;
mod interfaces;
mod join;
pub mod pasted;
pub mod quic;
pub mod rate;
mod ticket;

pub use identity::{Identity, KeyError, PublicKey, random, write_private};
pub use join::{JoinError, join};
pub use ticket::{Authority, NO_TICKET, Role, Ticket, TicketError};

/// Waits until a state machine's timeout, or for ever if it has none.
pub async fn sleep_until(timeout: Option<std::time::Instant>) {
    match timeout {
        Some(at) => tokio::time::sleep_until(at.into()).await,
        None => std::future::pending().await,
    }
}
