//! Bytes that every later release must read the same way. Compressors differ, so frames are read and not made.
//!
//! `UPDATE_GOLDEN=1` writes the files of a format that has not been released yet.

use std::{fs, path::Path, sync::Arc};

use ratecast_content::{
    Attributes, Catalog, ChunkSize, Outline, OutlineBuilder, OutlineReader, Row, Span,
    log::{self, Record, Signer},
    scans::{ScanReader, ScanWriter, Scanned, Stamp},
};
use ratecast_proto::manifest::Kind;

use crate::support::{entry, random, spans};

/// The lines of a golden file, which `made` is the present form of.
fn golden(name: &str, made: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/content").join(name);
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        let line =
            |bytes: &Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n";
        fs::write(&path, made.iter().map(line).collect::<String>()).unwrap();
    }
    let byte = |line: &str, at: usize| u8::from_str_radix(&line[2 * at..][..2], 16).unwrap();
    let text = fs::read_to_string(path).unwrap();
    text.lines().map(|line| (0..line.len() / 2).map(|at| byte(line, at)).collect()).collect()
}

fn outline() -> Outline {
    let mut builder = OutlineBuilder::default();
    let attributes = Attributes { uid: 1, gid: 2, extended: vec![("user.a".into(), "b".into())] };
    let file = Kind::File { size: 9003 };
    let entries = [
        (0, "t", Kind::Folder, None),
        (1, "a", file, None),
        (1, "b", file, Some(1)),
        (1, "c", Kind::Symlink { target: b"a" }, None),
    ];
    for (depth, name, kind, same_as) in entries {
        builder.push(&entry(depth, name, kind), same_as, Some(&attributes)).unwrap();
    }
    builder.finish(vec!["*.o".into()]).unwrap()
}

fn file() -> Vec<Span> {
    spans(&[&[0; 9000][..], b"abc"].concat())
}

#[test]
fn cut_points_stay_where_they_are() {
    let lens: Vec<_> =
        spans(&random("golden", 300_000)).iter().map(|span| span.size().to_be_bytes()).collect();
    assert_eq!(golden("cuts-v1.hex", &[lens.concat()]), [lens.concat()]);
}

#[test]
fn a_log_of_version_1_is_read() {
    let (signer, outline) = (Signer::new(&[7; 32]), outline());
    let row = |compressed| Row { chunks: std::iter::once(0..1).collect(), len: 3, compressed };
    let later = [Record::Spans(file()), Record::Rows(vec![row(None), row(Some([9; 32]))])];
    let first = Record::Outline { part: outline.parts().next().unwrap().into(), last: true, checksum: true };
    let catalog = Catalog::new(Arc::new(outline));
    catalog.append(&file()).unwrap();
    let id = catalog.id().unwrap().0.to_vec();
    let pieces =
        (0..).zip([&first].into_iter().chain(&later)).map(|(at, record)| signer.seal(at, record).to_vec());
    let lines = golden("log-v1.hex", &pieces.chain([id.clone()]).collect::<Vec<_>>());

    assert!((0..3).all(|at| log::is_signed(&signer.key(), at, &lines[at as usize])));
    let Ok(Record::Outline { part, last: true, checksum: true }) = log::open(&lines[0]) else {
        panic!("no outline")
    };
    let mut reader = OutlineReader::default();
    reader.push(&part).unwrap();
    assert_eq!(reader.finish().unwrap().id(), catalog.outline().id());
    assert_eq!([&lines[1], &lines[2]].map(|piece| log::open(piece).unwrap()), later);
    assert_eq!(lines[3], id);
}

#[test]
fn a_scan_of_version_1_is_read_up_to_any_damage() {
    let stamp = Some(Stamp { size: 9003, inode: 2, changed: 3, modified: -4 });
    let files = [("a", stamp), ("b/c", None)].map(|(path, stamp)| Scanned {
        path: path.into(),
        stamp,
        spans: file(),
    });
    let mut writer = ScanWriter::new(Vec::new(), ChunkSize::for_tree(0)).unwrap();
    files.iter().for_each(|file| writer.push(file).unwrap());
    let made = [writer.into_inner()];
    assert_eq!(golden("scan-v1.hex", &made), made);

    let read =
        |bytes: &[u8]| ScanReader::new(bytes).into_iter().flatten().map(|(_, file)| file).collect::<Vec<_>>();
    assert_eq!(read(&made[0]), files);
    for at in 0..made[0].len() {
        let mut damaged = made[0].clone();
        damaged[at] ^= 0x41;
        assert!(files[..1].starts_with(&read(&damaged)), "damage at byte {at}");
    }
}
