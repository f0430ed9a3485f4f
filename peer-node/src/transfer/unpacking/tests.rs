//! Logs that are signed by the source, and lie.

use std::sync::Arc;

use ratecast_content::{
    Chunk, OutlineBuilder, Row, Span,
    log::{Record, Signer},
};
use ratecast_store::OutputDir;
use ratecast_wire::{
    blocks::BlockIndex,
    control::Content,
    manifest::{Entry, Kind, Mtime},
};

use super::reader::Reader;
use crate::{AssemblyOptions, Download, job::Failure, runtime::plain_folder};

const DATA: &[u8] = b"the one chunk";

/// Reads the outline of a file that holds [`DATA`] and is announced as `size` bytes, and then `records`.
fn read(out: &tempfile::TempDir, size: usize, records: &[Record]) -> Result<Reader, Failure> {
    let kind = Kind::File { size: DATA.len() as u64 };
    let mut builder = OutlineBuilder::default();
    builder.push(&Entry { depth: 0, name: b"f", kind, mode: 0o644, mtime: Mtime::default() }, None, None)?;
    let outline = builder.finish(Vec::new())?;
    let first = Record::Outline { part: outline.parts().next().unwrap().into(), last: true, checksum: false };
    let pieces: Vec<_> =
        [&first].into_iter().chain(records).map(|record| Signer::new(&[1; 32]).seal(0, record)).collect();

    let content =
        Content { id: outline.id(), name: b"f".into(), size: size as u64, manifest_len: 0, packing: None };
    let options = AssemblyOptions { pack: [2; 32], relay_only: false, checksum: false };
    let mut reader =
        Reader::new(Arc::new(plain_folder(OutputDir::open(out.path()).unwrap())), content, options);
    reader.read(&pieces).map(|_| reader)
}

fn spans() -> Record {
    Record::Spans(vec![Span::Data(Chunk::of(DATA))])
}

fn rows(block: &[u8], compressed: bool) -> Record {
    let compressed = compressed.then(|| blake3::hash(block).into());
    Record::Rows(vec![Row { chunks: std::iter::once(0..1).collect(), len: block.len() as u32, compressed }])
}

#[test]
fn a_log_that_contradicts_itself_or_the_plan_is_refused_for_good() {
    let (out, row) = (tempfile::tempdir().unwrap(), rows(DATA, false));
    assert!(read(&out, DATA.len(), &[spans(), row.clone()]).unwrap().totals().is_final());
    for (size, records, cause) in [
        (DATA.len() + 1, vec![], "announced"),
        (DATA.len(), vec![row.clone()], "impossible chunks"),
        (DATA.len(), vec![spans(), spans()], "too many"),
        (DATA.len(), vec![spans(), row.clone(), row], "two blocks"),
    ] {
        let failure = read(&out, size, &records).err().unwrap();
        assert!(failure.to_string().contains(cause) && !failure.is_transient(), "{failure}");
    }
}

#[test]
fn a_block_that_has_its_hash_but_not_its_chunks_never_reaches_the_copy() {
    let (out, frame) = (tempfile::tempdir().unwrap(), b"no zstd frame");
    let reader = read(&out, DATA.len(), &[spans(), rows(frame, true)]).unwrap();
    let blocks = reader.blocks().unwrap();
    assert!(blocks.check_block(BlockIndex(0), frame));
    assert!(!blocks.write_block(BlockIndex(0), frame).unwrap_err().is_transient());
    assert!(blocks.publish().is_err() && !out.path().join("f").exists());
}
