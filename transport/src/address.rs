//! Addresses as users write them, and the addresses of this machine.

use std::{
    fmt, io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use ratecast_wire::control::MAX_ADDRESSES;
use serde::{Deserialize, Serialize};

use crate::interfaces;
pub use crate::interfaces::{bindable, for_ticket, reachable_at};

/// An IP address or a host name, with a port. Port 0 stands for "not given".
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Address {
    /// An IP address.
    Ip(SocketAddr),
    /// A name, which is resolved each time it is used.
    Name(String, u16),
}

/// Text that is not an address.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "expected HOST, HOST:PORT or :PORT, such as 192.0.2.7:7400, [2001:db8::7]:7400 or files.example:7400"
)]
pub struct AddressError;

impl Address {
    /// Every interface, IPv4 and IPv6, on a port not yet chosen.
    pub const ANY: Self = Self::Ip(SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0));

    /// The same host, with no port.
    pub fn without_port(self) -> Self {
        match self {
            Self::Ip(mut address) => {
                address.set_port(0);
                Self::Ip(address)
            }
            Self::Name(name, _) => Self::Name(name, 0),
        }
    }

    /// This address, with `port` if it has none.
    pub fn or_port(mut self, port: u16) -> Self {
        match &mut self {
            Self::Ip(address) if address.port() == 0 => address.set_port(port),
            Self::Name(_, unset @ 0) => *unset = port,
            _ => {}
        }
        self
    }

    /// The IP addresses that it stands for now.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match self {
            Self::Ip(address) => Ok(vec![*address]),
            Self::Name(name, port) => match tokio::net::lookup_host((name.as_str(), *port)).await {
                Ok(found) => Ok(found.take(MAX_ADDRESSES).collect()),
                Err(error) => Err(io::Error::new(error.kind(), format!("cannot resolve {self}: {error}"))),
            },
        }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        if let Ok(address) = text.parse() {
            return Ok(Self::Ip(address));
        }
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse() {
            return Ok(Self::Ip(SocketAddr::new(ip, 0)));
        }
        if let Some((ip, rest)) = bare.split_once('%') {
            // A link-local address may name its interface, as in `fe80::1%eth0` or `[fe80::1%eth0]:7400`.
            let (interface, port) = rest.split_once("]:").unwrap_or((rest, "0"));
            let scope =
                interface.parse().ok().or_else(|| interfaces::index_of(interface)).ok_or(AddressError)?;
            let numeric = format!("[{}%{scope}]:{port}", ip.trim_start_matches('['));
            return numeric.parse().map(Self::Ip).map_err(|_| AddressError);
        }
        let (host, port) = match text.split_once(':') {
            Some(("", port)) => return Ok(Self::ANY.or_port(port.parse().map_err(|_| AddressError)?)),
            Some((host, port)) => (host, port.parse().map_err(|_| AddressError)?),
            None => (text, 0),
        };
        // Digits and dots alone are a mistyped IP address or a bare port, which a resolver would misread.
        let valid = host.len() <= 253
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
            && host.chars().any(|c| c.is_ascii_alphabetic());
        valid.then(|| Self::Name(host.into(), port)).ok_or(AddressError)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Name(name, port) => write!(f, "{}:{port}", ratecast_wire::text::printable(name)),
        }
    }
}

/// `address`, with an IPv4 address that a dual-stack socket gave in IPv6 form turned back.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_as_people_write_them() {
        for (text, expected) in [
            ("192.0.2.7:80", "192.0.2.7:80"),
            ("192.0.2.7", "192.0.2.7:7400"),
            ("::1", "[::1]:7400"),
            ("[::1]", "[::1]:7400"),
            ("[::1]:80", "[::1]:80"),
            ("fe80::1%3", "[fe80::1%3]:7400"),
            ("[fe80::1%lo]:80", "[fe80::1%1]:80"),
            (":80", "[::]:80"),
            (" files.example ", "files.example:7400"),
            ("files.example:80", "files.example:80"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().or_port(7400).to_string(), expected);
        }
        for text in ["", "7400", "192.0.2", "host:", "host:70000", "a b", "http://host", "host:1:2"] {
            assert_eq!(text.parse::<Address>(), Err(AddressError), "{text}");
        }
    }
}
