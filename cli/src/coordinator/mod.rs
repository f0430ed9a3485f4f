//! `ratecast coordinator`.

mod dashboard;
mod log;

use std::{
    ffi::OsStr,
    io,
    os::unix::{
        ffi::OsStrExt,
        net::{SocketAddr, UnixDatagram},
    },
    path::PathBuf,
    sync::Arc,
};

use anyhow::{Context, anyhow};
use ratecast_coordinator::{
    Event,
    runtime::{Config, DEFAULT_PORT, Server},
};
use ratecast_transport::{Role, Ticket, address::Address, write_private};
use serde_json::json;

use crate::{
    exit::bad_input,
    flags::{Json, NetworkFlags},
    signals::{Signals, Stop},
    terminal,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder for its keys and state. It is created on the first start
    #[arg(long, env = "RATECAST_STATE_DIR", value_name = "DIR")]
    state_dir: PathBuf,

    /// Serve the dashboard and metrics on this TCP address, as in 127.0.0.1:7401. They need no login
    #[arg(long, env = "RATECAST_HTTP", value_name = "ADDR", value_parser = dashboard::parse_address)]
    http: Option<Address>,

    /// Have the dashboard answer only to this host name, and to IP addresses. Can be repeated [default: any name]
    #[arg(long, env = "RATECAST_HTTP_HOST", value_name = "NAME", value_delimiter = ',', value_parser = dashboard::parse_host)]
    http_host: Vec<String>,

    /// Write a plain ticket to this file at every start and after `revoke`, readable only by this user
    #[arg(long, env = "RATECAST_WRITE_TICKET", value_name = "FILE")]
    write_ticket: Option<PathBuf>,

    /// Write a publish ticket to this file at every start and after `revoke`, readable only by this user
    #[arg(long, env = "RATECAST_WRITE_PUBLISH_TICKET", value_name = "FILE")]
    write_publish_ticket: Option<PathBuf>,

    #[command(flatten)]
    output: Json,

    #[command(flatten)]
    network: NetworkFlags,
}

/// A coordinator on these network settings, on the usual port unless they name another.
pub(crate) fn config(network: &NetworkFlags, state_dir: Option<PathBuf>) -> Config {
    Config {
        state_dir,
        listen: network.listen.clone().unwrap_or(Address::ANY.or_port(DEFAULT_PORT)),
        advertise: network.advertise.clone(),
        offload: !network.no_offload,
        counter: Arc::default(),
    }
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let json = args.output.json;
    if args.write_ticket.is_some() && args.write_ticket == args.write_publish_ticket {
        return Err(bad_input(anyhow!("--write-ticket and --write-publish-ticket name the same file")));
    }
    let server = Server::bind(config(&args.network, Some(args.state_dir))).await?;
    let http = match &args.http {
        Some(address) => Some(dashboard::start(address, &args.http_host, &server).await?),
        None => None,
    };
    let write_ticket = |ticket: &Ticket| {
        let path = if ticket.role == Role::Publish { &args.write_publish_ticket } else { &args.write_ticket };
        path.iter().try_for_each(|path| {
            write_private(path, format!("{ticket}\n").as_bytes())
                .with_context(|| format!("cannot write the ticket file {path:?}"))
        })
    };
    for role in [Role::Publish, Role::Plain] {
        write_ticket(&server.ticket(role)).map_err(bad_input)?;
    }

    let listen = server.local_address();
    let addresses: Vec<String> =
        server.ticket(Role::Plain).addresses.iter().map(ToString::to_string).collect();
    terminal::note(format_args!("listening on UDP {listen}; tickets lead to {}", addresses.join(", ")));
    match http {
        Some(http) if http.ip().is_unspecified() => {
            terminal::note(format_args!("the dashboard is on TCP port {} of every interface", http.port()))
        }
        Some(http) => terminal::note(format_args!("the dashboard is at http://{http}/")),
        None => {}
    }
    if json {
        terminal::event("ready", json!({ "listen": listen, "addresses": addresses, "http": http }));
    }
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty())
        && let Err(error) = notify_ready(&socket)
    {
        tracing::warn!(
            "cannot tell the service manager at {socket:?} that the coordinator is ready: {error}"
        );
    }

    let mut stop = Stop::Terminate;
    let on_event = |event| {
        if let Event::NewTicket(ticket) = &event
            && let Err(error) = write_ticket(ticket)
        {
            tracing::warn!("{error:#}");
        }
        log::tell(event, json);
    };
    server.run(async { stop = signals.next().await }, on_event).await;
    stop.of_daemon()
}

/// Ends the start of a `Type=notify` unit, as sd_notify(3) describes.
fn notify_ready(socket: &OsStr) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        #[cfg(target_os = "linux")]
        Some(name) => <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name),
        _ => SocketAddr::from_pathname(socket),
    }?;
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
