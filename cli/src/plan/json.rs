//! Plans as JSON. Rates are in bit/s, and a time that never comes is `null`.

use std::io::{self, Write};

use ratecast_testbed::scenario::Scenario;
use serde::Serialize;

use super::{Comparison, Plan};

#[derive(Serialize)]
struct PlanObject<'a> {
    policy: String,
    weighted_mean_seconds: f64,
    bound_seconds: f64,
    peers: Vec<PeerObject<'a>>,
    relays: Vec<RelayObject<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    chunks: Option<ChunksObject>,
}

#[derive(Serialize)]
struct PeerObject<'a> {
    name: &'a str,
    weight: f64,
    from_source: f64,
    rate: f64,
    finish_seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    chunk_finish_seconds: Option<f64>,
}

#[derive(Serialize)]
struct RelayObject<'a> {
    from: &'a str,
    to: &'a str,
    rate: f64,
}

#[derive(Serialize)]
struct ChunksObject {
    duplicates: u64,
    passed_on: u64,
}

#[derive(Serialize)]
struct ComparisonObject<'a> {
    plans: Vec<PlanObject<'a>>,
    skipped: Vec<SkippedObject>,
}

#[derive(Serialize)]
struct SkippedObject {
    policy: String,
    reason: String,
}

pub(super) fn plan(out: &mut dyn Write, scenario: &Scenario, plan: &Plan) -> io::Result<()> {
    write_line(out, &object(scenario, plan))
}

pub(super) fn comparison(
    out: &mut dyn Write,
    scenario: &Scenario,
    comparison: &Comparison,
) -> io::Result<()> {
    let plans = comparison.plans.iter().map(|plan| object(scenario, plan)).collect();
    let skipped = (comparison.skipped.iter())
        .map(|(policy, error)| SkippedObject { policy: policy.to_string(), reason: error.to_string() })
        .collect();
    write_line(out, &ComparisonObject { plans, skipped })
}

fn object<'a>(scenario: &'a Scenario, Plan { policy, forecast, chunks }: &Plan) -> PlanObject<'a> {
    let allocation = forecast.first_allocation();
    let name = |i: usize| scenario.peers[i].name.as_str();
    let peers = scenario.peers.iter().enumerate().map(|(i, peer)| PeerObject {
        name: &peer.name,
        weight: peer.weight,
        from_source: allocation.from_source[i],
        rate: forecast.first_rates[i],
        finish_seconds: forecast.finish_seconds[i],
        chunk_finish_seconds: chunks.as_ref().map(|run| run.finish_seconds[i]),
    });
    let relays = allocation.relays.iter().map(|relay| RelayObject {
        from: name(relay.from),
        to: name(relay.to),
        rate: relay.rate,
    });
    PlanObject {
        policy: policy.to_string(),
        weighted_mean_seconds: forecast.weighted_mean_seconds,
        bound_seconds: forecast.bound_seconds,
        peers: peers.collect(),
        relays: relays.collect(),
        chunks: chunks
            .as_ref()
            .map(|run| ChunksObject { duplicates: run.duplicates, passed_on: run.passed_on }),
    }
}

fn write_line(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}
