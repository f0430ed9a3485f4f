//! The formats of packed transfers: a log that a source may have filled with lies, and a saved scan.

use std::{convert::Infallible, ops::Range, sync::Arc};

use ratecast_content::{
    Attributes, Catalog, Chunk, ChunkSize, OutlineBuilder, OutlineReader, Row, Span,
    log::{self, Record},
    pack,
    scans::{ScanReader, ScanWriter, Scanned, Stamp},
};
use ratecast_wire::{
    codec,
    manifest::{Entry, Kind, Mtime},
};

use crate::{
    Target,
    script::{self, step},
};

/// Whatever is accepted must lie within the files, and a block may open only to the chunks that it names.
pub const PACK: Target = Target { check: check_pack, seeds: pack_seeds };
/// A file that is read back must be written the same way again.
pub const SCAN: Target = Target { check: check_scan, seeds: scan_seeds };

/// The steps' bodies are not compressed, or hardly any mutation would get past zstd.
const OUTLINE_PART: u8 = 0;
const RECORD: u8 = 1;
const FRAME: u8 = 2;

const TEXT: [u8; 200] = [b'a'; 200];

fn compress(bytes: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(bytes, 1).expect("any bytes can be compressed")
}

fn check_pack(input: &[u8]) -> bool {
    let _ = log::open(input);
    let mut reader = OutlineReader::default();
    let mut parts = script::steps(input).filter(|&(action, _)| action == OUTLINE_PART);
    let Ok(outline) =
        parts.try_for_each(|(_, part)| reader.push(&compress(part))).and_then(|()| reader.finish())
    else {
        return false;
    };
    let (catalog, mut rows) = (Catalog::new(Arc::new(outline)), Vec::<Row>::new());
    for (action, body) in script::steps(input) {
        match (action, log::open(&[&[0; 64][..], &[1], &compress(body)].concat())) {
            (RECORD, Ok(Record::Spans(spans))) if catalog.append(&spans).is_err() => return false,
            (RECORD, Ok(Record::Rows(more))) => {
                rows.extend(more.into_iter().filter(|row| row.check(&catalog).is_ok()))
            }
            (FRAME, _) => {
                let opened = rows.iter().filter_map(|row| Some((row, row.expand(&catalog, body).ok()?)));
                opened.for_each(|(row, data)| assert_eq!(data.len(), row.expanded_len(&catalog)));
                rows.iter()
                    .for_each(|row| assert!(!row.matches(&catalog, body) || body.len() == row.len as usize));
            }
            _ => {}
        }
    }
    let outline = catalog.outline();
    for placed in catalog.spans(0..u64::MAX) {
        assert!(placed.offset + placed.span.size() <= outline.listing().entry(placed.entry).size());
        assert_eq!(outline.same_as(placed.entry), None);
    }
    !rows.is_empty()
}

fn pack_seeds() -> Vec<Vec<u8>> {
    let mut builder = OutlineBuilder::default();
    let attributes = Attributes { uid: 1, gid: 2, extended: vec![("user.a".into(), "b".into())] };
    let file = Kind::File { size: 9200 };
    let entries = [(0, "t", Kind::Folder, None), (1, "a", file, None), (1, "b", file, Some(1))];
    for (depth, name, kind, same_as) in entries {
        let entry = Entry { depth, name: name.as_bytes(), kind, mode: 0o755, mtime: Mtime::default() };
        builder.push(&entry, same_as, Some(&attributes)).expect("the entries are in order");
    }
    let catalog = Catalog::new(Arc::new(builder.finish(vec!["*.o".into()]).expect("the seed is sound")));
    let spans = vec![Span::Zeros(9000), Span::Data(Chunk::of(&TEXT))];
    catalog.append(&spans).expect("the spans fill the file");
    let part =
        catalog.outline().parts().flat_map(|part| zstd::decode_all(&part[..])).flatten().collect::<Vec<_>>();
    let seed = |may_compress| {
        let read = |_: Range<u32>, buffer: &mut Vec<u8>| {
            buffer.extend(TEXT);
            Ok::<_, Infallible>(())
        };
        let Ok(packed) = pack(&catalog, std::slice::from_ref(&(0..1)), may_compress, &mut Vec::new(), read);
        let records = [Record::Spans(spans.clone()), Record::Rows(vec![packed.row])];
        let records = records.map(|record| step(RECORD, &codec::encode(&record))).concat();
        [step(OUTLINE_PART, &part), records, step(FRAME, &packed.frame.unwrap_or(TEXT.into()))].concat()
    };
    vec![seed(false), seed(true)]
}

fn check_scan(input: &[u8]) -> bool {
    let Some(reader) = ScanReader::new(input) else { return false };
    let size = reader.chunk_size();
    // The checksum keeps mutations out of a record, so the input is also given one of its own.
    let body = &input[input.len().min(29)..];
    let mended =
        [&input[..17], &(body.len() as u32).to_le_bytes(), &blake3::hash(body).as_bytes()[..8], body]
            .concat();
    let files: Vec<Scanned> =
        reader.chain(ScanReader::new(&mended[..]).into_iter().flatten()).map(|(_, file)| file).collect();
    let again = write_scan(size, &files);
    assert!(
        ScanReader::new(&again[..]).into_iter().flatten().map(|(_, file)| file).eq(files.iter().cloned())
    );
    !files.is_empty()
}

fn write_scan(size: ChunkSize, files: &[Scanned]) -> Vec<u8> {
    let mut writer = ScanWriter::new(Vec::new(), size).expect("a Vec accepts every write");
    files.iter().for_each(|file| writer.push(file).expect("a Vec accepts every write"));
    writer.into_inner()
}

fn scan_seeds() -> Vec<Vec<u8>> {
    let stamp = Some(Stamp { size: 209, inode: 2, changed: 3, modified: -4 });
    let file =
        Scanned { path: "a/b".into(), stamp, spans: vec![Span::Zeros(9), Span::Data(Chunk::of(&TEXT))] };
    vec![write_scan(ChunkSize::for_tree(0), &[file])]
}
