//! The manifest's fixed bytes, its limits, and its parser on hostile input.

use bytes::Bytes;
use ratecast_proto::{
    ContentId, Geometry, Manifest, ManifestError, codec,
    manifest::{Entry, Kind, Listing, ListingBuilder, Mtime},
};

const GOLDEN: &str = include_str!("tree-v1.hex");
const GOLDEN_DATA: &[u8] = b"twenty bytes of data";

fn entry<'a>(depth: usize, name: &'a [u8], kind: Kind<'a>) -> Entry<'a> {
    Entry { depth, name, kind, mode: 0o755, mtime: Mtime { seconds: 1_700_000_000, nanoseconds: 5 } }
}

fn folder(depth: usize, name: &[u8]) -> Entry<'_> {
    entry(depth, name, Kind::Folder)
}

fn file(depth: usize, name: &[u8], size: u64) -> Entry<'_> {
    entry(depth, name, Kind::File { size })
}

fn link<'a>(depth: usize, name: &'a [u8], target: &'a [u8]) -> Entry<'a> {
    entry(depth, name, Kind::Symlink { target })
}

fn list(entries: &[Entry<'_>]) -> Result<Listing, ManifestError> {
    let mut builder = ListingBuilder::default();
    entries.iter().try_for_each(|entry| builder.push(entry))?;
    builder.finish()
}

fn golden_bytes() -> Vec<u8> {
    let digits = GOLDEN.lines().flat_map(|line| line.split_whitespace().take_while(|word| *word != "#"));
    digits.map(|byte| u8::from_str_radix(byte, 16).expect("the fixture is hex")).collect()
}

#[test]
fn version_1_has_fixed_bytes() {
    let before_1970 = Mtime { seconds: -1, nanoseconds: 999_999_999 };
    let entries = [
        folder(0, b"top"),
        file(1, b"a", 3),
        folder(1, b"d"),
        link(2, b"l", b"../a"),
        Entry { mode: 0o4600, mtime: before_1970, ..file(1, b"\xff", 17) },
    ];
    let hashes: Vec<_> = GOLDEN_DATA.chunks(16).map(Manifest::hash_block).collect();
    let geometry = Geometry::new(20, 8, 2).unwrap();
    let built = Manifest::new(list(&entries).unwrap(), geometry, [0, 1, 0, 0, 0x0102], &hashes).unwrap();
    assert_eq!(built.encoded()[..], golden_bytes());

    let manifest = Manifest::decode(golden_bytes().into()).unwrap();
    assert_eq!(manifest.id(), ContentId(*blake3::hash(&golden_bytes()).as_bytes()));
    assert_eq!(ContentId::from_hex(&manifest.id().to_string()), Some(manifest.id()));
    assert!(manifest.listing().entries().map(|(_, entry)| entry).eq(entries));
    assert_eq!((manifest.name(), &manifest.listing().path(3)[..]), (&b"top"[..], &b"d/l"[..]));
    assert_eq!((manifest.geometry(), manifest.fingerprint(4)), (geometry, 0x0102));
}

#[test]
fn only_the_exact_block_passes() {
    let manifest = Manifest::of_bytes(b"f", GOLDEN_DATA, Geometry::new(20, 8, 2).unwrap()).unwrap();
    assert!(manifest.check_block(0, &GOLDEN_DATA[..16]) && manifest.check_block(1, b"data"));
    for (block, data) in [(1, &b"dato"[..]), (1, b"data\0\0\0\0"), (0, b"data"), (2, b""), (u32::MAX, b"")] {
        assert!(!manifest.check_block(block, data));
    }
}

#[test]
fn unsafe_entries_are_refused_with_the_reason() {
    let root = folder(0, b"r");
    let long = [b'x'; 4096];
    let chain = |depth, name| (0..=depth).map(|depth| folder(depth, name)).collect::<Vec<_>>();
    let cases = [
        (vec![folder(0, b"..")], "empty name"),
        (vec![root, folder(1, b"..")], "empty name"),
        (vec![root, folder(1, b".")], "empty name"),
        (vec![root, file(1, b"", 0)], "empty name"),
        (vec![file(0, b"/etc/passwd", 0)], "slash"),
        (vec![root, file(1, b"../x", 0)], "slash"),
        (vec![root, file(1, b"a\0b", 0)], "NUL"),
        (vec![root, file(1, &long[..256], 0)], "255 bytes"),
        (vec![folder(0, b".ratecast")], "state folder"),
        (vec![link(0, b"r", b"/")], "root cannot"),
        (vec![root, folder(0, b"s")], "second root"),
        (vec![file(1, b"a", 0)], "not inside"),
        (vec![root, file(2, b"a", 0)], "not inside"),
        (vec![file(0, b"r", 0), file(1, b"a", 0)], "not inside"),
        (vec![root, link(1, b"l", b"/"), file(2, b"a", 0)], "not inside"),
        (vec![root, link(1, b"a", b"/"), folder(1, b"a")], "twice"),
        (vec![root, folder(1, b"a"), file(2, b"z", 0), link(1, b"a", b"/")], "twice"),
        (vec![root, file(1, b"a", 0), file(1, b"b", 0), file(1, b"a", 0)], "twice"),
        (vec![root, link(1, b"l", b"")], "link target"),
        (vec![root, link(1, b"l", b"a\0")], "link target"),
        (vec![root, link(1, b"l", &long)], "link target"),
        (vec![Entry { mode: 0o10000, ..root }], "mode"),
        (vec![Entry { mtime: Mtime { seconds: 0, nanoseconds: 1_000_000_000 }, ..root }], "mtime"),
        (chain(Manifest::MAX_DEPTH + 1, b"d"), "256 folders"),
        (chain(16, &long[..240]), "4095 bytes"),
        (vec![root, file(1, b"a", 1), file(1, b"b", u64::MAX)], "8 TiB"),
        (vec![], "0 entries"),
    ];
    for (entries, reason) in cases {
        let message = list(&entries).err().map(|error| error.to_string());
        assert!(message.as_ref().is_some_and(|message| message.contains(reason)), "{reason}: {message:?}");
    }
    assert!(list(&chain(Manifest::MAX_DEPTH, b"d")).is_ok() && list(&chain(15, &long[..255])).is_ok());
}

#[test]
fn headers_and_tables_must_agree_with_the_entries() {
    let with = |at: usize, bytes: &[u8]| {
        let mut changed = golden_bytes();
        changed[at..at + bytes.len()].copy_from_slice(bytes);
        Manifest::decode(changed.into()).unwrap_err()
    };
    assert_eq!(with(4, &[2]), ManifestError::Version(2));
    assert_eq!(with(5, &u32::MAX.to_le_bytes()), ManifestError::TooManyEntries);
    assert!(matches!(with(5, &Manifest::MAX_ENTRIES.to_le_bytes()), ManifestError::Malformed(_)));
    let oversized = Bytes::from(vec![0; Manifest::MAX_ENCODED_LEN + 1]);
    assert_eq!(Manifest::decode(oversized), Err(ManifestError::TooLong));
    let mismatch = Manifest::of_bytes(b"f", b"abc", Geometry::for_size(4).unwrap());
    assert_eq!(mismatch, Err(ManifestError::SizeMismatch { files: 3, geometry: 4 }));

    let golden = Bytes::from(golden_bytes());
    assert!((0..golden.len()).all(|len| Manifest::decode(golden.slice(..len)).is_err()));
    assert!(Manifest::decode([&golden[..], &[0]].concat().into()).is_err());
    let endless_name = codec::encode(&(0u8, 0u8, 0u8, 0u8, 0u8, u64::MAX, 0u8));
    assert!(Manifest::decode([&golden[..9], &endless_name, &golden].concat().into()).is_err());
}

#[test]
fn a_hundred_thousand_files_take_a_few_megabytes() {
    let names: Vec<_> = (0..100_000).map(|number| format!("file-{number:06}.dat")).collect();
    let mut entries = vec![folder(0, b"r")];
    entries.extend(names.iter().map(|name| file(1, name.as_bytes(), 10_000)));
    let geometry = Geometry::for_size(1_000_000_000).unwrap();
    let hashes = vec![[0; 32]; geometry.blocks() as usize];
    let manifest = Manifest::new(list(&entries).unwrap(), geometry, vec![0; entries.len()], &hashes).unwrap();
    assert!(manifest.encoded().len() < 4_000_000);
    assert_eq!(manifest.listing().pieces(geometry.block_range(0)).count(), 105);
}

#[test]
fn pieces_are_exactly_the_bytes_of_a_range() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut entries = vec![folder(0, b"r")];
        entries.extend(b"abcdefghij".chunks(1).map(|name| file(1, name, rng.u64(..4) * rng.u64(..9))));
        let stream: Vec<_> = (0..)
            .zip(&entries)
            .flat_map(|(number, entry)| (0..entry.size()).map(move |at| (number, at)))
            .collect();
        let start = rng.usize(..=stream.len());
        let end = rng.usize(start..=stream.len());
        let listing = list(&entries).unwrap();
        let found = listing.pieces(start as u64..end as u64).flat_map(|piece| {
            assert!(piece.len > 0);
            (0..piece.len as u64).map(move |at| (piece.entry, piece.offset + at))
        });
        assert_eq!(found.collect::<Vec<_>>(), stream[start..end], "seed {seed}");
    }
}

