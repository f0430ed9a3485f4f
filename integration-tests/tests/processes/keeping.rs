//! `--update`, `send --keep` and `remove`.

use std::{fs, time::SystemTime};

use ratecast_integration_tests::processes::{Machine, assert_failed, fetched, files, part, wait_for};
use ratecast_wire::ContentId;
use rustix::process::Signal;

/// Writes the folder `app`, whose files differ with `version`.
fn write_app(lab: &Machine, version: &str) {
    fs::create_dir_all(lab.path("app/conf")).unwrap();
    fs::write(lab.path("app/conf/settings"), version).unwrap();
    lab.file("app/binary", 300_000);
    fs::write(lab.path("app/text"), "it compresses ".repeat(50_000)).unwrap();
    if !lab.path("app/link").exists() {
        fs::hard_link(lab.path("app/binary"), lab.path("app/link")).unwrap();
    }
}

#[test]
fn update_replaces_an_untouched_copy_and_leaves_any_other_alone() {
    let lab = Machine::loopback();
    write_app(&lab, "one");
    let _coordinator = lab.coordinator("");
    let _peers = ["untouched", "touched", "edited", "added"].map(|name| lab.peer(name, "--update"));
    lab.send("app").report(0);
    fs::write(lab.path("touched/app/conf/settings"), "one").unwrap();
    fs::write(lab.path("edited/app/conf/settings"), "own").unwrap();
    fs::write(lab.path("added/app/notes"), "mine").unwrap();
    fs::create_dir_all(lab.path("foreign/app")).unwrap();
    let _foreign = lab.peer("foreign", "--update");

    write_app(&lab, "two");
    let report = lab.send("app").report(1);
    lab.assert_copies("app", &["untouched", "touched"]);
    assert_failed(&report, "edited", "app/conf/settings: content differs");
    assert_failed(&report, "added", "app/notes: extra");
    assert_failed(&report, "foreign", "was not delivered by ratecast");
    assert_eq!(fs::read(lab.path("edited/app/conf/settings")).unwrap(), b"own");
    assert_eq!(fs::read(lab.path("added/app/conf/settings")).unwrap(), b"one");
    assert_eq!(
        lab.holders("app"),
        "added stale, edited stale, foreign missing, touched current, untouched current"
    );
}

#[test]
fn update_leaves_a_copy_alone_that_is_edited_during_the_transfer() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "--update")];
    lab.send("data").report(0);
    let mut sender = lab.send_slowly("a", "");
    fs::write(lab.path("a/data"), "mine").unwrap();
    lab.hurry();
    assert_failed(&sender.report(1), "a", "was changed after it arrived");
    assert_eq!(fs::read(lab.path("a/data")).unwrap(), b"mine");
}

#[test]
fn peers_catch_up_from_each_other_after_the_sender_and_the_coordinator_have_gone() {
    let lab = Machine::loopback();
    write_app(&lab, "one");
    let mut coordinator = lab.coordinator("");
    let (mut a, b) = (lab.peer("a", "--update"), lab.peer("b", "--update"));
    lab.send("app").report(0);
    lab.switch_off("b", b);
    write_app(&lab, "two");
    lab.send("app --keep").says("will catch up on app later: b").report(0);
    fs::create_dir(lab.path("gone")).unwrap();
    fs::rename(lab.path("app"), lab.path("gone/app")).unwrap();
    coordinator.kill();
    let _coordinator = lab.coordinator_after(&mut coordinator);

    let _peers = [lab.peer("b", "--update"), lab.peer("new", "")];
    lab.wait_for_holders("app", "a current, b current, new current");
    lab.assert_copies("gone/app", &["a", "b", "new"]);
    assert!(
        lab.history()
            .iter()
            .all(|past| past["catch_up"] == false || past["content"] == lab.ls()["items"][0]["content"])
    );
    assert_eq!(a.events("complete").len(), 2, "a holder gets no copy, and so runs no hook, for standing in");

    a.signal(Signal::TERM).exits(0);
    fs::remove_dir_all(lab.path("new/app")).unwrap();
    wait_for("the deleted copy to come back", || lab.path("new/app").exists().then_some(()));
    lab.assert_copies("gone/app", &["new"]);
    wait_for("a catch-up from b", || {
        lab.history().iter().any(|past| past["catch_up"] == true && past["source"] == "b").then_some(())
    });
}

