//! `ratecast bench`: measured runs on links that the kernel shapes.

mod picture;
pub(crate) mod report;
pub(crate) mod table;
pub(crate) mod watch;

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use ratecast_content::Compression;
use ratecast_planner::Policy;
use ratecast_testbed::{Backend, Baseline, Contender, Links, Payload, Setup, Testbed, scenario::Scenario};
use ratecast_wire::{text::printable, units::Size};
use serde::Serialize;

use self::{
    report::{Expected, RunReport, Series},
    watch::{Watch, classify},
};
use crate::{
    exit::bad_input,
    export,
    flags::{self, Json},
    human, terminal,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A scenario file: the size, the source and the peers, in TOML
    scenario: PathBuf,

    /// The file or folder to send, which replaces the scenario's size [default: a file of random bytes]
    path: Option<PathBuf>,

    /// Start each run with this file or folder on the peers, as an older version of PATH
    #[arg(long, env = "RATECAST_OLDER", value_name = "PATH", requires = "path")]
    older: Option<PathBuf>,

    /// When to compress: auto, always or never. With never, rsync does not compress either
    #[arg(long, env = "RATECAST_COMPRESS", value_name = "WHEN", default_value_t)]
    compress: Compression,

    /// What the hosts are made of
    #[arg(long, env = "RATECAST_BACKEND", value_name = "NAME", default_value = "namespaces")]
    backend: BackendName,

    /// With Docker, run the ratecast in this image [default: an image made from this executable]
    #[arg(long, env = "RATECAST_IMAGE", value_name = "TAG")]
    image: Option<String>,

    /// How to share out the links: any policy that `send` takes
    #[arg(long, env = "RATECAST_POLICY", value_name = "NAME", default_value_t, value_parser = flags::parse_live_policy)]
    policy: Policy,

    /// Give the nodes no --up or --down, so that they must measure the links
    #[arg(long, env = "RATECAST_NO_RATES")]
    no_rates: bool,

    /// Every host drops this percentage of the packets that arrive, as in 2 or 0.5%
    #[arg(long, env = "RATECAST_LOSS", value_name = "PERCENT", default_value = "0", value_parser = parse_loss, allow_negative_numbers = true)]
    loss: f64,

    /// What each switch port with a rate can hold, as in 48kB [default: 50 ms of its rate]
    #[arg(long, env = "RATECAST_SWITCH_BUFFER", value_name = "SIZE", value_parser = parse_switch_buffer)]
    switch_buffer: Option<Size>,

    /// The longest IP packet on every link
    #[arg(long, env = "RATECAST_MTU", value_name = "BYTES", default_value = "1500", value_parser = clap::value_parser!(u16).range(1280..=16_000))]
    mtu: u16,

    /// Run each contender this many times, and report the median run
    #[arg(long, env = "RATECAST_REPEAT", value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=1000))]
    repeat: u32,

    /// Also run these on the same links: libtorrent, http, rsync. Can be repeated
    #[arg(long, env = "RATECAST_BASELINE", value_name = "NAME", value_delimiter = ',')]
    baseline: Vec<Baseline>,

    /// The Python interpreter that runs the baselines
    #[arg(long, env = "RATECAST_PYTHON", value_name = "PROGRAM", default_value = "python3")]
    python: PathBuf,

    /// Fail a run that takes longer than this, as in 90s or 10m
    #[arg(long, env = "RATECAST_TIMEOUT", value_name = "TIME", value_parser = flags::parse_duration)]
    timeout: Option<Duration>,

    /// Draw measured against planned progress into this file
    #[arg(long, env = "RATECAST_SVG", value_name = "FILE")]
    svg: Option<PathBuf>,

    #[command(flatten)]
    output: Json,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum BackendName {
    /// Network namespaces on a private bridge
    Namespaces,
    /// Containers on an internal network
    Docker,
}

/// The last line of JSON: ratecast's typical run, and then the settings and every run.
#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    typical: RunReport<'a>,
    backend: BackendName,
    rates_declared: bool,
    loss_percent: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    switch_buffer_bytes: Option<u64>,
    mtu: u16,
    compress: String,
    older_bytes: Option<u64>,
    baselines: Vec<RunReport<'a>>,
    runs: Vec<RunReport<'a>>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut scenario = Scenario::load(&args.scenario).map_err(bad_input)?;
    let open = |path: &Option<PathBuf>| path.as_deref().map(Payload::open).transpose().map_err(classify);
    let (payload, older) = (open(&args.path)?, open(&args.older)?);
    scenario.size = payload.as_ref().map_or(scenario.size, Payload::size);
    let older_bytes = older.as_ref().map(|older| older.size().bytes());
    if args.image.is_some() && args.backend != BackendName::Docker {
        return Err(bad_input(anyhow!("--image needs --backend docker")));
    }
    args.svg.as_deref().map(check_writable).transpose()?;
    watch::supervise(scenario.clone(), args.output.json, move |watch| {
        let contenders = args.contenders()?;
        terminal::note(format_args!("setting up {}", human::count(scenario.peers.len() + 1, "host")));
        let testbed = Testbed::new(Setup { payload, older, ..args.setup(&scenario)? }, &contenders, watch)
            .map_err(classify)?;
        let expected = Expected::new(scenario, args.policy)?;
        let results = args.race(&testbed, &contenders, &expected, watch)?;
        drop(testbed);
        args.conclude(&expected, &results, older_bytes)
    })
}

