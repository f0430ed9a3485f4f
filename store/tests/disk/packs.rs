//! What a peer keeps of a pack, across kills.

use std::{fs, time::Duration};

use bytes::Bytes;
use ratecast_store::{SavedRun, StoreError};

use crate::{assemblies::Sending, support::*};

fn run(block: u32, slot: u32, count: u32) -> (SavedRun, Bytes) {
    let run = SavedRun { block, slot, first_id: 1000 + slot, count, first_hand: true };
    (run, noise((block * 1000 + slot).into(), count as usize * SYMBOL).into())
}

#[test]
fn blocks_and_runs_survive_a_restart_and_damage_is_found() {
    let scratch = Scratch::new();
    let path = scratch.write("file", noise(1, 4 * BLOCK));
    let start = || Sending::start(&path, &scratch.output, HELPER).unwrap().assembly;
    let runs =
        [run(0, 0, 2), run(0, 4, 2), run(0, 5, 3), run(1, 0, 1), run(2, 0, 1), run(3, 0, 1), run(3, 1, 1)];
    let first = start();
    first.pack().save_runs(&runs).unwrap();
    first.pack().keep(1, b"frame").unwrap();
    first.pack().forget(2).unwrap();
    assert!(matches!(first.pack().save_runs(&[run(0, 255, 2)]), Err(StoreError::Misuse { .. })));
    let folder = children(&scratch.path("out/.ratecast/packs")).remove(0);
    assert_eq!(
        fs::read(folder.join("3.runs")).unwrap()[..16],
        *b"\x03\0\x01\0\0\0\x01\0\x03\0\0\0\xe8\x03\0\0"
    );
    corrupt(&folder.join("3.runs"), 2 * SYMBOL);
    assert!(matches!(first.pack().load_run(&runs[6].0), Err(StoreError::Damaged { .. })));

    let second = start();
    let pack = second.pack();
    assert!(first.pack().keep(7, b"late").is_err());
    first.pack().remove().unwrap();
    let saved =
        [(false, vec![runs[0].0, runs[2].0]), (true, vec![]), (false, vec![]), (false, vec![runs[5].0])];
    assert_eq!([0, 1, 2, 3].map(|block| pack.saved(block)), saved);
    assert_eq!(pack.load_run(&run(0, 6, 1).0).unwrap(), runs[2].1[SYMBOL..2 * SYMBOL]);
    let mut frame = b"a ".to_vec();
    pack.read(1, &mut frame).unwrap();
    assert_eq!(frame, b"a frame");

    scratch.output.remove_abandoned(&[], Duration::ZERO).unwrap();
    assert!(folder.exists());
    drop(second);
    scratch.output.remove_abandoned(&[], Duration::ZERO).unwrap();
    assert!(!folder.exists());
}