#[test]
fn an_edited_copy_is_never_passed_on() {
    let lab = Machine::loopback();
    lab.file("data", 100_000);
    let _coordinator = lab.coordinator("");
    let (mut edited, sound) = (lab.peer("edited", ""), lab.peer("sound", ""));
    lab.send("data --keep").report(0);
    lab.switch_off("sound", sound);
    files::damage(&lab.path("edited/data"), [70_000]);
    let _new = lab.peer("new", "");
    edited.says("cannot offer data");
    wait_for("the error in `ls`", || part(&lab.ls()["items"][0], "edited")["error"].as_str().map(drop));
    files::assert_nothing_arrived(&lab.path("new"));

    let _sound = lab.peer("sound", "");
    lab.wait_for_holders("data", "edited current, new current, sound current");
    lab.assert_copies("data", &["new"]);
}

#[test]
fn a_holder_whose_record_names_the_wrong_version_passes_nothing_off() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    // The two versions have one outline, and differ only in their data.
    for (holder, text, flag) in [("wrong", "old", ""), ("right", "new", "--keep")] {
        fs::write(lab.path("data"), text).unwrap();
        fs::File::open(lab.path("data")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let peer = lab.peer(holder, "");
        lab.send(&format!("data {flag}")).report(0);
        lab.switch_off(holder, peer);
    }
    let kept = ContentId::from_hex(lab.ls()["items"][0]["content"].as_str().unwrap()).unwrap();
    let path = lab.path("wrong/.ratecast/catalogs/data");
    let mut record = fs::read(&path).unwrap();
    record["ratecast catalog 1\n".len()..][..32].copy_from_slice(&kept.0);
    fs::write(path, record).unwrap();

    let (_wrong, mut new) = (lab.peer("wrong", ""), lab.peer("new", ""));
    new.says("not the version that the fleet keeps");
    files::assert_nothing_arrived(&lab.path("new"));
}

#[test]
fn another_version_without_keep_is_not_rolled_back() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "--update"), lab.peer("b", "--update")];
    lab.send("data --keep").report(0);
    assert_eq!(fetched(&lab.send("data").report(0), "a"), 0);
    assert_eq!(lab.ls()["items"][0]["kept"], true);
    lab.file("data", 2000);
    lab.send("data --to a").says("data is no longer kept").report(0);
    assert_eq!(
        (&lab.ls()["items"][0]["kept"], lab.holders("data").as_str()),
        (&false.into(), "a current, b stale")
    );
}

#[test]
fn remove_deletes_only_unchanged_copies_on_peers_that_allow_it() {
    let lab = Machine::loopback();
    write_app(&lab, "one");
    let _coordinator = lab.coordinator("");
    let _peers = [("a", "--update"), ("b", "--overwrite"), ("edited", "--overwrite"), ("strict", "")]
        .map(|(name, flags)| lab.peer(name, flags));
    let off = lab.peer("off", "--update");
    lab.send("app --keep").report(0);
    lab.switch_off("off", off);
    fs::write(lab.path("edited/app/conf/settings"), "own").unwrap();
    lab.operate("remove other").exits(1).says("nothing called \"other\" has been sent");
    lab.operate("remove app").exits(0);
    lab.assert_copies("app", &["a", "b"]);

    let removed = lab.operate("remove app --delete").exits(0).event("removed");
    for (name, cause) in [("edited", "app/conf/settings"), ("strict", "neither --update"), ("off", "is off")]
    {
        assert!(part(&removed, name)["error"].as_str().unwrap().contains(cause), "{removed}");
    }
    for name in ["a", "b"] {
        assert!(part(&removed, name)["error"].is_null(), "{removed}");
        files::assert_nothing_arrived(&lab.path(name));
    }
    lab.assert_copies("app", &["strict"]);
    assert_eq!(files::names(&lab.path("edited/app")), ["binary", "conf", "link", "text"]);

    let _back = lab.peer("off", "--update");
    lab.wait_for_holders("app", "edited current, strict current");
    files::assert_nothing_arrived(&lab.path("off"));
    ["edited/app", "strict/app"].iter().for_each(|copy| fs::remove_dir_all(lab.path(copy)).unwrap());
    lab.wait_for_holders("app", "");
    assert_eq!(lab.ls()["items"].as_array().unwrap().len(), 0);
}
