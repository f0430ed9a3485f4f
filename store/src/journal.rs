//! The append-only record of which blocks and symbols a partial download holds.
//!
//! It only says where to look: whatever it names is hashed again on resume. So it is never synced, and a
//! record that is torn, damaged or lost costs a fetch and nothing else. Records have one length, so damage to
//! one does not hide the next.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    os::unix::fs::FileExt,
    sync::{Mutex, PoisonError},
};

use ratecast_proto::Geometry;
use rustix::fs::OFlags;

use crate::{SavedRun, sys};

pub(crate) const FILE: &str = "journal";
const REPLACEMENT: &str = "journal.new";

pub(crate) const RECORD_LEN: usize = 32;
const BODY_LEN: usize = 24;
/// The first record, and the key of every checksum, so that no record of another version passes.
const HEADER: &[u8; RECORD_LEN] = b"ratecast journal, version 1    \n";
/// The most runs that a resume keeps. They take about 60 bytes each.
const MAX_RUNS: usize = 1 << 19;

/// The start of a BLAKE3 hash.
pub(crate) type Digest = [u8; 8];

pub(crate) fn digest(data: &[u8]) -> Digest {
    shorten(blake3::hash(data))
}

fn shorten(hash: blake3::Hash) -> Digest {
    std::array::from_fn(|at| hash.as_bytes()[at])
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    /// The block is whole, and its runs are gone.
    Written(u32),
    /// Symbols with this digest were saved.
    Saved(SavedRun, Digest),
    /// Nothing of the block is kept.
    Forgotten(u32),
}

impl Record {
    pub(crate) fn encode(&self) -> [u8; RECORD_LEN] {
        let bare = |block| SavedRun { block, slot: 0, first_id: 0, count: 0, first_hand: false };
        let (kind, run, digest) = match *self {
            Self::Written(block) => (1u16, bare(block), Digest::default()),
            Self::Forgotten(block) => (2, bare(block), Digest::default()),
            Self::Saved(run, digest) => (3, run, digest),
        };
        let mut bytes = [0; RECORD_LEN];
        let fields = [kind, run.first_hand.into(), run.slot as u16, run.count as u16];
        bytes[..8].copy_from_slice(fields.map(u16::to_le_bytes).as_flattened());
        bytes[8..16].copy_from_slice([run.block, run.first_id].map(u32::to_le_bytes).as_flattened());
        bytes[16..BODY_LEN].copy_from_slice(&digest);
        seal(&mut bytes);
        bytes
    }

    pub(crate) fn decode(bytes: &[u8; RECORD_LEN]) -> Option<Self> {
        let short = |at: usize| u32::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
        let long = |at: usize| short(at) | short(at + 2) << 16;
        let run = SavedRun {
            block: long(8),
            slot: short(4),
            first_id: long(12),
            count: short(6),
            first_hand: short(2) == 1,
        };
        match short(0) {
            _ if bytes[BODY_LEN..] != checksum(bytes) => None,
            1 => Some(Self::Written(run.block)),
            2 => Some(Self::Forgotten(run.block)),
            3 => Some(Self::Saved(run, std::array::from_fn(|at| bytes[16 + at]))),
            _ => None,
        }
    }
}

fn checksum(record: &[u8; RECORD_LEN]) -> Digest {
    shorten(blake3::keyed_hash(HEADER, &record[..BODY_LEN]))
}

fn seal(record: &mut [u8; RECORD_LEN]) {
    let checksum = checksum(record);
    record[BODY_LEN..].copy_from_slice(&checksum);
}

/// What a journal's records add up to. Runs are in range, apart, and only in blocks that are not written.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Holdings {
    pub(crate) written: BTreeSet<u32>,
    /// By block and slot.
    pub(crate) runs: BTreeMap<(u32, u32), (SavedRun, Digest)>,
}

impl Holdings {
    /// Reads the journal in `partial`. One that is missing or unreadable holds nothing.
    pub(crate) fn load(partial: &File, geometry: Geometry) -> Self {
        let file = sys::open(partial, FILE, OFlags::RDONLY);
        file.map(|file| Self::replay(BufReader::new(file), geometry)).unwrap_or_default()
    }

    fn replay(mut journal: impl Read, geometry: Geometry) -> Self {
        let mut holdings = Self::default();
        let mut bytes = [0; RECORD_LEN];
        while journal.read_exact(&mut bytes).is_ok() {
            match Record::decode(&bytes) {
                Some(Record::Written(block)) if block < geometry.blocks() => {
                    holdings.drop_runs(block, 0, u32::MAX);
                    holdings.written.insert(block);
                }
                Some(Record::Forgotten(block)) => {
                    holdings.drop_runs(block, 0, u32::MAX);
                    holdings.written.remove(&block);
                }
                Some(Record::Saved(run, digest)) if run.fits(geometry) => {
                    holdings.drop_runs(run.block, run.slot, run.slot + run.count);
                    holdings.written.remove(&run.block);
                    if holdings.runs.len() < MAX_RUNS {
                        holdings.runs.insert((run.block, run.slot), (run, digest));
                    }
                }
                _ => {}
            }
        }
        holdings
    }

