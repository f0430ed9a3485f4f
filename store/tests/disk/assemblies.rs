//! Copies that are put together from chunks: what is reused, what is staged, and what is kept of them.

use std::{
    fs::{self, File},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    sync::Arc,
};

use ratecast_content::{Catalog, Span};
use ratecast_store::{Assembly, Options, OutputDir, Published, Source, SourceOptions, StoreError, verify};

use crate::{
    file_systems::{shell, under},
    support::*,
};

const MB: usize = 1 << 20;
/// The longest chunk of a small tree.
const CHUNK: u64 = 64 << 10;

/// A source and one peer's assembly of it, with the test as the network.
pub(crate) struct Sending {
    source: Source,
    catalog: Arc<Catalog>,
    pub(crate) assembly: Assembly,
    lacking: Vec<Range<u32>>,
}

impl Sending {
    /// Leaves out `saves`, and absorbs the catalog a few spans at a time so that files straddle the parts.
    pub(crate) fn start(path: &Path, output: &OutputDir, options: Options) -> Result<Self, StoreError> {
        let wanted =
            SourceOptions { excludes: vec!["saves/".into()], archive: options.archive, ..Default::default() };
        let source = Source::open(path, &wanted, &|_, _| true)?;
        let catalog = Arc::new(Catalog::new(source.outline().clone()));
        let (assembly, mut lacking) = (output.assemble(catalog.clone(), [1; 32], options)?, Vec::new());
        while !catalog.is_complete() {
            for spans in source.next_spans()?.chunks(7) {
                let known = catalog.append(spans).expect("the spans fit");
                lacking.extend_from_slice(assembly.absorb(known)?.ranges());
            }
        }
        Ok(Self { source, catalog, assembly, lacking })
    }

    fn lacking_bytes(&self) -> u64 {
        self.lacking.iter().map(|chunks| self.catalog.bytes_in(chunks.clone())).sum()
    }

    fn chunks(&self, chunks: Range<u32>) -> Vec<u8> {
        let mut data = Vec::new();
        for part in self.catalog.locate(chunks) {
            self.source.read(part, &mut data).expect("the source is unchanged");
        }
        data
    }

    /// Writes what is lacking, last first.
    fn fill(&self) {
        for chunks in self.lacking.iter().rev() {
            self.assembly
                .write_chunks(chunks.clone(), &self.chunks(chunks.clone()))
                .expect("the chunks are written");
        }
    }

    #[track_caller]
    fn check_chunks(&self) {
        let (all, mut held) = (0..self.catalog.chunk_count(), Vec::new());
        self.assembly.read_chunks(all.clone(), &mut held).expect("the chunks are held");
        assert!(held == self.chunks(all));
    }
}

/// Returns the copy, and the bytes that had to be sent.
#[track_caller]
pub(crate) fn deliver(path: &Path, output: &OutputDir, options: Options) -> (Published, u64) {
    let sending = Sending::start(path, output, options).expect("the assembly begins");
    sending.fill();
    sending.check_chunks();
    let published = sending.assembly.publish().expect("the copy is published");
    sending.check_chunks();
    assert_eq!(verify(&published.path).expect("a record").differences, []);
    (published, sending.lacking_bytes())
}

/// Overwrites, checks that the copy is exact and that nothing is left over, and returns the bytes that were sent.
#[track_caller]
fn update(scratch: &Scratch, name: &str) -> u64 {
    let (published, sent) = deliver(&scratch.path(name), &scratch.output, OVERWRITE);
    assert_eq!(snapshot(&published.path), snapshot(&scratch.path(name)));
    assert_eq!((published.set_aside, scratch.partials()), (None, Vec::new()));
    sent
}

fn inode(scratch: &Scratch, path: &str) -> u64 {
    scratch.path(path).metadata().expect("the path exists").ino()
}

