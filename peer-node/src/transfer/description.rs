//! Fetches the bytes that describe a transfer from one neighbour, a part at a time, and passes them on to others.
//!
//! The description of a plain transfer is its manifest. That of a packed one is its log, which keeps growing. A
//! request for bytes that a node does not have yet waits there until it has them.

use std::{
    collections::VecDeque,
    ops::Range,
    time::{Duration, Instant},
};

use ratecast_source_node::edge::Violation;
use ratecast_wire::NodeId;

/// The most bytes in one request.
const MAX_PART: u32 = 256 << 10;
/// A node that sends nothing for this long, while more is expected, is passed over for the next.
const PATIENCE: Duration = Duration::from_secs(3);

/// Whom a node asks for the description, and what it has asked for.
#[derive(Debug)]
pub(super) struct Fetch {
    holder: Option<NodeId>,
    /// What the holder still owes.
    owed: Range<u32>,
    progressed: Instant,
}

impl Fetch {
    pub(super) fn new(now: Instant) -> Self {
        Self { holder: None, owed: 0..0, progressed: now }
    }

    /// The node to ask: the present one while it is among `holders`, and otherwise their first.
    pub(super) fn holder(&self, holders: &[NodeId]) -> Option<NodeId> {
        self.holder.filter(|holder| holders.contains(holder)).or(holders.first().copied())
    }

    /// The start of `wanted` to request of `holder`, of `most` bytes at most, unless it is on its way.
    pub(super) fn next_request(
        &mut self,
        holder: NodeId,
        wanted: Range<u32>,
        most: u32,
    ) -> Option<Range<u32>> {
        if self.holder.replace(holder) == Some(holder) && !self.owed.is_empty() {
            return None;
        }
        self.owed = wanted.start..wanted.end.min(wanted.start + most.min(MAX_PART));
        Some(self.owed.clone())
    }

    /// Records that `node` has dropped the request, so that it is made again.
    pub(super) fn forget_request(&mut self, node: NodeId) {
        if self.holder == Some(node) {
            self.owed = 0..0;
        }
    }

    /// The part of `bytes`, which start at `offset`, that `from` owes next. It counts as received.
    ///
    /// The answers to a request that was made twice overlap, so what has arrived already is cut off.
    pub(super) fn accept<'a>(
        &mut self,
        now: Instant,
        from: NodeId,
        offset: u32,
        bytes: &'a [u8],
    ) -> Option<&'a [u8]> {
        let new = bytes.get(self.owed.start.checked_sub(offset)? as usize..)?;
        let new = &new[..new.len().min(self.owed.len())];
        if self.holder != Some(from) || new.is_empty() {
            return None;
        }
        (self.owed.start, self.progressed) = (self.owed.start + new.len() as u32, now);
        Some(new)
    }

    /// Gives the present holder more time.
    pub(super) fn wait_on(&mut self, now: Instant) {
        self.progressed = now;
    }

    /// Moves on to the next of `holders`.
    pub(super) fn pass_over(&mut self, now: Instant, holders: &[NodeId]) {
        let present = self.holder(holders);
        let next = holders.iter().skip_while(|&&holder| Some(holder) != present).nth(1);
        *self = Self { holder: next.copied(), ..Self::new(now) };
    }

    /// Whether the holder has been silent for too long. Silence counts only while more is `expected`.
    pub(super) fn has_stalled(&mut self, now: Instant, expected: bool) -> bool {
        if !expected {
            self.progressed = now;
        }
        now > self.progressed + PATIENCE
    }
}

/// The parts that neighbours have asked for, one each, oldest first.
#[derive(Debug, Default)]
pub(super) struct Requests(VecDeque<(NodeId, Range<u32>)>);

impl Requests {
    /// Takes a request for a part of a description that will never be longer than `limit`.
    pub(super) fn add(&mut self, from: NodeId, part: Range<u32>, limit: u32) -> Result<(), Violation> {
        if part.is_empty() || part.len() > MAX_PART as usize || part.end > limit {
            return Err(Violation::NoSuchManifestPart);
        }
        self.remove(from);
        self.0.push_back((from, part));
        Ok(())
    }

    pub(super) fn remove(&mut self, node: NodeId) {
        self.0.retain(|(asker, _)| *asker != node);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any can be answered from the first `held` bytes.
    pub(super) fn can_answer(&self, held: u32) -> bool {
        self.0.iter().any(|(_, part)| part.start < held)
    }

    /// Takes up to `most` bytes out of the oldest request that can be answered. Its rest goes to the back, so that
    /// every neighbour gets the first pieces of a log before any gets the later ones.
    pub(super) fn next(&mut self, held: u32, most: usize) -> Option<(NodeId, Range<u32>)> {
        let (node, part) = self.0.remove(self.0.iter().position(|(_, part)| part.start < held)?)?;
        let end = held.min(part.start + part.len().min(most) as u32);
        self.0.extend((end < part.end).then_some((node, end..part.end)));
        Some((node, part.start..end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId(1);
    const B: NodeId = NodeId(2);

    #[test]
    fn a_request_waits_for_its_bytes_and_is_answered_as_they_come() {
        let mut requests = Requests::default();
        requests.add(A, 10..30, 100).unwrap();
        assert!(!requests.can_answer(10) && requests.add(B, 90..101, 100).is_err());
        assert_eq!(requests.next(15, 1000), Some((A, 10..15)));
        assert_eq!(requests.next(15, 1000), None);
        assert_eq!(requests.next(99, 1000), Some((A, 15..30)));
        assert!(requests.is_empty());
    }

    #[test]
    fn a_holder_is_passed_over_only_for_silence_while_more_is_expected() {
        let (start, holders) = (Instant::now(), [A, B]);
        let mut fetch = Fetch::new(start);
        assert_eq!(fetch.next_request(A, 0..100, 40), Some(0..40));
        assert_eq!(fetch.next_request(A, 0..100, 40), None);
        assert_eq!(fetch.accept(start, B, 0, &[1; 10]), None);
        assert_eq!(fetch.accept(start, A, 1, &[1; 10]), None);
        assert_eq!(fetch.accept(start, A, 0, &[1, 2]), Some(&[1, 2][..]));
        assert_eq!(fetch.accept(start, A, 0, &[1, 2, 3]), Some(&[3][..]));
        assert_eq!(fetch.accept(start, A, 3, &[4; 99]), Some(&[4; 37][..]));
        assert!(!fetch.has_stalled(start + 2 * PATIENCE, false));
        assert!(
            !fetch.has_stalled(start + 3 * PATIENCE, true) && fetch.has_stalled(start + 4 * PATIENCE, true)
        );
        for next in [B, A] {
            fetch.pass_over(start, &holders);
            assert_eq!(fetch.holder(&holders), Some(next));
        }
    }
}
