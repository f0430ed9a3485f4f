//! Runs a testbed under progress bars, and stops it cleanly on a signal.

use std::{
    cell::RefCell,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use ratecast_testbed::{Error, Observer, Progress, scenario::Scenario};
use ratecast_wire::text::printable;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    exit::{Interrupted, bad_input},
    human,
    signals::{self, Signals},
    terminal::{self, Bar},
};

/// With more peers than this, only the bar for all of them is drawn.
const PEER_BARS: usize = 16;
/// Ctrl-C also reaches the nodes, whose failure can be seen this much sooner than the signal.
const SIGNAL_LAG: Duration = Duration::from_millis(50);

/// Shows the runs of one scenario.
pub(crate) struct Watch {
    stop: Arc<AtomicBool>,
    scenario: Scenario,
    json: bool,
    bars: RefCell<Vec<Bar>>,
    announced: RefCell<Vec<bool>>,
}

/// Does `work` on a thread of its own. After a signal it still waits for that, so that all is cleaned up.
pub(crate) fn supervise(
    scenario: Scenario,
    json: bool,
    work: impl FnOnce(&Watch) -> anyhow::Result<()> + Send + 'static,
) -> anyhow::Result<()> {
    signals::block_on(async {
        let mut signals = Signals::new()?;
        let mut hangup = (!ignores_hangup()).then(|| signal(SignalKind::hangup())).transpose()?;
        let mut signalled = async || {
            tokio::select! {
                _ = signals.next() => {}
                Some(()) = async { hangup.as_mut()?.recv().await } => {}
            }
        };
        let stop = Arc::new(AtomicBool::new(false));
        let watch = Watch {
            stop: stop.clone(),
            scenario,
            json,
            bars: RefCell::default(),
            announced: RefCell::default(),
        };
        let mut worker = tokio::task::spawn_blocking(move || work(&watch));
        tokio::select! {
            () = signalled() => {
                stop.store(true, Ordering::Relaxed);
                let _ = worker.await;
            }
            result = &mut worker => {
                let result = result.context("the run broke off")?;
                if result.is_ok() || tokio::time::timeout(SIGNAL_LAG, signalled()).await.is_err() {
                    return result;
                }
            }
        }
        Err(Interrupted.into())
    })
}

/// Whether this process runs under `nohup`, which a handler would undo. SIGHUP is the mask's lowest bit.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).is_none_or(|mask| mask & 1 == 1)
}

/// Gives a testbed's error its exit status.
pub(crate) fn classify(error: Error) -> anyhow::Error {
    match error {
        Error::Unsuitable(_) => bad_input(error),
        Error::Stopped => Interrupted.into(),
        Error::Missing(_) | Error::Failed(_) => error.into(),
    }
}

impl Watch {
    /// Takes down the bars of the run that has ended.
    pub(crate) fn clear(&self) {
        self.bars.take();
        self.announced.take();
    }

    fn announce(&self, peers: &[Progress]) {
        let mut announced = self.announced.borrow_mut();
        announced.resize(peers.len(), false);
        for ((peer, progress), announced) in self.scenario.peers.iter().zip(peers).zip(&mut *announced) {
            let Some(seconds) = progress.seconds.filter(|_| !*announced) else { continue };
            *announced = true;
            if self.json {
                terminal::event("complete", json!({ "name": peer.name, "seconds": seconds }));
            }
            if !terminal::draws_bars() {
                terminal::note(format_args!(
                    "{} has its copy after {}",
                    printable(&peer.name),
                    human::time(seconds)
                ));
            }
        }
    }

    fn draw(&self, peers: &[Progress]) {
        let awaited: Vec<_> =
            self.scenario.peers.iter().zip(peers).filter(|(peer, _)| peer.weight > 0.0).collect();
        let (bytes, mut bars) = (self.scenario.size.bytes(), self.bars.borrow_mut());
        bars.resize_with(if awaited.len() > PEER_BARS { 1 } else { awaited.len() + 1 }, Bar::new);
        let Some((total, each)) = bars.split_last() else { return };
        for (bar, (peer, progress)) in each.iter().zip(&awaited) {
            let done = progress.seconds.map(|seconds| format!("done in {}", human::time(seconds)));
            bar.show(
                &peer.name,
                progress.held_bytes,
                bytes,
                done.unwrap_or(human::size(progress.held_bytes)),
            );
        }
        let held = awaited.iter().map(|(_, progress)| progress.held_bytes).sum();
        let done = awaited.iter().filter(|(_, progress)| progress.seconds.is_some()).count();
        total.show(
            "all peers",
            held,
            bytes * awaited.len() as u64,
            format!("{done} of {} done", awaited.len()),
        );
    }
}

impl Observer for Watch {
    fn should_stop(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn progress(&self, peers: &[Progress]) {
        self.announce(peers);
        self.draw(peers);
    }
}
