//! Tickets and keys.

use std::{fs, net::SocketAddr, os::unix::fs::MetadataExt};

use ratecast_integration_tests::processes::{Client, Machine, files};
use ratecast_transport::{
    Role, Ticket,
    quic::{Endpoint, Liveness},
};
use ratecast_wire::control::{Kind, MAX_ADDRESSES, Profile, Secret, Stay};
use rustix::process::Signal;
use tokio::task::JoinSet;

#[test]
fn a_wrong_secret_is_refused_with_the_reason_on_both_sides() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let wrong = Ticket { secret: Secret([0; 16]), ..lab.ticket("plain") };
    for line in ["recv --out a", "peer --out a", "status"] {
        lab.start(&format!("{line} --ticket {wrong}")).exits(1).says("secret is wrong");
    }
    coordinator.says("secret is wrong");
    assert!(coordinator.events("joined").is_empty());
}

#[test]
fn a_plain_ticket_cannot_publish_or_steer_whatever_it_claims() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let mut coordinator = lab.coordinator("");
    let _peer = lab.peer("a", "");
    let relabelled = Ticket { role: Role::Publish, ..lab.ticket("plain") };
    for line in ["send data", "source data", "set a --weight 9", "cancel"] {
        lab.start(&format!("{line} --ticket {relabelled}")).exits(1).says("a plain ticket can only receive");
    }
    coordinator.says("a plain ticket can only receive");
    assert_eq!(lab.status().nodes[0].weight, 1.0);
    files::assert_nothing_arrived(&lab.path("a"));
}

#[test]
fn replacing_the_keys_ends_every_earlier_ticket() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let mut daemon = lab.peer("daemon", "");
    lab.start("ticket --state-dir state --replace-keys").exits(1).says("stop it first");
    coordinator.signal(Signal::TERM).exits(0);
    let fresh = lab.start("ticket --state-dir state --replace-keys").exits(0).stdout();

    let mut coordinator = lab.coordinator_after(&mut coordinator);
    daemon.exits(1).says("get a new ticket");
    lab.start("status --ticket-file publish").exits(1).says("get a new ticket");
    coordinator.says("its ticket is not for here");
    fs::write(lab.path("plain"), fresh).unwrap();
    lab.peer("daemon", "");
}

#[test]
fn keys_are_private_and_secrets_stay_out_of_logs() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let coordinator = lab.coordinator("");
    let peer = lab.join(lab.receiver("peer", "a").env("RATECAST_LOG", "trace"));
    let mut sender = lab.spawn(lab.command("send data --ticket-file publish").env("RATECAST_LOG", "trace"));
    sender.exits(0);
    for path in ["state", "state/keys", "a/.ratecast", "a/.ratecast/key"] {
        assert_eq!(fs::metadata(lab.path(path)).unwrap().mode() & 0o077, 0, "{path}");
    }
    let logs = [coordinator, peer, sender].map(|process| process.stdout() + &process.stderr()).concat();
    for ticket in ["plain", "publish"].map(|file| lab.ticket(file)) {
        assert!(!logs.contains(&ticket.to_string()) && !logs.contains(&format!("{:?}", ticket.secret.0)));
    }
}

#[test]
fn a_copied_key_displaces_its_first_holder_which_says_why() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let mut original = lab.peer("a", "");
    fs::create_dir_all(lab.path("b/.ratecast")).unwrap();
    fs::copy(lab.path("a/.ratecast/key"), lab.path("b/.ratecast/key")).unwrap();
    let _clone = lab.peer("b", "");
    original.exits(1).says("joined with this node's key");
}

#[test]
fn a_profile_out_of_range_is_refused() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    Client::run(async {
        let client = Client::new(lab.ticket("plain")).await;
        let peer = |weight| client.profile(Kind::Peer { weight, stay: Stay::Always });
        let addresses = vec![client.endpoint.local_address(); MAX_ADDRESSES + 1];
        for (profile, words) in [
            (peer(f64::NAN), "a weight is a number"),
            (Profile { name: "n".repeat(256), ..peer(1.0) }, "1 to 255 bytes"),
            (Profile { addresses, ..peer(1.0) }, "16 addresses"),
        ] {
            let refusal = client.join(profile).await.unwrap_err().to_string();
            assert!(refusal.contains(words), "{refusal}");
        }
    });
    assert!(lab.status().nodes.is_empty());
}

#[test]
fn handshakes_past_the_limit_are_refused_and_the_coordinator_recovers() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let address: SocketAddr = coordinator.event("ready")["listen"].as_str().unwrap().parse().unwrap();
    let accepted = Client::run(async {
        let client = Client::new(lab.ticket("plain")).await;
        let dial =
            |endpoint: Endpoint| async move { endpoint.dial(&[address], Liveness::Link, |_| true).await };
        let attempts: JoinSet<_> = (0..600).map(|_| dial(client.endpoint.clone())).collect();
        attempts.join_all().await.iter().flatten().count()
    });
    assert!((1..=512).contains(&accepted), "{accepted} silent callers were let in");
    lab.peer("a", "");
}
