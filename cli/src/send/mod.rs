//! `ratecast send`, and the flags that it shares with `ratecast source`.

mod dry_run;
mod embedded;
mod report;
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
use ratecast_transport::{Ticket, sleep_until};
use ratecast_wire::{
    control::{Caps, Kind, Terms},
    units::Rate,
};

pub(crate) use self::source::{SourceArgs, source};
use self::{embedded::Embedded, view::View};
use crate::{
    contact::Contact,
    exit::{Interrupted, bad_input},
    flags::{self, Json, NameFlag, NetworkFlags, TicketFlags},
    human,
    signals::{self, Signals},
};

/// How long a sender that is stopping waits for the coordinator's last word.
const FAREWELL: Duration = Duration::from_millis(1500);

#[derive(Debug, clap::Args)]
pub(crate) struct SendArgs {
    /// The file, folder, block device or pipe, or - for standard input. It arrives under its last component
    path: PathBuf,

    /// Start once this many peers have joined
    #[arg(long, env = "RATECAST_WAIT_FOR", value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..1024))]
    wait_for: u32,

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
        }
    }

    fn node(&self, ticket: Ticket) -> Config {
        self.network.node(ticket, self.name.get(), Kind::Source, Caps { up: self.up, down: None })
    }
}

/// One `send`, from joining to the coordinator's last word.
struct Sender {
    node: Running,
    contact: Contact,
    view: View,
}

pub(crate) async fn send(args: SendArgs) -> anyhow::Result<()> {
    let deadline = args.timeout.map(|timeout| Instant::now() + timeout);
    deadline.into_iter().for_each(signals::set_deadline);
    let mut signals = Signals::new()?;
    let ticket = args.flags.ticket.optional(None)?;
    scan::check_readable(&args.path)?;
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

    let json = args.flags.output.json;
    let (config, embedded) = match ticket {
        Some(ticket) => (args.flags.node(ticket), None),
        None => Embedded::start(&args.flags).await.map(|(config, embedded)| (config, Some(embedded)))?,
    };
    let view = View::new(json, embedded.is_none());
    let mut sender = Sender { node: Running::start(config).await?, contact: Contact::new(false), view };
    let mut content = None;
    let result = tokio::select! {
        result = sender.distribute(&args, &mut content) => result,
        _ = signals.next() => Err(Interrupted.into()),
        () = sleep_until(deadline) => Err(anyhow!("the time limit of {} ran out", human::time(args.timeout.unwrap_or_default().as_secs_f64()))),
    };
    if let (Err(error), Some(content)) = (&result, content) {
        let reason =
            if error.is::<Interrupted>() { "the sender was interrupted".into() } else { error.to_string() };
        sender.node.withdraw(content, reason);
        let _ = tokio::time::timeout(FAREWELL, sender.follow(Duration::ZERO)).await;
    }

    let Sender { node, view, .. } = sender;
    let result = report::conclude(view.into_status(), result, json);
    if let Some(embedded) = embedded {
        embedded.stop().await;
    }
    node.stop().await;
    result
}

impl Sender {
    async fn distribute(
        &mut self,
        args: &SendArgs,
        content: &mut Option<ratecast_wire::ContentId>,
    ) -> anyhow::Result<()> {
        let source = tokio::select! {
            source = scan::open(&args.path, &args.flags.content) => source?,
            result = self.follow(args.flags.patience) => return result,
        };
        *content = Some(source.outline().id());
        self.node.publish(
            source,
            args.flags.content.compress,
            args.flags.content.checksum,
            args.flags.terms(args.wait_for, false),
        );
        self.follow(args.flags.patience).await
    }

    /// Shows progress until the transfer has ended.
    async fn follow(&mut self, patience: Duration) -> anyhow::Result<()> {
        loop {
            if let Some(error) = self.contact.lost_for(patience) {
                return Err(error.clone().into());
            }
            match self.node.next().await {
                Notice::Joined => drop(self.contact.joined()),
                Notice::Disconnected(error) => self.contact.lost(error)?,
                Notice::Declined(_, reason) => return Err(anyhow!(human::reason(&reason))),
                Notice::Event(Event::Unreadable(_, reason)) => return Err(anyhow!(reason)),
                Notice::Progress(_, status) => {
                    let ended = status.state.has_ended();
                    self.view.update(*status);
                    if ended {
                        return Ok(());
                    }
                }
                Notice::Event(Event::HeldBack(_, peers)) => view::held_back(&peers),
                Notice::Event(_) | Notice::Hooked(..) => {}
            }
        }
    }
}
