//! Delay between the hosts of a network, for kernels without netem.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    net::SocketAddr,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::{
    net::UdpSocket,
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};

use super::{Host, Network};

/// The port that each host's one node listens on.
const NODE_PORT: u16 = 7400;

/// A UDP proxy on the switch, which holds each datagram for a while. Hosts hear from nothing else.
pub struct DelayProxy {
    address: String,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// When to send what, from which socket, to whom.
type Held = (Instant, Vec<u8>, Arc<UdpSocket>, SocketAddr);

impl DelayProxy {
    /// Puts `delay` on the way from any host to any other.
    pub fn start(network: &Network, delay: Duration) -> Self {
        let address = network.switch().address();
        network.switch().ip(&format!("address add {address}/24 dev lan"));
        network.iter().for_each(|host| host.drop_inbound(&format!("iifname eth0 ip saddr != {address}")));
        let (stop, stopped) = oneshot::channel();
        let routes: Vec<(u16, SocketAddr)> = network
            .iter()
            .map(|host| (front_port(host), format!("{}:{NODE_PORT}", host.address()).parse().unwrap()))
            .collect();
        let serve = async move {
            let (hold, held) = mpsc::unbounded_channel();
            for (port, node) in routes {
                tokio::spawn(carry_to_node(bind(port), node, delay, hold.clone()));
            }
            tokio::select! { () = release(held) => {}, _ = stopped => {} }
        };
        // A thread inherits the namespace of the one that starts it.
        let thread = network.switch().enter(|| {
            thread::spawn(|| {
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(serve)
            })
        });
        Self { address, running: Some((stop, thread)) }
    }

    /// The flags with which the node on `host` is reached through the proxy.
    pub fn flags(&self, host: &Host) -> String {
        format!("--listen {}:{NODE_PORT} --advertise {}:{}", host.address(), self.address, front_port(host))
    }
}

impl Drop for DelayProxy {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn front_port(host: &Host) -> u16 {
    9000 + host.number as u16
}

fn bind(port: u16) -> Arc<UdpSocket> {
    let socket = std::net::UdpSocket::bind(("0.0.0.0", port)).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 4 << 20).unwrap();
    socket.set_nonblocking(true).unwrap();
    Arc::new(UdpSocket::from_std(socket).unwrap())
}

/// Each caller gets a socket of its own, which tells the node's answers apart.
async fn carry_to_node(
    front: Arc<UdpSocket>,
    node: SocketAddr,
    delay: Duration,
    hold: mpsc::UnboundedSender<Held>,
) {
    let (mut callers, mut buffer) = (BTreeMap::new(), vec![0; 1 << 16]);
    while let Ok((len, caller)) = front.recv_from(&mut buffer).await {
        if let Entry::Vacant(place) = callers.entry(caller) {
            let (back, front, hold) = (place.insert(bind(0)).clone(), front.clone(), hold.clone());
            tokio::spawn(async move {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(len) = back.recv(&mut buffer).await {
                    let _ = hold.send((Instant::now() + delay, buffer[..len].into(), front.clone(), caller));
                }
            });
        }
        let _ = hold.send((Instant::now() + delay, buffer[..len].into(), callers[&caller].clone(), node));
    }
}

async fn release(mut held: mpsc::UnboundedReceiver<Held>) {
    while let Some((due, datagram, socket, to)) = held.recv().await {
        if due > Instant::now() {
            sleep_until(due).await;
        }
        // A datagram that cannot be sent is lost, as on any network.
        let _ = socket.send_to(&datagram, to).await;
    }
}
