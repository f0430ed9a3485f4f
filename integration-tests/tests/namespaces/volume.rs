//! Real files, and what the interfaces count.

use std::{fs, process::Command, time::Duration};

use ratecast_integration_tests::processes::{Network, Traffic, files, tool};

const PEERS: [&str; 4] = ["a", "b", "c", "d"];
const LONG: Duration = Duration::from_secs(240);

#[test]
#[ignore = "needs root"]
fn a_large_real_file_reaches_four_hosts_by_send_and_recv() {
    let (hosts, library) = (Network::new(5), files::compiler_library());
    assert!(fs::metadata(&library).unwrap().len() > 100_000_000);
    tool(Command::new("cp").arg(&library).arg(hosts[0].path("library")));
    let mut sender = hosts[0].send_alone("library --wait-for 4");
    let receivers: Vec<_> = hosts[1..].iter().zip(PEERS).map(|(host, name)| host.recv(name, "")).collect();
    sender.allow(LONG).report(0);
    receivers.into_iter().for_each(|mut receiver| _ = receiver.exits(0));
    hosts[0].assert_copies("library", &PEERS);
}

#[test]
#[ignore = "needs root"]
fn a_large_real_file_reaches_four_hosts_by_the_daemons() {
    let hosts = Network::new(6);
    tool(Command::new("cp").arg(files::compiler_library()).arg(hosts[0].path("library")));
    let _coordinator = hosts[0].coordinator("");
    let mut peers: Vec<_> = hosts[2..].iter().zip(PEERS).map(|(host, name)| host.peer(name, "")).collect();
    let _source = hosts[1].source("library");
    peers.iter_mut().for_each(|peer| _ = peer.allow(LONG).event("complete"));
    hosts[0].assert_copies("library", &PEERS);
    let (sent, received) = hosts[0].traffic();
    assert!(
        sent + received < 10_000_000,
        "file data went through the coordinator: {sent} and {received} bytes"
    );
}

#[test]
#[ignore = "needs root"]
fn the_documentation_folder_arrives_as_it_is() {
    let hosts = Network::new(2);
    let mut sender = hosts[0].send_alone("/usr/share/doc");
    hosts[1].recv("a", "").allow(LONG).exits(0);
    sender.report(0);
    tool(Command::new("diff").args(["-r", "--no-dereference", "/usr/share/doc"]).arg(hosts[0].path("a/doc")));
    hosts[0].assert_copies("/usr/share/doc", &["a"]);
}

/// A busy machine can only lower the rates. How near they come to the caps is a benchmark's matter.
#[test]
#[ignore = "needs root"]
fn no_interface_exceeds_a_cap_even_with_two_transfers() {
    let hosts = Network::new(5);
    ["one", "two"].iter().for_each(|name| hosts[0].file(name, 4_000_000));
    let _coordinator = hosts[0].coordinator("");
    let _peers = [
        hosts[2].peer("a", "--up 3mbit"),
        hosts[3].peer("b", "--up 2mbit --down 5mbit"),
        hosts[4].peer("c", "--up 4mbit"),
    ];
    let _source = hosts[1].source("one two --up 10mbit");
    let done = || {
        ["a", "b", "c"]
            .iter()
            .all(|peer| ["one", "two"].iter().all(|name| hosts[0].path(peer).join(name).exists()))
    };
    let traffic = Traffic::record(&hosts[1..], done);

    ["one", "two"].iter().for_each(|name| hosts[0].assert_copies(name, &["a", "b", "c"]));
    let up = traffic.iter().map(|traffic| traffic.peak().0).zip([10e6, 3e6, 2e6, 4e6]);
    for (peak, cap) in up.chain([(traffic[2].peak().1, 5e6)]) {
        assert!((0.2 * cap..=1.03 * cap).contains(&peak), "{peak:.0} bit/s under a cap of {cap}");
    }
}
