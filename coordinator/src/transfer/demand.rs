//! Gathers which chunks each peer lacks, so that the source can put together those that the same peers lack.
//!
//! Changes are scattered over a tree. If the source packed chunks in the order of the files, a peer that lacks a
//! few would have to fetch nearly every block of a peer that lacks them all.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, Instant},
};

use ratecast_wire::{NodeId, RangeSet};

/// How long chunks wait for peers that have not said whether they lack them too. A peer that answers later is served
/// all the same, from blocks that may also hold chunks that it has.
const PATIENCE: Duration = Duration::from_millis(500);
/// After that wait, this many of a peer's chunks go ahead, and twice as many after each further one. A peer that is
/// still reading a large old copy thus misses only the first of the grouping.
const FIRST_RELEASE: u32 = 512;
/// Each group ends in a short block, so with many different old versions the smallest groups are merged.
const MAX_GROUPS: usize = 16;
/// The most ranges that wait for one peer. It repeats whatever does not get packed.
const MAX_WAITING_RANGES: usize = 1 << 16;

/// What the peers of one transfer have asked for, and the source has not been told yet.
#[derive(Debug, Default)]
pub(super) struct Demand {
    peers: BTreeMap<NodeId, Wants>,
    /// Since when the oldest of it has waited.
    since: Option<Instant>,
    /// How many waits have run out.
    timeouts: u32,
}

#[derive(Debug, Default)]
struct Wants {
    /// It has said of every chunk below this number whether it lacks it.
    answered: u32,
    waiting: RangeSet,
}

impl Wants {
    /// The number below which `count` chunks wait, or the highest number if fewer do.
    fn end_of_first(&self, mut count: u32) -> u32 {
        let within = |range: &Range<u32>| {
            let end = range.start.saturating_add(count);
            count = count.saturating_sub(range.len() as u32);
            (end <= range.end).then_some(end)
        };
        self.waiting.ranges().iter().find_map(within).unwrap_or(u32::MAX)
    }
}

impl Demand {
    pub(super) fn record(&mut self, now: Instant, node: NodeId, answered: u32, chunks: Vec<Range<u32>>) {
        let wants = self.peers.entry(node).or_default();
        wants.answered = answered;
        let room = MAX_WAITING_RANGES.saturating_sub(wants.waiting.ranges().len());
        chunks.into_iter().take(room).for_each(|range| wants.waiting.insert(range));
        if !wants.waiting.is_empty() {
            self.since.get_or_insert(now);
        }
    }

    pub(super) fn forget(&mut self, node: NodeId) {
        self.peers.remove(&node);
    }

    /// When waiting for the remaining answers ends.
    pub(super) fn due(&self) -> Option<Instant> {
        self.since.map(|since| since + PATIENCE)
    }

    /// Takes the chunks that all of `receivers` have answered for, or that have waited long enough.
    ///
    /// Each group holds chunks that the same peers lack. Those that most peers lack come first.
    pub(super) fn take(
        &mut self,
        now: Instant,
        receivers: impl Iterator<Item = NodeId>,
    ) -> Vec<Vec<Range<u32>>> {
        let Some(due) = self.due() else { return Vec::new() };
        let answered = receivers.map(|node| self.peers.get(&node).map_or(0, |wants| wants.answered));
        let mut settled = answered.min().unwrap_or(u32::MAX);
        if now >= due {
            let release = FIRST_RELEASE.saturating_mul(2_u32.saturating_pow(self.timeouts));
            let ends = self.peers.values().map(|wants| wants.end_of_first(release));
            settled = settled.max(ends.min().unwrap_or(u32::MAX));
            self.timeouts += 1;
        }
        // Peers with the same old version lack the same chunks, so there are few different lists.
        let mut lists = BTreeMap::<Vec<(u32, u32)>, usize>::new();
        for wants in self.peers.values_mut() {
            let below = wants.waiting.ranges().iter().take_while(|range| range.start < settled);
            let list: Vec<_> = below.map(|range| (range.start, range.end.min(settled))).collect();
            wants.waiting.remove(0..settled);
            if !list.is_empty() {
                *lists.entry(list).or_default() += 1;
            }
        }
        if !lists.is_empty() || now >= due {
            self.since = self.peers.values().any(|wants| !wants.waiting.is_empty()).then_some(now);
        }
        group(&lists)
    }
}

