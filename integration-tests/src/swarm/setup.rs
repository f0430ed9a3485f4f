//! Descriptions of hosts and transfers.

use std::time::Duration;

use ratecast_planner::Policy;
use ratecast_testbed::scenario::Scenario;
use ratecast_wire::{
    control::{Caps, Kind, Stay, Terms},
    units::Rate,
};

/// What a link without a rate carries, in bit/s.
const UNSHAPED: f64 = 10e9;

/// A machine, and the node that runs on it.
#[derive(Debug, Clone)]
pub struct HostSpec {
    /// The node's name.
    pub name: String,
    /// Whether it is the source or a peer.
    pub kind: Kind,
    /// What its uplink really carries, in bit/s.
    pub up: f64,
    /// What its downlink really carries, in bit/s.
    pub down: f64,
    /// What the node is told.
    pub caps: Caps,
    /// Whether the node has none of the features that came after the first release.
    pub released: bool,
}

impl HostSpec {
    /// A source with a declared uplink, in Mbit/s.
    pub fn source(up: f64) -> Self {
        Self::new("source", Kind::Source, Some(mbit(up)), None)
    }

    /// A standing peer of weight 1 with declared links, in Mbit/s.
    pub fn peer(name: &str, up: f64, down: f64) -> Self {
        Self::new(name, Kind::Peer { weight: 1.0, stay: Stay::Always }, Some(mbit(up)), Some(mbit(down)))
    }

    /// A source and `count` peers that are alike.
    pub fn alike(source: f64, count: usize, up: f64, down: f64) -> Vec<Self> {
        let peers = (1..=count).map(|number| Self::peer(&format!("node-{number}"), up, down));
        std::iter::once(Self::source(source)).chain(peers).collect()
    }

    /// The source and the peers of `scenario`.
    pub fn all_of(scenario: &Scenario) -> Vec<Self> {
        let peers = scenario.peers.iter();
        let peers = peers.map(|peer| {
            Self::new(&peer.name, Kind::Peer { weight: peer.weight, stay: Stay::Always }, peer.up, peer.down)
        });
        std::iter::once(Self::new("source", Kind::Source, scenario.source_up, None)).chain(peers).collect()
    }

    /// The same machine, with a node that is told nothing of its links.
    pub fn undeclared(self) -> Self {
        Self { caps: Caps::default(), ..self }
    }

    /// The same machine, as a peer with this weight that stays this long.
    pub fn with(self, weight: f64, stay: Stay) -> Self {
        Self { kind: Kind::Peer { weight, stay }, ..self }
    }

    /// A cap of 0 sits on a link that works, as acknowledgements need one.
    fn new(name: &str, kind: Kind, up: Option<Rate>, down: Option<Rate>) -> Self {
        let real = |rate: Option<Rate>| {
            rate.map(|rate| rate.bits_per_second() as f64).filter(|&rate| rate > 0.0).unwrap_or(UNSHAPED)
        };
        Self {
            name: name.into(),
            kind,
            up: real(up),
            down: real(down),
            caps: Caps { up, down },
            released: false,
        }
    }
}

/// The terms of a `send` to whoever has joined.
pub fn terms(policy: Policy) -> Terms {
    Terms {
        policy: policy.to_string(),
        wait_for: 1,
        to: Vec::new(),
        standing: false,
        patience: Duration::from_secs(30),
        siblings: 0,
        fleet: Default::default(),
    }
}

fn mbit(rate: f64) -> Rate {
    Rate::from_bits_per_second((rate * 1e6) as u64)
}
