//! Progress bars, which are drawn on standard error if that is a terminal.

use std::{
    io,
    sync::{LazyLock, Mutex, PoisonError},
};

use console::Term;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle, TermLike};
use ratecast_wire::text::printable;

use super::{STDERR, fit, outlet::Class};
use crate::table::shorten;

/// Columns for the name beside a bar.
const LABEL_WIDTH: usize = 18;
const REMARK_WIDTH: usize = 33;
const FRAMES_A_SECOND: u8 = 20;

pub(super) static BARS: LazyLock<MultiProgress> = LazyLock::new(|| {
    MultiProgress::with_draw_target(match ProgressDrawTarget::stderr().is_hidden() {
        true => ProgressDrawTarget::hidden(),
        false => ProgressDrawTarget::term_like_with_hz(Box::new(Screen::default()), FRAMES_A_SECOND),
    })
});

/// A progress bar over bytes, which is cleared when it is dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub(crate) fn new() -> Self {
        let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {percent:>3}% {msg}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
        // Blanks keep the bar in its place until it has been given its texts.
        let bar = ProgressBar::new(1).with_prefix(fit("", LABEL_WIDTH)).with_message(fit("", REMARK_WIDTH));
        Self(BARS.add(bar.with_style(style)))
    }

    /// `label` is users' text.
    pub(crate) fn show(&self, label: impl AsRef<[u8]>, done: u64, total: u64, remark: String) {
        // Each frame erases the one before, so a frame cannot be dropped once drawn. None is drawn instead.
        if STDERR.outlet.is_behind() {
            return;
        }
        self.0.set_prefix(fit(&shorten(&printable(label), LABEL_WIDTH), LABEL_WIDTH));
        self.0.set_length(total.max(1));
        self.0.set_position(done);
        self.0.set_message(fit(&remark, REMARK_WIDTH));
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
        BARS.remove(&self.0);
    }
}

/// Collects one frame and queues it whole, so that a terminal that is paused or slow holds nobody up.
#[derive(Debug, Default)]
struct Screen {
    frame: Mutex<String>,
}

impl Screen {
    fn move_cursor(&self, steps: usize, direction: char) -> io::Result<()> {
        if steps == 0 { Ok(()) } else { self.write_str(&format!("\x1b[{steps}{direction}")) }
    }
}

impl TermLike for Screen {
    fn width(&self) -> u16 {
        Term::stderr().size().1
    }

    fn height(&self) -> u16 {
        Term::stderr().size().0
    }

    fn move_cursor_up(&self, steps: usize) -> io::Result<()> {
        self.move_cursor(steps, 'A')
    }

    fn move_cursor_down(&self, steps: usize) -> io::Result<()> {
        self.move_cursor(steps, 'B')
    }

    fn move_cursor_right(&self, steps: usize) -> io::Result<()> {
        self.move_cursor(steps, 'C')
    }

    fn move_cursor_left(&self, steps: usize) -> io::Result<()> {
        self.move_cursor(steps, 'D')
    }

    fn write_line(&self, text: &str) -> io::Result<()> {
        self.write_str(&format!("{text}\n"))
    }

    fn write_str(&self, text: &str) -> io::Result<()> {
        self.frame.lock().unwrap_or_else(PoisonError::into_inner).push_str(text);
        Ok(())
    }

    fn clear_line(&self) -> io::Result<()> {
        self.write_str("\r\x1b[2K")
    }

    fn flush(&self) -> io::Result<()> {
        let frame = std::mem::take(&mut *self.frame.lock().unwrap_or_else(PoisonError::into_inner));
        if !frame.is_empty() {
            STDERR.write(Class::Notice, frame.into_bytes());
        }
        Ok(())
    }
}
