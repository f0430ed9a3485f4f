//! What a source shows of a transfer while it runs.

use std::collections::BTreeMap;

use console::Term;
use ratecast_wire::{
    status::{PeerState, PeerStatus, TransferState, TransferStatus},
    text::printable,
};
use serde_json::json;

use crate::{
    human,
    labels::Namesakes,
    terminal::{self, Bar},
    trouble::{self, Kind},
};

/// The lines of the terminal that bars leave free for notes.
const SPARE_LINES: usize = 8;

pub(super) struct View {
    json: bool,
    /// Whether peers are announced here, rather than by a coordinator in this process.
    announces: bool,
    /// How many views share the terminal.
    sharing: usize,
    status: Option<TransferStatus>,
    bars: Vec<Bar>,
}

pub(super) fn joined(json: bool, name: &str) {
    if json {
        terminal::event("joined", json!({ "name": name }));
    }
}

/// Says why the transfer is plain: because of these peers, or with no names because of the coordinator.
pub(super) fn held_back(peers: &[String]) {
    const NAMES_SHOWN: usize = 8;
    let mut names: Vec<String> = peers.iter().take(NAMES_SHOWN).map(printable).collect();
    names.extend((peers.len() > NAMES_SHOWN).then(|| format!("{} more", peers.len() - NAMES_SHOWN)));
    let who = if peers.is_empty() { "the coordinator".into() } else { names.join(", ") };
    tracing::warn!(
        "everything is sent whole, without compression, holes, hard links or --archive, until ratecast is upgraded on {who}"
    );
}

impl View {
    pub(super) fn new(json: bool, announces: bool, sharing: usize) -> Self {
        Self { json, announces, sharing, status: None, bars: Vec::new() }
    }

    pub(super) fn status(&self) -> Option<&TransferStatus> {
        self.status.as_ref()
    }

    pub(super) fn into_status(self) -> Option<TransferStatus> {
        self.status
    }

    pub(super) fn update(&mut self, status: TransferStatus) {
        let old = self.status.take();
        if status.state == TransferState::Waiting {
            if old.is_none_or(|old| old.waiting_for != status.waiting_for) {
                terminal::note(format_args!("{}: waiting for {}", status.name, human::awaited(&status)));
            }
        } else if !status.peers.is_empty() && status.waiting_for == 0 {
            if old.as_ref().is_none_or(|old| old.peers.is_empty()) {
                let receivers =
                    human::count(status.peers.iter().filter(|peer| peer.weight > 0.0).count(), "peer");
                terminal::note(format_args!(
                    "sending {} ({}) to {receivers}",
                    status.name,
                    human::size(status.bytes)
                ));
                for pattern in &status.unmatched {
                    tracing::warn!("--to {} matches no peer that is on", printable(pattern));
                }
            }
            let before: BTreeMap<&str, &PeerStatus> =
                old.iter().flat_map(|old| &old.peers).map(|peer| (peer.id.as_str(), peer)).collect();
            let namesakes = Namesakes::among(status.peers.iter().map(|peer| peer.name.as_str()));
            for peer in &status.peers {
                let name = namesakes.label(&peer.name, &peer.id, peer.address.as_deref());
                self.tell_changes(&status, &name, before.get(peer.id.as_str()).copied(), peer);
            }
            if self.json {
                let peers: Vec<_> = status
                    .peers
                    .iter()
                    .map(|peer| json!({ "name": peer.name, "id": peer.id, "held_bytes": peer.held_bytes }))
                    .collect();
                terminal::event(
                    "progress",
                    json!({ "transfer": status.id, "seconds": status.seconds, "epoch": status.epochs, "peers": peers }),
                );
            }
        }
        self.draw(&status);
        self.status = Some(status);
    }

