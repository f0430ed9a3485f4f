//! The transfers that have ended.

use std::{collections::BTreeMap, mem};

use ratecast_wire::fleet::PastTransfer;

use super::{Row, rows, shortened};

/// The most transfers that are remembered. With the longest names and reasons, they still fit one reply.
const MAX_HISTORY: usize = 8000;

#[derive(Debug, Default)]
pub(crate) struct History {
    /// Numbered in the order in which they ended.
    transfers: BTreeMap<u64, PastTransfer>,
    rows: Vec<Row>,
}

impl History {
    pub(super) fn restore(&mut self, number: u64, transfer: PastTransfer) {
        self.transfers.insert(number, transfer);
    }

    pub(super) fn take_rows(&mut self) -> Vec<Row> {
        mem::take(&mut self.rows)
    }

    /// Adds a transfer, in place of the oldest if there is no room.
    pub(crate) fn push(&mut self, mut transfer: PastTransfer) {
        transfer.error = transfer.error.as_deref().map(shortened);
        let number = self.transfers.last_key_value().map_or(0, |(last, _)| last.saturating_add(1));
        self.rows.push(rows::past(number, Some(&transfer)));
        self.transfers.insert(number, transfer);
        if self.transfers.len() > MAX_HISTORY {
            self.rows.extend(self.transfers.pop_first().map(|(oldest, _)| rows::past(oldest, None)));
        }
    }

    /// The transfers, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &PastTransfer> {
        self.transfers.values()
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::{Version, Wire, control::MAX_REPLY_LEN};

    use super::*;
    use crate::testing::past_transfer;

    #[test]
    fn it_is_bounded_in_memory_on_disk_and_on_the_wire() {
        let mut history = History::default();
        let longest = PastTransfer {
            file: r"\xff".repeat(255),
            content: "c".repeat(64),
            error: Some("é".repeat(9000)),
            source: Some("s".repeat(255)),
            ..past_transfer()
        };
        (0..MAX_HISTORY as u64 + 2).for_each(|bytes| history.push(PastTransfer { bytes, ..longest.clone() }));
        let kept: Vec<PastTransfer> = history.iter().cloned().collect();
        assert_eq!((kept.len(), kept[0].bytes), (MAX_HISTORY, 2));
        assert_eq!(history.take_rows().iter().filter(|row| row.value.is_none()).count(), 2);
        assert!(kept.encode(Version::LATEST).unwrap().len() < MAX_REPLY_LEN);
    }
}
