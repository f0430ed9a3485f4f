//! One running `ratecast`, and what it has printed.

use std::{
    fs,
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::{DEADLINE, wait_within};

/// Lines of each output that a failing test shows.
const LINES_SHOWN: usize = 25;

/// A child process. Dropping it kills it, and fails the test if it has panicked.
pub struct Process {
    child: Child,
    label: String,
    deadline: Duration,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    _folder: Arc<TempDir>,
}

impl Process {
    pub(super) fn start(command: &mut Command, folder: Arc<TempDir>) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let label = format!("{:?}", command.get_args().collect::<Vec<_>>().join(" ".as_ref()));
        Self { child: command.spawn().unwrap(), label, deadline: DEADLINE, stdout, stderr, _folder: folder }
    }

    /// Allows waits on it to last `deadline`, for work that is long by nature.
    pub fn allow(&mut self, deadline: Duration) -> &mut Self {
        self.deadline = deadline;
        self
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into()
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into()
    }

    /// The JSON events of this kind so far. Every whole line of its output must be JSON.
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let parse = |line| serde_json::from_str::<Value>(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        let stdout = self.stdout();
        let lines = stdout.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(parse).filter(|event| event["event"] == kind).collect()
    }

    /// Waits for its first event of this kind.
    #[track_caller]
    pub fn event(&mut self, kind: &str) -> Value {
        self.nth_event(kind, 0)
    }

    /// Waits for its event of this kind that has `earlier` others before it.
    #[track_caller]
    pub fn nth_event(&mut self, kind: &str, earlier: usize) -> Value {
        self.wait_on(&format!("the event {kind}"), |process| process.events(kind).into_iter().nth(earlier))
    }

    /// Waits until its standard error has `text`.
    #[track_caller]
    pub fn says(&mut self, text: &str) -> &mut Self {
        self.wait_on(&format!("the words {text:?}"), |process| process.stderr().contains(text).then_some(()));
        self
    }

    /// Waits for it to exit, which must be with `code`.
    #[track_caller]
    pub fn exits(&mut self, code: i32) -> &mut Self {
        let status = wait_within(self.deadline, &format!("the exit of {}", self.label), || self.status());
        assert_eq!(status.code(), Some(code), "the exit status of {}", self.label);
        self
    }

    /// Waits for a `send` to exit with `code`, and returns its report.
    #[track_caller]
    pub fn report(&mut self, code: i32) -> Value {
        let stdout = self.exits(code).stdout();
        let report: Value = serde_json::from_str(stdout.lines().last().unwrap_or_default()).unwrap();
        assert!(report["event"] == "report" && report["ok"] == (code == 0), "the last line is {report}");
        report
    }

    /// Whether it has not exited.
    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    /// Sends it `signal`. It must still be running.
    #[track_caller]
    pub fn signal(&mut self, signal: Signal) -> &mut Self {
        assert!(self.is_running(), "{} has exited", self.label);
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        self
    }

    /// Ends it without warning, as a power cut would.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL).child.wait().unwrap();
    }

    /// A number from its `/proc/PID/status`, such as `VmRSS`, which is in KiB, or `Threads`.
    pub fn figure(&self, name: &str) -> u64 {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap();
        line.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// How many files and sockets it has open.
    pub fn open_files(&self) -> usize {
        fs::read_dir(self.proc("fd")).unwrap().count()
    }

    /// The processor time that it has used, in steps of 10 ms.
    pub fn processor_time(&self) -> Duration {
        let stat = fs::read_to_string(self.proc("stat")).unwrap();
        let user_and_system = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
        Duration::from_millis(user_and_system.map(|ticks| 10 * ticks.parse::<u64>().unwrap()).sum())
    }

    fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    fn wait_on<T>(&mut self, what: &str, probe: impl Fn(&Self) -> Option<T>) -> T {
        let what = format!("{what} from {}", self.label);
        let found = wait_within(self.deadline, &what, || {
            let running = self.is_running();
            Some(probe(self)).filter(|found| found.is_some() || !running)
        });
        let Some(found) = found else { panic!("an exit came instead of {what}") };
        found
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let status = self.status().map_or("still running".into(), |status| status.to_string());
        let _ = self.child.kill();
        let _ = self.child.wait();
        let stderr = self.stderr();
        if !std::thread::panicking() {
            return assert!(!stderr.contains("panicked at"), "{} panicked:\n{stderr}", self.label);
        }
        eprintln!("---- {}: {status}", self.label);
        for text in [self.stdout(), stderr] {
            let lines: Vec<_> = text.lines().filter(|line| !line.contains(r#""event":"progress""#)).collect();
            lines[lines.len().saturating_sub(LINES_SHOWN)..].iter().for_each(|line| eprintln!("{line}"));
        }
    }
}
