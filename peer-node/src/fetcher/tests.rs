use super::*;
use crate::testing::{ledger, run};

const SOURCE: NodeId = NodeId(1);
const PEER: NodeId = NodeId(2);

/// A fetcher with open edges from the source and from one peer.
struct Rig {
    now: Instant,
    fetcher: Fetcher,
    ledger: Ledger,
    downlink: FairClock,
    outbox: Outbox,
}

fn links() -> BTreeMap<NodeId, Duration> {
    [(SOURCE, Duration::ZERO), (PEER, Duration::ZERO)].into()
}

impl Rig {
    fn new(needed: &[bool]) -> Self {
        let (now, ledger) = (Instant::now(), ledger(needed));
        let fetcher = Fetcher::new(now, ledger.table());
        let mut rig =
            Self { now, fetcher, ledger, downlink: FairClock::default(), outbox: Outbox::default() };
        rig.with(|fetcher, cx| {
            fetcher.apply_plan(cx, &EdgePlan { source: Some(SOURCE), ..EdgePlan::default() })
        });
        for node in [SOURCE, PEER] {
            rig.with(|fetcher, cx| fetcher.activate(cx, &links(), node, None));
            rig.hear(node, FromSender::Accepted);
        }
        rig
    }

    fn with<R>(&mut self, call: impl FnOnce(&mut Fetcher, &mut Context<'_>) -> R) -> R {
        let Self { now, fetcher, ledger, downlink, outbox } = self;
        call(fetcher, &mut Context { now: *now, downlink, outbox, ledger })
    }

    fn hear(&mut self, from: NodeId, message: FromSender) {
        self.with(|fetcher, cx| fetcher.handle(cx, from, &message));
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.with(|fetcher, cx| fetcher.tick(cx, &links(), Duration::ZERO));
    }
}

#[test]
fn only_needed_blocks_are_reported_as_lacking_or_taken_on_offer() {
    let mut rig = Rig::new(&[false, true, true]);
    assert_eq!(rig.outbox.take(SOURCE), [Message::Subscribe]);
    assert_eq!(rig.outbox.take(PEER), [Message::Subscribe, Message::Lacks(1..3, 4)]);

    [0, 1, 9].into_iter().for_each(|block| rig.hear(PEER, FromSender::Offer(run(block, 0..2))));
    assert_eq!(rig.outbox.take(PEER), [Message::Decline(4)]);
    assert_eq!(rig.with(|fetcher, cx| fetcher.next_offered(cx, PEER, 9)), Some(run(1, 0..2)));
}

#[test]
fn new_needs_go_to_idle_relays_at_once_and_in_one_message() {
    let mut rig = Rig::new(&[]);
    [SOURCE, PEER].into_iter().for_each(|node| drop(rig.outbox.take(node)));
    for len in [32, 5, 32] {
        let block = rig.ledger.add_block(len).unwrap();
        rig.ledger.need(block);
    }
    rig.with(Fetcher::handle_new_need);
    assert_eq!(rig.outbox.next_urgent(), Some(PEER));
    assert_eq!(rig.fetcher.take_lacks(rig.now, &rig.ledger, PEER), [Message::Lacks(0..3, 4)]);
    assert_eq!(rig.fetcher.take_lacks(rig.now, &rig.ledger, PEER), []);
}

#[test]
fn a_peer_is_a_minter_while_it_keeps_up_with_the_table() {
    let mut rig = Rig::new(&[true]);
    [SOURCE, PEER].into_iter().for_each(|node| rig.hear(node, FromSender::Has(BlockIndex::range(0..1))));
    rig.ledger.add_block(32).unwrap();
    rig.wait(MINTER_LAG);
    assert!(rig.fetcher.is_minter(PEER));
    rig.wait(MINTER_LAG);
    assert!(!rig.fetcher.is_minter(PEER) && rig.fetcher.is_minter(SOURCE));
    rig.hear(PEER, FromSender::Has(BlockIndex::range(1..5)));
    assert!(rig.fetcher.is_minter(PEER));
}

#[test]
fn a_late_request_is_cancelled_and_only_then_given_up() {
    let mut rig = Rig::new(&[true]);
    rig.outbox.take(SOURCE);
    rig.with(|fetcher, cx| fetcher.request(cx, SOURCE, Ask::Own(run(0, 0..3))));
    rig.wait(LATE / 2);
    assert_eq!(rig.outbox.take(SOURCE), [Message::Request(run(0, 0..3).into())]);

    rig.wait(LATE);
    assert_eq!(rig.outbox.take(SOURCE), [Message::Cancel]);
    assert_eq!((rig.fetcher.outstanding_bytes(), rig.ledger.budget(BlockIndex(0))), (24, 1));

    rig.wait(2 * SILENCE_TIMEOUT);
    assert_eq!(rig.outbox.take(SOURCE), [Message::Subscribe]);
    assert_eq!((rig.fetcher.outstanding_bytes(), rig.ledger.budget(BlockIndex(0))), (0, 4));
}
