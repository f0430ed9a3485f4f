//! What is sent arrives exactly, and nothing else is touched.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt},
    },
    sync::Arc,
    thread,
    time::{Duration, UNIX_EPOCH},
};

use ratecast_proto::{
    Geometry, Manifest,
    manifest::{Entry, Kind, ListingBuilder, Mtime},
};
use ratecast_store::{StoreError, verify};

use crate::support::*;

/// The manifest of a file of `size` bytes, in which only the last block has a true hash.
fn huge_file(size: u64, last_block: &[u8]) -> Arc<Manifest> {
    let mut builder = ListingBuilder::default();
    let entry =
        Entry { depth: 0, name: b"huge", kind: Kind::File { size }, mode: 0o644, mtime: Mtime::default() };
    builder.push(&entry).expect("one entry");
    let geometry = Geometry::for_size(size).expect("a size within the limit");
    let hashes = vec![Manifest::hash_block(last_block); geometry.blocks() as usize];
    Arc::new(
        builder
            .finish()
            .and_then(|listing| Manifest::new(listing, geometry, [0], &hashes))
            .expect("a manifest"),
    )
}

#[test]
fn sizes_around_a_block_boundary() {
    let scratch = Scratch::on_disk();
    for size in [0, 1, 2 * BLOCK, 2 * BLOCK + 1] {
        let path = scratch.write(format!("size-{size}"), noise(1, size));
        let (copy, _) = scratch.receive(&scan(&path), PLAIN);
        assert_eq!(copy, scratch.path(format!("out/size-{size}")));
        assert_eq!(snapshot(&copy), snapshot(&path));
    }
    assert!(scratch.partials().is_empty());
}

#[test]
fn a_block_past_4_gib_lands_at_its_offset() {
    let scratch = Scratch::new();
    let manifest = huge_file((4 << 30) + 3, b"end");
    let last = manifest.geometry().blocks() - 1;
    scratch.output.begin(manifest.clone(), HELPER).unwrap().0.write_block(last, b"end").unwrap();
    assert_eq!(scratch.output.begin(manifest, HELPER).unwrap().1.blocks, [last]);
    assert_eq!(scratch.partials()[0].join("data").metadata().unwrap().len(), (4 << 30) + 3);
}

#[test]
#[ignore = "writes 4 GiB"]
fn a_file_over_4_gib() {
    let scratch = Scratch::on_disk();
    File::create(scratch.path("huge")).unwrap().write_all_at(b"end", 4 << 30).unwrap();
    let (copy, _) = scratch.receive(&scan(&scratch.path("huge")), PLAIN);
    let mut end = [0; 4];
    assert_eq!(File::open(&copy).unwrap().read_at(&mut end, 4 << 30).unwrap(), 3);
    assert_eq!(&end, b"end\0");
    assert!(verify(&copy).unwrap().is_intact());
}

#[test]
fn a_folder_keeps_its_entries_modes_mtimes_and_names() {
    let scratch = Scratch::on_disk();
    scratch.tree();
    fs::create_dir_all(scratch.path("tree/hollow/inside")).unwrap();
    scratch.link("tree/dangling", "/no/such/place");
    for name in
        [&b"a b"[..], b"new\nline", b"back\\slash", "\u{202e}txt".as_bytes(), b"\xff\xfe", &[b'n'; 255]]
    {
        scratch.write(scratch.path("tree").join(OsStr::from_bytes(name)), name);
    }
    File::open(scratch.path("tree/b")).unwrap().set_modified(UNIX_EPOCH - Duration::new(86_400, 7)).unwrap();
    scratch.chmod("tree/hollow", 0o1777);
    scratch.chmod("tree", 0o550);
    let (copy, _) = scratch.receive(&scan(&scratch.path("tree")), PLAIN);
    assert_eq!(snapshot(&copy), snapshot(&scratch.path("tree")));
    assert!(verify(&copy).unwrap().is_intact());
    assert!(scratch.partials().is_empty());
}

