//! The TCP socket behind `--http`.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use anyhow::anyhow;
use ratecast_coordinator::runtime::{Server, StatusSource};
use ratecast_transport::address::Address;
use ratecast_wire::{
    fleet::{Listing, PastTransfer},
    status::Status,
};
use tokio::net::TcpListener;

/// A running coordinator, as the dashboard sees it.
struct Observed(StatusSource);

impl ratecast_dashboard::Coordinator for Observed {
    async fn status(&self) -> Option<Status> {
        self.0.get().await
    }

    async fn listing(&self) -> Option<Listing> {
        self.0.listing().await
    }

    async fn history(&self) -> Option<Vec<PastTransfer>> {
        self.0.history().await
    }
}

/// HTTP has no usual port here, and a random one is of use only to those who ask for it with `:0`.
pub(super) fn parse_address(text: &str) -> Result<Address, String> {
    let address = text.parse::<Address>().ok();
    address
        .filter(|address| *address != address.clone().without_port() || text.ends_with(":0"))
        .ok_or_else(|| "expected HOST:PORT, such as 127.0.0.1:7401, or :PORT for every interface".into())
}

pub(super) fn parse_host(text: &str) -> Result<String, String> {
    let host = text.parse::<Address>().map(|_| text.into());
    host.map_err(|_| "expected a host name, such as localhost or ratecast.example".into())
}

/// Serves for as long as the runtime lives. Returns the bound address.
pub(super) async fn start(
    address: &Address,
    hosts: &[String],
    server: &Server,
) -> anyhow::Result<SocketAddr> {
    let listener = listen_tcp(address).await.map_err(|error| {
        anyhow!("cannot serve HTTP on {address}: {error}; choose another address with --http")
    })?;
    let (bound, source) = (listener.local_addr()?, server.status_source());
    tokio::spawn(ratecast_dashboard::serve(
        listener,
        ratecast_dashboard::Hosts::new(hosts),
        Observed(source),
    ));
    Ok(bound)
}

async fn listen_tcp(address: &Address) -> io::Result<TcpListener> {
    let addresses = address.resolve().await?;
    match (TcpListener::bind(&addresses[..]).await, &addresses[..]) {
        // `:PORT` is the IPv6 wildcard, which a machine without IPv6 refuses.
        (Err(error), [only]) if only.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, only.port())).await
        }
        (result, _) => result,
    }
}
