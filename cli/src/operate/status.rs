//! `ratecast status`.

use std::{fmt::Write, time::Duration};

use console::Term;
use ratecast_proto::{
    status::{LinkStatus, NodeStatus, PeerState, Status, TransferState, TransferStatus},
    text::printable,
};

use super::Operator;
use crate::{
    exit::Interrupted,
    flags::{Json, TicketFlags},
    human,
    signals::Signals,
    terminal,
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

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
            print(&status?, &args);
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
        let rows = usize::from(screen.size().0).saturating_sub(1);
        let _ = screen.clear_screen();
        text.lines().take(rows).for_each(terminal::result);
    } else {
        terminal::result(if args.watch { &text } else { text.trim_end() });
    }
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
        true => "No peer has joined.\n".into(),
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
            writeln!(text, "Waiting for {} to join.", human::count(transfer.waiting_for as usize, "peer"))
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
        vec![
            printable(&peer.name),
            peer.state.as_str().into(),
            format!("{percent}%"),
            rate(peer.rate),
            rate(peer.planned_rate),
            time,
        ]
    }));
    text += &human::table(&rows, 2);
    for (peer, error) in transfer.peers.iter().filter_map(|peer| Some((peer, peer.error.as_ref()?))) {
        let _ = writeln!(text, "{}: {}", printable(&peer.name), human::reason(error));
    }
    text
}

fn nodes(nodes: &[NodeStatus]) -> String {
    let link = |link: LinkStatus| match link.capacity {
        Some(capacity) if link.cap == Some(capacity) => human::rate(capacity),
        Some(capacity) => format!("~{}", human::rate(capacity)),
        None => "?".into(),
    };
    let mut rows = vec![["node", "address", "weight", "uplink", "downlink"].map(String::from).to_vec()];
    rows.extend(nodes.iter().map(|node| {
        let weight = match (node.source, node.weight) {
            (true, _) => "source".into(),
            (false, 0.0) => "helper".into(),
            (false, weight) => weight.to_string(),
        };
        let up = if node.corrupt { "corrupt".into() } else { link(node.up) };
        vec![
            printable(&node.name),
            human::reason(&node.address),
            weight,
            up,
            if node.source { "-".into() } else { link(node.down) },
        ]
    }));
    let estimated = rows.iter().flat_map(|row| &row[3..]).any(|cell| cell.starts_with(['~', '?']));
    human::table(&rows, 2)
        + if estimated { "~ is measured, and ? has no cap and has never been full.\n" } else { "" }
}
