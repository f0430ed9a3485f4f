//! Disk and coding work, which runs away from the thread that moves bytes.

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
};

use ratecast_content::ContentError;
use ratecast_source_node::DiskError;
use ratecast_wire::{ManifestError, TransferId, blocks::BlockTableError};
use tracing::{Span, span::EnteredSpan};

use crate::{
    Cancellation, exchange,
    output::{Output, Shared},
    publications, transfer,
};

/// Work that may block.
pub struct Job {
    attempt: AttemptId,
    span: Span,
    work: Box<dyn FnOnce() -> Result<Outcome, Failure> + Send>,
}

/// The result of a [`Job`].
pub struct Done {
    pub(crate) attempt: AttemptId,
    pub(crate) outcome: Result<Outcome, Failure>,
}

/// What a job returns, sorted by who started it.
pub(crate) enum Outcome {
    Exchange(exchange::Outcome),
    Transfer(transfer::Outcome),
    Publication(publications::Outcome),
}

/// Why an attempt at a transfer has failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("the source's manifest is refused: {0}")]
    Manifest(#[from] ManifestError),
    #[error("the source's manifest has another name than it announced")]
    ManifestName,
    #[error("the source's list of chunks is refused: {0}")]
    Log(#[from] ContentError),
    #[error("the source's list of blocks is refused: {0}")]
    Blocks(#[from] BlockTableError),
    #[error("internal error: {0}; please report this as a bug")]
    Panicked(String),
}

/// Tells one attempt at a transfer from the next, so that a late job result is ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AttemptId {
    pub(crate) transfer: TransferId,
    serial: u64,
}

/// One attempt at a transfer, which lasts until it fails or the transfer ends. Jobs are started through it.
#[derive(Debug, Clone)]
pub(crate) struct Attempt {
    id: AttemptId,
    cancellation: Cancellation,
    span: Span,
}

impl Job {
    /// Does the work.
    pub fn run(self) -> Done {
        Done { attempt: self.attempt, outcome: self.span.in_scope(self.work) }
    }

    /// Does the work, and turns a panic into a failure of this job's transfer.
    pub fn run_catching_panics(self) -> Done {
        let attempt = self.attempt;
        catch_unwind(AssertUnwindSafe(|| self.run())).unwrap_or_else(|panic| {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Done { attempt, outcome: Err(Failure::Panicked(text.unwrap_or("a job panicked").into())) }
        })
    }

    pub(crate) fn attempt(&self) -> AttemptId {
        self.attempt
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("transfer", &self.attempt.transfer).finish_non_exhaustive()
    }
}

impl From<exchange::Outcome> for Outcome {
    fn from(outcome: exchange::Outcome) -> Self {
        Self::Exchange(outcome)
    }
}

impl From<publications::Outcome> for Outcome {
    fn from(outcome: publications::Outcome) -> Self {
        Self::Publication(outcome)
    }
}

impl From<transfer::Outcome> for Outcome {
    fn from(outcome: transfer::Outcome) -> Self {
        Self::Transfer(outcome)
    }
}

impl Failure {
    /// Whether another attempt may succeed.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self, Self::Disk(error) if error.is_transient())
    }
}

impl Attempt {
    pub(crate) fn new(shared: &mut Shared, transfer: TransferId) -> Self {
        shared.attempts += 1;
        Self {
            id: AttemptId { transfer, serial: shared.attempts },
            cancellation: Cancellation::default(),
            span: tracing::debug_span!(parent: None, "transfer", id = %transfer),
        }
    }

    pub(crate) fn id(&self) -> AttemptId {
        self.id
    }

    pub(crate) fn transfer(&self) -> TransferId {
        self.id.transfer
    }

    /// The flag that tells this attempt's long jobs to stop.
    pub(crate) fn cancellation(&self) -> &Cancellation {
        &self.cancellation
    }

    /// Puts what is logged into the transfer's span, until the result is dropped.
    pub(crate) fn enter(&self) -> EnteredSpan {
        self.span.clone().entered()
    }

    /// Starts a job. An error from it ends the attempt.
    pub(crate) fn spawn<T: Into<Outcome>>(
        &self,
        shared: &mut Shared,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) {
        let work = Box::new(move || work().map(Into::into));
        shared.outputs.push_back(Output::Job(Job { attempt: self.id, span: self.span.clone(), work }));
    }
}
