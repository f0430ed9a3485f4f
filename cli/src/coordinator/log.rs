//! A coordinator's events, as lines for people and as JSON.

use ratecast_coordinator::Event;
use ratecast_transport::Role;
use ratecast_wire::text::printable;
use serde_json::json;

use crate::{human, terminal};

pub(super) fn tell(event: Event, json: bool) {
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
        Event::Revoked { node, name } => (
            "revoked",
            format!("{} ({node}) was revoked", printable(&name)),
            json!({ "id": node.to_string(), "name": name }),
        ),
        Event::NewTicket(ticket) => {
            let publish = ticket.role == Role::Publish;
            let line = format!(
                "the {} ticket was revoked, and there is a new one",
                if publish { "publish" } else { "plain" }
            );
            ("ticket_revoked", line, json!({ "publish": publish }))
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
