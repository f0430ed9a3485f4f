//! `ratecast coordinator` and `ratecast ticket`.

use std::{
    ffi::OsStr,
    io,
    net::Ipv4Addr,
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
    runtime::{self, Config, DEFAULT_PORT, Server, StartError},
};
use ratecast_proto::text::printable;
use ratecast_transport::{Role, address::Address, write_private};
use serde_json::json;
use tokio::net::TcpListener;

use crate::{
    exit::bad_input,
    flags::{Json, NetworkFlags},
    human,
    signals::{Signals, Stop},
    terminal,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder for its keys and state. It is created on the first start
    #[arg(long, env = "RATECAST_STATE_DIR", value_name = "DIR")]
    state_dir: PathBuf,

    /// Serve the dashboard and metrics on this TCP address, as in 127.0.0.1:7401. They need no login
    #[arg(long, env = "RATECAST_HTTP", value_name = "ADDR", value_parser = parse_http_address)]
    http: Option<Address>,

    /// Write a plain ticket to this file at every start, readable only by this user
    #[arg(long, env = "RATECAST_WRITE_TICKET", value_name = "FILE")]
    write_ticket: Option<PathBuf>,

    /// Write a publish ticket to this file at every start, readable only by this user
    #[arg(long, env = "RATECAST_WRITE_PUBLISH_TICKET", value_name = "FILE")]
    write_publish_ticket: Option<PathBuf>,

    #[command(flatten)]
    output: Json,

    #[command(flatten)]
    network: NetworkFlags,
}

#[derive(Debug, clap::Args)]
pub(crate) struct TicketArgs {
    /// The coordinator's state folder
    #[arg(long, env = "RATECAST_STATE_DIR", value_name = "DIR")]
    state_dir: PathBuf,

    /// Print a ticket that can also send, change settings and cancel
    #[arg(long, env = "RATECAST_PUBLISH")]
    publish: bool,

    /// First give the stopped coordinator new keys, which ends every earlier ticket
    #[arg(long)]
    replace_keys: bool,

    #[command(flatten)]
    output: Json,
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
        Some(address) => Some(start_dashboard(address, &server).await?),
        None => None,
    };
    for (role, path) in [(Role::Publish, args.write_publish_ticket), (Role::Plain, args.write_ticket)] {
        let Some(path) = path else { continue };
        write_private(&path, format!("{}\n", server.ticket(role)).as_bytes())
            .with_context(|| format!("cannot write the ticket file {path:?}"))
            .map_err(bad_input)?;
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
    server.run(async { stop = signals.next().await }, |event| tell(event, json)).await;
    stop.of_daemon()
}

/// HTTP has no usual port here, and a random one is of use only to those who ask for it with `:0`.
fn parse_http_address(text: &str) -> Result<Address, String> {
    let address = text.parse::<Address>().ok();
    address
        .filter(|address| *address != address.clone().without_port() || text.ends_with(":0"))
        .ok_or_else(|| "expected HOST:PORT, such as 127.0.0.1:7401, or :PORT for every interface".into())
}

/// Serves for as long as the runtime lives. Returns the bound address.
async fn start_dashboard(address: &Address, server: &Server) -> anyhow::Result<std::net::SocketAddr> {
    let listener = listen_tcp(address).await.map_err(|error| {
        anyhow!("cannot serve HTTP on {address}: {error}; choose another address with --http")
    })?;
    let (bound, source) = (listener.local_addr()?, server.status_source());
    tokio::spawn(ratecast_dashboard::serve(listener, move || {
        let source = source.clone();
        async move { source.get().await }
    }));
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

/// Ends the start of a `Type=notify` unit, as sd_notify(3) describes.
fn notify_ready(socket: &OsStr) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        #[cfg(target_os = "linux")]
        Some(name) => <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name),
        _ => SocketAddr::from_pathname(socket),
    }?;
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}

pub(crate) fn ticket(args: TicketArgs) -> anyhow::Result<()> {
    let classify = |error| match error {
        StartError::NoKeys(_) => bad_input(error),
        other => other.into(),
    };
    if args.replace_keys {
        runtime::replace_keys(&args.state_dir).map_err(classify)?;
    }
    let role = if args.publish { Role::Publish } else { Role::Plain };
    let ticket = runtime::read_ticket(&args.state_dir, role).map_err(classify)?.to_string();
    match args.output.json {
        true => terminal::event("ticket", json!({ "ticket": ticket, "publish": args.publish })),
        false => terminal::result(ticket),
    }
    Ok(())
}

fn tell(event: Event, json: bool) {
    let (kind, line, fields) = match event {
        Event::Joined { node, name, address } => (
            "joined",
            format!("{} joined from {address}", printable(&name)),
            json!({ "id": node.to_string(), "name": name, "address": address }),
        ),
        Event::Left { node, name } => {
            ("left", format!("{} left", printable(&name)), json!({ "id": node.to_string(), "name": name }))
        }
        Event::Started { transfer, name, bytes } => {
            let line = format!("transfer {transfer} started: {name}, {}", human::size(bytes));
            ("started", line, json!({ "transfer": transfer.to_string(), "file": name, "bytes": bytes }))
        }
        Event::Epoch { transfer, epoch, cause } => {
            tracing::debug!("transfer {transfer}, epoch {epoch}: {}", printable(&cause));
            (
                "epoch",
                String::new(),
                json!({ "transfer": transfer.to_string(), "epoch": epoch, "cause": cause }),
            )
        }
        Event::Complete { transfer, name, peer, seconds } => {
            let line = format!("{} has {name} after {}", printable(&peer), human::time(seconds));
            (
                "complete",
                line,
                json!({ "transfer": transfer.to_string(), "file": name, "name": peer, "seconds": seconds }),
            )
        }
        Event::Corrupt { name, reported_by } => {
            let line = format!(
                "{} sent corrupt symbols to {}, and no longer relays",
                printable(&name),
                printable(&reported_by)
            );
            ("corrupt", line, json!({ "name": name, "reported_by": reported_by }))
        }
        Event::Ended(status) => {
            let how = status
                .error
                .as_ref()
                .map_or("is done".into(), |error| format!("failed: {}", human::reason(error)));
            let fields = json!({ "transfer": status.id, "file": status.name, "ok": status.error.is_none(), "error": status.error });
            ("ended", format!("transfer {} of {} {how}", status.id, status.name), fields)
        }
    };
    if !line.is_empty() {
        terminal::note(line);
    }
    if json {
        terminal::event(kind, fields);
    }
}
