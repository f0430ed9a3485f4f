//! The `ratecast` command: arguments, progress and reports.

mod allocator;
mod arguments;
mod bench;
mod chart;
mod contact;
mod coordinator;
mod demo;
mod exit;
mod export;
mod flags;
mod fleet;
mod generate;
mod human;
mod labels;
mod operate;
mod plan;
mod private_folder;
mod receive;
mod send;
mod signals;
mod sweep;
mod table;
mod terminal;
mod ticket;
mod trouble;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

/// Puts one file or folder on many machines as fast as their links allow.
///
/// Run `ratecast send PATH` on one machine, and paste the line that it prints on the others.
#[derive(Parser)]
#[command(name = "ratecast", version, max_term_width = 100)]
enum Command {
    /// Distribute files or folders, then exit
    Send(send::SendArgs),
    /// Receive what one `send` sends, relay it until the other peers have it too, then exit
    Recv(receive::RecvArgs),
    /// Daemon: admit nodes and plan every transfer
    Coordinator(coordinator::Args),
    /// Print a ticket for a coordinator
    Ticket(ticket::Args),
    /// Daemon: publish files or folders, and stay so that late joiners get them too
    Source(send::SourceArgs),
    /// Daemon: receive and relay every transfer
    Peer(receive::PeerArgs),
    /// Show the transfers and the peers
    Status(operate::StatusArgs),
    /// Change a peer's weight or caps while it runs
    Set(operate::SetArgs),
    /// Stop a transfer
    Cancel(operate::CancelArgs),
    /// Show what has been sent, and which peers hold which version
    Ls(fleet::LsArgs),
    /// Show the past transfers, with their dates and results
    History(fleet::HistoryArgs),
    /// Stop keeping a name, and perhaps delete its copies
    Remove(fleet::RemoveArgs),
    /// Drop a retired machine from the known peers
    Forget(fleet::ForgetArgs),
    /// Shut a node out for good, or replace a ticket
    Revoke(fleet::RevokeArgs),
    /// Read a received file or folder again, and check it against what was sent
    Verify(verify::Args),
    /// Show a scenario's allocation, finish times and lower bound, without a network
    Plan(plan::Args),
    /// Run the paper's experiments, and write them as CSV and SVG
    Sweep(sweep::Args),
    /// Distribute a file to several capped peers on this machine, and compare with the plan
    Demo(demo::Args),
    /// Measure a scenario on shaped links, in network namespaces or containers
    Bench(bench::Args),
    /// Print shell completions, the man page or the command reference
    Generate(generate::Args),
}

fn main() -> ExitCode {
    let command = match parse_arguments() {
        Ok(command) => command,
        Err(error) => return explain_usage(&error),
    };
    allocator::configure();
    terminal::start_logging();
    let result = match command {
        Command::Send(args) => signals::block_on(send::send(args)),
        Command::Recv(args) => signals::block_on(receive::recv(args)),
        Command::Coordinator(args) => signals::block_on(coordinator::run(args)),
        Command::Ticket(args) => ticket::run(args),
        Command::Source(args) => signals::block_on(send::source(args)),
        Command::Peer(args) => signals::block_on(receive::peer(args)),
        Command::Status(args) => signals::block_on(operate::status(args)),
        Command::Set(args) => signals::block_on(operate::set(args)),
        Command::Cancel(args) => signals::block_on(operate::cancel(args)),
        Command::Ls(args) => signals::block_on(fleet::ls(args)),
        Command::History(args) => signals::block_on(fleet::history(args)),
        Command::Remove(args) => signals::block_on(fleet::remove(args)),
        Command::Forget(args) => signals::block_on(fleet::forget(args)),
        Command::Revoke(args) => signals::block_on(fleet::revoke(args)),
        Command::Verify(args) => verify::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Sweep(args) => sweep::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Generate(args) => generate::run(args),
    };
    if let Err(error) = &result {
        terminal::error(arguments::hide_tickets(&format!("{error:#}")));
    }
    terminal::finish(signals::must_stop);
    match (result, terminal::write_failure()) {
        (Err(error), _) => ExitCode::from(exit::status(&error)),
        (Ok(()), None) => ExitCode::SUCCESS,
        (Ok(()), Some(cause)) => {
            terminal::error(format_args!("cannot write to standard output: {cause}"));
            terminal::finish(signals::must_stop);
            ExitCode::FAILURE
        }
    }
}

fn parse_arguments() -> Result<Command, clap::Error> {
    let arguments = arguments::mend(std::env::args_os());
    Command::from_arg_matches(&flags::tidy_environment(Command::command()).try_get_matches_from(arguments)?)
}

/// Prints the help or the mistake that `error` stands for. A mistake quotes its argument, which may be a ticket.
fn explain_usage(error: &clap::Error) -> ExitCode {
    let message = error.to_string();
    let safe = arguments::hide_tickets(&message);
    if safe == message || !error.use_stderr() {
        error.exit();
    }
    terminal::note(safe.trim_end());
    terminal::finish(|| false);
    ExitCode::from(2)
}