    fn tell_changes(
        &self,
        status: &TransferStatus,
        name: &str,
        before: Option<&PeerStatus>,
        peer: &PeerStatus,
    ) {
        if before.is_none() && self.announces {
            joined(self.json, &peer.name);
        }
        if let Some(seconds) = peer.seconds.filter(|_| before.is_none_or(|before| before.seconds.is_none())) {
            if self.json {
                terminal::event(
                    "complete",
                    json!({ "transfer": status.id, "file": status.name, "name": peer.name, "id": peer.id, "seconds": seconds }),
                );
            }
            if !terminal::draws_bars() {
                terminal::note(format_args!("{name} has {} after {}", status.name, human::time(seconds)));
            }
        }
        if let Some(place) = &peer.set_aside
            && before.is_none_or(|before| before.set_aside != peer.set_aside)
        {
            terminal::note(format_args!(
                "{name} had files of its own in {}, and moved them to {}",
                status.name,
                printable(place)
            ));
        }
        if peer.corrupt && before.is_none_or(|before| !before.corrupt) {
            terminal::note(format_args!("{name} sent corrupt symbols, and does not relay for now"));
        }
        if status.state.has_ended() || before.is_some_and(|before| before.state == peer.state) {
            return;
        }
        match (peer.state, &peer.error) {
            (PeerState::Vanished, _) if peer.weight > 0.0 => {
                terminal::note(format_args!("{name} has vanished; waiting for it to come back"))
            }
            (state, None)
                if state != PeerState::Done
                    && before.is_some_and(|before| before.state == PeerState::Failed) =>
            {
                terminal::note(format_args!("{name} is trying again"))
            }
            (_, Some(error)) => terminal::note(format_args!("{name} failed: {}", human::reason(error))),
            _ => {}
        }
    }

    /// A bar for the whole, and then for as many peers as fit, those in trouble first.
    fn draw(&mut self, status: &TransferStatus) {
        if status.state != TransferState::Running || !terminal::draws_bars() {
            return self.bars.clear();
        }
        let lines = usize::from(Term::stderr().size().0).saturating_sub(SPARE_LINES) / self.sharing;
        let rows = bar_rows(status, lines.max(1), self.sharing > 1);
        self.bars.resize_with(rows.len(), Bar::new);
        for (bar, row) in self.bars.iter().zip(rows) {
            bar.show(row.label, row.done, row.total, row.remark);
        }
    }
}

struct BarRow<'a> {
    label: &'a str,
    done: u64,
    total: u64,
    remark: String,
}

/// At most `most` bars. The one for the whole is `named` after the transfer if others are on the screen too.
fn bar_rows(status: &TransferStatus, most: usize, named: bool) -> Vec<BarRow<'_>> {
    let mut judged = trouble::triage(status);
    judged.retain(|judged| judged.peer.weight > 0.0);
    let whole = (named || judged.len() > 1).then(|| BarRow {
        label: if named { &status.name } else { "all peers" },
        done: judged.iter().map(|judged| judged.peer.held_bytes).sum(),
        total: status.bytes * judged.len() as u64,
        remark: trouble::totals(&judged),
    });
    let peers = judged.iter().map(|judged| {
        let peer = judged.peer;
        let remark = match (judged.kind(), peer.state, peer.seconds, peer.eta_seconds) {
            (Some(Kind::Slow), ..) => format!("slow, {}", human::rate(peer.rate)),
            (Some(kind), ..) => kind.to_string(),
            (_, PeerState::Done, Some(seconds), _) => format!("done in {}", human::time(seconds)),
            (_, PeerState::Receiving, _, Some(eta)) => {
                let pace = match peer.rate {
                    0 => human::peer_state(status, peer).into(),
                    rate => human::rate(rate),
                };
                format!("{pace}, {} left", human::time(eta))
            }
            _ => human::peer_state(status, peer).into(),
        };
        BarRow { label: &peer.name, done: peer.held_bytes, total: status.bytes, remark }
    });
    whole.into_iter().chain(peers).take(most).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bars_of_a_large_swarm_are_its_total_and_then_its_trouble() {
        let transfer = trouble::tests::troubled_transfer();
        let labels = |named| bar_rows(&transfer, 3, named).iter().map(|row| row.label).collect::<Vec<_>>();
        assert_eq!(labels(false), ["all peers", "gpu-199", "gpu-198"]);
        assert_eq!(labels(true)[0], "app");
    }
}
