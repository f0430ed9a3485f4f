//! Nodes that break the protocol lose their connection, and nothing else suffers.

use std::net::SocketAddr;

use ratecast_integration_tests::processes::{Client, Machine, Process, files};
use ratecast_transport::{
    Authority, Role,
    address::Address,
    quic::{Channel, ChannelError, Endpoint, EndpointOptions, Liveness},
};
use ratecast_wire::{
    ContentId, Geometry, Manifest, Software, Version,
    control::{Content, Hello, Kind, MAX_REPLY_LEN, MAX_REQUEST_LEN, Terms, ToCoordinator, ToNode, Welcome},
    link::{Frame, Greeting, Message},
};

fn address_of(process: &mut Process, event: &str) -> SocketAddr {
    process.event(event)["listen"].as_str().unwrap().parse().unwrap()
}

/// Sends `bytes`, and checks that the connection is closed for a reason that has `words`.
async fn assert_refused(mut channel: Channel, bytes: &[u8], words: &str) {
    channel.writer.write_raw(bytes).await.unwrap();
    let answer = channel.reader.read::<ToNode>(MAX_REPLY_LEN).await;
    assert!(matches!(&answer, Err(ChannelError::Refused(reason)) if reason.contains(words)), "{answer:?}");
}

fn assert_transfers_still_work(lab: &Machine) {
    lab.file("data", 1000);
    lab.send("data").report(0);
    lab.assert_copies("data", &["a"]);
}

#[test]
fn another_protocol_version_is_refused_with_the_reason_on_both_sides() {
    let lab = Machine::loopback();
    let version = Version::LATEST.number() + 1;
    let words = format!("protocol version {version}");
    for (mut node, event) in [(lab.coordinator(""), "ready"), (lab.peer("a", ""), "joined")] {
        let address = address_of(&mut node, event);
        Client::run(async {
            let client = Client::new(lab.ticket("plain")).await;
            assert_refused(client.dial(address).await, &version.to_le_bytes(), &words).await;
        });
        assert!(node.says(&words).is_running());
    }
}

#[test]
fn a_daemon_that_meets_an_unknown_version_says_so_and_keeps_trying() {
    let lab = Machine::loopback();
    Client::run(async {
        let mut authority = Authority::generate();
        let options =
            EndpointOptions { offload: false, liveness: Liveness::Control, counter: Default::default() };
        let listen = Address::Ip(([127, 0, 0, 1], 0).into());
        let endpoint = Endpoint::bind(&listen, &authority.identity, options).await.unwrap();
        authority.addresses = vec![Address::Ip(endpoint.local_address())];
        std::fs::write(lab.path("plain"), authority.ticket(Role::Plain).to_string()).unwrap();
        let peer = lab.spawn(&mut lab.receiver("peer", "a"));

        // A later coordinator may answer in its own version, or refuse ours. At last it is replaced by one that fits.
        let mut open = Vec::new();
        let serve = async {
            for attempt in 0.. {
                let Ok((mut channel, hello)) = endpoint.accept().await.unwrap().open::<Hello>().await else {
                    continue;
                };
                assert_eq!(hello.profile.software, Software::current());
                if attempt < 2 || !peer.stderr().contains("version 9") {
                    match attempt % 2 {
                        0 => drop(channel.writer.write_raw(&9u16.to_le_bytes()).await),
                        _ => channel.connection.refuse("protocol version 2 meets version 9"),
                    }
                } else {
                    let voucher = authority.identity.vouch_for(&channel.connection.remote_key());
                    let _ = channel.write_opening(&Welcome { voucher, software: Software::current() }).await;
                }
                open.push(channel);
            }
        };
        let joined = async {
            while peer.events("joined").is_empty() {
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        };
        tokio::select! { () = serve => unreachable!(), () = joined => {} }
        assert!(peer.stderr().contains("cannot talk to"), "{}", peer.stderr());
    });
}

#[test]
fn a_message_from_a_later_release_is_skipped() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    Client::run(async {
        let client = Client::new(lab.ticket("plain")).await;
        let (mut control, _) = client.join(client.profile(Kind::Operator)).await.unwrap();
        // Four bytes: message 200, which has two bytes of its own.
        control.writer.write_raw(&[4, 0, 0, 0, 200, 2, 7, 7]).await.unwrap();
        control.writer.write(&ToCoordinator::Status).await.unwrap();
        assert!(matches!(control.reader.read(MAX_REPLY_LEN).await, Ok(ToNode::Status(_))));
    });
}

#[test]
fn a_malformed_control_message_ends_only_its_connection() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("");
    let _peer = lab.peer("a", "");
    let address = address_of(&mut coordinator, "ready");
    Client::run(async {
        let client = Client::new(lab.ticket("plain")).await;
        let too_long = (MAX_REQUEST_LEN as u32 + 1).to_le_bytes();
        for (bytes, words) in [(&too_long[..], "the limit is"), (&[2, 0, 0, 0, 200, 200], "malformed frame")]
        {
            let opening = [&Version::LATEST.number().to_le_bytes(), bytes].concat();
            assert_refused(client.dial(address).await, &opening, words).await;
            assert_refused(client.join(client.profile(Kind::Operator)).await.unwrap().0, bytes, words).await;
        }
    });
    coordinator.says("malformed frame");
    assert_transfers_still_work(&lab);
}

