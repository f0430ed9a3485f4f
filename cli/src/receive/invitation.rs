//! The ticket or the short code that `recv` is given.

use anyhow::anyhow;
use ratecast_code::{Code, DiscoveryError, NotACode, RedeemError, Whereabouts};
use ratecast_coordinator::runtime::DEFAULT_PORT;
use ratecast_transport::{Ticket, address::Address};
use ratecast_wire::text::printable;

use crate::{exit::bad_input, flags::TicketFlags, terminal};

pub(super) enum Invitation {
    Ticket(Ticket),
    Code(Code, Whereabouts),
}

impl Invitation {
    /// `words` are the arguments that are not flags. A code may have been typed with spaces in it.
    pub(super) fn parse(words: &[String], at: Option<Address>, flags: &TicketFlags) -> anyhow::Result<Self> {
        match words.join(" ").parse() {
            Ok(code) => {
                let at = at.map(|address| Whereabouts::At(address.or_port(DEFAULT_PORT)));
                Ok(Self::Code(code, at.unwrap_or(Whereabouts::LocalNetwork)))
            }
            Err(error @ NotACode::Mistyped) => Err(bad_input(error)),
            Err(NotACode::Unlike) if words.len() > 1 => Err(bad_input(anyhow!(
                "unexpected argument '{}': recv takes one ticket or code, and a folder goes after --out",
                printable(&words[1])
            ))),
            Err(NotACode::Unlike) => {
                let ticket = flags.required(words.first().map(String::as_str))?;
                if at.is_some() {
                    tracing::warn!("--at is only for a code, since a ticket holds the sender's addresses");
                }
                Ok(Self::Ticket(ticket))
            }
        }
    }

    pub(super) async fn into_ticket(self, listen: Option<&Address>) -> anyhow::Result<Ticket> {
        let (code, whereabouts) = match self {
            Self::Ticket(ticket) => return Ok(ticket),
            Self::Code(code, whereabouts) => (code, whereabouts),
        };
        terminal::note("looking for the sender");
        match ratecast_code::redeem(&code, whereabouts, listen.unwrap_or(&Address::ANY)).await {
            Err(error @ RedeemError::Search(DiscoveryError::Loopback)) => Err(bad_input(anyhow!("{error}"))),
            other => other.map_err(|error| anyhow!("{error}")),
        }
    }
}
