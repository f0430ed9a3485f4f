//! `ratecast history`.

use ratecast_wire::{
    control::{ToCoordinator, ToNode},
    fleet::PastTransfer,
};

use super::{ask, ls::short_id, unanswered};
use crate::{
    flags::{Json, TicketFlags},
    human, terminal,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Show only the transfers of this name, or of the names that this glob matches
    name: Option<String>,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let request = ToCoordinator::History { name: args.name.clone() };
    let ToNode::History { transfers } = ask(args.ticket.required(None)?, request).await? else {
        return Err(unanswered());
    };
    match (args.output.json, transfers.is_empty()) {
        (true, _) => transfers.iter().for_each(|transfer| terminal::event("history", transfer)),
        (false, true) if args.name.is_some() => terminal::note("no transfer of that name has ended yet"),
        (false, true) => terminal::note("no transfer has ended yet"),
        (false, false) => terminal::result(text(&transfers)),
    }
    Ok(())
}

/// A table with the oldest transfer first, and the reason for each failure below its row.
fn text(transfers: &[PastTransfer]) -> String {
    let mut rows =
        vec![["name", "started (UTC)", "version", "result", "copies", "time"].map(String::from).to_vec()];
    rows.extend(transfers.iter().map(|past| {
        let result = match (past.ok, past.catch_up) {
            (false, _) => "FAILED",
            (true, true) => "catch-up",
            (true, false) => "done",
        };
        // The minute is enough, and leaves room for the rest in 80 columns.
        let started = past.started_at.to_string()[..16].replace('T', " ");
        let (name, version) = (human::reason(&past.file), short_id(&past.content));
        vec![name, started, version, result.into(), past.copies.to_string(), human::time(past.seconds)]
    }));
    let errors = [None].into_iter().chain(transfers.iter().map(|past| past.error.as_deref()));
    let with_error = |(line, error): (&str, Option<&str>)| match error {
        Some(error) => format!("{line}\n  {}", human::reason(error)),
        None => line.into(),
    };
    human::table(&rows, 4).lines().zip(errors).map(with_error).collect::<Vec<_>>().join("\n")
}
