//! Sets of block numbers or symbol ids.

use std::ops::Range;

/// A set of integers, kept as sorted ranges that neither overlap nor touch.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RangeSet {
    ranges: Vec<Range<u32>>,
    len: u32,
}

impl RangeSet {
    /// The number of integers in the set.
    pub fn len(&self) -> u32 {
        self.len
    }

    /// Whether the set holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The ranges, in ascending order.
    pub fn ranges(&self) -> &[Range<u32>] {
        &self.ranges
    }

    /// Whether `value` is in the set.
    pub fn contains(&self, value: u32) -> bool {
        self.first_from(value) == Some(value)
    }

    /// The least member that is at least `value`.
    pub fn first_from(&self, value: u32) -> Option<u32> {
        self.range_from(value).map(|range| range.start)
    }

    /// The first stretch of members at or after `value`.
    pub fn range_from(&self, value: u32) -> Option<Range<u32>> {
        let range = self.ranges.get(self.ranges.partition_point(|range| range.end <= value))?;
        Some(range.start.max(value)..range.end)
    }

    /// The first stretch at or after `value` that is in both sets.
    pub fn common_from(&self, other: &Self, mut value: u32) -> Option<Range<u32>> {
        loop {
            let ours = self.range_from(value)?;
            let theirs = other.range_from(ours.start)?;
            if theirs.start < ours.end {
                return Some(theirs.start..theirs.end.min(ours.end));
            }
            value = theirs.start;
        }
    }

    /// The greatest member.
    pub fn last(&self) -> Option<u32> {
        self.ranges.last().map(|range| range.end - 1)
    }

    /// The stretches of `within` that are not in the set, in ascending order.
    pub fn gaps(&self, within: Range<u32>) -> impl Iterator<Item = Range<u32>> + '_ {
        let mut at = within.start;
        std::iter::from_fn(move || {
            while at < within.end {
                let next = self.range_from(at).unwrap_or(within.end..within.end);
                let gap = at..next.start.min(within.end);
                at = next.end;
                if !gap.is_empty() {
                    return Some(gap);
                }
            }
            None
        })
    }

    /// Adds every integer of `range`.
    pub fn insert(&mut self, range: Range<u32>) {
        if range.is_empty() {
            return;
        }
        let from = self.ranges.partition_point(|other| other.end < range.start);
        let to = self.ranges.partition_point(|other| other.start <= range.end);
        let mut merged = range;
        for other in &self.ranges[from..to] {
            merged = merged.start.min(other.start)..merged.end.max(other.end);
            self.len -= other.end - other.start;
        }
        self.len += merged.end - merged.start;
        self.ranges.splice(from..to, [merged]);
    }

    /// Takes out every integer of `range`.
    pub fn remove(&mut self, range: Range<u32>) {
        let from = self.ranges.partition_point(|other| other.end <= range.start);
        let to = self.ranges.partition_point(|other| other.start < range.end);
        if range.is_empty() || from >= to {
            return;
        }
        let kept = [self.ranges[from].start..range.start, range.end..self.ranges[to - 1].end];
        self.len -= self.ranges[from..to].iter().map(|part| part.len() as u32).sum::<u32>();
        self.len += kept.iter().map(|part| part.len() as u32).sum::<u32>();
        self.ranges.splice(from..to, kept.into_iter().filter(|part| !part.is_empty()));
    }

    /// Adds or takes out one integer.
    pub fn set(&mut self, value: u32, member: bool) {
        match (self.contains(value), member) {
            (false, true) => self.insert(value..value + 1),
            (true, false) => self.remove(value..value + 1),
            _ => {}
        }
    }
}

impl From<Range<u32>> for RangeSet {
    fn from(range: Range<u32>) -> Self {
        let mut set = Self::default();
        set.insert(range);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_of_nearly_every_integer_can_be_cut() {
        let mut set = RangeSet::from(0..u32::MAX);
        set.remove(5..9);
        assert_eq!((set.len(), set.ranges()), (u32::MAX - 4, &[0..5, 9..u32::MAX][..]));
    }

    #[test]
    fn behaves_as_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
        let mut other = RangeSet::from(10..20);
        other.insert(40..45);
        for _ in 0..5000 {
            let start = rng.u32(0..60);
            let range = start..start + rng.u32(0..9);
            let gaps: Vec<u32> = set.gaps(range.clone()).flatten().collect();
            assert_eq!(gaps, range.clone().filter(|value| !model.contains(value)).collect::<Vec<_>>());
            assert_eq!(set.first_from(start), model.range(start..).next().copied());
            let common = model.range(start..).copied().find(|&value| other.contains(value));
            assert_eq!(set.common_from(&other, start).map(|range| range.start), common);
            if rng.bool() {
                set.insert(range.clone());
                model.extend(range);
            } else {
                set.remove(range.clone());
                model.retain(|value| !range.contains(value));
            }
            assert!(set.ranges().iter().cloned().flatten().eq(model.iter().copied()));
            assert!(set.ranges().windows(2).all(|pair| pair[0].end < pair[1].start));
            assert_eq!(set.len() as usize, model.len());
        }
    }
}
