//! A command on a terminal of 80 by 24, which `script` from util-linux provides.

use std::{
    fs::{self, File},
    io::Write,
};

use rustix::fs::{CWD, Mode};

use super::{Machine, Process, wait_for};

/// A command whose standard output holds all that it writes to its terminal.
pub struct Terminal {
    /// The `script` that runs it, and that exits as it does.
    pub process: Process,
    keyboard: File,
}

impl Machine {
    /// Starts the shell command `line` on a terminal.
    pub fn on_terminal(&self, line: &str) -> Terminal {
        let keys = format!(".keys-{}", fastrand::u64(..));
        rustix::fs::mkfifoat(CWD, self.path(&keys), Mode::RUSR | Mode::WUSR).unwrap();
        let keyboard = fs::OpenOptions::new().read(true).write(true).open(self.path(&keys)).unwrap();
        let script =
            format!("TERM=xterm exec script -qfec 'stty rows 24 cols 80; {line}' /dev/null < {keys}");
        Terminal { process: self.shell(&script), keyboard }
    }
}

impl Terminal {
    /// Waits for a whole line that has `text`, and returns the last such line from `text` on.
    #[track_caller]
    pub fn line_with(&self, text: &str) -> String {
        wait_for(&format!("a line with {text:?}"), || {
            let screen = self.process.stdout();
            Some(screen[screen.rfind(text)?..].split_once('\n')?.0.trim_end().into())
        })
    }

    /// Types Enter.
    pub fn press_enter(&mut self) {
        self.keyboard.write_all(b"\n").unwrap();
    }
}
