//! Packed transfers: what crosses the links, and what happens when their form has to change.

use std::time::Duration;

use ratecast_content::Compression;
use ratecast_integration_tests::swarm::{Fault, File, HostSpec, SOURCE, Swarm, terms};
use ratecast_planner::Policy;
use ratecast_wire::control::Terms;

const SIZE: u64 = 8_000_000;

fn swarm(peers: usize) -> Swarm {
    Swarm::new(1, Duration::from_micros(200), HostSpec::alike(20.0, peers, 20.0, 20.0))
}

#[test]
fn each_peer_receives_about_what_its_own_version_lacks() {
    let (mut swarm, held) = (swarm(6), [0, 90, 50]);
    swarm.publish(&File::packed("f", SIZE, 0, Compression::Auto, &held), terms(Policy::Auto));
    let status = swarm.run_to_end(30.0);
    assert_eq!(status.error, None);
    for (place, peer) in (1..).zip(&status.peers) {
        let lacked = SIZE - peer.reused_bytes;
        assert!(lacked.abs_diff(SIZE * (100 - held[place % 3]) / 100) < SIZE / 12, "{peer:?}");
        assert_eq!((peer.needed_bytes, peer.held_bytes), (Some(lacked), SIZE));
    }
    assert_eq!(status.packed_bytes, Some(SIZE));
    let seconds = |place: usize| status.peers[place - 1].seconds.unwrap();
    assert!(seconds(1) < seconds(3) / 3.0, "{status:?}");
}

#[test]
fn time_follows_the_compressed_bytes() {
    let mut swarm = swarm(3);
    swarm.publish(&File::packed("f", SIZE, SIZE, Compression::Auto, &[0]), terms(Policy::Auto));
    let status = swarm.run_to_end(30.0);
    let packed = status.packed_bytes.unwrap();
    assert!(packed < SIZE * 6 / 10);
    assert!(status.weighted_mean_seconds.unwrap() < 1.2 * 8.0 * packed as f64 / 20e6, "{status:?}");
}

#[test]
fn random_data_takes_no_longer_packed_than_plain() {
    let seconds = |file| {
        let mut swarm = swarm(8);
        swarm.publish(&file, terms(Policy::Auto));
        swarm.run_to_end(60.0).weighted_mean_seconds.unwrap()
    };
    let plain = seconds(File::new("f", 3 * SIZE));
    let packed = seconds(File::packed("f", 3 * SIZE, 0, Compression::Auto, &[0]));
    assert!(packed < 1.02 * plain, "{packed} s against {plain} s");
}

#[test]
fn a_released_peer_that_joins_makes_the_transfer_plain_and_everyone_finishes() {
    let (mut swarm, file) = (swarm(2), File::packed("f", SIZE, SIZE, Compression::Always, &[0]));
    swarm.publish(&file, terms(Policy::Auto));
    swarm.at(0.5, Fault::Join(HostSpec { released: true, ..HostSpec::peer("old", 20.0, 20.0) }));
    let status = swarm.run_to_end(30.0);
    assert_eq!((status.error, status.packed_bytes, status.peers.len()), (None, None, 3));
    assert!((1..=3).all(|peer| swarm.has_copy(peer, &file)));
}

#[test]
fn a_released_peer_that_is_not_chosen_does_not_hold_a_transfer_back() {
    let mut swarm = swarm(2);
    swarm.apply(Fault::Join(HostSpec { released: true, ..HostSpec::peer("old", 20.0, 20.0) }));
    swarm.run_for(0.5);
    let terms = Terms { to: vec!["node-*".into()], ..terms(Policy::Auto) };
    swarm.publish(&File::packed("f", SIZE, SIZE, Compression::Always, &[0]), terms);
    let status = swarm.run_to_end(30.0);
    assert!(status.error.is_none() && status.packed_bytes.is_some() && swarm.counts(3).received_bytes == 0);
}

#[test]
fn a_source_that_restarts_packs_only_what_is_still_lacking() {
    let (mut swarm, file) = (swarm(3), File::packed("f", SIZE, 0, Compression::Never, &[0]));
    swarm.publish(&file, terms(Policy::Auto));
    swarm.at(2.5, Fault::Leave(SOURCE));
    swarm.at(3.0, Fault::Start(SOURCE));
    let status = swarm.run_to_end(30.0);
    assert!(status.error.is_none() && status.packed_bytes.unwrap() < SIZE * 2 / 3, "{status:?}");
    assert!((1..=3).all(|peer| swarm.has_copy(peer, &file)));
}
