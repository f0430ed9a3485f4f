//! Writes to the database in the background, and lets an acknowledgement wait until what it stands for is on disk.
//!
//! Plans and progress never wait. Changes that arrive during a write share the next one.

use std::{
    mem,
    path::PathBuf,
    sync::{Arc, Condvar, Mutex, PoisonError},
    thread,
    time::Duration,
};

use tokio::sync::watch;

use super::database::{Batch, Database, DatabaseError};

/// How soon a write that has failed is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// Dropping this writes what is left, without waiting for that.
pub(super) struct Recorder {
    queue: Arc<Queue>,
    written: watch::Receiver<Written>,
}

/// Stands for every change that was submitted before it was made.
#[derive(Clone)]
pub(super) struct Receipt {
    batches: u64,
    written: watch::Receiver<Written>,
}

#[derive(Default)]
struct Queue {
    pending: Mutex<Pending>,
    changed: Condvar,
}

#[derive(Default)]
struct Pending {
    batch: Batch,
    /// How many batches have been submitted in all.
    batches: u64,
    closed: bool,
}

#[derive(Default)]
struct Written {
    /// How many batches have been tried.
    batches: u64,
    /// Why they are not all on disk.
    error: Option<String>,
}

impl Recorder {
    pub(super) fn start(path: PathBuf, database: Database) -> Self {
        let (queue, (tell, written)) = (Arc::<Queue>::default(), watch::channel(Written::default()));
        let writer = Writer { path, database: Some(database), unwritten: Batch::default(), tell };
        thread::spawn({
            let queue = queue.clone();
            move || writer.run(&queue)
        });
        Self { queue, written }
    }

    /// Has `batch` written, and returns the receipt for it and for all before it.
    pub(super) fn submit(&self, batch: Batch) -> Receipt {
        if !batch.is_empty() {
            self.queue.update(|pending| {
                pending.batch.merge(batch);
                pending.batches += 1;
            });
        }
        let batches = self.queue.pending.lock().unwrap_or_else(PoisonError::into_inner).batches;
        Receipt { batches, written: self.written.clone() }
    }

    /// Writes what is left, and closes the database.
    pub(super) async fn close(self) {
        let mut written = self.written.clone();
        drop(self);
        while written.changed().await.is_ok() {}
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.queue.update(|pending| pending.closed = true);
    }
}

impl Receipt {
    /// Waits until the changes are on disk, or says why they could not be put there.
    pub(super) async fn wait(mut self) -> Result<(), String> {
        let written = self.written.wait_for(|written| written.batches >= self.batches).await;
        written
            .map_or(Some("its writer has stopped".into()), |written| written.error.clone())
            .map_or(Ok(()), Err)
    }
}

impl Queue {
    fn update(&self, change: impl FnOnce(&mut Pending)) {
        change(&mut self.pending.lock().unwrap_or_else(PoisonError::into_inner));
        self.changed.notify_one();
    }

    /// Waits for something to do, or if `retrying` for the next attempt, and takes all that is pending.
    fn take(&self, retrying: bool) -> Pending {
        let pending = self.pending.lock().unwrap_or_else(PoisonError::into_inner);
        let mut pending = match retrying {
            true => {
                let waited = self.changed.wait_timeout_while(pending, RETRY, |pending| !pending.closed);
                waited.unwrap_or_else(PoisonError::into_inner).0
            }
            false => {
                let waited =
                    self.changed.wait_while(pending, |pending| pending.batch.is_empty() && !pending.closed);
                waited.unwrap_or_else(PoisonError::into_inner)
            }
        };
        Pending { batch: mem::take(&mut pending.batch), ..*pending }
    }
}

struct Writer {
    path: PathBuf,
    /// `None` after a failure, since redb must then be opened again.
    database: Option<Database>,
    unwritten: Batch,
    /// Last, so that it is dropped only once the database is closed.
    tell: watch::Sender<Written>,
}

impl Writer {
    fn run(mut self, queue: &Queue) {
        loop {
            let was_failing = self.database.is_none();
            let Pending { batch, batches, closed } = queue.take(was_failing);
            self.unwritten.merge(batch);
            let error =
                self.write().err().map(|error| format!("cannot write {}: {error}", self.path.display()));
            match (&error, was_failing) {
                (Some(error), false) => {
                    tracing::warn!(
                        "{error}; trying again, and a restart would forget what has happened since"
                    )
                }
                (None, true) => tracing::info!("{} is written again", self.path.display()),
                _ => {}
            }
            self.tell.send_replace(Written { batches, error });
            if closed {
                return;
            }
        }
    }

    fn write(&mut self) -> Result<(), DatabaseError> {
        let database = self.database.take().map_or_else(|| Database::open(&self.path), Ok)?;
        if !self.unwritten.is_empty() {
            database.write(&self.unwritten)?;
        }
        (self.database, self.unwritten) = (Some(database), Batch::default());
        Ok(())
    }
}