    /// Drops the runs that touch slots `start..end` of `block`.
    fn drop_runs(&mut self, block: u32, start: u32, end: u32) {
        while let Some((&key, (run, _))) = self.runs.range((block, 0)..(block, end)).next_back()
            && run.slot + run.count > start
        {
            self.runs.remove(&key);
        }
    }
}

/// A journal open for appending.
pub(crate) struct Journal {
    file: File,
    /// Moves only after a whole append, so that a failed one leaves later records aligned.
    end: Mutex<u64>,
}

impl Journal {
    /// Replaces the journal in `partial`, in one step, by the shortest one that gives `holdings`.
    pub(crate) fn create(partial: &File, holdings: &Holdings) -> io::Result<Self> {
        let file = sys::create(partial, REPLACEMENT)?;
        let mut writer = BufWriter::new(&file);
        writer.write_all(HEADER)?;
        let written = holdings.written.iter().map(|&block| Record::Written(block));
        for record in written.chain(holdings.runs.values().map(|&(run, digest)| Record::Saved(run, digest))) {
            writer.write_all(&record.encode())?;
        }
        writer.into_inner().map_err(io::IntoInnerError::into_error)?;
        rustix::fs::renameat(partial, REPLACEMENT, partial, FILE)?;
        Ok(Self { end: Mutex::new(file.metadata()?.len()), file })
    }

    pub(crate) fn append(&self, records: &[Record]) -> io::Result<()> {
        let bytes: Vec<_> = records.iter().flat_map(Record::encode).collect();
        let mut end = self.end.lock().unwrap_or_else(PoisonError::into_inner);
        self.file.write_all_at(&bytes, *end)?;
        *end += bytes.len() as u64;
        Ok(())
    }
}

/// Parses arbitrary `bytes` as a journal, as they are and with their checksums mended.
///
/// # Panics
///
/// If the parser lets through something that a resume must never return.
pub fn fuzz_journal(bytes: &[u8]) {
    let geometry = Geometry::new(1000, 8, 16).expect("the geometry is within the limits");
    let mut mended = bytes.to_vec();
    mended.as_chunks_mut().0.iter_mut().for_each(seal);
    for journal in [bytes, &mended] {
        let holdings = Holdings::replay(journal, geometry);
        assert!(holdings.written.iter().all(|&block| block < geometry.blocks()));
        let mut free_from = (0, 0);
        for (run, _) in holdings.runs.values() {
            assert!(run.count > 0 && run.slot + run.count <= geometry.symbols(run.block));
            assert!((run.block, run.slot) >= free_from && !holdings.written.contains(&run.block));
            free_from = (run.block, run.slot + run.count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replay(bytes: &[u8]) -> Holdings {
        Holdings::replay(bytes, Geometry::new(1000, 8, 16).unwrap())
    }

    fn encode(records: &[Record]) -> Vec<u8> {
        HEADER.iter().copied().chain(records.iter().flat_map(Record::encode)).collect()
    }

    fn random_records(rng: &mut fastrand::Rng) -> Vec<Record> {
        let record = |_| {
            let (block, slot, count) = (rng.u32(..10), rng.u32(..18), rng.u32(..6));
            let run = SavedRun { block, slot, first_id: rng.u32(..=1 << 24), count, first_hand: rng.bool() };
            match rng.u8(..10) {
                0 => Record::Written(block),
                1 => Record::Forgotten(block),
                _ => Record::Saved(run, rng.u64(..).to_le_bytes()),
            }
        };
        (0..60).map(record).collect()
    }

    #[test]
    fn later_records_win() {
        let saved = |block, slot, count| {
            Record::Saved(SavedRun { block, slot, first_id: 20, count, first_hand: true }, [7; 8])
        };
        let first = [saved(0, 0, 2), saved(0, 2, 2), saved(0, 4, 2), saved(1, 0, 1), saved(2, 0, 1)];
        let then = [saved(0, 3, 2), Record::Written(1), Record::Written(3), Record::Forgotten(3)];
        let holdings = replay(&encode(&[&first[..], &then].concat()));
        assert_eq!(Vec::from_iter(holdings.written), [1]);
        assert_eq!(Vec::from_iter(holdings.runs.into_keys()), [(0, 0), (0, 3), (2, 0)]);
    }

    #[test]
    fn damage_costs_only_the_record_that_it_hits() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut records = random_records(rng);
            assert!(records.iter().all(|record| Record::decode(&record.encode()) == Some(*record)));
            let mut bytes = encode(&records);
            let hit = rng.usize(..records.len() - 1);
            bytes[(hit + 1) * RECORD_LEN + rng.usize(..RECORD_LEN)] ^= rng.u8(1..);
            bytes[rng.usize(..RECORD_LEN)] ^= 1;
            bytes.truncate(bytes.len() - rng.usize(1..RECORD_LEN));
            records.remove(hit);
            records.pop();
            assert_eq!(replay(&bytes), replay(&encode(&records)), "seed {seed}");
        }
    }

    #[test]
    fn runs_are_in_range_and_apart_whatever_the_bytes() {
        for seed in 0..1000 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut bytes = encode(&random_records(rng));
            for _ in 0..rng.usize(..200) {
                let at = rng.usize(..bytes.len());
                bytes[at] = [0, 1, 255, rng.u8(..)][rng.usize(..4)];
            }
            fuzz_journal(&bytes);
        }
    }
}
