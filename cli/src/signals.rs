//! The async runtime, and stopping on Ctrl-C, SIGTERM or a closed terminal.

use std::{
    sync::{Mutex, OnceLock, PoisonError},
    time::{Duration, Instant},
};

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{allocator, exit::Interrupted};

/// Hears every signal from the first [`Signals`] on, since signals no longer end the process by themselves then.
static WITNESS: Mutex<Option<Signals>> = Mutex::new(None);
static DEADLINE: OnceLock<Instant> = OnceLock::new();

/// Sets the time after which the process does not wait for its output to be read.
pub(crate) fn set_deadline(deadline: Instant) {
    let _ = DEADLINE.set(deadline);
}

/// Whether a signal has come or the deadline has passed. It is for use after [`block_on`] has returned.
pub(crate) fn must_stop() -> bool {
    let signalled = || {
        let mut witness = WITNESS.lock().unwrap_or_else(PoisonError::into_inner);
        let signals = witness.as_mut()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
        runtime.block_on(async { tokio::time::timeout(Duration::from_millis(1), signals.next()).await.ok() })
    };
    DEADLINE.get().is_some_and(|deadline| *deadline <= Instant::now()) || signalled().is_some()
}

/// Runs `future` to its end.
pub(crate) fn block_on(future: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = ratecast_transport::quic::runtime().context("cannot start the runtime")?;
    runtime.spawn(allocator::keep_releasing());
    let result = runtime.block_on(future);
    // Work that is cut short here is redone on resuming.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

/// Listens for a request to stop.
pub(crate) struct Signals {
    interrupt: Signal,
    terminate: Signal,
    hangup: Option<Signal>,
}

/// A request to stop.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    Interrupt,
    Terminate,
}

impl Signals {
    pub(crate) fn new() -> anyhow::Result<Self> {
        let mut witness = WITNESS.lock().unwrap_or_else(PoisonError::into_inner);
        if witness.is_none() {
            *witness = Some(Self::listen()?);
        }
        Self::listen()
    }

    fn listen() -> anyhow::Result<Self> {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        Ok(Self {
            interrupt: listen(SignalKind::interrupt())?,
            terminate: listen(SignalKind::terminate())?,
            hangup: hangup_would_kill().then(|| listen(SignalKind::hangup())).transpose()?,
        })
    }

    pub(crate) async fn next(&mut self) -> Stop {
        tokio::select! {
            _ = self.interrupt.recv() => Stop::Interrupt,
            _ = self.terminate.recv() => Stop::Terminate,
            Some(()) = async { self.hangup.as_mut()?.recv().await } => Stop::Terminate,
        }
    }
}

/// Listening for SIGHUP would undo `nohup`, which has it ignored.
fn hangup_would_kill() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & (1 << (SignalKind::hangup().as_raw_value() - 1)) == 0)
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
