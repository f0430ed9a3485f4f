//! `ratecast send`, and the flags that it shares with `ratecast source`.

mod dry_run;
mod embedded;
mod linger;
mod report;
mod resume;
mod scan;
mod source;
mod view;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use ratecast_peer_node::{
    Event,
    runtime::{Config, Notice, Running},
};
use ratecast_planner::Policy;
use ratecast_store::Source;
use ratecast_transport::{Ticket, sleep_until};
use ratecast_wire::{
    ContentId,
    control::{Caps, Kind, Terms},
    fleet::FleetTerms,
    status::TransferStatus,
    units::Rate,
};

pub(crate) use self::source::{SourceArgs, source};
use self::{embedded::Embedded, view::View};
use crate::{
    contact::Contact,
    exit::{Interrupted, bad_input},
    flags::{self, Json, NameFlag, NetworkFlags, TicketFlags},
    fleet, human,
    signals::{self, Signals},
};

/// How long a sender that is stopping waits for the coordinator's last word.
const FAREWELL: Duration = Duration::from_millis(1500);
/// How long a sender that is stopped while it lingers waits for its transfers to end. A newcomer may just have joined.
const LAST_NEWCOMER: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub(crate) struct SendArgs {
    /// The files, folders, block devices or pipes, or - for standard input. Each arrives under its last component
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Start once this many peers have joined [default: 1]
    #[arg(long, env = "RATECAST_WAIT_FOR", value_name = "N", value_parser = clap::value_parser!(u32).range(1..1024))]
    wait_for: Option<u32>,

    /// With no ticket: go on serving newcomers for this long after the last copy [default: 2m on a terminal, unless
    /// --wait-for or --json is given; otherwise 0]
    #[arg(long, env = "RATECAST_LINGER", value_name = "TIME", value_parser = flags::parse_duration)]
    linger: Option<Duration>,

    /// With no ticket: also print a short code to type, and announce this sender on the local network
    #[arg(long, env = "RATECAST_CODE")]
    code: bool,

    /// Give up after this long, as in 90s or 10m, and report who lacks a copy
    #[arg(long, env = "RATECAST_TIMEOUT", value_name = "TIME", value_parser = flags::parse_duration)]
    timeout: Option<Duration>,

    /// Print the plan for the peers that have joined, and send nothing
    #[arg(long, env = "RATECAST_DRY_RUN")]
    dry_run: bool,

    #[command(flatten)]
    flags: SourceFlags,
}

#[derive(Debug, clap::Args)]
struct SourceFlags {
    #[command(flatten)]
    ticket: TicketFlags,

    /// Give a copy only to peers with this name or glob. Other standing peers help. Can be repeated
    #[arg(long, env = "RATECAST_TO", value_name = "NAME", value_delimiter = ',', value_parser = parse_glob)]
    to: Vec<String>,

    /// Wait for known peers that are off too, for as long as --patience, and fail unless all get a copy
    #[arg(long, env = "RATECAST_ALL")]
    all: bool,

    /// Make this the fleet's wanted version of its name. Peers that return or join fetch it from those that hold it
    #[arg(long, env = "RATECAST_KEEP")]
    keep: bool,

    #[command(flatten)]
    content: scan::ContentFlags,

    /// Cap the uplink, headers included, as in 100mbit or 12.5MB/s [default: no cap]
    #[arg(long, env = "RATECAST_UP", value_name = "RATE", value_parser = flags::parse_positive_rate)]
    up: Option<Rate>,

    /// How to share out the links: auto, dynamic, static, rateless, mutualcast, extended-mutualcast, routing,
    /// depth2-optimal, routing-optimal or direct
    #[arg(long, env = "RATECAST_POLICY", value_name = "NAME", default_value_t, value_parser = flags::parse_live_policy)]
    policy: Policy,

    /// How long to wait for a peer that has vanished, or for a coordinator that has
    #[arg(long, env = "RATECAST_PATIENCE", value_name = "TIME", default_value = "30s", value_parser = flags::parse_duration)]
    patience: Duration,

    #[command(flatten)]
    name: NameFlag,

    #[command(flatten)]
    output: Json,

    #[command(flatten)]
    network: NetworkFlags,
}