impl Args {
    /// Ratecast, then each baseline once.
    fn contenders(&self) -> anyhow::Result<Vec<Contender>> {
        let python = match self.python.components().count() {
            0 | 1 => self.python.clone(),
            _ => std::path::absolute(&self.python).context("cannot find the current folder")?,
        };
        let ratecast = Contender::Ratecast {
            policy: self.policy.to_string(),
            declares_rates: !self.no_rates,
            compression: self.compress,
        };
        let compresses = self.compress != Compression::Never;
        let distinct =
            self.baseline.iter().enumerate().filter(|&(at, name)| !self.baseline[..at].contains(name));
        let baselines = distinct.map(|(_, &baseline)| Contender::Baseline {
            baseline,
            python: python.clone(),
            compresses,
        });
        Ok([ratecast].into_iter().chain(baselines).collect())
    }

    fn setup(&self, scenario: &Scenario) -> anyhow::Result<Setup> {
        let links = Links { mtu: self.mtu, loss: self.loss / 100.0, switch_buffer: self.switch_buffer };
        let backend = match self.backend {
            BackendName::Namespaces => Backend::Namespaces(links),
            BackendName::Docker => Backend::Docker(links, self.image.clone()),
        };
        // Real hosts would each have a disk. Memory stands in for them better than one disk that all share.
        let memory = std::env::var_os("TMPDIR").is_none().then(|| "/dev/shm".into());
        let places = memory.into_iter().chain([std::env::temp_dir()]).collect();
        let binary = std::env::current_exe().context("cannot find this program's own file")?;
        Ok(Setup { scenario: scenario.clone(), backend, payload: None, older: None, binary, places })
    }

    /// The contenders take turns, so that a change in the machine's load falls on all of them.
    fn race(
        &self,
        testbed: &Testbed,
        contenders: &[Contender],
        expected: &Expected,
        watch: &Watch,
    ) -> anyhow::Result<Vec<Series>> {
        let name = |contender: &Contender| match contender {
            Contender::Ratecast { .. } => "ratecast".into(),
            Contender::Baseline { baseline, .. } => baseline.to_string(),
        };
        let mut results: Vec<_> = contenders
            .iter()
            .map(|contender| Series { contender: name(contender), runs: Vec::new() })
            .collect();
        for round in 1..=self.repeat {
            for (contender, series) in contenders.iter().zip(&mut results) {
                terminal::note(format_args!("{}, run {round} of {}", series.contender, self.repeat));
                let outcome = testbed.run(contender, self.timeout, watch).map_err(classify)?;
                watch.clear();
                let report = expected.report(&series.contender, &outcome);
                table::note_failures(&report);
                terminal::note(
                    report.error.map_or_else(|| table::verdict(&report), |error| format!("failed: {error}")),
                );
                if self.output.json {
                    terminal::event("run", &report);
                }
                series.runs.push(outcome);
            }
        }
        Ok(results)
    }

