//! The `ratecast` command.

mod exit;
mod plan;
mod sweep;

use std::process::ExitCode;

use clap::Parser;

/// Puts one file or folder on many machines as fast as their links allow.
#[derive(Parser)]
#[command(name = "ratecast", version)]
enum Command {
    /// Show a scenario's allocation, finish times and lower bound, without a network
    Plan(plan::Args),
    /// Run the paper's experiments, and write them as CSV and SVG
    Sweep(sweep::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Plan(args) => plan::run(args),
        Command::Sweep(args) => sweep::run(args),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(if error.is::<exit::BadInput>() { 2 } else { 1 })
}
