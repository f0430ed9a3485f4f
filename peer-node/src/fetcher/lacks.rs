//! The messages that tell a sender what this node lacks, so that it offers only what is of use.

use ratecast_wire::{blocks::BlockIndex, link::Message};

use crate::ledger::{Ledger, Scope, Version};

/// All the lacks, for a sender that knows none.
pub(super) fn all(ledger: &Ledger) -> impl Iterator<Item = Message> {
    let wanted = ledger.wanted(Scope::Needed);
    let whole = wanted.ranges().map(|blocks| {
        let symbols = ledger.table().symbols(blocks.start) as u16;
        Message::Lacks(BlockIndex::raw_range(blocks), symbols)
    });
    whole.chain(ledger.begun().filter(|&block| wanted.contains(block)).map(|block| of_block(ledger, block)))
}

/// The lacks that have changed after `version`. Consecutive blocks that are wholly lacking share one message.
pub(super) fn since(ledger: &Ledger, version: Version) -> Vec<Message> {
    let (mut messages, mut last_was_whole) = (Vec::new(), false);
    for block in ledger.changes().since(version) {
        let whole = !ledger.is_begun(block) && ledger.lack(block) > 0;
        match messages.last_mut() {
            Some(Message::Lacks(blocks, _)) if whole && last_was_whole && blocks.end == block.0 => {
                blocks.end += 1
            }
            _ => messages.push(of_block(ledger, block)),
        }
        last_was_whole = whole;
    }
    messages
}

fn of_block(ledger: &Ledger, block: BlockIndex) -> Message {
    Message::Lacks(BlockIndex::raw_range(block.only()), u16::try_from(ledger.lack(block)).unwrap_or(u16::MAX))
}
