//! Short calls of other programs: `ip`, `tc`, `docker` and the like.

use std::{
    ffi::OsStr,
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::Path,
    process::{Command, Stdio},
};

use ratecast_proto::text::printable;

use crate::error::{Context, Error, Result};

/// A command that inherits none of the variables that would configure a ratecast node.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.as_bytes().starts_with(b"RATECAST_") || name == "NOTIFY_SOCKET" {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// The command made of the words of `line`. Users' text must be added as further arguments.
pub(crate) fn words(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = command(words.next().unwrap_or_default());
    command.args(words);
    command
}

/// Runs the words of `line`, and returns what they printed.
pub(crate) fn run(line: &str) -> Result<String> {
    output(&mut words(line))
}

/// Runs `command` to its end, and returns what it printed.
///
/// It gets its own process group, so that Ctrl-C cannot leave a step of the set-up or the clean-up half done.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.process_group(0).output().cannot("run", Path::new(command.get_program()))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned());
    }
    let line: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).collect();
    let line = printable(line.join(OsStr::new(" ")).as_bytes());
    Err(Error::Failed(format!("`{line}` failed: {}", last_words(&output.stderr))))
}

/// What a program's standard error says about its failure.
pub(crate) fn last_words(log: &[u8]) -> String {
    let log = String::from_utf8_lossy(log);
    let lines = || log.lines().rev().map(str::trim).filter(|line| !line.is_empty());
    let error = lines().find_map(|line| line.strip_prefix("error: "));
    error.or_else(|| lines().next()).map_or("it gave no reason".into(), escape_controls)
}

/// Makes a message safe to print, without doubling the backslashes of names that are escaped already.
pub(crate) fn escape_controls(message: &str) -> String {
    let mut text = String::new();
    for character in message.chars() {
        match character {
            '\\' => text.push(character),
            _ => text.push_str(&printable(character.encode_utf8(&mut [0; 4]))),
        }
    }
    text
}

/// Whether `program` is on the search path.
pub(crate) fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(program).is_file())
}

/// Commands that remove what was set up. They run last to first when this is dropped.
#[derive(Default)]
pub(crate) struct Undo(Vec<String>);

impl Undo {
    pub(crate) fn push(&mut self, line: String) {
        self.0.push(line);
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        for line in self.0.iter().rev() {
            if let Err(error) = run(line) {
                tracing::warn!("cannot clean up: {error}");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_error_line_is_preferred_and_made_printable() {
        assert_eq!(last_words(b"joined\nerror: no \\n\x1b[2J\nbye\n"), r"no \n\x1b[2J");
        assert_eq!(last_words(b"first\nlast\n\n"), "last");
        assert_eq!(last_words(b""), "it gave no reason");
    }
}
