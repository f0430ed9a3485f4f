//! One fault at a time, and what it may cost. Undisturbed, these transfers take about 8.7 s.

use std::sync::Arc;

use ratecast_integration_tests::swarm::{COORDINATOR, Fault, File, HostSpec, SOURCE, Swarm, terms};
use ratecast_planner::Policy;
use ratecast_wire::{
    control::{Change, Stay},
    status::PeerState,
};

use crate::{peer, seconds, sending, transfer};

const SIZE: u64 = 20_000_000;
const PEERS: usize = 6;

fn with_faults(faults: impl IntoIterator<Item = (f64, Fault)>) -> (Swarm, Arc<File>) {
    let (mut swarm, file) = sending(HostSpec::alike(20.0, PEERS, 20.0, 20.0), SIZE, Policy::Auto);
    faults.into_iter().for_each(|(at, fault)| swarm.at(at, fault));
    (swarm, file)
}

/// Runs until `peers` have their copies, which must be within `seconds` of the start.
#[track_caller]
fn finish(swarm: &mut Swarm, file: &File, peers: std::ops::RangeInclusive<usize>, seconds: f64) {
    swarm.run_until(seconds - swarm.seconds(), |swarm| peers.clone().all(|host| swarm.has_copy(host, file)));
}

#[test]
fn a_killed_or_frozen_relay_is_noticed_within_three_seconds() {
    for fault in [Fault::Kill(1), Fault::Freeze(1, 1000.0)] {
        let (mut swarm, file) = with_faults([(2.0, fault)]);
        swarm.run_for(5.0);
        assert_eq!(peer(&transfer(&swarm), "node-1").state, PeerState::Vanished);
        finish(&mut swarm, &file, 2..=PEERS, 10.0);

        let status = swarm.run_to_end(40.0);
        assert_eq!(status.error.as_deref(), Some("1 of 6 peers failed"));
        assert!(peer(&status, "node-1").error.as_ref().unwrap().contains("vanished"));
    }
}

#[test]
fn a_restarted_peer_fetches_under_a_tenth_of_the_file_twice() {
    for (at, down) in [(0.3, 20.0), (4.1, 20.0), (8.3, 20.0), (6.0, 6.0)] {
        let mut hosts = HostSpec::alike(20.0, 3, 20.0, 20.0);
        hosts[1] = HostSpec::peer("node-1", 4.0, down);
        let (mut swarm, file) = sending(hosts, SIZE, Policy::Auto);
        swarm.at(at, Fault::Kill(1));
        swarm.at(at + 0.5, Fault::Start(1));
        finish(&mut swarm, &file, 1..=3, 40.0);
        assert!(swarm.counts(1).received_bytes < SIZE * 11 / 10, "killed at {at} s: {:?}", swarm.counts(1));
    }
}

#[test]
fn data_flows_while_the_coordinator_is_down_and_it_goes_on_from_its_state() {
    let (mut swarm, file) = with_faults([(2.0, Fault::KillCoordinator), (12.0, Fault::StartCoordinator)]);
    finish(&mut swarm, &file, 1..=PEERS, 9.2);
    let status = swarm.run_to_end(10.0);
    assert!(status.error.is_none() && status.peers.len() == PEERS, "{status:?}");
}

#[test]
fn peers_finish_without_the_source_if_between_them_they_can() {
    let mut hosts = HostSpec::alike(40.0, 2, 40.0, 40.0);
    hosts.extend([HostSpec::peer("slow-1", 2.0, 10.0), HostSpec::peer("slow-2", 2.0, 10.0)]);
    for policy in [Policy::Auto, Policy::Static] {
        let (mut swarm, file) = sending(hosts.clone(), SIZE, policy);
        swarm.at(5.0, Fault::Kill(SOURCE));
        finish(&mut swarm, &file, 1..=4, 22.0);
    }
}

#[test]
fn otherwise_they_say_what_is_missing_and_go_on_when_it_returns() {
    let (mut swarm, file) = with_faults([(4.0, Fault::Kill(SOURCE)), (20.0, Fault::Start(SOURCE))]);
    swarm.run_for(19.0);
    assert!((1..=PEERS).all(|host| swarm.counts(host).starved == 1 && !swarm.has_copy(host, &file)));
    finish(&mut swarm, &file, 1..=PEERS, 20.0 + 5.5);
}

#[test]
fn a_peer_far_slower_than_it_declared_holds_nobody_back_and_is_not_abandoned() {
    let (mut swarm, file) = with_faults([(0.0, Fault::Rates(1, 0.5, 4.0))]);
    finish(&mut swarm, &file, 2..=PEERS, 10.5);
    let status = swarm.run_to_end(60.0);
    assert!(status.error.is_none() && seconds(&status, "node-1") < 1.3 * 40.0, "{status:?}");
}

#[test]
fn the_time_that_a_frame_takes_on_a_slow_downlink_is_not_taken_for_a_queue() {
    for (up, down) in [(2.0, 2.0), (0.5, 3.0)] {
        let (mut swarm, _) = with_faults([(0.0, Fault::Rates(1, up, down))]);
        let ideal = 8e-6 * SIZE as f64 / down;
        assert!(seconds(&swarm.run_to_end(200.0), "node-1") < 1.3 * ideal, "{down} Mbit/s");
    }
}

