//! What can happen to a swarm, and runs in which a seed decides what does.

use std::{sync::Arc, time::Duration};

use ratecast_content::Compression;
use ratecast_coordinator::Coordinator;
use ratecast_peer_node::{Disk, Node};
use ratecast_planner::Policy;
use ratecast_wire::{
    Geometry, NodeId,
    control::{Change, Stay, Terms},
    units::Rate,
};

use super::{
    Buffer, COORDINATOR, File, Host, HostSpec, HostStep, SOURCE, Swarm, nap::Naps, network::pair, port::Port,
    terms,
};

/// Something that happens to a host, given by its place.
#[derive(Debug, Clone)]
pub enum Fault {
    /// A new machine starts its node.
    Join(HostSpec),
    /// The process dies without a word. Its disk stays.
    Kill(usize),
    /// The process says goodbye and exits.
    Leave(usize),
    /// The process starts again. A peer keeps its key, and a source has a new one.
    Start(usize),
    /// The process stands still for so many seconds.
    Freeze(usize, f64),
    /// The disk answers nothing for so many seconds.
    StallDisk(usize, f64),
    /// From now on, every frame of symbols that it sends has a wrong bit.
    Corrupt(usize),
    /// Nothing gets through between the two, of which one may be the coordinator.
    Cut(usize, usize),
    /// Undoes a cut.
    Heal(usize, usize),
    /// The real rates of its uplink and downlink change to these Mbit/s, and nobody is told.
    Rates(usize, f64, f64),
    /// The buffer of its own interface changes to this.
    UplinkBuffer(usize, Buffer),
    /// The buffer of the switch port that leads to it changes to this.
    DownlinkBuffer(usize, Buffer),
    /// From now on, the source reaches all peers through one port of so many Mbit/s.
    Trunk(f64, Buffer),
    /// From now on, it loses this share of the packets that arrive, at random.
    Lose(usize, f64),
    /// From now on, it naps between batches of packets, as real nodes do.
    Nap(usize),
    /// A bulk TCP download begins on its downlink, and never ends.
    Tcp(usize),
    /// From now on, every handshake measures a round trip that is so many seconds too long.
    LagHandshakes(f64),
    /// An operator changes its settings.
    Set(usize, Change),
    /// The coordinator dies without a word.
    KillCoordinator,
    /// The coordinator starts from what it last saved.
    StartCoordinator,
}

impl Swarm {
    /// Makes `fault` happen now.
    pub fn apply(&mut self, fault: Fault) {
        let now = self.now;
        let after = |seconds| now + Duration::from_secs_f64(seconds);
        match fault {
            Fault::Join(spec) => self.add_host(spec),
            Fault::Kill(host) => self.kill(host),
            Fault::Leave(host) => {
                self.kill(host);
                (0..self.hosts.len()).chain([COORDINATOR]).for_each(|other| self.disconnect(host, other));
            }
            Fault::Start(host) => self.start_process(host),
            Fault::Freeze(host, seconds) => {
                self.hosts[host].frozen_until = after(seconds);
                self.network.trouble(host);
            }
            Fault::StallDisk(host, seconds) => self.hosts[host].disk_stalled_until = after(seconds),
            Fault::Corrupt(host) => self.hosts[host].corrupts = true,
            Fault::Cut(a, b) => {
                self.network.cuts.insert(pair(a, b));
                self.network.trouble(a.min(b));
            }
            Fault::Heal(a, b) => drop(self.network.cuts.remove(&pair(a, b))),
            Fault::Rates(host, up, down) => {
                (self.hosts[host].spec.up, self.hosts[host].spec.down) = (up * 1e6, down * 1e6)
            }
            Fault::UplinkBuffer(host, buffer) => self.network.ports[host].up.buffer = buffer,
            Fault::DownlinkBuffer(host, buffer) => self.network.ports[host].down.buffer = buffer,
            Fault::Trunk(rate, buffer) => {
                self.network.trunk.insert((Port::new(now), rate * 1e6)).0.buffer = buffer
            }
            Fault::Lose(host, share) => self.network.ports[host].loss = share,
            Fault::Nap(host) => self.hosts[host].naps = Some(Naps::new(now)),
            Fault::Tcp(host) => self.start_tcp(host),
            Fault::LagHandshakes(seconds) => self.network.handshake_lag = Duration::from_secs_f64(seconds),
            Fault::Set(host, change) => self.set(host, change),
            Fault::KillCoordinator => {
                (self.coordinator, self.coordinator_timer) = (None, None);
                self.coordinator_run += 1;
                self.network.trouble(COORDINATOR);
            }
            Fault::StartCoordinator if self.coordinator.is_none() => {
                self.coordinator =
                    Some(Coordinator::new(now, self.rng.u32(..), self.saved.0.clone(), now - self.saved.1));
                self.with_coordinator(|_, _| ());
            }
            Fault::StartCoordinator => {}
        }
    }

