//! Tickets as they are pasted, and tickets with addresses that lead elsewhere.

use std::{fs, net::UdpSocket};

use ratecast_integration_tests::processes::Machine;
use ratecast_transport::address::Address;

#[test]
fn a_ticket_that_the_shell_has_split_is_mended() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let ticket = lab.ticket("plain").to_string();
    let (head, tail) = ticket.split_at(60);
    lab.start(&format!("status --ticket {head} {tail} --json")).exits(0);
    lab.start(&format!("status --ticket ratecast recv {ticket}")).exits(0);
    lab.start(&format!("recv ratecast recv {head} {tail} --out a --json")).event("joined");
}

#[test]
fn no_error_shows_any_part_of_a_ticket() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let ticket = lab.ticket("publish").to_string();
    let (head, tail) = ticket.split_at(50);
    for line in [
        ticket.clone(),
        format!("status {ticket}"),
        format!("status --ticket-file {ticket}"),
        format!("send {ticket}"),
        format!("send . --up {ticket}"),
        format!("recv {ticket} {ticket}"),
        format!("recv {head} {}", &tail[1..]),
        format!("recv {} {}", &ticket[..ticket.len() - 9], &ticket[ticket.len() - 7..]),
    ] {
        let errors = lab.start(&line).exits(2).stderr();
        let shown = (0..=ticket.len() - 7).find(|&at| errors.contains(&ticket[at..at + 7]));
        assert!(shown.is_none() && errors.contains("<ticket>"), "{line}: {errors}");
    }
}

#[test]
fn a_stranger_at_one_address_of_a_ticket_does_not_end_a_daemon() {
    let (lab, elsewhere) = (Machine::loopback(), Machine::loopback());
    let (mut coordinator, _stranger) = (lab.coordinator(""), elsewhere.coordinator(""));
    let mut ticket = lab.ticket("plain");
    ticket.addresses.splice(..0, elsewhere.ticket("plain").addresses);
    fs::write(lab.path("plain"), ticket.to_string()).unwrap();
    coordinator.kill();

    let mut peer = lab.spawn(&mut lab.receiver("peer", "a"));
    peer.says("another coordinator answers at").says("trying again");
    let _coordinator = lab.coordinator_after(&mut coordinator);
    peer.event("joined");
}

#[test]
fn a_source_whose_address_is_not_there_yet_can_wait_and_one_whose_path_is_not_is_restarted() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    lab.file("data", 10);
    let absent: Address = "192.0.2.1:0".parse().unwrap();
    // A system that lets any address be bound has nothing to wait for.
    if UdpSocket::bind(absent.to_string()).is_err() {
        lab.source(&format!("data --listen {absent}")).exits(1).says("cannot listen on 192.0.2.1");
        lab.source(&format!("data --listen {absent} --await-address")).says("waiting for that address");
    }
    lab.source("unmounted/data").exits(2);
    let unit = include_str!("../../../packaging/systemd/ratecast-source.service");
    assert!(unit.lines().any(|line| line == "RestartForceExitStatus=2"));
}
