//! Runs scenario files in the virtual-time swarm, with rates given and without, and prints each against its plan.
//!
//! `cargo run --release --example swarm -- scenarios/uniform.toml`

use std::{path::Path, time::Duration};

use ratecast_integration_tests::swarm::{File, HostSpec, SOURCE, Swarm, terms};
use ratecast_planner::{Peer, Policy, Snapshot, forecast};
use ratecast_testbed::scenario::Scenario;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for path in std::env::args().skip(1) {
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
        for declared in [true, false] {
            if std::env::var("ONLY").is_ok_and(|t| t != declared.to_string()) {
                continue;
            }
            let specs = hosts.iter().cloned().map(|host| if declared { host } else { host.undeclared() });
            let mut swarm = Swarm::new(1, Duration::from_micros(1000), specs);
            swarm.publish(&file, terms(Policy::Auto));
            if std::env::var("TRACE").is_ok_and(|t| t == declared.to_string()) {
                while swarm.status().unwrap().transfers.first().is_none_or(|t| !t.state.has_ended()) {
                    swarm.run_for(0.25);
                    let s = swarm.status().unwrap();
                    let t = &s.transfers[0];
                    println!(
                        "t={:.2} e{} {}",
                        swarm.seconds(),
                        t.epochs,
                        t.history.last().map_or("", |h| &h.cause)
                    );
                    let m = |x: u64| format!("{:5.1}", x as f64 / 1e6);
                    let row = |n: &str, f: &dyn Fn(&ratecast_proto::status::NodeStatus) -> String| {
                        println!("  {n:5}{}", s.nodes.iter().map(f).collect::<Vec<_>>().join(" "))
                    };
                    row("up", &|n| m(n.up.rate));
                    row("down", &|n| m(n.down.rate));
                    row("plan", &|n| {
                        t.peers.iter().find(|p| p.id == n.id).map_or("    -".into(), |p| m(p.planned_rate))
                    });
                    if !declared {
                        row("U", &|n| n.up.capacity.map_or("    ?".into(), m));
                        row("D", &|n| n.down.capacity.map_or("    ?".into(), m));
                    }
                }
            }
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
    }
    Ok(())
}
