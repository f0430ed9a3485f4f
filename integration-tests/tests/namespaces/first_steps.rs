//! The README's first screen, word for word, on three hosts. Only these tests start mDNS.

use std::{fs, thread, time::Duration};

use ratecast_integration_tests::processes::{Host, Network, Process, wait_for};

/// The README's command that is `command`, apart from its comment.
fn from_readme(command: &str) -> &'static str {
    let mut lines = include_str!("../../../README.md").lines().filter_map(|line| line.split('#').next());
    lines.find(|line| line.trim() == command).unwrap_or_else(|| panic!("the README lacks `{command}`"))
}

/// Types `line` in a new folder called `folder`.
fn type_in(host: &Host, folder: &str, line: &str) -> Process {
    fs::create_dir(host.path(folder)).unwrap();
    host.shell(&format!("cd {folder} && {line}"))
}

#[test]
#[ignore = "needs root"]
fn the_line_can_be_pasted_ten_seconds_apart() {
    let hosts = Network::new(3);
    hosts[0].file("image.iso", 3_000_000);
    let mut sender = hosts[0].on_terminal(from_readme("ratecast send image.iso"));
    let line = sender.line_with("ratecast recv ");
    type_in(&hosts[1], "a", &line).exits(0);
    thread::sleep(Duration::from_secs(10));
    type_in(&hosts[2], "b", &line).exits(0);

    // Enter counts only during the countdown, which begins again a moment after the last copy.
    wait_for("Enter to end the sender", || {
        sender.press_enter();
        (!sender.process.is_running()).then_some(())
    });
    assert!(sender.process.exits(0).stdout().contains("is on 2 of 2 peers"));
    hosts[0].assert_copies("image.iso", &["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn a_typed_code_finds_its_sender_among_others_and_a_wrong_one_gets_nothing() {
    let hosts = Network::new(3);
    ["image.iso", "other"].iter().for_each(|path| hosts[0].file(path, 1_000_000));
    let _other = hosts[0].send_alone("other --code");
    let sender = hosts[0].on_terminal(from_readme("ratecast send image.iso --code"));
    let line =
        wait_for("the code", || Some(sender.line_with("ratecast recv ")).filter(|line| line.len() < 50));

    let wrong = format!("{}{}", &line[..line.len() - 1], if line.ends_with('x') { 'y' } else { 'x' });
    type_in(&hosts[1], "wrong", &wrong).exits(1).says("the code is wrong");
    assert_eq!(fs::read_dir(hosts[0].path("wrong")).unwrap().count(), 0);
    type_in(&hosts[1], "a", &line).exits(0);
    type_in(&hosts[2], "b", &line).exits(0);
    hosts[0].assert_copies("image.iso", &["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn where_multicast_is_dropped_the_error_names_the_flag_that_works() {
    let hosts = Network::new(2);
    hosts[0].drop_inbound("udp dport 5353");
    hosts[1].drop_inbound("udp dport 5353");
    hosts[0].file("data", 1000);
    let mut sender = hosts[0].send_alone("data --code");
    let code = sender.event("ticket")["code"].as_str().unwrap().to_owned();
    hosts[1].start(&format!("recv {code} --out a")).exits(1).says("--at HOST");
    hosts[1].start(&format!("recv {code} --out a --at {}", hosts[0].address())).exits(0);
    sender.report(0);
}

#[test]
#[ignore = "needs root"]
fn a_sender_on_loopback_announces_nothing() {
    let hosts = Network::new(1);
    hosts[0].file("data", 1000);
    let is_listening =
        || hosts[0].enter(|| fs::read_to_string("/proc/thread-self/net/udp").unwrap().contains(":14E9 "));
    let _quiet = hosts[0].send_alone("data --code --listen 127.0.0.1");
    assert!(!is_listening());
    let _announced = hosts[0].send_alone("data --code");
    wait_for("the port of mDNS to open", || is_listening().then_some(()));
}

#[test]
#[ignore = "needs root"]
fn a_tar_stream_is_unpacked_on_another_host() {
    let hosts = Network::new(2);
    hosts[0].file("tree/inner", 2_000_000);
    let mut sender = hosts[0].on_terminal(from_readme("tar c tree | ratecast send -"));
    let line = from_readme("ratecast recv TICKET --stdout | tar x");
    type_in(&hosts[1], "a", &line.replace("ratecast recv TICKET", &sender.line_with("ratecast recv ")))
        .exits(0);
    sender.line_with("Press Enter");
    sender.press_enter();
    sender.process.exits(0);
    hosts[0].shell("diff -r tree a/tree").exits(0);
}
