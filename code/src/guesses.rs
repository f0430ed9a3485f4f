//! Keeps wrong guesses at a code few and slow.

use std::time::{Duration, Instant};

/// After this many wrong guesses a code is dead. It leaves room for the slips of a room full of people, and gives
/// a guesser one chance in a hundred million.
pub const MAX_WRONG_GUESSES: u32 = 10;
/// How long no guess is judged after a wrong one, whoever makes it.
const PAUSE: Duration = Duration::from_secs(1);

/// The wrong guesses at one code so far.
#[derive(Debug, Default)]
pub(crate) struct Guesses {
    wrong: u32,
    paused_until: Option<Instant>,
}

/// What becomes of a guess.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Right,
    Wrong {
        left: u32,
    },
    /// The code is dead, and the guess was not looked at.
    Closed,
    /// It may be made again at this time, and was not looked at.
    NotBefore(Instant),
}

impl Guesses {
    pub(crate) fn judge(&mut self, now: Instant, is_right: impl FnOnce() -> bool) -> Verdict {
        if self.wrong >= MAX_WRONG_GUESSES {
            Verdict::Closed
        } else if let Some(until) = self.paused_until.filter(|&until| now < until) {
            Verdict::NotBefore(until)
        } else if is_right() {
            Verdict::Right
        } else {
            self.wrong += 1;
            self.paused_until = Some(now + PAUSE);
            Verdict::Wrong { left: MAX_WRONG_GUESSES - self.wrong }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn right_guesses_are_neither_counted_nor_slowed() {
        let (mut guesses, now) = (Guesses::default(), Instant::now());
        assert!((0..1000).all(|_| guesses.judge(now, || true) == Verdict::Right));
    }

    #[test]
    fn each_wrong_guess_brings_a_pause_and_the_last_ends_the_code() {
        let (mut guesses, mut now) = (Guesses::default(), Instant::now());
        for left in (1..MAX_WRONG_GUESSES).rev() {
            assert_eq!(guesses.judge(now, || false), Verdict::Wrong { left });
            assert_eq!(guesses.judge(now + PAUSE / 2, || unreachable!()), Verdict::NotBefore(now + PAUSE));
            now += PAUSE;
            assert_eq!(guesses.judge(now, || true), Verdict::Right);
        }
        assert_eq!(guesses.judge(now, || false), Verdict::Wrong { left: 0 });
        assert_eq!(guesses.judge(now + 1000 * PAUSE, || unreachable!()), Verdict::Closed);
    }
}
