//! `ratecast sweep`: the paper's experiments, with our schemes beside its own.

mod cases;
mod experiment;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::builder::{BoolishValueParser, RangedU64ValueParser};

use crate::{
    export::{print, write_file},
    plan::MAX_PEERS,
};
use cases::{Case, Weights};
use experiment::{CSV_HEADER, Experiment};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder for sweep.csv and the charts
    #[arg(long, env = "RATECAST_SWEEP_OUT", value_name = "DIR", default_value = "sweep")]
    out: PathBuf,

    /// The swarm sizes. 1000 takes minutes, and the smaller ones seconds
    #[arg(long, env = "RATECAST_SWEEP_PEERS", value_name = "N,...", value_delimiter = ',')]
    #[arg(default_value = "10,100,1000", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_PEERS as u64))]
    peers: Vec<usize>,

    /// The links of peer i of N
    #[arg(long, env = "RATECAST_SWEEP_CASES", value_name = "CASE,...", value_delimiter = ',')]
    #[arg(default_value = "I,II,III,IV,V,VI", ignore_case = true)]
    cases: Vec<Case>,

    /// The weight of peer i of N
    #[arg(long, env = "RATECAST_SWEEP_WEIGHTS", value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_value = "equal,linear,two-class", ignore_case = true)]
    weights: Vec<Weights>,

    /// The source's uplinks, in files a second
    #[arg(long, env = "RATECAST_SWEEP_SOURCE_UPLINKS", value_name = "NUMBER,...", value_delimiter = ',')]
    #[arg(default_value = "1,2,3,5,7,10,20,30,50,70,100,200,300,500,1000", value_parser = parse_uplink)]
    source_uplinks: Vec<f64>,

    /// Print one JSON object that lists the files written
    #[arg(long, env = "RATECAST_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
}

pub(crate) fn run(mut args: Args) -> anyhow::Result<()> {
    sort_unique(&mut args.peers);
    sort_unique(&mut args.cases);
    sort_unique(&mut args.weights);
    sort_unique(&mut args.source_uplinks);
    std::fs::create_dir_all(&args.out).with_context(|| format!("cannot create the folder {:?}", args.out))?;
    let csv_path = args.out.join("sweep.csv");
    let mut csv = String::from(CSV_HEADER);
    // A folder that cannot be written to should fail now, and not after minutes of work.
    write_file(&csv_path, &csv)?;

    let mut charts = Vec::new();
    for &peers in &args.peers {
        for &weights in &args.weights {
            // Progress is not worth failing for.
            let _ = writeln!(io::stderr(), "Simulating {peers} peers with {weights} weights");
            let experiment = Experiment::run(peers, weights, &args.cases, &args.source_uplinks)?;
            csv.extend(experiment.csv_rows());
            write_file(&csv_path, &csv)?;
            for (kind, chart) in
                [("static", experiment.static_chart()), ("dynamic", experiment.dynamic_chart())]
            {
                let path = args.out.join(format!("{kind}-{peers}-{weights}.svg"));
                write_file(&path, &chart.to_string())?;
                charts.push(path.display().to_string());
            }
        }
    }
    let csv_path = csv_path.display().to_string();
    print(|out| {
        if args.json {
            writeln!(out, "{}", serde_json::json!({ "csv": csv_path, "charts": charts }))
        } else {
            [csv_path].iter().chain(&charts).try_for_each(|path| writeln!(out, "{path}"))
        }
    })
}

fn parse_uplink(text: &str) -> Result<f64, &'static str> {
    let uplink = text.trim().parse().ok().filter(|uplink| (1e-3..=1e6).contains(uplink));
    uplink.ok_or("write a plain number from 0.001 to 1000000")
}

fn sort_unique<T: PartialOrd>(values: &mut Vec<T>) {
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    values.dedup();
}
