//! `ratecast verify`.

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use ratecast_wire::text::printable;
use serde_json::json;

use crate::{exit::bad_input, flags::Json, human, terminal};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A file or folder that ratecast has received
    path: PathBuf,

    #[command(flatten)]
    output: Json,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let verdict = ratecast_store::verify(&args.path).map_err(bad_input)?;
    let path = printable(args.path.as_os_str().as_bytes());
    if args.output.json {
        let differences = verdict.differences.iter();
        let differences: Vec<_> = differences
            .map(|difference| json!({ "path": printable(difference.path.as_os_str().as_bytes()), "change": difference.change.to_string() }))
            .collect();
        let (ok, content) = (verdict.is_intact(), verdict.id.to_string());
        let (bytes, entries) = (verdict.bytes, verdict.entries);
        terminal::event(
            "verified",
            json!({ "ok": ok, "path": path, "content": content, "bytes": bytes, "entries": entries, "differences": differences }),
        );
    } else if verdict.is_intact() {
        terminal::result(format_args!("{path} is as it was received ({})", human::size(verdict.bytes)));
    } else {
        verdict.differences.iter().for_each(terminal::result);
    }
    anyhow::ensure!(
        verdict.is_intact(),
        "{path} has {} from what was received",
        human::count(verdict.differences.len(), "difference")
    );
    Ok(())
}
