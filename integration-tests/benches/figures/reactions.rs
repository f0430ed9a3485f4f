//! How soon the swarm answers a new transfer, a new weight and faults.

use std::{
    thread,
    time::{Duration, Instant},
};

use ratecast_integration_tests::processes::{Machine, part, wait_for};
use rustix::process::Signal;

use crate::{Bench, Target, peers};

/// A transfer of 10 s to 7 peers, in which one is killed, one frozen, one restarted, and the coordinator restarted.
pub(crate) fn faults(bench: &mut Bench) {
    let (size, flags) = bench.pick((50_000_000, "--up 40mbit"), (5_000_000, "--up 4mbit"));
    let lab = Machine::loopback();
    lab.file("data", size);
    let mut coordinator = lab.coordinator("");
    let (names, mut peers) = peers(&lab, 7, flags);
    let began = Instant::now();
    let _sender = lab.send(&format!("data {flags}"));
    let at = |second| thread::sleep(Duration::from_secs(second).saturating_sub(began.elapsed()));
    at(2);
    peers[0].kill();
    at(3);
    peers[1].signal(Signal::STOP);
    at(4);
    peers[2].kill();
    at(5);
    peers[2] = lab.peer(&names[2], flags);
    at(6);
    coordinator.kill();
    at(7);
    let _coordinator = lab.coordinator_after(&mut coordinator);
    peers[2..].iter_mut().for_each(|peer| _ = peer.event("complete"));
    bench.show("the five live peers finish after", began.elapsed().as_secs_f64(), "s", Target::AtMost(25.0));
    lab.assert_copies("data", &names[2..]);
}

/// Three peers that do not relay are served in turn, and the last one's weight is raised.
pub(crate) fn weight(bench: &mut Bench) {
    let size = bench.pick(20_000_000, 5_000_000);
    let finish = |raise: bool| {
        let lab = Machine::loopback();
        lab.file("data", size);
        let coordinator = lab.coordinator("");
        let _peers = [("a", 4), ("b", 2), ("c", 1)]
            .map(|(name, weight)| lab.peer(name, &format!("--up 0 --weight {weight}")));
        let mut sender = lab.send("data --up 40mbit");
        lab.wait_for_peer("a", |peer| peer.held_bytes > size / 5);
        let began = Instant::now();
        if raise {
            lab.set("c --weight 100");
            let caused =
                |epoch: &serde_json::Value| epoch["cause"].as_str().unwrap().contains("new settings for c");
            wait_for("the new epoch", || coordinator.events("epoch").into_iter().find(caused));
        }
        (began.elapsed().as_secs_f64(), part(&sender.report(0), "c")["seconds"].as_f64().unwrap())
    };
    let ((_, usual), (reaction, raised)) = (finish(false), finish(true));
    bench.show("from `set` to the new epoch", reaction, "s", Target::AtMost(1.0));
    bench.show("the peer's time with its weight left alone", usual, "s", Target::None);
    bench.show("the peer's time with its weight raised", raised, "s", Target::AtMost(usual));
}

/// The whole of `send`, from its start to its exit.
pub(crate) fn latency(bench: &mut Bench) {
    let lab = Machine::loopback();
    let _coordinator = lab.coordinator("");
    let (names, _peers) = peers(&lab, 16, "");
    let send = |round: u32| {
        let name = round.to_string();
        lab.file(&name, 1000);
        let (mut command, began) =
            (lab.command(&format!("send {name} --ticket-file publish")), Instant::now());
        assert!(command.output().unwrap().status.success());
        let took = began.elapsed().as_secs_f64();
        lab.assert_copies(&name, &names);
        took
    };
    let mut times: Vec<_> = (0..bench.pick(21, 3)).map(send).collect();
    times.sort_by(f64::total_cmp);
    bench.show("1 KB to 16 standing peers, median", times[times.len() / 2], "s", Target::AtMost(0.3));
    bench.show("1 KB to 16 standing peers, slowest", times[times.len() - 1], "s", Target::None);
}
