//! The status as text for people: totals, then the peers in trouble, then the rest.

use std::iter;

use ratecast_wire::{
    status::{LinkStatus, NodeStatus, PeerState, Status, TransferState, TransferStatus},
    text::printable,
};

use crate::{
    human,
    labels::Namesakes,
    table,
    trouble::{self, Judged, Kind},
};

pub(super) struct StatusText<'a> {
    status: &'a Status,
    width: usize,
    open: Vec<(&'a TransferStatus, Vec<Judged<'a>>)>,
    /// The worst first.
    troubles: Vec<TroubleLine>,
}

struct TroubleLine {
    kind: Kind,
    /// How many peers it is about.
    peers: usize,
    text: String,
}

/// How many entries of each list are shown.
#[derive(Clone, Copy)]
struct Limits {
    troubles: usize,
    transfers: usize,
    rows: usize,
}

impl<'a> StatusText<'a> {
    pub(super) fn new(status: &'a Status, width: usize) -> Self {
        let (mut open, mut troubles) = (Vec::new(), Vec::new());
        for (index, transfer) in status.transfers.iter().enumerate() {
            // The failures in a transfer that has ended stay in view until its name is sent again.
            if status.transfers[..index].iter().any(|later| later.name == transfer.name) {
                continue;
            }
            let judged = trouble::triage(transfer);
            let namesakes = Namesakes::among(transfer.peers.iter().map(|peer| peer.name.as_str()));
            for Judged { peer, trouble } in &judged {
                let Some(trouble) = trouble else { break };
                let name = namesakes.label(&peer.name, &peer.id, peer.address.as_deref());
                let (kind, file) = (trouble.kind, human::reason(&transfer.name));
                troubles.push(TroubleLine {
                    kind,
                    peers: 1,
                    text: format!("  {name} {kind} in {file}: {}", trouble.reason),
                });
            }
            if !transfer.state.has_ended() {
                open.push((transfer, judged));
            }
        }
        let is_being_sent = |name: &str| {
            open.iter().any(|(transfer, _)| transfer.name == name && transfer.state == TransferState::Running)
        };
        for item in status.items.iter().filter(|item| item.stale > 0 && !is_being_sent(&item.name)) {
            let (peers, file) = (item.stale as usize, human::reason(&item.name));
            let text = format!("  {} stale in {file}: `ratecast ls` says which", human::count(peers, "peer"));
            troubles.push(TroubleLine { kind: Kind::Stale, peers, text });
        }
        troubles.sort_by_key(|trouble| trouble.kind);
        Self { status, width, open, troubles }
    }

    pub(super) fn whole(&self) -> String {
        self.render(Limits { troubles: usize::MAX, transfers: usize::MAX, rows: usize::MAX })
    }

    /// As much as fits in `lines`. The tables give way first, and then the longer of the other two lists.
    pub(super) fn within(&self, lines: usize) -> String {
        let mut limits = Limits {
            troubles: self.troubles.len().min(lines),
            transfers: self.open.len().min(lines),
            rows: lines,
        };
        loop {
            let text = self.render(limits);
            let limit = match limits {
                _ if text.lines().count() <= lines => return text,
                Limits { rows: 1.., .. } => &mut limits.rows,
                Limits { troubles: 0..=1, transfers: 0, .. } => return text,
                Limits { troubles, transfers, .. } if troubles > 2 * transfers => &mut limits.troubles,
                _ => &mut limits.transfers,
            };
            *limit -= 1;
        }
    }

