//! `ratecast coordinator` and `ratecast ticket`.

use std::{path::PathBuf, sync::Arc};

use ratecast_coordinator::{
    Event,
    runtime::{self, Config, DEFAULT_PORT, Server, StartError},
};
use ratecast_proto::text::printable;
use ratecast_transport::{Role, address::Address};
use serde_json::json;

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
    let server = Server::bind(config(&args.network, Some(args.state_dir))).await?;
    let addresses: Vec<String> =
        server.ticket(Role::Plain).addresses.iter().map(ToString::to_string).collect();
    terminal::note(format_args!(
        "listening on UDP {}; tickets lead to {}",
        server.local_address(),
        addresses.join(", ")
    ));
    if json {
        terminal::event("ready", json!({ "listen": server.local_address(), "addresses": addresses }));
    }

    let mut stop = Stop::Terminate;
    server.run(async { stop = signals.next().await }, |event| tell(event, json)).await;
    stop.of_daemon()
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
