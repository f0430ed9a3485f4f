//! The coordinator that `send` runs when it has no ticket.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use ratecast_code::{Announcement, Code, DiscoveryError, WrongGuess};
use ratecast_coordinator::{
    Event,
    runtime::{DEFAULT_PORT, Hold, Server, StartError, StatusSource},
};
use ratecast_peer_node::runtime::Config;
use ratecast_transport::{Authority, Role, address::Address, sleep_until};
use ratecast_wire::{
    NodeId,
    status::{PeerState, TransferState, TransferStatus},
};
use serde_json::json;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
};

use super::{SendArgs, linger::Linger, resume::Resume, view};
use crate::{coordinator, terminal};

/// How long after a restart the earlier run's receivers are waited for. They call at least every 5 s.
const REUNION: Duration = Duration::from_secs(10);
const HEARTBEAT: Duration = Duration::from_secs(60);

pub(super) struct Embedded {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
    status: StatusSource,
    joined: mpsc::UnboundedReceiver<NodeId>,
    /// Keeps the transfers open for newcomers, and for receivers of an earlier run.
    hold: Option<Hold>,
    linger: Linger,
    reunion_ends: Instant,
    resume: Option<Resume>,
    heartbeat: tokio::time::Interval,
    _announcement: Option<Announcement>,
}

impl Embedded {
    /// Starts it and prints its ticket. Returns the settings of a source on the same machine, under one cap.
    pub(super) async fn start(args: &SendArgs) -> anyhow::Result<(Config, Self)> {
        let (flags, json) = (&args.flags, args.flags.output.json);
        let resume = Resume::open(&args.paths, flags.content.arrives_as())
            .inspect_err(|error| tracing::warn!("this send cannot be resumed with the same ticket: {error}"))
            .ok();
        let earlier = resume.as_ref().and_then(Resume::earlier);
        let earlier_port = earlier.as_ref().map(|(_, port)| *port);
        let authority = earlier.map_or_else(Authority::generate_one_off, |(authority, _)| authority);

        let config = coordinator::config(&flags.network, None);
        let counter = config.counter.clone();
        let mut server = match bind(config, flags.network.listen.as_ref(), earlier_port, &authority).await {
            Ok(server) => server,
            Err(error) => {
                resume.filter(|_| earlier_port.is_none()).into_iter().for_each(Resume::finish);
                return Err(error.into());
            }
        };
        let bound = server.local_address();
        let resume = resume.and_then(|resume| resume.keep(authority, bound));
        match (&resume, earlier_port) {
            (Some(resume), Some(port)) if port == bound.port() => terminal::note(format_args!(
                "Carrying on from an interrupted send, with the same ticket. For a new one, stop and remove {:?}.",
                resume.path()
            )),
            (_, Some(port)) if port != bound.port() => {
                tracing::warn!("the interrupted send had port {port}, so its receivers need the new ticket")
            }
            _ => {}
        }

        let mut own_ticket = server.ticket(Role::Publish);
        let code = args.code.then(|| Code::derive(&own_ticket.secret.0));
        let announcement = code.as_ref().and_then(|code| offer_code(&mut server, code));
        print_invitation(&server, code.as_ref(), announcement.is_some(), json);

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

        let linger = args.linger();
        let hold =
            (!linger.is_zero() || resume.as_ref().is_some_and(Resume::misses_anyone)).then(|| server.hold());
        let ((stop, stopped), (tell_joined, joined)) = (oneshot::channel(), mpsc::unbounded_channel());
        let on_event = move |event| {
            if let Event::Joined { node, name, .. } = event {
                terminal::note(format_args!("{} joined", ratecast_wire::text::printable(&name)));
                view::joined(json, &name);
                let _ = tell_joined.send(node);
            }
        };
        let embedded = Self {
            stop,
            status: server.status_source(),
            task: tokio::spawn(server.run(async { drop(stopped.await) }, on_event)),
            joined,
            hold,
            linger: Linger::new(linger, args.reads_stdin()),
            reunion_ends: Instant::now() + REUNION,
            resume,
            heartbeat: tokio::time::interval(HEARTBEAT),
            _announcement: announcement,
        };
        Ok((source, embedded))
    }

    /// How many receivers have their copy from an interrupted run.
    pub(super) fn served_earlier(&self) -> usize {
        self.resume.as_ref().map_or(0, Resume::served_earlier)
    }

    /// Whether the same command, run again, would carry on with the same receivers.
    pub(super) fn is_resumable(&self) -> bool {
        self.resume.is_some()
    }

    /// Takes the latest status of each transfer, once every one has a status.
    pub(super) fn observe(&mut self, transfers: &[&TransferStatus]) {
        let copies = || {
            transfers.iter().flat_map(|transfer| &transfer.peers).filter(|peer| peer.state == PeerState::Done)
        };
        if let Some(resume) = &mut self.resume {
            let mut ids: Vec<&str> = copies().map(|peer| peer.id.as_str()).collect();
            ids.sort_unstable();
            let has_all = ids.chunk_by(PartialEq::eq).filter(|copies| copies.len() == transfers.len());
            has_all.for_each(|copies| resume.note_done(copies[0]));
        }
        let is_idle = transfers.iter().all(|transfer| transfer.state == TransferState::Serving);
        self.linger.observe(is_idle && self.hold.is_some(), copies().count());
    }