    fn render(&self, limits: Limits) -> String {
        let mut parts = vec![
            self.totals() + &self.list(&self.troubles, limits.troubles, |trouble| self.line(&trouble.text)),
        ];
        let transfers = self.open.iter().take(limits.transfers);
        parts.extend(transfers.map(|(transfer, judged)| self.transfer(transfer, judged, limits.rows)));
        let ended: Vec<_> =
            self.status.transfers.iter().filter(|transfer| transfer.state.has_ended()).collect();
        if self.status.nodes.is_empty() {
            parts.push(self.line("No peer has joined. Run `ratecast peer` on each machine."));
        } else if limits.rows > 0 {
            parts.push(self.nodes(limits.rows));
        }
        if !ended.is_empty() && limits.rows > 0 {
            let list = self.list(&ended, limits.rows, |transfer| self.line(&ended_transfer(transfer)));
            parts.push(format!("Ended, the latest first:\n{list}"));
        }
        let longest_list = self
            .open
            .iter()
            .map(|(_, judged)| judged.len())
            .chain([self.status.nodes.len(), ended.len()])
            .max();
        if longest_list > Some(limits.rows)
            || self.troubles.len() > limits.troubles
            || self.open.len() > limits.transfers
        {
            parts.push(self.line("`ratecast status --full` shows the rest."));
        }
        parts.join("\n")
    }

    fn line(&self, sentence: &str) -> String {
        table::wrap(sentence, self.width)
    }

    fn list<T>(&self, items: &[T], most: usize, show: impl Fn(&T) -> String) -> String {
        items.iter().take(most).map(show).collect::<String>() + &more(items.len(), most)
    }

    fn totals(&self) -> String {
        let peers = human::count(self.status.nodes.iter().filter(|node| !node.source).count(), "peer");
        let open = match self.open.len() {
            0 => "No transfer is open".into(),
            count => format!("{} open", human::count(count, "transfer")),
        };
        let kinds = self.troubles.iter().flat_map(|trouble| iter::repeat_n(trouble.kind, trouble.peers));
        let trouble = match trouble::tally(kinds).join(", ") {
            tally if tally.is_empty() => tally,
            tally => format!(" Trouble: {tally}."),
        };
        let off = match self.status.absent.len() {
            0 => String::new(),
            count => format!(", {count} off"),
        };
        self.line(&format!("{peers} on{off}. {open}.{trouble}"))
    }

