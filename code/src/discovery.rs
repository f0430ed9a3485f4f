//! Announcing a sender and finding it, by multicast DNS. Only the code's public label is announced.

use std::net::{IpAddr, SocketAddr};

use mdns_sd::{IfKind, Receiver, ServiceDaemon, ServiceEvent, ServiceInfo};
use ratecast_transport::random;
use ratecast_wire::control::MAX_ADDRESSES;

use crate::Code;

const SERVICE: &str = "_ratecast._udp.local.";

/// Why mDNS cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    /// The socket is bound to loopback, so the user wants nothing on the network.
    #[error("--listen keeps this ratecast to loopback")]
    Loopback,
    /// The library gave up.
    #[error("mDNS failed: {0}")]
    Failed(#[from] mdns_sd::Error),
}

/// The thread that speaks mDNS. It says goodbye and stops when this is dropped.
struct Daemon(ServiceDaemon);

impl Daemon {
    /// Uses only the interfaces that a socket bound to `bound` covers.
    fn start(bound: IpAddr) -> Result<Self, DiscoveryError> {
        let bound = bound.to_canonical();
        if bound.is_loopback() {
            return Err(DiscoveryError::Loopback);
        }
        let daemon = Self(ServiceDaemon::new()?);
        daemon.0.disable_interface(IfKind::All)?;
        daemon.0.enable_interface(match bound {
            IpAddr::V4(ip) if ip.is_unspecified() => IfKind::IPv4,
            IpAddr::V6(ip) if ip.is_unspecified() => IfKind::All,
            ip => IfKind::Addr(ip),
        })?;
        Ok(daemon)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

/// Lets receivers find a sender for as long as it is kept.
pub struct Announcement {
    _daemon: Daemon,
}

impl Announcement {
    /// Announces that the sender of `code` listens at `bound`.
    pub fn start(code: &Code, bound: SocketAddr) -> Result<Self, DiscoveryError> {
        let daemon = Daemon::start(bound.ip())?;
        let instance = format!("{}{:016x}", instance_prefix(code), u64::from_le_bytes(random()));
        let host = format!("{instance}.local.");
        let service = |ips: &[IpAddr]| ServiceInfo::new(SERVICE, &instance, &host, ips, bound.port(), None);
        let mut service = if bound.ip().is_unspecified() {
            service(&[])?.enable_addr_auto()
        } else {
            service(&[bound.ip()])?
        };
        // The name is random, so asking whether it is taken would only delay the first receiver.
        service.set_requires_probe(false);
        daemon.0.register(service)?;
        Ok(Self { _daemon: daemon })
    }
}

/// A machine that says that it has a code with the label sought.
pub(crate) struct Found {
    pub(crate) instance: String,
    pub(crate) addresses: Vec<SocketAddr>,
}

/// Looks for the senders of one label.
pub(crate) struct Search {
    events: Receiver<ServiceEvent>,
    prefix: String,
    _daemon: Daemon,
}

impl Search {
    pub(crate) fn start(code: &Code, bound: IpAddr) -> Result<Self, DiscoveryError> {
        let daemon = Daemon::start(bound)?;
        Ok(Self { events: daemon.0.browse(SERVICE)?, prefix: instance_prefix(code), _daemon: daemon })
    }

    /// The next sender, or one that was found before and now has other addresses.
    pub(crate) async fn next(&mut self) -> Option<Found> {
        loop {
            if let ServiceEvent::ServiceResolved(service) = self.events.recv_async().await.ok()?
                && service.fullname.starts_with(&self.prefix)
            {
                let mut ips: Vec<IpAddr> = service.addresses.iter().map(|ip| ip.to_ip_addr()).collect();
                ips.sort_by_key(|ip| (ip.is_loopback(), *ip));
                let addresses =
                    ips.into_iter().take(MAX_ADDRESSES).map(|ip| (ip, service.port).into()).collect();
                return Some(Found { instance: service.fullname, addresses });
            }
        }
    }
}

fn instance_prefix(code: &Code) -> String {
    format!("ratecast-{:03}-", code.label())
}
