//! Mistakes in what the user gives, and the limits on what can be sent.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
};

use ratecast_integration_tests::processes::{Machine, files};
use ratecast_wire::{Geometry, Manifest, control::MAX_TRANSFERS};

#[test]
fn bad_input_exits_with_2_and_says_what_is_wrong() {
    let lab = Machine::loopback();
    ["data", "other/data"].iter().for_each(|name| lab.file(name, 10));
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    let ticket = lab.ticket("plain").to_string();
    let cut_short = &ticket[..ticket.len() - 5];
    for (line, words) in [
        ("send missing --ticket-file publish", "cannot read missing"),
        ("source data missing --ticket-file publish", "cannot read missing"),
        ("source data other/data --ticket-file publish", "the same name"),
        ("send /dev/null --ticket-file publish", "/dev/null"),
        ("send data --up 100M", "100Mbit for bits or 100MB/s for bytes"),
        ("send data --up 0", "a rate of 0"),
        ("send data --policy fastest", "fastest"),
        ("send data --policy static-optimal", "only `ratecast plan`"),
        ("send data --timeout soon", "such as 90s"),
        ("send data --wait-for 1024", "1024"),
        ("send data --to [", "--to"),
        ("send other --exclude [ --ticket-file publish", "exclude pattern"),
        ("send data --dry-run", "needs a ticket"),
        ("send data --listen 7400", "HOST:PORT"),
        ("recv", "a ticket is needed"),
        ("recv hello", "not a ticket"),
        (&format!("recv {cut_short}"), "cut short"),
        ("recv --ticket-file missing", "missing"),
        ("recv --ticket-file plain --out data", "data"),
        ("recv --ticket-file plain --weight -1", "a weight is a number"),
        (&format!("recv --ticket-file plain --name {}", "n".repeat(256)), "1 to 255 bytes"),
        ("set a --ticket-file publish", "--weight"),
        ("ticket --state-dir other", "holds no keys"),
        ("verify missing", "missing"),
    ] {
        let mut process = lab.start(line);
        process.exits(2).says(words);
        assert!(process.stdout().is_empty() && !process.stderr().contains(cut_short), "{line}");
    }
    assert!(lab.status().transfers.is_empty());
    files::assert_nothing_arrived(&lab.path("a"));
}

#[test]
fn an_unreadable_source_is_named_and_reaches_no_peer() {
    let lab = Machine::loopback();
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    lab.file("tree/secret", 10);
    fs::set_permissions(lab.path("tree/secret"), Permissions::from_mode(0o000)).unwrap();
    // Root reads everything, unless it gives up the right to.
    let sender = match rustix::process::geteuid().is_root() {
        true => lab.through(&["setpriv", "--bounding-set=-all", "--inh-caps=-all"]),
        false => lab.clone(),
    };
    for path in ["tree", "tree/secret"] {
        sender.send(path).exits(2).says("tree/secret").says("Permission denied");
    }
    files::assert_nothing_arrived(&lab.path("a"));
}

#[test]
fn content_past_a_limit_is_refused_before_it_is_read() {
    let lab = Machine::loopback();
    lab.file(format!("deep/{}file", "d/".repeat(Manifest::MAX_DEPTH)), 1);
    lab.start("send deep").exits(2).says("256");

    // No one file is larger than ext4 with its smallest blocks allows.
    fs::create_dir(lab.path("huge")).unwrap();
    for number in 0..9 {
        File::create(lab.path(format!("huge/{number}"))).unwrap().set_len(Geometry::MAX_SIZE / 8).unwrap();
    }
    lab.start("send huge").exits(2).says("over 8 TiB");
}

#[test]
fn a_transfer_past_the_limit_is_declined() {
    let lab = Machine::loopback();
    let names: Vec<_> = (0..=MAX_TRANSFERS).map(|number| number.to_string()).collect();
    names.iter().for_each(|name| lab.file(name, 100));
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "");
    lab.source(&names.join(" ")).exits(2).says("64 paths at most");

    let _source = lab.source(&names[1..].join(" "));
    peer.nth_event("complete", MAX_TRANSFERS - 1);
    lab.send("0").exits(1).says("the limit of 64 open transfers");
    names[1..].iter().for_each(|name| lab.assert_copies(name, &["a"]));
}

#[test]
fn flags_come_from_the_environment_and_an_empty_variable_is_unset() {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let ticket = lab.ticket("plain").to_string();
    let variables =
        [("TICKET", &*ticket), ("OUT", "a"), ("NAME", "a"), ("JSON", "1"), ("UP", "2MB/s"), ("DOWN", "")];
    let variables = variables.map(|(name, value)| (format!("RATECAST_{name}"), value));
    let _peer = lab.join(lab.command("peer").envs(variables.clone()));
    let node = &lab.status().nodes[0];
    assert_eq!((&*node.name, node.up.cap, node.down.cap), ("a", Some(16_000_000), None));
    assert!(!lab.spawn(lab.command("peer --help").envs(variables)).exits(0).stdout().contains(&ticket));
}
