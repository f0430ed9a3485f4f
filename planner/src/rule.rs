//! Rules: how a policy turns a snapshot into one epoch's static problem.

use crate::epoch::{Epoch, Purpose};
use crate::network::{Flow, Network, clipped_uplink};
use crate::ranking::{Lean, Served};
use crate::schemes::Scheme;
use crate::{Allocation, Peer, PlanError, Policy, Snapshot, convex};

/// What to do in each epoch.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Rule {
    /// A static policy: plan as if nobody had finished.
    Fixed(Policy),
    /// Algorithms 6 and 7.
    Paper,
    /// Serve peers at full speed, those with the most weight for what they lack first.
    Ranked(Lean),
    /// Serve peers at full speed in this order of ids. It was chosen for the weights beside them.
    Listed(Vec<(u64, f64)>),
    /// Serve everyone, as the best static plan for what each still lacks would.
    Balanced,
}

impl Rule {
    /// The rule that `auto` follows until a search finds a better one.
    pub(crate) const USUAL: Self = Self::Ranked(Lean::ALL[0]);

    pub(crate) fn first_for(policy: Policy) -> Self {
        match policy {
            Policy::Auto => Self::USUAL,
            Policy::Dynamic => Self::Paper,
            _ => Self::Fixed(policy),
        }
    }

    /// The next epoch. `served` carries the choice of peers over from the epoch before.
    pub(crate) fn epoch(&self, snapshot: &Snapshot, served: &mut Served) -> Result<Epoch, PlanError> {
        let (members, source) = match self {
            Self::Fixed(_) => (snapshot.indices(|live| !live.is_gone()), snapshot.source_uplink),
            Self::Paper => {
                (snapshot.indices(|live| !live.is_finished()), snapshot.pooled_uplink(clipped_uplink))
            }
            _ => (snapshot.indices(|live| !live.is_finished()), snapshot.pooled_uplink(|peer| peer.uplink)),
        };
        let live: Vec<_> = members.iter().map(|&i| snapshot.peers[i]).collect();
        let network = Network { source, peers: live.iter().map(|live| live.peer).collect() };
        let (network, scheme) = match self {
            Self::Fixed(policy) => fixed(*policy, network)?,
            Self::Paper => {
                let mut network = network.clipped();
                let selected = served.select(&network, &live);
                network.peers.iter_mut().for_each(|peer| peer.weight = 0.0);
                selected.into_iter().for_each(|i| network.peers[i].weight = 1.0);
                (network, Scheme::Rateless)
            }
            Self::Ranked(lean) => {
                let order = served.rank(&network, &live, *lean);
                (network, Scheme::Priority(order))
            }
            Self::Listed(list) => match served.follow(&network, &live, list) {
                Some(order) => (network, Scheme::Priority(order)),
                None => return Self::USUAL.epoch(snapshot, served),
            },
            Self::Balanced => {
                let weighted =
                    network.map_peers(|i, peer| Peer { weight: peer.weight * live[i].remaining, ..peer });
                (weighted, Scheme::Weighted)
            }
        };
        Ok(Epoch { peers: snapshot.peers.len(), members, network, scheme })
    }
}

fn fixed(policy: Policy, network: Network) -> Result<(Network, Scheme), PlanError> {
    // A solver's answer is used only where it beats the fast scheme of the same family.
    let or_fast = |solved: Option<Flow>, fast: Policy, network: Network| match solved {
        Some(flow) => Ok((network, Scheme::Solved(flow))),
        None => fixed(fast, network),
    };
    match policy {
        Policy::Direct => Ok((network, Scheme::Direct)),
        Policy::Static => Ok((network, Scheme::Weighted)),
        Policy::Rateless => Ok((network.clipped(), Scheme::Rateless)),
        Policy::Mutualcast => Ok((network.clipped(), Scheme::Mutualcast)),
        Policy::ExtendedMutualcast => Ok((network.clipped(), Scheme::ExtendedMutualcast)),
        Policy::Routing => Ok((network.clipped(), Scheme::Routing)),
        Policy::Depth2Optimal => or_fast(convex::depth2(&network)?, Policy::Static, network),
        Policy::RoutingOptimal => or_fast(convex::routing(&network)?, Policy::Routing, network),
        Policy::StaticOptimal => or_fast(convex::any_depth(&network)?, Policy::Static, network),
        Policy::Auto | Policy::Dynamic | Policy::DynamicOptimal => {
            Err(PlanError::Unsupported { policy, action: "keep one allocation" })
        }
    }
}

/// The epoch's edges as `policy` promises them.
///
/// A dynamic policy may be following a static plan. Its finished peers are part of the source all the same,
/// so what they would relay becomes first-hand.
pub(crate) fn allocation(policy: Policy, epoch: &Epoch, snapshot: &Snapshot, purpose: Purpose) -> Allocation {
    let Allocation { mut from_source, mut relays } = epoch.allocation(purpose);
    if !policy.is_static() {
        let finished = |i: usize| snapshot.peers[i].is_finished();
        relays
            .iter()
            .filter(|relay| finished(relay.from))
            .for_each(|relay| from_source[relay.to] += relay.rate);
        relays.retain(|relay| !finished(relay.from) && !finished(relay.to));
        (0..from_source.len()).filter(|&i| finished(i)).for_each(|i| from_source[i] = 0.0);
    }
    Allocation { from_source, relays }
}
