//! Runs a [`Node`] on a socket and a disk. One task drives the state machine, and others only move bytes.

mod control;
mod hook;
mod keeper;
mod link;
mod replace;
mod starvation;
mod storage;

use std::{
    ffi::OsString,
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use ratecast_content::Compression;
use ratecast_store::{DeliveredCopy, OutputDir, Source};
use ratecast_transport::{
    Identity, JoinError, Ticket,
    address::Address,
    quic::{Endpoint, EndpointOptions, Liveness, WireCounter, tolerate_delay},
    random, sleep_until,
};
use ratecast_wire::{
    ContentId, Features, NodeId, Software, TransferId,
    control::{Caps, Content, Kind, Profile, Progress, Stay, Terms, ToCoordinator, ToNode, Welcome},
    fleet::FleetTerms,
    link::Frame,
    status::TransferStatus,
};
use tokio::{sync::mpsc, task::JoinSet};

pub use self::hook::HOOK_OUTPUT;
use self::{
    keeper::{Action, Finished, Keeper},
    link::{LinkTable, Opened},
    replace::Replace,
    starvation::Starvation,
    storage::{Folder, OwnBlocks, OwnFiles, SourceFiles},
};
use crate::{Disk, Done, Event, Node, Output, Tree};

/// Inputs that may wait for the state machine. Readers stop when it is full, and QUIC's flow control does the rest.
const INPUT_QUEUE: usize = 64;
const MEASURE_INTERVAL: Duration = Duration::from_millis(100);
/// How often abandoned partial data is looked for.
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);

/// How a node is run.
#[derive(Debug)]
pub struct Config {
    /// Leads to the coordinator.
    pub ticket: Ticket,
    /// The node's key.
    pub identity: Identity,
    /// Its label.
    pub name: String,
    /// What it comes to do.
    pub kind: Kind,
    /// Its caps.
    pub caps: Caps,
    /// What to bind, if not the default for the ticket.
    pub listen: Option<Address>,
    /// Where others should dial it, if not where it is bound.
    pub advertise: Vec<Address>,
    /// Whether to use segmentation offload.
    pub offload: bool,
    /// Where its bytes on the wire are counted.
    pub counter: Arc<WireCounter>,
    /// Where downloads go. A source has none.
    pub destination: Option<Destination>,
}

/// Where a peer's downloads go, and what happens to them.
#[derive(Debug)]
pub struct Destination {
    /// The output folder.
    pub dir: OutputDir,
    /// How copies are received. The role is set for each transfer.
    pub options: ratecast_store::Options,
    /// Whether a copy that ratecast delivered and nobody has changed is replaced, even without `options.overwrite`.
    pub update: bool,
    /// Whether anything but a single file is refused, as for `recv --stdout`.
    pub files_only: bool,
    /// A shell command to run for each copy.
    pub on_complete: Option<OsString>,
    /// Partial data that nothing has written to for this long is removed.
    pub keep_partial: Duration,
}

/// The socket could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {0}: {1}; choose another address with --listen")]
pub struct ListenError(Address, io::Error);

/// What a running node tells its owner.
#[derive(Debug)]
pub enum Notice {
    /// The coordinator has admitted it, for the first time or again.
    Joined,
    /// It has lost the coordinator, or an attempt to join has failed. It keeps trying, unless it was refused.
    Disconnected(JoinError),
    /// News of a transfer.
    Event(Event),
    /// A completion hook has ended.
    Hooked(TransferId, Result<(), String>),
    /// How the transfer of content that it published is going, or has ended.
    Progress(ContentId, Box<TransferStatus>),
    /// Content that it published will not be distributed.
    Declined(ContentId, String),
    /// The `send` that it stays for has several paths.
    Bundle {
        /// Those of its transfers that are open.
        transfers: Vec<TransferId>,
        /// How many there were.
        paths: u32,
    },
    /// The coordinator has something to tell the user of a source.
    Remark(String),
}

/// A node that works while [`next`](Self::next) is awaited.
pub struct Running {
    node: Node,
    name: String,
    endpoint: Endpoint,
    counter: Arc<WireCounter>,
    destination: Option<Destination>,
    /// Only a standing peer has one.
    keeper: Option<Keeper>,
    links: LinkTable,
    to_coordinator: Option<mpsc::Sender<ToCoordinator>>,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    notices: std::collections::VecDeque<Notice>,
    tasks: JoinSet<()>,
    next_sweep: Option<Instant>,
    starvation: Starvation,
    measured: Instant,
}

