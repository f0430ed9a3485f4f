//! `ratecast generate`, and the command reference that it writes.
#![allow(clippy::unwrap_used)]

use std::process::Command;

const REFERENCE: &str = include_str!("../../docs/commands.md");

fn ratecast(args: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_ratecast")).env_clear().args(args).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Each command in `--help`, with the long flags in its own `--help`.
fn commands() -> Vec<(String, Vec<String>)> {
    let help = ratecast(&["--help"]);
    let list =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = list.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let flags = |name| {
        let help = ratecast(&[name, "--help"]);
        let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split([' ', '.']).next());
        flags.map(String::from).collect()
    };
    let commands: Vec<(String, Vec<String>)> =
        names.filter(|name| !["", "help"].contains(name)).map(|name| (name.into(), flags(name))).collect();
    assert!(commands.iter().any(|(name, flags)| name == "send" && flags.contains(&"wait-for".into())));
    commands
}

#[test]
fn the_reference_is_up_to_date() {
    assert!(
        ratecast(&["generate", "markdown"]) == REFERENCE,
        "docs/commands.md is out of date. Run: cargo run -q -- generate markdown > docs/commands.md"
    );
}

#[test]
fn the_reference_has_each_flag_under_its_command() {
    let reference = ratecast(&["generate", "markdown"]);
    for (name, flags) in commands() {
        let section =
            reference.split("\n## ").find(|section| section.starts_with(&format!("{name}\n"))).unwrap();
        for flag in flags {
            assert!(section.contains(&format!("| `--{flag}")), "{name} --{flag}");
        }
    }
}

#[test]
fn the_man_page_and_the_completions_know_every_command_and_flag() {
    let commands = commands();
    for what in ["man", "bash", "zsh", "fish"] {
        let text = ratecast(&["generate", what]).replace("\\-", "-");
        for word in commands.iter().flat_map(|(name, flags)| flags.iter().chain([name])) {
            assert!(text.contains(word), "{what} lacks {word}");
        }
    }
}
