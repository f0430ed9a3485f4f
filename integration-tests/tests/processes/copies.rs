//! What is sent arrives as it was.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
    time::{Duration, UNIX_EPOCH},
};

use ratecast_integration_tests::processes::{Machine, files, part};
use ratecast_planner::Policy;
use ratecast_wire::Geometry;

#[test]
fn the_line_that_send_prints_receives_the_file() {
    let lab = Machine::loopback();
    lab.file("files/data", 3_000_000);
    let mut sender = lab.start("send files/data --wait-for 2");
    let line = sender.says("waiting for 2 peers").stdout();
    let line = line.strip_prefix("ratecast ").unwrap();
    let mut receivers = [lab.start(line), lab.start(&format!("{line} --out other"))];
    for receiver in &mut receivers {
        // The sender's coordinator ends with it, which is nothing to warn of.
        assert!(!receiver.exits(0).says("verified").stderr().contains("cannot reach"));
    }
    assert!(sender.exits(0).stdout().contains("is on 2 of 2 peers"));
    lab.assert_copies("files/data", &[".", "other"]);
}

#[test]
fn sizes_around_a_symbol_and_a_block_arrive() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", ""), lab.peer("b", "")];
    let geometry = Geometry::for_size(1).unwrap();
    let (symbol, block) = (geometry.symbol_size() as u64, geometry.full_block_len() as u64);
    for size in [0, 1, symbol, symbol + 1, block - 1, block, block + 1, 3 * block, 3 * block + 1] {
        let name = size.to_string();
        lab.file(&name, size);
        assert_eq!(lab.send(&name).report(0)["bytes"], size);
        lab.assert_copies(&name, &["a", "b"]);
    }
    assert!(files::partials(&lab.path("a")).is_empty());
}

#[test]
fn a_folder_keeps_its_entries_modes_times_and_names() {
    let lab = Machine::loopback();
    let tree = lab.path("tree");
    let odd: [&[u8]; 6] = [b"a b", b"a\nb", b"a\\b", "a\u{202e}b".as_bytes(), b"a\xff\xfe", &[b'n'; 255]];
    odd.iter().for_each(|name| lab.file(tree.join("odd").join(OsStr::from_bytes(name)), 700));
    lab.file("tree/bin/tool", 600_000);
    lab.file("tree/empty", 0);
    fs::create_dir(tree.join("hollow")).unwrap();
    fs::set_permissions(tree.join("bin/tool"), Permissions::from_mode(0o751)).unwrap();
    File::open(tree.join("empty")).unwrap().set_modified(UNIX_EPOCH + Duration::new(1_000_000, 123)).unwrap();
    symlink("bin/tool", tree.join("link")).unwrap();
    symlink("../nowhere", tree.join("dangling")).unwrap();
    lab.file("tree/special/kept", 1);
    UnixListener::bind(tree.join("special/socket")).unwrap();
    let special_time = fs::metadata(tree.join("special")).unwrap().modified().unwrap();

    let mut sender = lab.send_alone("tree --wait-for 2");
    let _receivers = [lab.recv("a", ""), lab.recv("b", "")];
    sender.report(0);
    assert!(
        sender.stderr().lines().any(|line| line.starts_with("skipped") && line.contains("special/socket"))
    );

    fs::remove_file(tree.join("special/socket")).unwrap();
    File::open(tree.join("special")).unwrap().set_modified(special_time).unwrap();
    lab.assert_copies("tree", &["a", "b"]);
}

#[test]
fn a_path_arrives_under_the_name_that_cp_would_give_it() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    for folder in ["slash", "dot", "target"] {
        lab.file(format!("{folder}/file"), 10);
    }
    symlink("target", lab.path("alias")).unwrap();

    lab.send("slash/").report(0);
    lab.spawn(lab.command("send . --ticket-file ../publish").current_dir(lab.path("dot"))).exits(0);
    lab.send("alias").report(0);
    assert_eq!(files::names(&lab.path("a")), [".ratecast", "alias", "dot", "slash"]);
    for (original, copy) in [("slash", "a/slash"), ("dot", "a/dot"), ("target", "a/alias")] {
        files::assert_same(&lab.path(original), &lab.path(copy));
    }
}

