use std::{collections::BTreeMap, ops::Range, time::Duration};

use ratecast_source_node::{
    Context, Minter,
    edge::{FromReceiver, FromSender, Outbox, Outgoing},
};
use ratecast_transport::rate::FairClock;
use ratecast_wire::{TransferId, units::Rate};

use super::*;
use crate::{
    assembler::Assembler,
    fetcher,
    testing::{ledger, run},
};

const SOURCE: NodeId = NodeId(1);
const SEED: NodeId = NodeId(2);
const RECEIVER: NodeId = NodeId(3);

/// What a peer with these needs asks of `sender`, which has the blocks `has`, while its one receiver lacks `lacks`.
fn choice(needed: &[bool], sender: NodeId, has: Range<u32>, lacks: Option<Range<u32>>) -> Option<Ask> {
    let (now, rate) = (Instant::now(), Rate::from_bits_per_second(1000));
    let links = BTreeMap::from([sender, RECEIVER].map(|node| (node, Duration::ZERO)));
    let outgoing = lacks.iter().map(|_| (RECEIVER, Outgoing { rate, share: 1.0 })).collect();
    let plan = EdgePlan { source: Some(SOURCE), outgoing, ..EdgePlan::default() };
    let (mut clock, mut outbox) = (FairClock::default(), Outbox::default());

    let mut assembler = Assembler::new(now, ledger(needed));
    let mut server = Server::new(TransferId(1), assembler.ledger().table());
    let mut cx = Context { now, uplink: &mut clock, minter: &mut Minter::default(), outbox: &mut outbox };
    server.apply_plan(&cx, &plan);
    let lacks = lacks.map(|blocks| FromReceiver::Lacks { blocks: BlockIndex::range(blocks), symbols: 4 });
    for message in [FromReceiver::Subscribe].into_iter().chain(lacks) {
        server.handle(&mut cx, &mut assembler, &links, RECEIVER, message).unwrap();
    }

    let mut fetcher = Fetcher::new(now, &ledger(&[]).table().clone());
    let mut cx =
        fetcher::Context { now, downlink: &mut clock, outbox: &mut outbox, ledger: assembler.ledger_mut() };
    fetcher.apply_plan(&mut cx, &plan);
    fetcher.activate(&mut cx, &links, sender, Some(rate));
    for message in [FromSender::Accepted, FromSender::Has(BlockIndex::range(has))] {
        fetcher.handle(&mut cx, sender, &message);
    }

    let mut rng = fastrand::Rng::with_seed(1);
    let view = View { now, plan: &plan, ledger: assembler.ledger(), fetcher: &fetcher, server: &server };
    Picker::new(now, &mut rng).pick(view, &mut rng, Turn { sender, batch: 4, most: 4 })
}

#[test]
fn own_fetches_from_a_minter_start_at_the_last_needed_block_that_it_has() {
    assert_eq!(choice(&[true, true, false], SOURCE, 0..9, None), Some(Ask::Own(run(1, 0..4))));
    assert_eq!(choice(&[true, true, false], SEED, 0..1, None), Some(Ask::Own(run(0, 0..4))));
    assert_eq!(choice(&[false, false], SOURCE, 0..2, None), None);
}

#[test]
fn a_relay_asks_for_fresh_symbols_of_known_blocks_that_only_its_receiver_needs() {
    let fresh = Ask::Fresh { blocks: BlockIndex::range(1..3), count: 1 };
    assert_eq!(choice(&[true, false, false], SOURCE, 0..9, Some(1..9)), Some(fresh));
}

#[test]
fn a_relay_asks_a_peer_for_repair_symbols_of_a_block_that_it_has() {
    let Some(Ask::ForRelay(run)) = choice(&[false; 3], SEED, 0..2, Some(1..3)) else {
        panic!("nothing was relayed")
    };
    assert!(run.block == BlockIndex(1) && run.first >= SymbolId(4));
}
