//! Standard output carries results, and standard error carries progress and logs.
//!
//! Progress bars are drawn only on a terminal, and nothing is coloured, so piped output has no control codes.

use std::{
    fmt::Display,
    io::{self, Write},
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering},
    },
};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use ratecast_wire::text::printable;
use tracing::Level;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// Columns for the name beside a bar.
const LABEL_WIDTH: usize = 18;

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);
static READER_GONE: AtomicBool = AtomicBool::new(false);

/// Sends the libraries' warnings to standard error. `RATECAST_LOG=debug` adds detail.
pub(crate) fn start_logging() {
    let level =
        std::env::var("RATECAST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    let others = (level > Level::INFO).then_some(Level::WARN);
    let layer = tracing_subscriber::fmt::layer().without_time().with_target(false).with_writer(|| AboveBars);
    tracing_subscriber::registry()
        .with(layer)
        .with(Targets::new().with_target("ratecast", level).with_default(others))
        .init();
}

/// Tells the user something, on standard error.
pub(crate) fn note(line: impl Display) {
    let _ = AboveBars.write_all(format!("{line}\n").as_bytes());
}

/// Prints a result and flushes it. A reader that has gone away is no reason to stop a transfer.
pub(crate) fn result(line: impl Display) {
    let written = BARS.suspend(|| {
        let mut out = io::stdout().lock();
        out.write_all(format!("{line}\n").as_bytes()).and_then(|()| out.flush())
    });
    READER_GONE.store(written.is_err(), Ordering::Relaxed);
}

/// Whether the last result could not be written.
pub(crate) fn reader_has_gone() -> bool {
    READER_GONE.load(Ordering::Relaxed)
}

/// Prints one line of JSON, with `event` as its first key and then the keys of `fields`.
pub(crate) fn event(event: &str, fields: impl serde::Serialize) {
    #[derive(serde::Serialize)]
    struct Line<'a, T> {
        event: &'a str,
        #[serde(flatten)]
        fields: T,
    }
    match serde_json::to_string(&Line { event, fields }) {
        Ok(line) => result(line),
        Err(error) => tracing::error!("cannot write the {event} event: {error}"),
    }
}

/// Whether anyone sees the progress bars.
pub(crate) fn draws_bars() -> bool {
    !BARS.is_hidden()
}

/// A progress bar over bytes, which is cleared when it is dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub(crate) fn new() -> Self {
        let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {percent:>3}% {msg:<28}");
        Self(
            BARS.add(
                ProgressBar::new(1)
                    .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ")),
            ),
        )
    }

    /// `label` is users' text.
    pub(crate) fn show(&self, label: impl AsRef<[u8]>, done: u64, total: u64, remark: String) {
        self.0.set_prefix(fit(&printable(label), LABEL_WIDTH));
        self.0.set_length(total.max(1));
        self.0.set_position(done);
        self.0.set_message(remark);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
        BARS.remove(&self.0);
    }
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

struct AboveBars;

impl Write for AboveBars {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        BARS.suspend(|| io::stderr().write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
