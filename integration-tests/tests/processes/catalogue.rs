//! What a coordinator remembers: its peers, what was sent, and who holds what.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::Instant,
};

use ratecast_integration_tests::processes::{Machine, assert_failed, part};
use ratecast_wire::{codec, status::PeerState};
use rustix::process::Signal;
use serde_json::Value;

#[test]
fn a_peer_that_was_off_is_named_and_shown_as_stale() {
    let lab = Machine::loopback();
    lab.file("app", 1000);
    let mut coordinator = lab.coordinator("--http 127.0.0.1:0");
    let (_a, b) = (lab.peer("a", "--update"), lab.peer("b", "--update"));
    let mut once = lab.recv("once", "");
    assert_eq!(lab.send("app").report(0)["absent"], Value::Array(Vec::new()));
    once.exits(0);
    let first = lab.ls()["items"][0]["content"].clone();
    lab.switch_off("b", b);

    lab.file("app", 2000);
    let mut sender = lab.send("app");
    let absent = sender.report(0)["absent"].clone();
    sender.says("1 known peer was off, and did not get app: b");
    assert!(absent[0]["name"] == "b" && absent[0]["last_seen"].as_str().unwrap().ends_with('Z'), "{absent}");
    assert_eq!(lab.holders("app"), "a current, b stale off");
    let item = lab.ls()["items"][0].clone();
    assert_eq!((&item["bytes"], &item["kept"]), (&2000.into(), &false.into()));
    assert_eq!((&item["peers"][1]["content"], &item["peers"][1]["id"]), (&first, &absent[0]["id"]));
    assert!(lab.start("ls --ticket-file plain").exits(0).stdout().contains("app is stale on b (off)"));
    let history = lab.history();
    assert_eq!(history.iter().map(|past| &past["content"]).collect::<Vec<_>>(), [&first, &item["content"]]);
    assert!(lab.operate("history other").exits(0).stdout().is_empty());

    let http = coordinator.event("ready")["http"].as_str().unwrap().to_owned();
    let get = |path: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(&http).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: {http}\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer.split_once("\r\n\r\n").unwrap().1.to_owned()
    };
    let json = |path| serde_json::from_str::<Value>(&get(path)).unwrap();
    assert_eq!(json("/api/ls")["items"][0], item);
    assert_eq!(json("/api/history")["transfers"][1]["absent"], 1);
    assert_eq!(json("/api/status")["absent"], absent);
    let metrics = get("/metrics");
    for line in ["ratecast_absent_peers 1", r#"ratecast_file_peers{file="app",state="stale"} 1"#] {
        assert!(metrics.lines().any(|sample| sample == line), "{metrics}");
    }

    lab.operate("forget a").exits(1).says("a is on");
    lab.operate("forget once").exits(1).says("no known peer matches");
    for line in ["forget b", "remove app", "revoke b", "revoke --plain-ticket"] {
        lab.start(&format!("{line} --ticket-file plain")).exits(1).says("a plain ticket can only receive");
    }
    assert_eq!(lab.start("forget * --ticket-file publish").exits(0).stdout(), "forgot b\n");
    assert_eq!(lab.holders("app"), "a current");
}

#[test]
fn all_waits_for_a_peer_that_is_off_and_fails_without_it() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    lab.start("send data --all").exits(2).says("needs a ticket");
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    lab.switch_off("b", lab.peer("b", ""));
    let report = lab.send("data --all --patience 4s").report(1);
    assert_failed(&report, "b", "it was off and did not come back within 4 s");
    assert!(part(&report, "a")["ok"] == true && report["absent"][0]["name"] == "b", "{report}");
    lab.send("data --all --to a").report(0);

    let mut sender = lab.send("data --all --patience 5m");
    lab.wait_for_peer("a", |peer| peer.state == PeerState::Done);
    let _b = lab.peer("b", "");
    assert_eq!(sender.report(0)["absent"], Value::Array(Vec::new()));
    lab.assert_copies("data", &["a", "b"]);
}

