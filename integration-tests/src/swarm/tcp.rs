//! A bulk TCP download that shares a host's downlink, from a server nearby that is much faster.

use std::time::Instant;

use super::{Step, Swarm, cubic::Cubic, port::Fate, stream::FULL_PACKET};

#[derive(Debug)]
pub(super) struct TcpFlow {
    cubic: Cubic,
    in_flight: u32,
    delivered_bytes: u64,
}

impl Swarm {
    /// The bytes that the TCP flow to `host` has delivered, headers included.
    pub fn tcp_bytes(&self, host: usize) -> u64 {
        self.network.tcp.get(&host).map_or(0, |flow| flow.delivered_bytes)
    }

    pub(super) fn start_tcp(&mut self, host: usize) {
        self.network.tcp.insert(host, TcpFlow { cubic: Cubic::new(10.0), in_flight: 0, delivered_bytes: 0 });
        self.send_tcp(host);
    }

    /// The server learns what became of the packet that left at `sent`.
    pub(super) fn answer_tcp(&mut self, host: usize, sent: Instant, fate: Fate) {
        let flow = self.network.tcp.get_mut(&host).unwrap();
        flow.in_flight -= 1;
        flow.delivered_bytes += if fate == Fate::Lost { 0 } else { FULL_PACKET as u64 };
        match fate {
            Fate::Intact => flow.cubic.on_delivered(self.now, sent),
            Fate::Marked | Fate::Lost => flow.cubic.on_congestion(self.now, sent),
        }
        self.send_tcp(host);
    }

    /// Packets go in pairs, as they do when every second one is acknowledged.
    fn send_tcp(&mut self, host: usize) {
        let flow = self.network.tcp.get_mut(&host).unwrap();
        let packets = (flow.cubic.window() as u32).saturating_sub(flow.in_flight) / 2 * 2;
        flow.in_flight += packets;
        for _ in 0..packets {
            let (left, fate) =
                self.network.ports[host].down.offer(self.now, FULL_PACKET, self.hosts[host].spec.down);
            self.arrange(left + 2 * self.network.latency, Step::TcpAnswer(host, self.now, fate));
        }
    }
}
