//! Ratecast as a contender, driven through its command line and its JSON alone.
//!
//! The clock runs from the start of `send` until a peer's copy has its final name. Where an older version has that
//! name from the start, it runs until the peer says that it has replaced that.

use std::{
    ffi::OsString,
    fs,
    path::Path,
    time::{Duration, Instant},
};

use ratecast_content::Compression;
use ratecast_proto::units::Rate;
use serde_json::Value;

use super::{Nodes, PeerOutcome, Run, arrival};
use crate::{
    error::{Context, Error, Result},
    process::Process,
    tool,
};

/// A node waits for its ticket on standard input, which also keeps that out of `ps`.
const TICKET_FROM_INPUT: &str = "--ticket-file=/dev/stdin";

pub(super) struct Swarm {
    send: Process,
    /// The coordinator, then the peers.
    daemons: Vec<Process>,
    reported: bool,
}

pub(super) fn start(
    run: &mut Run<'_>,
    policy: &str,
    declares_rates: bool,
    compression: Compression,
) -> Result<Swarm> {
    let testbed = run.testbed;
    let node = |run: &Run<'_>, host: usize, label: String, mut args: Vec<OsString>| {
        let log = run.path(&format!("{}-{host}.log", args[0].display()));
        args.splice(1..1, ["--json".into(), format!("--listen={}:0", testbed.hosts.address(host)).into()]);
        testbed.hosts.ratecast(host, &args, &run.path(&format!("cache-{host}")), label, log)
    };
    let cap = |flag: &str, rate: Option<Rate>| {
        rate.filter(|_| declares_rates).map(|rate| format!("--{flag}={}bit/s", rate.bits_per_second()).into())
    };

    let (plain, publish) = (run.path("plain.ticket"), run.path("publish.ticket"));
    let args = vec![
        "coordinator".into(),
        path_flag("state-dir", &run.path("state")),
        path_flag("write-ticket", &plain),
        path_flag("write-publish-ticket", &publish),
    ];
    let mut daemons = vec![node(run, 0, "the coordinator".into(), args)?];
    daemons[0].wait_for("ready", run.observer)?;
    let read = |path: &Path| fs::read_to_string(path).cannot("read", path);
    let (plain, publish) = (read(&plain)?, read(&publish)?);

    for (index, peer) in testbed.scenario.peers.iter().enumerate() {
        let mut args = vec![
            "peer".into(),
            TICKET_FROM_INPUT.into(),
            path_flag("out", &run.out(index)),
            format!("--name={}", peer.name).into(),
            format!("--weight={}", peer.weight).into(),
        ];
        args.extend(testbed.older.is_some().then(|| "--overwrite".into()));
        args.extend(cap("up", peer.up).into_iter().chain(cap("down", peer.down)));
        let mut process = node(run, index + 1, run.label(index + 1), args)?;
        process.tell_last(&plain);
        process.wait_for("joined", run.observer)?;
        daemons.push(process);
    }

    let awaited = run.outcome.peers.iter().filter(|peer| peer.is_awaited()).count();
    let mut args = vec![
        "send".into(),
        testbed.payload.path.clone().into(),
        TICKET_FROM_INPUT.into(),
        format!("--wait-for={awaited}").into(),
        format!("--policy={policy}").into(),
    ];
    // An image may hold a release that lacks the flag.
    args.extend((compression != Compression::Auto).then(|| format!("--compress={compression}").into()));
    args.extend(cap("up", testbed.scenario.source_up));
    let mut send = node(run, 0, run.label(0), args)?;
    run.start_clock(&daemons);
    run.meters[0].add(send.pid());
    send.tell_last(&publish);
    Ok(Swarm { send, daemons, reported: false })
}

fn path_flag(name: &str, path: &Path) -> OsString {
    let mut flag = OsString::from(format!("--{name}="));
    flag.push(path);
    flag
}

impl Nodes for Swarm {
    fn poll(&mut self, run: &mut Run<'_>) -> Result<()> {
        let bytes = run.bytes();
        let mut verdict = Ok(());
        while !self.reported
            && let Some(event) = self.send.next(Duration::ZERO)?
        {
            let seconds = run.seconds(event.at);
            match event.kind() {
                "progress" => for_each_peer(run, &event.fields, |peer, fields| {
                    peer.holds(seconds, fields["held_bytes"].as_u64().unwrap_or(0).min(bytes));
                }),
                "report" => verdict = self.take_report(run, &event.fields),
                _ => {}
            }
        }
        while self.daemons[0].next(Duration::ZERO)?.is_some() {}
        let succeeded = self.reported && verdict.is_ok();
        for index in 0..run.outcome.peers.len() {
            if let Some(at) = self.arrival_time(run, index, succeeded)? {
                let seconds = run.seconds(at);
                run.outcome.peers[index].finishes(seconds, bytes);
            }
        }
        verdict?;
        if self.reported && run.outcome.peers.iter().any(PeerOutcome::is_awaited) {
            return Err(Error::Failed("the source reported success, and a copy is missing".into()));
        }
        Ok(())
    }

    fn finish(&mut self, run: &mut Run<'_>) -> Result<()> {
        if self.reported {
            return Ok(());
        }
        let report = self.send.wait_for("report", run.observer)?;
        self.take_report(run, &report)
    }
}

impl Swarm {
    /// When an awaited peer got its copy, if it has. `is_due` says that the source has reported it.
    fn arrival_time(&mut self, run: &Run<'_>, peer: usize, is_due: bool) -> Result<Option<Instant>> {
        let (daemon, mut announced) = (&mut self.daemons[peer + 1], None);
        while let Some(event) = daemon.next(Duration::ZERO)? {
            announced = announced.or((event.kind() == "complete").then_some(event.at));
        }
        if !run.outcome.peers[peer].is_awaited() {
            return Ok(None);
        }
        if run.testbed.older.is_none() {
            return Ok(arrival(&run.out(peer)).map(|_| Instant::now()));
        }
        if announced.is_none() && is_due {
            // The peer's own word is still in its pipe.
            return daemon.wait_for("complete", run.observer).map(|_| Some(Instant::now()));
        }
        Ok(announced)
    }

    fn take_report(&mut self, run: &mut Run<'_>, report: &Value) -> Result<()> {
        self.reported = true;
        run.outcome.epochs = report["epochs"].as_u64();
        for_each_peer(run, report, |peer, fields| {
            peer.count(fields);
            peer.error = fields["error"].as_str().map(tool::escape_controls);
        });
        report["error"].as_str().map_or(Ok(()), |error| Err(Error::Failed(tool::escape_controls(error))))
    }
}

/// Pairs the entries of an event's `peers` with the run's peers, by name.
fn for_each_peer(run: &mut Run<'_>, event: &Value, mut visit: impl FnMut(&mut PeerOutcome, &Value)) {
    for fields in event["peers"].as_array().into_iter().flatten() {
        if let Some(peer) = run.outcome.peers.iter_mut().find(|peer| fields["name"] == *peer.name) {
            visit(peer, fields);
        }
    }
}