#[test]
fn a_malformed_frame_ends_only_its_link() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "");
    let address = address_of(&mut peer, "joined");
    Client::run(async {
        let client = Client::new(lab.ticket("publish")).await;
        let (_control, voucher) = client.join(client.profile(Kind::Source)).await.unwrap();
        for (bytes, words) in
            [(&[0, 0, 255, 255, 255][..], "the limit is"), (&[1, 0, 0, 0, 0, 9], "malformed frame")]
        {
            assert_refused(client.link(address, voucher.clone()).await, bytes, words).await;
        }
    });
    peer.says("malformed frame");
    assert_transfers_still_work(&lab);
}

#[test]
fn a_key_that_the_coordinator_has_not_vouched_for_gets_no_link() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "");
    let address = address_of(&mut peer, "joined");
    Client::run(async {
        let (member, stranger) =
            (Client::new(lab.ticket("publish")).await, Client::new(lab.ticket("plain")).await);
        let borrowed = member.join(member.profile(Kind::Source)).await.unwrap().1;
        for voucher in [borrowed, stranger.identity.vouch_for(&stranger.identity.public_key())] {
            let mut channel = stranger.dial(address).await;
            channel
                .write_opening(&Greeting { voucher, incarnation: 1, software: Software::current() })
                .await
                .unwrap();
            assert_refused(channel, &[], "has not vouched").await;
        }
    });
    peer.says("has not vouched");
}

/// Publishes `manifest` under `name` to the waiting peers, and returns why the coordinator or the first of them refuses.
fn refusal_of(lab: &Machine, name: &[u8], manifest: Vec<u8>) -> String {
    Client::run(async {
        let client = Client::new(lab.ticket("publish")).await;
        let (mut control, voucher) = client.join(client.profile(Kind::Source)).await.unwrap();
        let id = ContentId(blake3::hash(&manifest).into());
        let content =
            Content { id, name: name.into(), size: 0, manifest_len: manifest.len() as u32, packing: None };
        let terms = Terms {
            policy: "auto".into(),
            wait_for: 1,
            to: Vec::new(),
            standing: false,
            patience: Default::default(),
            siblings: 0,
            fleet: Default::default(),
        };
        assert!(matches!(control.reader.read(MAX_REPLY_LEN).await.unwrap(), ToNode::Barred { .. }));
        control.writer.write(&ToCoordinator::Publish(content, terms)).await.unwrap();

        if let ToNode::Declined(_, reason) = control.reader.read(MAX_REPLY_LEN).await.unwrap() {
            return reason;
        }

        let (mut link, _) = client.endpoint.accept().await.unwrap().open::<Greeting>().await.unwrap();
        link.write_opening(&Greeting { voucher, incarnation: 1, software: Software::current() })
            .await
            .unwrap();
        let request = link.reader.read_frame().await.unwrap();
        let answer = Frame { messages: vec![Message::Manifest(0)], payload: manifest.into(), ..request };
        link.writer.queue_frame(answer).unwrap();
        loop {
            if let ToNode::Progress(_, status) = control.reader.read(MAX_REPLY_LEN).await.unwrap()
                && status.state.has_ended()
            {
                break status.peers[0].error.clone().unwrap();
            }
        }
    })
}

fn manifest_named(name: &[u8]) -> Vec<u8> {
    Manifest::of_bytes(name, b"", Geometry::for_size(0).unwrap()).unwrap().encoded().to_vec()
}

#[test]
fn a_manifest_that_leads_out_of_the_folder_fails_the_peer_and_writes_nothing() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let mut peer = lab.recv("a", "");
    let mut manifest = manifest_named(b"..Xescaped");
    let slash = manifest.windows(3).position(|bytes| bytes == b"..X").unwrap() + 2;
    manifest[slash] = b'/';

    let error = refusal_of(&lab, b"../escaped", manifest);
    assert!(error.contains("../escaped"), "{error}");
    peer.exits(1);
    files::assert_nothing_arrived(&lab.path("a"));
    assert_eq!(files::names(&lab.path("")), ["a", "plain", "publish", "state"]);
}

#[test]
fn a_manifest_past_a_limit_is_refused_and_the_daemons_go_on() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    let error = refusal_of(&lab, b"long", vec![0; Manifest::MAX_ENCODED_LEN + 1]);
    assert!(error.contains("limit"), "{error}");

    let mut manifest = manifest_named(b"many");
    manifest[5..9].copy_from_slice(&(Manifest::MAX_ENTRIES + 1).to_le_bytes());
    let error = refusal_of(&lab, b"many", manifest);
    assert!(error.contains("over 1048576 files"), "{error}");
    assert_transfers_still_work(&lab);
}
