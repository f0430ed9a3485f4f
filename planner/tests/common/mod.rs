//! Random networks, from everyday ones to the edges of what users can ask for.

use fastrand::Rng;
use ratecast_planner::{Peer, Snapshot};

/// The start of a transfer to `count` peers.
///
/// Rates lie within one, two or all eight decades of 1 kbit/s to 100 Gbit/s. Some uplinks and weights are
/// zero, some downlinks are unlimited or below the uplink, and some peers are alike.
pub(crate) fn network(random: &mut Rng, count: usize) -> Snapshot {
    let decades = [1.0, 2.0, 8.0][random.usize(..3)];
    let lowest = 3.0 + random.f64() * (8.0 - decades);
    let rate = |random: &mut Rng| 10f64.powf(lowest + decades * random.f64());
    let mut peers: Vec<Peer> = Vec::new();
    for _ in 0..count {
        let uplink = if random.u8(..6) == 0 { 0.0 } else { rate(random) };
        let downlink = [f64::INFINITY, rate(random), rate(random).max(8.0 * uplink)][random.usize(..3)];
        let weight = [0.0, 1.0, 1.0, 100.0 * random.f64(), 100.0 * random.f64()][random.usize(..5)];
        let twin = peers.last().copied().filter(|_| random.u8(..4) == 0);
        peers.push(twin.unwrap_or(Peer { uplink, downlink, weight }));
    }
    Snapshot::at_start(rate(random) * [1.0, 5.0][random.usize(..2)], 8e8, peers)
}
