//! Runs the real `ratecast` binary, on loopback or in network namespaces.
//!
//! A [`Machine`] starts [`Process`]es in a scratch folder. Processes, namespaces, mounts and files all go when
//! their values are dropped, so a test that fails leaves nothing behind.

mod client;
mod delay;
pub mod files;
mod fleet;
mod machine;
mod network;
mod process;
mod terminal;
mod traffic;

use std::{
    env,
    path::PathBuf,
    process::Command,
    thread,
    time::{Duration, Instant},
};

pub use self::{
    client::Client,
    delay::DelayProxy,
    machine::{Machine, assert_failed, fetched, part},
    network::{Host, Network},
    process::Process,
    terminal::Terminal,
    traffic::Traffic,
};

/// How long anything is waited for. It is reached only when a test fails, so it can be far above any real wait.
const DEADLINE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// The binary under test: `RATECAST_BINARY`, or the one that Cargo built with this program's profile.
pub fn binary() -> PathBuf {
    let beside = || env::current_exe().unwrap().ancestors().nth(2).unwrap().join("ratecast");
    let path = env::var_os("RATECAST_BINARY").map_or_else(beside, PathBuf::from);
    path.canonicalize().unwrap_or_else(|error| {
        panic!("{}: {error}; run `cargo build -p ratecast` first, or set RATECAST_BINARY", path.display())
    })
}

/// Polls `probe` until it gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(DEADLINE, what, probe)
}

#[track_caller]
fn wait_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < limit, "waited {limit:?} in vain for {what}");
        thread::sleep(POLL);
    }
}

/// Runs a system tool that must succeed, and returns what it printed.
#[track_caller]
pub fn tool(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed: {out}{errors}");
    out
}
