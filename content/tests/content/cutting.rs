//! Where files are cut.

use std::{cell::Cell, io, ops::ControlFlow};

use ratecast_content::{Chunk, ChunkSize, FileData, Span, cut};

use crate::support::{random, spans};

#[test]
fn spans_cover_any_mix_of_data_and_zeros_exactly() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut data = Vec::new();
        for part in 0..rng.usize(..8) {
            let bits = rng.u32(1..20);
            let len = rng.usize(..1 << bits);
            data.extend(if rng.bool() { vec![0; len] } else { random(&part.to_string(), len) });
        }
        let mut rest = &data[..];
        for span in spans(&data) {
            let bytes = rest.split_off(..span.size() as usize).unwrap();
            match span {
                Span::Zeros(_) => assert!(bytes.iter().all(|&byte| byte == 0)),
                Span::Data(chunk) => assert!(chunk == Chunk::of(bytes) && bytes.len() <= 64 << 10),
            }
            assert!(bytes.len() >= 8 << 10 || rest.is_empty(), "seed {seed}");
        }
        assert!(rest.is_empty());
    }
}

#[test]
fn an_insertion_changes_only_the_chunks_around_it() {
    let old = random("old", 2_000_000);
    let (before, after) = (spans(&old), spans(&[&old[..700_000], b"new", &old[700_000..]].concat()));
    let new = after.iter().filter(|span| !before.contains(span)).count();
    assert!((1..=4).contains(&new), "{new} of {} chunks are new", after.len());
}

#[test]
fn a_hole_is_not_read_and_gives_the_spans_of_written_zeros() {
    struct Sparse(Vec<u8>, Cell<usize>);
    impl FileData for Sparse {
        fn read(&self, offset: u64, len: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
            self.1.set(self.1.get() + len);
            self.0[..].read(offset, len, buffer)
        }

        fn skip_hole(&self, offset: u64) -> u64 {
            if (100_000..20_100_000).contains(&offset) { 20_100_000 } else { offset }
        }
    }
    let file =
        Sparse([random("a", 100_000), vec![0; 20_000_100], random("b", 50_000)].concat(), Cell::new(0));
    let mut found = Vec::new();
    let keep = |span| {
        found.push(span);
        ControlFlow::Continue(())
    };
    assert!(cut(ChunkSize::for_tree(0), &file, 0..file.0.len() as u64, &mut Vec::new(), keep).is_ok());
    assert_eq!(found, spans(&file.0));
    assert!(file.1.get() < 1 << 20);
}

#[test]
fn the_longest_chunk_fits_a_block_at_every_size() {
    for size in (10..=43).flat_map(|log| [1 << log, (1 << log) - 1, (1_u64 << log) / 2 + (1 << 22)]) {
        let block = ratecast_proto::Geometry::for_size(size).unwrap().full_block_len();
        assert!(ChunkSize::for_tree(size).max_len() <= block, "at {size} bytes");
    }
}
