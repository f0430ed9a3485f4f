//! A coordinator, given any messages and any saved state.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use ratecast_coordinator::{Coordinator, Output, Records, Saved};
use ratecast_transport::Role;
use ratecast_wire::{
    ContentId, NodeId, Software, TransferId,
    control::{
        Caps, Change, Content, Hello, Kind, Measure, Profile, Progress, Report, Secret, Stage, Stay, Terms,
        ToCoordinator, ToNode,
    },
    units::Rate,
};

use crate::{
    Target,
    script::{self, message, step},
};

/// Nodes join, speak and leave. All that the coordinator sends or saves must read back.
pub const CONTROL: Target =
    Target { check: |input| Run::new(Saved::default()).play(input), seeds: control_seeds };
/// The input is read as a peer's journal, and as a coordinator's state, which is then run. Checksums are mended.
pub const STATE: Target = Target { check: check_state, seeds: state_seeds };

// An action is one of these plus the number of a node. Node 0 has a publish ticket.
const JOIN: u8 = 0;
const SAY: u8 = NODES;
const LEAVE: u8 = 2 * NODES;
const WAIT: u8 = 3 * NODES;
const RESTART: u8 = 4 * NODES;
const NODES: u8 = 4;

const STATE_TAG: &[u8] = b"ratecast coordinator state 2\n";

struct Run {
    now: Instant,
    coordinator: Coordinator,
}

impl Run {
    fn new(saved: Saved) -> Self {
        let now = Instant::now();
        Self { now, coordinator: Coordinator::new(now, 0, saved, Duration::from_secs(1)) }
    }

    /// Returns whether every step could be read.
    fn play(&mut self, input: &[u8]) -> bool {
        let mut readable = true;
        for (action, body) in script::steps(input) {
            readable &= self.act(action % (RESTART + NODES), body).is_some();
            self.settle();
        }
        readable
    }

    fn act(&mut self, action: u8, body: &[u8]) -> Option<()> {
        let (number, now) = (action % NODES, self.now);
        let node = NodeId(number.into());
        match action - number {
            JOIN => {
                let role = if number == 0 { Role::Publish } else { Role::Plain };
                let profile = script::decode::<Hello>(body)?.profile;
                self.coordinator.handle_join(now, node, Some(role), profile, address(number)).ok()?
            }
            SAY => self.coordinator.handle_message(now, node, script::decode(body)?),
            LEAVE => self.coordinator.handle_leave(now, node),
            WAIT => self.now += Duration::from_millis([30, 300, 5000, 700_000][usize::from(number)]),
            _ => {
                self.coordinator =
                    Coordinator::new(now, 0, reread(&self.coordinator.save(now)), Duration::ZERO)
            }
        }
        Some(())
    }

    fn settle(&mut self) {
        self.coordinator.advance(self.now);
        while let Some(output) = self.coordinator.poll_output() {
            match output {
                Output::Work(work) => self.coordinator.handle_worked(self.now, work.run()),
                Output::Save(saved) => assert_eq!(reread(&saved), saved),
                Output::Send(_, message) => {
                    assert!(script::decode::<ToNode>(&script::encode(&message)).is_some())
                }
                Output::Record(rows) => {
                    for row in rows {
                        let Some(value) = &row.value else { continue };
                        assert_eq!(Records::default().restore(row.table, &row.key, value), Ok(()));
                    }
                }
                Output::ReplaceSecret { .. } | Output::Expel(..) | Output::Event(_) => {}
            }
        }
        self.coordinator.poll_timeout();
    }
}

fn reread(saved: &Saved) -> Saved {
    Saved::decode(&saved.encode()).expect("a coordinator can start from what it saved")
}

fn address(number: u8) -> SocketAddr {
    (Ipv4Addr::new(192, 0, 2, number), 7400).into()
}

fn join(number: u8, kind: Kind) -> Vec<u8> {
    let caps = Caps { up: (number != 3).then_some(Rate::from_bits_per_second(8_000_000)), down: None };
    let (name, addresses) = (format!("n{number}"), vec![address(number)]);
    let profile = Profile {
        name,
        kind,
        caps,
        addresses,
        advertised: false,
        incarnation: 1,
        software: Software::current(),
    };
    message(JOIN + number, &Hello { secret: Secret([0; 16]), profile })
}

