//! `ratecast generate`: shell completions, the man page and the command reference, all from the parser itself.

use std::{fmt::Write, io};

use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::{flags, terminal};

const ENVIRONMENT: &str = "A flag overrides its environment variable, and an empty variable counts as unset. A \
    switch's variable takes 1, true or yes. RATECAST_LOG=debug adds detail to standard error.";
const VALUES: &str = "Rates read as in 100mbit, 1gbit, 12.5MB/s or 10MiB/s. An ambiguous one, such as 100M, is \
    refused. Times read as in 90s, 5m or 7d. A node's address is HOST, HOST:PORT or :PORT, with a name, an IPv4 \
    address or an IPv6 address in brackets.";
const EXIT_STATUS: &str = "0 for success, which for a transfer means that every receiver that was waited for \
    holds a verified copy. 1 for a failure, 2 for bad usage or input, and 130 when interrupted.";
const NOTES: [(&str, &str); 3] =
    [("Values", VALUES), ("Environment", ENVIRONMENT), ("Exit status", EXIT_STATUS)];

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Completions for this shell, the man page, or the reference in Markdown
    what: What,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum What {
    Bash,
    Zsh,
    Fish,
    Man,
    Markdown,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut command = flags::tidy_environment(crate::Command::command()).disable_help_subcommand(true);
    command.build();
    let text = match args.what {
        What::Bash => completions(Shell::Bash, command),
        What::Zsh => completions(Shell::Zsh, command),
        What::Fish => completions(Shell::Fish, command),
        What::Man => man_page(&command)?,
        What::Markdown => markdown(&command),
    };
    terminal::result(text.trim_end());
    Ok(())
}

fn completions(shell: Shell, mut command: Command) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "ratecast", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

fn subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set())
}

fn about(command: &Command) -> String {
    let about = command.get_long_about().or(command.get_about()).map(ToString::to_string);
    format!("{}.", about.unwrap_or_default().trim_end_matches('.'))
}

fn usage(command: &Command) -> String {
    command.clone().render_usage().to_string().trim_start_matches("Usage: ").into()
}

/// Positional arguments first, as in `--help`.
fn arguments(command: &Command) -> impl Iterator<Item = &Arg> {
    let options = command.get_arguments().filter(|arg| !arg.is_positional() && arg.get_id() != "help");
    command.get_positionals().chain(options).filter(|arg| !arg.is_hide_set())
}

/// The help of `arg` on one line, with its choices and its default.
fn meaning(arg: &Arg) -> String {
    let help = arg.get_long_help().or(arg.get_help()).map(ToString::to_string).unwrap_or_default();
    let mut text = help.split_whitespace().collect::<Vec<_>>().join(" ");
    if !arg.get_action().takes_values() {
        return text;
    }
    let choices: Vec<String> =
        arg.get_possible_values().iter().map(|value| value.get_name().into()).collect();
    if !choices.is_empty() {
        let _ = write!(text, " [one of: {}]", choices.join(", "));
    }
    let defaults: Vec<_> = arg.get_default_values().iter().map(|value| value.to_string_lossy()).collect();
    if !defaults.is_empty() {
        let _ = write!(text, " [default: {}]", defaults.join(","));
    }
    text
}

/// One page for all commands, so that one search finds any flag.
fn man_page(command: &Command) -> io::Result<String> {
    let (man, mut head) = (Man::new(command.clone()), Vec::new());
    man.render_title(&mut head)?;
    man.render_name_section(&mut head)?;
    man.render_synopsis_section(&mut head)?;
    man.render_description_section(&mut head)?;

    let roff =
        |text: &str| format!("\\&{}", text.replace('\\', "\\e").replace('-', "\\-").replace('\n', " "));
    // Hyphenation would break the names of flags and variables.
    let mut page = String::from_utf8_lossy(&head).into_owned() + ".nr HY 0\n.nh\n.SH COMMANDS\n";
    for subcommand in subcommands(command) {
        let _ = writeln!(page, ".SS {}\n{}", roff(&usage(subcommand)), roff(&about(subcommand)));
        for arg in arguments(subcommand) {
            let variable = arg.get_env().map_or(String::new(), |name| format!(" [env: {}]", name.display()));
            let _ = writeln!(
                page,
                ".TP\n\\fB{}\\fR\n{}",
                roff(&arg.to_string()),
                roff(&(meaning(arg) + &variable))
            );
        }
    }
    for (title, text) in NOTES {
        let _ = writeln!(page, ".SH {}\n{}", title.to_uppercase(), roff(text));
    }
    Ok(page)
}

fn markdown(command: &Command) -> String {
    let cell = |text: &str| text.replace('|', "\\|");
    let mut page = String::from(
        "# Commands\n\n\
         <!-- Made from the help text by: cargo run -q -- generate markdown > docs/commands.md -->\n\n\
         | Command | Job |\n|---|---|\n",
    );
    for subcommand in subcommands(command) {
        let (name, job) = (subcommand.get_name(), subcommand.get_about().unwrap_or_default().to_string());
        let _ = writeln!(page, "| [`{name}`](#{name}) | {} |", cell(&job));
    }
    for (title, text) in NOTES {
        let _ = writeln!(page, "\n**{title}.** {text}");
    }
    for subcommand in subcommands(command) {
        let (name, about, usage) = (subcommand.get_name(), about(subcommand), usage(subcommand));
        let _ = writeln!(page, "\n## {name}\n\n{about}\n\n```text\n{usage}\n```\n");
        page += "| Argument | Meaning | Variable |\n|---|---|---|\n";
        for arg in arguments(subcommand) {
            let variable = arg.get_env().map_or(String::new(), |name| format!("`{}`", name.display()));
            let _ = writeln!(page, "| `{}` | {} | {variable} |", cell(&arg.to_string()), cell(&meaning(arg)));
        }
    }
    page
}
