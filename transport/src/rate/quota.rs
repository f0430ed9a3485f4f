//! A cap on what arrives.
//!
//! A bucket paces requests, but senders choose when to answer. If they fall behind and then catch up, more arrives
//! than was requested in that time. So what is still owed counts as if it had just arrived.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::ByteRate;

/// A cap is promised to within 3% over this long.
const WINDOW: Duration = Duration::from_secs(4);
const TOLERANCE: f64 = 0.03;
/// Requests wait until this much of that is free, so that they do not become tiny.
const LEAST_ROOM: f64 = 0.006;
/// What a requested byte comes to on the wire.
const WITH_HEADERS: f64 = 1.06;
/// How often the total is noted.
const STEP: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Quota {
    total: u64,
    /// Times within the window, and the total before what arrived from then on.
    history: VecDeque<(Instant, u64)>,
}

impl Quota {
    pub(super) fn on_wire(&mut self, now: Instant, bytes: u64) {
        while self.history.front().is_some_and(|&(at, _)| at + STEP + WINDOW <= now) {
            self.history.pop_front();
        }
        if bytes > 0 && self.history.back().is_none_or(|&(at, _)| at + STEP <= now) {
            self.history.push_back((now, self.total));
        }
        self.total += bytes;
    }

    /// Lets what has arrived so far not count, as when it came under another cap.
    pub(super) fn forget(&mut self) {
        self.history.clear();
    }

    /// How many bytes may be requested now under `cap`, while `owed` bytes are still to come.
    pub(super) fn room(&self, now: Instant, cap: ByteRate, owed: usize) -> usize {
        let recent = self.history.iter().find(|&&(at, _)| now < at + STEP + WINDOW);
        let arrived = recent.map_or(0, |&(_, before)| self.total - before);
        let room = (cap.bytes_in(WINDOW) * (1.0 + TOLERANCE) - arrived as f64) / WITH_HEADERS;
        (room as usize).saturating_sub(owed)
    }

    /// When more may be requested under `cap`, while `owed` bytes are still to come. `None` until some of them have.
    pub(super) fn ready_at(&self, now: Instant, cap: ByteRate, owed: usize) -> Option<Instant> {
        let allowed = cap.bytes_in(WINDOW) * (1.0 + TOLERANCE - LEAST_ROOM) - owed as f64 * WITH_HEADERS;
        let too_early = self.history.partition_point(|&(_, before)| (self.total - before) as f64 > allowed);
        let expired = too_early.checked_sub(1).map_or(now, |last| self.history[last].0 + STEP + WINDOW);
        (allowed >= 0.0).then_some(expired.max(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_owed_waits_for_as_much_to_leave_the_window() {
        let (start, mut quota) = (Instant::now(), Quota::default());
        let at = |ms| start + Duration::from_millis(ms);
        (0..40).for_each(|step| quota.on_wire(at(100 * step), 1000));
        let ready = |owed| quota.ready_at(at(3900), ByteRate::per_second(10_000.0), owed);
        assert_eq!(ready(900), Some(at(3900)));
        assert_eq!(ready(1000), Some(at(4010)));
        assert_eq!(ready(5000), Some(at(4410)));
        assert_eq!(ready(50_000), None);
        assert_eq!(
            [3900, 4010].map(|ms| quota.room(at(ms), ByteRate::per_second(10_000.0), 900)),
            [232, 1175]
        );
    }
}
