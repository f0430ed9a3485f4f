use ratecast_wire::Geometry;

use super::*;
use crate::testing::{Memory, give, ledger, minted_by, run};

const SENDER: NodeId = NodeId(1);
const FIRST: BlockIndex = BlockIndex(0);

/// Does all the work that is due, and returns its results.
fn work(assembler: &mut Assembler, disk: &Memory) -> Vec<Worked> {
    let mut work = assembler.take_reloads();
    work.extend(assembler.start_work(Instant::now(), &Blame::default()));
    let results: Vec<Worked> = work.into_iter().map(|work| work.run(disk).unwrap()).collect();
    results.iter().for_each(|worked| assembler.finish(worked));
    results
}

#[test]
fn a_block_is_kept_only_if_the_disk_accepts_its_hash() {
    let (mut assembler, disk) =
        (Assembler::new(Instant::now(), ledger(&[true])), Memory::of(vec![vec![5; 32]]));
    give(assembler.ledger_mut(), run(0, 0..4), SENDER);
    assert!(matches!(&work(&mut assembler, &disk)[..], [Worked::Decoded(FIRST, Decoded::Corrupt(_))]));
    assert!(!assembler.can_mint(FIRST) && assembler.ledger().quarantined().contains(&FIRST));

    assembler.ledger_mut().store(run(0, 0..4), &vec![5; 32].into(), minted_by(SENDER));
    work(&mut assembler, &disk);
    assert!(assembler.can_mint(FIRST) && assembler.ledger().needs().are_met());
}

/// Half of block 0 is on disk only, because later blocks have pushed it out of memory, and it is damaged there.
fn damaged() -> (Assembler, Memory) {
    const LEN: usize = 16 << 20;
    let mut ledger = Ledger::new(BlockTable::new(Geometry::new(0, 32_768, 512).unwrap()));
    for block in 0..2 {
        ledger.add_block(LEN).unwrap();
        give(&mut ledger, run(block, 0..256), SENDER);
    }
    ledger.close_table();
    let (mut assembler, disk) = (Assembler::new(Instant::now(), ledger), Memory::of(vec![vec![0; LEN]]));
    work(&mut assembler, &disk);
    disk.saved.lock().unwrap().insert((0, 0), vec![1; LEN / 2].into()).unwrap();
    (assembler, disk)
}

#[test]
fn symbols_that_the_own_disk_damaged_make_no_suspects() {
    let (mut assembler, disk) = damaged();
    give(assembler.ledger_mut(), run(0, 256..512), SENDER);
    assert!(matches!(&work(&mut assembler, &disk)[..], [Worked::Decoded(FIRST, Decoded::Damaged(_))]));
    assert_eq!((assembler.ledger().budget(FIRST), assembler.ledger().quarantined().len()), (256, 0));

    give(assembler.ledger_mut(), run(0, 0..256), SENDER);
    work(&mut assembler, &disk);
    assert!(assembler.can_mint(FIRST));
}

#[test]
fn symbols_that_the_own_disk_damaged_are_not_relayed() {
    let (mut assembler, disk) = damaged();
    assert!(matches!(assembler.relay(run(0, 0..1)), Relay::OnDisk));
    work(&mut assembler, &disk);
    assert!(matches!(assembler.relay(run(0, 0..1)), Relay::Missing));
    assert!(matches!(assembler.relay(run(1, 0..1)), Relay::Ready { .. }));
}
