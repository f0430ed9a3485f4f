//! `ratecast ticket`.

use std::path::PathBuf;

use ratecast_coordinator::runtime::{self, StartError};
use ratecast_transport::Role;
use serde_json::json;

use crate::{exit::bad_input, flags::Json, terminal};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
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

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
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
