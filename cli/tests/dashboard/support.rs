//! Real daemons on loopback, and a small HTTP client.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

/// Only a test that has hung waits this long.
pub(crate) const DEADLINE: Duration = Duration::from_secs(90);

/// A process that is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    lines: Receiver<String>,
}

/// A coordinator with a dashboard, and the nodes that have been started beside it.
pub(crate) struct Fleet {
    processes: Vec<Process>,
    pub(crate) http: String,
    dir: TempDir,
}

pub(crate) struct Answer {
    pub(crate) code: u16,
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("{:?}: {error}", command.get_program()));
        let (sender, lines) = mpsc::channel();
        let output = BufReader::new(child.stdout.take().unwrap());
        thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { child, lines }
    }

    /// The next line of standard output that holds `text`.
    pub(crate) fn line_with(&self, text: &str) -> String {
        let mut lines = std::iter::from_fn(|| self.lines.recv_timeout(DEADLINE).ok());
        lines.find(|line| line.contains(text)).unwrap_or_else(|| panic!("no line with {text}"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The binary, run in `dir` with `words` as its arguments.
pub(crate) fn ratecast(dir: &Path, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ratecast"));
    command.env_clear().current_dir(dir).args(words.split_whitespace());
    command
}

impl Fleet {
    pub(crate) fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let words = "coordinator --state-dir state --listen 127.0.0.1:0 --http 127.0.0.1:0 --json \
                     --write-ticket plain --write-publish-ticket publish";
        let coordinator = Process::start(&mut ratecast(dir.path(), words));
        let ready: Value = serde_json::from_str(&coordinator.line_with(r#""event":"ready""#)).unwrap();
        Self { processes: vec![coordinator], http: ready["http"].as_str().unwrap().into(), dir }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn ratecast(&self, words: &str) -> Command {
        ratecast(self.dir.path(), words)
    }

    pub(crate) fn join(&mut self, name: &str) {
        let out = self.processes.len();
        let words =
            format!("peer --ticket-file plain --listen 127.0.0.1:0 --json --up 10mbit --out out-{out}");
        let peer = Process::start(self.ratecast(&words).args(["--name", name]));
        peer.line_with(r#""event":"joined""#);
        self.processes.push(peer);
    }

    /// Starts a source named `origin`, with an uplink of `up`, on a new file that does not compress.
    pub(crate) fn publish(&mut self, file: &str, len: usize, up: &str) {
        fs::write(self.path(file), (0..len).map(|_| fastrand::u8(..)).collect::<Vec<_>>()).unwrap();
        let words = format!("source --ticket-file publish --listen 127.0.0.1:0 --name origin --up {up}");
        self.processes.push(Process::start(self.ratecast(&words).arg(file)));
    }

    pub(crate) fn stop_coordinator(&mut self) {
        self.processes.remove(0);
    }

    pub(crate) fn get(&self, path: &str) -> Answer {
        request(&self.http, "GET", path, "")
    }

    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(&self.get("/api/status").body).unwrap()
    }
}

pub(crate) fn request(address: &str, method: &str, path: &str, body: &str) -> Answer {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let len = body.len();
    let text = format!("{method} {path} HTTP/1.1\r\nHost: {address}\r\nContent-Length: {len}\r\n\r\n{body}");
    stream.write_all(text.as_bytes()).unwrap();

    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut head).unwrap() > "\r\n".len() {}
    let head = head.to_ascii_lowercase();
    let len = head.lines().find_map(|line| line.strip_prefix("content-length:")).unwrap();
    let mut body = String::new();
    reader.take(len.trim().parse().unwrap()).read_to_string(&mut body).unwrap();
    Answer { code: head.split(' ').nth(1).unwrap().parse().unwrap(), head, body }
}

pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(100));
    }
}
