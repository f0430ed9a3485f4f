//! Rates on the wire, from a host's interface counters.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::Host;

/// Caps hold over any time of this length.
const WINDOW: Duration = Duration::from_secs(4);
const INTERVAL: Duration = Duration::from_millis(100);

/// Readings of one host's counters.
#[derive(Clone, Default)]
pub struct Traffic(Vec<Reading>);

/// Times from before and after the counters were read, so that a pause in between cannot inflate a rate.
#[derive(Clone)]
struct Reading {
    before: Instant,
    bytes: (u64, u64),
    after: Instant,
}

impl Traffic {
    /// Reads the counters of each of `hosts` until `done`.
    #[track_caller]
    pub fn record(hosts: &[Host], mut done: impl FnMut() -> bool) -> Vec<Self> {
        let mut all = vec![Self::default(); hosts.len()];
        super::wait_within(5 * super::DEADLINE, "the end of the traffic", || {
            for (host, traffic) in hosts.iter().zip(&mut all) {
                traffic.0.push(Reading {
                    before: Instant::now(),
                    bytes: host.traffic(),
                    after: Instant::now(),
                });
            }
            thread::sleep(INTERVAL);
            done().then_some(())
        });
        all
    }

    /// The highest bit/s over any 4 s: sent, and received.
    pub fn peak(&self) -> (f64, f64) {
        let rates = self.0.iter().filter_map(|first| {
            let last = self.0.iter().find(|last| last.before >= first.after + WINDOW)?;
            let rate = |bytes: u64| 8.0 * bytes as f64 / (last.after - first.before).as_secs_f64();
            Some((rate(last.bytes.0 - first.bytes.0), rate(last.bytes.1 - first.bytes.1)))
        });
        rates.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1))).expect("the traffic lasts over 4 s")
    }
}
