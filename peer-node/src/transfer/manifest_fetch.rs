//! Fetches a manifest from other nodes, a part at a time.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_wire::NodeId;

/// The most bytes of manifest in one request.
pub(crate) const MAX_PART: u32 = 256 << 10;
/// A node that sends nothing for this long is passed over for the next.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(crate) struct ManifestFetch {
    len: u32,
    bytes: Vec<u8>,
    /// Counts up through the holders, and wraps around.
    turn: usize,
    /// Who was asked, and for the bytes up to where.
    asked: Option<(NodeId, u32)>,
    progressed: Instant,
}

impl ManifestFetch {
    pub(crate) fn new(now: Instant, len: u32) -> Self {
        Self { len, bytes: Vec::new(), turn: 0, asked: None, progressed: now }
    }

    /// Which of `holders` to ask now.
    pub(crate) fn holder(&self, holders: &[NodeId]) -> Option<NodeId> {
        holders.get(self.turn.checked_rem(holders.len())?).copied()
    }

    /// The next part to request of `holder`, of `most` bytes at most, unless one is on its way.
    pub(crate) fn next_request(&mut self, holder: NodeId, most: u32) -> Option<Range<u32>> {
        let start = self.bytes.len() as u32;
        if start == self.len || self.asked.is_some_and(|(asked, until)| asked == holder && start < until) {
            return None;
        }
        let end = self.len.min(start + most.min(MAX_PART));
        self.asked = Some((holder, end));
        Some(start..end)
    }

    /// Records that `node` has dropped the request, so that it is made again.
    pub(crate) fn forget_request(&mut self, node: NodeId) {
        self.asked.take_if(|(asked, _)| *asked == node);
    }

    /// Takes a part, and returns the whole if that completes it. The whole is not checked yet.
    pub(crate) fn receive(&mut self, now: Instant, from: NodeId, offset: u32, part: &[u8]) -> Option<Bytes> {
        let (asked, until) = self.asked?;
        if from != asked
            || offset as usize != self.bytes.len()
            || self.bytes.len() + part.len() > until as usize
        {
            return None;
        }
        self.bytes.extend_from_slice(part);
        self.progressed = now;
        (self.bytes.len() == self.len as usize).then(|| Bytes::copy_from_slice(&self.bytes))
    }

    /// Starts over with the next holder, after the whole proved wrong.
    pub(crate) fn restart(&mut self, now: Instant) {
        *self = Self { turn: self.turn + 1, ..Self::new(now, self.len) };
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        if now > self.progressed + PATIENCE {
            (self.turn, self.asked, self.progressed) = (self.turn + 1, None, now);
        }
    }
}
