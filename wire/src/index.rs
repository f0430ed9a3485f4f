//! Block numbers and symbol ids as types of their own. Messages carry both as plain integers.

use std::{
    fmt,
    marker::PhantomData,
    ops::{Add, Range, Sub},
};

use bytes::Bytes;

use crate::{RangeSet, symbols::Run};

macro_rules! index {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl $name {
            /// The range that holds only this one.
            pub fn only(self) -> Range<Self> {
                self..self + 1
            }

            /// Reads a range as messages carry it.
            pub fn range(range: Range<u32>) -> Range<Self> {
                typed(range)
            }

            /// Writes a range as messages carry it.
            pub fn raw_range(range: Range<Self>) -> Range<u32> {
                raw(range)
            }
        }

        impl From<u32> for $name {
            fn from(value: u32) -> Self {
                Self(value)
            }
        }

        impl From<$name> for u32 {
            fn from(value: $name) -> Self {
                value.0
            }
        }

        impl Add<u32> for $name {
            type Output = Self;

            fn add(self, count: u32) -> Self {
                Self(self.0.saturating_add(count))
            }
        }

        /// How far the left one is past the right one, or 0 if it is not.
        impl Sub for $name {
            type Output = u32;

            fn sub(self, other: Self) -> u32 {
                self.0.saturating_sub(other.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

index! {
    /// A block's number within its transfer.
    BlockIndex
}
index! {
    /// A symbol's number within its block. Ids below the block's symbol count are slices of the block itself
    /// (source symbols), and the others are repair symbols.
    SymbolId
}

fn typed<T: From<u32>>(range: Range<u32>) -> Range<T> {
    range.start.into()..range.end.into()
}

fn raw<T: Into<u32>>(range: Range<T>) -> Range<u32> {
    range.start.into()..range.end.into()
}

/// A set of blocks.
pub type BlockSet = IndexSet<BlockIndex>;
/// A set of one block's symbols.
pub type SymbolSet = IndexSet<SymbolId>;

/// A [`RangeSet`] whose members have a type.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct IndexSet<T>(RangeSet, PhantomData<T>);

impl<T: Copy + From<u32> + Into<u32>> IndexSet<T> {
    /// The number of members.
    pub fn len(&self) -> u32 {
        self.0.len()
    }

    /// Whether it has no members.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Its stretches of consecutive members, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<T>> + '_ {
        self.0.ranges().iter().cloned().map(typed)
    }

    /// Whether `value` is a member.
    pub fn contains(&self, value: T) -> bool {
        self.0.contains(value.into())
    }

    /// Whether all of `range` are members.
    pub fn covers(&self, range: Range<T>) -> bool {
        self.gaps(range).next().is_none()
    }

    /// The least member.
    pub fn first(&self) -> Option<T> {
        self.0.first_from(0).map(T::from)
    }

    /// The greatest member.
    pub fn last(&self) -> Option<T> {
        self.0.last().map(T::from)
    }

    /// The least member that is at least `value`.
    pub fn first_from(&self, value: T) -> Option<T> {
        self.0.first_from(value.into()).map(T::from)
    }

    /// The first stretch of members within `range`.
    pub fn first_within(&self, range: Range<T>) -> Option<Range<T>> {
        let range = raw(range);
        let found = self.0.range_from(range.start).filter(|found| found.start < range.end)?;
        Some(typed(found.start..found.end.min(range.end)))
    }

    /// The first stretch at or after `value` that is in both sets.
    pub fn common_from(&self, other: &Self, value: T) -> Option<Range<T>> {
        self.0.common_from(&other.0, value.into()).map(typed)
    }

    /// The stretches of `within` that are not in the set, in ascending order.
    pub fn gaps(&self, within: Range<T>) -> impl Iterator<Item = Range<T>> + '_ {
        self.0.gaps(raw(within)).map(typed)
    }

    /// Adds all of `range`.
    pub fn insert(&mut self, range: Range<T>) {
        self.0.insert(raw(range));
    }

    /// Takes out all of `range`.
    pub fn remove(&mut self, range: Range<T>) {
        self.0.remove(raw(range));
    }

    /// Adds or takes out one value.
    pub fn set(&mut self, value: T, member: bool) {
        self.0.set(value.into(), member);
    }
}

impl<T: Into<u32>> From<Range<T>> for IndexSet<T> {
    fn from(range: Range<T>) -> Self {
        Self(raw(range).into(), PhantomData)
    }
}

/// Symbols of one block with consecutive ids. Messages carry it as a [`Run`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SymbolRun {
    /// The block.
    pub block: BlockIndex,
    /// The first symbol.
    pub first: SymbolId,
    /// The number of symbols.
    pub count: u32,
}

impl SymbolRun {
    /// The symbols `ids` of `block`.
    pub fn new(block: BlockIndex, ids: Range<SymbolId>) -> Self {
        Self { block, first: ids.start, count: ids.end - ids.start }
    }

    /// The ids in the run.
    pub fn ids(&self) -> Range<SymbolId> {
        self.first..self.first + self.count
    }

    /// The first `count` symbols, or all if there are fewer.
    pub fn take(self, count: u32) -> Self {
        Run::from(self).take(count).into()
    }

    /// What is left after the first `count` symbols.
    pub fn skip(self, count: u32) -> Option<Self> {
        Run::from(self).skip(count).map(Self::from)
    }

    /// The symbols that are in both runs.
    pub fn overlap(self, other: Self) -> Option<Self> {
        Run::from(self).overlap(&other.into()).map(Self::from)
    }

    /// What lies before and after `part`, which must be inside this run.
    pub fn around(self, part: Self) -> impl Iterator<Item = Self> {
        Run::from(self).around(&part.into()).map(Self::from)
    }

    /// The bytes of `part`, out of `data`, which holds this whole run.
    pub fn slice(self, data: &Bytes, part: Self) -> Bytes {
        Run::from(self).slice(data, &part.into())
    }
}

impl From<Run> for SymbolRun {
    fn from(run: Run) -> Self {
        Self { block: BlockIndex(run.block), first: SymbolId(run.first), count: run.count }
    }
}

impl From<SymbolRun> for Run {
    fn from(run: SymbolRun) -> Self {
        Self { block: run.block.0, first: run.first.0, count: run.count }
    }
}
