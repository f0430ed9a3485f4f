//! A log of the blocks whose lack has changed, from which each sender is told what it has not heard yet.

use std::collections::BTreeMap;

use ratecast_wire::blocks::BlockIndex;

/// A position in a [`ChangeLog`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(u64);

#[derive(Debug, Default)]
pub(crate) struct ChangeLog {
    entries: BTreeMap<Version, BlockIndex>,
    latest: Version,
}

impl ChangeLog {
    /// Logs a change of `block`.
    pub(super) fn record(&mut self, block: BlockIndex) -> Version {
        self.latest.0 += 1;
        self.entries.insert(self.latest, block);
        self.latest
    }

    /// Drops an entry that a later change of its block has made useless.
    pub(super) fn supersede(&mut self, version: Version) {
        self.entries.remove(&version);
    }

    /// Drops the entries up to and including `version`.
    pub(super) fn forget_until(&mut self, version: Version) {
        self.entries = self.entries.split_off(&Version(version.0 + 1));
    }

    pub(crate) fn latest(&self) -> Version {
        self.latest
    }

    /// The blocks that have changed after `version`, oldest change first.
    pub(crate) fn since(&self, version: Version) -> impl Iterator<Item = BlockIndex> + '_ {
        self.entries.range(Version(version.0 + 1)..).map(|(_, &block)| block)
    }
}
