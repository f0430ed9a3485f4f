//! The coordinator that `send` runs when it has no ticket.

use std::net::{Ipv4Addr, SocketAddr};

use ratecast_coordinator::{
    Event,
    runtime::{Server, StartError},
};
use ratecast_peer_node::runtime::Config;
use ratecast_transport::{Role, address::Address};
use serde_json::json;
use tokio::{sync::oneshot, task::JoinHandle};

use super::{SourceFlags, view};
use crate::{coordinator, terminal};

pub(super) struct Embedded {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Embedded {
    /// Starts it and prints its ticket. Returns the settings of a source on the same machine, under one cap.
    pub(super) async fn start(flags: &SourceFlags) -> anyhow::Result<(Config, Self)> {
        let config = coordinator::config(&flags.network, None);
        let counter = config.counter.clone();
        let server = match Server::bind(config.clone()).await {
            // Another sender or a coordinator has the usual port, and the ticket can carry any other.
            Err(StartError::Listen(..)) if flags.network.listen.is_none() => {
                Server::bind(ratecast_coordinator::runtime::Config { listen: Address::ANY, ..config }).await
            }
            other => other,
        }?;

        let json = flags.output.json;
        let ticket = server.ticket(Role::Plain);
        if json {
            terminal::event("ticket", json!({ "ticket": ticket.to_string() }));
        } else {
            terminal::note("Run this on each machine that should get a copy:\n");
            terminal::result(format_args!("ratecast recv {ticket}"));
            terminal::note("");
        }

        let bound = server.local_address();
        let mut own_ticket = server.ticket(Role::Publish);
        let here = if bound.ip().is_unspecified() {
            SocketAddr::new(Ipv4Addr::LOCALHOST.into(), bound.port())
        } else {
            bound
        };
        own_ticket.addresses = vec![Address::Ip(here)];
        let source = Config {
            listen: Some(Address::Ip((bound.ip(), 0).into())),
            advertise: flags.network.advertise.iter().cloned().map(Address::without_port).collect(),
            counter,
            ..flags.node(own_ticket)
        };

        let (stop, stopped) = oneshot::channel();
        let on_event = move |event| {
            if let Event::Joined { name, .. } = event {
                terminal::note(format_args!("{} joined", ratecast_wire::text::printable(&name)));
                view::joined(json, &name);
            }
        };
        let task = tokio::spawn(server.run(async { drop(stopped.await) }, on_event));
        Ok((source, Self { stop, task }))
    }

    /// Lets its last messages reach the peers, and stops it.
    pub(super) async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}
