//! Random swarms under random faults.
//!
//! `RATECAST_SEEDS=0..10000` runs more of them, and `RATECAST_SEEDS=4711..4712` replays one.

use ratecast_integration_tests::swarm::random_run;

#[test]
fn every_survivor_finishes_and_no_invariant_breaks() {
    let range = std::env::var("RATECAST_SEEDS").unwrap_or_else(|_| "0..200".into());
    let (first, end) =
        range.split_once("..").map(|(first, end)| (first.parse().unwrap(), end.parse().unwrap())).unwrap();
    let fails = |&seed: &u64| std::panic::catch_unwind(|| drop(random_run(seed))).is_err();
    let cores = std::thread::available_parallelism().unwrap().get();
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let share = |core| {
            scope.spawn(move || (first..end).skip(core).step_by(cores).filter(fails).collect::<Vec<_>>())
        };
        (0..cores)
            .map(share)
            .collect::<Vec<_>>()
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let fingerprints = [1, 2, 3, 1, 2, 3].map(|seed| random_run(seed).fingerprint());
    assert_eq!(fingerprints[..3], fingerprints[3..]);
    assert_ne!(fingerprints[0], fingerprints[1]);
}
