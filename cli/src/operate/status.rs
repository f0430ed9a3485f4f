//! `ratecast status`.

use std::time::Duration;

use console::Term;
use ratecast_wire::status::Status;

use super::{Operator, status_text::StatusText};
use crate::{
    exit::Interrupted,
    flags::{Json, TicketFlags},
    signals::Signals,
    table, terminal,
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Show it again every second, until Ctrl-C
    #[arg(long, env = "RATECAST_WATCH")]
    watch: bool,

    /// List every peer and node. Without it, output to a terminal is cut to one screen, with trouble first
    #[arg(long, env = "RATECAST_FULL")]
    full: bool,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let ticket = args.ticket.required(None)?;
    let mut signals = Signals::new()?;
    let show = async {
        let mut operator = Operator::connect(ticket.clone()).await?;
        loop {
            let status = match operator.status().await {
                // The coordinator may have restarted.
                Err(_) if args.watch => {
                    operator = Operator::connect(ticket.clone()).await?;
                    operator.status().await
                }
                other => other,
            };
            if !args.watch {
                operator.close().await;
                return status.map(|status| print(&status, &args));
            }
            let status = status?;
            if !terminal::reader_is_behind() {
                print(&status, &args);
            }
            if terminal::reader_has_gone() {
                return Ok(());
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    };
    tokio::select! {
        result = show => result,
        _ = signals.next() => Err(Interrupted.into()),
    }
}

fn print(status: &Status, args: &Args) {
    if args.output.json {
        return terminal::event("status", status);
    }
    let (text, screen) = (StatusText::new(status, table::width()), Term::stdout());
    let text = match table::height().filter(|_| !args.full) {
        // The last line is the cursor's.
        Some(lines) => text.within(lines.saturating_sub(1)),
        None => text.whole(),
    };
    if args.watch && screen.is_term() {
        let (rows, columns) = screen.size();
        // Writing over the last frame neither flickers nor fills the scrollback, as clearing the screen does.
        let lines = screenful(&text, usize::from(rows).saturating_sub(1), columns.into());
        terminal::result(format_args!(
            "{HOME}{CLEAR_LINE}{}{CLEAR_BELOW}",
            lines.join(&format!("\n{CLEAR_LINE}"))
        ));
    } else {
        terminal::result(if args.watch { &text } else { text.trim_end() });
    }
}

/// As much of `text` as fits, and a last line that says so if that is not all.
fn screenful(text: &str, rows: usize, columns: usize) -> Vec<String> {
    let mut lines: Vec<String> = text.lines().map(String::from).collect();
    if lines.len() > rows {
        let hidden = lines.split_off(rows.saturating_sub(1)).len();
        lines.push(format!("… and {hidden} more lines, which `ratecast status --full` shows"));
    }
    lines.iter().map(|line| terminal::fit(line, columns).trim_end().into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_fits_its_screen_and_says_what_it_leaves_out() {
        assert_eq!(screenful("one\na longer line\n", 2, 8), ["one", "a longe…"]);
        let lines = screenful(&"peer\n".repeat(64), 23, 80);
        assert_eq!(lines.len(), 23);
        assert!(lines[22].contains("42 more lines"), "{}", lines[22]);
    }
}
