//! `ratecast revoke`.

use ratecast_transport::{Role, Ticket};
use ratecast_wire::{
    control::{ToCoordinator, ToNode},
    text::printable,
};
use serde_json::json;

use super::{ask, some_of, unanswered};
use crate::{
    flags::{Json, TicketFlags},
    terminal,
};

/// What to revoke has no variables, so that nothing left in an environment can revoke anything.
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true))]
pub(crate) struct Args {
    /// The name or id of the node to shut out for good
    #[arg(group = "what")]
    peer: Option<String>,

    /// End the plain ticket, and print a new one. Peers that have joined go on
    #[arg(long, group = "what")]
    plain_ticket: bool,

    /// End the publish ticket, and print a new one. Senders that use the old one are stopped
    #[arg(long, group = "what")]
    publish_ticket: bool,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let (old, publish) = (args.ticket.required(None)?, args.publish_ticket);
    let request =
        args.peer.map_or(ToCoordinator::RevokeTicket { publish }, |peer| ToCoordinator::Revoke { peer });
    let unaware = match ask(old.clone(), request).await? {
        ToNode::Revoked { name, node, unaware } => {
            match args.output.json {
                true => terminal::event(
                    "revoked",
                    json!({ "name": name, "id": node.to_string(), "unaware": unaware }),
                ),
                false => terminal::result(format_args!("revoked {} ({node})", printable(&name))),
            }
            terminal::note(
                "its ticket still admits a new key; `ratecast revoke --plain-ticket` ends the plain one",
            );
            unaware
        }
        ToNode::NewTicket { secret, addresses, unaware } => {
            let addresses = addresses.iter().map(|address| address.parse().ok()).collect::<Option<Vec<_>>>();
            let role = if publish { Role::Publish } else { Role::Plain };
            let ticket =
                Ticket { role, secret, addresses: addresses.unwrap_or(old.addresses), ..old }.to_string();
            match args.output.json {
                true => terminal::event(
                    "ticket",
                    json!({ "ticket": ticket, "publish": publish, "unaware": unaware }),
                ),
                false => terminal::result(ticket),
            }
            unaware
        }
        _ => return Err(unanswered()),
    };
    if !unaware.is_empty() {
        tracing::warn!(
            "these nodes run a ratecast that cannot refuse a link with a revoked node, so upgrade them: {}",
            some_of(unaware.iter().map(printable))
        );
    }
    Ok(())
}
