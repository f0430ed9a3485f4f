//! The time for which a `send` with no ticket goes on serving newcomers after the last copy.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    os::fd::AsFd,
    time::{Duration, Instant},
};

use rustix::termios;
use tokio::sync::mpsc;

use crate::{
    human,
    terminal::{self, Bar},
};

/// Time enough to walk to the next machine and paste a line.
pub(super) const ON_A_TERMINAL: Duration = Duration::from_secs(120);
/// How often the countdown is redrawn, and the keyboard looked at.
const TICK: Duration = Duration::from_millis(100);

/// Counts down while nobody is being served.
pub(super) struct Linger {
    time: Duration,
    stdin_is_data: bool,
    countdown: Option<Countdown>,
}

struct Countdown {
    ends: Instant,
    /// The number of copies when it began. A newcomer can come and go between two updates.
    copies: usize,
    bar: Bar,
    /// Hears Enter. Its thread stops soon after this is dropped.
    enter: mpsc::Receiver<()>,
}

impl Linger {
    pub(super) fn new(time: Duration, stdin_is_data: bool) -> Self {
        Self { time, stdin_is_data, countdown: None }
    }

    /// Takes the state of the transfers: whether nobody is waited for, and how many copies there are.
    pub(super) fn observe(&mut self, is_idle: bool, copies: usize) {
        match &mut self.countdown {
            _ if !is_idle => self.countdown = None,
            Some(countdown) if countdown.copies == copies => {}
            Some(countdown) => (countdown.copies, countdown.ends) = (copies, Instant::now() + self.time),
            None => {
                let (pressed, enter) = mpsc::channel(1);
                if !self.time.is_zero() {
                    let keyboard = Keyboard::open(self.stdin_is_data);
                    let hint = keyboard.as_ref().map_or("", |_| " Press Enter to finish now.");
                    keyboard.into_iter().for_each(|keyboard| keyboard.report_enter(pressed.clone()));
                    let time = human::time(self.time.as_secs_f64());
                    terminal::note(format_args!("Waiting {time} for more receivers.{hint}"));
                }
                self.countdown =
                    Some(Countdown { ends: Instant::now() + self.time, copies, bar: Bar::new(), enter });
            }
        }
    }

    /// Waits until a countdown has run out, or Enter has ended it. It may be dropped and called again.
    pub(super) async fn over(&mut self) {
        let Some(countdown) = &mut self.countdown else { return std::future::pending().await };
        while let Some(left) = countdown.ends.checked_duration_since(Instant::now()) {
            let remark = format!("finishing in {} s", left.as_secs_f64().ceil());
            countdown.bar.show(
                "open to newcomers",
                left.as_millis() as u64,
                self.time.as_millis() as u64,
                remark,
            );
            tokio::select! {
                Some(()) = countdown.enter.recv() => break,
                () = tokio::time::sleep(left.min(TICK)) => {}
            }
        }
    }
}

/// Whether a person is likely to be watching, as opposed to a script that happens to run in a terminal.
pub(super) fn is_attended() -> bool {
    io::stderr().is_terminal()
        && (io::stdout().is_terminal() || Keyboard::open(false).is_some_and(|keys| keys.is_ours()))
}

/// The terminal that the user types at.
struct Keyboard(File);

impl Keyboard {
    fn open(stdin_is_data: bool) -> Option<Self> {
        match io::stdin().is_terminal() {
            true => io::stdin().as_fd().try_clone_to_owned().ok().map(File::from),
            false => stdin_is_data.then(|| File::open("/dev/tty").ok()).flatten(),
        }
        .map(Self)
    }

    /// Whether this process is in the foreground. Reading in the background would stop it.
    fn is_ours(&self) -> bool {
        // Job control applies only to a process's controlling terminal, and the call fails on any other.
        termios::tcgetpgrp(&self.0).ok().is_none_or(|group| group == rustix::process::getpgrp())
    }

    fn report_enter(mut self, pressed: mpsc::Sender<()>) {
        // An Enter that was pressed during the transfer was not meant for the countdown.
        if self.is_ours() {
            let _ = termios::tcflush(&self.0, termios::QueueSelector::IFlush);
        }
        std::thread::spawn(move || {
            while !pressed.is_closed() {
                let mut typed = [0; 256];
                if self.is_ours()
                    && rustix::io::ioctl_fionread(&self.0).is_ok_and(|waiting| waiting > 0)
                    && let Ok(len) = self.0.read(&mut typed)
                    && typed[..len].iter().any(|byte| b"\r\n".contains(byte))
                {
                    let _ = pressed.try_send(());
                }
                std::thread::sleep(TICK);
            }
        });
    }
}