fn report(number: u8, stage: Stage, held_bytes: u64) -> Vec<u8> {
    let progress = Progress { stage, held_bytes, inflows: Some(vec![(NodeId(0), 9)]), ..Progress::default() };
    let up = Measure { rate: 100_000, capacity: Some(4_000_000) };
    let report = Report { up, down: up, transfers: vec![(TransferId(1), progress)] };
    [message(SAY + number, &ToCoordinator::Report(report)), step(WAIT + 1, &[])].concat()
}

/// Steps that bring a transfer to the point where one of its three peers has finished.
fn opening(policy: &str, standing: bool) -> Vec<u8> {
    let content = Content {
        id: ContentId([1; 32]),
        name: b"f".into(),
        size: 1_000_000,
        manifest_len: 99,
        packing: None,
    };
    let terms = Terms {
        policy: policy.into(),
        wait_for: 2,
        to: vec!["n*".into()],
        standing,
        patience: Duration::from_secs(9),
        siblings: 0,
        fleet: Default::default(),
    };
    let change =
        Change { weight: Some(3.0), up: Some(None), down: Some(Some(Rate::from_bits_per_second(900_000))) };
    [
        join(0, Kind::Source),
        join(1, Kind::Peer { weight: 1.0, stay: Stay::Always }),
        join(2, Kind::Peer { weight: 2.0, stay: Stay::UntilAllDone }),
        join(3, Kind::Peer { weight: 0.0, stay: Stay::UntilOwnDone }),
        message(SAY, &ToCoordinator::Publish(content, terms)),
        report(1, Stage::Receiving, 200),
        message(SAY, &ToCoordinator::Set { peer: "n1".into(), change }),
        report(2, Stage::Done, 1_000_000),
        message(SAY + 1, &ToCoordinator::Status),
    ]
    .concat()
}

fn control_seeds() -> Vec<Vec<u8>> {
    let say = |what| [message(SAY + 1, &what), step(WAIT + 1, &[])].concat();
    let troubles = [ToCoordinator::Unreachable, ToCoordinator::Reachable, ToCoordinator::Corrupt];
    let endings = [
        ("dynamic", false, report(1, Stage::Done, 1_000_000)),
        ("auto", true, [step(RESTART, &[]), opening("auto", true)].concat()),
        ("static", false, troubles.map(|trouble| say(trouble(NodeId(2)))).concat()),
        ("rateless", true, [step(LEAVE, &[]), step(WAIT + 2, &[]), step(WAIT + 3, &[])].concat()),
        ("routing", false, message(SAY, &ToCoordinator::Cancel(Some("f".into())))),
        ("mutualcast", false, message(SAY, &ToCoordinator::Withdraw(ContentId([1; 32]), "no".into()))),
        ("direct", true, report(1, Stage::Failed("full".into()), 0)),
    ];
    endings.map(|(policy, standing, ending)| [opening(policy, standing), ending].concat()).into()
}

fn check_state(input: &[u8]) -> bool {
    ratecast_store::fuzz_journal(input);
    let sealed = [STATE_TAG, input, blake3::hash(input).as_bytes()].concat();
    let Ok(saved) = Saved::decode(input).or_else(|_| Saved::decode(&sealed)) else {
        return input.starts_with(&journal_header());
    };
    Run::new(saved).play(&[opening("dynamic", false), step(WAIT + 2, &[]), step(WAIT + 3, &[])].concat());
    true
}

fn journal_header() -> Vec<u8> {
    format!("{:31}\n", "ratecast journal, version 1").into()
}

fn state_seeds() -> Vec<Vec<u8>> {
    let mut run = Run::new(Saved::default());
    run.play(&opening("dynamic", false));
    let saved = run.coordinator.save(run.now);

    // The kind, first-hand, first slot, count and block of a journal's records.
    let records =
        [[1, 0, 0, 0, 0], [3, 1, 2, 4, 1], [3, 0, 4, 8, 1], [2, 0, 0, 0, 0]].map(|fields: [u16; 5]| {
            let mut record = fields.map(u16::to_le_bytes).concat();
            record.resize(32, 0);
            record
        });
    let file = saved.encode();
    let body = file[STATE_TAG.len()..file.len() - blake3::OUT_LEN].to_vec();
    vec![body, file, [journal_header(), records.concat()].concat()]
}
