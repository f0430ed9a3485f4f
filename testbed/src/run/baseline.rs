//! Other tools as contenders. Each host runs an embedded Python script, which speaks in JSON events.
//!
//! A script prints `ready`, and begins when it reads a line with the addresses of the hosts before its own.
//! The clock runs from that line until the script prints `complete`. It then prints `flushed`, once its
//! copy can be read, and stays until its input is closed.

use std::{fmt, fs, path::Path, str::FromStr, time::Duration};

use super::{Nodes, Run};
use crate::{
    error::{Context, Result},
    process::Process,
    tool,
};

/// A tool to compare with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Baseline {
    /// BitTorrent by libtorrent, tuned for the links, with DHT and all discovery off.
    Libtorrent,
    /// Every peer fetches the file from the source over plain HTTP.
    Http,
    /// Every peer pulls from an rsync daemon on the source.
    Rsync,
}

impl Baseline {
    fn script(self) -> &'static str {
        match self {
            Self::Libtorrent => include_str!("torrent_host.py"),
            Self::Http => include_str!("http_host.py"),
            Self::Rsync => include_str!("rsync_host.py"),
        }
    }

    /// Whether it sends folders, and updates an older version. The others fetch one whole file.
    pub(crate) fn syncs_trees(self) -> bool {
        self == Self::Rsync
    }

    /// What this machine lacks to run it.
    pub(crate) fn missing(self, python: &Path) -> Option<String> {
        let (code, advice) = match self {
            Self::Libtorrent => ("import libtorrent", "Python 3 with `pip install libtorrent`"),
            Self::Http => ("import http.server", "Python 3"),
            Self::Rsync if !["rsync", "setpriv"].into_iter().all(tool::is_installed) => {
                return Some(
                    "the rsync baseline needs `rsync` and `setpriv`: install rsync and util-linux".into(),
                );
            }
            Self::Rsync => ("import subprocess", "Python 3"),
        };
        let error = tool::output(tool::command(python).current_dir("/").args(["-c", code])).err()?;
        Some(format!("the {self} baseline needs {advice} (--python names the interpreter): {error}"))
    }
}

impl fmt::Display for Baseline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Libtorrent => "libtorrent",
            Self::Http => "http",
            Self::Rsync => "rsync",
        })
    }
}

impl FromStr for Baseline {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let found = [Self::Libtorrent, Self::Http, Self::Rsync]
            .into_iter()
            .find(|baseline| baseline.to_string() == text);
        found.ok_or("the baselines are rsync, libtorrent and http")
    }
}

/// One script for each host.
pub(super) struct Scripts {
    baseline: Baseline,
    processes: Vec<Process>,
    flushed: Vec<bool>,
}

pub(super) fn start(
    run: &mut Run<'_>,
    baseline: Baseline,
    python: &Path,
    compresses: bool,
) -> Result<Scripts> {
    let (hosts, scenario, payload) = (&run.testbed.hosts, &run.testbed.scenario, &run.testbed.payload.path);
    let script = run.path("host.py");
    fs::write(&script, baseline.script()).cannot("write", &script)?;
    let shaped =
        scenario.source_up.is_some() || scenario.peers.iter().any(|peer| peer.up.or(peer.down).is_some());

    let mut processes = Vec::new();
    for host in 0..=scenario.peers.len() {
        let (role, file) = match host.checked_sub(1) {
            None => ("source", payload.clone()),
            Some(peer) => (
                if scenario.peers[peer].weight > 0.0 { "peer" } else { "helper" },
                run.out(peer).join(payload.file_name().unwrap_or_default()),
            ),
        };
        let mut command = hosts.command(host, python);
        command.arg(&script).arg(role).arg(hosts.address(host).to_string()).arg(file);
        if baseline == Baseline::Libtorrent {
            command.arg(run.path("payload.torrent")).arg(if shaped { "shaped" } else { "unshaped" });
        }
        if baseline == Baseline::Rsync {
            command.arg(if payload.is_dir() { "folder" } else { "file" });
            command.arg(if compresses { "-azHSc" } else { "-aHSc" }).arg(run.path("rsyncd.conf"));
        }
        let mut process = Process::start(command, run.label(host), run.path(&format!("{host}.log")))?;
        process.wait_for("ready", run.observer)?;
        processes.push(process);
    }

    let addresses: Vec<String> = (0..processes.len()).map(|host| hosts.address(host).to_string()).collect();
    run.start_clock(&processes);
    for (host, process) in processes.iter_mut().enumerate() {
        process.tell(&addresses[..host].join(" "));
    }
    run.outcome.peers.iter_mut().for_each(|peer| peer.holds(0.0, 0));
    Ok(Scripts { baseline, flushed: vec![false; processes.len()], processes })
}

impl Nodes for Scripts {
    fn poll(&mut self, run: &mut Run<'_>) -> Result<()> {
        let bytes = run.bytes();
        for (host, process) in self.processes.iter_mut().enumerate() {
            while let Some(event) = process.next(Duration::ZERO)? {
                let seconds = run.seconds(event.at);
                let Some(peer) = host.checked_sub(1).map(|peer| &mut run.outcome.peers[peer]) else {
                    continue;
                };
                peer.count(&event.fields);
                match event.kind() {
                    "flushed" => self.flushed[host] = true,
                    "complete" if peer.weight > 0.0 => peer.finishes(seconds, bytes),
                    _ => peer.holds(seconds, event.fields["held_bytes"].as_u64().unwrap_or(0)),
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, run: &mut Run<'_>) -> Result<()> {
        if self.baseline == Baseline::Rsync {
            // The memory that was sampled is the script's, and rsync runs in processes of its own.
            let usages =
                run.outcome.peers.iter_mut().map(|peer| &mut peer.usage).chain([&mut run.outcome.source]);
            usages.for_each(|usage| usage.peak_memory_bytes = None);
        }
        for (host, peer) in (1..).zip(&mut run.outcome.peers) {
            if peer.weight > 0.0 && !self.flushed[host] {
                peer.count(&self.processes[host].wait_for("flushed", run.observer)?);
            }
        }
        Ok(())
    }
}
