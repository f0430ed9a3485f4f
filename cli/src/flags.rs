//! Flags that several commands share.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow};
use ratecast_peer_node::runtime;
use ratecast_planner::Policy;
use ratecast_transport::{Identity, Ticket, address::Address};
use ratecast_wire::{
    control::{Caps, Kind, MAX_NAME_LEN, MAX_WEIGHT},
    units::Rate,
};

use crate::exit::BadInput;

/// Far above any ticket. It stops a device or a payload that was named by mistake from filling memory.
const MAX_TICKET_FILE_LEN: u64 = 64 << 10;

#[derive(Debug, Clone, Copy, clap::Args)]
pub(crate) struct Json {
    /// Print JSON on standard output, one object a line
    #[arg(long, env = "RATECAST_JSON")]
    pub(crate) json: bool,
}

/// The ticket is parsed after the command line, whose errors would repeat it.
#[derive(Debug, clap::Args)]
pub(crate) struct TicketFlags {
    /// The ticket that leads to the coordinator
    #[arg(long, env = "RATECAST_TICKET", value_name = "TICKET")]
    ticket: Option<String>,

    /// Read the ticket from this file, which keeps it out of `ps`
    #[arg(long, env = "RATECAST_TICKET_FILE", value_name = "FILE")]
    ticket_file: Option<PathBuf>,
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct NetworkFlags {
    /// The address and UDP port to bind [default: every interface; port 7400 for a coordinator, else any]
    #[arg(long, env = "RATECAST_LISTEN", value_name = "ADDR")]
    pub(crate) listen: Option<Address>,

    /// The address that others dial, if it is not the bound one. Can be repeated
    #[arg(long, env = "RATECAST_ADVERTISE", value_name = "ADDR", value_delimiter = ',')]
    pub(crate) advertise: Vec<Address>,

    /// Send one datagram at a time, for machines whose segmentation offload is broken
    #[arg(long, env = "RATECAST_NO_OFFLOAD")]
    pub(crate) no_offload: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct NameFlag {
    /// A label for this node [default: the host name]
    #[arg(long, env = "RATECAST_NAME", value_parser = parse_name)]
    name: Option<String>,
}

impl TicketFlags {
    /// The ticket, if one was given. `positional` comes before the flags, and the file before `--ticket`.
    pub(crate) fn optional(&self, positional: Option<&str>) -> anyhow::Result<Option<Ticket>> {
        let ticket = match (positional, &self.ticket_file, self.ticket.as_deref()) {
            (None, Some(path), _) => {
                read_ticket_file(path).with_context(|| format!("cannot use the ticket file {path:?}"))
            }
            (Some(text), ..) | (None, None, Some(text)) => text.parse().map_err(Into::into),
            (None, None, None) => return Ok(None),
        };
        ticket.map(Some).map_err(|error| BadInput(error).into())
    }

    pub(crate) fn required(&self, positional: Option<&str>) -> anyhow::Result<Ticket> {
        let missing = "a ticket is needed: give --ticket, --ticket-file or RATECAST_TICKET; `ratecast ticket` prints one";
        self.optional(positional)?.ok_or_else(|| BadInput(anyhow!(missing)).into())
    }
}

/// Dropping the zero bytes reads a ticket, which is ASCII, from UTF-16 and UTF-32 too.
fn read_ticket_file(path: &Path) -> anyhow::Result<Ticket> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_TICKET_FILE_LEN).read_to_end(&mut bytes)?;
    bytes.retain(|&byte| byte != 0 && byte.is_ascii());
    Ok(String::from_utf8_lossy(&bytes).parse()?)
}

impl NameFlag {
    pub(crate) fn get(&self) -> String {
        self.name.clone().unwrap_or_else(host_name)
    }
}

pub(crate) fn host_name() -> String {
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    parse_name(&name).unwrap_or_else(|_| "unnamed".into())
}

impl NetworkFlags {
    /// A node with a new key and no disk, on these network settings.
    pub(crate) fn node(&self, ticket: Ticket, name: String, kind: Kind, caps: Caps) -> runtime::Config {
        runtime::Config {
            ticket,
            identity: Identity::generate(),
            name,
            kind,
            caps,
            listen: self.listen.clone(),
            advertise: self.advertise.clone(),
            offload: !self.no_offload,
            counter: Arc::default(),
            destination: None,
        }
    }
}

fn parse_name(text: &str) -> Result<String, String> {
    match text.len() {
        1..=MAX_NAME_LEN => Ok(text.into()),
        _ => Err(format!("a name has 1 to {MAX_NAME_LEN} bytes")),
    }
}

pub(crate) fn parse_weight(text: &str) -> Result<f64, String> {
    let weight = text.trim().parse().ok().filter(|weight| (0.0..=MAX_WEIGHT).contains(weight));
    weight
        .map(f64::abs)
        .ok_or_else(|| format!("a weight is a number from 0 to {MAX_WEIGHT}, such as 1 or 2.5"))
}

/// A rate for the one direction that a node cannot do without.
pub(crate) fn parse_positive_rate(text: &str) -> Result<Rate, String> {
    match text.parse::<Rate>() {
        Ok(rate) if rate.bits_per_second() == 0 => {
            Err("nothing could ever move at a rate of 0; leave the flag out for no cap".into())
        }
        other => other.map_err(|error| error.to_string()),
    }
}

/// Reads `90s`, `5m`, `1h 30m` or `7d`. A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let text = text.trim();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    duration
        .filter(|duration| *duration <= CENTURY)
        .ok_or_else(|| "write a time such as 90s, 5m, 2h or 7d".into())
}

pub(crate) fn parse_live_policy(text: &str) -> Result<Policy, String> {
    match text.parse::<Policy>() {
        Ok(policy) if !policy.runs_live() => {
            Err(format!("{policy} needs relays that recode, so only `ratecast plan` has it"))
        }
        other => other.map_err(|error| error.to_string()),
    }
}

/// Gives every flag of every command the same treatment of its environment variable.
///
/// An empty one counts as unset, as environment files and Compose leave them. A switch reads `1`, `yes` and the
/// like. Values stay out of `--help`, since one is a ticket.
pub(crate) fn tidy_environment(command: clap::Command) -> clap::Command {
    let tidy = |arg: clap::Arg| {
        let arg = match arg.get_env().and_then(std::env::var_os) {
            Some(value) if value.is_empty() => arg.env(None),
            _ => arg.hide_env_values(true),
        };
        match arg.get_action() {
            clap::ArgAction::SetTrue => {
                arg.value_parser(clap::builder::BoolishValueParser::new()).hide_possible_values(true)
            }
            _ => arg,
        }
    };
    command.mut_subcommands(|subcommand| subcommand.mut_args(tidy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_weights_read_as_people_write_them() {
        for (text, seconds) in
            [("90", 90.0), ("0.5", 0.5), ("90s", 90.0), ("1h 30m", 5400.0), (" 7d ", 604_800.0)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs_f64(seconds)));
        }
        for text in ["", "-1", "nan", "1e300", "soon", "9999999years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert_eq!(parse_weight("2.5"), Ok(2.5));
        for text in ["-1", "nan", "inf", "1e10", "2,5"] {
            assert!(parse_weight(text).is_err(), "{text}");
        }
    }
}
