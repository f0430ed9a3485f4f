//! QUIC connections between keys. Every connection is mutual TLS 1.3 and carries one stream of frames.

mod batch;
mod channel;
mod congestion;
mod endpoint;
mod moderation;
mod offload;
mod path;
mod socket;
mod tls;

pub use channel::{Channel, ChannelError, Connection, Reader, Writer, decode_link_frame};
pub use endpoint::{DialError, Endpoint, EndpointOptions, Incoming};
pub use moderation::runtime;
pub use offload::OffloadWatch;
pub use path::Liveness;
pub use socket::WireCounter;