    fn transfer(&self, transfer: &TransferStatus, judged: &[Judged<'_>], most: usize) -> String {
        let (name, size) = (human::reason(&transfer.name), human::size(transfer.bytes));
        let mut text =
            self.line(&format!("{name} ({size}), transfer {}, policy {}", transfer.id, transfer.policy));
        let totals = trouble::totals(judged);
        text += &self.line(&match (transfer.state, &transfer.bottleneck) {
            (TransferState::Waiting, _) => format!("Waiting for {}.", human::awaited(transfer)),
            (TransferState::Serving, _) => format!("{totals}. It stays open for peers that join later."),
            _ => {
                format!("{totals}. Running for {}, epoch {}.", human::time(transfer.seconds), transfer.epochs)
            }
        });
        if let Some(bottleneck) = &transfer.bottleneck {
            text += &self.line(&format!("Bottleneck: {bottleneck}."));
        }
        if judged.is_empty() || most == 0 {
            return text;
        }

        let namesakes = Namesakes::among(transfer.peers.iter().map(|peer| peer.name.as_str()));
        let mut rows = vec![["peer", "state", "done", "rate", "planned", "time"].map(String::from).to_vec()];
        rows[0].extend(namesakes.columns(["id"]));
        let row =
            |judged: &Judged<'_>| [peer_row(transfer, judged), namesakes.columns([&judged.peer.id])].concat();
        rows.extend(judged.iter().take(most).map(row));
        text + &table::lay_out(&rows, 2, self.width) + &more(judged.len(), most)
    }

    fn nodes(&self, most: usize) -> String {
        let nodes = &self.status.nodes;
        let namesakes =
            Namesakes::among(nodes.iter().filter(|node| !node.source).map(|node| node.name.as_str()));
        let mut rows =
            vec![["node", "address", "weight", "uplink", "downlink", "version"].map(String::from).to_vec()];
        rows.extend(nodes.iter().take(most).map(node_row));
        let is_estimated = rows.iter().flat_map(|row| &row[3..5]).any(|cell| cell.starts_with(['~', '?']));
        for (row, id) in
            rows.iter_mut().zip(["id"].into_iter().chain(nodes.iter().map(|node| node.id.as_str())))
        {
            row.splice(2..2, namesakes.columns([id]));
        }
        let mut text = table::lay_out(&rows, 2, self.width) + &more(nodes.len(), most);
        if is_estimated {
            text += &self.line("~ is a measured capacity. ? is not known: it has no cap and was never full.");
        }
        text
    }
}

fn more(count: usize, most: usize) -> String {
    if count > most { format!("  … and {} more\n", count - most) } else { String::new() }
}

fn ended_transfer(transfer: &TransferStatus) -> String {
    let how = match &transfer.error {
        Some(error) => format!("failed: {}", human::reason(error)),
        None => format!("done in {}", human::time(transfer.seconds)),
    };
    format!("  {} ({}) {how}", human::reason(&transfer.name), human::size(transfer.bytes))
}

fn peer_row(transfer: &TransferStatus, judged: &Judged<'_>) -> Vec<String> {
    let peer = judged.peer;
    let percent = (100 * u128::from(peer.held_bytes)).checked_div(transfer.bytes.into()).unwrap_or(100);
    let is_moving = matches!(peer.state, PeerState::Receiving | PeerState::Helping);
    let rate = |bits| if is_moving { human::rate(bits) } else { "-".into() };
    let time = match (peer.seconds, peer.eta_seconds) {
        (Some(seconds), _) => human::time(seconds),
        (None, Some(eta)) => format!("{} left", human::time(eta)),
        (None, None) => "-".into(),
    };
    let state = human::peer_state(transfer, peer).into();
    vec![printable(&peer.name), state, format!("{percent}%"), rate(peer.rate), rate(peer.planned_rate), time]
}

fn node_row(node: &NodeStatus) -> Vec<String> {
    let link = |link: LinkStatus| match link.capacity {
        Some(capacity) if link.cap == Some(capacity) => human::rate(capacity),
        Some(capacity) => format!("~{}", human::rate(capacity)),
        None => "?".into(),
    };
    let weight = match (node.source, node.weight) {
        (true, _) => "source".into(),
        (false, 0.0) => "helper".into(),
        (false, weight) => weight.to_string(),
    };
    vec![
        printable(&node.name),
        human::reason(&node.address),
        weight,
        if node.corrupt { "corrupt".into() } else { link(node.up) },
        if node.source { "-".into() } else { link(node.down) },
        node.version.as_deref().map_or("-".into(), printable),
    ]
}

#[cfg(test)]
mod tests {
    use ratecast_wire::fleet::Spread;

    use super::*;

    #[test]
    fn any_number_of_transfers_fits_a_screen_with_the_worst_trouble_in_view() {
        let item = |name: &str| Spread { name: name.into(), kept: false, current: 1, stale: 3, missing: 0 };
        for count in [1, 3, 64] {
            let transfer = |number| TransferStatus {
                name: format!("app-{number}"),
                ..trouble::tests::troubled_transfer()
            };
            let items = vec![item("app-0"), item("tools")];
            let status = Status { transfers: (0..count).map(transfer).collect(), items, ..Status::default() };
            let text = StatusText::new(&status, 80);
            let screen = text.within(23);
            assert!(screen.lines().count() <= 23 && screen.contains("--full"), "{screen}");
            assert!(
                screen.contains("  gpu-199 failed in app-0") && screen.contains("app-0 (9 B)"),
                "{screen}"
            );
            let whole = text.whole();
            assert!(
                whole.lines().all(|line| line.chars().count() <= 80) && !whole.contains("--full"),
                "{whole}"
            );
            assert!(whole.contains("3 peers stale in tools") && !whole.contains("stale in app-0"), "{whole}");
        }
    }
}
