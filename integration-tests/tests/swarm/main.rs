//! The real state machines on virtual time. Every run also checks the invariants after every step.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod faults;
mod packs;
mod rates;
mod seeds;
mod switches;

use std::{sync::Arc, time::Duration};

use ratecast_integration_tests::swarm::{File, HostSpec, Swarm, terms};
use ratecast_planner::Policy;
use ratecast_wire::status::{PeerStatus, TransferStatus};

/// A swarm on a LAN, in which the source has just begun to send `size` bytes.
fn sending(hosts: Vec<HostSpec>, size: u64, policy: Policy) -> (Swarm, Arc<File>) {
    let (mut swarm, file) = (Swarm::new(1, Duration::from_micros(500), hosts), File::new("payload", size));
    swarm.publish(&file, terms(policy));
    (swarm, file)
}

fn peer<'a>(status: &'a TransferStatus, name: &str) -> &'a PeerStatus {
    status.peers.iter().find(|peer| peer.name == name).unwrap()
}

fn seconds(status: &TransferStatus, name: &str) -> f64 {
    peer(status, name).seconds.unwrap()
}

/// The one open transfer.
fn transfer(swarm: &Swarm) -> TransferStatus {
    swarm.status().unwrap().transfers.remove(0)
}
