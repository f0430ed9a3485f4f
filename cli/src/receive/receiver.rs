//! A running peer, and what the user is shown of it.

use std::{
    collections::BTreeMap,
    os::unix::ffi::OsStrExt,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use ratecast_peer_node::{
    Event,
    runtime::{Destination, Notice, Running},
};
use ratecast_store::{Options, OutputDir};
use ratecast_transport::{Identity, Role, Ticket};
use ratecast_wire::{
    TransferId,
    control::{Caps, Kind, Stage, Stay, UNKNOWN_TRANSFER},
    text::printable,
};
use serde_json::json;

use super::{
    PeerFlags,
    errand::{Errand, Outcome},
    stdout::Spool,
};
use crate::{
    contact::Contact,
    human,
    terminal::{self, Bar},
};

const REDRAW: Duration = Duration::from_millis(250);
/// How long `recv` goes on without a coordinator once it has its copy, or knows that it gets none.
const PATIENCE_WHEN_SETTLED: Duration = Duration::from_secs(5);

pub(super) struct Receiver {
    node: Running,
    contact: Contact,
    name: String,
    json: bool,
    transfers: BTreeMap<TransferId, Shown>,
    /// When any transfer last grew.
    advanced: Instant,
}

/// What has happened that bears on a `recv`'s errand.
pub(super) enum Step {
    Bundle {
        transfers: Vec<TransferId>,
        paths: u32,
    },
    Delivered(PathBuf),
    /// This file had arrived when the sender was run again. It will be offered anew.
    EarlierCopy(String),
    Ended {
        transfer: TransferId,
        file: String,
        outcome: Outcome,
    },
}

struct Shown {
    file: String,
    receives: bool,
    started: Instant,
    bar: Option<Bar>,
    held: (Instant, u64),
    rate: f64,
    outcome: Option<Outcome>,
}

impl Receiver {
    pub(super) async fn start(
        ticket: Ticket,
        dir: OutputDir,
        flags: PeerFlags,
        stay: Stay,
        files_only: bool,
    ) -> anyhow::Result<Self> {
        let contact = Contact::through(&ticket, stay == Stay::Always);
        if ticket.role == Role::Publish {
            tracing::warn!(
                "this is a publish ticket, with which this machine could put files on every peer; a peer needs only \
                 the plain one, from `ratecast ticket`"
            );
        }
        let name = flags.name.get();
        let caps = Caps { up: flags.up, down: flags.down };
        let mut config =
            flags.network.node(ticket, name.clone(), Kind::Peer { weight: flags.weight, stay }, caps);
        config.identity = Identity::load_or_create(&dir.state_dir().join("key"))?;
        dir.carry("key")?;
        config.destination = Some(Destination {
            dir,
            update: flags.update,
            files_only,
            options: Options {
                overwrite: flags.overwrite,
                archive: flags.archive,
                checksum: flags.checksum,
                ..Options::default()
            },
            on_complete: flags.on_complete,
            keep_partial: flags.keep_partial,
        });
        Ok(Self {
            node: Running::start(config).await?,
            contact,
            name,
            json: flags.output.json,
            transfers: BTreeMap::new(),
            advanced: Instant::now(),
        })
    }

    /// Receives what one `send` sends. With a `spool`, that is written to standard output.
    pub(super) async fn run_errand(
        &mut self,
        patience: Duration,
        mut spool: Option<&mut Spool>,
    ) -> anyhow::Result<()> {
        let mut errand = Errand::default();
        let outcome = loop {
            match self.step().await? {
                Some(Step::Bundle { paths, .. }) if spool.is_some() => {
                    break Err(format!("--stdout takes one file, and the sender has {paths} paths"));
                }
                Some(Step::Bundle { transfers, paths }) => errand.expect(transfers, paths as usize),
                Some(Step::Delivered(path)) => spool.iter_mut().for_each(|spool| spool.write(path.clone())),
                Some(Step::EarlierCopy(file)) => errand.note_earlier_copy(file),
                Some(Step::Ended { transfer, file, outcome }) => {
                    if let Some(outcome) = errand.note_ended(transfer, &file, outcome) {
                        break outcome;
                    }
                }
                None => {}
            }
            let settled = errand
                .settled(self.transfers.values().map(|shown| (shown.file.as_str(), shown.outcome.clone())));
            let patience = if settled.is_some() { PATIENCE_WHEN_SETTLED.min(patience) } else { patience };
            let publishing = self
                .node
                .progress()
                .any(|(.., progress)| matches!(progress.stage, Stage::Holding | Stage::Delivered));
            if let Some(error) =
                self.contact.lost_for(patience).filter(|_| self.advanced.elapsed() > patience && !publishing)
            {
                break settled.unwrap_or_else(|| Err(self.contact.explain(error)));
            }
        };
        outcome.map_err(|reason| anyhow!(self.contact.reword(&human::reason(&reason))))
    }

    /// Works until something happens.
    pub(super) async fn step(&mut self) -> anyhow::Result<Option<Step>> {
        let moving = self.transfers.values().any(|shown| shown.bar.is_some())
            || self.contact.lost_for(Duration::ZERO).is_some();
        let notice = tokio::select! {
            notice = self.node.next() => notice,
            () = tokio::time::sleep(REDRAW), if moving => {
                self.redraw();
                return Ok(None);
            }
        };
        match notice {
            Notice::Joined => {
                if self.contact.joined() {
                    terminal::note(format_args!(
                        "joined as {}; waiting for a transfer",
                        printable(&self.name)
                    ));
                }
                self.event("joined", json!({ "name": self.name, "listen": self.node.local_address() }));
            }
            Notice::Disconnected(error) => self.contact.lost(error)?,
            Notice::Event(event) => return Ok(self.handle_event(event)),
            Notice::Hooked(transfer, result) => self.settle(transfer, result),
            Notice::Bundle { transfers, paths } => return Ok(Some(Step::Bundle { transfers, paths })),
            Notice::Progress(..) | Notice::Declined(..) | Notice::Remark(_) => {}
        }
        Ok(None)
    }

    pub(super) async fn stop(self) {
        self.node.stop().await;
    }

    fn handle_event(&mut self, event: Event) -> Option<Step> {
        let now = Instant::now();
        match event {
            Event::Started { transfer, content, receives } => {
                let file = printable(&content.name);
                let verb = if receives { "receiving" } else { "helping with" };
                terminal::note(format_args!("{verb} {file} ({})", human::size(content.size)));
                self.event("started", json!({ "transfer": transfer.to_string(), "file": file, "bytes": content.size, "helper": !receives }));
                let bar = Some(Bar::new());
                self.transfers.insert(
                    transfer,
                    Shown { file, receives, started: now, bar, held: (now, 0), rate: 0.0, outcome: None },
                );
            }
            Event::Delivered { transfer, content, path, unchanged } => {
                let shown = self.transfers.get_mut(&transfer)?;
                shown.bar = None;
                let delivered = Step::Delivered(path.clone());
                let (path, seconds) =
                    (printable(path.as_os_str().as_bytes()), (now - shown.started).as_secs_f64());
                let how = if unchanged {
                    "was here already".into()
                } else {
                    format!("arrived in {}", human::time(seconds))
                };
                terminal::note(format_args!("{path} {how}, verified"));
                let progress = self.node.progress().find(|(id, ..)| *id == transfer);
                let set_aside = progress.and_then(|(.., progress)| progress.set_aside);
                if let Some(place) = &set_aside {
                    tracing::warn!(
                        "files that were added or changed here were moved to {place}, and stay there for --keep-partial"
                    );
                }
                let (transfer, file) = (transfer.to_string(), shown.file.clone());
                let fields = json!({ "transfer": transfer, "name": self.name, "file": file, "path": path, "bytes": content.size, "seconds": seconds, "unchanged": unchanged, "set_aside": set_aside });
                self.event("complete", fields);
                return Some(delivered);
            }
            Event::Failed(transfer, reason) => self.settle(transfer, Err(reason)),
            Event::Recovered(transfer) => {
                let shown = self.transfers.get_mut(&transfer)?;
                (shown.bar, shown.outcome) = (Some(Bar::new()), None);
                terminal::note(format_args!("{}: trying again", shown.file));
            }
            Event::Starved(transfer, missing) => {
                let file = &self.transfers.get(&transfer)?.file;
                terminal::note(format_args!(
                    "the source is gone, and no peer has the last {} of {file}; waiting for it to return",
                    human::size(missing)
                ));
                self.event(
                    "starved",
                    json!({ "transfer": transfer.to_string(), "file": file, "missing_bytes": missing }),
                );
            }
            Event::Corrupt(node) => {
                tracing::warn!("node {node} sent corrupt symbols, and is not asked for a while")
            }
            Event::Ended(transfer, Some(reason))
                if reason == UNKNOWN_TRANSFER && self.contact.is_one_off() =>
            {
                let Shown { file, outcome, .. } = self.transfers.remove(&transfer)?;
                return (outcome == Some(Ok(()))).then_some(Step::EarlierCopy(file));
            }
            Event::Ended(transfer, reason) => {
                let shown = self.transfers.get(&transfer)?;
                if shown.receives && shown.outcome.is_none() {
                    let reason = reason.unwrap_or_else(|| "it ended before the copy was here".into());
                    self.settle(transfer, Err(format!("the transfer stopped: {reason}")));
                }
                let Shown { file, outcome, .. } = self.transfers.remove(&transfer)?;
                return Some(Step::Ended { transfer, file, outcome: outcome.unwrap_or(Ok(())) });
            }
            Event::Unreadable(..) | Event::HeldBack(..) => {}
        }
        None
    }

    fn settle(&mut self, transfer: TransferId, outcome: Result<(), String>) {
        let Some(shown) = self.transfers.get_mut(&transfer) else { return };
        (shown.bar, shown.outcome) = (None, Some(outcome.clone()));
        let (Err(reason), file) = (outcome, shown.file.clone()) else { return };
        // `recv` says it once, as it exits.
        if self.contact.is_daemon() {
            terminal::note(format_args!("{file}: {}", human::reason(&reason)));
        }
        self.event(
            "failed",
            json!({ "transfer": transfer.to_string(), "name": self.name, "file": file, "error": reason }),
        );
    }

    fn redraw(&mut self) {
        let now = Instant::now();
        for (transfer, content, progress) in self.node.progress() {
            let Some(shown) = self.transfers.get_mut(&transfer) else { continue };
            let (then, before) = std::mem::replace(&mut shown.held, (now, progress.held_bytes));
            if progress.held_bytes > before {
                self.advanced = now;
            }
            let rate = 8.0 * progress.held_bytes.saturating_sub(before) as f64 / (now - then).as_secs_f64();
            shown.rate += (rate - shown.rate) / 2.0;
            let remark = match progress.stage {
                Stage::Preparing => "preparing".into(),
                Stage::Receiving => human::rate(shown.rate as u64),
                _ => "finishing".into(),
            };
            if let Some(bar) = &shown.bar {
                let needed = progress.needed_bytes.unwrap_or(content.size);
                bar.show(&content.name, progress.held_bytes, needed, remark);
            }
        }
    }

    fn event(&self, kind: &str, fields: serde_json::Value) {
        if self.json {
            terminal::event(kind, fields);
        }
    }
}
