use std::{ops::Range, time::Duration};

use ratecast_wire::{Geometry, symbols::Run};

use super::*;
use crate::{Blocks, DiskError, Source, edge::EdgeMessage};

const RECEIVER: NodeId = NodeId(7);
const NO_LINKS: BTreeMap<NodeId, Duration> = BTreeMap::new();

/// What a node lends its server.
#[derive(Default)]
struct Host {
    uplink: FairClock,
    minter: Minter,
    outbox: Outbox,
}

impl Host {
    fn cx(&mut self) -> Context<'_> {
        Context {
            now: Instant::now(),
            uplink: &mut self.uplink,
            minter: &mut self.minter,
            outbox: &mut self.outbox,
        }
    }

    /// Gives `source` a message, and returns all that it has to say.
    fn say(&mut self, source: &mut Source, message: Message) -> Result<Vec<Message>, Violation> {
        let Some(EdgeMessage::FromReceiver(message)) =
            EdgeMessage::parse(message, &Bytes::new(), source.table())?
        else {
            panic!("only a receiver's messages are used here")
        };
        source.handle(&mut self.cx(), &NO_LINKS, RECEIVER, message)?;
        Ok(self.outbox.take(RECEIVER))
    }
}

/// Every block has 20 bytes of 9.
struct Nines;

impl Blocks for Nines {
    fn read_block(&self, _: BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        Ok(vec![9; 20])
    }
}

fn subscribed_source(blocks: usize) -> (Host, Source) {
    let (mut host, mut source) =
        (Host::default(), Source::new(TransferId(1), Geometry::new(0, 8, 4).unwrap()));
    (0..blocks).for_each(|_| _ = source.add_block(&mut host.cx(), 20).unwrap());
    assert_eq!(host.say(&mut source, Message::Subscribe).unwrap()[0], Message::Accepted);
    (host, source)
}

#[test]
fn a_request_waits_for_its_block_and_is_then_served_in_equal_frames() {
    let (mut host, mut source) = subscribed_source(1);
    host.say(&mut source, Message::Request(Run::new(0, 1..3))).unwrap();
    assert_eq!(source.serve(&mut host.cx(), RECEIVER, 8), None);
    assert_eq!(source.server().next_turn(&host.uplink), None);

    for load in source.server_mut().take_loads() {
        source.server_mut().finish_load(&mut host.cx(), load.block(), load.run(&Nines).ok());
    }
    for (id, bytes) in [(1, [9; 8]), (2, [9, 9, 9, 9, 0, 0, 0, 0])] {
        assert!(source.server().next_turn(&host.uplink).is_some());
        let symbols = Message::Symbols(Run::new(0, id..id + 1), Provenance::Minted);
        assert_eq!(source.serve(&mut host.cx(), RECEIVER, 8), Some((symbols, bytes.to_vec().into())));
    }
    assert_eq!(source.server().next_turn(&host.uplink), None);
}

#[test]
fn a_new_block_is_announced_at_once_and_its_symbols_are_fresh() {
    let (mut host, mut source) = subscribed_source(0);
    let ask = Message::RequestFresh { blocks: 0..9, count: 4 };
    assert_eq!(host.say(&mut source, ask.clone()), Ok(vec![Message::Granted { run: None, next_fresh: 0 }]));

    source.add_block(&mut host.cx(), 20).unwrap();
    assert_eq!((host.outbox.next_urgent(), source.unsent_bytes()), (Some(RECEIVER), 20));
    let granted = Message::Granted { run: Some(Run::new(0, 0..3)), next_fresh: 1 };
    assert_eq!(host.say(&mut source, ask), Ok(vec![Message::Has(0..1), granted]));
    assert_eq!(source.unsent_bytes(), 0);
}

#[test]
fn requests_are_refused_for_unknown_blocks_and_when_cancelled() {
    let (mut host, mut source) = subscribed_source(1);
    let (known, unknown) = (Run::new(0, 0..3), Run::new(1, 0..4));
    assert_eq!(host.say(&mut source, Message::Request(unknown)), Ok(vec![Message::Refused(unknown)]));
    assert_eq!(host.say(&mut source, Message::Request(known)), Ok(vec![]));
    assert_eq!(host.say(&mut source, Message::Cancel), Ok(vec![Message::Refused(known)]));
}

#[test]
fn a_queue_is_bounded() {
    let (mut host, mut source) = subscribed_source(1);
    let mut answers = std::iter::repeat_with(|| host.say(&mut source, Message::Request(Run::new(0, 0..1))));
    assert_eq!(answers.position(|answer| answer == Err(Violation::TooManyRequests)), Some(2 * MAX_OPEN));
}

/// Holds all but the last symbol of each block, and has decoded none.
struct Relayed(BlockTable);

impl Supply for Relayed {
    fn table(&self) -> &BlockTable {
        &self.0
    }

    fn mintable(&self) -> impl Iterator<Item = Range<BlockIndex>> {
        std::iter::empty()
    }

    fn can_mint(&self, _: BlockIndex) -> bool {
        false
    }

    fn relayable(&self, block: BlockIndex) -> impl Iterator<Item = SymbolRun> {
        std::iter::once(self.0.source_symbols(block).take(3))
    }
}

#[test]
fn a_lack_that_came_before_its_block_was_known_limits_the_offers() {
    let (mut host, mut supply) = (Host::default(), Relayed(BlockTable::new(Geometry::new(0, 8, 4).unwrap())));
    let mut server = Server::new(TransferId(1), &supply.0);
    for message in [FromReceiver::Subscribe, FromReceiver::Lacks { blocks: BlockIndex(0).only(), symbols: 1 }]
    {
        server.handle(&mut host.cx(), &mut supply, &NO_LINKS, RECEIVER, message).unwrap();
    }
    assert!(server.take_shortage());

    let block = supply.0.push(32).unwrap();
    server.offer(&mut host.cx(), &supply, block);
    assert_eq!(host.outbox.take(RECEIVER), [Message::Accepted, Message::Offer(Run::new(0, 0..1))]);
    assert!(!server.take_shortage());
}
