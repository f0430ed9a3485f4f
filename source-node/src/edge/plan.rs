//! The coordinator's plan for one node, in the form that its edges use.

use std::{collections::BTreeMap, time::Duration};

use ratecast_wire::{
    NodeId,
    control::{Duty, Plan},
    units::Rate,
};

/// The longest quantum that a plan can set.
pub const MAX_QUANTUM: Duration = Duration::from_secs(1);

/// A node's edges in the current epoch.
#[derive(Debug, Clone)]
pub struct EdgePlan {
    /// An edge moves its symbols in batches of about this long.
    pub quantum: Duration,
    /// What the node is to get out of the transfer.
    pub duty: Duty,
    /// The node that published the content, if it is there.
    pub source: Option<NodeId>,
    /// Whether repair symbols are ruled out.
    pub source_symbols_only: bool,
    /// The planned rate from each sender.
    pub incoming: BTreeMap<NodeId, Rate>,
    /// The planned edge to each receiver.
    pub outgoing: BTreeMap<NodeId, Outgoing>,
    /// Whom to ask if the planned edges bring nothing, in order of preference.
    pub fallbacks: Vec<NodeId>,
}

/// A planned edge to a receiver.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing {
    /// Its rate.
    pub rate: Rate,
    /// The part, from 0 to 1, that it makes up of all that the receiver is to get.
    pub share: f64,
}

impl Default for EdgePlan {
    fn default() -> Self {
        Self {
            quantum: Duration::ZERO,
            duty: Duty::Receive,
            source: None,
            source_symbols_only: false,
            incoming: BTreeMap::new(),
            outgoing: BTreeMap::new(),
            fallbacks: Vec::new(),
        }
    }
}

impl From<&Plan> for EdgePlan {
    fn from(plan: &Plan) -> Self {
        let rate = |kbits: u32| Rate::from_bits_per_second(u64::from(kbits) * 1000);
        let incoming = plan.edges.iter().filter(|edge| edge.in_kbits > 0);
        let outgoing = plan.edges.iter().filter(|edge| edge.out_kbits > 0).map(|edge| {
            (edge.node, Outgoing { rate: rate(edge.out_kbits), share: f64::from(edge.out_share) / 255.0 })
        });
        Self {
            quantum: plan.quantum.min(MAX_QUANTUM),
            duty: plan.duty,
            source: plan.source,
            source_symbols_only: plan.source_symbols_only,
            incoming: incoming.map(|edge| (edge.node, rate(edge.in_kbits))).collect(),
            outgoing: outgoing.collect(),
            fallbacks: plan.fallbacks.clone(),
        }
    }
}
