//! Endpoints on loopback.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use ratecast_wire::{Version, codec};
use tokio::time::{sleep, timeout};

use super::*;
use crate::{Identity, address::Address};

async fn endpoint(counter: &Arc<WireCounter>) -> Endpoint {
    let options = EndpointOptions { offload: true, liveness: Liveness::Link, counter: counter.clone() };
    Endpoint::bind(&Address::Ip(loopback()), &Identity::generate(), options).await.unwrap()
}

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

/// The caller's and the callee's end of a new connection.
async fn connect(caller: &Endpoint, callee: &Endpoint) -> (Channel, Channel) {
    let mut channel = caller.dial(&[callee.local_address()], Liveness::Link, |_| true).await.unwrap();
    channel.write_opening(&0u8).await.unwrap();
    (channel, callee.accept().await.unwrap().open::<u8>().await.unwrap().0)
}

#[tokio::test]
async fn more_than_the_window_waits_for_the_reader_and_arrives_whole_before_the_end() {
    let counter = Arc::default();
    let (mut ours, mut theirs) = connect(&endpoint(&counter).await, &endpoint(&counter).await).await;
    let messages = || (0..20).map(|number| bytes::Bytes::from(vec![number; 1 << 20]));
    let writing = tokio::spawn(async move {
        for message in messages() {
            ours.writer.write(&message).await.unwrap();
        }
        ours.writer.finish().await;
    });
    while counter.received() < 16 << 20 {
        sleep(Duration::from_millis(5)).await;
    }
    assert!(!writing.is_finished() && counter.received() < 18 << 20);
    for message in messages() {
        assert!(theirs.reader.read(2 << 20).await == Ok(message));
    }
    assert_eq!(theirs.reader.read::<u8>(0).await, Err(ChannelError::Closed));
    writing.await.unwrap();
}

#[tokio::test]
async fn an_end_is_heard_with_its_reason_and_spares_other_connections() {
    let counter = Arc::default();
    let (caller, callee) = (endpoint(&counter).await, endpoint(&counter).await);
    let (mut kept, mut kept_there) = connect(&caller, &callee).await;
    // Enough rounds for drained connections' handles to be used again.
    for round in 0..8u8 {
        let (mut ours, theirs) = connect(&caller, &callee).await;
        let expected = if round % 2 == 0 { ChannelError::Refused("no".into()) } else { ChannelError::Closed };
        if round % 2 == 0 {
            theirs.connection.refuse("no");
        }
        drop(theirs);
        assert_eq!(ours.reader.read::<u8>(0).await, Err(expected.clone()));
        sleep(Duration::from_millis(40)).await;
        assert_eq!(ours.writer.write(&0u8).await, Err(expected));
        kept.writer.write(&round).await.unwrap();
        assert_eq!(kept_there.reader.read(8).await, Ok(round));
    }
}

#[tokio::test]
async fn the_socket_is_released_with_the_last_connection() {
    let counter = Arc::default();
    let (caller, callee) = (endpoint(&counter).await, endpoint(&counter).await);
    let ends = connect(&caller, &callee).await;
    drop((caller, callee, ends));
    let released = async {
        while Arc::strong_count(&counter) > 1 {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(Duration::from_secs(20), released).await.unwrap();
}

#[tokio::test]
async fn a_caller_that_runs_on_quinns_own_shell_is_understood() {
    let callee = endpoint(&Arc::default()).await;
    let config = quinn::ClientConfig::new(Arc::new(tls::configs(&Identity::generate()).unwrap().0));
    let caller = quinn::Endpoint::client(loopback()).unwrap();
    let connection = caller.connect_with(config, callee.local_address(), "ratecast").unwrap().await.unwrap();
    let (mut send, mut receive) = connection.open_bi().await.unwrap();
    let opening = [&Version::LATEST.number().to_le_bytes()[..], &[1, 0, 0, 0], &codec::encode(&7u8)].concat();
    send.write_all(&opening).await.unwrap();

    let (mut channel, first) = callee.accept().await.unwrap().open::<u8>().await.unwrap();
    channel.write_opening(&first).await.unwrap();
    channel.writer.finish().await;
    assert_eq!(receive.read_to_end(100).await.unwrap(), opening);
}
