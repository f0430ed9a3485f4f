//! `ratecast send --dry-run`: the plan for the peers that have joined.

use anyhow::anyhow;
use ratecast_testbed::scenario::{Scenario, ScenarioPeer};
use ratecast_transport::Ticket;
use ratecast_wire::{
    status::NodeStatus,
    units::{Rate, Size},
};

use super::{SendArgs, scan};
use crate::{operate::Operator, plan, terminal};

/// What a source that has neither a cap nor a peer to go by is taken to have.
const USUAL_UPLINK: Rate = Rate::from_bits_per_second(1_000_000_000);

pub(super) async fn run(args: &SendArgs, ticket: Ticket) -> anyhow::Result<()> {
    let flags = &args.flags;
    let mut size = 0;
    for path in &args.paths {
        size += scan::open(path, &flags.content).await?.outline().listing().size();
    }
    let mut operator = Operator::connect(ticket).await?;
    let status = operator.status().await;
    operator.close().await;

    let nodes: Vec<NodeStatus> = status?.nodes.into_iter().filter(|node| !node.source).collect();
    let rate = |capacity: Option<u64>| capacity.map(Rate::from_bits_per_second);
    let best_known = rate(nodes.iter().filter_map(|node| node.up.capacity).max().filter(|&rate| rate > 0));
    let source_up = flags.up.or(best_known).unwrap_or(USUAL_UPLINK);
    if flags.up.is_none() || nodes.iter().any(|node| node.up.capacity.is_none()) {
        terminal::note(format_args!(
            "Uplinks that are neither declared nor measured yet are taken to be {source_up:.1}."
        ));
    }

    let selected = |node: &NodeStatus| {
        flags.to.is_empty()
            || flags.to.iter().any(|pattern| ratecast_coordinator::matches(pattern, &node.name, &node.id))
    };
    let peers = nodes.iter().map(|node| ScenarioPeer {
        name: node.name.clone(),
        up: Some(if node.corrupt { Rate::default() } else { rate(node.up.capacity).unwrap_or(source_up) }),
        down: rate(node.down.capacity),
        weight: if selected(node) { node.weight } else { 0.0 },
    });
    let scenario =
        Scenario { size: Size::from_bytes(size), source_up: Some(source_up), peers: peers.collect() };
    if scenario.peers.iter().all(|peer| peer.weight == 0.0) {
        return Err(anyhow!("no peer that would get a copy has joined; `ratecast status` lists the peers"));
    }
    plan::show(&scenario, flags.policy, flags.output.json)
}
