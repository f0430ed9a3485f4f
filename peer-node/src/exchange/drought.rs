//! Notices that nothing of use arrives.

use std::time::{Duration, Instant};

/// A peer that has had nothing for this long asks any holder. After twice as long it may tell the user.
const DROUGHT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Drought {
    last_arrival: Instant,
    logged: bool,
    reported: bool,
}

impl Drought {
    /// Starts to wait at `now`.
    pub(super) fn new(now: Instant) -> Self {
        Self { last_arrival: now, logged: false, reported: false }
    }

    /// Starts to wait anew.
    pub(super) fn reset(&mut self, now: Instant) {
        if self.logged {
            tracing::debug!(lasted = ?now.saturating_duration_since(self.last_arrival), "the drought is over");
        }
        *self = Self::new(now);
    }

    /// Whether there is a drought.
    pub(super) fn check(&mut self, now: Instant) -> bool {
        let dry = now >= self.last_arrival + DROUGHT;
        if dry && !std::mem::replace(&mut self.logged, true) {
            tracing::debug!("nothing has arrived for {DROUGHT:?}, so senders outside the plan are asked too");
        }
        dry
    }

    /// Whether the user should be told. It is true once in a long drought.
    pub(super) fn take_report(&mut self, now: Instant) -> bool {
        now > self.last_arrival + 2 * DROUGHT && !std::mem::replace(&mut self.reported, true)
    }
}