#[test]
fn a_first_copy_gets_each_chunk_once_and_keeps_holes_and_links() {
    let scratch = Scratch::on_disk();
    scratch.tree();
    scratch.write("tree/twin", noise(3, 3 * BLOCK));
    shell(&scratch.path("tree"), "ln big second; ln empty void; truncate -s 9M image");
    let image = File::options().write(true).open(scratch.path("tree/image")).unwrap();
    image.write_all_at(&noise(5, 100), 4 * MB as u64).unwrap();

    assert!(Sending::start(&scratch.path("tree"), &scratch.output, HELPER).unwrap().assembly.starts_empty());
    assert!(scratch.partials().is_empty());
    assert!(update(&scratch, "tree") <= 3 * BLOCK as u64 + 1933 + CHUNK);
    assert!(scratch.path("out/tree/image").metadata().unwrap().blocks() * 512 < CHUNK / 2);
    assert_eq!(inode(&scratch, "out/tree/big"), inode(&scratch, "out/tree/second"));
    assert_eq!(inode(&scratch, "out/tree/empty"), inode(&scratch, "out/tree/void"));
    assert_ne!(inode(&scratch, "out/tree/big"), inode(&scratch, "out/tree/twin"));
    assert!(deliver(&scratch.path("tree"), &scratch.output, PLAIN).0.unchanged);

    shell(&scratch.path(""), "mkdir hollow; touch nothing; truncate -s 1M zeros");
    assert_eq!(["hollow", "nothing", "zeros"].map(|name| update(&scratch, name)), [0; 3]);
}

#[test]
fn an_update_needs_only_what_changed_and_shares_the_files_that_did_not() {
    // The old copy came by a catalog, and has a saved scan, or by a manifest, and has to be read.
    for has_scan in [true, false] {
        let scratch = Scratch::new();
        for (seed, name) in (0..).zip(["edited", "moved", "same", "touched"]) {
            scratch.write(format!("app/{name}"), noise(seed, MB));
        }
        match has_scan {
            true => _ = update(&scratch, "app"),
            false => _ = scratch.receive(&scan(&scratch.path("app")), PLAIN),
        }
        let inodes = || ["same", "touched"].map(|name| inode(&scratch, &format!("out/app/{name}")));
        let (old_inodes, old) = (inodes(), snapshot(&scratch.path("out/app")));
        corrupt(&scratch.path("app/edited"), MB - 1);
        scratch.write("app/shifted", [b"inserted", &noise(1, MB)[..]].concat());
        shell(&scratch.path("app"), "rm moved; touch -d @5 touched");

        let sending = Sending::start(&scratch.path("app"), &scratch.output, OVERWRITE).unwrap();
        assert!(!sending.assembly.starts_empty() && (1..=3 * CHUNK).contains(&sending.lacking_bytes()));
        sending.fill();
        assert_eq!(snapshot(&scratch.path("out/app")), old);
        drop(sending);
        assert_eq!((update(&scratch, "app"), inodes()), (0, old_inodes));
    }
}

#[test]
fn chunks_come_from_other_copies_and_from_partial_data_of_either_kind() {
    let scratch = Scratch::new();
    scratch.write("one", noise(1, MB));
    scratch.write("two/inside", noise(1, MB));
    assert_eq!([update(&scratch, "one"), update(&scratch, "two")], [MB as u64, 0]);

    let plain = scan(&scratch.write("three", noise(2, 4 * BLOCK)));
    write_blocks(&plain, &scratch.begin(&plain, PLAIN).0, [0, 1, 2]);
    let sending = Sending::start(&scratch.path("three"), &scratch.output, PLAIN).unwrap();
    assert!(sending.lacking_bytes() <= BLOCK as u64 + CHUNK);
    sending.fill();
    drop(sending);
    scratch.write("three", [b"new", &noise(2, 4 * BLOCK)[..]].concat());
    assert!(update(&scratch, "three") <= 2 * CHUNK);
}

#[test]
fn a_resume_trusts_nothing_that_is_staged() {
    let scratch = Scratch::new();
    let path = scratch.write("app/file", noise(1, MB));
    let sending = Sending::start(&scratch.path("app"), &scratch.output, PLAIN).unwrap();
    assert!(matches!(sending.assembly.publish(), Err(StoreError::Misuse { .. })));
    sending.fill();
    // The outline stays the same, and stale bytes lie where zeros are now due.
    let file = File::options().write(true).open(&path).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(&[0; BLOCK], 100_000).and_then(|()| file.write_all_at(&[0; 9000], 700_000)).unwrap();
    file.set_modified(modified).unwrap();
    corrupt(&scratch.partials()[0].join("data/file"), MB - 1);
    assert!((1..=6 * CHUNK).contains(&update(&scratch, "app")));
    assert!(matches!(sending.assembly.write_chunks(0..0, &[]), Err(StoreError::Misuse { .. })));
}

