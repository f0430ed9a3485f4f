//! CUBIC with a floor under its window.
//!
//! Receivers acknowledge only every [`ACK_THRESHOLD`] packets. A window smaller than that would wait for the
//! acknowledgement timer on every round, and a little random loss would then cut a link to a few Mbit/s. The
//! floor is safe because a node sends only what was requested, and slows down when delay builds up.

use std::{any::Any, sync::Arc, time::Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

use super::WireCounter;

/// Packets that may go unacknowledged. Acknowledging every second one costs 3% of a download on the uplink.
pub(super) const ACK_THRESHOLD: u32 = 31;
/// The least window, in packets: room for three acknowledgements in flight.
const FLOOR_PACKETS: u64 = 3 * (ACK_THRESHOLD as u64 + 1);
/// Until this much is acknowledged, a loss may be a packet that came before its keys, and is not counted.
const HANDSHAKE_BYTES: u64 = 8000;

/// Its controllers count their losses here.
pub(super) struct Factory(pub(super) Arc<WireCounter>);

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut config = CubicConfig::default();
        config.initial_window(FLOOR_PACKETS * u64::from(mtu));
        Box::new(Floored { cubic: Arc::new(config).build(now, mtu), mtu, acked: 0, counter: self.0.clone() })
    }
}

struct Floored {
    cubic: Box<dyn Controller>,
    mtu: u16,
    acked: u64,
    counter: Arc<WireCounter>,
}

impl Controller for Floored {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.acked += bytes;
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost_bytes: u64) {
        if self.acked > HANDSHAKE_BYTES {
            self.counter.add_lost(lost_bytes);
        }
        self.cubic.on_congestion_event(now, sent, persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(FLOOR_PACKETS * u64::from(self.mtu))
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            cubic: self.cubic.clone_box(),
            mtu: self.mtu,
            acked: self.acked,
            counter: self.counter.clone(),
        })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
