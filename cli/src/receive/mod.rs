//! `ratecast recv` and `ratecast peer`.

mod errand;
mod invitation;
mod receiver;
mod stdout;

use std::{
    ffi::OsString,
    fs,
    io::IsTerminal,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use ratecast_store::OutputDir;
use ratecast_transport::{Ticket, address::Address};
use ratecast_wire::{control::Stay, manifest::STATE_FOLDER, units::Rate};

use self::{invitation::Invitation, receiver::Receiver, stdout::Spool};
use crate::{
    exit::{Interrupted, bad_input},
    flags::{self, Json, NameFlag, NetworkFlags, TicketFlags},
    signals::Signals,
};

/// How long the disk jobs of a node that has stopped are waited for.
const LAST_JOBS: Duration = Duration::from_secs(5);
const USUAL_PATIENCE: Duration = Duration::from_secs(30);
/// How long a `recv` on a terminal waits for a sender that has gone: time for a person to notice and start it again.
pub(crate) const LONGEST_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Debug, clap::Args)]
pub(crate) struct RecvArgs {
    /// The ticket that `ratecast send` or `ratecast ticket` printed, or the short code from `ratecast send --code`
    #[arg(value_name = "TICKET")]
    invitation: Vec<String>,

    /// With a code: the sender's machine, as HOST or HOST:PORT [default: search the local network]
    #[arg(long, env = "RATECAST_AT", value_name = "HOST")]
    at: Option<Address>,

    /// The folder that the copy arrives in [default: .]
    #[arg(long, env = "RATECAST_OUT", value_name = "DIR")]
    out: Option<PathBuf>,

    /// Write the one file to standard output once it is verified. Until then it is kept in --out, or else in $TMPDIR
    /// or /var/tmp
    #[arg(long, env = "RATECAST_STDOUT")]
    stdout: bool,

    /// How long to wait for a sender or coordinator that has vanished [default: 10m on a terminal for a sender,
    /// otherwise 30s]
    #[arg(long, env = "RATECAST_PATIENCE", value_name = "TIME", value_parser = flags::parse_duration)]
    patience: Option<Duration>,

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

    /// Replace a copy that ratecast delivered and nobody has changed. Anything else is left alone and reported
    #[arg(long, env = "RATECAST_UPDATE")]
    update: bool,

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
    if args.stdout && (args.peer.output.json || args.peer.on_complete.is_some() || args.peer.weight == 0.0) {
        return Err(bad_input(anyhow!(
            "--stdout keeps no copy and needs standard output for the file, so leave out --json, --on-complete and \
             --weight 0"
        )));
    }
    let invitation = Invitation::parse(&args.invitation, args.at.clone(), &args.peer.ticket)?;
    let ticket = tokio::select! {
        ticket = invitation.into_ticket(args.peer.network.listen.as_ref()) => ticket?,
        _ = signals.next() => return Err(Interrupted.into()),
    };
    if !args.stdout {
        return receive_into(args.out.clone().unwrap_or(".".into()), args, ticket, None, &mut signals).await;
    }
    let mut spool = Spool::create(args.out.clone())?;
    receive_into(spool.path().into(), args, ticket, Some(&mut spool), &mut signals).await?;
    tokio::select! {
        written = spool.finish() => written,
        _ = signals.next() => Err(Interrupted.into()),
    }
}

async fn receive_into(
    out: PathBuf,
    args: RecvArgs,
    ticket: Ticket,
    spool: Option<&mut Spool>,
    signals: &mut Signals,
) -> anyhow::Result<()> {
    let is_attended = ticket.is_one_off() && !args.peer.output.json && std::io::stderr().is_terminal();
    let patience = args.patience.unwrap_or(if is_attended { LONGEST_PATIENCE } else { USUAL_PATIENCE });
    let stay = if args.leave { Stay::UntilOwnDone } else { Stay::UntilAllDone };
    let is_spooled = spool.is_some();
    let is_first_visit = fs::symlink_metadata(out.join(STATE_FOLDER)).is_err();
    let dir = OutputDir::open(&out).map_err(bad_input)?;
    let result = match Receiver::start(ticket, dir.clone(), args.peer, stay, is_spooled).await {
        Ok(mut receiver) => {
            let result = tokio::select! {
                result = receiver.run_errand(patience, spool) => result,
                _ = signals.next() => Err(Interrupted.into()),
            };
            receiver.stop().await;
            result
        }
        Err(error) => Err(error),
    };
    if is_spooled || (result.is_err() && is_first_visit) {
        wait_for_jobs(&dir).await;
        // The folder is still locked, so no other process can have come to rely on the key that goes with it.
        if is_spooled || !dir.has_saved_anything() {
            let _ = dir.remove_state();
        }
    }
    result
}

async fn wait_for_jobs(dir: &OutputDir) {
    let began = Instant::now();
    while dir.is_shared() && began.elapsed() < LAST_JOBS {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub(crate) async fn peer(args: PeerArgs) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let ticket = args.peer.ticket.required(None)?;
    let dir = OutputDir::open(&args.out).map_err(bad_input)?;
    let mut receiver = Receiver::start(ticket, dir, args.peer, Stay::Always, false).await?;
    let result = loop {
        tokio::select! {
            step = receiver.step() => if let Err(error) = step { break Err(error) },
            stop = signals.next() => break stop.of_daemon(),
        }
    };
    receiver.stop().await;
    result
}
