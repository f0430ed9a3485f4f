//! `ratecast recv` and `ratecast peer`.

mod receiver;

use std::{ffi::OsString, path::PathBuf, time::Duration};

use ratecast_wire::{control::Stay, units::Rate};

use self::receiver::Receiver;
use crate::{
    exit::Interrupted,
    flags::{self, Json, NameFlag, NetworkFlags, TicketFlags},
    signals::Signals,
};

#[derive(Debug, clap::Args)]
pub(crate) struct RecvArgs {
    /// The ticket that `ratecast send` or `ratecast ticket` printed
    #[arg(value_name = "TICKET")]
    ticket_text: Option<String>,

    /// The folder that the copy arrives in
    #[arg(long, env = "RATECAST_OUT", value_name = "DIR", default_value = ".")]
    out: PathBuf,

    /// Exit as soon as the copy is here, without relaying for the others
    #[arg(long, env = "RATECAST_LEAVE")]
    leave: bool,

    #[command(flatten)]
    peer: PeerFlags,
}

#[derive(Debug, clap::Args)]
pub(crate) struct PeerArgs {
    /// The folder that copies arrive in
    #[arg(long, env = "RATECAST_OUT", value_name = "DIR")]
    out: PathBuf,

    #[command(flatten)]
    peer: PeerFlags,
}

#[derive(Debug, clap::Args)]
struct PeerFlags {
    #[command(flatten)]
    ticket: TicketFlags,

    #[command(flatten)]
    name: NameFlag,

    /// Cap the uplink, headers included, as in 100mbit or 12.5MB/s [default: no cap]
    #[arg(long, env = "RATECAST_UP", value_name = "RATE")]
    up: Option<Rate>,

    /// Cap the downlink, headers included [default: no cap]
    #[arg(long, env = "RATECAST_DOWN", value_name = "RATE", value_parser = flags::parse_positive_rate)]
    down: Option<Rate>,

    /// How much this peer's download time counts. 0 makes a helper, which relays and is not waited for
    #[arg(long, env = "RATECAST_WEIGHT", value_name = "W", default_value = "1", value_parser = flags::parse_weight, allow_negative_numbers = true)]
    weight: f64,

    /// Replace a file or folder of the same name that differs. This machine's own files and edits in it are set aside
    #[arg(long, env = "RATECAST_OVERWRITE")]
    overwrite: bool,

    /// Apply owners, setuid and setgid bits, and extended attributes, if the sender has --archive too
    #[arg(long, env = "RATECAST_ARCHIVE")]
    archive: bool,

    /// Read every file of an existing copy again, instead of trusting an unchanged size, inode and ctime
    #[arg(long, env = "RATECAST_CHECKSUM")]
    checksum: bool,

    /// Run this shell command for each copy, with its path in $RATECAST_FILE. A failure is reported to the sender
    #[arg(long, env = "RATECAST_ON_COMPLETE", value_name = "CMD")]
    on_complete: Option<OsString>,

    /// Remove partial data, and files that --overwrite set aside, after this long
    #[arg(long, env = "RATECAST_KEEP_PARTIAL", value_name = "TIME", default_value = "7d", value_parser = flags::parse_duration)]
    keep_partial: Duration,

    #[command(flatten)]
    output: Json,

    #[command(flatten)]
    network: NetworkFlags,
}

pub(crate) async fn recv(args: RecvArgs) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let ticket = args.peer.ticket.required(args.ticket_text.as_deref())?;
    let stay = if args.leave { Stay::UntilOwnDone } else { Stay::UntilAllDone };
    let mut receiver = Receiver::start(ticket, args.out, args.peer, stay).await?;
    let result = tokio::select! {
        result = receiver.receive_one() => result,
        _ = signals.next() => Err(Interrupted.into()),
    };
    receiver.stop().await;
    result
}

pub(crate) async fn peer(args: PeerArgs) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let ticket = args.peer.ticket.required(None)?;
    let mut receiver = Receiver::start(ticket, args.out, args.peer, Stay::Always).await?;
    let result = loop {
        tokio::select! {
            step = receiver.step() => if let Err(error) = step { break Err(error) },
            stop = signals.next() => break stop.of_daemon(),
        }
    };
    receiver.stop().await;
    result
}
