//! A large swarm for the views to show: a real coordinator, and 200 peers that only talk to it. One has failed.

use std::{collections::BTreeSet, fs, process::Command, thread, time::Duration};

use ratecast_transport::{
    Identity, Ticket,
    address::Address,
    join,
    quic::{ChannelError, Endpoint, EndpointOptions, Liveness},
};
use ratecast_wire::{
    ContentId, Software,
    control::{
        Caps, Content, Kind, MAX_REPLY_LEN, Profile, Progress, Report, Stage, Stay, Terms, ToCoordinator,
        ToNode,
    },
    units::Rate,
};
use tokio::sync::oneshot;

use crate::support::{Fleet, wait_until};

const PEERS: u8 = 200;
const FILES: [&str; 3] = ["app", "dataset", "model"];
const SIZE: u64 = 5_000_000_000;
/// Its name sorts last, and it fails in the last transfer.
pub(crate) const FAILED: &str = "z<img src=x>";

/// The nodes run until this is dropped.
pub(crate) struct Crowd {
    _stop: oneshot::Sender<()>,
}

impl Crowd {
    pub(crate) fn gather(fleet: &Fleet) -> Self {
        let ticket: Ticket = fs::read_to_string(fleet.path("publish")).unwrap().parse().unwrap();
        let (stop, stopped) = oneshot::channel();
        thread::spawn(move || {
            ratecast_transport::quic::runtime().unwrap().block_on(async {
                for number in 0..=PEERS {
                    tokio::spawn(stay_joined(ticket.clone(), number));
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                let _ = stopped.await;
            })
        });
        wait_until("the peer has failed", || {
            let answer = fleet.get("/api/status");
            answer.code == 200 && answer.body.contains("the disk is full")
        });
        Self { _stop: stop }
    }
}

/// Node 0 is the source. The peers are spread over four subnets of loopback.
async fn stay_joined(ticket: Ticket, number: u8) {
    let options =
        EndpointOptions { offload: false, liveness: Liveness::Control, counter: Default::default() };
    let address = Address::Ip(([127, 0, number % 4, number + 1], 0).into());
    let endpoint = Endpoint::bind(&address, &Identity::generate(), options).await.unwrap();
    let profile = Profile {
        name: if number == PEERS { FAILED.into() } else { format!("gpu-{number}") },
        kind: if number == 0 { Kind::Source } else { Kind::Peer { weight: 1.0, stay: Stay::Always } },
        caps: Caps { up: Some(Rate::from_bits_per_second(1_000_000_000)), down: None },
        addresses: Vec::new(),
        advertised: false,
        incarnation: 1,
        software: Software::current(),
    };
    loop {
        let _ = converse(&endpoint, &ticket, &profile, number).await;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

async fn converse(
    endpoint: &Endpoint,
    ticket: &Ticket,
    profile: &Profile,
    number: u8,
) -> Result<(), ChannelError> {
    let (mut channel, _) = join(endpoint, ticket, profile.clone()).await.map_err(|_| ChannelError::Closed)?;
    for (tag, file) in (0..).zip(FILES).filter(|_| number == 0) {
        let content = Content {
            id: ContentId([tag; 32]),
            name: file.into(),
            size: SIZE,
            manifest_len: 99,
            packing: None,
        };
        let terms = Terms {
            policy: "direct".into(),
            wait_for: PEERS.into(),
            to: Vec::new(),
            standing: false,
            patience: Duration::from_secs(3600),
            siblings: 0,
            fleet: Default::default(),
        };
        channel.writer.write(&ToCoordinator::Publish(content, terms)).await?;
    }
    let mut reported = BTreeSet::new();
    loop {
        if let ToNode::Plan(plan) = channel.reader.read(MAX_REPLY_LEN).await?
            && number > 0
            && reported.insert(plan.transfer)
        {
            let (stage, held_bytes) = match number {
                PEERS if plan.content.name == b"model" => (Stage::Failed("the disk is full".into()), 0),
                _ if number.is_multiple_of(3) => (Stage::Done, SIZE),
                _ => (Stage::Receiving, SIZE / 256 * u64::from(number)),
            };
            let transfers = vec![(plan.transfer, Progress { stage, held_bytes, ..Progress::default() })];
            channel.writer.write(&ToCoordinator::Report(Report { transfers, ..Report::default() })).await?;
        }
    }
}

#[test]
#[ignore = "runs 200 nodes"]
fn the_one_failed_peer_of_200_is_on_the_first_screen_of_the_status() {
    let fleet = Fleet::start();
    let _crowd = Crowd::gather(&fleet);
    let printed = |command: &mut Command| {
        let mut text = String::new();
        wait_until("the coordinator answers", || {
            let output = command.output().unwrap();
            text = String::from_utf8(output.stdout).unwrap();
            output.status.success()
        });
        assert!(text.lines().all(|line| line.trim_end().chars().count() <= 80), "{text}");
        let failure = format!("{FAILED} failed in model: the disk is full");
        assert!(text.lines().take(3).any(|line| line.contains(&failure)), "{text}");
        text
    };

    let line =
        format!("stty rows 24 cols 80; '{}' status --ticket-file plain", env!("CARGO_BIN_EXE_ratecast"));
    let screen =
        printed(Command::new("script").args(["-qec", &line, "/dev/null"]).current_dir(fleet.path("")));
    println!("{screen}");
    assert!(screen.lines().count() < 24, "{screen}");
    assert!(FILES.iter().all(|file| screen.contains(&format!("{file} (5.00 GB)"))), "{screen}");
    let whole = printed(&mut fleet.ratecast("status --ticket-file plain"));
    assert!((1..PEERS).all(|number| whole.contains(&format!("\ngpu-{number} "))), "{whole}");
}
