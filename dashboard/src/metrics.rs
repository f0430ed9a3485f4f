//! A status in Prometheus's text format. Names and labels are a promise: see `docs/monitoring.md`.

use std::fmt::{Display, Write};

use ratecast_wire::{
    status::{NodeStatus, PeerState, Status, TransferState, TransferStatus},
    text::printable,
};

pub(crate) const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

const OPEN_STATES: [(TransferState, &str); 3] = [
    (TransferState::Waiting, "waiting"),
    (TransferState::Running, "running"),
    (TransferState::Serving, "serving"),
];
const PEER_STATES: [PeerState; 7] = [
    PeerState::Preparing,
    PeerState::Receiving,
    PeerState::Helping,
    PeerState::Finishing,
    PeerState::Done,
    PeerState::Vanished,
    PeerState::Failed,
];

pub(crate) fn render(status: &Status) -> String {
    let mut page = Page::default();
    page.family("ratecast_build_info", "gauge", "The coordinator's version. Always 1.");
    page.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    nodes(&mut page, &status.nodes);
    let open: Vec<_> = status.transfers.iter().filter(|transfer| !transfer.state.has_ended()).collect();
    transfers(&mut page, &open);
    fleet(&mut page, status);
    page.text
}

fn fleet(page: &mut Page, status: &Status) {
    page.family("ratecast_absent_peers", "gauge", "Known peers that are off.");
    page.sample(&[], status.absent.len());
    page.family(
        "ratecast_absent_peer_last_seen_timestamp_seconds",
        "gauge",
        "When a known peer that is off was last on.",
    );
    for peer in &status.absent {
        page.sample(&[("node", &peer.id), ("name", &printable(&peer.name))], peer.last_seen.0);
    }
    page.family(
        "ratecast_file_peers",
        "gauge",
        "Known peers, by how their copy compares with the latest version.",
    );
    for item in &status.items {
        for (state, count) in [("current", item.current), ("stale", item.stale), ("missing", item.missing)] {
            page.sample(&[("file", &item.name), ("state", state)], count);
        }
    }
    page.family(
        "ratecast_file_kept",
        "gauge",
        "1 if peers catch up on a name by themselves, and otherwise 0.",
    );
    for item in &status.items {
        page.sample(&[("file", &item.name)], u8::from(item.kept));
    }
}

fn nodes(page: &mut Page, nodes: &[NodeStatus]) {
    page.family("ratecast_nodes", "gauge", "Connected nodes.");
    for (source, role) in [(false, "peer"), (true, "source")] {
        page.sample(&[("role", role)], nodes.iter().filter(|node| node.source == source).count());
    }
    page.family("ratecast_node_bytes_per_second", "gauge", "A connected node's present throughput.");
    for node in nodes {
        let name = printable(&node.name);
        for (direction, link) in [("up", node.up), ("down", node.down)] {
            page.sample(&[("node", &node.id), ("name", &name), ("direction", direction)], link.rate / 8);
        }
    }
}

fn transfers(page: &mut Page, open: &[&TransferStatus]) {
    page.family("ratecast_transfers", "gauge", "Open transfers.");
    for (state, word) in OPEN_STATES {
        page.sample(&[("state", word)], open.iter().filter(|transfer| transfer.state == state).count());
    }
    page.family("ratecast_transfer_size_bytes", "gauge", "The file data in an open transfer.");
    for transfer in open {
        page.sample(&[("transfer", &transfer.id), ("file", &transfer.name)], transfer.bytes);
    }
    page.family("ratecast_transfer_epochs_total", "counter", "Allocations that an open transfer has had.");
    for transfer in open {
        page.sample(&[("transfer", &transfer.id)], transfer.epochs);
    }
    page.family("ratecast_transfer_peers", "gauge", "The peers of an open transfer.");
    for transfer in open {
        for state in PEER_STATES {
            let count = transfer.peers.iter().filter(|peer| peer.state == state).count();
            page.sample(&[("transfer", &transfer.id), ("state", state.as_str())], count);
        }
    }
    page.family("ratecast_peer_held_bytes", "gauge", "How much of an open transfer a peer holds.");
    for transfer in open {
        for peer in &transfer.peers {
            let name = printable(&peer.name);
            page.sample(&[("transfer", &transfer.id), ("node", &peer.id), ("name", &name)], peer.held_bytes);
        }
    }
}

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    /// Begins the metric that the next samples belong to.
    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.family = name;
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "{}{labels} {value}", self.family);
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::status::LinkStatus;

    use super::*;

    #[test]
    fn a_name_stays_inside_its_label() {
        let node = NodeStatus {
            id: "0a".into(),
            name: "a\"} 1\nb\\".into(),
            source: false,
            address: String::new(),
            weight: 1.0,
            up: LinkStatus { rate: 800, ..LinkStatus::default() },
            down: LinkStatus::default(),
            corrupt: false,
            version: None,
        };
        let text = render(&Status { nodes: vec![node], ..Status::default() });
        let expected =
            r#"ratecast_node_bytes_per_second{node="0a",name="a\"} 1\\nb\\\\",direction="up"} 100"#;
        assert!(text.lines().any(|line| line == expected), "{text}");
    }

    #[test]
    fn the_docs_list_exactly_the_metrics_that_are_served() {
        let text = render(&Status::default());
        let served: Vec<_> = text
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ratecast_")?.split(' ').next())
            .collect();
        let docs = include_str!("../../docs/monitoring.md").lines();
        let listed: Vec<_> =
            docs.filter_map(|line| line.strip_prefix("| `ratecast_")?.split('`').next()).collect();
        assert_eq!(served, listed);
    }
}
