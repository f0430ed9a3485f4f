//! Runs scenario files in the virtual-time swarm, and prints each against its plan. After `--no-rates`, nodes are
//! told nothing of their links.
//!
//! `cargo run --release --example swarm -- scenarios/uniform.toml`

use std::{path::Path, time::Duration};

use ratecast_integration_tests::swarm::{File, HostSpec, SOURCE, Swarm, terms};
use ratecast_planner::{Peer, Policy, Snapshot, forecast};
use ratecast_testbed::scenario::Scenario;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut declared = true;
    for path in std::env::args().skip(1) {
        if path == "--no-rates" {
            declared = false;
            continue;
        }
        let scenario = Scenario::load_with_uplinks(Path::new(&path))?;
        let (size, hosts) = (scenario.size.bytes(), HostSpec::all_of(&scenario));
        let peers = hosts[1..].iter().zip(&scenario.peers).map(|(host, peer)| Peer {
            uplink: host.up,
            downlink: host.down,
            weight: peer.weight,
        });
        let planned =
            forecast(Policy::Auto, &Snapshot::at_start(hosts[SOURCE].up, 8.0 * size as f64, peers))?
                .weighted_mean_seconds;
        let file = File::new("payload", size);
        let specs = hosts.iter().cloned().map(|host| if declared { host } else { host.undeclared() });
        let mut swarm = Swarm::new(1, Duration::from_micros(1000), specs);
        swarm.publish(&file, terms(Policy::Auto));
        let status = swarm.run_to_end(100.0 * planned);
        let mean = status.weighted_mean_seconds.ok_or("nobody finished")?;
        let wasted: u64 = status.peers.iter().map(|peer| peer.wasted_bytes).sum();
        println!(
            "{path:36} {:11} {mean:6.2} s = {:.3} x plan, source sent {:5.2} x, all waste {:.2}% of the file, {} epochs",
            if declared { "rates given" } else { "no rates" },
            mean / planned,
            swarm.counts(SOURCE).wire_sent as f64 / size as f64,
            100.0 * wasted as f64 / size as f64,
            status.epochs,
        );
    }
    Ok(())
}