    fn conclude(
        &self,
        expected: &Expected,
        results: &[Series],
        older_bytes: Option<u64>,
    ) -> anyhow::Result<()> {
        let mut typical = results.iter().map(|series| expected.report(&series.contender, series.typical()));
        let failure = typical.clone().find_map(|run| Some(format!("{}: {}", run.contender, run.error?)));
        let title = self.title(&expected.scenario);
        if !self.output.json {
            terminal::result(format_args!("{title}\n\n{}", table::all(expected, results)));
        } else if let Some(ratecast) = typical.next() {
            let runs = results
                .iter()
                .flat_map(|series| series.runs.iter().map(|run| expected.report(&series.contender, run)));
            let report = Report {
                typical: RunReport { ok: failure.is_none(), error: failure.as_deref(), ..ratecast },
                backend: self.backend,
                rates_declared: !self.no_rates,
                loss_percent: self.loss,
                switch_buffer_bytes: self.switch_buffer.map(Size::bytes),
                mtu: self.mtu,
                compress: self.compress.to_string(),
                older_bytes,
                baselines: typical.collect(),
                runs: runs.collect(),
            };
            terminal::event("report", report);
        }
        if let Some(path) = &self.svg {
            export::write_file(path, &picture::draw(title, expected, results))?;
        }
        failure.map_or(Ok(()), |failure| Err(anyhow!(failure)))
    }

    fn title(&self, scenario: &Scenario) -> String {
        let name = printable(self.scenario.file_stem().unwrap_or_default().as_bytes());
        let (size, peers) = (human::size(scenario.size.bytes()), human::count(scenario.peers.len(), "peer"));
        let size = match (&self.path, &self.older) {
            (Some(path), Some(older)) => format!("{path:?} ({size}) over {older:?}"),
            (Some(path), None) => format!("{path:?} ({size})"),
            (None, _) => size,
        };
        let rates = if self.no_rates { "no rates given" } else { "rates given" };
        let loss = if self.loss > 0.0 { format!(", {}% loss", self.loss) } else { String::new() };
        let buffer = self
            .switch_buffer
            .map_or(String::new(), |size| format!(", switch buffers of {}", human::size(size.bytes())));
        format!("{name}: {size} to {peers}, policy {}, {rates}, MTU {}{loss}{buffer}", self.policy, self.mtu)
    }
}

/// The least buffer holds a packet of the largest MTU, and the greatest fits the 32 bits that `tc` takes.
fn parse_switch_buffer(text: &str) -> Result<Size, String> {
    match text.parse::<Size>() {
        Ok(size) if (17_000..=1_000_000_000).contains(&size.bytes()) => Ok(size),
        Ok(_) => Err("expected a size from 17kB to 1GB".into()),
        Err(error) => Err(error.to_string()),
    }
}

fn parse_loss(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().trim_end_matches('%').trim_end().parse().ok();
    percent
        .filter(|percent| (0.0..100.0).contains(percent))
        .ok_or("write a percentage below 100, such as 2 or 0.5%")
}

/// Catches a mistyped path before minutes of measuring, and without touching a chart that is there.
fn check_writable(path: &Path) -> anyhow::Result<()> {
    let existed = path.symlink_metadata().is_ok();
    let opened = std::fs::File::options().append(true).create(true).open(path);
    opened
        .and_then(|_| if existed { Ok(()) } else { std::fs::remove_file(path) })
        .map_err(|error| bad_input(anyhow!("cannot write {path:?}: {error}")))
}
