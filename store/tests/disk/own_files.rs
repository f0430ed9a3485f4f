//! What a peer has of its own in a target survives an overwrite.

use std::{fs, path::PathBuf, time::Duration};

use ratecast_store::{PlainSource, SetAside, verify};

use crate::support::*;

fn overwrite(scratch: &Scratch, source: &PlainSource) -> Option<SetAside> {
    let (download, resumed) = scratch.begin(source, OVERWRITE);
    fill(source, &download, &resumed);
    assert!(verify(&download.publish().expect("the copy is published")).expect("a record").is_intact());
    download.set_aside().cloned()
}

#[test]
fn only_what_ratecast_did_not_deliver_is_set_aside_until_it_expires() {
    // A copy that an earlier release delivered has no stamps, and is read instead.
    for has_stamps in [true, false] {
        let scratch = Scratch::new();
        scratch.receive(&scratch.tree(), PLAIN);
        if !has_stamps {
            fs::remove_dir_all(scratch.path("out/.ratecast/stamps")).unwrap();
        }
        corrupt(&scratch.path("out/tree/b"), 1);
        let edited = fs::read(scratch.path("out/tree/b")).unwrap();
        scratch.write("out/tree/notes/mine", "mine");
        scratch.write("out/tree/next", "both have this");
        scratch.write("out/tree/inner/.ratecast/key", "another peer's");
        fs::create_dir(scratch.path("out/tree/hollow")).unwrap();
        scratch.link("out/tree/shortcut", "a");
        scratch.write("new/tree/next", "both have this");

        let SetAside { path, entries } = overwrite(&scratch, &scan(&scratch.path("new/tree"))).unwrap();
        let expected = ["", "b", "hollow", "notes", "notes/mine", "shortcut"].map(PathBuf::from);
        assert_eq!((Vec::from_iter(snapshot(&path).into_keys()), entries), (expected.into(), 4));
        assert_eq!(fs::read(path.join("b")).unwrap(), edited);
        assert!(scratch.path("out/tree/inner/.ratecast/key").exists());

        scratch.output.remove_abandoned(&[], Duration::from_secs(3600)).unwrap();
        assert!(path.exists());
        scratch.output.remove_abandoned(&[], Duration::ZERO).unwrap();
        assert!(children(&scratch.path("out/.ratecast/aside")).is_empty());
    }
}

#[test]
fn a_single_file_is_set_aside_unless_it_is_as_delivered() {
    let scratch = Scratch::new();
    let version = |text: &str| overwrite(&scratch, &scan(&scratch.write("file", text)));
    scratch.write("out/file", "mine");
    assert_eq!(fs::read(version("1").unwrap().path).unwrap(), b"mine");
    assert_eq!(version("2"), None);
    corrupt(&scratch.path("out/file"), 0);
    assert_eq!(fs::read(version("3").unwrap().path).unwrap(), [!b'2']);
}
