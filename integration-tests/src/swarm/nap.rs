//! The naps of a host's network thread, during which packets and timers wait.

use std::time::{Duration, Instant};

use ratecast_transport::{
    quic::nap_period,
    rate::{ByteRate, Meter},
};

/// The thread's traffic is taken over this long.
const SMOOTHING: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Naps {
    traffic: Meter,
    woke: Instant,
    until: Instant,
    /// When a pacer next needs the thread.
    alarm: Instant,
}

impl Naps {
    pub(super) fn new(now: Instant) -> Self {
        Self { traffic: Meter::new(now), woke: now, until: now, alarm: now }
    }

    pub(super) fn count(&mut self, now: Instant, bytes: usize) {
        self.traffic.add(now, SMOOTHING, bytes as f64);
    }

    /// Ends the nap by `at`.
    pub(super) fn wake_at(&mut self, now: Instant, at: Instant) {
        self.alarm = if self.alarm > now { self.alarm.min(at) } else { at };
    }

    /// When the thread wakes, unless it is awake. Its work may wait for `tolerated`.
    pub(super) fn asleep_until(
        &mut self,
        now: Instant,
        tolerated: impl FnOnce() -> Duration,
    ) -> Option<Instant> {
        if now >= self.until {
            let rate = ByteRate::per_second(self.traffic.recent(now, SMOOTHING) / SMOOTHING.as_secs_f64());
            (self.woke, self.until) = (now, now + nap_period(rate, tolerated()));
        }
        (now > self.woke)
            .then_some(if self.alarm >= now { self.alarm.min(self.until) } else { self.until })
            .filter(|&until| until > now)
    }
}
