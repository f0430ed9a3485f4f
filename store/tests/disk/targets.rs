//! Something already has the transfer's name.

use std::{fs, os::unix::fs::MetadataExt};

use ratecast_store::{StoreError, verify};

use crate::support::*;

#[test]
fn an_identical_target_is_done_without_being_rewritten() {
    let scratch = Scratch::new();
    let source = scan(&scratch.write("file", noise(1, BLOCK + 1)));
    let target = scratch.write("out/file", noise(1, BLOCK + 1));
    let identity = || (target.metadata().unwrap().ino(), snapshot(&target));
    let before = identity();
    for _ in 0..2 {
        let (download, resumed) = scratch.begin(&source, PLAIN);
        assert_eq!((resumed.published, resumed.blocks), (true, vec![0, 1]));
        assert_eq!(download.read_block(1, Vec::new()).unwrap(), source.read_block(1, Vec::new()).unwrap());
        assert_eq!(download.publish().unwrap(), target);
        download.discard().unwrap();
    }
    assert_eq!(identity(), before);
    assert!(verify(&target).unwrap().is_intact() && scratch.partials().is_empty());
}

#[test]
fn a_target_that_differs_is_left_alone_or_replaced_with_reuse() {
    type Case = (fn(&Scratch), &'static str, &'static [u32]);
    let cases: [Case; 5] = [
        (|scratch| corrupt(&scratch.path("out/tree/big"), BLOCK), "tree/big: content differs", &[0, 2, 3]),
        (|scratch| drop(scratch.write("out/tree/c/d", "")), "tree/c: extra", &[0, 1, 2, 3]),
        (|scratch| fs::remove_file(scratch.path("out/tree/a")).unwrap(), "tree/a: missing", &[1, 2, 3]),
        (|scratch| drop(scratch.write("out/tree/b", "shorter")), "tree/b: content differs", &[1, 2, 3]),
        (|scratch| scratch.chmod("out/tree", 0o511), "tree: mode is 511", &[0, 1, 2, 3]),
    ];
    for (change, difference, reused) in cases {
        let scratch = Scratch::new();
        let source = scratch.tree();
        let (target, _) = scratch.receive(&source, PLAIN);
        assert!(scratch.begin(&source, PLAIN).1.published);
        change(&scratch);
        let old = snapshot(&target);

        let error = scratch.output.begin(source.manifest().clone(), PLAIN).unwrap_err();
        assert!(matches!(error, StoreError::TargetDiffers { .. }), "{error}");
        assert!(error.to_string().contains(difference), "{error}");

        let (download, resumed) = scratch.begin(&source, OVERWRITE);
        assert_eq!((resumed.published, &resumed.blocks[..]), (false, reused));
        fill(&source, &download, &resumed);
        assert_eq!(snapshot(&target), old);
        download.publish().unwrap();
        assert_eq!(snapshot(&target), snapshot(&scratch.path("tree")));
        assert!(scratch.partials().is_empty());
    }
}

#[test]
fn files_and_folders_replace_each_other() {
    let scratch = Scratch::new();
    scratch.tree();
    for path in [
        scratch.write("one/tree", "1"),
        scratch.path("tree"),
        scratch.write("two/tree", "2"),
        scratch.path("one/tree"),
    ] {
        let (copy, _) = scratch.receive(&scan(&path), OVERWRITE);
        assert_eq!(snapshot(&copy), snapshot(&path));
        assert!(verify(&copy).unwrap().is_intact());
    }
}

#[test]
fn a_target_that_appears_meanwhile_is_not_clobbered() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    let (download, resumed) = scratch.begin(&source, PLAIN);
    fill(&source, &download, &resumed);
    let target = scratch.write("out/tree", "mine");
    assert!(matches!(download.publish(), Err(StoreError::TargetAppeared { .. })));
    assert_eq!(fs::read(&target).unwrap(), b"mine");

    fs::remove_file(&target).unwrap();
    assert_eq!(scratch.receive(&source, PLAIN).1.blocks, [0, 1, 2, 3]);
    assert_eq!(snapshot(&target), snapshot(&scratch.path("tree")));
}