enum Input {
    Joined(Welcome, mpsc::Sender<ToCoordinator>),
    Disconnected(JoinError),
    Control(ToNode),
    LinkOpened(Box<Opened>),
    DialFailed(NodeId),
    /// The serial tells a link from an earlier one to the same node.
    Frame(NodeId, u64, Instant, Frame),
    LinkClosed(NodeId, u64),
    Done(Box<Done>),
    Kept(Box<Finished>),
    Hooked(TransferId, Result<(), String>),
}

impl Running {
    /// Binds the socket and starts to join.
    pub async fn start(config: Config) -> Result<Self, ListenError> {
        let listen = config.listen.unwrap_or_else(|| config.ticket.default_listen());
        let options = EndpointOptions {
            offload: config.offload,
            liveness: Liveness::Link,
            counter: config.counter.clone(),
        };
        let endpoint = Endpoint::bind(&listen, &config.identity, options)
            .await
            .map_err(|error| ListenError(listen, error))?;

        let (id, incarnation) = (config.identity.public_key().id(), u64::from_le_bytes(random()));
        let disk = config.destination.as_ref().map(|to| {
            Arc::new(Folder::new(to.dir.clone(), to.options, Replace::of(to), to.files_only)) as Arc<dyn Disk>
        });
        let inputs = mpsc::channel(INPUT_QUEUE);
        let links =
            LinkTable::new(id, config.ticket.coordinator, incarnation, endpoint.clone(), inputs.0.clone());
        let profile = Profile {
            name: config.name.clone(),
            kind: config.kind,
            caps: config.caps,
            addresses: Vec::new(),
            advertised: !config.advertise.is_empty(),
            incarnation,
            software: Software::current(),
        };
        let is_standing = matches!(config.kind, Kind::Peer { stay: Stay::Always, .. });
        let keeper =
            |to: &Destination| Keeper::new(Instant::now(), to.dir.clone(), Replace::of(to), inputs.0.clone());
        let keeper = config.destination.as_ref().filter(|_| is_standing).map(keeper);
        let mut tasks = JoinSet::new();
        tasks.spawn(control::stay_joined(
            endpoint.clone(),
            config.ticket,
            profile,
            config.advertise,
            inputs.0.clone(),
        ));
        Ok(Self {
            node: Node::new(Instant::now(), id, config.caps, disk, incarnation),
            name: config.name,
            endpoint,
            counter: config.counter,
            next_sweep: config.destination.as_ref().map(|_| Instant::now()),
            destination: config.destination,
            keeper,
            links,
            to_coordinator: None,
            inputs,
            notices: Default::default(),
            starvation: Starvation::new(Instant::now()),
            measured: Instant::now(),
            tasks,
        })
    }

    /// The bound address.
    pub fn local_address(&self) -> SocketAddr {
        self.endpoint.local_address()
    }

    /// What the coordinator that last admitted the node can do.
    pub fn coordinator_features(&self) -> Features {
        self.node.coordinator_features()
    }

    /// Asks the coordinator to distribute `source`, which notices then call by its outline's id. With `checksum`, peers
    /// read their files again instead of trusting an earlier scan.
    pub fn publish(&mut self, source: Source, compression: Compression, checksum: bool, terms: Terms) {
        let files = Arc::new(SourceFiles::new(source));
        self.node.publish_tree(Tree { files, compression, checksum, seed: random(), expected: None }, terms);
    }

    /// Ends the transfer of `content` for `reason`.
    pub fn withdraw(&mut self, content: ContentId, reason: String) {
        self.node.withdraw(content, reason);
    }

    /// How far the node has come with each transfer.
    pub fn progress(&self) -> impl Iterator<Item = (TransferId, &Content, Progress)> {
        self.node.progress()
    }

