//! `ratecast demo`: a whole transfer between capped processes on this machine.

mod network;

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use ratecast_planner::Policy;
use ratecast_testbed::{Backend, Contender, Payload, Setup, Testbed, scenario::Scenario};
use ratecast_wire::{text::printable, units::Rate};

use crate::{
    bench::{
        report::{Expected, RunReport},
        table::{self, cell},
        watch::{self, classify},
    },
    exit::bad_input,
    flags::{self, Json},
    human, terminal,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The file or folder to distribute [default: a generated file]
    path: Option<PathBuf>,

    /// Take the peers and their caps from this scenario file, and the size too if there is no PATH
    #[arg(long, env = "RATECAST_SCENARIO", value_name = "FILE")]
    scenario: Option<PathBuf>,

    /// How to share out the links: any policy that `send` takes
    #[arg(long, env = "RATECAST_POLICY", value_name = "NAME", default_value_t, value_parser = flags::parse_live_policy)]
    policy: Policy,

    #[command(flatten)]
    output: Json,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let given = args.scenario.as_deref().map(Scenario::load).transpose().map_err(bad_input)?;
    let payload = args.path.as_deref().map(Payload::open).transpose().map_err(classify)?;
    let size = payload.as_ref().map(Payload::size);
    let scenario = match given {
        Some(scenario) => Scenario { size: size.unwrap_or(scenario.size), ..scenario },
        None => network::scaled_to(size.unwrap_or(network::DEFAULT_SIZE)),
    };
    let setup = Setup {
        scenario: scenario.clone(),
        backend: Backend::Loopback,
        payload,
        older: None,
        binary: std::env::current_exe().context("cannot find this program's own file")?,
        places: vec![std::env::temp_dir()],
    };
    let contender = Contender::Ratecast {
        policy: args.policy.to_string(),
        declares_rates: true,
        compression: Default::default(),
    };

    watch::supervise(scenario.clone(), args.output.json, move |watch| {
        let testbed = Testbed::new(setup, &[], watch).map_err(classify)?;
        let expected = Expected::new(scenario, args.policy)?;
        introduce(&expected.scenario);
        let outcome = testbed.run(&contender, None, watch).map_err(classify)?;
        watch.clear();
        let report = expected.report("ratecast", &outcome);
        match args.output.json {
            true => terminal::event("report", &report),
            false => terminal::result(text(&expected.scenario, &report)),
        }
        table::note_failures(&report);
        outcome.error.map_or(Ok(()), |error| Err(anyhow!(error)))
    })
}

fn introduce(scenario: &Scenario) {
    let (bytes, peers) = (scenario.size.bytes(), scenario.peers.len());
    terminal::note(format_args!(
        "sending {} to {} on this machine, from a source with {}",
        human::size(bytes),
        human::count(peers, "peer"),
        scenario.source_up.map_or("no cap".into(), |up| format!("an uplink of {}", cap(up))),
    ));
    if bytes.saturating_mul(peers as u64) > network::COMFORTABLE_BYTES {
        terminal::note("at this size the processor and the disk may be slower than the caps");
    }
}

fn cap(rate: Rate) -> String {
    human::rate(rate.bits_per_second())
}

fn text(scenario: &Scenario, report: &RunReport<'_>) -> String {
    let titles = ["peer", "copy", "weight", "up", "down", "time", "planned", "from peers"];
    let mut rows = vec![titles.map(String::from).to_vec()];
    for (peer, run) in scenario.peers.iter().zip(&report.peers) {
        let received = run.measured.from_peers_bytes.zip(run.measured.from_source_bytes);
        let relayed = received.and_then(|(peers, source)| (100 * peers).checked_div(peers + source));
        rows.push(vec![
            printable(&peer.name),
            table::result(run.measured),
            peer.weight.to_string(),
            cell(peer.up, cap),
            cell(peer.down, cap),
            cell(run.measured.seconds, human::time),
            cell(run.planned_seconds, human::time),
            cell(relayed, |percent| format!("{percent}%")),
        ]);
    }
    let ending = match report.ok {
        true => format!("Every copy equals the original, byte for byte.\n{}", table::verdict(report)),
        false => "The transfer failed.".into(),
    };
    format!("{}\n{ending}", human::table(&rows, 2))
}
