//! Memory, processor time and open files, as files grow and transfers add up.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use ratecast_integration_tests::processes::{Machine, Process, tool};

use crate::{Bench, LONG, Target, peers};

const DAEMONS: [&str; 3] = ["coordinator", "source", "peer"];
/// What "no more memory" allows, since peaks vary with the timing of disk and coding work.
const MEMORY_NOISE: f64 = 1.1;

/// One uncapped transfer by the daemons.
struct Cost {
    seconds: f64,
    /// The peak resident MB of the coordinator, the source and the larger of two peers.
    memory: [f64; 3],
}

impl Cost {
    fn of(size: u64) -> Self {
        let lab = Machine::loopback();
        lab.file("data", size);
        let coordinator = lab.coordinator("");
        let (names, mut peers) = peers(&lab, 2, "");
        let began = Instant::now();
        let source = lab.source("data");
        peers.iter_mut().for_each(|peer| _ = peer.allow(LONG).event("complete"));
        let seconds = began.elapsed().as_secs_f64();
        lab.assert_copies("data", &names);
        let peak = |process| megabytes(process, "VmHWM");
        Self { seconds, memory: [peak(&coordinator), peak(&source), peak(&peers[0]).max(peak(&peers[1]))] }
    }
}

fn megabytes(process: &Process, figure: &str) -> f64 {
    process.figure(figure) as f64 * 1024.0 / 1e6
}

/// At full size it needs 30 GB of disk.
pub(crate) fn memory(bench: &mut Bench) {
    for size in bench.pick([1_000_000_000, 10_000_000_000], [5_000_000, 50_000_000]) {
        for (daemon, peak) in DAEMONS.iter().zip(Cost::of(size).memory) {
            bench.show(
                &format!("peak of a {daemon} for {} MB", size / 1_000_000),
                peak,
                "MB",
                Target::AtMost(256.0),
            );
        }
    }
}

pub(crate) fn tenfold(bench: &mut Bench) {
    let size = bench.pick(200_000_000, 5_000_000);
    let [once, tenfold] = [size, 10 * size].map(Cost::of);
    bench.show(&format!("{} MB to 2 peers", size / 1_000_000), once.seconds, "s", Target::None);
    bench.show("ten times the file takes", tenfold.seconds / once.seconds, "times", Target::AtMost(11.0));
    for ((daemon, once), tenfold) in DAEMONS.iter().zip(once.memory).zip(tenfold.memory) {
        let what = format!("peak of a {daemon} for ten times the file, from {once:.1}");
        bench.show(&what, tenfold, "MB", Target::AtMost(MEMORY_NOISE * once));
    }
}

/// Daemons that have finished a transfer, which stays open for late joiners.
pub(crate) fn idle(bench: &mut Bench) {
    let lab = Machine::loopback();
    lab.file("data", 2_000_000);
    let coordinator = lab.coordinator("");
    let (_, mut peers) = peers(&lab, 16, "");
    let source = lab.source("data");
    peers.iter_mut().for_each(|peer| _ = peer.event("complete"));
    thread::sleep(Duration::from_secs(2));

    let daemons = [&coordinator, &source, &peers[0]];
    let (before, time) = (daemons.map(Process::processor_time), Duration::from_secs(bench.pick(30, 3)));
    thread::sleep(time);
    for ((name, daemon), before) in DAEMONS.iter().zip(daemons).zip(before) {
        let share = 100.0 * (daemon.processor_time() - before).div_duration_f64(time);
        bench.show(&format!("an idle {name} among 16 peers, of one core"), share, "%", Target::AtMost(1.0));
    }
}

pub(crate) fn small_files(bench: &mut Bench) {
    let (lab, count) = (Machine::loopback(), bench.pick(100_000, 2000));
    (0..count).for_each(|number| lab.file(format!("tree/{}/{number}", number / 100), 10_000));
    lab.file("whole", count * 10_000);
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    // A flush would otherwise pay for what was written before it.
    let timed = |work: &dyn Fn()| {
        tool(Command::new("sync").arg("-f").arg(lab.path("")));
        let began = Instant::now();
        work();
        began.elapsed().as_secs_f64()
    };
    fs::create_dir(lab.path("untarred")).unwrap();
    let tar = timed(&|| {
        _ = tool(Command::new("sh").args(["-c", "tar c tree | tar x -C untarred"]).current_dir(lab.path("")))
    });
    let [whole, tree] = ["whole", "tree"].map(|name| timed(&|| _ = lab.send(name).allow(LONG).report(0)));
    lab.assert_copies("tree", &["a"]);
    bench.show(&format!("`tar | tar` of {count} files of 10 KB"), tar, "s", Target::None);
    bench.show("a transfer of the same bytes in one file", whole, "s", Target::None);
    bench.show("a transfer of the files", tree, "s", Target::AtMost(2.0 * (tar + whole)));
}

/// The first transfers fill caches and the allocator's pools, so growth counts from after them.
pub(crate) fn in_a_row(bench: &mut Bench) {
    let lab = Machine::loopback();
    let daemons = [lab.coordinator(""), lab.peer("a", "--overwrite"), lab.peer("b", "--overwrite")];
    let after = |transfers| {
        for _ in 0..transfers {
            lab.file("data", 2_000_000);
            lab.send("data").report(0);
        }
        // Idle worker threads end after 10 s.
        thread::sleep(Duration::from_secs(12));
        daemons.each_ref().map(|daemon| {
            [megabytes(daemon, "VmRSS"), daemon.open_files() as f64, daemon.figure("Threads") as f64]
        })
    };
    let (warm_up, transfers) = bench.pick((20, 100), (3, 10));
    let (before, later) = (after(warm_up), after(transfers));
    for (at, daemon) in ["coordinator", "peer"].iter().enumerate() {
        for (figure, (unit, slack)) in [("MB", 2.0), ("files", 0.0), ("threads", 0.0)].into_iter().enumerate()
        {
            let what = format!("a {daemon} after {transfers} more transfers, from {:.1}", before[at][figure]);
            bench.show(&what, later[at][figure], unit, Target::AtMost(before[at][figure] + slack));
        }
    }
}

/// A sparse file with data around the offset that 32 bits cannot hold.
pub(crate) fn over_4_gib(bench: &mut Bench) {
    let (lab, edge) = (Machine::loopback(), bench.pick(1u64 << 32, 1 << 24));
    let file = File::create(lab.path("data")).unwrap();
    for offset in [0, edge - 4, edge + 3_000_000] {
        file.write_all_at(&(!offset).to_le_bytes(), offset).unwrap();
    }
    let mut sender = lab.send_alone("data");
    lab.recv("a", "").allow(LONG).exits(0);
    let report = sender.report(0);
    lab.assert_copies("data", &["a"]);
    bench.show(
        &format!("an identical copy of {} bytes took", report["bytes"]),
        crate::slowest(&report),
        "s",
        Target::None,
    );
}
