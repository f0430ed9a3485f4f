//! Writing a finished table, JSON object or chart, to standard output or to a file.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::Context;

use crate::terminal;

/// Prints what `write` writes, as one result.
pub(crate) fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    write(&mut bytes).context("cannot write to standard output")?;
    terminal::result_bytes(bytes);
    Ok(())
}

pub(crate) fn write_file(path: &Path, text: &str) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {path:?}"))
}
