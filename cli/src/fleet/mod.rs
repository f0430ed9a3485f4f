//! The commands that read and change what a coordinator remembers: `ls`, `history`, `remove`, `forget` and `revoke`.

mod history;
mod ls;
mod revoke;

use anyhow::{anyhow, ensure};
use ratecast_transport::Ticket;
use ratecast_wire::{
    Features,
    control::{ToCoordinator, ToNode},
    fleet::KnownPeer,
    text::printable,
};
use serde_json::json;

pub(crate) use self::{
    history::{Args as HistoryArgs, run as history},
    ls::{Args as LsArgs, run as ls},
    revoke::{Args as RevokeArgs, run as revoke},
};
use crate::{
    flags::{Json, TicketFlags},
    human,
    labels::Namesakes,
    operate::Operator,
    terminal,
};

/// The most names in a sentence.
const MAX_NAMED: usize = 10;

#[derive(Debug, clap::Args)]
pub(crate) struct RemoveArgs {
    /// The name that it arrived under
    name: String,

    /// Also have peers with --update or --overwrite delete their copies, unless those were changed
    #[arg(long, env = "RATECAST_DELETE")]
    delete: bool,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

#[derive(Debug, clap::Args)]
pub(crate) struct ForgetArgs {
    /// A peer's name or id, or a glob on names. Only peers that are off are forgotten
    peer: String,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

pub(crate) async fn remove(args: RemoveArgs) -> anyhow::Result<()> {
    let request = ToCoordinator::Remove { name: args.name.clone(), delete: args.delete };
    let ToNode::Removed { copies } = ask(args.ticket.required(None)?, request).await? else {
        return Err(unanswered());
    };
    let name = human::reason(&args.name);
    let deleted = copies.iter().filter(|copy| copy.error.is_none()).count();
    match (args.output.json, args.delete) {
        (true, _) => terminal::event("removed", json!({ "file": name, "peers": copies })),
        (false, false) => terminal::result(format_args!("{name} is not kept any more; its copies stay")),
        (false, true) => terminal::result(format_args!(
            "deleted {name} on {deleted} of {}",
            human::count(copies.len(), "peer")
        )),
    }
    let namesakes = Namesakes::among(copies.iter().map(|copy| copy.name.as_str()));
    for copy in &copies {
        if let Some(error) = &copy.error {
            let peer = namesakes.label(&copy.name, &copy.id, None);
            terminal::note(format_args!("{peer} still has it: {}", human::reason(error)));
        }
    }
    Ok(())
}

pub(crate) async fn forget(args: ForgetArgs) -> anyhow::Result<()> {
    let request = ToCoordinator::Forget { peer: args.peer };
    let ToNode::Forgotten { peers } = ask(args.ticket.required(None)?, request).await? else {
        return Err(unanswered());
    };
    match args.output.json {
        true => terminal::event("forgotten", json!({ "peers": peers })),
        false => peers.iter().for_each(|name| terminal::result(format_args!("forgot {}", printable(name)))),
    }
    Ok(())
}

/// Fails unless a coordinator with these features keeps a catalogue, which `what` needs.
pub(crate) fn require_catalogue(features: Features, what: &str) -> anyhow::Result<()> {
    ensure!(
        features.contains(Features::FLEET),
        "the coordinator's ratecast is too old for {what}; upgrade it"
    );
    Ok(())
}

/// Warns that a transfer of `file` has passed the `absent` peers by.
pub(crate) fn warn_of_absent(file: &str, absent: &[KnownPeer], kept: bool) {
    let who = match absent.len() {
        0 => return,
        1 => "1 known peer was".into(),
        many => format!("{many} known peers were"),
    };
    let names = some_of(absent.iter().map(|peer| printable(&peer.name)));
    match kept {
        true => tracing::warn!("{who} off, and will catch up on {file} later: {names}"),
        false => tracing::warn!(
            "{who} off, and did not get {file}: {names}; --keep lets peers catch up, and `ratecast forget` drops a \
             retired one"
        ),
    }
}

/// The first few of `names`, and how many more there are.
fn some_of(names: impl ExactSizeIterator<Item = String>) -> String {
    let more = names.len().saturating_sub(MAX_NAMED);
    let shown = names.take(MAX_NAMED).collect::<Vec<_>>().join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}

/// Sends one request, and returns the answer unless that is a refusal.
async fn ask(ticket: Ticket, request: ToCoordinator) -> anyhow::Result<ToNode> {
    let mut operator = Operator::connect(ticket).await?;
    let answer = match require_catalogue(operator.coordinator_features(), "this command") {
        Ok(()) => operator.ask(request).await.map_err(Into::into),
        Err(error) => Err(error),
    };
    operator.close().await;
    match answer? {
        ToNode::Answer(Err(reason)) => Err(anyhow!(human::reason(&reason))),
        answer => Ok(answer),
    }
}

fn unanswered() -> anyhow::Error {
    anyhow!("the coordinator did not answer the request")
}