#[test]
fn whatever_decodes_has_safe_and_distinct_paths() {
    let (golden, mut accepted) = (golden_bytes(), 0);
    for seed in 0..30_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bytes = golden.clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len() - 64);
            let byte = [0, 1, 2, b'.', b'/', b'a', b'd', 253, rng.u8(..)][rng.usize(..9)];
            match rng.u8(..8) {
                0 => bytes.insert(at, byte),
                1 => drop(bytes.remove(at)),
                _ => bytes[at] = byte,
            }
        }
        let Ok(manifest) = Manifest::decode(bytes.into()) else { continue };
        accepted += 1;
        let listing = manifest.listing();
        let mut kinds = std::collections::BTreeMap::from([(Vec::new(), listing.root().kind)]);
        for (number, entry) in listing.entries().skip(1) {
            let path: Vec<_> = listing.path(number).split(|&byte| byte == b'/').map(Vec::from).collect();
            assert!(path.iter().all(|name| !matches!(&name[..], b"" | b"." | b"..") && !name.contains(&0)));
            assert_eq!(kinds.get(&path[..path.len() - 1]), Some(&Kind::Folder), "seed {seed}");
            assert_eq!(kinds.insert(path, entry.kind), None, "seed {seed}");
        }
        let covered: usize = listing.pieces(0..listing.size()).map(|piece| piece.len).sum();
        assert_eq!(covered as u64, manifest.geometry().size(), "seed {seed}");
    }
    assert!(accepted > 1000, "only {accepted} mutants reached the checks");
}
