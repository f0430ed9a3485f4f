//! Runs a [`Coordinator`] on a socket.

mod session;
mod state_dir;

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use ratecast_transport::{
    Authority, KeyError, NO_TICKET, Role, Ticket,
    address::{self, Address},
    quic::{Channel, Endpoint, EndpointOptions, Liveness, WireCounter},
    random,
};
use ratecast_wire::{
    NodeId, Software,
    control::{ToCoordinator, Welcome},
    status::Status,
    text::printable,
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use self::{
    session::{Applicant, Session},
    state_dir::StateDir,
};
use crate::{Coordinator, Event, Output, Refusal, Saved, SavedError, Worked};
pub use state_dir::{read_ticket, replace_keys};

/// The UDP port that a coordinator listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 7400;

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
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    tasks: JoinSet<()>,
    without_ticket: Option<mpsc::Sender<Channel>>,
}

/// Keeps transfers open for newcomers until it is dropped.
pub struct Hold {
    _release: oneshot::Sender<()>,
}

/// Asks a running coordinator for its status.
#[derive(Clone)]
pub struct StatusSource(mpsc::Sender<Input>);

enum Input {
    Applied(Box<Applicant>),
    Message(NodeId, u64, ToCoordinator),
    Closed(NodeId, u64),
    Worked(Box<Worked>),
    Status(oneshot::Sender<Status>),
    HoldDropped,
}

impl StatusSource {
    /// The status, or `None` if the coordinator has stopped.
    pub async fn get(&self) -> Option<Status> {
        let (reply, status) = oneshot::channel();
        self.0.send(Input::Status(reply)).await.ok()?;
        status.await.ok()
    }
}

impl Server {
    /// Opens the state folder, creating keys on the first start, and binds the socket.
    pub async fn bind(config: Config) -> Result<Self, StartError> {
        Self::bind_with(config, Authority::generate()).await
    }

    /// Like [`bind`](Self::bind), with the keys to use unless the state folder has some.
    pub async fn bind_with(config: Config, keys: Authority) -> Result<Self, StartError> {
        let state_dir = config.state_dir.as_deref().map(StateDir::open).transpose()?;
        let mut authority =
            state_dir.as_ref().map(StateDir::authority).transpose()?.flatten().unwrap_or(keys);
        let (saved, downtime) = state_dir
            .as_ref()
            .map(StateDir::saved)
            .transpose()?
            .unwrap_or((Saved::default(), Duration::ZERO));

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
            machine: Coordinator::new(Instant::now(), u32::from_le_bytes(random()), saved, downtime),
            authority,
            endpoint,
            state_dir,
            sessions: BTreeMap::new(),
            serial: 0,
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
        loop {
            let timeout = self.machine.poll_timeout();
            tokio::select! {
                () = &mut stop => break,
                Some(incoming) = self.endpoint.accept() => drop(self.tasks.spawn(session::greet(incoming, self.inputs.0.clone()))),
                Some(input) = self.inputs.1.recv() => self.handle(input),
                Some(_) = self.tasks.join_next() => continue,
                () = ratecast_transport::sleep_until(timeout) => {}
            }
            while let Ok(input) = self.inputs.1.try_recv() {
                self.handle(input);
            }
            self.machine.advance(Instant::now());
            while let Some(output) = self.machine.poll_output() {
                self.perform(output, &mut on_event);
            }
        }

        if let Some(dir) = self.state_dir.take() {
            dir.close(self.machine.save(Instant::now())).await;
        }
        self.sessions.clear();
        self.inputs.1.close();
        let _ = tokio::time::timeout(Duration::from_millis(500), self.tasks.join_all()).await;
        self.endpoint.close().await;
    }

    fn handle(&mut self, input: Input) {
        let now = Instant::now();
        let current = |id, serial| self.sessions.get(&id).is_some_and(|session| session.serial == serial);
        match input {
            Input::Applied(applicant) => self.admit(now, *applicant),
            Input::Message(id, serial, message) if current(id, serial) => {
                self.machine.handle_message(now, id, message)
            }
            Input::Closed(id, serial) if current(id, serial) => {
                self.sessions.remove(&id);
                self.machine.handle_leave(now, id);
            }
            Input::Message(..) | Input::Closed(..) => {}
            Input::Worked(worked) => self.machine.handle_worked(now, *worked),
            Input::HoldDropped => self.machine.hold_transfers(false),
            Input::Status(reply) => drop(reply.send(self.machine.status(now))),
        }
    }

    fn admit(&mut self, now: Instant, Applicant { channel, hello }: Applicant) {
        if let Some(callers) = self.without_ticket.as_ref().filter(|_| hello.secret == NO_TICKET) {
            return drop(callers.try_send(channel));
        }
        let (key, address) = (channel.connection.remote_key(), channel.connection.remote_address());
        let (id, name) = (key.id(), printable(&hello.profile.name));
        let admitted = match self.authority.role_of(&hello.secret) {
            None => Err(Refusal::WrongSecret),
            Some(_)
                if self.sessions.get(&id).is_some_and(|session| session.connection.remote_key() != key) =>
            {
                Err(Refusal::IdTaken)
            }
            Some(role) => self.machine.handle_join(now, id, role, hello.profile, address),
        };
        if let Err(refusal) = admitted {
            tracing::warn!("refused {name} at {address}: {refusal}");
            return channel.connection.refuse(&refusal.to_string());
        }
        self.serial += 1;
        let welcome =
            Welcome { voucher: self.authority.identity.vouch_for(&key), software: Software::current() };
        let (session, task) = Session::start(channel, welcome, self.serial, self.inputs.0.clone());
        self.tasks.spawn(task);
        if let Some(old) = self.sessions.insert(id, session) {
            old.connection
                .refuse("another process has joined with this node's key; give each its own --out folder");
        }
    }

    fn perform(&mut self, output: Output, on_event: &mut impl FnMut(Event)) {
        match output {
            Output::Send(id, message) => {
                self.sessions.get(&id).into_iter().for_each(|session| session.send(message.clone()))
            }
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
            Output::Save(saved) => self.state_dir.iter().for_each(|dir| dir.keep(saved.clone())),
            Output::Event(event) => on_event(event),
        }
    }
}