#[test]
fn excluded_paths_stay_behind() {
    let lab = Machine::loopback();
    for name in ["keep.txt", "drop.log", "build/out", "src/drop.log", "src/main.c"] {
        lab.file(format!("tree/{name}"), 10);
    }
    let mut sender = lab.send_alone("tree --exclude *.log --exclude /build/");
    lab.recv("a", "").exits(0);
    assert_eq!(sender.report(0)["bytes"], 20);
    assert_eq!(files::names(&lab.path("a/tree")), ["keep.txt", "src"]);
    assert_eq!(files::names(&lab.path("a/tree/src")), ["main.c"]);
}

#[test]
fn thousands_of_files_need_few_descriptors() {
    let lab = Machine::loopback().through(&["sh", "-c", r#"ulimit -n 100 && exec "$@""#, "sh"]);
    (0..3000).for_each(|number| lab.file(format!("tree/{}/{number}", number % 30), 500));
    let mut sender = lab.send_alone("tree");
    lab.recv("a", "").exits(0);
    sender.report(0);
    lab.assert_copies("tree", &["a"]);
}

#[test]
fn every_live_policy_delivers_identical_copies() {
    let lab = Machine::loopback();
    let _nodes = [
        lab.coordinator(""),
        lab.peer("a", "--up 30mbit --weight 3"),
        lab.peer("b", "--up 10mbit --down 30mbit"),
        lab.peer("c", "--up 20mbit"),
        lab.peer("helper", "--up 20mbit --weight 0"),
    ];
    for policy in Policy::ALL.into_iter().filter(|policy| policy.runs_live()) {
        let name = policy.to_string();
        lab.file(&name, 1_200_000);
        let report = lab.send(&format!("{name} --policy {name} --up 30mbit")).report(0);
        assert_eq!(report["policy"], name);
        lab.assert_copies(&name, &["a", "b", "c"]);

        let total = |key: &str| {
            ["a", "b", "c"].map(|peer| part(&report, peer)[key].as_u64().unwrap()).iter().sum::<u64>()
        };
        assert_eq!(total("from_peers_bytes") == 0, policy == Policy::Direct, "{report}");
        assert!(policy != Policy::Routing || total("repair_symbols") == 0, "{report}");
    }
}

#[test]
fn a_peer_without_an_uplink_gets_its_copy() {
    let lab = Machine::loopback();
    lab.file("data", 2_000_000);
    let _nodes = [lab.coordinator(""), lab.peer("mute", "--up 0"), lab.peer("other", "--up 40mbit")];
    let report = lab.send("data --up 40mbit").report(0);
    lab.assert_copies("data", &["mute", "other"]);
    assert_eq!(part(&report, "other")["from_peers_bytes"], 0);
}

#[test]
fn two_transfers_run_at_once() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", "--up 30mbit"), lab.peer("b", "--down 40mbit")];
    let mut slow = lab.send_slowly("a", "");
    lab.set("source --up 500kbit");
    lab.file("second", 2_000_000);
    lab.start("send second --ticket-file publish --json --name other").report(0);
    assert!(slow.is_running());
    lab.hurry();
    slow.report(0);
    ["data", "second"].iter().for_each(|name| lab.assert_copies(name, &["a", "b"]));
}

#[test]
fn a_late_joiner_is_served_mostly_by_other_peers() {
    let lab = Machine::loopback();
    lab.file("data", 3_000_000);
    let _coordinator = lab.coordinator("");
    let mut early = [lab.peer("a", "--up 20mbit"), lab.peer("b", "--up 20mbit")];
    let _source = lab.source("data");
    early.iter_mut().for_each(|peer| _ = peer.event("complete"));
    lab.set("source --up 2mbit");

    let _late = lab.peer("late", "");
    let late = lab.wait_for_peer("late", |peer| peer.seconds.is_some());
    assert!(late.from_peers_bytes > late.from_source_bytes, "{late:?}");
    lab.assert_copies("data", &["a", "b", "late"]);
}

#[test]
fn transfers_in_a_row_leave_no_file_open() {
    let lab = Machine::loopback();
    let daemons = [lab.coordinator(""), lab.peer("a", ""), lab.peer("b", "")];
    let before = daemons.each_ref().map(|daemon| daemon.open_files());
    for round in 0..12 {
        lab.file(format!("{round}/file"), 200_000);
        lab.send(&round.to_string()).report(0);
    }
    let settled = || daemons.iter().zip(before).all(|(daemon, before)| daemon.open_files() <= before);
    ratecast_integration_tests::processes::wait_for("the files to be closed", || settled().then_some(()));
}
