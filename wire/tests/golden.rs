//! The bytes of every message. Nodes of different releases must agree on them, so a line of `version-2.hex` that has
//! been released never changes. A new field or message gets a new line.
//!
//! `UPDATE_WIRE=1 cargo test -p ratecast-wire --test golden` appends the lines of new samples.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

use std::{fmt::Debug, fs};

use ratecast_wire::{
    ContentId, Features, NodeId, Software, TransferId,
    Version::{V1, V2},
    Wire,
    control::*,
    fleet::*,
    link::*,
    status::*,
};

/// What the release sent, as its own tests fix it: a line for each type or variant, with its bytes.
const VERSION_1: &str = include_str!("../../proto/tests/wire.hex");

fn released_bytes<'a>(name: &'a str) -> impl Iterator<Item = (&'static str, Vec<u8>)> + 'a {
    let lines = VERSION_1.lines().filter_map(|line| line.split_once(' '));
    lines.filter(move |(label, _)| *label == name || label.split("::").next() == Some(name)).map(
        |(label, hex)| {
            let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
            (label, (0..hex.len()).step_by(2).map(byte).collect())
        },
    )
}

/// The value that the release's sample called `name` reads as.
fn released<T: Wire>(name: &str) -> T {
    T::decode(&released_bytes(name).next().unwrap().1, V1).unwrap().unwrap()
}

/// Checks that today's `T` reads the release's bytes as the release's `Old` does, and writes them back.
fn assert_translates<T: Wire + Debug, Old: serde::de::DeserializeOwned + Debug>(name: &str) {
    assert!(released_bytes(name).count() > 0, "{name}");
    for (label, bytes) in released_bytes(name) {
        let value = T::decode(&bytes, V1).unwrap().unwrap();
        assert_eq!(value.encode(V1).as_ref(), Some(&bytes), "{label}");
        // Today's types have the release's fields in the same order, among others. Two fields of one type that had
        // changed places on the wire would show here.
        let words = |value: &dyn Debug| -> Vec<String> {
            let text = format!("{value:?}");
            text.split([',', '{', '}', '(', ')']).map(|word| word.trim().into()).collect()
        };
        let mut today = words(&value).into_iter();
        for word in words(&ratecast_wire::codec::decode::<Old>(&bytes).unwrap()) {
            assert!(today.any(|other| other == word), "{label} lacks {word:?}: {value:?}");
        }
    }
}

#[test]
fn version_1_is_what_the_release_speaks() {
    use ratecast_proto::{control as old, link as old_link};
    assert_translates::<Hello, old::Hello>("Hello");
    assert_translates::<ToCoordinator, old::ToCoordinator>("ToCoordinator");
    assert_translates::<ToNode, old::ToNode>("ToNode");
    assert_translates::<Greeting, old_link::Greeting>("Greeting");
    assert_translates::<Frame, old_link::Frame>("Frame");
    assert_translates::<Message, old_link::Message>("Message");

    let welcome: Welcome = released("Voucher");
    assert_eq!(welcome.software, Software { version: "0.1.0".into(), features: Features::NONE });
    let ours = Welcome { software: Software::current(), ..welcome };
    assert_eq!(ours.encode(V1), released_bytes("Voucher").next().map(|(_, bytes)| bytes));
}

#[derive(Default)]
struct Table(Vec<String>);

impl Table {
    fn add<T: Wire + PartialEq + Debug>(&mut self, label: &str, value: T) {
        let bytes = value.encode(V2).unwrap();
        assert_eq!(T::decode(&bytes, V2), Ok(Some(value)), "{label}");
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.0.push(format!("{label} {hex}"));
    }

    /// Adds the release's samples of a type, as version 2 writes them.
    fn add_released<T: Wire + PartialEq + Debug>(&mut self, name: &str) {
        for (label, bytes) in released_bytes(name) {
            self.add(label, T::decode(&bytes, V1).unwrap().unwrap());
        }
    }
}

const TRANSFER: TransferId = TransferId(0x0a0b_0c0d);
const KEY: [u8; 32] = [0xdd; 32];

fn openings(table: &mut Table) {
    let software = || Software { version: "9.8.7".into(), features: Features::PACKS | Features(1 << 40) };
    let hello: Hello = released("Hello");
    table
        .add("Hello+software", Hello { profile: Profile { software: software(), ..hello.profile }, ..hello });
    table.add("Welcome+software", Welcome { software: software(), ..released("Voucher") });
    table.add("Greeting+software", Greeting { software: software(), ..released("Greeting") });
}

fn control(table: &mut Table) {
    let ToCoordinator::Publish(content, terms) = released("ToCoordinator::Publish") else { unreachable!() };
    table.add("Content+packing", Content { packing: Some(Packing { key: KEY, expected: None }), ..content });
    table.add("Terms+siblings", Terms { siblings: 2, ..terms });
    table.add("ToNode::Bundle", ToNode::Bundle { transfers: vec![TRANSFER], paths: 3 });
    let progress = Progress {
        tally: Tally { reused_bytes: 1, ..Tally::default() },
        inflows: Some(vec![(NodeId(2), 3)]),
        needed_bytes: Some(4),
        packed_bytes: Some(5),
        holds_pack: true,
        edition: 0,
        set_aside: Some("s".into()),
        ..Progress::default()
    };
    table.add("Progress+packs", progress);
    let wants = ToCoordinator::Wants { transfer: TRANSFER, key: KEY, answered: 9, chunks: vec![1..2, 3..4] };
    table.add("ToCoordinator::Wants", wants);
    let groups = vec![vec![1..2, 3..4], Vec::new()];
    table.add("ToNode::Pack", ToNode::Pack { transfer: TRANSFER, key: KEY, groups });
    let peers = vec!["a".into()];
    table.add("ToNode::NeedsPlain", ToNode::NeedsPlain { content: ContentId([0xcc; 32]), peers });
}

fn status(table: &mut Table) {
    let ToNode::Status(mut status) = released("ToNode::Status") else { unreachable!() };
    let mut transfer = status.transfers.remove(0);
    let peer = PeerStatus {
        address: Some("a".into()),
        needed_bytes: Some(1),
        reused_bytes: 2,
        set_aside: Some("s".into()),
        ..transfer.peers.remove(0)
    };
    table.add("PeerStatus+packs", peer);
    let (joined, unmatched) = (vec!["j".into()], vec!["u".into()]);
    table
        .add("TransferStatus+packs", TransferStatus { packed_bytes: Some(1), joined, unmatched, ..transfer });
    table.add("NodeStatus+version", NodeStatus { version: Some("v".into()), ..status.nodes.remove(0) });
    table.add("Status+version", Status { version: Some("v".into()), ..Status::default() });
}

fn editions(table: &mut Table) {
    table.add("Progress+edition", Progress { edition: 7, ..Progress::default() });
}

fn fleet(table: &mut Table) {
    let ToCoordinator::Publish(_, terms) = released("ToCoordinator::Publish") else { unreachable!() };
    table.add("Terms+fleet", Terms { fleet: FleetTerms { all: true, keep: true, catch_up: false }, ..terms });
    table.add("Packing+expected", Packing { key: KEY, expected: Some(ContentId([0xcc; 32])) });
    table.add("FleetTerms", FleetTerms { all: false, keep: true, catch_up: true });

    let (content, name, text) = (ContentId([0xcc; 32]), || b"f".to_vec(), |text: &str| text.to_owned());
    let copies = vec![HeldCopy { name: name(), content }];
    for (label, message) in [
        ("Scanned", ToCoordinator::Scanned { outline: ContentId(KEY), content }),
        ("Copies", ToCoordinator::Copies { from: b"a".into(), until: Some(b"z".into()), copies }),
        ("CannotStandIn", ToCoordinator::CannotStandIn { content, reason: text("r") }),
        ("Deleted", ToCoordinator::Deleted { name: name(), error: Some(text("e")) }),
        ("List", ToCoordinator::List { name: Some(text("f")) }),
        ("History", ToCoordinator::History { name: Some(text("f")) }),
        ("Remove", ToCoordinator::Remove { name: text("f"), delete: true }),
        ("Forget", ToCoordinator::Forget { peer: text("p") }),
        ("Revoke", ToCoordinator::Revoke { peer: text("p") }),
        ("RevokeTicket", ToCoordinator::RevokeTicket { publish: true }),
    ] {
        table.add(&format!("ToCoordinator::{label}"), message);
    }

    let peers = || vec![KnownPeer { name: text("p"), id: text("i"), online: true, last_seen: Timestamp(2) }];
    let item = Item {
        name: text("f"),
        content: text("c"),
        bytes: 3,
        sent_at: Timestamp(4),
        kept: true,
        deleting: false,
        other_versions: vec![text("o")],
        holdings: vec![Holding::Unconcerned, Holding::Missing, Holding::Current, Holding::Stale(0)],
        errors: vec![(5, text("e"))],
    };
    let past = PastTransfer {
        transfer: text("t"),
        file: text("f"),
        content: text("c"),
        bytes: 1,
        started_at: Timestamp(2),
        seconds: 0.5,
        ok: false,
        error: Some(text("e")),
        source: Some(text("s")),
        catch_up: true,
        copies: 3,
        failed: 4,
        absent: 5,
    };
    let (copies, unaware) =
        (vec![Deletion { name: text("p"), id: text("i"), error: None }], || vec![text("u")]);
    for (label, message) in [
        ("Remark", ToNode::Remark { text: text("r") }),
        ("Barred", ToNode::Barred { nodes: vec![NodeId(2)] }),
        ("StandIn", ToNode::StandIn { name: name(), content }),
        ("Delete", ToNode::Delete { name: name() }),
        ("Listing", ToNode::Listing { listing: Listing { peers: peers(), items: vec![item] } }),
        ("History", ToNode::History { transfers: vec![past] }),
        ("Removed", ToNode::Removed { copies }),
        ("Forgotten", ToNode::Forgotten { peers: vec![text("p")] }),
        ("Revoked", ToNode::Revoked { name: text("p"), node: NodeId(2), unaware: unaware() }),
        (
            "NewTicket",
            ToNode::NewTicket { secret: Secret([7; 16]), addresses: vec![text("a")], unaware: unaware() },
        ),
    ] {
        table.add(&format!("ToNode::{label}"), message);
    }

    let items = vec![Spread { name: text("f"), kept: true, current: 2, stale: 3, missing: 4 }];
    table.add("Status+fleet", Status { absent: peers(), items, ..Status::default() });
    let ToNode::Status(mut status) = released("ToNode::Status") else { unreachable!() };
    table.add("TransferStatus+absent", TransferStatus { absent: peers(), ..status.transfers.remove(0) });
}

#[test]
fn version_2_has_fixed_bytes() {
    let mut table = Table::default();
    table.add_released::<Hello>("Hello");
    table.add_released::<Greeting>("Greeting");
    table.add_released::<ToCoordinator>("ToCoordinator");
    table.add_released::<ToNode>("ToNode");
    table.add_released::<Frame>("Frame");
    table.add_released::<Message>("Message");
    for part in [openings, control, status, editions, fleet] {
        part(&mut table);
    }

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/version-2.hex");
    let mut golden: Vec<String> = fs::read_to_string(path).unwrap().lines().map(String::from).collect();
    if std::env::var_os("UPDATE_WIRE").is_some() {
        let is_new =
            |line: &&String| golden.iter().all(|old| old.split(' ').next() != line.split(' ').next());
        golden.extend(table.0.iter().filter(is_new).cloned().collect::<Vec<_>>());
        fs::write(path, golden.join("\n") + "\n").unwrap();
    }
    golden.sort();
    table.0.sort();
    table.0.iter().zip(&golden).for_each(|(now, then)| assert_eq!(now, then));
    assert_eq!(table.0.len(), golden.len());
}