#[test]
fn a_root_may_have_any_name_or_be_an_empty_folder() {
    let scratch = Scratch::new();
    let path = scratch.path(OsStr::from_bytes(&[0xff; 255]));
    fs::create_dir(&path).unwrap();
    let (copy, _) = scratch.receive(&scan(&path), PLAIN);
    assert_eq!((copy.file_name(), snapshot(&copy)), (path.file_name(), snapshot(&path)));
    assert!(verify(&copy).unwrap().is_intact());
}

#[test]
fn setuid_and_setgid_are_dropped() {
    let scratch = Scratch::new();
    scratch.write("tree/tool", "x");
    scratch.chmod("tree/tool", 0o6755);
    let (copy, _) = scratch.receive(&scan(&scratch.path("tree")), PLAIN);
    assert_eq!(copy.join("tool").metadata().unwrap().mode() & 0o7777, 0o755);
}

#[test]
fn small_files_share_blocks_that_threads_write_at_once() {
    let scratch = Scratch::new();
    for number in 0..5000 {
        scratch.write(format!("many/{}/{number}", number % 7), noise(number, 300));
    }
    let source = scan(&scratch.path("many"));
    assert_eq!(source.manifest().geometry().blocks(), 6);
    let (download, _) = scratch.begin(&source, PLAIN);
    thread::scope(|scope| {
        for block in 0..6 {
            let (source, download) = (&source, &download);
            scope.spawn(move || write_blocks(source, download, [block]));
        }
    });
    assert!(!scratch.path("out/many").exists());
    assert_eq!(snapshot(&download.publish().unwrap()), snapshot(&scratch.path("many")));
    assert_eq!(download.read_block(3, Vec::new()).unwrap(), source.read_block(3, Vec::new()).unwrap());
}

#[test]
fn a_transfer_too_large_for_the_disk_is_refused_with_the_figures() {
    let scratch = Scratch::new();
    let disk = rustix::fs::statvfs(scratch.path("out")).unwrap();
    let size = (disk.f_blocks * disk.f_frsize + (1 << 30)).min(Geometry::MAX_SIZE);
    let error = scratch.output.begin(huge_file(size, b""), PLAIN).unwrap_err();
    assert!(
        matches!(error, StoreError::NoSpace { needed, available, .. } if needed >= size && available < size)
    );
    assert!(scratch.partials().is_empty());
}

#[test]
fn links_in_a_manifest_or_planted_in_partial_data_are_never_written_through() {
    let scratch = Scratch::new();
    let victim = scratch.write("outside/run", "precious");
    scratch.tree();
    scratch.link("tree/absolute", &victim);
    scratch.link("tree/relative", "../../outside");
    let source = scan(&scratch.path("tree"));
    drop(scratch.begin(&source, PLAIN));

    let staged = scratch.partials()[0].join("data");
    fs::remove_dir(staged.join("locked")).unwrap();
    std::os::unix::fs::symlink(scratch.path("outside"), staged.join("locked")).unwrap();
    std::os::unix::fs::symlink(&victim, staged.join("a")).unwrap();
    fs::hard_link(&victim, staged.join("b")).unwrap();
    scratch.link("out/tree", scratch.path("outside"));
    let before = snapshot(&scratch.path("outside"));

    let (download, resumed) = scratch.begin(&source, OVERWRITE);
    std::os::unix::fs::symlink(&victim, staged.join("a")).unwrap();
    assert!(download.write_block(0, &source.read_block(0, Vec::new()).unwrap()).is_err());
    fs::remove_file(staged.join("a")).unwrap();
    fill(&source, &download, &resumed);
    assert_eq!(snapshot(&download.publish().unwrap()), snapshot(&scratch.path("tree")));
    assert_eq!(snapshot(&scratch.path("outside")), before);
}

#[test]
fn a_copy_that_lost_a_file_while_staged_is_not_published() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    let (download, resumed) = scratch.begin(&source, PLAIN);
    fill(&source, &download, &resumed);
    fs::remove_file(scratch.partials()[0].join("data/a")).unwrap();
    assert!(matches!(download.publish(), Err(StoreError::Damaged { .. })));
    assert!(!scratch.path("out/tree").exists());
    let (copy, resumed) = scratch.receive(&source, PLAIN);
    assert_eq!((resumed.blocks, snapshot(&copy)), (vec![1, 2, 3], snapshot(&scratch.path("tree"))));
}
