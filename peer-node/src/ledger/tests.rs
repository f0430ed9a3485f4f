use super::*;
use crate::testing::{self, give, run};

const BAD: NodeId = NodeId(1);
const GOOD: NodeId = NodeId(2);
const FIRST: BlockIndex = BlockIndex(0);
const SAVED: SavedRun = SavedRun { block: 0, slot: 0, first_id: 0, count: 1, first_hand: true };

/// Block 0 has symbol 0 from an earlier process, 1 from [`BAD`] and 2 from [`GOOD`], and lacks one more.
fn mixed() -> Ledger {
    let mut ledger = testing::ledger(&[true, true]);
    ledger.resume_run(&SAVED);
    give(&mut ledger, run(0, 1..2), BAD);
    give(&mut ledger, run(0, 2..3), GOOD);
    ledger
}

fn relayed(ledger: &Ledger) -> Vec<u32> {
    ledger.relayable(FIRST).map(|piece| piece.run.first.0).collect()
}

#[test]
fn a_purged_senders_pieces_are_not_relayed_whatever_the_disk_is_doing() {
    let (idle, mut saving, mut decoding) = (mixed(), mixed(), mixed());
    assert!(!saving.start_save(true).is_empty());
    give(&mut decoding, run(0, 3..4), BAD);
    assert!(decoding.start_decode().is_some());
    for mut ledger in [idle, saving, decoding] {
        ledger.purge(BAD);
        assert_eq!(relayed(&ledger), [0, 2]);
    }
}

#[test]
fn what_an_earlier_process_saved_can_be_withheld() {
    let mut ledger = mixed();
    ledger.withhold_resumed();
    assert_eq!(relayed(&ledger), [1, 2]);
}

#[test]
fn only_needed_blocks_count_and_a_block_can_become_needed() {
    let mut ledger = testing::ledger(&[false, true]);
    let before = ledger.changes().latest();
    give(&mut ledger, run(0, 0..3), GOOD);
    ledger.mark_verified(BlockIndex(1));
    assert!(ledger.changes().since(before).all(|block| block != FIRST));
    assert!(ledger.open(Scope::Needed).is_empty() && ledger.open(Scope::All).contains(FIRST));
    assert_eq!((ledger.needs().held_bytes(), ledger.needs().are_met()), (32, true));
    assert!(!ledger.needs().is_complete());

    ledger.need(FIRST);
    ledger.close_needs();
    assert_eq!((ledger.needs().held_bytes(), ledger.needs().is_complete()), (56, false));
    ledger.mark_verified(FIRST);
    assert_eq!((ledger.needs().held_bytes(), ledger.needs().is_complete()), (64, true));
}

#[test]
fn nothing_is_kept_of_a_block_until_it_has_been_added() {
    let mut ledger = testing::ledger(&[]);
    ledger.resume_run(&SAVED);
    assert!(!ledger.resume_block(FIRST) && give(&mut ledger, run(0, 1..2), GOOD) == 0);

    ledger.add_block(20).unwrap();
    ledger.resume_run(&SAVED);
    ledger.resume_run(&SavedRun { first_id: 1, ..SAVED });
    assert_eq!((relayed(&ledger), ledger.budget(FIRST)), (vec![0], 2));
}

#[test]
fn blocks_that_are_only_relayed_are_shed_before_they_crowd_out_needed_ones() {
    let needed: Vec<bool> = (0..MAX_PARTIAL_BLOCKS / 2 + 1).map(|block| block == 0).collect();
    let mut ledger = testing::ledger(&needed);
    (0..needed.len() as u32).for_each(|block| _ = give(&mut ledger, run(block, 0..1), GOOD));
    assert_eq!(ledger.shed(true), [1, 2].map(BlockIndex));
}
