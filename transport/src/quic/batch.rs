//! Joins quinn's sends, of ten datagrams at most, into the largest that the kernel takes.
//!
//! A send costs about the same whatever its size, so on fast links this saves most of the time spent sending.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::Poll,
};

use quinn::{
    AsyncUdpSocket,
    udp::{EcnCodepoint, Transmit},
};

/// The most that the kernel takes in one send.
const MAX_SEND_LEN: usize = 65_000;
/// The most datagrams that quinn puts in one send. One with as many is likely to be followed by another.
const QUINN_SEGMENTS: usize = 10;

#[derive(Debug)]
pub(super) struct Batcher {
    socket: Arc<dyn AsyncUdpSocket>,
    held: Mutex<Held>,
}

/// Full datagrams that wait for the next ones to the same place.
#[derive(Debug, Default)]
struct Held {
    route: Option<Route>,
    bytes: Vec<u8>,
    /// Counts what has been added, so that a pause shows.
    additions: u64,
    watched: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Route {
    destination: SocketAddr,
    source: Option<IpAddr>,
    ecn: Option<EcnCodepoint>,
    segment: usize,
}

impl Batcher {
    pub(super) fn new(socket: Arc<dyn AsyncUdpSocket>) -> Arc<Self> {
        Arc::new(Self { socket, held: Mutex::default() })
    }

    /// Sends `transmit` now or very soon. An error means that none of it was taken.
    pub(super) fn send(self: &Arc<Self>, transmit: &Transmit<'_>) -> io::Result<()> {
        let Transmit { destination, ecn, contents, src_ip: source, segment_size } = *transmit;
        let route =
            Route { destination, source, ecn, segment: segment_size.unwrap_or(contents.len()).max(1) };
        let more_to_come = contents.len() == QUINN_SEGMENTS * route.segment;
        let mut held = self.lock();
        if held.route != Some(route) || held.bytes.len() + contents.len() > MAX_SEND_LEN {
            self.flush(&mut held)?;
        }
        if held.bytes.is_empty() && (!more_to_come || 2 * contents.len() > MAX_SEND_LEN) {
            return self.send_now(route, contents);
        }

        held.route = Some(route);
        held.bytes.extend_from_slice(contents);
        held.additions += 1;
        if !more_to_come {
            // A short datagram can only be the last of a send.
            self.flush_or_drop(&mut held);
        } else if !std::mem::replace(&mut held.watched, true) {
            tokio::spawn(self.clone().flush_at_pause());
        }
        Ok(())
    }

    /// Takes turns with the other tasks, and sends what is held once a turn has passed without more.
    async fn flush_at_pause(self: Arc<Self>) {
        let mut seen = 0;
        std::future::poll_fn(|cx| {
            let mut held = self.lock();
            if std::mem::replace(&mut seen, held.additions) != held.additions {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            held.watched = false;
            self.flush_or_drop(&mut held);
            Poll::Ready(())
        })
        .await;
    }

    fn flush(&self, held: &mut Held) -> io::Result<()> {
        if let Some(route) = held.route.filter(|_| !held.bytes.is_empty()) {
            self.send_now(route, &held.bytes)?;
            held.bytes.clear();
        }
        Ok(())
    }

    /// What a full socket does not take is left to loss recovery, as on any full link.
    fn flush_or_drop(&self, held: &mut Held) {
        if self.flush(held).is_err() {
            held.bytes.clear();
        }
    }

    /// Ten jumbo datagrams are more than one send. Once a part is out, an error would have it sent again.
    fn send_now(&self, Route { destination, source, ecn, segment }: Route, bytes: &[u8]) -> io::Result<()> {
        for (turn, contents) in bytes.chunks((MAX_SEND_LEN / segment).max(1) * segment).enumerate() {
            let segment_size = (contents.len() > segment).then_some(segment);
            match self.socket.try_send(&Transmit { destination, ecn, contents, segment_size, src_ip: source })
            {
                Err(error) if turn == 0 => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use quinn::Runtime;

    use super::*;

    #[tokio::test]
    async fn every_datagram_arrives_whole_and_in_order() {
        let receiver = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let socket =
            quinn::TokioRuntime.wrap_udp_socket(std::net::UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
        let mut poller = socket.clone().create_io_poller();
        std::future::poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.unwrap();
        let batcher = Batcher::new(socket);

        // Joined sends that end in a short datagram, a change of size, and a last send that nothing follows.
        let sends = [(100, 1000), (100, 1000), (100, 250), (100, 1000), (70, 700), (70, 70), (70, 700)];
        let sends = sends
            .map(|(segment, len)| (segment, (0..len).map(|at| (at / 7 + len) as u8).collect::<Vec<_>>()));
        for (segment, contents) in &sends {
            let (destination, segment_size) = (receiver.local_addr().unwrap(), Some(*segment));
            batcher.send(&Transmit { destination, ecn: None, contents, segment_size, src_ip: None }).unwrap();
        }
        for expected in sends.iter().flat_map(|(segment, contents)| contents.chunks(*segment)) {
            let mut datagram = [0; 2000];
            let len = receiver.recv(&mut datagram).await.unwrap();
            assert_eq!(&datagram[..len], expected);
        }
    }
}
