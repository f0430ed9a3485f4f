//! Sending only what peers lack: reuse, compression, holes and hard links.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
};

use ratecast_integration_tests::processes::{Machine, fetched, files, part};

const SIZE: usize = 4_000_000;

/// Writes bytes that compress to about a half.
fn write_text(lab: &Machine, name: &str) {
    lab.file(name, SIZE as u64);
    let text: Vec<u8> = fs::read(lab.path(name)).unwrap().iter().map(|byte| b'a' + byte % 16).collect();
    fs::write(lab.path(name), text).unwrap();
}

#[test]
fn bytes_that_were_inserted_cut_or_moved_cost_only_their_edges() {
    let lab = Machine::loopback();
    lab.file("data", 2 * SIZE as u64);
    let _nodes = [lab.coordinator(""), lab.peer("a", "--overwrite")];
    lab.send("data").report(0);
    let old = fs::read(lab.path("data")).unwrap();
    fs::write(lab.path("data"), [&old[5_000_000..], b"inserted", &old[77..4_000_000]].concat()).unwrap();
    let report = lab.send("data").report(0);
    assert!((1..1_000_000).contains(&fetched(&report, "a")), "{report}");
    assert!(part(&report, "a")["reused_bytes"].as_u64().unwrap() > 6_000_000, "{report}");
    lab.assert_copies("data", &["a"]);
}

#[test]
fn moved_files_and_other_copies_are_reused_and_new_data_crosses_once() {
    let lab = Machine::loopback();
    lab.file("tree/old/large", SIZE as u64);
    let _nodes = [lab.coordinator(""), lab.peer("a", "--overwrite")];
    lab.send("tree").report(0);
    fs::rename(lab.path("tree/old"), lab.path("tree/moved")).unwrap();
    lab.file("tree/new", 500_000);
    fs::copy(lab.path("tree/new"), lab.path("tree/twin")).unwrap();
    assert_eq!(part(&lab.send("tree").report(0), "a")["needed_bytes"], 500_000);
    lab.assert_copies("tree", &["a"]);

    assert_eq!(fetched(&lab.send("tree/moved/large --as other").report(0), "a"), 0);
    files::assert_same(&lab.path("tree/moved/large"), &lab.path("a/other"));
}

#[test]
fn peers_with_different_versions_or_none_share_one_transfer() {
    let lab = Machine::loopback();
    ["tree/one", "tree/two", "tree/three"].iter().for_each(|name| lab.file(name, 1_000_000));
    let _nodes = [lab.coordinator(""), lab.peer("older", "--overwrite"), lab.peer("newer", "--overwrite")];
    lab.send("tree").report(0);
    lab.file("tree/one", 1_000_000);
    lab.send("tree --to newer").report(0);
    lab.file("tree/two", 1_000_000);
    let _empty = lab.peer("empty", "");
    let report = lab.send("tree").report(0);
    for (peer, reused) in [("empty", 0), ("older", 1_000_000), ("newer", 2_000_000)] {
        assert_eq!(part(&report, peer)["reused_bytes"], reused, "{report}");
    }
    lab.assert_copies("tree", &["empty", "older", "newer"]);
}

#[test]
fn text_is_compressed_unless_the_sender_says_never() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", ""), lab.peer("b", "")];
    for (choice, percent) in [("auto", 45..60), ("always", 45..60), ("never", 100..101)] {
        write_text(&lab, choice);
        let report = lab.send(&format!("{choice} --compress {choice}")).report(0);
        let needed = part(&report, "a")["needed_bytes"].as_u64().unwrap();
        assert!(percent.contains(&(100 * needed / SIZE as u64)), "{report}");
        lab.assert_copies(choice, &["a", "b"]);
    }
}

#[test]
fn holes_stay_holes_zeros_are_not_sent_and_hard_links_stay_links() {
    let lab = Machine::loopback();
    lab.file("tree/image", 100_000);
    let image = File::options().write(true).open(lab.path("tree/image")).unwrap();
    image.write_all_at(&vec![0; SIZE], 100_000).unwrap();
    image.write_all_at(b"the end", 100_000_000).unwrap();
    fs::hard_link(lab.path("tree/image"), lab.path("tree/link")).unwrap();
    let _sender = lab.send_alone("tree");
    lab.recv("a", "").exits(0);
    lab.assert_copies("tree", &["a"]);
    let [image, link] = ["a/tree/image", "a/tree/link"].map(|path| fs::metadata(lab.path(path)).unwrap());
    assert!(image.ino() == link.ino() && image.blocks() * 512 < 1_000_000);
}

#[test]
fn an_edit_that_keeps_the_size_and_the_mtime_is_seen_at_both_ends() {
    let lab = Machine::loopback();
    lab.file("data", 500_000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "--overwrite")];
    for edited in ["data", "data", "a/data"] {
        let path = lab.path(edited);
        let mtime = fs::metadata(&path).unwrap().modified().unwrap();
        files::damage(&path, [fastrand::u64(..500_000)]);
        File::open(&path).unwrap().set_modified(mtime).unwrap();
        let mut send = lab.command("send --ticket-file publish --json data");
        lab.spawn(send.env("XDG_CACHE_HOME", lab.path("cache"))).report(0);
        lab.assert_copies("data", &["a"]);
    }
}

#[test]
fn a_peer_that_is_killed_during_an_update_keeps_its_old_copy_and_resumes() {
    let lab = Machine::loopback();
    lab.file("tree/kept", 300_000);
    write_text(&lab, "tree/changed");
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "--overwrite");
    lab.send("tree").report(0);
    let old = fs::read(lab.path("tree/changed")).unwrap();
    write_text(&lab, "tree/changed");
    let mut sender = lab.send("tree --up 2mbit");
    lab.wait_for_peer("a", |peer| peer.held_bytes >= SIZE as u64 / 5);
    peer.kill();
    assert!(fs::read(lab.path("a/tree/changed")).unwrap() == old);
    let _peer = lab.peer("a", "--overwrite");
    lab.hurry();
    sender.report(0);
    lab.assert_copies("tree", &["a"]);
}

#[test]
fn paths_that_the_sender_excludes_stay_on_the_peer() {
    let lab = Machine::loopback();
    ["app/bin", "app/saves/slot"].iter().for_each(|name| lab.file(name, 100));
    let _nodes = [lab.coordinator(""), lab.peer("a", "--overwrite")];
    lab.send("app --exclude saves/").report(0);
    lab.file("a/app/saves/slot", 7);
    lab.file("app/bin", 200);
    let report = lab.send("app --exclude saves/").report(0);
    assert!(part(&report, "a")["set_aside"].is_null(), "{report}");
    assert_eq!(fs::metadata(lab.path("a/app/saves/slot")).unwrap().len(), 7);
    files::assert_same(&lab.path("app/bin"), &lab.path("a/app/bin"));
}
