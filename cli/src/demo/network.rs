//! The network that the demo uses when it is given none.

use ratecast_testbed::scenario::{Scenario, ScenarioPeer};
use ratecast_wire::units::{Rate, Size};

/// The size of the generated file.
pub(super) const DEFAULT_SIZE: Size = Size::from_bytes(16_000_000);

/// Rates are multiples of a unit, which is the rate that would carry the payload in this time.
const SECONDS_AT_ONE_UNIT: u64 = 32;
/// Below this unit, in bit/s, handshakes and headers would take longer than the payload.
const SMALLEST_UNIT: u64 = 1_000_000;
const SOURCE_UP: u64 = 12;
/// Name, uplink, downlink and weight.
const PEERS: [(&str, u64, u64, f64); 5] = [
    ("urgent", 6, 16, 4.0),
    ("server", 10, 16, 1.0),
    ("laptop", 2, 6, 1.0),
    ("desktop", 6, 12, 2.0),
    ("branch", 3, 8, 1.0),
];
/// One machine does every peer's work, so a larger payload gets fewer peers, to keep near this many bytes.
pub(super) const COMFORTABLE_BYTES: u64 = 1_000_000_000;
const FEWEST_PEERS: u64 = 2;

/// Unequal peers, with caps at which a payload of `size` takes a few seconds.
pub(super) fn scaled_to(size: Size) -> Scenario {
    let exact = (size.bytes() / SECONDS_AT_ONE_UNIT * 8).max(SMALLEST_UNIT);
    // Two digits make caps that read well.
    let unit = exact - exact % 10_u64.pow(exact.ilog10() - 1);
    let rate = |units: u64| Some(Rate::from_bits_per_second(unit.saturating_mul(units)));
    let count = (COMFORTABLE_BYTES / size.bytes().max(1)).max(FEWEST_PEERS);
    let peers = PEERS.into_iter().take(count as usize).map(|(name, up, down, weight)| ScenarioPeer {
        name: name.into(),
        up: rate(up),
        down: rate(down),
        weight,
    });
    Scenario { size, source_up: rate(SOURCE_UP), peers: peers.collect() }
}

#[cfg(test)]
mod tests {
    use ratecast_planner::Policy;

    use super::*;
    use crate::bench::report::Expected;

    #[test]
    fn the_plan_is_short_at_every_size() {
        for bytes in [1, 1000, 3_999_999, 16_000_000, 43_999_999, 300_000_000, 1 << 40] {
            let expected = Expected::new(scaled_to(Size::from_bytes(bytes)), Policy::Auto).unwrap();
            let last = expected.forecast.unwrap().finish_seconds.into_iter().fold(0.0, f64::max);
            assert!(last < 7.0, "{bytes} bytes are planned to take {last} s");
        }
    }
}
