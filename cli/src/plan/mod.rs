//! `ratecast plan`: what the fluid model expects of a scenario.

mod json;
mod progress;
mod table;

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use clap::builder::BoolishValueParser;
use ratecast_planner::{
    ChunkRun, Forecast, Peer, PlanError, Policy, Snapshot, forecast_with_joins, route_chunks,
};
use ratecast_testbed::scenario::Scenario;
use ratecast_wire::units::Rate;

use crate::{
    exit::BadInput,
    export::{print, write_file},
};

/// A plan can have an edge for every pair of peers, and its simulation an epoch for every peer.
pub(crate) const MAX_PEERS: usize = 2000;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A scenario file: the size, the source and the peers, in TOML
    scenario: PathBuf,

    /// How to share out the links: auto, dynamic, static, rateless, mutualcast, extended-mutualcast, routing,
    /// depth2-optimal, routing-optimal, direct, static-optimal or dynamic-optimal
    #[arg(long, env = "RATECAST_POLICY", value_name = "NAME", default_value_t)]
    policy: Policy,

    /// Plan with every policy, and rank them
    #[arg(long, env = "RATECAST_COMPARE", value_parser = BoolishValueParser::new())]
    compare: bool,

    /// Peers leave as they finish
    #[arg(long, env = "RATECAST_LEAVE", value_parser = BoolishValueParser::new())]
    leave: bool,

    /// A peer joins only this long after the start. Can be repeated
    #[arg(long, env = "RATECAST_JOIN", value_name = "NAME=SECONDS", value_parser = parse_join)]
    join: Vec<(String, f64)>,

    /// Also route this many uncoded chunks one by one (for the Mutualcast and routing policies)
    #[arg(long, env = "RATECAST_CHUNKS", value_name = "COUNT")]
    chunks: Option<usize>,

    /// Draw each peer's progress over time into this file
    #[arg(long, env = "RATECAST_SVG", value_name = "FILE")]
    svg: Option<PathBuf>,

    /// Print one JSON object, which also lists every edge of the first epoch
    #[arg(long, env = "RATECAST_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
}

/// One policy's outcome.
struct Plan {
    policy: Policy,
    forecast: Forecast,
    chunks: Option<ChunkRun>,
}

/// The outcomes of all policies, the best first, and why the others have none.
#[derive(Default)]
struct Comparison {
    plans: Vec<Plan>,
    skipped: Vec<(Policy, PlanError)>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let scenario = Scenario::load_with_uplinks(&args.scenario).map_err(|error| BadInput(error.into()))?;
    let joins = check(&args, &scenario).map_err(BadInput)?;
    let snapshot = snapshot(&scenario, args.leave);
    let plan = |policy| {
        let chunks = args.chunks.map(|count| route_chunks(policy, &snapshot, count)).transpose()?;
        Ok(Plan { policy, forecast: forecast_with_joins(policy, &snapshot, &joins)?, chunks })
    };
    let draw = |plans: &[Plan]| match &args.svg {
        Some(path) => write_file(path, &progress::draw(&scenario, plans)),
        None => Ok(()),
    };

    if args.compare {
        let comparison = compare(plan);
        draw(&comparison.plans)?;
        let write = if args.json { json::comparison } else { table::comparison };
        return print(|out| write(out, &scenario, &comparison));
    }
    let plan = plan(args.policy).map_err(|error| match error {
        PlanError::Solver(_) => anyhow!(error),
        _ => BadInput(error.into()).into(),
    })?;
    draw(std::slice::from_ref(&plan))?;
    let write = if args.json { json::plan } else { table::plan };
    print(|out| write(out, &scenario, &plan))
}

/// Prints what `ratecast plan` would for `scenario`, which must give every uplink.
pub(crate) fn show(scenario: &Scenario, policy: Policy, as_json: bool) -> anyhow::Result<()> {
    let plan = Plan {
        policy,
        forecast: forecast_with_joins(policy, &snapshot(scenario, false), &[])?,
        chunks: None,
    };
    print(|out| if as_json { json::plan(out, scenario, &plan) } else { table::plan(out, scenario, &plan) })
}

fn parse_join(text: &str) -> Result<(String, f64), String> {
    let parts = text.rsplit_once('=').and_then(|(name, seconds)| {
        let seconds = seconds.trim().trim_end_matches('s').parse().ok()?;
        (0.0..1e12).contains(&seconds).then(|| (name.trim().to_owned(), seconds))
    });
    parts.ok_or_else(|| "write a peer's name and the seconds until it joins, as in node-3=2.5".into())
}

/// Checks the flags against the scenario, and gives each peer's joining time.
fn check(args: &Args, scenario: &Scenario) -> anyhow::Result<Vec<f64>> {
    let count = scenario.peers.len();
    anyhow::ensure!(
        count <= MAX_PEERS,
        "plan handles at most {MAX_PEERS} peers, and the scenario has {count}"
    );
    anyhow::ensure!(
        args.chunks.is_none() || !(args.compare || args.leave || !args.join.is_empty()),
        "--chunks follows one allocation to the end, so it cannot go with --compare, --leave or --join"
    );
    let mut joins = vec![0.0; count];
    for (name, seconds) in &args.join {
        let index = scenario.peers.iter().position(|peer| peer.name == *name);
        joins[index.with_context(|| format!("--join: the scenario has no peer named {name:?}"))?] = *seconds;
    }
    Ok(joins)
}

fn snapshot(scenario: &Scenario, leave: bool) -> Snapshot {
    let bits = |rate: Option<Rate>| rate.map_or(f64::INFINITY, |rate| rate.bits_per_second() as f64);
    let peers = scenario.peers.iter().map(|peer| Peer {
        uplink: bits(peer.up),
        downlink: bits(peer.down),
        weight: peer.weight,
    });
    let mut snapshot =
        Snapshot::at_start(bits(scenario.source_up), scenario.size.bytes() as f64 * 8.0, peers);
    snapshot.peers.iter_mut().for_each(|live| live.leaves = leave);
    snapshot
}

fn compare(plan: impl Fn(Policy) -> Result<Plan, PlanError>) -> Comparison {
    let mut comparison = Comparison::default();
    for policy in Policy::ALL {
        match plan(policy) {
            Ok(plan) => comparison.plans.push(plan),
            Err(error) => comparison.skipped.push((policy, error)),
        }
    }
    // Ranking by about five digits keeps policies that tie in their usual order.
    comparison.plans.sort_by_key(|plan| (plan.forecast.weighted_mean_seconds.ln() * 1e5).round() as i64);
    comparison
}