    /// Gives every host naps, and every link the buffer that it has in `bench`.
    pub fn imitate_bench(&mut self) {
        for host in 0..self.hosts.len() {
            let HostSpec { up, down, .. } = self.hosts[host].spec;
            self.apply(Fault::UplinkBuffer(host, Buffer::like_bench(up)));
            self.apply(Fault::DownlinkBuffer(host, Buffer::like_bench(down)));
            self.apply(Fault::Nap(host));
        }
    }

    fn add_host(&mut self, spec: HostSpec) {
        let host = Host {
            spec,
            id: NodeId(self.rng.u64(..)),
            node: None,
            incarnation: 0,
            vouched: false,
            timer: None,
            disk: Arc::default(),
            disk_stalled_until: self.now,
            frozen_until: self.now,
            corrupts: false,
            naps: None,
            watch: Default::default(),
        };
        self.offers.iter().for_each(|(file, _)| host.disk.expect(file, self.hosts.len()));
        self.hosts.push(host);
        self.network.add_host(self.now);
        self.start_process(self.hosts.len() - 1);
    }

    fn kill(&mut self, place: usize) {
        let host = &mut self.hosts[place];
        (host.node, host.timer, host.vouched, host.frozen_until) = (None, None, false, self.now);
        host.incarnation += 1;
        self.network.trouble(place);
    }

    fn start_process(&mut self, place: usize) {
        if self.hosts[place].node.is_some() {
            return;
        }
        if place == SOURCE {
            // Connections are kept by place, so those of the old key end here.
            self.apply(Fault::Leave(SOURCE));
            self.hosts[SOURCE].id = NodeId(self.rng.u64(..));
        }
        let host = &mut self.hosts[place];
        let disk = (place != SOURCE).then(|| host.disk.clone() as Arc<dyn Disk>);
        let node = host.node.insert(Node::new(self.now, host.id, host.spec.caps, disk, self.rng.u64(..)));
        for (number, (file, terms)) in (0..).zip(&self.offers).filter(|_| place == SOURCE) {
            file.publish(node, terms.clone(), number + (host.incarnation << 8));
        }
        host.watch.start_process(host.spec.caps);
        self.places.insert(host.id, place);
        self.arrange_for(place, self.now + 4 * self.network.latency, HostStep::Join);
    }
}

