//! Interrupt moderation for the thread that moves bytes.
//!
//! A shaped link delivers packets one at a time, and waking for each costs several times what handling it
//! does. So a busy thread naps briefly before it waits, and then finds a batch. The nap is shorter the faster
//! bytes move, and there is none while traffic is light.

use std::{
    cell::Cell,
    io,
    time::{Duration, Instant},
};

use tokio::runtime::{Builder, Runtime};

/// The longest time between two looks at the socket. It is small beside the batches that edges move.
const MAX_PERIOD: Duration = Duration::from_millis(8);
/// Bytes that may gather in one nap: within the smallest socket buffer and congestion window.
const BATCH_BYTES: f64 = 96_000.0;
/// Below this many bytes a second, wake-ups cost too little to trade latency for.
const LIGHT: f64 = 400_000.0;
/// A sleep shorter than this costs more than it saves.
const MIN_NAP: Duration = Duration::from_micros(200);
/// The rate is taken over about this long.
const SMOOTHING: Duration = Duration::from_millis(50);

thread_local! {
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

pub(super) fn count(bytes: u64) {
    MOVED.set(MOVED.get() + bytes);
}

fn nap() {
    let now = Instant::now();
    let (woke, rate) = PACE.get().unwrap_or((now, 0.0));
    let awake = now - woke;
    let fading = (-awake.div_duration_f64(SMOOTHING)).exp();
    let rate = rate * fading + MOVED.take() as f64 / SMOOTHING.as_secs_f64();
    let nap = period(rate).saturating_sub(awake);
    if nap < MIN_NAP {
        return PACE.set(Some((now, rate)));
    }
    std::thread::sleep(nap);
    let woke = Instant::now();
    PACE.set(Some((woke, rate * (-(woke - now).div_duration_f64(SMOOTHING)).exp())));
}

fn period(rate: f64) -> Duration {
    if rate < LIGHT { Duration::ZERO } else { Duration::from_secs_f64(BATCH_BYTES / rate).min(MAX_PERIOD) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_moderate_traffic_is_delayed() {
        assert_eq!(period(10_000.0), Duration::ZERO);
        assert_eq!(period(5e6), MAX_PERIOD);
        assert!(period(1e9) < MIN_NAP);
    }
}
