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
/// quinn does not pace a window of this size. Pacing would cut a batch into bursts of ten packets, each with a
/// wake-up on both sides, so it starts only once half the least window is in flight. That leaves room for one send.
const UNPACED: u64 = 1 << 32;
/// Until this much is acknowledged, a loss may be a packet that came before its keys, and is not counted.
const HANDSHAKE_BYTES: u64 = 8000;

/// Its controllers count their losses here.
pub(super) struct Factory(pub(super) Arc<WireCounter>);

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut config = CubicConfig::default();
        config.initial_window(FLOOR_PACKETS * u64::from(mtu));
        Box::new(Floored {
            cubic: Arc::new(config).build(now, mtu),
            mtu,
            in_flight: 0,
            acked: 0,
            counter: self.0.clone(),
        })
    }
}

struct Floored {
    cubic: Box<dyn Controller>,
    mtu: u16,
    /// At least the bytes that are sent and not acknowledged.
    in_flight: u64,
    acked: u64,
    counter: Arc<WireCounter>,
}

impl Controller for Floored {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.acked += bytes;
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_sent(&mut self, _: Instant, bytes: u64, _: u64) {
        self.in_flight += bytes;
    }

    fn on_end_acks(&mut self, _: Instant, in_flight: u64, _: bool, _: Option<u64>) {
        self.in_flight = in_flight;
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
        let floor = FLOOR_PACKETS * u64::from(self.mtu);
        if self.in_flight < floor / 2 { UNPACED } else { self.cubic.window().max(floor) }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            cubic: self.cubic.clone_box(),
            mtu: self.mtu,
            in_flight: self.in_flight,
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