#[test]
fn a_stalled_disk_holds_nobody_back_and_its_peer_is_not_abandoned() {
    let (mut swarm, file) = with_faults([(2.0, Fault::StallDisk(1, 60.0))]);
    finish(&mut swarm, &file, 2..=PEERS, 10.0);
    assert_eq!(swarm.run_to_end(70.0).error, None);
}

#[test]
fn a_relay_that_corrupts_symbols_is_named_and_dropped() {
    let (mut swarm, file) = with_faults([(2.0, Fault::Corrupt(1))]);
    swarm.run_for(2.0);
    swarm.run_until(6.0, |swarm| peer(&transfer(swarm), "node-1").corrupt);
    swarm.run_for(1.0);
    let sent = swarm.counts(1).sent_bytes;
    finish(&mut swarm, &file, 1..=PEERS, 16.0);
    assert_eq!(swarm.counts(1).sent_bytes, sent);
    assert_eq!(swarm.run_to_end(1.0).peers.iter().filter(|peer| peer.corrupt).count(), 1);
}

#[test]
fn the_plan_avoids_edges_that_cannot_be_opened() {
    let (mut swarm, file) = with_faults([(0.0, Fault::Cut(1, 2)), (0.0, Fault::Cut(3, SOURCE))]);
    swarm.run_for(5.0);
    let status = transfer(&swarm);
    let ids = [&peer(&status, "node-1").id, &peer(&status, "node-2").id];
    assert!(!status.edges.iter().any(|edge| ids.contains(&&edge.from) && ids.contains(&&edge.to)));
    finish(&mut swarm, &file, 1..=PEERS, 15.0);
}

#[test]
fn peers_that_were_partitioned_in_one_transfer_relay_to_each_other_in_the_next() {
    let (mut swarm, _) = sending(HostSpec::alike(20.0, 2, 20.0, 20.0), SIZE, Policy::Auto);
    swarm.at(0.0, Fault::Cut(1, 2));
    assert_eq!(swarm.run_to_end(60.0).error, None);
    swarm.run_for(10.0);
    swarm.apply(Fault::Heal(1, 2));
    let before = swarm.counts(SOURCE).sent_bytes;
    swarm.publish(&File::new("second", SIZE), terms(Policy::Auto));
    assert_eq!(swarm.run_to_end(60.0).error, None);
    let sent = swarm.counts(SOURCE).sent_bytes - before;
    assert!(sent < SIZE * 12 / 10, "the source sent {sent} bytes");
}

#[test]
fn a_peer_that_reaches_only_the_coordinator_is_given_up_with_the_cause() {
    let (mut swarm, _) =
        with_faults((0..=PEERS).filter(|&other| other != 1).map(|other| (0.0, Fault::Cut(1, other))));
    let status = swarm.run_to_end(60.0);
    assert!(peer(&status, "node-1").error.as_ref().unwrap().contains("firewall"), "{status:?}");
}

#[test]
fn a_peer_that_hears_no_more_plans_asks_any_holder() {
    let mut hosts = HostSpec::alike(20.0, 2, 20.0, 20.0);
    hosts.push(HostSpec::peer("slow", 1.0, 8.0));
    let (mut swarm, file) = sending(hosts, SIZE, Policy::Auto);
    swarm.at(1.0, Fault::Cut(3, COORDINATOR));
    swarm.at(10.0, Fault::Kill(SOURCE));
    finish(&mut swarm, &file, 1..=3, 30.0);
}

#[test]
fn peers_that_leave_as_they_finish_strand_nobody() {
    let mut hosts = HostSpec::alike(20.0, 4, 4.0, 20.0);
    hosts[1..].iter_mut().for_each(|host| *host = host.clone().with(1.0, Stay::UntilOwnDone));
    let status = sending(hosts, SIZE, Policy::Auto).0.run_to_end(60.0);
    assert!(
        status.error.is_none()
            && status.weighted_mean_seconds.unwrap() < 1.2 * status.planned_seconds.unwrap(),
        "{status:?}"
    );
}

/// The swarm checks every cap by itself. These lie below the links' rates, so that no link hides an excess.
#[test]
fn senders_that_catch_up_do_not_take_a_receiver_over_its_cap() {
    for step in 0..8 {
        let mut hosts = HostSpec::alike(2.0, 3, 0.7, 2.0);
        hosts[1..].iter_mut().for_each(|host| host.down *= 10.0);
        let (mut swarm, file) = sending(hosts, SIZE / 8, Policy::Auto);
        // Requests pile up at a sender that stands still, and are answered at once when it goes on.
        swarm.at(4.0 + 0.1 * f64::from(step), Fault::Freeze(2, 0.6));
        let faster = Change { up: Some(None), ..Change::default() };
        for host in 1..=3 {
            swarm.at(5.0, Fault::Rates(host, 20.0, 20.0));
            swarm.at(5.0, Fault::Set(host, faster));
        }
        finish(&mut swarm, &file, 1..=3, 20.0);
    }
}
