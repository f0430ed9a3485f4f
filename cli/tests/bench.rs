//! `ratecast bench` as a user runs it. The ignored tests need what docs/benchmarking.md lists.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

const BYTES: u64 = 1_000_000;
const SCENARIO: &str = "size = '1MB'\n[source]\nup = '16mbit'\n\
    [[peers]]\nname = 'a<&>'\ncount = 2\nup = '8mbit'\ndown = '16mbit'\nweight = 2\n\
    [[peers]]\nname = 'thin'\nup = '2mbit'\ndown = '8mbit'\n\
    [[peers]]\nname = 'aide'\nup = '8mbit'\nweight = 0\n";

struct Bench {
    folder: TempDir,
    child: Child,
}

struct Ended {
    status: Option<i32>,
    out: String,
    messages: String,
    chart: String,
}

impl Bench {
    fn start(scenario: &str, flags: &str, path: Option<&str>) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        fs::write(folder.path().join("small.toml"), scenario).expect("a writable folder");
        fs::create_dir(folder.path().join("copies")).expect("a writable folder");
        let mut command = Command::new(env!("CARGO_BIN_EXE_ratecast"));
        command
            .args(["bench", "small.toml"])
            .args(flags.split_whitespace())
            .envs(path.map(|path| ("PATH", path)));
        command.current_dir(&folder).env("TMPDIR", folder.path().join("copies"));
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("bench starts");
        Self { folder, child }
    }

    /// Waits for it, and checks that nothing that it made is left.
    fn end(self) -> Ended {
        let tag = format!("ratecast-{}-", self.child.id());
        let output = self.child.wait_with_output().expect("bench ends");
        for listing in ["ip netns list", "docker ps --all", "docker network ls", "docker images"] {
            let words: Vec<_> = listing.split(' ').collect();
            let listed = Command::new(words[0]).args(&words[1..]).output().map(|listed| listed.stdout);
            assert!(
                !String::from_utf8_lossy(&listed.unwrap_or_default()).contains(&tag),
                "left in `{listing}`"
            );
        }
        assert_eq!(fs::read_dir(self.folder.path().join("copies")).expect("a readable folder").count(), 0);
        Ended {
            status: output.status.code(),
            out: String::from_utf8_lossy(&output.stdout).into(),
            messages: String::from_utf8_lossy(&output.stderr).into(),
            chart: fs::read_to_string(self.folder.path().join("chart.svg")).unwrap_or_default(),
        }
    }
}

impl Ended {
    fn report(&self, status: i32) -> Value {
        assert_eq!(self.status, Some(status), "{}", self.messages);
        let report: Value = serde_json::from_str(self.out.lines().last().unwrap_or_default()).expect("JSON");
        assert_eq!(report["event"], "report");
        report
    }
}

/// Checks that a run's copies crossed the links, and that its hosts were measured.
fn check_run(run: &Value) {
    assert!(run["ok"] == true && run["weighted_mean_seconds"].is_f64(), "{run}");
    assert!(run["source"]["wire_sent_bytes"].as_u64() > Some(BYTES), "{run}");
    for peer in (0..3).map(|index| &run["peers"][index]) {
        assert!(peer["ok"] == true && peer["wire_received_bytes"].as_u64() > Some(BYTES), "{peer}");
        for key in ["seconds", "planned_seconds", "wasted_bytes", "cpu_seconds", "peak_memory_bytes"] {
            assert!(peer[key].is_number(), "{key} in {peer}");
        }
    }
    assert!(run["peers"][3]["ok"] == true && run["peers"][3]["seconds"].is_null(), "{run}");
}

