//! The messages of an edge, checked against the block table and sorted by the end that they come from.
//! [`Message`] says what each one means.

use std::ops::Range;

use bytes::Bytes;
use ratecast_wire::{
    blocks::{BlockIndex, BlockTable, SymbolRun},
    link::{Message, Provenance},
    symbols::Run,
};

/// A neighbour broke the protocol, and its link is closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// It named something that cannot exist.
    #[error("it named symbols or blocks that the transfer does not have")]
    NoSuchSymbols,
    /// It made the sender's queue too long.
    #[error("it has more requests open than the limit of {}", 2 * super::MAX_OPEN)]
    TooManyRequests,
    /// It asked for too much of the manifest, or past its end.
    #[error("it asked for bytes that the manifest does not have")]
    NoSuchManifestPart,
}

/// A message of an edge. It may name blocks that this node has not heard of yet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum EdgeMessage {
    /// It is about an outgoing edge.
    FromReceiver(FromReceiver),
    /// It is about an incoming edge.
    FromSender(FromSender),
}

/// What a receiver says to its sender.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(missing_docs, reason = "`Message` documents each of them")]
pub enum FromReceiver {
    Subscribe,
    Unsubscribe,
    Lacks { blocks: Range<BlockIndex>, symbols: u32 },
    Take(SymbolRun),
    Decline(u32),
    Request(SymbolRun),
    RequestFresh { blocks: Range<BlockIndex>, count: u32 },
    Finishing,
    Cancel,
    Tainted(SymbolRun),
}

/// What a sender says to its receiver.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(missing_docs, reason = "`Message` documents each of them")]
pub enum FromSender {
    Ready,
    Accepted,
    Gone,
    Has(Range<BlockIndex>),
    Lost(BlockIndex),
    Offer(SymbolRun),
    Granted { run: Option<SymbolRun>, next_fresh: BlockIndex },
    Refused(SymbolRun),
    Symbols { run: SymbolRun, provenance: Provenance, data: Bytes },
}

impl EdgeMessage {
    /// Checks `message`, which came in a frame with `payload`. Returns `None` if it does not belong to an edge.
    pub fn parse(message: Message, payload: &Bytes, table: &BlockTable) -> Result<Option<Self>, Violation> {
        let checked =
            |run: Run| Some(run.into()).filter(|&run| table.allows(run)).ok_or(Violation::NoSuchSymbols);
        let range = |blocks: Range<u32>| {
            Some(BlockIndex::range(blocks))
                .filter(|blocks| !blocks.is_empty() && blocks.end <= table.limit())
                .ok_or(Violation::NoSuchSymbols)
        };
        let (receiver, sender) = (Self::FromReceiver, Self::FromSender);
        Ok(Some(match message {
            Message::Subscribe => receiver(FromReceiver::Subscribe),
            Message::Unsubscribe => receiver(FromReceiver::Unsubscribe),
            Message::Lacks(blocks, symbols) => {
                receiver(FromReceiver::Lacks { blocks: range(blocks)?, symbols: symbols.into() })
            }
            Message::Take(run) => receiver(FromReceiver::Take(checked(run)?)),
            Message::Decline(count) => receiver(FromReceiver::Decline(count)),
            Message::Request(run) => receiver(FromReceiver::Request(checked(run)?)),
            Message::RequestFresh { blocks, count } => {
                receiver(FromReceiver::RequestFresh { blocks: range(blocks)?, count })
            }
            Message::Finishing => receiver(FromReceiver::Finishing),
            Message::Cancel => receiver(FromReceiver::Cancel),
            Message::Tainted(run) => receiver(FromReceiver::Tainted(checked(run)?)),
            Message::Ready => sender(FromSender::Ready),
            Message::Accepted => sender(FromSender::Accepted),
            Message::Gone => sender(FromSender::Gone),
            Message::Has(blocks) => sender(FromSender::Has(range(blocks)?)),
            Message::Lost(block) => sender(FromSender::Lost(range(block..block.saturating_add(1))?.start)),
            Message::Offer(run) => sender(FromSender::Offer(checked(run)?)),
            Message::Granted { run, next_fresh } => sender(FromSender::Granted {
                run: run.map(checked).transpose()?,
                next_fresh: BlockIndex(next_fresh),
            }),
            Message::Refused(run) => sender(FromSender::Refused(checked(run)?)),
            Message::Symbols(run, provenance) => {
                let run = checked(run)?;
                if payload.len() != run.count as usize * table.symbol_size() {
                    return Err(Violation::NoSuchSymbols);
                }
                sender(FromSender::Symbols { run, provenance, data: payload.clone() })
            }
            _ => return Ok(None),
        }))
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::Geometry;

    use super::*;

    #[test]
    fn blocks_that_may_still_come_are_no_violation() {
        let naming = |block: u32| {
            let blocks = 0..block.saturating_add(1);
            [
                Message::Has(blocks.clone()),
                Message::Lacks(blocks.clone(), 1),
                Message::RequestFresh { blocks, count: 1 },
                Message::Lost(block),
                Message::Request(Run::new(block, 0..1)),
            ]
        };
        let passed = |table: &BlockTable, block| {
            naming(block).map(|message| EdgeMessage::parse(message, &Bytes::new(), table).is_ok())
        };
        let mut table = BlockTable::new(Geometry::new(0, 8, 4).unwrap());
        table.push(32).unwrap();
        assert_eq!(passed(&table, Geometry::MAX_BLOCKS - 1), [true; 5]);
        assert_eq!(passed(&table, Geometry::MAX_BLOCKS), [false; 5]);
        assert_eq!(passed(&table, u32::MAX), [false; 5]);
        table.close();
        assert_eq!((passed(&table, 0), passed(&table, 1)), ([true; 5], [false; 5]));
    }
}
