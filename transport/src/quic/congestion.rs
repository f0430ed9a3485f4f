//! Connects QUIC's congestion control to [rate control](crate::rate).
//!
//! The [`PathPacer`] decides how fast a connection sends. QUIC's window only bounds what is in flight, which stops a
//! sender whose receiver has stalled. It is CUBIC's, with a floor: receivers nap and acknowledge only every
//! [`ACK_THRESHOLD`] packets, so a smaller window would wait for a timer on every round.

use std::{
    any::Any,
    sync::{Arc, Mutex},
    time::Instant,
};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

use super::{lock, offload::OffloadWatch, socket::WireCounter};
use crate::rate::PathPacer;

/// Packets that may go unacknowledged. Acknowledging every second one costs 3% of a download on the uplink.
pub const ACK_THRESHOLD: u32 = 31;
/// The least window, in packets: room for three acknowledgements in flight.
pub const MIN_WINDOW_PACKETS: u64 = 3 * (ACK_THRESHOLD as u64 + 1);
/// quinn does not pace a window of this size. Its pacing would cut a batch into bursts of ten packets on any path, each
/// with a wake-up on both sides, so it starts only once half the least window is in flight.
const UNPACED: u64 = 1 << 32;
/// Until this much is acknowledged, a loss may be a packet that came before its keys, and is not counted.
const HANDSHAKE_BYTES: u64 = 8000;

/// What a connection's acknowledgements have shown of its path. QUIC writes it, and the driver sends by it.
#[derive(Debug)]
pub(super) struct PathState {
    pub(super) pacer: PathPacer,
    pub(super) offload: OffloadWatch,
}

/// Makes the controllers of one connection.
#[derive(Clone)]
pub(super) struct Factory {
    pub(super) path: Arc<Mutex<PathState>>,
    counter: Arc<WireCounter>,
}

impl Factory {
    /// Losses are added to `counter`.
    pub(super) fn new(now: Instant, counter: Arc<WireCounter>) -> Self {
        let path = PathState { pacer: PathPacer::new(now), offload: OffloadWatch::new(now) };
        Self { path: Arc::new(Mutex::new(path)), counter }
    }
}

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut config = CubicConfig::default();
        config.initial_window(MIN_WINDOW_PACKETS * u64::from(mtu));
        let cubic = Arc::new(config).build(now, mtu);
        Box::new(Window { cubic, mtu, in_flight: 0, acked: 0, batch: None, shared: self })
    }
}

struct Window {
    cubic: Box<dyn Controller>,
    mtu: u16,
    /// At least the bytes that are sent and not acknowledged.
    in_flight: u64,
    acked: u64,
    batch: Option<Batch>,
    shared: Arc<Factory>,
}

/// The packets of the acknowledgement that is being read.
#[derive(Clone, Copy)]
struct Batch {
    first_sent: Instant,
    bytes: u64,
}

impl Controller for Window {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.acked += bytes;
        self.batch.get_or_insert(Batch { first_sent: sent, bytes: 0 }).bytes += bytes;
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_sent(&mut self, _: Instant, bytes: u64, _: u64) {
        self.in_flight += bytes;
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _: bool, _: Option<u64>) {
        self.in_flight = in_flight;
        if let Some(Batch { first_sent, bytes }) = self.batch.take() {
            let path = &mut *lock(&self.shared.path);
            path.offload.on_acknowledged(bytes);
            path.pacer.on_acknowledged(now, first_sent, bytes, self.mtu.into());
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost_bytes: u64) {
        self.cubic.on_congestion_event(now, sent, persistent, lost_bytes);
        let path = &mut *lock(&self.shared.path);
        path.offload.on_lost(lost_bytes);
        if self.acked <= HANDSHAKE_BYTES {
            return;
        }
        self.shared.counter.add_lost(lost_bytes);
        // quinn reports an ECN mark as a loss of nothing.
        match lost_bytes {
            0 => path.pacer.on_marked(now, sent),
            _ => path.pacer.on_lost(now, sent, lost_bytes, self.mtu.into()),
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        let floor = MIN_WINDOW_PACKETS * u64::from(self.mtu);
        if self.in_flight < floor / 2 { UNPACED } else { self.cubic.window().max(floor) }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), shared: self.shared.clone(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
