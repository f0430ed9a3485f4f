//! Asking a coordinator what it remembers.

use std::{thread, time::Duration};

use rustix::process::Signal;
use serde_json::Value;

use super::{Machine, Process, wait_for};

impl Machine {
    /// Starts `ratecast LINE` with the publish ticket and `--json`.
    pub fn operate(&self, line: &str) -> Process {
        self.start(&format!("{line} --ticket-file publish --json"))
    }

    /// What `ratecast ls` prints.
    #[track_caller]
    pub fn ls(&self) -> Value {
        self.operate("ls").exits(0).event("ls")
    }

    /// What `ratecast history` prints.
    #[track_caller]
    pub fn history(&self) -> Vec<Value> {
        self.operate("history").exits(0).events("history")
    }

    /// The peers that `ls` has under `name`, as in `a current, b missing off`.
    #[track_caller]
    pub fn holders(&self, name: &str) -> String {
        let listing = self.ls();
        let items = listing["items"].as_array().unwrap().iter().filter(|item| item["name"] == name);
        let peers = items.flat_map(|item| item["peers"].as_array().unwrap()).map(|peer| {
            let off = if peer["online"] == true { "" } else { " off" };
            format!("{} {}{off}", peer["name"].as_str().unwrap(), peer["state"].as_str().unwrap())
        });
        peers.collect::<Vec<_>>().join(", ")
    }

    /// Waits until [`holders`](Self::holders) gives `expected`.
    #[track_caller]
    pub fn wait_for_holders(&self, name: &str, expected: &str) {
        wait_for(&format!("`ls` to show {name} as {expected:?}"), || {
            // Each look costs a process and a handshake.
            (self.holders(name) == expected).then_some(()).or_else(|| {
                thread::sleep(Duration::from_millis(150));
                None
            })
        })
    }

    /// Stops the peer called `name`, and waits until the coordinator has noticed.
    #[track_caller]
    pub fn switch_off(&self, name: &str, mut peer: Process) {
        peer.signal(Signal::TERM).exits(0);
        self.wait_for_status("a peer to be off", |status| {
            status.absent.iter().any(|absent| absent.name == name).then_some(())
        });
    }
}