#[test]
fn bad_input_is_named() {
    let mute = SCENARIO.replace("'2mbit'", "'0mbit'");
    for (scenario, flags, expected) in [
        (SCENARIO, "--loss 100", "percentage"),
        (SCENARIO, "--mtu 500", "--mtu"),
        (SCENARIO, "--repeat 0", "--repeat"),
        (SCENARIO, "--baseline ftp", "libtorrent and http"),
        (SCENARIO, "--image some", "--backend docker"),
        (SCENARIO, "--svg absent/chart.svg", "cannot write"),
        (SCENARIO, "absent", "cannot read"),
        (SCENARIO, "--older small.toml", "PATH"),
        (SCENARIO, "copies --compress gzip", "auto, always or never"),
        (SCENARIO, ". --baseline http", "not a folder"),
        (SCENARIO, "small.toml --older .", "both be files"),
        ("colour = 1", "", "line 1"),
        (&mute, "", "acknowledgements"),
    ] {
        let Ended { status, messages, .. } = Bench::start(scenario, flags, None).end();
        assert!(status == Some(2) && messages.contains(expected), "{flags} gave {status:?}: {messages}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn every_missing_tool_is_named_at_once() {
    let ended =
        Bench::start(SCENARIO, "--backend docker --loss 1 --baseline libtorrent,rsync", Some("/absent"))
            .end();
    assert_eq!(ended.status, Some(1));
    for advice in ["iproute2", "nftables", "Docker Engine", "pip install libtorrent", "install rsync"] {
        assert!(ended.messages.contains(advice), "{advice} in {}", ended.messages);
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn namespaces_carry_repeated_runs_over_lossy_links() {
    let ended = Bench::start(SCENARIO, "--json --repeat 2 --loss 1% --no-rates --svg chart.svg", None).end();
    let report = ended.report(0);
    [&report, &report["runs"][0], &report["runs"][1]].into_iter().for_each(check_run);
    assert_eq!(ended.chart.matches("<polyline").count(), 6);
    assert!(ended.chart.contains("a&lt;&amp;&gt;-1") && !ended.chart.contains("a<&>"));
}

#[test]
#[ignore = "needs root, iproute2, Docker and libtorrent"]
fn containers_carry_ratecast_and_both_baselines() {
    let flags = "--json --backend docker --mtu 9000 --baseline libtorrent,http";
    let report = Bench::start(SCENARIO, flags, None).end().report(0);
    let (torrent, http) = (&report["baselines"][0], &report["baselines"][1]);
    [&report, torrent, http].into_iter().for_each(check_run);
    assert!(torrent["contender"] == "libtorrent" && http["source_copies"].as_f64() > Some(3.0), "{report}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_run_that_the_links_cannot_finish_in_time_fails() {
    let scenario = "size = '1MB'\n[source]\nup = '100kbit'\n[[peers]]\nname = 'late'\n";
    let ended = Bench::start(scenario, "--json --no-rates --timeout 2s", None).end();
    let report = ended.report(1);
    assert!(report["ok"] == false && report["peers"][0]["ok"] == false, "{report}");
    assert!(ended.messages.contains("time limit") && ended.messages.contains("late: "), "{}", ended.messages);
}

#[test]
#[ignore = "needs root, iproute2 and Docker"]
fn an_interrupted_run_leaves_nothing() {
    let scenario = "size = '100kB'\n[source]\n[[peers]]\nname = 'only'\n";
    for backend in ["namespaces", "docker"] {
        let mut bench = Bench::start(scenario, &format!("--json --repeat 1000 --backend {backend}"), None);
        BufReader::new(bench.child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        kill_process(Pid::from_child(&bench.child), Signal::INT).unwrap();
        let ended = bench.end();
        assert_eq!(ended.status, Some(130), "{}", ended.messages);
    }
}

#[test]
#[ignore = "needs root, iproute2, Docker and rsync"]
fn ratecast_and_rsync_update_an_older_version_of_a_real_path() {
    let versions = TempDir::new().unwrap();
    let mut data = vec![0; BYTES as usize];
    fastrand::Rng::with_seed(1).fill(&mut data);
    for (version, extra) in [("old", "gone"), ("new", "plus")] {
        let folder = versions.path().join(version);
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("data[1]"), &data)
            .and_then(|()| fs::write(folder.join(extra), version))
            .unwrap();
        data[BYTES as usize - 1] ^= 1;
    }
    for (below, backend) in [("", "namespaces"), ("/data[1]", "docker")] {
        let [old, new] =
            ["old", "new"].map(|version| format!("{}/{version}{below}", versions.path().display()));
        let flags =
            format!("{new} --older {old} --backend {backend} --compress never --baseline rsync --json");
        let report = Bench::start(SCENARIO, &flags, None).end().report(0);
        assert!(
            report["bytes"].as_u64() >= Some(BYTES) && report["older_bytes"] == report["bytes"],
            "{report}"
        );
        for run in [&report, &report["baselines"][0]] {
            assert!(run["ok"] == true && run["peer_received_bytes"].as_u64().unwrap() < BYTES, "{run}");
        }
    }
}