#[test]
fn an_identical_target_is_neither_staged_nor_read_unless_stamps_are_distrusted() {
    let scratch = Scratch::new();
    scratch.write("app/file", noise(1, MB));
    update(&scratch, "app");
    scratch.write("app/new", "the next version shares the file");
    update(&scratch, "app");
    let source = Source::open(&scratch.path("app"), &SourceOptions::default(), &|_, _| true).unwrap();
    let spans: Vec<Span> =
        std::iter::from_fn(|| source.next_spans().ok().filter(|spans| !spans.is_empty())).flatten().collect();
    let bytes_read = || -> u64 {
        let io = fs::read_to_string("/proc/thread-self/io").unwrap();
        io.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
    };
    for checksum in [false, true, false] {
        let (catalog, before) = (Arc::new(Catalog::new(source.outline().clone())), bytes_read());
        let assembly =
            scratch.output.assemble(catalog.clone(), [1; 32], Options { checksum, ..PLAIN }).unwrap();
        assert!(assembly.absorb(catalog.append(&spans).unwrap()).unwrap().is_empty());
        assert!(scratch.partials().is_empty() && assembly.publish().unwrap().unchanged);
        assert_eq!(bytes_read() - before >= MB as u64, checksum);
    }

    shell(&scratch.path("app"), "touch -d @7 file .");
    assert_eq!(update(&scratch, "app"), 0);
    corrupt(&scratch.path("out/app/file"), MB - 1);
    assert_eq!(
        verify(&scratch.path("out/app")).unwrap().differences[0].to_string(),
        "app/file: content differs"
    );
    let error = Sending::start(&scratch.path("app"), &scratch.output, PLAIN).err().unwrap();
    assert!(
        error.to_string().contains("app/file: content differs") && scratch.partials().is_empty(),
        "{error}"
    );
    assert_eq!(deliver(&scratch.path("app"), &scratch.output, OVERWRITE).0.set_aside.unwrap().entries, 1);
}

#[test]
fn a_file_that_is_edited_after_it_was_matched_is_neither_published_nor_lost() {
    for differs in [false, true] {
        let scratch = Scratch::new();
        scratch.write("app/file", "sent");
        update(&scratch, "app");
        if differs {
            scratch.write("app/new", "new");
        }
        let sending = Sending::start(&scratch.path("app"), &scratch.output, OVERWRITE).unwrap();
        sending.fill();
        scratch.write("out/app/file", "mine");
        assert!(matches!(sending.assembly.publish(), Err(StoreError::TargetChanged { .. })));
        let set_aside = deliver(&scratch.path("app"), &scratch.output, OVERWRITE).0.set_aside.unwrap();
        assert_eq!(fs::read(set_aside.path.join("file")).unwrap(), b"mine");
    }
}

#[test]
fn a_snapshot_made_of_hard_links_is_never_changed_and_links_follow_the_source() {
    let scratch = Scratch::new();
    shell(&scratch.path(""), "mkdir app; cd app; echo 1 >a; ln a b; echo 2 >c; cp -p c d; echo 3 >e");
    update(&scratch, "app");
    shell(&scratch.path(""), "cp -al out/app backup; cd app; rm b; cp -p a b; ln -f c d; touch -d @9 e");
    let backup = snapshot(&scratch.path("backup"));
    assert_eq!(update(&scratch, "app"), 0);
    assert_eq!(snapshot(&scratch.path("backup")), backup);
    assert_ne!(inode(&scratch, "out/app/a"), inode(&scratch, "out/app/b"));
    assert_eq!(inode(&scratch, "out/app/c"), inode(&scratch, "out/app/d"));
}

#[test]
fn excluded_paths_stay_and_make_no_difference() {
    let scratch = Scratch::new();
    scratch.write("app/gone/file", "1");
    update(&scratch, "app");
    let slots = ["out/app/saves/slot", "out/app/gone/saves/slot"].map(|path| scratch.write(path, "precious"));
    assert!(deliver(&scratch.path("app"), &scratch.output, PLAIN).0.unchanged);
    fs::remove_dir_all(scratch.path("app/gone")).unwrap();
    scratch.chmod("app", 0o555);
    for unchanged in [false, true] {
        let (published, _) = deliver(&scratch.path("app"), &scratch.output, OVERWRITE);
        assert_eq!((published.unchanged, published.set_aside), (unchanged, None));
        assert!(slots.iter().all(|slot| slot.exists()) && !scratch.path("out/app/gone/file").exists());
    }
}

