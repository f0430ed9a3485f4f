//! Standard output carries results, and standard error carries progress and logs.
//!
//! Progress bars are drawn only on a terminal, and nothing is coloured, so piped output has no control codes.
//! No function here waits for a reader, apart from [`finish`], so all are safe to call on the network thread.

mod bars;
mod outlet;

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    os::fd::{AsFd, BorrowedFd},
    sync::LazyLock,
    time::{Duration, Instant},
};

use ratecast_peer_node::runtime::HOOK_OUTPUT;
use rustix::io::Errno;
use tracing::Level;
use tracing_subscriber::{
    Layer, filter::Targets, fmt::time::Uptime, layer::SubscriberExt, util::SubscriberInitExt,
};

pub(crate) use self::bars::Bar;
use self::{
    bars::BARS,
    outlet::{Class, Outlet},
};

/// The JSON events that only say how things stand, so that a later one makes up for one that is dropped.
const PROGRESS_EVENTS: [&str; 2] = ["progress", "epoch"];
/// How long an exit waits for logs to be read.
const LOG_PATIENCE: Duration = Duration::from_secs(5);
/// How long an exit waits for anything to be read, once a signal or a time limit has asked for it.
const LAST_CALL: Duration = Duration::from_secs(1);
const EXIT_POLL: Duration = Duration::from_millis(50);

static STDOUT: LazyLock<Stream> = LazyLock::new(|| Stream::new(io::stdout(), leak(Outlet::new())));
/// It shares the queue of standard output if both have one reader, who then sees the lines in their order.
static STDERR: LazyLock<Stream> = LazyLock::new(|| {
    Stream::new(io::stderr(), if streams_have_one_reader() { STDOUT.outlet } else { leak(Outlet::new()) })
});

struct Stream {
    descriptor: BorrowedFd<'static>,
    outlet: &'static Outlet,
}

impl Stream {
    fn new(handle: impl AsFd + 'static, outlet: &'static Outlet) -> Self {
        Self { descriptor: leak(handle).as_fd(), outlet }
    }

    fn write(&self, class: Class, bytes: Vec<u8>) {
        self.outlet.write(self.descriptor, class, bytes);
    }

    fn write_above_bars(&self, class: Class, bytes: Vec<u8>) {
        match STDERR.outlet.is_behind() {
            // Erasing and redrawing the bars around every line would only add to what waits.
            true => self.write(class, bytes),
            false => BARS.suspend(|| self.write(class, bytes)),
        }
    }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn streams_have_one_reader() -> bool {
    let identity = |stream: BorrowedFd<'_>| rustix::fs::fstat(stream).map(|stat| (stat.st_dev, stat.st_ino));
    (io::stdout().is_terminal() && io::stderr().is_terminal())
        || identity(io::stdout().as_fd()) == identity(io::stderr().as_fd())
}

/// Sends the libraries' warnings and the hooks' output to standard error. `RATECAST_LOG=debug` adds detail.
pub(crate) fn start_logging() {
    let level =
        std::env::var("RATECAST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    let others = (level > Level::INFO).then_some(Level::WARN);
    let timed = || tracing_subscriber::fmt::layer().with_target(false).with_writer(|| LogWriter);
    let layer = || timed().without_time();
    // Detailed logs explain where time went, so they say how long the process has run.
    let logs =
        if level > Level::INFO { timed().with_timer(Uptime::default()).boxed() } else { layer().boxed() };
    let logs = logs.with_filter(Targets::new().with_target("ratecast", level).with_default(others));
    let hooks = layer().with_level(false).with_filter(Targets::new().with_target(HOOK_OUTPUT, Level::INFO));
    // Joined by `and_then`, they would both be limited to the level of the hooks.
    tracing_subscriber::registry().with(vec![logs.boxed(), hooks.boxed()]).init();
}

/// Tells the user something, on standard error.
pub(crate) fn note(line: impl Display) {
    STDERR.write_above_bars(Class::Log, format!("{line}\n").into_bytes());
}

/// Says why the command has failed, on standard error.
pub(crate) fn error(reason: impl Display) {
    STDERR.write_above_bars(Class::Notice, format!("error: {reason}\n").into_bytes());
}

/// Prints a result. A reader that has gone away is no reason to stop a transfer.
pub(crate) fn result(line: impl Display) {
    result_bytes(format!("{line}\n").into_bytes());
}

/// Prints a result that has its own line ends.
pub(crate) fn result_bytes(bytes: Vec<u8>) {
    STDOUT.write_above_bars(Class::Result, bytes);
}

/// Whether the last result could not be written.
pub(crate) fn reader_has_gone() -> bool {
    STDOUT.outlet.failure().is_some()
}

/// Whether so much waits for the reader of standard output that output which repeats should be left out.
pub(crate) fn reader_is_behind() -> bool {
    STDOUT.outlet.is_behind()
}

/// Prints one line of JSON, with `event` as its first key and then the keys of `fields`.
pub(crate) fn event(event: &str, fields: impl serde::Serialize) {
    #[derive(serde::Serialize)]
    struct Line<'a, T> {
        event: &'a str,
        #[serde(flatten)]
        fields: T,
    }
    let class = if PROGRESS_EVENTS.contains(&event) { Class::Progress } else { Class::Result };
    match serde_json::to_string(&Line { event, fields }) {
        Ok(line) => STDOUT.write_above_bars(class, (line + "\n").into_bytes()),
        Err(error) => tracing::error!("cannot write the {event} event: {error}"),
    }
}

/// Waits for the output to be read, before the process exits.
///
/// Results are waited for until `must_stop` says so, and everything else for a few seconds.
pub(crate) fn finish(mut must_stop: impl FnMut() -> bool) {
    let began = Instant::now();
    let flush = |limit| [STDOUT.outlet.flush(limit), STDERR.outlet.flush(limit)] == [true; 2];
    while !flush(EXIT_POLL) {
        if must_stop() || (STDOUT.outlet.backlog().results == 0 && began.elapsed() > LOG_PATIENCE) {
            flush(LAST_CALL);
            return;
        }
    }
}

/// Why the last result was lost, unless its reader had merely stopped early, as `head` does, or hung up.
pub(crate) fn write_failure() -> Option<io::Error> {
    let reader_left = |error: &Errno| matches!(*error, Errno::PIPE | Errno::CONNRESET | Errno::IO);
    STDOUT.outlet.failure().filter(|error| !reader_left(error)).map(Into::into)
}

/// Whether anyone sees the progress bars.
pub(crate) fn draws_bars() -> bool {
    !BARS.is_hidden()
}

/// `text`, padded or cut to `width` columns.
pub(crate) fn fit(text: &str, width: usize) -> String {
    console::pad_str(
        text,
        width,
        console::Alignment::Left,
        (console::measure_text_width(text) > width).then_some("…"),
    )
    .into_owned()
}

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        STDERR.write_above_bars(Class::Log, bytes.into());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
