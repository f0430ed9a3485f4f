//! QUIC's settings for the path to one address.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use quinn::{AckFrequencyConfig, MtuDiscoveryConfig, TransportConfig, VarInt};
use rustix::net::sockopt;

use super::congestion;
use crate::address;

/// The UDP payload of a 9000-byte jumbo frame over IPv4.
pub(super) const MAX_DATAGRAM: u16 = 8972;
/// The least that QUIC allows.
const MIN_DATAGRAM: u16 = 1200;
const ETHERNET_MTU: u32 = 1500;
/// Bytes that QUIC may buffer for one connection in each direction. Requests bound what is in flight first.
const WINDOW: u32 = 16 << 20;

/// How soon a silent connection counts as dead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Liveness {
    /// To the coordinator, which must replan within 3 s of a node's death.
    Control,
    /// Between nodes, where there are many, and late requests are noticed sooner anyway.
    Link,
}

pub(super) fn config(
    remote: SocketAddr,
    liveness: Liveness,
    congestion: &congestion::Factory,
) -> Arc<TransportConfig> {
    let remote = address::canonical(remote);
    // Control messages are small, and must get through whatever happens to the path.
    let (keep_alive_ms, idle_ms, (first, largest)) = match liveness {
        Liveness::Control => (500, 2500, (MIN_DATAGRAM, MIN_DATAGRAM)),
        Liveness::Link => (2000, 6000, datagram_sizes(remote, route_mtu(remote))),
    };
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(congestion::ACK_THRESHOLD.into());
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(largest).black_hole_cooldown(Duration::from_secs(5));

    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(VarInt::from_u32(1))
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW.into())
        .receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        .keep_alive_interval(Some(Duration::from_millis(keep_alive_ms)))
        .max_idle_timeout(Some(VarInt::from_u32(idle_ms).into()))
        // The default of 333 ms makes a lost first packet cost a second.
        .initial_rtt(Duration::from_millis(50))
        .ack_frequency_config(Some(acks))
        .initial_mtu(first)
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(congestion.clone()));
    Arc::new(config)
}

/// The datagram size to start with, and the largest to probe for.
///
/// Probing up from QUIC's minimum takes seconds on each of many links, so a full Ethernet frame is assumed where
/// the route has it. If the path turns out narrower, QUIC falls back to its minimum and probes from there.
fn datagram_sizes(remote: SocketAddr, route_mtu: Option<u32>) -> (u16, u16) {
    let headers = if remote.is_ipv4() { 20 + 8 } else { 40 + 8 };
    let payload =
        |mtu: u32| mtu.saturating_sub(headers).clamp(MIN_DATAGRAM.into(), MAX_DATAGRAM.into()) as u16;
    match route_mtu {
        Some(mtu) if remote.ip().is_loopback() => (payload(mtu), payload(mtu)),
        Some(mtu) => (payload(mtu.min(ETHERNET_MTU)), payload(mtu)),
        None => (MIN_DATAGRAM, payload(ETHERNET_MTU)),
    }
}

/// Connecting a UDP socket looks up the route, and sends nothing.
fn route_mtu(remote: SocketAddr) -> Option<u32> {
    let socket = match remote {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    };
    let socket = socket.ok().filter(|socket| socket.connect(remote).is_ok())?;
    if remote.is_ipv4() { sockopt::ip_mtu(&socket).ok() } else { sockopt::ipv6_mtu(&socket).ok() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_start_at_what_the_route_is_likely_to_carry() {
        let sizes = |remote: &str, mtu| datagram_sizes(remote.parse().unwrap(), mtu);
        assert_eq!(sizes("192.0.2.1:1", Some(1500)), (1472, 1472));
        assert_eq!(sizes("[2001:db8::1]:1", Some(1280)), (1232, 1232));
        assert_eq!(sizes("192.0.2.1:1", Some(9000)), (1472, 8972));
        assert_eq!(sizes("192.0.2.1:1", None), (1200, 1472));
        let loopback = "127.0.0.1:1".parse().unwrap();
        assert!(datagram_sizes(loopback, route_mtu(loopback)).0 > 1200);
    }
}
