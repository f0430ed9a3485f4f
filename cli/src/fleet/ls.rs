//! `ratecast ls`.

use std::{fmt::Write, time::SystemTime};

use ratecast_wire::{
    control::{ToCoordinator, ToNode},
    fleet::{CopyState, Item, ItemPeer, Listing, Timestamp},
    text::printable,
};

use super::{ask, some_of, unanswered};
use crate::{
    flags::{Json, TicketFlags},
    human,
    labels::Namesakes,
    terminal,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Show only this name, or the names that this glob matches. A single name is shown peer by peer
    name: Option<String>,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let request = ToCoordinator::List { name: args.name.clone() };
    let ToNode::Listing { listing } = ask(args.ticket.required(None)?, request).await? else {
        return Err(unanswered());
    };
    match args.output.json {
        true => terminal::event("ls", &listing),
        false => terminal::result(text(&listing, args.name.is_some(), SystemTime::now().into())),
    }
    Ok(())
}

/// Enough of a version's id to tell it from the others.
pub(super) fn short_id(content: &str) -> String {
    printable(content.chars().take(8).collect::<String>())
}

fn text(listing: &Listing, by_name: bool, now: Timestamp) -> String {
    let namesakes = Namesakes::among(listing.peers.iter().map(|peer| peer.name.as_str()));
    let mut text = match &listing.items[..] {
        [] if by_name => "Nothing of that name has been sent.\n".into(),
        [] => "Nothing has been sent yet.\n".into(),
        [item] if by_name => totals(listing, now) + "\n" + &peer_table(listing, item, &namesakes),
        items => {
            let trouble: String = items.iter().map(|item| trouble(listing, item, &namesakes)).collect();
            totals(listing, now) + if trouble.is_empty() { "" } else { "\n" } + &trouble
        }
    };

    let off: Vec<_> = listing.peers.iter().filter(|peer| !peer.online).collect();
    let _ = write!(text, "\n{}", human::count(listing.peers.len(), "known peer"));
    if !off.is_empty() {
        let names = off.iter().map(|peer| {
            format!("{} (for {})", namesakes.label(&peer.name, &peer.id, None), age(peer.last_seen, now))
        });
        let _ = write!(text, ", {} off: {}", off.len(), some_of(names));
    }
    text
}

/// A row for each name.
fn totals(listing: &Listing, now: Timestamp) -> String {
    let heading = ["name", "version", "kept", "size", "age", "current", "stale", "missing"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    for item in &listing.items {
        let mut counts = [0_usize; 3];
        listing.peers_of(item).for_each(|peer| counts[peer.state as usize] += 1);
        let counts =
            [CopyState::Current, CopyState::Stale, CopyState::Missing].map(|state| counts[state as usize]);
        let kept = if item.kept { "yes" } else { "no" };
        let (name, version) = (human::reason(&item.name), short_id(&item.content));
        let cells = [name, version, kept.into(), human::size(item.bytes), age(item.sent_at, now)];
        rows.push(cells.into_iter().chain(counts.map(|count| count.to_string())).collect());
    }
    human::table(&rows, 3)
}

/// A line for each way in which peers fall short of `item`.
fn trouble(listing: &Listing, item: &Item, namesakes: &Namesakes<'_>) -> String {
    let line = |what: &str, picks: fn(&ItemPeer<'_>) -> bool| {
        let peers: Vec<_> = listing.peers_of(item).filter(picks).collect();
        let label = |peer: &ItemPeer<'_>| {
            namesakes.label(peer.name, peer.id, None) + if peer.online { "" } else { " (off)" }
        };
        match peers.is_empty() {
            true => String::new(),
            false => format!("{} {what} {}\n", human::reason(&item.name), some_of(peers.iter().map(label))),
        }
    };
    match item.deleting {
        true => line("is yet to be deleted on", |_| true),
        false => [
            line("has an error, which `ls NAME` shows, on", |peer| peer.error.is_some()),
            line("is stale on", |peer| peer.state == CopyState::Stale),
            line("is missing on", |peer| peer.state == CopyState::Missing),
        ]
        .concat(),
    }
}

/// A row for each peer of `item`, those in trouble first, and then their errors.
fn peer_table(listing: &Listing, item: &Item, namesakes: &Namesakes<'_>) -> String {
    let mut peers: Vec<_> = listing.peers_of(item).collect();
    peers.sort_by_key(|peer| (peer.error.is_none(), peer.state, peer.online));
    let mut rows = vec![["peer", "id", "state", "version", "online"].map(String::from).to_vec()];
    rows.extend(peers.iter().map(|peer| {
        let version = match peer.state {
            CopyState::Current => short_id(&item.content),
            CopyState::Stale | CopyState::Missing => peer.content.map_or("-".into(), short_id),
        };
        let online = if peer.online { "yes" } else { "no" };
        vec![printable(peer.name), printable(peer.id), peer.state.as_str().into(), version, online.into()]
    }));
    let mut text = human::table(&rows, 5);
    for (peer, error) in peers.iter().filter_map(|peer| Some((peer, peer.error?))) {
        let _ = writeln!(text, "{}: {}", namesakes.label(peer.name, peer.id, None), human::reason(error));
    }
    text
}

/// How long ago `then` was, in one unit.
fn age(then: Timestamp, now: Timestamp) -> String {
    match now.0.saturating_sub(then.0) {
        seconds @ ..100 => format!("{seconds} s"),
        seconds @ ..6000 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} d", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::fleet::{Holding, KnownPeer};

    use super::*;

    fn listing(name: &str) -> Listing {
        let peer = |(number, name): (u32, &str)| KnownPeer {
            name: name.into(),
            id: format!("{number:016x}"),
            online: name != "b",
            last_seen: Timestamp(0),
        };
        let item = Item {
            name: name.into(),
            content: "c".repeat(64),
            bytes: 5_240_000,
            sent_at: Timestamp(1300),
            kept: true,
            deleting: false,
            other_versions: vec!["0".repeat(64)],
            holdings: vec![Holding::Current, Holding::Missing, Holding::Stale(0), Holding::Unconcerned],
            errors: vec![(2, "it was\x1b edited".into())],
        };
        Listing { peers: (1..).zip(["a", "b", "c", "d"]).map(peer).collect(), items: vec![item] }
    }

    #[test]
    fn the_overview_names_the_peers_that_fall_short() {
        let expected = "\
            name  version   kept     size     age  current  stale  missing\n\
            app   cccccccc  yes   5.24 MB  98 min        1      1        1\n\n\
            app has an error, which `ls NAME` shows, on c\n\
            app is stale on c\n\
            app is missing on b (off)\n\n\
            4 known peers, 1 off: b (for 2 h)";
        assert_eq!(text(&listing("app"), false, Timestamp(7200)), expected);
    }

    #[test]
    fn one_name_is_shown_with_its_trouble_first_in_80_columns() {
        let text = text(&listing(&"n".repeat(255)), true, Timestamp(7200));
        let starts: Vec<_> = text.lines().skip(4).take(4).filter_map(|line| line.split(' ').next()).collect();
        assert_eq!(starts, ["c", "b", "a", "c:"]);
        assert!(text.lines().all(|line| line.chars().count() <= 80) && !text.contains('\x1b'), "{text}");
    }
}
