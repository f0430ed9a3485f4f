//! Shapes a host's link in the kernel.

use ratecast_proto::units::{Rate, Size};

use crate::{error::Result, scenario::Scenario, tool};

/// A token bucket that holds a few jumbo frames.
const BUCKET: &str = "burst 32k";
/// A queue as deep as a modest router's.
const DEEP_QUEUE: &str = "latency 50ms";
/// The loss is set to the nearest one in this many packets.
const LOSS_STEPS: f64 = 1e6;

/// What every link has in common.
#[derive(Debug, Clone, Copy)]
pub struct Links {
    /// The longest IP packet.
    pub mtu: u16,
    /// The fraction of arriving packets that each host drops, at random.
    pub loss: f64,
    /// What a shaped switch port can hold, if not 50 ms of its rate.
    pub switch_buffer: Option<Size>,
}

/// One host's rates. `None` is unshaped.
pub(super) struct Rates {
    up: Option<Rate>,
    down: Option<Rate>,
}

/// The switch's end of a host's link.
pub(super) struct Port<'a> {
    /// `None` is the namespace of this process.
    pub(super) namespace: Option<&'a str>,
    pub(super) device: &'a str,
}

pub(super) fn rates(scenario: &Scenario) -> Vec<Rates> {
    let peers = scenario.peers.iter().map(|peer| Rates { up: peer.up, down: peer.down });
    [Rates { up: scenario.source_up, down: None }].into_iter().chain(peers).collect()
}

impl Links {
    /// Shapes the link between `eth0` in the namespace `host` and `port`. A queue limits only what leaves
    /// through it, so the downlink's is on the port.
    pub(super) fn shape(&self, host: &str, port: Port<'_>, rates: &Rates) -> Result<()> {
        let interface = Port { namespace: Some(host), device: "eth0" };
        let switch_queue =
            self.switch_buffer.map_or(DEEP_QUEUE.into(), |size| format!("limit {}", size.bytes()));
        for (Port { namespace, device }, rate, queue) in
            [(interface, rates.up, DEEP_QUEUE), (port, rates.down, &switch_queue)]
        {
            let Some(bits) = rate.map(Rate::bits_per_second) else { continue };
            let place = namespace.map_or(String::new(), |namespace| format!("-n {namespace}"));
            // An offloaded batch would cross the link whole, and be charged for one set of headers.
            tool::run(&format!("ip {place} link set dev {device} gso_max_segs 1"))?;
            tool::run(&format!(
                "tc {place} qdisc add dev {device} root tbf rate {bits}bit {BUCKET} {queue}"
            ))?;
        }
        if self.loss > 0.0 {
            let dropped = (self.loss * LOSS_STEPS).round();
            let rule = format!("iifname eth0 numgen random mod {LOSS_STEPS} < {dropped} drop");
            let chain = format!("chain arriving {{ type filter hook input priority 0; {rule}; }}");
            let mut nft = tool::words(&format!("ip netns exec {host} nft"));
            tool::output(nft.arg(format!("table inet lossy {{ {chain}; }}")))?;
        }
        Ok(())
    }
}
