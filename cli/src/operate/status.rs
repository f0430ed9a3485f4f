//! `ratecast status`.

use std::{fmt::Write, time::Duration};

use console::Term;
use ratecast_wire::{
    status::{LinkStatus, NodeStatus, PeerState, Status, TransferState, TransferStatus},
    text::printable,
};

use super::Operator;
use crate::{
    exit::Interrupted,
    flags::{Json, TicketFlags},
    human,
    labels::Namesakes,
    signals::Signals,
    terminal,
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
    let (text, screen) = (text(status), Term::stdout());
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
        lines.push(format!("… and {hidden} more lines, which `ratecast status` shows without --watch"));
    }
    lines.iter().map(|line| terminal::fit(line, columns).trim_end().into()).collect()
}

fn text(status: &Status) -> String {
    let mut text = String::new();
    let (ended, open): (Vec<_>, Vec<_>) =
        status.transfers.iter().partition(|transfer| transfer.state.has_ended());
    for transfer in &open {
        let _ = writeln!(text, "{}", open_transfer(transfer));
    }
    if open.is_empty() {
        text += "No transfer is open.\n\n";
    }
    text += &match status.nodes.is_empty() {
        true => "No peer has joined. Run `ratecast peer` on each machine.\n".into(),
        false => nodes(&status.nodes),
    };
    if !ended.is_empty() {
        text += "\nEnded, the latest first:\n";
    }
    for transfer in ended {
        let how = match &transfer.error {
            Some(error) => format!("failed: {}", human::reason(error)),
            None => format!("done in {}", human::time(transfer.seconds)),
        };
        let _ = writeln!(text, "  {} ({}) {how}", human::reason(&transfer.name), human::size(transfer.bytes));
    }
    text
}

fn open_transfer(transfer: &TransferStatus) -> String {
    let mut text = format!(
        "{} ({}), transfer {}, policy {}\n",
        human::reason(&transfer.name),
        human::size(transfer.bytes),
        transfer.id,
        transfer.policy
    );
    let _ = match (transfer.state, &transfer.bottleneck) {
        (TransferState::Waiting, _) => {
            writeln!(text, "Waiting for {}.", human::awaited(transfer))
        }
        (TransferState::Serving, _) => {
            writeln!(text, "Nobody is waited for. It stays open for peers that join later.")
        }
        (_, bottleneck) => {
            let limit =
                bottleneck.as_ref().map_or(String::new(), |bottleneck| format!(" Bottleneck: {bottleneck}."));
            writeln!(text, "Running for {}, epoch {}.{limit}", human::time(transfer.seconds), transfer.epochs)
        }
    };
    if transfer.peers.is_empty() {
        return text;
    }

    let mut rows = vec![["peer", "state", "done", "rate", "planned", "time"].map(String::from).to_vec()];
    let namesakes = Namesakes::among(transfer.peers.iter().map(|peer| peer.name.as_str()));
    rows[0].extend(namesakes.columns(["id"]));
    rows.extend(transfer.peers.iter().map(|peer| {
        let percent = (100 * u128::from(peer.held_bytes)).checked_div(transfer.bytes.into()).unwrap_or(100);
        let rate = |bits| {
            if matches!(peer.state, PeerState::Receiving | PeerState::Helping) {
                human::rate(bits)
            } else {
                "-".into()
            }
        };
        let time = match (peer.seconds, peer.eta_seconds) {
            (Some(seconds), _) => human::time(seconds),
            (None, Some(eta)) => format!("{} left", human::time(eta)),
            (None, None) => "-".into(),
        };
        let row = vec![
            printable(&peer.name),
            human::peer_state(transfer, peer).into(),
            format!("{percent}%"),
            rate(peer.rate),
            rate(peer.planned_rate),
            time,
        ];
        [row, namesakes.columns([&peer.id])].concat()
    }));
    text += &human::table(&rows, 2);
    for (peer, error) in transfer.peers.iter().filter_map(|peer| Some((peer, peer.error.as_ref()?))) {
        let _ = writeln!(
            text,
            "{}: {}",
            namesakes.label(&peer.name, &peer.id, peer.address.as_deref()),
            human::reason(error)
        );
    }
    text
}

fn nodes(nodes: &[NodeStatus]) -> String {
    let link = |link: LinkStatus| match link.capacity {
        Some(capacity) if link.cap == Some(capacity) => human::rate(capacity),
        Some(capacity) => format!("~{}", human::rate(capacity)),
        None => "?".into(),
    };
    let mut rows =
        vec![["node", "address", "weight", "uplink", "downlink", "version"].map(String::from).to_vec()];
    let namesakes = Namesakes::among(nodes.iter().filter(|node| !node.source).map(|node| node.name.as_str()));
    rows[0].extend(namesakes.columns(["id"]));
    rows.extend(nodes.iter().map(|node| {
        let weight = match (node.source, node.weight) {
            (true, _) => "source".into(),
            (false, 0.0) => "helper".into(),
            (false, weight) => weight.to_string(),
        };
        let up = if node.corrupt { "corrupt".into() } else { link(node.up) };
        let row = vec![
            printable(&node.name),
            human::reason(&node.address),
            weight,
            up,
            if node.source { "-".into() } else { link(node.down) },
            node.version.as_deref().map_or("-".into(), printable),
        ];
        [row, namesakes.columns([&node.id])].concat()
    }));
    let estimated = rows.iter().flat_map(|row| &row[3..5]).any(|cell| cell.starts_with(['~', '?']));
    human::table(&rows, 2)
        + if estimated {
            "~ is a measured capacity. ? is not known: it has no cap and was never full.\n"
        } else {
            ""
        }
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
