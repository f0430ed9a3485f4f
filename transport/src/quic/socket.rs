//! A UDP socket with large buffers that counts its bytes as the wire sees them.

use std::{
    io::{self, IoSliceMut},
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc, Mutex, Once,
        atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering},
    },
    task::{Context, Poll, ready},
};

use quinn::udp::{self, EcnCodepoint, RecvMeta, UdpSocketState};
use quinn_proto::Transmit;
use rustix::io::Errno;
use socket2::{Domain, Type};
use tokio::{io::Interest, net::UdpSocket};

use super::{lock, offload::STRIKES};
use crate::address;

/// Holds about 30 ms at 1 Gbit/s, so that a busy processor does not become packet loss.
const BUFFER_LEN: usize = 4 << 20;
/// The most that the kernel takes in one send. A send costs about the same whatever its size.
const MAX_SEND_LEN: usize = 65_000;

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

/// This machine's kernel would not send a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("this machine cannot send to {destination}: {errno}{}", likely_cause(*errno))]
pub struct SendError {
    destination: SocketAddr,
    errno: Errno,
}

fn likely_cause(errno: Errno) -> &'static str {
    match errno {
        Errno::PERM => ", as when its own firewall drops the packet",
        Errno::INVAL | Errno::ACCESS => ", as when a route discards the packet",
        _ => "",
    }
}

#[derive(Debug)]
pub(super) struct Socket {
    io: UdpSocket,
    state: Mutex<UdpSocketState>,
    /// After any EINVAL, quinn-udp's state stops asking for ECN. It is then made anew once sending works again.
    state_is_stale: AtomicBool,
    counter: Arc<WireCounter>,
    /// The most datagrams in one send. quinn-udp's own figure falls to 1 after any EINVAL, such as a dead route's.
    max_segments: AtomicUsize,
    /// How many segmented sends in a row have failed where a plain one worked.
    offload_failures: AtomicU32,
}

impl Socket {
    /// Binds `address`. The IPv6 wildcard takes IPv4 too, or IPv4 alone on a machine without IPv6.
    pub(super) fn bind(address: SocketAddr, counter: Arc<WireCounter>, offload: bool) -> io::Result<Self> {
        let socket = match open(address) {
            Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
                open((Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            other => other,
        }?;
        enlarge_buffers(&socket)?;
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self {
            io: UdpSocket::from_std(socket.into())?,
            max_segments: AtomicUsize::new(if offload { state.max_gso_segments() } else { 1 }),
            state: Mutex::new(state),
            state_is_stale: AtomicBool::new(false),
            counter,
            offload_failures: AtomicU32::new(0),
        })
    }

    pub(super) fn local_address(&self) -> io::Result<SocketAddr> {
        self.io.local_addr()
    }

    pub(super) fn may_fragment(&self) -> bool {
        lock(&self.state).may_fragment()
    }

    /// How many datagrams of `len` bytes one send may hold.
    pub(super) fn max_segments(&self, len: u16) -> usize {
        (MAX_SEND_LEN / usize::from(len)).clamp(1, self.max_segments.load(Ordering::Relaxed))
    }

    /// Sends one datagram at a time from now on.
    pub(super) fn stop_offload(&self, reason: &str) {
        if self.max_segments.swap(1, Ordering::Relaxed) > 1 {
            tracing::warn!("{reason}, so segmentation offload is now off; --no-offload starts that way");
        }
    }

    /// Sends the start of `buffer`, unless the socket is full. What the kernel refuses is left to loss recovery.
    pub(super) fn poll_send(
        &self,
        cx: &mut Context<'_>,
        transmit: &Transmit,
        buffer: &[u8],
    ) -> Poll<Result<(), SendError>> {
        let &Transmit { destination, ecn, size, segment_size, src_ip } = transmit;
        let ecn = ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8));
        let whole = udp::Transmit { destination, ecn, contents: &buffer[..size], segment_size, src_ip };
        let mut result = ready!(self.poll_send_once(cx, &whole));
        match (result, segment_size.filter(|&segment| segment < size)) {
            (Ok(()), Some(_)) => self.offload_failures.store(0, Ordering::Relaxed),
            // Only plain sends to the same place can tell whether the fault is offload's or the route's.
            (Err(errno), Some(segment)) => {
                // Each is tried, since QUIC sees that the MTU has fallen only if short packets still arrive.
                result = Ok(());
                for contents in whole.contents.chunks(segment) {
                    let plain = udp::Transmit { contents, segment_size: None, ..whole };
                    if let Poll::Ready(Err(errno)) = self.poll_send_once(cx, &plain) {
                        result = Err(errno);
                    }
                }
                if result.is_ok() && self.offload_failures.fetch_add(1, Ordering::Relaxed) + 1 >= STRIKES {
                    self.stop_offload(&format!(
                        "segmented sends fail with \"{errno}\" while plain ones work"
                    ));
                }
            }
            (_, None) => {}
        }
        WireCounter::add(&self.counter.sent, wire_len(destination, size, segment_size.unwrap_or(size)));
        Poll::Ready(match result {
            // Probes for the path's MTU are meant to be too large.
            Ok(()) | Err(Errno::MSGSIZE) => Ok(()),
            Err(errno) => Err(SendError { destination: address::canonical(destination), errno }),
        })
    }

    fn poll_send_once(&self, cx: &mut Context<'_>, transmit: &udp::Transmit<'_>) -> Poll<Result<(), Errno>> {
        let state = &mut *lock(&self.state);
        let errno = |error: io::Error| Errno::from_io_error(&error).unwrap_or(Errno::IO);
        let result = loop {
            match self.io.try_io(Interest::WRITABLE, || state.try_send((&self.io).into(), transmit)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    ready!(self.io.poll_send_ready(cx)).map_err(errno)?
                }
                result => break result.map_err(errno),
            }
        };
        if result == Err(Errno::INVAL) {
            self.state_is_stale.store(true, Ordering::Relaxed);
        } else if result.is_ok()
            && self.state_is_stale.swap(false, Ordering::Relaxed)
            && let Ok(fresh) = UdpSocketState::new((&self.io).into())
        {
            *state = fresh;
        }
        Poll::Ready(result)
    }

    /// Fills the first of `buffers` with what has arrived, and says how many.
    pub(super) fn poll_receive(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<usize> {
        let mut count = 0;
        while count == 0 {
            // This fails only when the runtime is shutting down.
            if ready!(self.io.poll_recv_ready(cx)).is_err() {
                return Poll::Pending;
            }
            // Anyone can cause an error by sending ICMP, so errors are passed over.
            let _ = self.io.try_io(Interest::READABLE, || {
                count = lock(&self.state).recv((&self.io).into(), buffers, meta)?;
                // Buffers to spare show that the socket is empty, which saves a call to find that out.
                if count < buffers.len() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
        }
        let bytes = meta[..count].iter().map(|meta| wire_len(meta.addr, meta.len, meta.stride)).sum();
        WireCounter::add(&self.counter.received, bytes);
        Poll::Ready(count)
    }
}

fn open(address: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

fn enlarge_buffers(socket: &socket2::Socket) -> io::Result<()> {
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
