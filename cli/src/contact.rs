//! What a command does when it cannot reach its coordinator.

use std::{
    mem::discriminant,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use ratecast_transport::{JoinError, Ticket};

use crate::terminal;

/// A daemon keeps trying. A one-shot command gives up if its first attempt fails. A refusal ends both.
pub(crate) struct Contact {
    daemon: bool,
    /// Whether the coordinator is part of a `send`. Its user knows it only as the sender.
    one_off: bool,
    ever_joined: bool,
    lost: Option<(Instant, JoinError)>,
}

impl Contact {
    pub(crate) fn new(daemon: bool) -> Self {
        Self { daemon, one_off: false, ever_joined: false, lost: None }
    }

    /// For a receiver, whose `ticket` may lead to a sender.
    pub(crate) fn through(ticket: &Ticket, daemon: bool) -> Self {
        Self { one_off: ticket.is_one_off(), ..Self::new(daemon) }
    }

    pub(crate) fn is_one_off(&self) -> bool {
        self.one_off
    }

    /// `error` in the user's own terms.
    pub(crate) fn explain(&self, error: &JoinError) -> String {
        match error {
            JoinError::Unreachable { addresses, .. } if self.one_off && self.ever_joined => format!(
                "cannot reach the sender at {addresses} any more; if it was interrupted, the same `ratecast send` \
                 carries on with the same ticket"
            ),
            JoinError::Unreachable { addresses, cause } if self.one_off => format!(
                "cannot reach the sender at {addresses}: {}; check that `ratecast send` is still running there, \
                 and that no firewall blocks UDP to that port",
                self.reword(cause)
            ),
            JoinError::WrongCoordinator(address) if self.one_off => format!(
                "the sender that printed this ticket has ended, and another is at {address}; get a new ticket from it"
            ),
            _ => self.reword(&error.to_string()),
        }
    }

    /// A sentence from the coordinator, in the user's own terms.
    pub(crate) fn reword(&self, sentence: &str) -> String {
        match self.one_off {
            true => sentence
                .replace("the coordinator", "the sender")
                .replace("another coordinator", "another sender"),
            false => sentence.into(),
        }
    }

    pub(crate) fn is_daemon(&self) -> bool {
        self.daemon
    }

    /// Returns whether this is the first time.
    pub(crate) fn joined(&mut self) -> bool {
        if self.lost.take().is_some() && self.ever_joined {
            terminal::note(self.reword("the coordinator is back"));
        }
        !std::mem::replace(&mut self.ever_joined, true)
    }

    /// Returns the error if the command should end on it.
    pub(crate) fn lost(&mut self, error: JoinError) -> anyhow::Result<()> {
        if error.is_permanent() || !(self.daemon || self.ever_joined) {
            return Err(anyhow!(self.explain(&error)));
        }
        if self.lost.as_ref().is_none_or(|(_, last)| discriminant(last) != discriminant(&error)) {
            tracing::warn!("{}; trying again", self.explain(&error));
            let since = self.lost.as_ref().map_or_else(Instant::now, |(since, _)| *since);
            self.lost = Some((since, error));
        }
        Ok(())
    }

    /// Why there is no contact, if there has been none for `time`.
    pub(crate) fn lost_for(&self, time: Duration) -> Option<&JoinError> {
        self.lost.as_ref().filter(|(since, _)| since.elapsed() >= time).map(|(_, error)| error)
    }
}
