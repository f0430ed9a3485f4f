//! Making and opening blocks.

#![allow(clippy::single_range_in_vec_init, reason = "a queue is a list of ranges")]

use ratecast_content::Row;
use ratecast_proto::RangeSet;

use crate::support::{Tree, random, text};

#[test]
fn blocks_carry_each_wanted_chunk_once_and_open_to_its_bytes() {
    let tree = Tree::of(&[&text("a", 1_500_000), &random("b", 700_000), b"tiny", &text("c", 300_000)]);
    for seed in 0..6 {
        let (mut rng, mut queue) = (fastrand::Rng::with_seed(seed), RangeSet::default());
        (0..tree.catalog.chunk_count()).for_each(|number| queue.set(number, seed < 2 || rng.bool()));
        let (wanted, mut carried, mut sent) = (tree.bytes(queue.ranges()), Vec::new(), 0);
        while !queue.is_empty() {
            let packed = tree.pack(queue.ranges(), seed % 2 == 0);
            let block = packed.frame.clone().unwrap_or_else(|| tree.bytes(&packed.row.chunks));
            assert!(packed.row.check(&tree.catalog).is_ok() && packed.row.matches(&tree.catalog, &block));
            sent += block.len();
            carried.extend(
                packed.frame.map_or(block, |frame| packed.row.expand(&tree.catalog, &frame).unwrap()),
            );
            packed.row.chunks.into_iter().for_each(|range| queue.remove(range));
        }
        assert!(carried == wanted);
        assert!(if seed % 2 == 0 { sent < wanted.len() * 2 / 3 } else { sent == wanted.len() });
    }
}

#[test]
fn data_that_does_not_compress_is_left_as_it_is() {
    let tree = Tree::of(&[&random("a", 500_000)]);
    assert_eq!(tree.pack(&[0..tree.catalog.chunk_count()], true).row.compressed, None);
}

#[test]
fn rows_and_frames_that_lie_are_refused() {
    let tree = Tree::of(&[&text("a", 4_190_000), &text("b", 100_000)]);
    let (catalog, count) = (&tree.catalog, tree.catalog.chunk_count());
    let (plain, packed) = (tree.pack(&[0..2], false).row, tree.pack(&[0..2], true));
    for chunks in [vec![], vec![1..2, 0..1], vec![0..2, 1..2], vec![2..2], vec![0..count + 1], vec![0..count]]
    {
        assert!(Row { chunks, ..packed.row.clone() }.check(catalog).is_err());
    }
    assert!(Row { len: plain.len + 1, ..plain.clone() }.check(catalog).is_err());
    assert!(Row { len: 2 << 20, ..packed.row.clone() }.check(catalog).is_err());

    let bytes = tree.bytes(&plain.chunks);
    assert!(!plain.matches(catalog, &bytes[1..]) && !plain.matches(catalog, &[&bytes[..], b"x"].concat()));
    // The frame expands to more than the row's chunks, to less, and to others.
    for chunks in [vec![0..1], vec![0..3], vec![1..4]] {
        assert!(
            Row { chunks, ..packed.row.clone() }.expand(catalog, packed.frame.as_ref().unwrap()).is_err()
        );
    }
}
