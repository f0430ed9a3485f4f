//! Interrupt moderation for the thread that moves bytes.
//!
//! A shaped link delivers packets one at a time, and waking for each costs several times what handling it
//! does. So a busy thread naps briefly before it waits, and then finds a batch. The nap is shorter the faster
//! bytes move. While traffic is light there is none, unless the work says that it does not mind.

use std::{
    cell::{Cell, RefCell},
    io,
    task::Waker,
    time::{Duration, Instant},
};

use tokio::runtime::{Builder, Runtime};

use crate::rate::ByteRate;

/// A time between two looks at the socket that no work minds.
const BRIEF: Duration = Duration::from_millis(8);
/// Bytes that may gather in one nap: within the smallest socket buffer and congestion window.
const BATCH_BYTES: f64 = 96_000.0;
/// Below this rate, wake-ups cost too little to trade latency for.
const LIGHT: ByteRate = ByteRate::per_second(400_000.0);
/// A sleep shorter than this costs more than it saves.
const MIN_NAP: Duration = Duration::from_micros(200);
/// How late one of tokio's timers can be, since it rounds both the deadline and the sleep up to a millisecond.
const TIMER_ERROR: Duration = Duration::from_millis(2);
/// The rate is taken over about this long.
const SMOOTHING: Duration = Duration::from_millis(50);

thread_local! {
    static TOLERATED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static MOVED: Cell<u64> = const { Cell::new(0) };
    /// When the thread last came out of [`nap`], and the bytes a second that it was moving.
    static PACE: Cell<Option<(Instant, f64)>> = const { Cell::new(None) };
    /// The earliest task that must not be kept waiting, and when it is due.
    static ALARM: RefCell<Option<(Instant, Waker)>> = const { RefCell::new(None) };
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

/// Ends the next nap by `at`, and wakes `task` then, more exactly than a timer would. The task needs a timer as well,
/// since an alarm that is far off is not waited for, and other runtimes have no naps.
pub(super) fn wake_at(at: Instant, task: &Waker) {
    ALARM.with_borrow_mut(|alarm| {
        if alarm.as_ref().is_none_or(|(other, _)| at < *other) {
            // The task that this displaces is left to its timer.
            *alarm = Some((at, task.clone()));
        }
    });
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
    let nap = nap_period(ByteRate::per_second(rate), TOLERATED.get()).saturating_sub(awake);
    match ALARM.take().filter(|(at, _)| *at < now + nap + TIMER_ERROR) {
        Some((at, task)) => {
            std::thread::sleep(at.saturating_duration_since(now));
            task.wake();
        }
        None if nap < MIN_NAP => return PACE.set(Some((now, rate))),
        None => std::thread::sleep(nap),
    }
    let woke = Instant::now();
    PACE.set(Some((woke, rate * (-(woke - now).div_duration_f64(SMOOTHING)).exp())));
}

/// The time between two looks at the socket, for a thread that moves `rate` and whose work may wait for `tolerated`.
pub fn nap_period(rate: ByteRate, tolerated: Duration) -> Duration {
    let longest = tolerated.max(if rate < LIGHT { Duration::ZERO } else { BRIEF });
    rate.time_for(BATCH_BYTES).map_or(longest, |period| period.min(longest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(bytes_a_second: f64, tolerated: Duration) -> Duration {
        nap_period(ByteRate::per_second(bytes_a_second), tolerated)
    }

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
