//! A UDP socket with large buffers that counts its bytes as the wire sees them.

use std::{
    io::{self, IoSliceMut},
    net::{Ipv4Addr, SocketAddr},
    pin::Pin,
    sync::{
        Arc, Once,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    task::{Context, Poll, ready},
};

use quinn::{
    AsyncUdpSocket, Runtime, UdpPoller,
    udp::{RecvMeta, Transmit},
};
use socket2::{Domain, Socket, Type};

use super::batch::Batcher;

/// Holds about 30 ms at 1 Gbit/s, so that a busy processor does not become packet loss.
const BUFFER_LEN: usize = 4 << 20;

/// Bytes sent and received, with their Ethernet, IP and UDP headers. Sockets under one cap share one.
#[derive(Debug, Default)]
pub struct WireCounter {
    sent: AtomicU64,
    received: AtomicU64,
    lost: AtomicU64,
}

impl WireCounter {
    /// Bytes sent so far.
    pub fn sent(&self) -> u64 {
        self.sent.load(Ordering::Relaxed)
    }

    /// Bytes received so far.
    pub fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    /// About how many of the bytes sent have turned out to be lost.
    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    pub(super) fn add_lost(&self, bytes: u64) {
        self.lost.fetch_add(bytes, Ordering::Relaxed);
    }

    fn add(total: &AtomicU64, bytes: u64) {
        total.fetch_add(bytes, Ordering::Relaxed);
        super::moderation::count(bytes);
    }
}

#[derive(Debug)]
pub(super) struct CountingSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    batcher: Arc<Batcher>,
    pub(super) counter: Arc<WireCounter>,
    pub(super) offload: AtomicBool,
}

impl CountingSocket {
    /// Binds `address`. The IPv6 wildcard takes IPv4 too, or IPv4 alone on a machine without IPv6.
    pub(super) fn bind(address: SocketAddr, counter: Arc<WireCounter>, offload: bool) -> io::Result<Self> {
        let socket = match open(address) {
            Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
                open((Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            other => other,
        }?;
        enlarge_buffers(&socket)?;
        let inner = quinn::TokioRuntime.wrap_udp_socket(socket.into())?;
        Ok(Self { batcher: Batcher::new(inner.clone()), inner, counter, offload: offload.into() })
    }
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

fn enlarge_buffers(socket: &Socket) -> io::Result<()> {
    static WARNING: Once = Once::new();
    // A refusal shows in the sizes read back.
    let _ = socket.set_recv_buffer_size(BUFFER_LEN);
    let _ = socket.set_send_buffer_size(BUFFER_LEN);
    if let Some(advice) = buffer_advice(socket.recv_buffer_size()?.min(socket.send_buffer_size()?)) {
        WARNING.call_once(|| tracing::warn!("{advice}"));
    }
    Ok(())
}

/// Linux reports twice the size that it granted.
fn buffer_advice(reported: usize) -> Option<String> {
    (reported < BUFFER_LEN).then(|| {
        format!(
            "UDP buffers are limited to {} KiB, which can slow fast links; raise the limit with \
             `sysctl -w net.core.rmem_max={BUFFER_LEN} net.core.wmem_max={BUFFER_LEN}`",
            reported / 2048
        )
    })
}

/// `len` bytes in datagrams of `segment` bytes, with the headers of each.
fn wire_len(remote: SocketAddr, len: usize, segment: usize) -> u64 {
    let headers = if remote.ip().to_canonical().is_ipv4() { 14 + 20 + 8 } else { 14 + 40 + 8 };
    (len + headers * len.div_ceil(segment.max(1))) as u64
}

impl AsyncUdpSocket for CountingSocket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.batcher.send(transmit)?;
        let len = transmit.contents.len();
        WireCounter::add(
            &self.counter.sent,
            wire_len(transmit.destination, len, transmit.segment_size.unwrap_or(len)),
        );
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.inner.poll_recv(cx, buffers, meta))?;
        let bytes = meta[..count].iter().map(|meta| wire_len(meta.addr, meta.len, meta.stride)).sum();
        WireCounter::add(&self.counter.received, bytes);
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        if self.offload.load(Ordering::Relaxed) { self.inner.max_transmit_segments() } else { 1 }
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_segment_pays_for_its_headers() {
        assert_eq!(wire_len("127.0.0.1:1".parse().unwrap(), 2945, 1472), 2945 + 3 * 42);
        assert_eq!(wire_len("[::ffff:127.0.0.1]:1".parse().unwrap(), 1472, 1472), 1514);
        assert_eq!(wire_len("[::1]:1".parse().unwrap(), 1452, 1452), 1514);
    }

    #[test]
    fn small_buffers_get_advice_that_names_the_sysctl() {
        let advice = buffer_advice(2 * 212_992).unwrap();
        assert!(advice.contains("208 KiB") && advice.contains("net.core.rmem_max=4194304"), "{advice}");
        assert_eq!(buffer_advice(2 * BUFFER_LEN), None);
    }
}