    /// Works until there is something to tell. It may be dropped and called again at any time.
    pub async fn next(&mut self) -> Notice {
        loop {
            let now = Instant::now();
            self.node.handle_wire(now, self.counter.sent(), self.counter.received(), self.counter.lost());
            self.measure(now);
            self.node.advance(now);
            self.perform_outputs();
            tolerate_delay(self.node.tolerance());
            self.sweep(now);
            self.keeper.iter_mut().for_each(|keeper| keeper.advance(now));
            if let Some(notice) = self.notices.pop_front() {
                return notice;
            }

            let timeout =
                [self.node.poll_timeout(), self.next_sweep, self.keeper.as_ref().and_then(Keeper::due)]
                    .into_iter()
                    .flatten()
                    .min();
            tokio::select! {
                biased;
                Some(incoming) = self.endpoint.accept(), if self.links.is_vouched() => self.links.accept(incoming, &mut self.tasks),
                Some(_) = self.tasks.join_next() => {}
                Some(input) = self.inputs.1.recv() => self.handle(input),
                () = sleep_until(timeout) => {}
            }
            while let Ok(input) = self.inputs.1.try_recv() {
                self.handle(input);
            }
        }
    }

    /// Closes every connection, so that others need not wait for a timeout. Hooks that still run are killed.
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
        self.endpoint.close().await;
    }

    fn handle(&mut self, input: Input) {
        let now = Instant::now();
        match input {
            Input::Joined(welcome, sender) => {
                self.links.set_voucher(welcome.voucher);
                self.to_coordinator = Some(sender);
                self.node.handle_joined(welcome.software.features);
                let has_catalogue = welcome.software.features.contains(Features::FLEET);
                self.keeper.iter_mut().for_each(|keeper| keeper.set_wanted(now, has_catalogue));
                self.notices.push_back(Notice::Joined);
            }
            Input::Disconnected(error) => {
                // What the coordinator's last messages brought about is told first.
                self.perform_outputs();
                self.to_coordinator = None;
                self.keeper.iter_mut().for_each(|keeper| keeper.set_wanted(now, false));
                self.notices.push_back(Notice::Disconnected(error));
            }
            Input::Control(message) => {
                match &message {
                    ToNode::Progress(content, status) => self
                        .notices
                        .push_back(Notice::Progress(self.node.publication(*content), status.clone())),
                    ToNode::Declined(content, reason) => self
                        .notices
                        .push_back(Notice::Declined(self.node.publication(*content), reason.clone())),
                    ToNode::Bundle { transfers, paths } => {
                        self.notices.push_back(Notice::Bundle { transfers: transfers.clone(), paths: *paths })
                    }
                    ToNode::Remark { text } => self.notices.push_back(Notice::Remark(text.clone())),
                    ToNode::Barred { nodes } => self
                        .links
                        .set_barred(nodes)
                        .into_iter()
                        .for_each(|node| self.node.handle_link_down(now, node)),
                    ToNode::StandIn { name, content } => {
                        self.keeper.iter().for_each(|keeper| keeper.stand_in(name.clone(), *content))
                    }
                    ToNode::Delete { name } => {
                        self.keeper.iter().for_each(|keeper| keeper.delete(name.clone()))
                    }
                    _ => {}
                }
                self.node.handle_control(now, message);
            }
            Input::LinkOpened(opened) => {
                if let Some((node, rtt)) = self.links.adopt(now, *opened, &mut self.tasks) {
                    self.node.handle_link_up(now, node, rtt);
                }
            }
            Input::DialFailed(node) => self.node.handle_dial_failed(now, node),
            Input::Frame(node, serial, at, frame) if self.links.is_current(node, serial) => {
                if let Err(violation) = self.node.handle_frame(at, node, frame) {
                    tracing::warn!("closed the link to node {node}: {violation}");
                    self.links.close(node, Some(&violation.to_string()));
                }
            }
            Input::LinkClosed(node, serial) if self.links.is_current(node, serial) => {
                self.links.close(node, None);
                self.node.handle_link_down(now, node);
            }
            Input::Frame(..) | Input::LinkClosed(..) => {}
            Input::Done(done) => self.node.handle_done(now, *done),
            Input::Kept(finished) => match self.keeper.as_mut().map(|keeper| keeper.handle(now, *finished)) {
                Some(Action::Tell(messages)) => {
                    messages.into_iter().for_each(|message| self.perform(Output::Control(message)))
                }
                Some(Action::StandIn(copy)) => self.stand_in(copy),
                None => {}
            },
            Input::Hooked(transfer, result) => {
                self.node.handle_hook(transfer, result.clone());
                self.notices.push_back(Notice::Hooked(transfer, result));
            }
        }
    }

    /// Offers a copy of the peer's own in the form that it arrived in, so that it has the id that its sender gave it.
    fn stand_in(&mut self, copy: DeliveredCopy) {
        match copy {
            DeliveredCopy::Plain(copy) => {
                self.node.publish(copy.manifest().clone(), Arc::new(OwnBlocks(copy)), stand_in_terms())
            }
            DeliveredCopy::Chunked(copy) => {
                let (expected, files) = (Some(copy.id()), Arc::new(OwnFiles::new(copy)));
                let tree =
                    Tree { files, compression: Compression::Auto, checksum: false, seed: random(), expected };
                self.node.publish_tree(tree, stand_in_terms());
            }
        }
    }

    /// Tells the node what changes slowly and takes time to find out.
    fn measure(&mut self, now: Instant) {
        if now < self.measured + MEASURE_INTERVAL {
            return;
        }
        self.measured = now;
        self.node.handle_load(self.starvation.measure(now));
        self.links.fallen_rtts().for_each(|(node, rtt)| self.node.handle_rtt(node, rtt));
    }

    fn perform_outputs(&mut self) {
        while let Some(output) = self.node.poll_output() {
            self.perform(output);
        }
    }

    fn perform(&mut self, output: Output) {
        match output {
            Output::Frame(node, frame) => self.links.send(node, frame),
            Output::Dial(node, addresses) => self.links.dial(node, addresses, &mut self.tasks),
            Output::Close(node) => self.links.close(node, None),
            Output::Control(message) => {
                // Dropping the sender of a full queue reconnects, and then everything is said again.
                self.to_coordinator.take_if(|sender| sender.try_send(message).is_err());
            }
            Output::Job(job) => {
                let inputs = self.inputs.0.clone();
                tokio::task::spawn_blocking(move || {
                    inputs.blocking_send(Input::Done(Box::new(job.run_catching_panics()))).is_ok()
                });
            }
            Output::Event(event) => {
                if let (Event::Delivered { .. }, Some(keeper)) = (&event, &mut self.keeper) {
                    keeper.start_over(Instant::now());
                }
                self.start_hook(&event);
                self.notices.push_back(Notice::Event(event));
            }
        }
    }

    fn start_hook(&mut self, event: &Event) {
        let Event::Delivered { transfer, content, path, unchanged } = event else { return };
        let command = self.destination.as_ref().and_then(|to| to.on_complete.as_ref());
        let hook =
            command.map(|command| hook::run(command, &self.name, *transfer, content, path, *unchanged));
        let (transfer, inputs) = (*transfer, self.inputs.0.clone());
        self.tasks.spawn(async move {
            let result = match hook {
                Some(hook) => hook.await,
                None => Ok(()),
            };
            let _ = inputs.send(Input::Hooked(transfer, result)).await;
        });
    }

    fn sweep(&mut self, now: Instant) {
        let Some(to) = self.destination.as_ref().filter(|_| self.next_sweep.is_some_and(|due| due <= now))
        else {
            return;
        };
        self.next_sweep = Some(now + SWEEP_INTERVAL.min(to.keep_partial.max(Duration::from_secs(1))));
        let (dir, age) = (to.dir.clone(), to.keep_partial);
        let keep: Vec<ContentId> = self.node.progress().map(|(_, content, _)| content.id).collect();
        tokio::task::spawn_blocking(move || match dir.remove_abandoned(&keep, age) {
            Ok(0) => {}
            Ok(count) => tracing::info!("removed the abandoned partial data of {count} transfers"),
            Err(error) => tracing::warn!("{error}"),
        });
    }
}

/// The coordinator chooses all other terms of a catch-up.
fn stand_in_terms() -> Terms {
    let fleet = FleetTerms { catch_up: true, ..FleetTerms::default() };
    Terms {
        policy: String::new(),
        wait_for: 0,
        to: Vec::new(),
        standing: false,
        patience: Duration::ZERO,
        siblings: 0,
        fleet,
    }
}

/// The real disk behind `dir`, with no flags.
#[cfg(test)]
pub(crate) fn plain_folder(dir: OutputDir) -> impl Disk {
    Folder::new(dir, Default::default(), replace::Replace::Never, false)
}
