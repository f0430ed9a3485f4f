//! Writes to standard output or standard error without making the caller wait for a reader.

use std::{
    collections::VecDeque,
    io,
    os::fd::BorrowedFd,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use rustix::{fs::FileType, io::Errno};

/// Progress is dropped while more than this waits. It is what a pipe holds, so a reader that keeps up loses none.
const PROGRESS_BACKLOG: usize = 64 << 10;
/// Log lines are dropped while more than this waits.
const LOG_BACKLOG: usize = 4 << 20;
/// How long to wait before trying a full descriptor again, if whoever opened it made it non-blocking.
const RETRY: Duration = Duration::from_millis(20);

/// What a piece of output is, which decides whether it may be dropped when the reader is behind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// The next one replaces it, so it is dropped first.
    Progress,
    /// It is dropped only when the reader is far behind, and the number of dropped lines is told later.
    Log,
    /// It is never dropped, but the process need not wait for it to be read before exiting.
    Notice,
    /// It is never dropped, and the process waits for it to be read before exiting.
    Result,
}

/// A queue of output for one reader, and the thread that writes it in order.
pub(super) struct Outlet(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Piece>,
    has_writer: bool,
    backlog: Backlog,
    dropped_lines: usize,
    /// Why the latest result could not be written.
    failure: Option<Errno>,
}

/// What has been queued and is not yet wholly written.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Backlog {
    pub(super) bytes: usize,
    pub(super) results: usize,
}

struct Piece {
    to: BorrowedFd<'static>,
    class: Class,
    bytes: Vec<u8>,
}

impl Outlet {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    /// Has `bytes` written to `to`, after everything that this outlet was given before.
    pub(super) fn write(&self, to: BorrowedFd<'static>, class: Class, mut bytes: Vec<u8>) {
        let mut queue = self.0.lock();
        match class {
            Class::Progress if queue.backlog.bytes > PROGRESS_BACKLOG => return,
            Class::Log if queue.backlog.bytes > LOG_BACKLOG => return queue.dropped_lines += 1,
            Class::Log | Class::Notice if queue.dropped_lines > 0 => {
                let dropped = std::mem::take(&mut queue.dropped_lines);
                bytes.splice(
                    ..0,
                    format!("{dropped} log lines were dropped, since nothing read them\n").bytes(),
                );
            }
            _ => {}
        }
        let piece = Piece { to, class, bytes };
        queue.backlog.bytes += piece.bytes.len();
        queue.backlog.results += usize::from(class == Class::Result);
        // A file has no reader to wait for. Writing it at once keeps a log complete even if the process is killed.
        if is_file(to) || !self.ensure_writer(&mut queue) {
            let outcome = piece.write();
            return queue.settle(&piece, outcome);
        }
        queue.waiting.push_back(piece);
        self.0.changed.notify_all();
    }

    pub(super) fn backlog(&self) -> Backlog {
        self.0.lock().backlog
    }

    /// Whether progress would be dropped now.
    pub(super) fn is_behind(&self) -> bool {
        self.backlog().bytes > PROGRESS_BACKLOG
    }

    /// Why the latest result could not be written, if it could not.
    pub(super) fn failure(&self) -> Option<Errno> {
        self.0.lock().failure
    }

    /// Waits up to `limit` for everything to be written, and says whether it is.
    pub(super) fn flush(&self, limit: Duration) -> bool {
        let waited = self.0.changed.wait_timeout_while(self.0.lock(), limit, |queue| queue.backlog.bytes > 0);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    /// Starts the writing thread on first use. Returns false if the system has no thread to give.
    fn ensure_writer(&self, queue: &mut Queue) -> bool {
        if !queue.has_writer {
            let shared = self.0.clone();
            let spawned = thread::Builder::new().name("output".into()).spawn(move || shared.keep_writing());
            queue.has_writer = spawned.is_ok();
        }
        queue.has_writer
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep_writing(&self) {
        let mut queue = self.lock();
        loop {
            let Some(piece) = queue.waiting.pop_front() else {
                queue = self.changed.wait(queue).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(queue);
            let outcome = piece.write();
            queue = self.lock();
            queue.settle(&piece, outcome);
            self.changed.notify_all();
        }
    }
}

impl Queue {
    fn settle(&mut self, piece: &Piece, outcome: Result<(), Errno>) {
        self.backlog.bytes -= piece.bytes.len();
        if piece.class == Class::Result {
            self.backlog.results -= 1;
            self.failure = outcome.err();
        } else if piece.class == Class::Progress && outcome == Err(Errno::PIPE) {
            self.failure = outcome.err();
        }
    }
}

impl Piece {
    fn write(&self) -> Result<(), Errno> {
        let mut rest = &self.bytes[..];
        while !rest.is_empty() {
            match rustix::io::write(self.to, rest) {
                Ok(written) => rest = &rest[written..],
                Err(Errno::INTR) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => thread::sleep(RETRY),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn is_file(descriptor: BorrowedFd<'_>) -> bool {
    rustix::fs::fstat(descriptor).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file())
}

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader, PipeReader},
        os::fd::AsFd,
    };

    use super::*;

    fn pipe() -> (PipeReader, BorrowedFd<'static>) {
        let (reader, writer) = io::pipe().unwrap();
        let writer: &'static io::PipeWriter = Box::leak(Box::new(writer));
        (reader, writer.as_fd())
    }

    #[test]
    fn an_unread_pipe_costs_progress_and_then_logs_but_never_a_result() {
        let ((reader, to), outlet) = (pipe(), Outlet::new());
        let line = |word: &str| format!("{word:<999}\n").into_bytes();
        for _ in 0..6000 {
            outlet.write(to, Class::Progress, line("progress"));
            outlet.write(to, Class::Log, line("log"));
        }
        assert!(outlet.is_behind() && outlet.backlog().bytes <= LOG_BACKLOG + 1000);
        outlet.write(to, Class::Notice, line("error"));
        outlet.write(to, Class::Result, line("report"));
        assert_eq!(outlet.backlog().results, 1);

        let lines = BufReader::new(reader).lines().map(|line| line.unwrap().trim().to_owned());
        let lines: Vec<String> = lines.take_while(|line| line != "report").collect();
        let count = |word: &str| lines.iter().filter(|line| *line == word).count();
        let dropped: usize =
            lines.iter().filter_map(|line| line.split(' ').next()?.parse::<usize>().ok()).sum();
        assert!(dropped > 0 && count("log") + dropped == 6000);
        assert!((1..count("log")).contains(&count("progress")));
        assert_eq!(lines.last().unwrap(), "error");
    }

    #[test]
    fn a_reader_that_has_gone_holds_nothing_up() {
        let ((reader, to), outlet) = (pipe(), Outlet::new());
        drop(reader);
        outlet.write(to, Class::Result, vec![b'x'; 1 << 20]);
        assert!(outlet.flush(Duration::from_secs(60)));
        assert_eq!(outlet.failure(), Some(Errno::PIPE));
    }
}