/// Sorts chunks by which of `lists` name them. Each list comes with the number of peers that sent it.
fn group(lists: &BTreeMap<Vec<(u32, u32)>, usize>) -> Vec<Vec<Range<u32>>> {
    // A set of lists is known by the sum of their random labels, which one pass over the ends of ranges can keep.
    let mut labels = fastrand::Rng::with_seed(0);
    let mut steps = BTreeMap::<u32, (usize, u64)>::new();
    for (list, &peers) in lists {
        let label = labels.u64(..);
        for &(start, end) in list {
            for (at, peers, label) in
                [(start, peers, label), (end, peers.wrapping_neg(), label.wrapping_neg())]
            {
                let step = steps.entry(at).or_default();
                *step = (step.0.wrapping_add(peers), step.1.wrapping_add(label));
            }
        }
    }
    let (mut groups, mut members) = (BTreeMap::<(usize, u64), RangeSet>::new(), (0_usize, 0_u64));
    for ((&start, step), &end) in steps.iter().zip(steps.keys().skip(1)) {
        members = (members.0.wrapping_add(step.0), members.1.wrapping_add(step.1));
        if members.0 > 0 {
            groups.entry(members).or_default().insert(start..end);
        }
    }
    let mut groups: Vec<(usize, RangeSet)> =
        groups.into_iter().map(|((peers, _), set)| (peers, set)).collect();
    groups.sort_by_key(|(_, chunks)| std::cmp::Reverse(chunks.len()));
    let smallest = groups.split_off(groups.len().min(MAX_GROUPS));
    groups.sort_by_key(|&(peers, _)| std::cmp::Reverse(peers));
    let mut merged: Vec<_> = smallest.iter().flat_map(|(_, chunks)| chunks.ranges()).cloned().collect();
    merged.sort_by_key(|range| range.start);
    let groups = groups.into_iter().map(|(_, chunks)| chunks.ranges().to_vec());
    groups.chain((!merged.is_empty()).then_some(merged)).collect()
}

#[cfg(test)]
#[allow(clippy::single_range_in_vec_init, reason = "a group is a list of ranges")]
mod tests {
    use super::*;

    const PEERS: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];

    #[test]
    fn chunks_that_the_same_peers_lack_go_together_once_all_have_answered() {
        let (now, mut demand) = (Instant::now(), Demand::default());
        demand.record(now, PEERS[0], u32::MAX, vec![0..u32::MAX]);
        demand.record(now, PEERS[1], 100, vec![10..20, 50..60]);
        assert!(demand.take(now, PEERS.into_iter()).is_empty());
        demand.record(now, PEERS[2], 55, vec![15..20]);
        assert_eq!(
            demand.take(now, PEERS.into_iter()),
            [vec![15..20], vec![10..15, 50..55], vec![0..10, 20..50]]
        );
        assert!(demand.take(now, PEERS.into_iter()).is_empty());
    }

    #[test]
    fn a_silent_peer_holds_the_others_up_only_for_a_moment() {
        let (now, mut demand) = (Instant::now(), Demand::default());
        demand.record(now, PEERS[0], 9, vec![3..9]);
        assert!(demand.take(now + PATIENCE / 2, PEERS.into_iter()).is_empty());
        assert_eq!(demand.take(demand.due().unwrap(), PEERS.into_iter()), [vec![3..9]]);
        assert_eq!(demand.due(), None);

        demand.record(now, PEERS[0], u32::MAX, vec![9..u32::MAX]);
        for released in [9..1033, 1033..3081] {
            assert_eq!(demand.take(demand.due().unwrap(), PEERS.into_iter()), [vec![released]]);
        }
    }

    #[test]
    fn every_wanted_chunk_is_in_exactly_one_of_a_few_groups() {
        let (now, mut demand, mut rng) = (Instant::now(), Demand::default(), fastrand::Rng::with_seed(1));
        let mut wanted = RangeSet::default();
        for node in 0..40 {
            let chunks: Vec<_> = (0..20).map(|_| rng.u32(..5000)).map(|start| start..start + 9).collect();
            chunks.iter().for_each(|range| wanted.insert(range.clone()));
            demand.record(now, NodeId(node), 6000, chunks);
        }
        let groups = demand.take(now, (0..40).map(NodeId));
        assert_eq!(groups.len(), MAX_GROUPS + 1);
        for chunk in groups.into_iter().flatten().flatten() {
            assert!(wanted.contains(chunk));
            wanted.set(chunk, false);
        }
        assert!(wanted.is_empty());
    }
}