#[test]
fn a_helper_ignores_the_target_and_never_publishes() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    let target = scratch.write("out/tree", "mine");
    let (download, resumed) = scratch.begin(&source, HELPER);
    fill(&source, &download, &resumed);
    assert_eq!(download.read_block(2, Vec::new()).unwrap(), source.read_block(2, Vec::new()).unwrap());
    assert!(matches!(download.publish(), Err(StoreError::Misuse { .. })));
    download.discard().unwrap();
    assert!(fs::read(target).unwrap() == b"mine" && scratch.partials().is_empty());
}

#[test]
fn other_mtimes_are_set_in_place_by_a_peer_that_may_overwrite() {
    let scratch = Scratch::new();
    let (target, _) = scratch.receive(&scratch.tree(), PLAIN);
    let (before, inode) = (snapshot(&target), target.join("big").metadata().unwrap().ino());
    for path in ["tree/big", "tree/locked", "tree"] {
        fs::File::open(scratch.path(path)).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let source = scan(&scratch.path("tree"));
    assert!(scratch.begin(&source, PLAIN).1.published && snapshot(&target) == before);
    assert!(scratch.begin(&source, OVERWRITE).1.published);
    assert_eq!(snapshot(&target), snapshot(&scratch.path("tree")));
    assert_eq!(target.join("big").metadata().unwrap().ino(), inode);
}

#[test]
fn a_socket_in_the_way_is_refused_before_anything_is_staged() {
    let scratch = Scratch::new();
    let source = scan(&scratch.write("file", "data"));
    let _socket = std::os::unix::net::UnixListener::bind(scratch.path("out/file")).unwrap();
    let error = scratch.output.begin(source.manifest().clone(), OVERWRITE).unwrap_err();
    assert!(matches!(error, StoreError::Irreplaceable { .. }) && scratch.partials().is_empty(), "{error}");
}

#[test]
fn copies_follow_the_path_of_the_output_folder() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    scratch.write("out/.ratecast/key", "key");
    scratch.output.carry("key").unwrap();
    let changes: [&dyn Fn(); 4] = [
        &|| fs::rename(scratch.path("out"), scratch.path("moved")).unwrap(),
        &|| fs::remove_dir_all(scratch.path("out")).unwrap(),
        &|| fs::remove_dir_all(scratch.path("out/.ratecast")).unwrap(),
        &|| {
            fs::rename(scratch.path("out"), scratch.path("other")).unwrap();
            fs::rename(scratch.path("moved"), scratch.path("out")).unwrap();
        },
    ];
    let mut downloads = Vec::new();
    for change in changes {
        let (download, resumed) = scratch.begin(&source, PLAIN);
        fill(&source, &download, &resumed);
        change();
        assert!(matches!(download.publish(), Err(StoreError::OutputMoved { .. })));
        downloads.push(download);
    }
    assert_eq!(snapshot(&scratch.receive(&source, PLAIN).0), snapshot(&scratch.path("tree")));
    assert_eq!(fs::read(scratch.path("other/.ratecast/key")).unwrap(), b"key");
}

#[test]
fn publishing_that_is_called_off_replaces_nothing_and_keeps_every_block() {
    let scratch = Scratch::new();
    let source = scan(&scratch.write("file", noise(1, BLOCK + 1)));
    let target = scratch.write("out/file", "old");
    let (download, resumed) = scratch.begin(&source, OVERWRITE);
    fill(&source, &download, &resumed);
    assert!(matches!(download.publish_while(&|| false), Err(StoreError::Aborted { .. })));
    assert_eq!(fs::read(&target).unwrap(), b"old");

    drop(download);
    assert_eq!(scratch.receive(&source, OVERWRITE).1.blocks, [0, 1]);
    assert_eq!(fs::read(&target).unwrap(), noise(1, BLOCK + 1));
}
