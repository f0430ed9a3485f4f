//! Runs a [`Coordinator`] on a socket.

mod database;
mod recorder;
mod session;
mod state_dir;

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use ratecast_transport::{
    Authority, KeyError, NO_TICKET, Role, Ticket,
    address::{self, Address},
    quic::{Channel, Endpoint, EndpointOptions, Liveness, WireCounter},
    random,
};
use ratecast_wire::{
    NodeId, Software,
    control::{Kind, Stay, ToCoordinator, ToNode, Voucher, Welcome},
    fleet::{Listing, PastTransfer},
    status::Status,
    text::printable,
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use self::{
    database::{Batch, Contents},
    recorder::Receipt,
    session::{Applicant, Session},
    state_dir::StateDir,
};
use crate::{Coordinator, Event, Output, Refusal, SavedError, Worked, machine::gets_voucher};
pub use database::DatabaseError;
pub use state_dir::{read_ticket, replace_keys};

/// The UDP port that a coordinator listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 7400;
/// How often the time at which connected peers were last seen is stored. After a crash it is at most this far off.
const SEEN_INTERVAL: Duration = Duration::from_secs(300);

/// How a coordinator is run.
#[derive(Debug, Clone)]
pub struct Config {
    /// Where its keys and state live. Without one it has new keys, and keeps nothing.
    pub state_dir: Option<PathBuf>,
    /// What to bind.
    pub listen: Address,
    /// What goes into tickets. Empty means the addresses that it is bound to.
    pub advertise: Vec<Address>,
    /// Whether to use segmentation offload.
    pub offload: bool,
    /// Where its bytes on the wire are counted.
    pub counter: Arc<WireCounter>,
}

/// Why a coordinator cannot start, or its state folder cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The socket could not be opened.
    #[error("cannot listen on {0}: {1}; choose another address with --listen")]
    Listen(Address, io::Error),
    /// The key file is unusable.
    #[error(transparent)]
    Keys(#[from] KeyError),
    /// The folder is unusable.
    #[error("cannot use {path}: {1}", path = .0.display())]
    Io(PathBuf, io::Error),
    /// The state file is unusable.
    #[error("{path} {1}", path = .0.display())]
    State(PathBuf, SavedError),
    /// The database is unusable.
    #[error("cannot use {path}: {1}", path = .0.display())]
    Database(PathBuf, DatabaseError),
    /// Another coordinator has the folder.
    #[error("a coordinator is running with the state folder {}; stop it first", .0.display())]
    Locked(PathBuf),
    /// No coordinator has used the folder.
    #[error("{0} holds no keys; start `ratecast coordinator --state-dir {0}` first")]
    NoKeys(String),
}

/// A coordinator that listens, and admits nodes once it is [`run`](Self::run).
pub struct Server {
    machine: Coordinator,
    authority: Authority,
    endpoint: Endpoint,
    state_dir: Option<StateDir>,
    sessions: BTreeMap<NodeId, Session>,
    serial: u64,
    /// The standing peers that were admitted since the last decision. Their welcomes wait until they are remembered.
    unrecorded: Vec<oneshot::Sender<Receipt>>,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    tasks: JoinSet<()>,
    without_ticket: Option<mpsc::Sender<Channel>>,
}

/// Keeps transfers open for newcomers until it is dropped.
pub struct Hold {
    _release: oneshot::Sender<()>,
}

/// Asks a running coordinator for its status and its records. Each answer is `None` once it has stopped.
#[derive(Clone)]
pub struct StatusSource(mpsc::Sender<Input>);

enum Input {
    Applied(Box<Applicant>),
    Message(NodeId, u64, Box<ToCoordinator>),
    Closed(NodeId, u64),
    Worked(Box<Worked>),
    Question(Box<dyn FnOnce(&Server) + Send>),
    HoldDropped,
}

impl StatusSource {
    /// Every node and transfer.
    pub async fn get(&self) -> Option<Status> {
        self.ask(|server| server.machine.status(Instant::now())).await
    }

    /// What has been sent, and who holds what.
    pub async fn listing(&self) -> Option<Listing> {
        self.ask(|server| server.machine.listing(None)).await
    }

    /// The past transfers, oldest first.
    pub async fn history(&self) -> Option<Vec<PastTransfer>> {
        self.ask(|server| server.machine.history(None)).await
    }

    async fn ask<T: Send + 'static>(&self, question: fn(&Server) -> T) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.0
            .send(Input::Question(Box::new(move |server| drop(reply.send(question(server))))))
            .await
            .ok()?;
        answer.await.ok()
    }
}

impl Server {
    /// Opens the state folder, creating keys on the first start, and binds the socket.
    pub async fn bind(config: Config) -> Result<Self, StartError> {
        Self::bind_with(config, Authority::generate()).await
    }

