//! The last word of `send`.

use anyhow::anyhow;
use ratecast_wire::{
    fleet::KnownPeer,
    status::{PeerState, PeerStatus, TransferStatus},
    text::printable,
};
use serde::Serialize;

use crate::{exit::BadInput, fleet, human, labels::Namesakes, table, terminal};

/// The lines of a terminal that the table leaves for the rest of the report.
const LINES_BESIDE_ROWS: usize = 8;

#[derive(Serialize, Default)]
struct Report<'a> {
    ok: bool,
    error: Option<String>,
    transfer: Option<&'a str>,
    file: Option<&'a str>,
    policy: Option<&'a str>,
    bytes: u64,
    packed_bytes: Option<u64>,
    weighted_mean_seconds: Option<f64>,
    planned_seconds: Option<f64>,
    bound_seconds: Option<f64>,
    epochs: u32,
    /// The names and globs of `--to` that no peer matched.
    unmatched: &'a [String],
    /// The known peers that it was meant for, and that were off.
    absent: &'a [KnownPeer],
    peers: Vec<PeerReport<'a>>,
}

#[derive(Serialize)]
struct PeerReport<'a> {
    name: &'a str,
    id: &'a str,
    address: Option<&'a str>,
    weight: f64,
    /// A helper is never waited for, so it is always ok.
    ok: bool,
    error: Option<&'a str>,
    seconds: Option<f64>,
    planned_seconds: Option<f64>,
    from_source_bytes: u64,
    from_peers_bytes: u64,
    repair_symbols: u64,
    wasted_bytes: u64,
    reused_bytes: u64,
    needed_bytes: Option<u64>,
    set_aside: Option<&'a str>,
    corrupt: bool,
}

/// Prints a report of each transfer as it was last seen, and returns the command's result.
pub(super) fn conclude(
    mut statuses: Vec<Option<TransferStatus>>,
    result: anyhow::Result<()>,
    json: bool,
    keep: bool,
) -> anyhow::Result<()> {
    if result.as_ref().is_err_and(|error| error.is::<BadInput>()) {
        return result;
    }
    statuses.resize(statuses.len().max(1), None);
    // Scripts read the last line, so a failure comes last.
    statuses.sort_by_key(|status| status.as_ref().is_some_and(|status| status.error.is_some()));
    let mut failures = Vec::new();
    for status in &statuses {
        let own =
            status.as_ref().and_then(|status| Some((&status.name, human::reason(status.error.as_ref()?))));
        let error = result.as_ref().err().map(ToString::to_string).or(own.clone().map(|(_, error)| error));
        print(status.as_ref(), error, json, keep);
        failures.extend(
            own.map(|(name, error)| if statuses.len() > 1 { format!("{name}: {error}") } else { error }),
        );
    }
    result.and_then(|()| if failures.is_empty() { Ok(()) } else { Err(anyhow!(failures.join("; "))) })
}

fn print(status: Option<&TransferStatus>, error: Option<String>, json: bool, keep: bool) {
    let cause = error.clone().unwrap_or_default();
    let mut report = Report { ok: error.is_none(), error, ..Report::default() };
    if let Some(status) = status {
        report = Report {
            transfer: Some(&status.id),
            file: Some(&status.name),
            policy: Some(&status.policy),
            bytes: status.bytes,
            packed_bytes: status.packed_bytes,
            weighted_mean_seconds: status.weighted_mean_seconds,
            planned_seconds: status.planned_seconds,
            bound_seconds: status.bound_seconds,
            epochs: status.epochs,
            unmatched: &status.unmatched,
            absent: &status.absent,
            peers: status.peers.iter().map(|peer| PeerReport::of(peer, &cause)).collect(),
            ..report
        };
    }

    if json {
        terminal::event("report", &report);
    } else if !report.peers.is_empty() {
        terminal::result(report.text());
    }
    let namesakes = report.namesakes();
    for peer in report.peers.iter().filter(|peer| !peer.ok) {
        terminal::note(format_args!(
            "{}: {}",
            namesakes.label(peer.name, peer.id, peer.address),
            human::reason(peer.error.unwrap_or_default())
        ));
    }
    let is_kept = keep && report.peers.iter().any(|peer| peer.seconds.is_some());
    fleet::warn_of_absent(report.file.unwrap_or_default(), report.absent, is_kept);
}

impl<'a> PeerReport<'a> {
    fn of(peer: &'a PeerStatus, cause: &'a str) -> Self {
        let ok = peer.state == PeerState::Done || peer.weight == 0.0;
        Self {
            name: &peer.name,
            id: &peer.id,
            address: peer.address.as_deref(),
            weight: peer.weight,
            ok,
            error: peer.error.as_deref().or((!ok).then_some(cause)),
            seconds: peer.seconds,
            planned_seconds: peer.planned_seconds,
            from_source_bytes: peer.from_source_bytes,
            from_peers_bytes: peer.from_peers_bytes,
            repair_symbols: peer.repair_symbols,
            wasted_bytes: peer.wasted_bytes,
            reused_bytes: peer.reused_bytes,
            needed_bytes: peer.needed_bytes,
            set_aside: peer.set_aside.as_deref(),
            corrupt: peer.corrupt,
        }
    }
}

impl Report<'_> {
    fn namesakes(&self) -> Namesakes<'_> {
        Namesakes::among(self.peers.iter().map(|peer| peer.name))
    }

    fn text(&self) -> String {
        let namesakes = self.namesakes();
        let time = |seconds: Option<f64>| seconds.map_or("-".into(), human::time);
        let mut rows = vec![
            ["peer", "result", "time", "planned", "from source", "from peers"].map(String::from).to_vec(),
        ];
        // What tells namesakes apart stays beside the name, in case the table has to be split.
        rows[0].splice(2..2, namesakes.columns(["id", "address"]));
        let mut peers: Vec<_> = self.peers.iter().collect();
        peers.sort_by_key(|peer| peer.ok);
        let most = table::height().map_or(usize::MAX, |lines| lines.saturating_sub(LINES_BESIDE_ROWS).max(1));
        let hidden = peers.split_off(most.min(peers.len())).len();
        let more = if hidden > 0 { format!("… and {hidden} more\n") } else { String::new() };
        rows.extend(peers.iter().map(|peer| {
            let result = match (peer.ok, peer.weight > 0.0) {
                (true, true) => "verified",
                (true, false) => "helped",
                (false, _) => "FAILED",
            };
            let bytes = [peer.from_source_bytes, peer.from_peers_bytes].map(human::size);
            [printable(peer.name), result.into()]
                .into_iter()
                .chain(namesakes.columns([peer.id, peer.address.unwrap_or("-")]))
                .chain([time(peer.seconds), time(peer.planned_seconds)])
                .chain(bytes)
                .collect()
        }));

        let receivers = || self.peers.iter().filter(|peer| peer.weight > 0.0);
        let (file, size) = (self.file.unwrap_or_default(), human::size(self.bytes));
        let have = receivers().filter(|peer| peer.seconds.is_some()).count();
        let mut text = format!(
            "{}{more}\n{file} ({size}) is on {have} of {}.",
            human::table(&rows, 2),
            human::count(receivers().count(), "peer")
        );
        if let Some(mean) = self.weighted_mean_seconds {
            let planned = self
                .planned_seconds
                .map_or(String::new(), |planned| format!(", planned {}", human::time(planned)));
            text += &format!("\nWeighted mean time {}{planned}.", human::time(mean));
        }
        text
    }
}
