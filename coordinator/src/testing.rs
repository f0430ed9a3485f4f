//! Values that the unit tests share.

use std::time::Duration;

use ratecast_planner::Snapshot;
use ratecast_transport::Role;
use ratecast_wire::{
    ContentId, NodeId, Software,
    control::{Caps, Content, Kind, Profile, Progress, Stage, Stay, Terms},
    fleet::{PastTransfer, Timestamp},
};

use crate::{
    edges::PlanInput,
    member::{Member, Swarm},
    work::Epoch,
};

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const SOURCE: NodeId = NodeId(0);

pub(crate) fn profile(name: &str, kind: Kind) -> Profile {
    let (caps, software) = (Caps::default(), Software::current());
    Profile {
        name: name.into(),
        kind,
        caps,
        addresses: Vec::new(),
        advertised: false,
        incarnation: 1,
        software,
    }
}

/// A standing peer.
pub(crate) fn peer(name: &str, weight: f64) -> Member {
    Member::new(
        profile(name, Kind::Peer { weight, stay: Stay::Always }),
        Role::Plain,
        ([192, 0, 2, 1], 1).into(),
    )
}

/// Standing peers with these names and weights, whose ids count from 1.
pub(crate) fn swarm(peers: &[(&str, f64)]) -> Swarm {
    let mut swarm = Swarm::default();
    swarm.members.extend((1..).zip(peers).map(|(id, &(name, weight))| (NodeId(id), peer(name, weight))));
    swarm
}

pub(crate) fn content() -> Content {
    Content { id: ContentId([1; 32]), name: b"f".into(), size: 100_000_000, manifest_len: 99, packing: None }
}

pub(crate) fn terms() -> Terms {
    Terms {
        policy: "auto".into(),
        wait_for: 1,
        to: Vec::new(),
        standing: false,
        patience: 30 * SECOND,
        siblings: 0,
        fleet: Default::default(),
    }
}

pub(crate) fn past_transfer() -> PastTransfer {
    PastTransfer {
        transfer: "t".into(),
        file: "f".into(),
        content: "c".into(),
        bytes: 1,
        started_at: Timestamp(2),
        seconds: 0.5,
        ok: false,
        error: Some("no".into()),
        source: Some("s".into()),
        catch_up: true,
        copies: 3,
        failed: 4,
        absent: 5,
    }
}

pub(crate) fn progress(stage: Stage, held_bytes: u64) -> Progress {
    Progress { stage, held_bytes, ..Progress::default() }
}

/// An epoch in which the source shares its uplink evenly among the peers from 1 to `peers`.
pub(crate) fn epoch(peers: u64, source_uplink: f64) -> Epoch {
    let input = PlanInput {
        snapshot: Snapshot { source_uplink, bits: 1e9, peers: Vec::new() },
        source: Some(SOURCE),
        dead_edges: Default::default(),
        links_limit: true,
        running: Default::default(),
    };
    let edges = (1..=peers).map(|peer| ((SOURCE, NodeId(peer)), source_uplink / peers as f64)).collect();
    Epoch { input, edges, quantum: SECOND / 100, bottleneck: None }
}
