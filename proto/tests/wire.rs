//! The bytes of every wire message. Nodes of one protocol version must agree on them, so a change here needs a
//! new `PROTOCOL_VERSION` once the old one has been released.
//!
//! `UPDATE_WIRE=1 cargo test -p ratecast-proto --test wire` rewrites `wire.hex`.

use std::{fmt::Debug, fs, time::Duration};

use ratecast_proto::{
    ContentId, NodeId, TransferId, codec, control::*, link::*, status::*, symbols::Run, units::Rate,
};
use serde::{Serialize, de::DeserializeOwned};

const NODE: NodeId = NodeId(0x0102_0304_0506_0708);
const TRANSFER: TransferId = TransferId(0x0a0b_0c0d);
const CONTENT: ContentId = ContentId([0xcc; 32]);
const VOUCHER: Voucher = Voucher([[0xaa; 32], [0xbb; 32]]);
const CAPS: Caps = Caps { up: Some(Rate::from_bits_per_second(100_000_000)), down: None };

/// A line for each value: its type, its variant and its bytes.
#[derive(Default)]
struct Table(String);

impl Table {
    fn add<T: Serialize + DeserializeOwned + PartialEq + Debug>(&mut self, value: T) {
        let bytes = codec::encode(&value);
        assert_eq!(codec::decode::<T>(&bytes).as_ref(), Ok(&value));
        let name = std::any::type_name::<T>().rsplit("::").next().unwrap_or_default();
        let variant: String = format!("{value:?}").chars().take_while(char::is_ascii_alphanumeric).collect();
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.0 +=
            &if variant == name { format!("{name} {hex}\n") } else { format!("{name}::{variant} {hex}\n") };
    }

    /// Takes one value of each variant, in order, so that a new variant cannot go without a line.
    fn add_enum<T: Serialize + DeserializeOwned + PartialEq + Debug>(&mut self, values: Vec<T>) {
        let name = std::any::type_name::<T>();
        let count = values.len() as u8;
        assert!(
            values.iter().map(|value| codec::encode(value)[0]).eq(0..count),
            "a variant of {name} is missing"
        );
        let [next, impossible] = [count, 250].map(|index| format!("{:?}", codec::decode::<T>(&[index])));
        assert_eq!(
            next,
            impossible.replace("250", &count.to_string()),
            "the last variant of {name} is missing"
        );
        values.into_iter().for_each(|value| self.add(value));
    }
}

fn content() -> Content {
    Content { id: CONTENT, name: b"f\xff".into(), size: 5_000_000_000, manifest_len: 300 }
}

fn openings(table: &mut Table) {
    let peer = Kind::Peer { weight: 1.5, stay: Stay::UntilAllDone };
    let addresses = ["192.0.2.7:7400", "[2001:db8::7]:7401"].iter().flat_map(|text| text.parse()).collect();
    let profile =
        Profile { name: "a".into(), kind: peer, caps: CAPS, addresses, advertised: true, incarnation: 9 };
    table.add(Hello { secret: Secret([0x55; 16]), profile });
    table.add_enum(vec![peer, Kind::Source, Kind::Operator]);
    table.add_enum(vec![Stay::Always, Stay::UntilAllDone, Stay::UntilOwnDone]);
    table.add(VOUCHER);
    table.add(Greeting { voucher: VOUCHER, incarnation: 9 });
}

fn to_coordinator(table: &mut Table) {
    let patience = Duration::new(30, 1);
    let terms = Terms { policy: "auto".into(), wait_for: 2, to: vec!["*".into()], standing: true, patience };
    let tally = Tally { from_source_bytes: 1, from_peers_bytes: 2, repair_symbols: 3, wasted_bytes: 4 };
    let progress = Progress { stage: Stage::Receiving, held_bytes: 5, tally, inflows: Some(vec![(NODE, 6)]) };
    let (up, down) = (Measure { rate: 7, capacity: Some(8) }, Measure { rate: 9, capacity: None });
    let change = Change { weight: Some(2.0), up: Some(CAPS.up), down: Some(None) };
    table.add_enum(vec![
        ToCoordinator::Publish(content(), terms),
        ToCoordinator::Withdraw(CONTENT, "why".into()),
        ToCoordinator::Report(Report { up, down, transfers: vec![(TRANSFER, progress)] }),
        ToCoordinator::Unreachable(NODE),
        ToCoordinator::Reachable(NODE),
        ToCoordinator::Corrupt(NODE),
        ToCoordinator::Status,
        ToCoordinator::Set { peer: "a".into(), change },
        ToCoordinator::Cancel(Some("f".into())),
    ]);
    use Stage::*;
    table.add_enum(vec![
        Preparing,
        Receiving,
        Holding,
        Delivered,
        Done,
        HookFailed("h".into()),
        Failed("f".into()),
    ]);
}

