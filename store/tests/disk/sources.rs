//! What a path means as a source, and what happens when it cannot be read or does not hold still.

use std::{fs, os::unix::net::UnixListener, path::Path, sync::Mutex};

use ratecast_store::{PlainSource, Source, SourceOptions, StoreError};
use rustix::fs::{CWD, FileType, Mode};

use crate::support::*;

fn paths(source: &PlainSource) -> Vec<String> {
    let listing = source.manifest().listing();
    (1..listing.count()).map(|entry| String::from_utf8_lossy(&listing.path(entry)).into()).collect()
}

fn refusal(path: &Path) -> String {
    PlainSource::scan(path, &[], &|_, _| true).expect_err("the scan fails").to_string()
}

fn make_fifo(path: &Path) {
    rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::RWXU, 0).expect("a free name");
}

#[test]
fn every_spelling_of_a_path_gives_the_same_manifest() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    for spelling in ["tree", "tree/", "tree/.", "tree/locked/.."] {
        assert_eq!(scan(&scratch.path(spelling)).manifest(), source.manifest(), "{spelling}");
    }
    let here = PlainSource::scan(Path::new("."), &["*".into()], &|_, _| true).unwrap();
    assert_eq!(
        here.manifest().name(),
        std::env::current_dir().unwrap().file_name().unwrap().as_encoded_bytes()
    );
}

#[test]
fn a_symlink_given_as_the_path_is_followed_and_keeps_its_name() {
    let scratch = Scratch::new();
    scratch.tree();
    for (name, target) in [("latest", "tree"), ("one", "tree/big")] {
        scratch.link(name, target);
        let (copy, _) = scratch.receive(&scan(&scratch.path(name)), PLAIN);
        assert_eq!(snapshot(&scratch.path("out").join(name)), snapshot(&scratch.path(target)));
        assert!(!copy.is_symlink());
    }
}

#[test]
fn excluded_paths_state_folders_and_special_files_are_left_out() {
    let scratch = Scratch::new();
    for path in ["a.o", "keep.o", "build/x", "src/build", "src/.ratecast/key", ".ratecast/key"] {
        scratch.write(Path::new("tree").join(path), "x");
    }
    make_fifo(&scratch.path("tree/pi\npe"));
    let _socket = UnixListener::bind(scratch.path("tree/socket")).unwrap();
    let excludes = ["*.o", "!keep.o", "build/"].map(String::from);
    let options = SourceOptions { excludes: excludes.into(), ..SourceOptions::default() };
    let source = Source::open(&scratch.path("tree"), &options, &|_, _| true).unwrap();
    assert_eq!(paths(&source.plain(&|_, _| true).unwrap()), ["keep.o", "src", "src/build"]);
    let tree = scratch.path("tree").display().to_string();
    assert_eq!(source.skipped(), [format!("{tree}/pi\\npe (FIFO)"), format!("{tree}/socket (socket)")]);
}

#[test]
fn what_cannot_be_sent_is_refused_with_its_path() {
    let scratch = Scratch::new();
    assert!(refusal(&scratch.path("no\x1bsuch")).contains("no\\x1bsuch: No such file"));
    assert!(refusal(Path::new("/dev/zero")).contains("zero: it is a socket or a character device"));
    assert!(refusal(&scratch.path("out/.ratecast")).contains("state folder"));
    assert!(refusal(Path::new("/")).contains("has no name"));
    fs::create_dir_all(scratch.path("d/".repeat(258))).unwrap();
    assert!(refusal(&scratch.path("d")).contains("over 256 folders deep"));
}

#[test]
fn an_unreadable_file_or_folder_fails_the_scan() {
    let scratch = Scratch::new();
    scratch.tree();
    for path in ["tree/b", "tree/locked"] {
        scratch.chmod(path, 0);
        if fs::File::open(scratch.path(path)).is_ok() {
            assert_eq!(paths(&scan(&scratch.path("tree"))).len(), 7, "root reads everything");
        } else {
            assert!(refusal(&scratch.path("tree")).contains(&format!("{path}: Permission denied")));
        }
    }
}

#[test]
fn progress_rises_to_the_total_and_can_abort() {
    let scratch = Scratch::new();
    let path = scratch.write("file", noise(1, 3 * BLOCK));
    let seen = Mutex::new(Vec::new());
    let record = |hashed, total| {
        seen.lock().unwrap().push((hashed as usize, total as usize));
        true
    };
    PlainSource::scan(&path, &[], &record).unwrap();
    assert_eq!(seen.into_inner().unwrap(), [1, 2, 3].map(|blocks| (blocks * BLOCK, 3 * BLOCK)));
    assert!(matches!(PlainSource::scan(&path, &[], &|_, _| false), Err(StoreError::Aborted { .. })));
}

#[test]
fn a_block_has_room_for_its_padding() {
    let scratch = Scratch::new();
    let block = scan(&scratch.write("file", "abc")).read_block(0, Vec::new()).unwrap();
    assert!(block == b"abc" && block.capacity() >= SYMBOL);
}

#[test]
fn a_changed_source_is_reported_with_the_path() {
    let changes: [fn(&Path); 4] = [
        |path| fs::write(path, noise(9, 900)).unwrap(),
        |path| fs::write(path, "short").unwrap(),
        |path| fs::remove_file(path).unwrap(),
        |path| fs::remove_file(path).map(|()| make_fifo(path)).unwrap(),
    ];
    for (change, root) in changes.into_iter().flat_map(|change| [(change, "tree"), (change, "tree/b")]) {
        let scratch = Scratch::new();
        scratch.tree();
        let changed = scratch.path("tree/b");
        fs::File::open(&changed).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        let source = scan(&scratch.path(root));
        change(&changed);
        let error = source.read_block(0, Vec::new()).unwrap_err();
        assert!(matches!(&error, StoreError::SourceChanged { path } if *path == changed), "{error}");
        assert!(error.to_string().starts_with("source changed"));
    }
}
