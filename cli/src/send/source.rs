//! `ratecast source`.

use std::{collections::BTreeMap, path::PathBuf};

use ratecast_peer_node::{
    Event,
    runtime::{Notice, Running},
};
use ratecast_store::Source;
use ratecast_transport::address::{self, Address};
use ratecast_wire::status::TransferStatus;

use super::{
    SourceFlags, check_coordinator, scan,
    view::{self, View},
};
use crate::{contact::Contact, human, signals::Signals, terminal};

#[derive(Debug, clap::Args)]
pub(crate) struct SourceArgs {
    /// The files and folders. Each arrives under its last component
    #[arg(required = true, env = "RATECAST_PATHS", value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// If the address of --listen is not there yet, as early in a boot, wait for it instead of failing
    #[arg(long, env = "RATECAST_AWAIT_ADDRESS")]
    await_address: bool,

    #[command(flatten)]
    flags: SourceFlags,
}

pub(crate) async fn source(args: SourceArgs) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let ticket = args.flags.ticket.required(None)?;
    scan::check_paths(&args.paths, &args.flags.content)?;
    if let Some(listen) = args.flags.network.listen.as_ref().filter(|_| args.await_address) {
        tokio::select! {
            () = await_own_address(listen) => {}
            stop = signals.next() => return stop.of_daemon(),
        }
    }
    let sources = tokio::select! {
        sources = scan::open_all(&args.paths, &args.flags.content) => sources?,
        stop = signals.next() => return stop.of_daemon(),
    };
    let mut node = Running::start(args.flags.node(ticket)).await?;
    let result = tokio::select! {
        result = serve(&mut node, sources, &args.flags) => result,
        stop = signals.next() => stop.of_daemon(),
    };
    node.stop().await;
    result
}

/// Waits until `listen` is an address of this machine.
async fn await_own_address(listen: &Address) {
    let check = async || {
        let resolved = listen.clone().without_port().resolve().await?;
        match resolved.first().filter(|address| !address.ip().is_unspecified()) {
            Some(&address) => std::net::UdpSocket::bind(address::bindable(address)).map(drop),
            None => Ok(()),
        }
    };
    let Err(error) = check().await else { return };
    tracing::warn!("cannot listen on {listen}: {error}; waiting for that address");
    while check().await.is_err() {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}

/// Publishes `sources`, and serves until none of them is left.
async fn serve(node: &mut Running, sources: Vec<Source>, flags: &SourceFlags) -> anyhow::Result<()> {
    let mut contact = Contact::new(true);
    let (mut views, paths) = (BTreeMap::new(), sources.len());
    for source in sources {
        views.insert(source.outline().id(), View::new(flags.output.json, true, paths));
        node.publish(source, flags.content.compress, flags.content.checksum, flags.terms(1, true));
    }
    loop {
        let (content, reason) = match node.next().await {
            Notice::Joined => {
                contact.joined();
                check_coordinator(node, flags.fleet_flag())?;
                if flags.output.json {
                    terminal::event("ready", serde_json::json!({ "listen": node.local_address() }));
                }
                continue;
            }
            Notice::Disconnected(error) => {
                contact.lost(error)?;
                continue;
            }
            Notice::Progress(content, status) if !status.state.has_ended() => {
                views.entry(content).and_modify(|view| view.update(*status));
                continue;
            }
            Notice::Progress(content, status) => (content, why_ended(&status)),
            Notice::Declined(content, reason) => (content, reason),
            Notice::Event(Event::HeldBack(_, peers)) => {
                view::held_back(&peers);
                continue;
            }
            Notice::Remark(text) => {
                tracing::warn!("{}", human::reason(&text));
                continue;
            }
            Notice::Event(_) | Notice::Hooked(..) | Notice::Bundle { .. } => continue,
        };
        views.remove(&content);
        anyhow::ensure!(!views.is_empty(), human::reason(&reason));
        tracing::warn!("{}", human::reason(&reason));
    }
}

fn why_ended(status: &TransferStatus) -> String {
    format!(
        "{} is no longer published: {}",
        status.name,
        status.error.as_deref().unwrap_or("its transfer ended")
    )
}
