//! Interrupt moderation for the thread that moves bytes.
//!
//! A shaped link delivers packets one at a time, and waking for each costs several times what handling it
//! does. So a busy thread naps briefly before it waits, and then finds a batch. The nap is shorter the faster
//! bytes move. While traffic is light there is none, unless the work says that it does not mind.

use std::{
    cell::Cell,
    io,
    time::{Duration, Instant},
};

use tokio::runtime::{Builder, Runtime};

/// A time between two looks at the socket that no work minds.
const BRIEF: Duration = Duration::from_millis(8);
/// Bytes that may gather in one nap: within the smallest socket buffer and congestion window.
const BATCH_BYTES: f64 = 96_000.0;
/// Below this many bytes a second, wake-ups cost too little to trade latency for.
const LIGHT: f64 = 400_000.0;
/// A sleep shorter than this costs more than it saves.
const MIN_NAP: Duration = Duration::from_micros(200);
/// The rate is taken over about this long.
const SMOOTHING: Duration = Duration::from_millis(50);

thread_local! {
    static TOLERATED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static MOVED: Cell<u64> = const { Cell::new(0) };
    /// When the thread last came out of [`nap`], and the bytes a second that it was moving.
    static PACE: Cell<Option<(Instant, f64)>> = const { Cell::new(None) };
}

/// The runtime to run endpoints on.
///
/// One thread moves all bytes, which costs less than waking others for each packet. Disk, coding and planning
/// go to its blocking pool.
pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().on_thread_park(nap).build()
}

/// Says that the work of this thread does not mind waiting for `delay`, however light its traffic.
pub fn tolerate_delay(delay: Duration) {
    TOLERATED.set(delay);
}

pub(super) fn count(bytes: u64) {
    MOVED.set(MOVED.get() + bytes);
}

fn nap() {
    let now = Instant::now();
    let (woke, rate) = PACE.get().unwrap_or((now, 0.0));
    let awake = now - woke;
    let fading = (-awake.div_duration_f64(SMOOTHING)).exp();
    let rate = rate * fading + MOVED.take() as f64 / SMOOTHING.as_secs_f64();
    let nap = period(rate, TOLERATED.get()).saturating_sub(awake);
    if nap < MIN_NAP {
        return PACE.set(Some((now, rate)));
    }
    std::thread::sleep(nap);
    let woke = Instant::now();
    PACE.set(Some((woke, rate * (-(woke - now).div_duration_f64(SMOOTHING)).exp())));
}

fn period(rate: f64, tolerated: Duration) -> Duration {
    let longest = tolerated.max(if rate < LIGHT { Duration::ZERO } else { BRIEF });
    Duration::try_from_secs_f64(BATCH_BYTES / rate).map_or(longest, |period| period.min(longest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_moderate_traffic_is_delayed() {
        assert_eq!(period(10_000.0, Duration::ZERO), Duration::ZERO);
        assert_eq!(period(5e6, Duration::ZERO), BRIEF);
        assert!(period(1e9, Duration::ZERO) < MIN_NAP);
    }

    #[test]
    fn tolerant_work_waits_longer_unless_too_much_would_gather() {
        assert_eq!(period(0.0, 3 * BRIEF), 3 * BRIEF);
        assert_eq!(period(1e6, 3 * BRIEF), 3 * BRIEF);
        assert!(period(1e9, 3 * BRIEF) < MIN_NAP);
    }
}
