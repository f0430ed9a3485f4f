//! The async runtime, and stopping on Ctrl-C or SIGTERM.

use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::exit::Interrupted;

/// Runs `future` to its end.
///
/// One thread moves all bytes, which costs less than waking others for each packet. Disk, coding and planning
/// go to the blocking pool.
pub(crate) fn block_on(future: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    let result = runtime.block_on(future);
    // Work that is cut short here is redone on resuming.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

/// Listens for a request to stop.
pub(crate) struct Signals {
    interrupt: Signal,
    terminate: Signal,
}

/// A request to stop.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    Interrupt,
    Terminate,
}

impl Signals {
    pub(crate) fn new() -> anyhow::Result<Self> {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        Ok(Self { interrupt: listen(SignalKind::interrupt())?, terminate: listen(SignalKind::terminate())? })
    }

    pub(crate) async fn next(&mut self) -> Stop {
        tokio::select! {
            _ = self.interrupt.recv() => Stop::Interrupt,
            _ = self.terminate.recv() => Stop::Terminate,
        }
    }
}

impl Stop {
    /// SIGTERM is how a daemon is meant to end, so only Ctrl-C counts as an interruption of one.
    pub(crate) fn of_daemon(self) -> anyhow::Result<()> {
        match self {
            Self::Interrupt => Err(Interrupted.into()),
            Self::Terminate => Ok(()),
        }
    }
}