fn parse_glob(text: &str) -> Result<String, String> {
    glob::Pattern::new(text).map(|_| text.into()).map_err(|error| error.msg.into())
}

impl SourceFlags {
    fn terms(&self, wait_for: u32, standing: bool) -> Terms {
        Terms {
            policy: self.policy.to_string(),
            wait_for,
            to: self.to.clone(),
            standing,
            patience: self.patience,
            siblings: 0,
            fleet: FleetTerms { all: self.all, keep: self.keep, catch_up: false },
        }
    }

    /// The flag that needs a standing coordinator with a catalogue, if one is given.
    fn fleet_flag(&self) -> Option<&'static str> {
        [(self.keep, "--keep"), (self.all, "--all")]
            .into_iter()
            .find_map(|(given, flag)| given.then_some(flag))
    }

    fn node(&self, ticket: Ticket) -> Config {
        self.network.node(ticket, self.name.get(), Kind::Source, Caps { up: self.up, down: None })
    }
}

impl SendArgs {
    fn linger(&self) -> Duration {
        let is_casual = self.wait_for.is_none() && !self.flags.output.json && linger::is_attended();
        self.linger.unwrap_or(if is_casual { linger::ON_A_TERMINAL } else { Duration::ZERO })
    }

    fn reads_stdin(&self) -> bool {
        self.paths.iter().any(|path| path.as_os_str() == Source::STDIN)
    }
}

/// One `send`, from joining to the coordinator's last word.
struct Sender {
    node: Running,
    contact: Contact,
    embedded: Option<Embedded>,
    /// One for each path, once all are scanned.
    offers: Vec<Offer>,
    fleet_flag: Option<&'static str>,
}

struct Offer {
    content: ContentId,
    view: View,
}

pub(crate) async fn send(args: SendArgs) -> anyhow::Result<()> {
    let deadline = args.timeout.map(|timeout| Instant::now() + timeout);
    deadline.into_iter().for_each(signals::set_deadline);
    let mut signals = Signals::new()?;
    let ticket = args.flags.ticket.optional(None)?;
    let fleet_flag = args.flags.fleet_flag();
    if let Some(flag) = fleet_flag.filter(|_| ticket.is_none()) {
        return Err(bad_input(anyhow!(
            "{flag} is for the peers of a standing coordinator, so it needs a ticket"
        )));
    }
    scan::check_paths(&args.paths, &args.flags.content)?;
    if ticket.is_some() && (args.code || args.linger.is_some_and(|time| !time.is_zero())) {
        return Err(bad_input(anyhow!(
            "--code and --linger are for a send with no ticket; with one, `ratecast source` serves late joiners"
        )));
    }
    if args.dry_run {
        let ticket = ticket.ok_or_else(|| {
            bad_input(anyhow!("--dry-run plans for a coordinator's peers, so it needs a ticket"))
        })?;
        return tokio::select! {
            result = dry_run::run(&args, ticket) => result,
            _ = signals.next() => Err(Interrupted.into()),
            () = sleep_until(deadline) => Err(anyhow!("the time limit ran out")),
        };
    }

    let (config, embedded) = match ticket {
        Some(ticket) => (args.flags.node(ticket), None),
        None => Embedded::start(&args).await.map(|(config, embedded)| (config, Some(embedded)))?,
    };
    let node = Running::start(config).await?;
    let mut sender = Sender { node, contact: Contact::new(false), embedded, offers: Vec::new(), fleet_flag };
    let mut result = tokio::select! {
        result = sender.distribute(&args) => result,
        _ = signals.next() => Err(Interrupted.into()),
        () = sleep_until(deadline) => Err(anyhow!("the time limit of {} ran out", human::time(args.timeout.unwrap_or_default().as_secs_f64()))),
    };
    // Everyone who has come is served, so being stopped is no failure.
    if result.is_err()
        && let Some(embedded) = &mut sender.embedded
        && embedded.release_if_idle().await
        && let Ok(ended) = tokio::time::timeout(LAST_NEWCOMER, sender.follow(Duration::ZERO)).await
    {
        result = ended;
    }
    let interrupted = result.as_ref().is_err_and(|error| error.is::<Interrupted>());
    // The receivers of a send that can be resumed are left waiting for it.
    if let Err(error) = &result
        && !(interrupted && sender.embedded.as_ref().is_some_and(Embedded::is_resumable))
    {
        sender
            .withdraw(if interrupted { "the sender was interrupted".into() } else { error.to_string() })
            .await;
    }

    let Sender { node, embedded, offers, .. } = sender;
    let statuses = offers.into_iter().map(|offer| offer.view.into_status()).collect();
    let result = report::conclude(statuses, result, args.flags.output.json, args.flags.keep);
    if let Some(embedded) = embedded {
        embedded.stop(interrupted).await;
    }
    node.stop().await;
    result
}