#[test]
fn an_archived_copy_gets_owners_setuid_bits_and_extended_attributes() {
    let scratch = Scratch::on_disk();
    let tool = scratch.write("app/tool", "#!/bin/sh\n");
    // Only root may give a file away, and some file systems have no extended attributes.
    let _ = std::os::unix::fs::chown(&tool, Some(4242), Some(4243));
    scratch.chmod("app/tool", 0o6755);
    let facts = |path: &Path| {
        let (metadata, mut value) = (path.metadata().unwrap(), [0; 1]);
        let _ = rustix::fs::getxattr(path, "user.note", &mut value[..]);
        (metadata.uid(), metadata.gid(), metadata.mode(), value)
    };
    deliver(&scratch.path("app"), &scratch.output, PLAIN);
    assert_eq!(facts(&scratch.path("out/app/tool")).2 & 0o7777, 0o755);
    for value in [b"1", b"2"] {
        let _ = rustix::fs::setxattr(&tool, "user.note", value, rustix::fs::XattrFlags::empty());
        assert_eq!(
            deliver(&scratch.path("app"), &scratch.output, Options { archive: true, ..OVERWRITE }).1,
            0
        );
        assert_eq!(facts(&scratch.path("out/app/tool")), facts(&tool));
        assert!(
            deliver(&scratch.path("app"), &scratch.output, Options { archive: true, ..PLAIN }).0.unchanged
        );
    }
}

#[test]
fn the_record_has_fixed_bytes_and_is_mended_or_replaced_by_the_next_delivery() {
    let scratch = Scratch::new();
    let path = scratch.write("file", "data");
    shell(&scratch.path(""), "chmod 644 file; touch -d @1 file");
    update(&scratch, "file");
    let parts = ["catalogs", "scans"].map(|area| scratch.path(format!("out/.ratecast/{area}/file")));
    let hex =
        |path: &Path| String::from_iter(fs::read(path).unwrap().iter().map(|byte| format!("{byte:02x}")));
    let golden = Vec::from_iter(include_str!("record-v1.txt").lines());
    // Another version of zstd may give the outline's parts other bytes, so those are only read back.
    assert_eq!(
        [&hex(&parts[0])[..174], &hex(&parts[1])],
        [&golden[0][..174], golden[1]],
        "{}",
        hex(&parts[0])
    );
    let bytes =
        (0..golden[0].len()).step_by(2).map(|at| u8::from_str_radix(&golden[0][at..at + 2], 16).unwrap());
    fs::write(&parts[0], Vec::from_iter(bytes)).unwrap();
    assert!(verify(&scratch.path("out/file")).unwrap().is_intact());

    for part in &parts {
        corrupt(part, part.metadata().unwrap().len() as usize - 6);
        assert!(matches!(verify(&scratch.path("out/file")), Err(StoreError::NoManifest { .. })));
        assert_eq!(update(&scratch, "file"), 0);
    }
    fs::write(&path, "next").unwrap();
    assert!(verify(&scratch.receive(&scan(&path), OVERWRITE).0).unwrap().is_intact());
    assert!(
        !parts.iter().any(|part| part.exists()) && children(&scratch.path("out/.ratecast/aside")).is_empty()
    );
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn only_what_will_be_written_needs_space() {
    let Some(root) = under(&["unshare", "--mount"], |_| {}) else { return };
    shell(&root, "truncate -s 24M disk; mkfs.ext4 -q -m 0 -O ^has_journal disk; mkdir p app; mount disk p");
    let output = OutputDir::open(&root.join("p")).unwrap();
    shell(&root, "cd app; head -c 15M /dev/urandom >pak; truncate -s 100M image; echo 1 >version");
    deliver(&root.join("app"), &output, PLAIN);
    shell(&root, "echo 2 >app/version");
    assert_eq!(deliver(&root.join("app"), &output, OVERWRITE).1, 2);
    shell(&root, "head -c 15M /dev/urandom >app/more");
    let refused = Sending::start(&root.join("app"), &output, OVERWRITE).err();
    assert!(matches!(refused, Some(StoreError::NoSpace { .. })), "{refused:?}");
    assert!(verify(&root.join("p/app")).unwrap().is_intact());
}