/// Runs the swarm and the faults that `seed` stands for, and returns it once every surviving peer has its copy.
///
/// Every fault but a peer's death and a relay's corruption passes, so every survivor can finish. It panics if
/// one does not, or if an invariant is broken on the way.
pub fn random_run(seed: u64) -> Swarm {
    let mut rng = fastrand::Rng::with_seed(seed);
    let peers = rng.usize(2..=7);
    let mut hosts = vec![HostSpec::source(rng.u32(2..12).into())];
    hosts.extend((1..=peers).map(|place| random_peer(&mut rng, place)));
    let latency = Duration::from_micros(rng.choice([100, 500, 2000, 10_000]).unwrap());
    let mut swarm = Swarm::new(seed, latency, hosts);

    let geometry =
        Geometry::new(rng.u64(200_000..1_500_000), 1024, rng.choice([8, 32, 64]).unwrap()).unwrap();
    let file = if seed % 2 == 1 {
        random_tree(seed, geometry.size())
    } else {
        File::with_geometry("payload", geometry)
    };
    let policy = rng
        .choice([
            Policy::Auto,
            Policy::Auto,
            Policy::Dynamic,
            Policy::Static,
            Policy::Rateless,
            Policy::Routing,
        ])
        .unwrap();
    swarm.publish(&file, Terms { standing: true, ..terms(policy) });

    let mut survivors: Vec<usize> = (1..=peers).collect();
    let mut hosts = peers + 1;
    for _ in 0..rng.usize(1..=8) {
        let (at, lasting, peer) = (4.0 * rng.f64(), 9.0 * rng.f64() * rng.f64(), rng.usize(1..=peers));
        let other = rng.choice([COORDINATOR, SOURCE, 1 + peer % peers, 1 + peer % peers]).unwrap();
        let cap = Some(Some(Rate::from_bits_per_second(rng.u64(500_000..8_000_000))));
        let (fault, remedy) = match rng.u8(..16) {
            0 | 1 => (Fault::Kill(peer), Some(Fault::Start(peer))),
            2 => {
                survivors.retain(|&survivor| survivor != peer);
                (if rng.bool() { Fault::Kill(peer) } else { Fault::Leave(peer) }, None)
            }
            3 => (Fault::Kill(SOURCE), Some(Fault::Start(SOURCE))),
            4 => (Fault::KillCoordinator, Some(Fault::StartCoordinator)),
            5 => (Fault::Freeze(rng.usize(..=peers), lasting), None),
            6 => (Fault::StallDisk(rng.usize(..=peers), lasting), None),
            7 => (Fault::Cut(peer, other), Some(Fault::Heal(peer, other))),
            8 => (Fault::Corrupt(peer), None),
            9 => (Fault::Rates(peer, 0.3 + 8.0 * rng.f64(), 1.0 + 12.0 * rng.f64()), None),
            10 => (Fault::Set(peer, Change { weight: Some(rng.u32(..9).into()), up: cap, down: cap }), None),
            11 => (Fault::DownlinkBuffer(peer, Buffer::of(rng.usize(6000..64_000))), None),
            12 => (Fault::UplinkBuffer(rng.usize(..=peers), Buffer::of(rng.usize(6000..64_000))), None),
            13 => (Fault::Lose(rng.usize(..=peers), 0.1 * rng.f64()), None),
            14 => (Fault::Nap(rng.usize(..=peers)), None),
            _ => {
                survivors.push(hosts);
                hosts += 1;
                let released = seed % 8 == 1;
                (Fault::Join(HostSpec { released, ..random_peer(&mut rng, hosts) }), None)
            }
        };
        // Shown only if the run fails.
        println!(
            "seed {seed}, {policy}: {fault:?} at {at:.2} s, remedied after {lasting:.2} s by {remedy:?}"
        );
        swarm.at(at, fault);
        remedy.into_iter().for_each(|remedy| swarm.at(at + lasting, remedy));
    }
    swarm.run_for(14.0);
    swarm.run_until(120.0, |swarm| survivors.iter().all(|&peer| swarm.has_copy(peer, &file)));
    swarm
}

/// A file that is packed, with old versions of it on some peers.
fn random_tree(seed: u64, size: u64) -> Arc<File> {
    let mut rng = fastrand::Rng::with_seed(!seed);
    let compression = rng.choice([Compression::Auto, Compression::Always, Compression::Never]).unwrap();
    let old_versions: Vec<u64> =
        (0..rng.usize(1..4)).map(|_| rng.choice([0, 0, 30, 80, 100]).unwrap()).collect();
    println!("seed {seed}: packed with {compression}, over old versions of {old_versions:?}%");
    File::packed("payload", 2 * size, rng.u64(..2 * size), compression, &old_versions)
}

/// The first peer has weight, since a transfer to helpers alone never starts.
fn random_peer(rng: &mut fastrand::Rng, place: usize) -> HostSpec {
    let peer = HostSpec::peer(
        &format!("node-{place}"),
        rng.choice([0.0, 0.5, 2.0, 4.0, 8.0]).unwrap(),
        rng.u32(2..16).into(),
    );
    let weight = rng.choice([0.0, 1.0, 1.0, 1.0, 10.0]).filter(|_| place > 1).unwrap_or(1.0);
    let peer = peer.with(weight, Stay::Always);
    if peer.up < 1e9 && rng.u8(..3) == 0 { peer.undeclared() } else { peer }
}