#[test]
fn a_kill_right_after_an_acknowledgement_loses_nothing() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    let mut coordinator = lab.coordinator("");
    let mut crash = || {
        coordinator.kill();
        coordinator = lab.coordinator_after(&mut coordinator);
    };
    let known = || lab.ls()["peers"].as_array().unwrap().len();

    let mut peers = ["a", "b", "c"].map(|name| lab.peer(name, ""));
    lab.send("data --keep").report(0);
    peers.iter_mut().for_each(|peer| peer.kill());
    crash();
    assert_eq!(lab.holders("data"), "a current off, b current off, c current off");
    assert!(lab.history().len() == 1 && lab.ls()["items"][0]["kept"] == true);

    lab.operate("remove data").exits(0);
    crash();
    assert_eq!(lab.ls()["items"][0]["kept"], false);
    lab.operate("forget a").exits(0);
    crash();
    assert_eq!(known(), 2);
    lab.operate("revoke b").exits(0);
    crash();
    lab.spawn(&mut lab.receiver("peer", "b")).exits(1).says("has been revoked");
    lab.peer("d", "").kill();
    crash();
    assert_eq!((lab.holders("data").as_str(), lab.history().len()), ("c current off, d missing off", 1));
}

/// The database is written here as `docs/formats.md` describes it. Run with `--nocapture` to see how long `ls` takes.
#[test]
fn ls_answers_for_ten_thousand_peers_and_a_hundred_names() {
    let (lab, peers, names) = (Machine::loopback(), 10_000_u64, 100);
    let mut coordinator = lab.coordinator("");
    coordinator.signal(Signal::TERM).exits(0);
    let database = redb::Database::open(lab.path("state/catalogue.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    {
        let table = |name| transaction.open_table(redb::TableDefinition::<&[u8], &[u8]>::new(name)).unwrap();
        let [mut known, mut versions, mut holdings] = ["peers", "versions", "holdings"].map(table);
        for node in 0..peers {
            let value = codec::encode(&(format!("node-{node}"), false, 1_u64));
            known.insert(&node.to_be_bytes()[..], &value[..]).unwrap();
        }
        for name in (0..names).map(|number| format!("name-{number:03}")) {
            let value = codec::encode(&([1_u8; 32], None::<u8>, 5_u64, 1_u64, Vec::<String>::new(), 0_u8));
            versions.insert(name.as_bytes(), &value[..]).unwrap();
            for node in 1..peers {
                let (key, version) =
                    ([name.as_bytes(), &node.to_be_bytes()].concat(), 1 + u8::from(node == 1));
                holdings.insert(&key[..], &[version; 32][..]).unwrap();
            }
        }
    }
    transaction.commit().unwrap();
    drop(database);

    let began = Instant::now();
    let _coordinator = lab.coordinator_after(&mut coordinator);
    println!("the coordinator started in {:?}", began.elapsed());
    let [text, json] = ["", "--json"].map(|flag| {
        let (began, mut ls) = (Instant::now(), lab.start(&format!("ls --ticket-file plain {flag}")));
        ls.exits(0);
        println!("ls {flag} took {:?}", began.elapsed());
        ls.stdout()
    });
    assert!(text.contains("name-099 is stale on node-1 (off)") && text.contains("10000 known peers"));
    let count = |state| json.matches(&format!(r#""state":"{state}""#)).count();
    assert_eq!(["current", "stale", "missing"].map(count), [names * (peers as usize - 2), names, names]);
}

#[test]
fn a_source_says_that_it_waits_for_its_name_and_then_takes_it() {
    let lab = Machine::loopback();
    lab.file("data", 1000);
    fs::create_dir(lab.path("new")).unwrap();
    lab.file("new/data", 2000);
    let _coordinator = lab.coordinator("");
    let mut peer = lab.peer("a", "--update");
    let mut first = lab.source("data");
    peer.event("complete");
    let mut second = lab.source("new/data");
    second.says("data is waiting for transfer");
    // A sender gives up only after the time for which any offer waits.
    lab.send("new/data").exits(1).says("is already sending data");
    first.signal(Signal::TERM).exits(0);
    second.event("complete");
    lab.assert_copies("new/data", &["a"]);
}

#[test]
fn a_changed_path_does_not_end_the_other_transfers_of_its_source() {
    let lab = Machine::loopback();
    ["steady", "changing"].iter().for_each(|name| lab.file(name, 100_000));
    let _coordinator = lab.coordinator("");
    let mut source = lab.source("steady changing");
    lab.wait_for_status("both offers", |status| (status.transfers.len() == 2).then_some(()));
    lab.file("changing", 50_000);
    let _first = lab.peer("a", "");
    source.says("changing is no longer published").says("source changed");
    let mut late = lab.peer("late", "");
    assert_eq!(late.event("complete")["file"], "steady");
    assert!(source.is_running());
}
