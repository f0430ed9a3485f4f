//! Figures and tables for people to read.

use ratecast_wire::{
    status::{PeerState, PeerStatus, TransferStatus},
    text::printable,
};

use crate::table;

/// Bytes in three digits or so: `48.0 MB`.
pub(crate) fn size(bytes: u64) -> String {
    scaled(bytes, "B")
}

/// Bits a second in three digits or so: `2.50 Mbit/s`.
pub(crate) fn rate(bits: u64) -> String {
    scaled(bits, "bit/s")
}

/// A time: `0.25 s`, `12.3 s`, `4 min 05 s`, `2 h 10 min`.
pub(crate) fn time(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match seconds {
        ..9.995 => format!("{seconds:.2} s"),
        ..99.95 => format!("{seconds:.1} s"),
        ..3599.5 => format!("{} min {:02} s", whole / 60, whole % 60),
        _ => format!("{} h {:02} min", whole / 3600, whole / 60 % 60),
    }
}

/// `1 peer`, `2 peers`.
pub(crate) fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Where `peer` stands. One that the plan serves only after others is `queued`, so that it does not look stuck.
pub(crate) fn peer_state(transfer: &TransferStatus, peer: &PeerStatus) -> &'static str {
    let idle = peer.state == PeerState::Receiving && peer.planned_rate == 0 && peer.rate == 0;
    match idle && transfer.peers.iter().any(|other| other.planned_rate > 0) {
        true => "queued",
        false => peer.state.as_str(),
    }
}

/// A sentence from another node, made safe for a terminal. Names in it are escaped already, and stay as they are.
pub(crate) fn reason(text: &str) -> String {
    text.split('\\').map(printable).collect::<Vec<_>>().join("\\")
}

/// What a transfer that has not started is waiting for, as in "1 peer to join; here so far: a, b".
pub(crate) fn awaited(transfer: &TransferStatus) -> String {
    const MOST_NAMED: usize = 8;
    let list = |names: &[String]| match names.split_at_checked(MOST_NAMED) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", reason(&first.join(", ")), rest.len()),
        _ => reason(&names.join(", ")),
    };
    let mut text = format!("{} to join", count(transfer.waiting_for as usize, "peer"));
    if !transfer.joined.is_empty() {
        text += &format!("; here so far: {}", list(&transfer.joined));
    }
    if !transfer.unmatched.is_empty() {
        text += &format!("; no peer that is on matches {}", list(&transfer.unmatched));
    }
    text
}

/// Rows as aligned lines that fit the terminal. The first `left` columns are aligned left, and the others right.
pub(crate) fn table(rows: &[Vec<String>], left: usize) -> String {
    table::lay_out(rows, left, table::width())
}

fn scaled(amount: u64, unit: &str) -> String {
    let mut value = amount as f64;
    for prefix in ["", "k", "M", "G", "T", "P"] {
        let decimals = match value {
            _ if prefix.is_empty() => 0,
            ..9.995 => 2,
            ..99.95 => 1,
            _ => 0,
        };
        if value < 999.5 {
            return format!("{value:.decimals$} {prefix}{unit}");
        }
        value /= 1000.0;
    }
    format!("{value:.1} E{unit}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_round_into_the_next_unit() {
        assert_eq!(
            [0, 999, 1000, 48_000_000, 999_999].map(size),
            ["0 B", "999 B", "1.00 kB", "48.0 MB", "1.00 MB"]
        );
        assert_eq!([0.254, 9.999, 119.6, 7800.0].map(time), ["0.25 s", "10.0 s", "2 min 00 s", "2 h 10 min"]);
    }
}
