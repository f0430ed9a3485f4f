//! Receivers that ask for more than a node will hold for them lose their link, and nothing else suffers.

use ratecast_integration_tests::processes::{Client, Machine};
use ratecast_transport::quic::ChannelError;
use ratecast_wire::{
    TransferId,
    control::{Kind, MAX_REPLY_LEN, Profile, Stay, ToNode},
    link::{Frame, Message},
    symbols::Run,
};

/// Sends `requests` for `run` to a peer that holds a file, and checks that both sides hear a reason with `words`.
fn assert_refused(flags: &str, requests: usize, run: Run, words: &str) {
    let lab = Machine::loopback();
    lab.file("data", 5_000_000);
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", flags);
    // A receiver without features makes the transfer plain, so that frames can name it by the id in the status.
    let _source = Client::run(async {
        let client = Client::new(lab.ticket("plain")).await;
        let profile = client.profile(Kind::Peer { weight: 1.0, stay: Stay::UntilOwnDone });
        let (mut control, _) =
            client.join(Profile { software: Default::default(), ..profile }).await.unwrap();
        let source = lab.source("data");
        while !matches!(control.reader.read(MAX_REPLY_LEN).await.unwrap(), ToNode::Plan(_)) {}
        client.endpoint.close().await;
        source
    });
    peer.event("complete");
    let address = peer.event("joined")["listen"].as_str().unwrap().parse().unwrap();
    let transfer = TransferId(u32::from_str_radix(&lab.status().transfers[0].id, 16).unwrap());

    let error = Client::run(async {
        let client = Client::new(lab.ticket("publish")).await;
        let (_control, voucher) = client.join(client.profile(Kind::Source)).await.unwrap();
        let mut link = client.link(address, voucher).await;
        let messages = [vec![Message::Subscribe], vec![Message::Request(run); requests]].concat();
        let frame = Frame { stamp: Default::default(), transfer, messages, payload: Default::default() };
        link.writer.queue_frame(frame).unwrap();
        while !peer.stderr().contains(words) {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
        loop {
            if let Err(error) = link.reader.read_frame().await {
                break error;
            }
        }
    });
    assert!(matches!(&error, ChannelError::Refused(reason) if reason.contains(words)), "{error:?}");

    lab.peer("b", "").event("complete");
    lab.assert_copies("data", &["a", "b"]);
    assert!(peer.is_running());
}

#[test]
fn too_many_open_requests_end_the_link() {
    assert_refused("--up 1mbit", 3000, Run::new(0, 0..1), "more requests open than the limit");
}

#[test]
fn a_receiver_that_does_not_read_loses_the_link() {
    assert_refused("", 100, Run::new(0, 0..512), "requests more than it reads");
}
