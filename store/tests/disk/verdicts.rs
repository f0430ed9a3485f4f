//! `verify` names exactly what changed.

use std::fs;

use ratecast_store::{StoreError, verify};

use crate::support::*;

#[test]
fn each_difference_is_listed_by_path() {
    type Case = (fn(&Scratch), &'static [&'static str]);
    let cases: [Case; 9] = [
        (|scratch| drop(scratch.write("out/tree/a", noise(1, 700))), &[]),
        (|scratch| corrupt(&scratch.path("out/tree/b"), 5), &["tree/b: content differs"]),
        (|scratch| corrupt(&scratch.path("out/tree/big"), 5), &["tree/big: content differs"]),
        (|scratch| corrupt(&scratch.path("out/tree/big"), BLOCK), &["tree/big: content differs"]),
        (|scratch| drop(scratch.write("out/tree/empty", "x")), &["tree/empty: content differs"]),
        (|scratch| scratch.chmod("out/tree/a", 0o4644), &["tree/a: mode is 4644, not 644"]),
        (
            |scratch| {
                fs::rename(scratch.path("out/tree/a"), scratch.path("out/tree/z\n")).unwrap();
                corrupt(&scratch.path("out/tree/b"), 0);
            },
            &["tree/a: missing", "tree/b: content differs", "tree/z\\n: extra"],
        ),
        (
            |scratch| {
                scratch.chmod("out/tree/locked", 0o755);
                fs::remove_dir_all(scratch.path("out/tree/locked")).unwrap();
                fs::rename(scratch.path("out/tree/link"), scratch.path("out/tree/locked")).unwrap();
                scratch.link("out/tree/link", "b");
            },
            &["tree/link: link target differs", "tree/locked: type differs"],
        ),
        (
            |scratch| fs::rename(scratch.path("out/tree"), scratch.path("out/moved")).unwrap(),
            &["tree: missing"],
        ),
    ];
    for (change, expected) in cases {
        let scratch = Scratch::new();
        let source = scratch.tree();
        scratch.receive(&source, PLAIN);
        change(&scratch);
        let verdict = verify(&scratch.path("out/tree/")).unwrap();
        assert_eq!(Vec::from_iter(verdict.differences.iter().map(ToString::to_string)), expected);
        assert_eq!(
            (verdict.id, verdict.bytes, verdict.entries),
            (source.manifest().id(), 3 * BLOCK as u64 + 1933, 8)
        );
    }
}

#[test]
fn a_missing_or_damaged_manifest_is_an_error_that_receiving_again_mends() {
    let scratch = Scratch::new();
    let source = scan(&scratch.write("file", "data"));
    assert!(matches!(verify(&scratch.path("file")), Err(StoreError::NoManifest { .. })));
    assert!(matches!(verify(&scratch.path("nothing")), Err(StoreError::Io { .. })));

    let (copy, _) = scratch.receive(&source, PLAIN);
    corrupt(&scratch.path("out/.ratecast/manifests/file"), source.manifest().encoded().len() + 31);
    assert!(matches!(verify(&copy), Err(StoreError::NoManifest { .. })));
    scratch.receive(&source, PLAIN);
    assert!(verify(&copy).unwrap().is_intact());
    corrupt(&copy, 0);
    assert_eq!(verify(&copy).unwrap().differences[0].to_string(), "file: content differs");
}
