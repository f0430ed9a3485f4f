//! Hosts in network namespaces, joined by a bridge that has no way out. It needs root, `ip` and `nft`.

use std::{
    fs::File,
    ops::Deref,
    os::fd::AsFd,
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Machine, tool};

/// Hosts on one bridge.
pub struct Network {
    switch: Host,
    hosts: Vec<Host>,
}

/// A [`Machine`] in a namespace. Host `n` has the interface `eth0`, at first with the address `10.77.0.(n+1)/24`.
pub struct Host {
    machine: Machine,
    namespace: String,
    /// The last number of its address.
    pub number: usize,
}

impl Network {
    /// `count` hosts. No interface merges packets, so that its counters and filters see each one, headers and all.
    pub fn new(count: usize) -> Self {
        let machine = Machine::loopback();
        let switch = Host::new(&machine, 254);
        switch.ip("link add lan type bridge");
        switch.ip("link set lan up");
        let hosts: Vec<_> = (1..=count).map(|number| Host::new(&machine, number)).collect();
        for host in &hosts {
            let port = format!("port{}", host.number);
            host.ip(&format!(
                "link add eth0 gso_max_segs 1 type veth peer {port} netns {}",
                switch.namespace
            ));
            switch.ip(&format!("link set {port} master lan up"));
            host.ip(&format!("address add {}/24 dev eth0", host.address()));
            host.ip("link set eth0 up");
        }
        Self { switch, hosts }
    }

    /// The namespace of the bridge `lan`, whose ports are `port1` and so on. It has no address at first.
    pub fn switch(&self) -> &Host {
        &self.switch
    }
}

impl Deref for Network {
    type Target = [Host];

    fn deref(&self) -> &[Host] {
        &self.hosts
    }
}

impl Host {
    fn new(machine: &Machine, number: usize) -> Self {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let namespace =
            format!("ratecast-test-{}-{}", std::process::id(), SERIAL.fetch_add(1, Ordering::Relaxed));
        tool(Command::new("ip").args(["netns", "add", &namespace]));
        let host = Self { machine: machine.inside(&namespace), namespace, number };
        host.ip("link set lo up");
        host
    }

    /// Its first IPv4 address.
    pub fn address(&self) -> String {
        format!("10.77.0.{}", self.number)
    }

    /// Runs `ip LINE` in it.
    #[track_caller]
    pub fn ip(&self, line: &str) -> String {
        tool(Command::new("ip").args(["-n", &self.namespace]).args(line.split_whitespace()))
    }

    /// Drops the arriving packets that match `condition`, which is written for nftables.
    #[track_caller]
    pub fn drop_inbound(&self, condition: &str) {
        self.drop_at("input", condition);
    }

    /// Drops the leaving packets that match `condition`, before a batch of them is split.
    #[track_caller]
    pub fn drop_outbound(&self, condition: &str) {
        self.drop_at("output", condition);
    }

    /// Drops `percent` of the UDP packets that arrive, at random.
    pub fn lose(&self, percent: u32) {
        self.drop_inbound(&format!("meta l4proto udp numgen random mod 100 < {percent}"));
    }

    /// How many packets it has dropped.
    pub fn dropped(&self) -> u64 {
        let rules = self.nft("list ruleset");
        let counts = rules.split("counter packets ").skip(1);
        counts.map(|rest| rest.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// Stops dropping packets.
    pub fn heal(&self) {
        self.nft("delete table inet faults");
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.namespace)).unwrap();
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// The bytes that `eth0` has sent and received.
    pub fn traffic(&self) -> (u64, u64) {
        let table = self.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev").unwrap());
        let row = table.lines().find_map(|line| line.trim().strip_prefix("eth0:")).unwrap();
        let counts: Vec<u64> = row.split_whitespace().map(|count| count.parse().unwrap()).collect();
        (counts[8], counts[0])
    }

    #[track_caller]
    fn drop_at(&self, hook: &str, condition: &str) {
        let chain =
            format!("chain {hook} {{ type filter hook {hook} priority 0; {condition} counter drop; }}");
        self.nft(&format!("table inet faults {{ {chain}; }}"));
    }

    #[track_caller]
    fn nft(&self, script: &str) -> String {
        tool(Command::new("ip").args(["netns", "exec", &self.namespace, "nft", script]))
    }
}

impl Deref for Host {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.machine
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.namespace]).status();
    }
}
