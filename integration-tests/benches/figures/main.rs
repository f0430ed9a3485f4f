//! Measures the real binary, and prints each figure beside its target.
//!
//! `cargo bench -p ratecast-integration-tests --bench figures -- [--small] [CASE...]` runs the named cases, or all,
//! after `cargo build --release -p ratecast`. `--small` only shows that a case works. Files go under `TMPDIR`.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod costs;
mod networks;
mod reactions;

use std::{process::ExitCode, time::Duration};

use ratecast_integration_tests::processes::{Machine, Process};
use serde_json::Value;

/// How long a full-size transfer may take.
const LONG: Duration = Duration::from_secs(1800);

/// Each case's name, whether it needs root, and its code.
type Case = (&'static str, bool, fn(&mut Bench));

const CASES: [Case; 12] = [
    ("caps", true, networks::caps),
    ("loss", true, networks::loss),
    ("delay", true, networks::delay),
    ("faults", false, reactions::faults),
    ("weight", false, reactions::weight),
    ("latency", false, reactions::latency),
    ("memory", false, costs::memory),
    ("tenfold", false, costs::tenfold),
    ("idle", false, costs::idle),
    ("small-files", false, costs::small_files),
    ("in-a-row", false, costs::in_a_row),
    ("over-4-gib", false, costs::over_4_gib),
];

struct Bench {
    small: bool,
    missed: u32,
}

enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

impl Bench {
    fn pick<T>(&self, full: T, small: T) -> T {
        if self.small { small } else { full }
    }

    fn show(&mut self, what: &str, value: f64, unit: &str, target: Target) {
        let (words, met) = match target {
            Target::AtMost(limit) => (format!("at most {limit:.2}"), value <= limit),
            Target::AtLeast(limit) => (format!("at least {limit:.2}"), value >= limit),
            Target::None => (String::new(), true),
        };
        self.missed += u32::from(!met);
        let line = format!("  {what:<58}{value:>9.3} {unit:<8}{words}{}", if met { "" } else { "  MISSED" });
        println!("{}", line.trim_end());
    }
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, without the flag that `cargo bench` adds.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let mut bench = Bench { small: arguments.iter().any(|argument| argument == "--small"), missed: 0 };
    let named: Vec<_> =
        arguments.iter().filter(|argument| !["--bench", "--small"].contains(&argument.as_str())).collect();
    if let Some(unknown) = named.iter().find(|name| !CASES.iter().any(|case| case.0 == **name)) {
        eprintln!("{unknown} is not a case: choose from {}", CASES.map(|case| case.0).join(", "));
        return ExitCode::from(2);
    }
    for (name, needs_root, run) in CASES {
        if named.is_empty() || named.iter().any(|named| *named == name) {
            println!("{name}");
            match needs_root && !rustix::process::geteuid().is_root() {
                true => println!("  skipped: it needs root"),
                false => run(&mut bench),
            }
        }
    }
    ExitCode::from(u8::from(bench.missed > 0 && !bench.small))
}

/// The names `p0`, `p1` and so on, and a standing peer with each.
fn peers(lab: &Machine, count: usize, flags: &str) -> (Vec<String>, Vec<Process>) {
    (0..count).map(|number| format!("p{number}")).map(|name| (name.clone(), lab.peer(&name, flags))).unzip()
}

/// The time of the last peer in a report.
fn slowest(report: &Value) -> f64 {
    report["peers"].as_array().unwrap().iter().filter_map(|peer| peer["seconds"].as_f64()).fold(0.0, f64::max)
}