    /// Like [`bind`](Self::bind), with the keys to use unless the state folder has some.
    pub async fn bind_with(config: Config, keys: Authority) -> Result<Self, StartError> {
        let (state_dir, contents) = config.state_dir.as_deref().map(StateDir::open).transpose()?.unzip();
        let mut authority =
            state_dir.as_ref().map(StateDir::authority).transpose()?.flatten().unwrap_or(keys);
        let Contents { records, saved, downtime } = contents.unwrap_or_default();

        let options =
            EndpointOptions { offload: config.offload, liveness: Liveness::Control, counter: config.counter };
        let endpoint = Endpoint::bind(&config.listen, &authority.identity, options).await;
        let endpoint = endpoint.map_err(|error| StartError::Listen(config.listen, error))?;
        let bound = endpoint.local_address();
        authority.addresses = match config.advertise.is_empty() {
            true => address::for_ticket(bound).into_iter().map(Address::Ip).collect(),
            false => config.advertise.into_iter().map(|address| address.or_port(bound.port())).collect(),
        };
        state_dir.iter().try_for_each(|dir| dir.keep_authority(&authority))?;

        Ok(Self {
            machine: Coordinator::new(Instant::now(), u32::from_le_bytes(random()), saved, downtime)
                .with_records(records),
            authority,
            endpoint,
            state_dir,
            sessions: BTreeMap::new(),
            serial: 0,
            unrecorded: Vec::new(),
            inputs: mpsc::channel(256),
            tasks: JoinSet::new(),
            without_ticket: None,
        })
    }

    /// The bound address.
    pub fn local_address(&self) -> SocketAddr {
        self.endpoint.local_address()
    }

    /// A ticket for `role`.
    pub fn ticket(&self, role: Role) -> Ticket {
        self.authority.ticket(role)
    }

    /// A way to ask for the status while it runs.
    pub fn status_source(&self) -> StatusSource {
        StatusSource(self.inputs.0.clone())
    }

    /// From now on, callers that say that they have no ticket are handed over instead of being refused.
    pub fn callers_without_ticket(&mut self) -> mpsc::Receiver<Channel> {
        let (sender, callers) = mpsc::channel(256);
        self.without_ticket = Some(sender);
        callers
    }

    /// Keeps every transfer open for newcomers for as long as the result is kept.
    pub fn hold(&mut self) -> Hold {
        self.machine.hold_transfers(true);
        let ((release, released), inputs) = (oneshot::channel(), self.inputs.0.clone());
        self.tasks.spawn(async move {
            let _ = released.await;
            let _ = inputs.send(Input::HoldDropped).await;
        });
        Hold { _release: release }
    }

    /// Serves until `stop` is ready. Then it saves its state, and lets its last messages reach the nodes.
    pub async fn run(mut self, stop: impl Future<Output = ()>, mut on_event: impl FnMut(Event)) {
        let mut stop = std::pin::pin!(stop);
        let mut seen = tokio::time::interval(SEEN_INTERVAL);
        loop {
            let timeout = self.machine.poll_timeout();
            tokio::select! {
                () = &mut stop => break,
                Some(incoming) = self.endpoint.accept() => drop(self.tasks.spawn(session::greet(incoming, self.inputs.0.clone()))),
                Some(input) = self.inputs.1.recv() => self.handle(input),
                Some(_) = self.tasks.join_next() => continue,
                _ = seen.tick() => {
                    self.machine.set_clock(Instant::now(), SystemTime::now());
                    self.machine.note_peers_seen();
                }
                () = ratecast_transport::sleep_until(timeout) => {}
            }
            // Nobody may come in on a ticket between its revocation and the new secret.
            while !self.machine.is_replacing_a_secret()
                && let Ok(input) = self.inputs.1.try_recv()
            {
                self.handle(input);
            }
            let outputs = self.decide();
            self.perform(outputs, &mut on_event).await;
        }

        self.machine.set_clock(Instant::now(), SystemTime::now());
        self.machine.note_peers_seen();
        let mut outputs = self.decide();
        outputs.push(Output::Save(self.machine.save(Instant::now())));
        self.perform(outputs, &mut on_event).await;
        if let Some(dir) = self.state_dir.take() {
            dir.close().await;
        }
        self.sessions.clear();
        self.inputs.1.close();
        let _ = tokio::time::timeout(Duration::from_millis(500), self.tasks.join_all()).await;
        self.endpoint.close().await;
    }

    fn handle(&mut self, input: Input) {
        let now = Instant::now();
        self.machine.set_clock(now, SystemTime::now());
        let current = |id, serial| self.sessions.get(&id).is_some_and(|session| session.serial == serial);
        match input {
            Input::Applied(applicant) => self.admit(now, *applicant),
            Input::Message(id, serial, message) if current(id, serial) => {
                self.machine.handle_message(now, id, *message)
            }
            Input::Closed(id, serial) if current(id, serial) => {
                self.sessions.remove(&id);
                self.machine.handle_leave(now, id);
            }
            Input::Message(..) | Input::Closed(..) => {}
            Input::Worked(worked) => self.machine.handle_worked(now, *worked),
            Input::HoldDropped => self.machine.hold_transfers(false),
            Input::Question(answer) => answer(self),
        }
    }

