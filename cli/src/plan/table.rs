//! Plans as text for people.

use std::io::{self, Write};

use ratecast_planner::PlanError;
use ratecast_testbed::scenario::Scenario;
use ratecast_wire::text::printable;
use ratecast_wire::units::Rate;

use super::{Comparison, Plan};

pub(super) fn plan(out: &mut dyn Write, scenario: &Scenario, plan: &Plan) -> io::Result<()> {
    let Plan { policy, forecast, chunks } = plan;
    writeln!(out, "{}, policy {policy}\n", heading(scenario))?;

    let allocation = forecast.first_allocation();
    let sent = allocation.upload_rates();
    let mut receivers = vec![0_usize; scenario.peers.len()];
    allocation.relays.iter().for_each(|relay| receivers[relay.from] += 1);

    let titles = ["peer", "weight", "from source", "receives", "relays", "to peers", "finishes"];
    let mut rows =
        vec![titles.into_iter().chain(chunks.as_ref().map(|_| "last chunk")).map(String::from).collect()];
    for (i, peer) in scenario.peers.iter().enumerate() {
        let mut row = vec![
            printable(&peer.name),
            if peer.weight == 0.0 { "helper".into() } else { number(peer.weight) },
            rate(allocation.from_source[i]),
            rate(forecast.first_rates[i]),
            rate(sent[i]),
            receivers[i].to_string(),
            seconds(forecast.finish_seconds[i]),
        ];
        row.extend(chunks.as_ref().map(|run| seconds(run.finish_seconds[i])));
        rows.push(row);
    }
    write_rows(out, &rows)?;

    writeln!(out, "\nRates are those of the first epoch.")?;
    if let Some(run) = chunks {
        writeln!(out, "Chunks received twice: {}. Relayed but not kept: {}.", run.duplicates, run.passed_on)?;
    }
    let (mean, bound) = (seconds(forecast.weighted_mean_seconds), seconds(forecast.bound_seconds));
    writeln!(out, "Weighted mean time {mean}, lower bound {bound}.")
}

pub(super) fn comparison(
    out: &mut dyn Write,
    scenario: &Scenario,
    comparison: &Comparison,
) -> io::Result<()> {
    writeln!(out, "{}\n", heading(scenario))?;
    let best = comparison.plans.first().map_or(0.0, |plan| plan.forecast.weighted_mean_seconds);
    let mut rows = vec![
        ["policy", "weighted mean", "over best", "lower bound", "last peer", "runs live"]
            .map(String::from)
            .to_vec(),
    ];
    for Plan { policy, forecast, .. } in &comparison.plans {
        let awaited =
            scenario.peers.iter().zip(&forecast.finish_seconds).filter(|(peer, _)| peer.weight > 0.0);
        rows.push(vec![
            policy.to_string(),
            seconds(forecast.weighted_mean_seconds),
            format!("{:.3}", if best > 0.0 { forecast.weighted_mean_seconds / best } else { 1.0 }),
            seconds(forecast.bound_seconds),
            seconds(awaited.map(|(_, time)| *time).fold(0.0, f64::max)),
            (if policy.runs_live() { "yes" } else { "no" }).into(),
        ]);
    }
    write_rows(out, &rows)?;
    if !comparison.skipped.is_empty() {
        writeln!(out)?;
    }
    comparison.skipped.iter().try_for_each(|(policy, error)| match error {
        PlanError::Solver(_) => writeln!(out, "Skipped {policy}: {error}."),
        _ => writeln!(out, "Skipped: {error}."),
    })
}

pub(super) fn heading(scenario: &Scenario) -> String {
    let count = scenario.peers.len();
    let peers = if count == 1 { "peer" } else { "peers" };
    format!(
        "{} to {count} {peers} from a source of {}",
        scenario.size,
        scenario.source_up.unwrap_or_default()
    )
}

pub(super) fn seconds(time: f64) -> String {
    match time {
        f64::INFINITY => "-".into(),
        _ if time > 0.0 && time < 0.1 => format!("{:.3} ms", time * 1e3),
        _ => format!("{time:.2} s"),
    }
}

fn number(value: f64) -> String {
    if (1e-6..1e9).contains(&value) { value.to_string() } else { format!("{value:e}") }
}

fn rate(bits_per_second: f64) -> String {
    match bits_per_second.round() as u64 {
        0 => "-".into(),
        bits => format!("{:.2}", Rate::from_bits_per_second(bits)),
    }
}

fn write_rows(out: &mut dyn Write, rows: &[Vec<String>]) -> io::Result<()> {
    write!(out, "{}", crate::human::table(rows, 1))
}
