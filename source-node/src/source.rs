//! The source's state machine for one transfer.

use std::ops::Range;

use bytes::Bytes;
use ratecast_wire::{
    Geometry, NodeId, TransferId,
    blocks::{BlockIndex, BlockTable, BlockTableError, SymbolRun},
    link::Message,
};

use crate::{
    Context, Grant, Server, Supply,
    edge::{FromReceiver, OpenLinks, Violation},
    fresh::FreshSymbols,
};

/// The node that published a transfer. It can read every block, and it hands out each source symbol once as fresh.
#[derive(Debug)]
pub struct Source {
    server: Server,
    supply: AllBlocks,
}

#[derive(Debug)]
struct AllBlocks {
    table: BlockTable,
    fresh: FreshSymbols,
}

impl Source {
    /// A source without blocks so far, whose symbol size and greatest block length are those of `geometry`.
    pub fn new(transfer: TransferId, geometry: Geometry) -> Self {
        let table = BlockTable::new(geometry);
        Self {
            server: Server::new(transfer, &table),
            supply: AllBlocks { table, fresh: FreshSymbols::default() },
        }
    }

    /// Adds a block that can be read from now on, and tells the receivers.
    pub fn add_block(&mut self, cx: &mut Context<'_>, len: usize) -> Result<BlockIndex, BlockTableError> {
        let block = self.supply.table.push(len)?;
        self.supply.fresh.add_block(&self.supply.table, block);
        self.server.announce(cx, block, true);
        Ok(block)
    }

    /// Records that no more blocks will be added.
    pub fn close_table(&mut self) {
        self.supply.table.close();
    }

    /// The blocks so far.
    pub fn table(&self) -> &BlockTable {
        &self.supply.table
    }

    /// Bytes of its blocks that no receiver has been promised yet, as source symbols or as repair symbols. A block
    /// that nobody needs counts for good.
    pub fn unsent_bytes(&self) -> u64 {
        self.supply.fresh.unsent_bytes()
    }

    /// Takes a receiver's message.
    pub fn handle(
        &mut self,
        cx: &mut Context<'_>,
        links: &impl OpenLinks,
        from: NodeId,
        message: FromReceiver,
    ) -> Result<(), Violation> {
        self.server.handle(cx, &mut self.supply, links, from, message)
    }

    /// Answers the next request of `node`. See [`Server::serve`].
    pub fn serve(&mut self, cx: &mut Context<'_>, node: NodeId, bytes: usize) -> Option<(Message, Bytes)> {
        self.server.serve(cx, &mut self.supply, node, bytes)
    }

    /// Its outgoing edges.
    pub fn server(&self) -> &Server {
        &self.server
    }

    /// Its outgoing edges, for the calls that do not depend on what it holds.
    pub fn server_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

impl Supply for AllBlocks {
    fn table(&self) -> &BlockTable {
        &self.table
    }

    fn mintable(&self) -> impl Iterator<Item = Range<BlockIndex>> {
        Some(self.table.all()).filter(|blocks| !blocks.is_empty()).into_iter()
    }

    fn can_mint(&self, block: BlockIndex) -> bool {
        self.table.contains(block)
    }

    fn grant_fresh(&mut self, blocks: Range<BlockIndex>, count: u32) -> Grant {
        let run = self.fresh.grant(&self.table, blocks.clone(), count);
        Grant { run, next_fresh: self.fresh.next_from(blocks.start).unwrap_or(self.table.end()) }
    }

    fn note_requested(&mut self, run: SymbolRun) {
        self.fresh.mark_used(&self.table, run);
    }
}