    fn admit(&mut self, now: Instant, Applicant { channel, hello }: Applicant) {
        if let Some(callers) = self.without_ticket.as_ref().filter(|_| hello.secret == NO_TICKET) {
            return drop(callers.try_send(channel));
        }
        let (key, address) = (channel.connection.remote_key(), channel.connection.remote_address());
        let (id, name) = (key.id(), printable(&hello.profile.name));
        let (kind, has_voucher) = (hello.profile.kind, gets_voucher(&hello.profile));
        let admitted = match self.sessions.get(&id) {
            Some(session) if session.connection.remote_key() != key => Err(Refusal::IdTaken),
            _ => self.machine.handle_join(
                now,
                id,
                self.authority.role_of(&hello.secret),
                hello.profile,
                address,
            ),
        };
        if let Err(refusal) = admitted {
            tracing::warn!("refused {name} at {address}: {refusal}");
            return channel.connection.refuse(&refusal.to_string());
        }
        self.serial += 1;
        let voucher =
            if has_voucher { self.authority.identity.vouch_for(&key) } else { Voucher(Default::default()) };
        let (recorded, receipt) = oneshot::channel();
        self.unrecorded.extend(matches!(kind, Kind::Peer { stay: Stay::Always, .. }).then_some(recorded));
        let welcome = Welcome { voucher, software: Software::current() };
        let (session, task) = Session::start(channel, welcome, receipt, self.serial, self.inputs.0.clone());
        self.tasks.spawn(task);
        if let Some(old) = self.sessions.insert(id, session) {
            old.connection
                .refuse("another process has joined with this node's key; give each its own --out folder");
        }
    }

    fn decide(&mut self) -> Vec<Output> {
        self.machine.advance(Instant::now());
        std::iter::from_fn(|| self.machine.poll_output()).collect()
    }

    /// What is to be stored goes first, so that the acknowledgements among the rest can wait for it.
    async fn perform(&mut self, mut outputs: Vec<Output>, on_event: &mut impl FnMut(Event)) {
        let mut batch = Batch::default();
        for output in outputs.extract_if(.., |output| matches!(output, Output::Save(_) | Output::Record(_))) {
            match output {
                Output::Save(saved) => batch.set_saved(saved, SystemTime::now()),
                Output::Record(rows) => batch.add_rows(rows),
                _ => {}
            }
        }
        let receipt = self.state_dir.as_ref().map(|dir| dir.recorder.submit(batch));
        for (welcome, receipt) in std::mem::take(&mut self.unrecorded).into_iter().zip(receipt.iter().cycle())
        {
            let _ = welcome.send(receipt.clone());
        }

        for output in outputs {
            match output {
                Output::Send(id, message) => self.send(id, message, receipt.as_ref()),
                Output::Expel(id, reason) => {
                    if let Some(session) = self.sessions.remove(&id) {
                        tracing::warn!(
                            "refused a request from {}: {reason}",
                            session.connection.remote_address()
                        );
                        session.connection.refuse(&reason);
                    }
                }
                Output::Work(work) => {
                    let inputs = self.inputs.0.clone();
                    tokio::task::spawn_blocking(move || {
                        inputs.blocking_send(Input::Worked(Box::new(work.run()))).is_ok()
                    });
                }
                Output::ReplaceSecret { role, operator, unaware } => {
                    let answer = self.replace_secret(role, receipt.clone()).await.map(|ticket| {
                        on_event(Event::NewTicket(ticket.clone()));
                        let addresses = ticket.addresses.iter().map(ToString::to_string).collect();
                        ToNode::NewTicket { secret: ticket.secret, addresses, unaware }
                    });
                    self.send(operator, answer.unwrap_or_else(|reason| ToNode::Answer(Err(reason))), None);
                }
                Output::Event(event) => on_event(event),
                Output::Save(_) | Output::Record(_) => {}
            }
        }
    }

    fn send(&self, to: NodeId, message: ToNode, receipt: Option<&Receipt>) {
        if let Some(session) = self.sessions.get(&to) {
            session.send(message, receipt);
        }
    }

    /// The peers that may go on are stored first, or a crash would lock them out. Nobody is admitted meanwhile.
    async fn replace_secret(&mut self, role: Role, receipt: Option<Receipt>) -> Result<Ticket, String> {
        let still_valid = |error| format!("the old ticket is still valid, since the coordinator {error}");
        if let Some(receipt) = receipt {
            receipt.wait().await.map_err(still_valid)?;
        }
        let mut authority = self.authority.clone();
        authority.replace_secret(role);
        let kept = self.state_dir.iter().try_for_each(|dir| dir.keep_authority(&authority));
        kept.map_err(|error| still_valid(error.to_string()))?;
        self.authority = authority;
        Ok(self.authority.ticket(role))
    }
}