    /// Lets the transfers end if they are open only for newcomers, and returns whether they were.
    ///
    /// It asks the coordinator, because the last status that the source was sent may be a moment old.
    pub(super) async fn release_if_idle(&mut self) -> bool {
        let transfers = self.status.get().await.unwrap_or_default().transfers;
        let is_idle = !transfers.is_empty()
            && transfers.iter().all(|transfer| transfer.state == TransferState::Serving);
        if is_idle {
            self.release();
        }
        is_idle
    }

    fn release(&mut self) {
        self.hold = None;
        self.linger.observe(false, 0);
    }

    /// Does its own work for as long as it is awaited. It may be dropped and called again.
    pub(super) async fn tend(&mut self) -> std::convert::Infallible {
        loop {
            let misses_anyone = self.resume.as_ref().is_some_and(Resume::misses_anyone);
            let reunion = Some(self.reunion_ends).filter(|&ends| misses_anyone && Instant::now() < ends);
            tokio::select! {
                Some(node) = self.joined.recv() => {
                    self.resume.iter_mut().for_each(|resume| resume.note_joined(&node.to_string()));
                }
                () = sleep_until(reunion) => {}
                () = self.linger.over(), if reunion.is_none() => self.release(),
                _ = self.heartbeat.tick() => self.resume.iter().for_each(Resume::touch),
            }
        }
    }

    /// Lets its last messages reach the peers, and stops it. Its keys end too, unless it was `interrupted`.
    pub(super) async fn stop(self, interrupted: bool) {
        drop((self.stop, self.hold, self.linger));
        let _ = self.task.await;
        match self.resume {
            Some(resume) if interrupted => {
                resume.touch();
                terminal::note(
                    "Run the same command again, and the receivers carry on with the same ticket.",
                );
            }
            Some(resume) => resume.finish(),
            None => {}
        }
    }
}

/// Binds the port that the user named, or else the first that is free of the earlier run's, the usual one and any.
async fn bind(
    usual: ratecast_coordinator::runtime::Config,
    listen: Option<&Address>,
    earlier_port: Option<u16>,
    authority: &Authority,
) -> Result<Server, StartError> {
    let chosen = listen.cloned().unwrap_or(Address::ANY);
    let on = |listen| {
        Server::bind_with(
            ratecast_coordinator::runtime::Config { listen, ..usual.clone() },
            authority.clone(),
        )
    };
    for listen in
        earlier_port.map(|port| chosen.clone().or_port(port)).into_iter().chain([usual.listen.clone()])
    {
        match on(listen).await {
            Err(StartError::Listen(..)) => {}
            other => return other,
        }
    }
    on(chosen).await
}

/// Lets callers trade `code` for the ticket, and announces that on the local network if it can.
fn offer_code(server: &mut Server, code: &Code) -> Option<Announcement> {
    let warn = |WrongGuess { from, left }| match left {
        0 => tracing::warn!(
            "a wrong code came from {from}; that is too many, and only the ticket works from now on"
        ),
        _ => tracing::warn!("a wrong code came from {from}; the code ends after {left} more"),
    };
    let (ticket, callers) = (server.ticket(Role::Plain), server.callers_without_ticket());
    tokio::spawn(ratecast_code::serve(code.clone(), ticket, callers, warn));
    match Announcement::start(code, server.local_address()) {
        Ok(announcement) => Some(announcement),
        Err(DiscoveryError::Loopback) => None,
        Err(error) => {
            tracing::warn!("cannot announce the code on the local network: {error}");
            None
        }
    }
}

fn print_invitation(server: &Server, code: Option<&Code>, is_announced: bool, json: bool) {
    let ticket = server.ticket(Role::Plain);
    if json {
        return terminal::event(
            "ticket",
            json!({ "ticket": ticket.to_string(), "code": code.map(Code::to_string) }),
        );
    }
    terminal::note("Run this on each machine that should get a copy:\n");
    terminal::result(format_args!("ratecast recv {ticket}"));
    terminal::note("");
    let (Some(code), Some(address)) = (code, ticket.addresses.first()) else { return };
    let address = address.to_string();
    let at = address.strip_suffix(&format!(":{DEFAULT_PORT}")).unwrap_or(&address);
    // A shell would take the brackets of an IPv6 address for a pattern.
    let at = if at.contains('[') { format!("'{at}'") } else { at.into() };
    if is_announced {
        terminal::note(format_args!("Or type this. From another network, add --at {at}\n"));
        terminal::result(format_args!("ratecast recv {code}"));
    } else {
        terminal::note("Or type this:\n");
        terminal::result(format_args!("ratecast recv {code} --at {at}"));
    }
    terminal::note("");
}
