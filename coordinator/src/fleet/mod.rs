//! What a coordinator knows of its fleet beyond the open transfers.
//!
//! | Part | Keeps | Survives a restart |
//! |---|---|---|
//! | [`Catalogue`] | The known peers, the latest version of each name, and who holds what | Yes |
//! | [`History`] | The transfers that have ended | Yes |
//! | [`Passes`] | The keys that have been vouched for, and which of them are shut out | Yes |
//! | [`Deliveries`] | Which peers of the open transfers have been entered in the catalogue | No |
//! | [`CatchUps`] | Which peers stand in for the senders of kept versions, and when to try again | No |
//! | [`Deletions`] | Which peers have been asked to delete a copy, and who waits to hear of it | No |
//!
//! The first three say what they have changed as [`Row`]s, and are built again from those after a restart.

mod catalogue;
mod catch_ups;
mod deletions;
mod deliveries;
mod history;
mod passes;
mod rows;

use std::time::{Instant, SystemTime};

use ratecast_wire::fleet::Timestamp;

use self::rows::Entry;
pub use self::rows::{BadRow, Row, Table};
pub(crate) use self::{
    catalogue::{Catalogue, Intent, MAX_KEPT, Version},
    catch_ups::CatchUps,
    deletions::Deletions,
    deliveries::Deliveries,
    history::History,
    passes::Passes,
};

/// The longest reason from another node that is kept, in bytes.
const MAX_REASON_LEN: usize = 500;

/// All that a coordinator remembers of its fleet across a restart.
#[derive(Debug, Default)]
pub struct Records {
    pub(crate) catalogue: Catalogue,
    pub(crate) history: History,
    pub(crate) passes: Passes,
}

impl Records {
    /// Takes back a row that was stored. Tables come in the order of [`Table::ALL`].
    pub fn restore(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<(), BadRow> {
        match rows::decode(table, key, value)? {
            Entry::Peer(node, peer) => self.catalogue.restore_peer(node, peer),
            Entry::Version(name, version) => self.catalogue.restore_version(name, version),
            Entry::Holding(name, node, content) => self.catalogue.restore_holding(name, node, content),
            Entry::Past(number, transfer) => self.history.restore(number, transfer),
            Entry::Pass(node, pass) => self.passes.restore(node, pass),
        }
        Ok(())
    }

    /// The rows that have changed since the last call, oldest first within each table.
    pub(crate) fn take_rows(&mut self) -> Vec<Row> {
        let mut rows = self.catalogue.take_rows();
        rows.extend(self.history.take_rows());
        rows.extend(self.passes.take_rows());
        rows
    }

    /// The coordinator has new keys, so no earlier ticket or voucher counts. Returns the rows that this changes.
    pub(crate) fn end_all_passes(&mut self) -> Vec<Row> {
        self.passes.drop_all_but_revoked();
        self.take_rows()
    }
}

/// Tells the time of day from the monotonic time that the state machine runs on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct WallClock {
    pub(crate) at: Instant,
    pub(crate) time_then: SystemTime,
}

impl WallClock {
    pub(crate) fn time(&self, now: Instant) -> Timestamp {
        (self.time_then + now.saturating_duration_since(self.at)).into()
    }
}

fn shortened(reason: &str) -> String {
    reason[..reason.floor_char_boundary(MAX_REASON_LEN)].into()
}
