//! How long a relay that was reported for corrupt symbols is kept from relaying.

use std::time::{Duration, Instant};

/// The first report may be a fault that has passed, or a mistake, so it costs the swarm one uplink for only this long.
const FIRST_TERM: Duration = Duration::from_secs(60);
/// Each later report doubles the term, up to this many times. A broken machine then spoils a block about once an hour.
const MAX_DOUBLINGS: u32 = 6;

/// What one process of a node has been blamed for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Blame {
    terms_served: u32,
    until: Option<Instant>,
}

impl Blame {
    pub(crate) fn is_active(&self) -> bool {
        self.until.is_some()
    }

    pub(crate) fn expires_at(&self) -> Option<Instant> {
        self.until
    }

    /// Takes a report, and returns whether it starts a term. Reports during one are taken to be of the same fault.
    pub(crate) fn report(&mut self, now: Instant) -> bool {
        let starts = !self.is_active();
        self.until.get_or_insert(now + FIRST_TERM * (1 << self.terms_served.min(MAX_DOUBLINGS)));
        starts
    }

    /// Returns whether a term has just ended.
    pub(crate) fn expire(&mut self, now: Instant) -> bool {
        let ended = self.until.take_if(|until| *until <= now).is_some();
        self.terms_served += u32::from(ended);
        ended
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_term_is_twice_the_last_up_to_a_limit() {
        let (mut now, mut blame) = (Instant::now(), Blame::default());
        for minutes in [1, 2, 4, 8, 16, 32, 64, 64] {
            let term = Duration::from_secs(60 * minutes);
            assert!(blame.report(now) && !blame.report(now + term / 2) && !blame.expire(now + term / 2));
            now += term;
            assert_eq!(blame.expires_at(), Some(now));
            assert!(blame.expire(now) && !blame.is_active());
        }
    }
}
