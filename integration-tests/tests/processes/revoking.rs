//! Shutting out a node or a ticket.

use std::{fs, net::SocketAddr};

use ratecast_integration_tests::processes::{Client, Machine, Process, assert_failed, files};
use ratecast_transport::quic::Channel;
use ratecast_wire::{
    Software,
    control::{Kind, Stay, Voucher},
    link::Greeting,
};
use rustix::process::Signal;

fn address_of(peer: &mut Process) -> SocketAddr {
    peer.event("joined")["listen"].as_str().unwrap().parse().unwrap()
}

/// Runs a step that blocks, while this thread keeps the clients' connections alive.
async fn aside<T: Send + 'static>(lab: &Machine, step: impl FnOnce(&Machine) -> T + Send + 'static) -> T {
    let lab = lab.clone();
    tokio::task::spawn_blocking(move || step(&lab)).await.unwrap()
}

/// Why the other side ends `link`.
async fn end_of(mut link: Channel) -> String {
    loop {
        if let Err(error) = link.reader.read_frame().await {
            return error.to_string();
        }
    }
}

/// Why the node at `address` ends a new link.
async fn end_of_new_link(client: &Client, address: SocketAddr, voucher: Voucher) -> String {
    let mut link = client.dial(address).await;
    link.write_opening(&Greeting { voucher, incarnation: 1, software: Software::current() }).await.unwrap();
    match link.read_opening::<Greeting>().await {
        Ok(_) => end_of(link).await,
        Err(error) => error.to_string(),
    }
}

#[test]
fn a_revoked_machine_gets_nothing_more_even_with_a_new_key() {
    let lab = Machine::loopback();
    let mut coordinator = lab.coordinator("--write-ticket written");
    let (mut good, mut bad) = (lab.peer("good", ""), lab.peer("bad", ""));
    let mut sender = lab.send_slowly("bad", "--patience 5m");
    assert_eq!(lab.operate("revoke bad").exits(0).event("revoked")["name"], "bad");
    bad.exits(1).says("has been revoked");
    let new_ticket = lab.start("revoke --plain-ticket --ticket-file publish").exits(0).stdout();
    assert_eq!(new_ticket, fs::read_to_string(lab.path("written")).unwrap());
    lab.hurry();
    assert_failed(&sender.report(1), "bad", "it was revoked");
    lab.assert_copies("data", &["good"]);

    lab.start(&format!("peer --out bad --ticket {new_ticket}")).exits(1).says("has been revoked");
    fs::remove_file(lab.path("bad/.ratecast/key")).unwrap();
    for line in ["peer --out bad", "recv --out bad", "ls"] {
        lab.start(&format!("{line} --ticket-file plain")).exits(1).says("get a new ticket");
    }

    // The other peer still has only the old ticket, when it and the coordinator have been restarted.
    good.signal(Signal::TERM).exits(0);
    coordinator.kill();
    let _coordinator = lab.coordinator_after(&mut coordinator);
    let _good = lab.peer("good", "");
    lab.spawn(&mut lab.receiver("peer", "bad")).exits(1).says("get a new ticket");
    fs::write(lab.path("plain"), new_ticket).unwrap();
    let _new = lab.peer("new", "");
    lab.file("more", 1000);
    lab.send("more --all").report(0);
    lab.assert_copies("more", &["good", "new"]);
    files::assert_nothing_arrived(&lab.path("bad"));
}

#[test]
fn peers_close_and_refuse_the_links_of_a_revoked_key_and_of_its_spare() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "");
    let address = address_of(&mut peer);
    // Links that no transfer needs are closed after a while anyway, so it is their reason that counts.
    Client::run(async {
        let (client, spare) =
            (Client::new(lab.ticket("plain")).await, Client::new(lab.ticket("plain")).await);
        let kind = |stay| Kind::Peer { weight: 1.0, stay };
        let (control, spare_voucher) = spare.join(spare.profile(kind(Stay::UntilOwnDone))).await.unwrap();
        control.connection.close();
        aside(&lab, |lab| {
            lab.wait_for_status("it to leave", |status| (status.nodes.len() == 1).then_some(()))
        })
        .await;
        let (_control, voucher) = client.join(client.profile(kind(Stay::Always))).await.unwrap();

        let link = client.link(address, voucher.clone()).await;
        aside(&lab, |lab| drop(lab.operate("revoke client").exits(0).stdout())).await;
        assert!(end_of(link).await.contains("revoked"));
        assert!(end_of_new_link(&client, address, voucher.clone()).await.contains("revoked"));

        let link = spare.link(address, spare_voucher.clone()).await;
        aside(&lab, |lab| drop(lab.operate("revoke --plain-ticket").exits(0).stdout())).await;
        assert!(end_of(link).await.contains("revoked"));

        let mut restarted = aside(&lab, move |lab| {
            peer.signal(Signal::TERM).exits(0);
            lab.peer("a", "")
        })
        .await;
        for (client, voucher) in [(&client, voucher), (&spare, spare_voucher)] {
            assert!(end_of_new_link(client, address_of(&mut restarted), voucher).await.contains("revoked"));
        }
    });
}

#[test]
fn revoking_the_publish_ticket_stops_its_senders_and_not_its_peers() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _coordinator = lab.coordinator("");
    let mut peer = lab.join(&mut lab.command("peer --ticket-file publish --json --name a --out a"));
    peer.says("this is a publish ticket");
    let mut source = lab.source("data");
    peer.event("complete");
    let new_ticket = lab.operate("revoke --publish-ticket").exits(0).event("ticket");
    source.exits(1).says("get a new ticket");
    lab.send("data").exits(1).says("get a new ticket");

    peer.signal(Signal::TERM).exits(0);
    let _peer = lab.join(&mut lab.command("peer --ticket-file publish --json --name a --out a"));
    fs::write(lab.path("publish"), new_ticket["ticket"].as_str().unwrap()).unwrap();
    lab.file("more", 1000);
    lab.send("more").report(0);
    lab.assert_copies("more", &["a"]);
    assert!(!lab.peer("b", "").stderr().contains("publish ticket"));
}

#[test]
fn a_shared_name_revokes_nobody() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let twin =
        |out| lab.join(&mut lab.command(&format!("peer --ticket-file plain --json --name twin --out {out}")));
    let _twins = ["one", "two"].map(twin);
    lab.operate("revoke").exits(2);
    let id = lab.status().nodes[0].id.clone();
    lab.operate("revoke twin").exits(1).says("2 nodes match").says(&id);
    lab.operate(&format!("revoke {id}")).exits(0);
    assert_eq!(lab.status().nodes.iter().map(|node| node.id == id).collect::<Vec<_>>(), [false]);
}
