//! QUIC connections between keys. Every connection is mutual TLS 1.3 and carries one stream of frames.

mod agenda;
mod channel;
mod congestion;
mod connection;
mod driver;
mod endpoint;
mod moderation;
mod offload;
mod path;
mod socket;
mod table;
#[cfg(test)]
mod tests;
mod tls;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use channel::{Channel, ChannelError, Connection, Reader, Writer, decode_link_frame};
pub use congestion::{ACK_THRESHOLD, MIN_WINDOW_PACKETS};
pub use endpoint::{DialError, Endpoint, EndpointOptions, Incoming};
pub use moderation::{nap_period, runtime, tolerate_delay};
pub use path::Liveness;
pub use socket::{SendError, WireCounter};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
