//! Caps on the wire, and the cost of loss and delay.

use std::time::Duration;

use ratecast_integration_tests::processes::{DelayProxy, Host, Network, Traffic};

use crate::{Bench, LONG, Target, slowest};

const PEERS: [&str; 4] = ["a", "b", "c", "d"];

/// Interface counters on unshaped links, with each kind of bottleneck in turn.
pub(crate) fn caps(bench: &mut Bench) {
    let (unit, seconds) = bench.pick((10.0, 12.0), (2.0, 5.0));
    // The source's uplink, each peer's uplink and downlink, and the rate that results, in units of Mbit/s.
    for (bottleneck, source, up, down, rate) in [
        ("source's uplink", 4.0, 6.0, 9.0, 4.0),
        ("peers' uplinks", 4.0, 1.0, 9.0, 2.0),
        ("downlinks", 9.0, 6.0, 2.0, 2.0),
    ] {
        let [source, up, down, rate] = [source, up, down, rate].map(|units: f64| units * unit * 1e6);
        let hosts = Network::new(6);
        hosts[0].file("data", (rate * seconds / 8.0) as u64);
        let _coordinator = hosts[0].coordinator("");
        let flags = format!("--up {up}bit --down {down}bit");
        let _peers: Vec<_> =
            hosts[2..].iter().zip(PEERS).map(|(host, name)| host.peer(name, &flags)).collect();
        let mut sender = hosts[1].send(&format!("data --up {source}bit"));
        let peaks: Vec<_> =
            Traffic::record(&hosts[1..], || !sender.is_running()).iter().map(Traffic::peak).collect();
        sender.report(0);
        hosts[0].assert_copies("data", &PEERS);

        let at_source = vec![peaks[0].0 / source];
        let (ups, downs): (Vec<_>, Vec<_>) =
            peaks[1..].iter().map(|peak| (peak.0 / up, peak.1 / down)).unzip();
        let highest = [&at_source, &ups, &downs].into_iter().flatten().copied().fold(0.0, f64::max);
        let limiting = match bottleneck {
            "source's uplink" => at_source,
            "peers' uplinks" => ups,
            _ => downs,
        };
        let reached = limiting.iter().sum::<f64>() / limiting.len() as f64;
        bench.show(
            &format!("{bottleneck}: highest use of any cap over 4 s"),
            100.0 * highest,
            "%",
            Target::AtMost(103.0),
        );
        bench.show(
            &format!("{bottleneck}: use of the bottleneck"),
            100.0 * reached,
            "%",
            Target::AtLeast(90.0),
        );
    }
}

pub(crate) fn loss(bench: &mut Bench) {
    for (what, mtu, percent) in
        [("no loss", 1500, 0), ("2% loss", 1500, 2), ("2% loss and MTU 1280", 1280, 2)]
    {
        let hosts = Network::new(9);
        for host in hosts.iter() {
            host.ip(&format!("link set eth0 mtu {mtu}"));
            if percent > 0 {
                host.lose(percent);
            }
        }
        let ratio = time_over_ideal(bench, &hosts, |_| String::new());
        bench.show(&format!("{what}: last copy over the ideal time"), ratio, "times", Target::AtMost(2.0));
    }
}

pub(crate) fn delay(bench: &mut Bench) {
    for milliseconds in [0, 10, 20] {
        let hosts = Network::new(9);
        let proxy = DelayProxy::start(&hosts, Duration::from_millis(milliseconds));
        let ratio = time_over_ideal(bench, &hosts, |host| proxy.flags(host));
        bench.show(
            &format!("{milliseconds} ms each way: last copy over the ideal time"),
            ratio,
            "times",
            Target::None,
        );
    }
}

/// Sends 50 MB to 7 peers, with every uplink at 40 Mbit/s.
fn time_over_ideal(bench: &Bench, hosts: &Network, flags: impl Fn(&Host) -> String) -> f64 {
    let (size, rate) = bench.pick((50_000_000, 40_000_000), (2_000_000, 8_000_000));
    hosts[0].file("data", size);
    let _coordinator = hosts[0].coordinator(&flags(&hosts[0]));
    let capped = |host| format!("--up {rate}bit {}", flags(host));
    let names: Vec<_> = hosts[2..].iter().map(|host| format!("p{}", host.number)).collect();
    let _peers: Vec<_> =
        hosts[2..].iter().zip(&names).map(|(host, name)| host.peer(name, &capped(host))).collect();
    let report = hosts[1].send(&format!("data {}", capped(&hosts[1]))).allow(LONG).report(0);
    hosts[0].assert_copies("data", &names);
    slowest(&report) / (8.0 * size as f64 / f64::from(rate))
}
