//! `ratecast status`, `ratecast set` and `ratecast cancel`.

mod status;
mod status_text;

use anyhow::anyhow;
use ratecast_transport::{
    Identity, JoinError, Ticket, join,
    quic::{Channel, Endpoint, EndpointOptions, Liveness},
};
use ratecast_wire::{
    Features, Software,
    control::{Caps, Change, Kind, MAX_REPLY_LEN, Profile, ToCoordinator, ToNode},
    status::Status,
    text::printable,
    units::Rate,
};
use serde_json::json;

use crate::{
    flags::{self, Json, TicketFlags},
    human, terminal,
};
pub(crate) use status::{Args as StatusArgs, run as status};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub(crate) struct SetArgs {
    /// A peer's name or id, or a glob on names. A source's name changes its uplink
    peer: String,

    /// The new weight. 0 makes a helper
    #[arg(long, group = "change", value_name = "W", value_parser = flags::parse_weight, allow_negative_numbers = true)]
    weight: Option<f64>,

    /// The new uplink cap, or `none`
    #[arg(long, group = "change", value_name = "RATE", value_parser = parse_cap)]
    up: Option<Cap>,

    /// The new downlink cap, or `none`
    #[arg(long, group = "change", value_name = "RATE", value_parser = parse_down_cap)]
    down: Option<Cap>,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

#[derive(Debug, clap::Args)]
pub(crate) struct CancelArgs {
    /// The transfer's name or id. It may be left out if only one is open
    transfer: Option<String>,

    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    output: Json,
}

#[derive(Debug, Clone, Copy)]
struct Cap(Option<Rate>);

fn parse_cap(text: &str) -> Result<Cap, String> {
    match text.trim().eq_ignore_ascii_case("none") {
        true => Ok(Cap(None)),
        false => text.parse().map(|rate| Cap(Some(rate))).map_err(|error| format!("{error}")),
    }
}

fn parse_down_cap(text: &str) -> Result<Cap, String> {
    match parse_cap(text)? {
        Cap(Some(rate)) if rate == Rate::default() => {
            Err("nothing could ever arrive at a rate of 0; write `none` for no cap".into())
        }
        cap => Ok(cap),
    }
}

pub(crate) async fn set(args: SetArgs) -> anyhow::Result<()> {
    let change =
        Change { weight: args.weight, up: args.up.map(|cap| cap.0), down: args.down.map(|cap| cap.0) };
    let names = command(&args.ticket, ToCoordinator::Set { peer: args.peer, change }).await?;
    match args.output.json {
        true => terminal::event("set", json!({ "peers": names })),
        false => names.iter().for_each(|name| {
            terminal::result(format_args!("changed {}, until it restarts", printable(name)))
        }),
    }
    Ok(())
}

pub(crate) async fn cancel(args: CancelArgs) -> anyhow::Result<()> {
    for name in command(&args.ticket, ToCoordinator::Cancel(args.transfer)).await? {
        match args.output.json {
            true => terminal::event("cancelled", json!({ "file": name })),
            false => terminal::result(format_args!("cancelled {}", human::reason(&name))),
        }
    }
    Ok(())
}

async fn command(ticket: &TicketFlags, message: ToCoordinator) -> anyhow::Result<Vec<String>> {
    let mut operator = Operator::connect(ticket.required(None)?).await?;
    let answer = operator.ask(message).await;
    operator.close().await;
    match answer? {
        ToNode::Answer(answer) => answer.map_err(|reason| anyhow!(human::reason(&reason))),
        _ => Err(anyhow!("the coordinator did not answer the request")),
    }
}

/// A connection to a coordinator, for asking and steering.
pub(crate) struct Operator {
    ticket: Ticket,
    endpoint: Endpoint,
    channel: Channel,
    coordinator_features: Features,
}

impl Operator {
    pub(crate) async fn connect(ticket: Ticket) -> anyhow::Result<Self> {
        let options =
            EndpointOptions { offload: false, liveness: Liveness::Control, counter: Default::default() };
        let endpoint = Endpoint::bind(&ticket.default_listen(), &Identity::generate(), options).await?;
        let profile = Profile {
            name: flags::host_name(),
            kind: Kind::Operator,
            caps: Caps::default(),
            addresses: Vec::new(),
            advertised: false,
            incarnation: 0,
            software: Software::current(),
        };
        let (channel, welcome) = join(&endpoint, &ticket, profile).await?;
        Ok(Self { ticket, endpoint, channel, coordinator_features: welcome.software.features })
    }

    pub(crate) fn coordinator_features(&self) -> Features {
        self.coordinator_features
    }

    pub(crate) async fn status(&mut self) -> anyhow::Result<Status> {
        match self.ask(ToCoordinator::Status).await? {
            ToNode::Status(status) => Ok(*status),
            _ => Err(anyhow!("the coordinator did not answer with its status")),
        }
    }

    pub(crate) async fn close(self) {
        self.endpoint.close().await;
    }

    pub(crate) async fn ask(&mut self, message: ToCoordinator) -> Result<ToNode, JoinError> {
        let exchange = async {
            self.channel.writer.write(&message).await?;
            self.channel.reader.read(MAX_REPLY_LEN).await
        };
        exchange.await.map_err(|error| JoinError::of(&self.ticket, error))
    }
}