fn to_node(table: &mut Table) {
    let plan = Plan {
        transfer: TRANSFER,
        content: content(),
        epoch: 1,
        source: Some(NODE),
        duty: Duty::RelayOnly,
        source_symbols_only: true,
        quantum: Duration::from_millis(3),
        edges: vec![Edge { node: NODE, in_kbits: 4, out_kbits: 5, out_share: 6 }],
        fallbacks: vec![NODE],
    };
    let node = NodeStatus {
        id: "i".into(),
        name: "n".into(),
        source: true,
        address: "a".into(),
        weight: 1.0,
        up: LinkStatus { cap: Some(1), capacity: Some(2), rate: 3 },
        down: LinkStatus::default(),
        corrupt: false,
    };
    table.add_enum(vec![
        ToNode::Contacts(vec![(NODE, vec![([192, 0, 2, 7], 7400).into()])]),
        ToNode::Plan(Box::new(plan)),
        ToNode::End(TRANSFER, Some("why".into())),
        ToNode::Caps(CAPS),
        ToNode::Progress(CONTENT, Box::new(transfer_status())),
        ToNode::Declined(CONTENT, "why".into()),
        ToNode::Status(Box::new(Status { nodes: vec![node], transfers: vec![transfer_status()] })),
        ToNode::Answer(Ok(vec!["a".into()])),
    ]);
    table.add_enum(vec![Duty::Receive, Duty::Help, Duty::RelayOnly]);
}

fn transfer_status() -> TransferStatus {
    let peer = PeerStatus {
        id: "i".into(),
        name: "n".into(),
        weight: 1.0,
        state: PeerState::Helping,
        error: Some("e".into()),
        held_bytes: 1,
        rate: 2,
        planned_rate: 3,
        seconds: Some(4.0),
        planned_seconds: Some(5.0),
        eta_seconds: Some(6.0),
        from_source_bytes: 7,
        from_peers_bytes: 8,
        repair_symbols: 9,
        wasted_bytes: 10,
        corrupt: true,
    };
    TransferStatus {
        id: "t".into(),
        name: "f".into(),
        bytes: 1,
        policy: "auto".into(),
        state: TransferState::Serving,
        error: Some("e".into()),
        source: Some("s".into()),
        waiting_for: 3,
        seconds: 4.0,
        weighted_mean_seconds: Some(5.0),
        planned_seconds: Some(6.0),
        bound_seconds: Some(7.0),
        epochs: 8,
        bottleneck: Some(Bottleneck { kind: BottleneckKind::Downlink, peer: Some("n".into()) }),
        peers: vec![peer],
        edges: vec![EdgeStatus { from: "s".into(), to: "i".into(), planned: 1, measured: Some(2) }],
        history: vec![EpochStatus { epoch: 1, seconds: 2.0, cause: "c".into() }],
    }
}

fn states(table: &mut Table) {
    use {BottleneckKind::*, PeerState as Peer, TransferState::*};
    table.add_enum(vec![Waiting, Running, Serving, Done, Failed]);
    table.add_enum(vec![SourceUplink, SumOfUplinks, Downlink, NoSource]);
    table.add_enum(vec![
        Peer::Preparing,
        Peer::Receiving,
        Peer::Helping,
        Peer::Finishing,
        Peer::Done,
        Peer::Vanished,
        Peer::Failed,
    ]);
}

fn links(table: &mut Table) {
    use Message::*;
    let run = Run { block: 1, first: 300, count: 2 };
    let stamp = Stamp { sent_ms: [1, 2], echo_ms: Some(3), uplink_queue_ms: 4 };
    table.add(Frame {
        stamp,
        transfer: TRANSFER,
        messages: vec![Subscribe, Lost(5)],
        payload: Default::default(),
    });
    table.add_enum(vec![
        Subscribe,
        Unsubscribe,
        Lacks(1..2, 3),
        Take(run),
        Decline(1),
        Request(run),
        RequestFresh { blocks: 1..2, count: 3 },
        Finishing,
        Cancel,
        Tainted(run),
        RequestManifest(1..2),
        Ready,
        Accepted,
        Gone,
        Has(1..2),
        Lost(1),
        Offer(run),
        Granted { run: Some(run), next_fresh: 3 },
        Refused(run),
        Symbols(run, Provenance::RelayedFromSource),
        Manifest(1),
    ]);
    table.add_enum(vec![Provenance::Minted, Provenance::RelayedFromSource, Provenance::RelayedFromPeer]);
}

#[test]
fn every_message_has_fixed_bytes() {
    let mut table = Table(format!("version {PROTOCOL_VERSION}\n"));
    for part in [openings, to_coordinator, to_node, states, links] {
        part(&mut table);
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/wire.hex");
    if std::env::var_os("UPDATE_WIRE").is_some() {
        fs::write(path, &table.0).unwrap();
    }
    let golden = fs::read_to_string(path).unwrap();
    table.0.lines().zip(golden.lines()).for_each(|(now, then)| assert_eq!(now, then));
    assert_eq!(table.0.lines().count(), golden.lines().count());
}
