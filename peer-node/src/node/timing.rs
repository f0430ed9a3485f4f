//! How often a node looks at its links, and what it checks then.
//!
//! Waking up costs more than handling a packet. Edges with long quanta do not mind waiting, so everything here
//! stretches with the quantum.

use std::time::{Duration, Instant};

use super::Node;
use crate::transfer::Transfer;

/// How often timeouts are checked and queues are measured while data moves, unless two naps are longer.
const TICK: Duration = Duration::from_millis(50);
/// The same while there is only an idle link or transfer to look after.
const IDLE_TICK: Duration = Duration::from_secs(2);
const NAPS_A_QUANTUM: u32 = 4;
/// The longest nap. The buckets then keep 60 ms of tokens, which adds 1.5% to any 4 s.
const MAX_NAP: Duration = Duration::from_millis(50);
/// The same while the uplink is being learnt from delays, which naps blur.
const MAX_LEARNING_NAP: Duration = Duration::from_millis(20);
/// What a nap holds back goes out at once, and a link's buffer has to take it.
const MAX_BURST_BYTES: f64 = 96_000.0;
/// How many quanta an edge may take to come back to a block.
const REVISIT_QUANTA: u32 = 40;

/// How much a node has to wait for a processor.
#[derive(Debug, Clone, Copy, Default)]
pub struct Load {
    /// The mean wait for each turn.
    pub wait: Duration,
    /// Whether it waits for so much of the time that delays say nothing about its links.
    pub starved: bool,
}

impl Node {
    /// How late it may be called without slowing any transfer.
    pub fn tolerance(&self) -> Duration {
        let most = if self.up.is_learning() { MAX_LEARNING_NAP } else { MAX_NAP };
        let burst = self.up.limit().and_then(|rate| rate.time_for(MAX_BURST_BYTES));
        (self.quantum() / NAPS_A_QUANTUM).min(most).min(burst.unwrap_or(most))
    }

    pub(super) fn next_tick(&self) -> Option<Instant> {
        match self.transfers.values().any(Transfer::is_active) {
            true => Some(self.last_tick + TICK.max(2 * self.tolerance())),
            false => {
                (!self.links.is_idle() || self.reporter.shows_traffic()).then_some(self.last_tick + IDLE_TICK)
            }
        }
    }

    pub(super) fn tick(&mut self) {
        let now = self.shared.now;
        self.last_tick = now;
        self.links_stale = true;
        self.transfers.values_mut().for_each(|transfer| transfer.tick(&mut self.shared, &self.links));
        self.shared.minter.expire(now, REVISIT_QUANTA * self.quantum());

        let nap = self.tolerance();
        self.up.expect_lateness(nap, self.load.wait);
        self.down.expect_lateness(nap, self.load.wait);
        let queues = self.links.measure_queues(now, self.down.is_full(), self.load.starved);
        let exchanges = || self.transfers.values().filter_map(|transfer| transfer.exchange.as_ref());
        self.up.sample(now, queues.uplink, exchanges().map(|e| e.edge_counts().0).sum::<usize>() > 1);
        self.down.sample(now, queues.downlink, exchanges().map(|e| e.edge_counts().1).sum::<usize>() > 1);
        self.down.expect_at_most(exchanges().map(|exchange| exchange.outstanding_bytes()).sum());
    }

    /// The shortest among the transfers that are moving.
    fn quantum(&self) -> Duration {
        let moving = self.transfers.values().filter(|transfer| transfer.is_active());
        moving.map(Transfer::quantum).min().unwrap_or_default()
    }
}