/// Fails if the coordinator that `node` has joined would ignore `fleet_flag`.
fn check_coordinator(node: &Running, fleet_flag: Option<&str>) -> anyhow::Result<()> {
    fleet_flag.map_or(Ok(()), |flag| fleet::require_catalogue(node.coordinator_features(), flag))
}

impl Sender {
    async fn distribute(&mut self, args: &SendArgs) -> anyhow::Result<()> {
        let sources = tokio::select! {
            sources = scan::open_all(&args.paths, &args.flags.content) => sources?,
            result = self.follow(args.flags.patience) => return result,
        };
        let served = self.embedded.as_ref().map_or(0, Embedded::served_earlier);
        let wait_for = args.wait_for.unwrap_or(1).saturating_sub(served as u32).max(1);
        let terms = Terms { siblings: sources.len() as u32 - 1, ..args.flags.terms(wait_for, false) };
        for (index, source) in sources.into_iter().enumerate() {
            let announces = self.embedded.is_none() && index == 0;
            let view = View::new(args.flags.output.json, announces, args.paths.len());
            self.offers.push(Offer { content: source.outline().id(), view });
            self.node.publish(
                source,
                args.flags.content.compress,
                args.flags.content.checksum,
                terms.clone(),
            );
        }
        self.follow(args.flags.patience).await
    }

    /// Shows progress until every transfer has ended.
    async fn follow(&mut self, patience: Duration) -> anyhow::Result<()> {
        loop {
            if let Some(error) = self.contact.lost_for(patience) {
                return Err(error.clone().into());
            }
            let notice = tokio::select! {
                notice = self.node.next() => notice,
                Some(never) = async { Some(self.embedded.as_mut()?.tend().await) } => match never {},
            };
            match notice {
                Notice::Joined => {
                    self.contact.joined();
                    check_coordinator(&self.node, self.fleet_flag)?;
                }
                Notice::Disconnected(error) => self.contact.lost(error)?,
                Notice::Declined(_, reason) => return Err(anyhow!(human::reason(&reason))),
                Notice::Event(Event::Unreadable(_, reason)) => return Err(anyhow!(reason)),
                Notice::Progress(content, status) => {
                    if self.take_progress(content, *status) {
                        return Ok(());
                    }
                }
                Notice::Event(Event::HeldBack(_, peers)) => view::held_back(&peers),
                Notice::Remark(text) => tracing::warn!("{}", human::reason(&text)),
                Notice::Event(_) | Notice::Hooked(..) | Notice::Bundle { .. } => {}
            }
        }
    }

    /// Returns whether every transfer has ended.
    fn take_progress(&mut self, content: ContentId, status: TransferStatus) -> bool {
        let Some(offer) = self.offers.iter_mut().find(|offer| offer.content == content) else { return false };
        offer.view.update(status);
        let Some(statuses) = self.offers.iter().map(|offer| offer.view.status()).collect::<Option<Vec<_>>>()
        else {
            return false;
        };
        self.embedded.iter_mut().for_each(|embedded| embedded.observe(&statuses));
        statuses.iter().all(|status| status.state.has_ended())
    }

    /// Ends the transfers for `reason`, and waits a moment for the coordinator's last word on them.
    async fn withdraw(&mut self, reason: String) {
        if !self.offers.is_empty() {
            self.offers.iter().for_each(|offer| self.node.withdraw(offer.content, reason.clone()));
            let _ = tokio::time::timeout(FAREWELL, self.follow(Duration::ZERO)).await;
        }
    }
}
