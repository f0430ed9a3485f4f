//! What a command does when it cannot reach its coordinator.

use std::{
    mem::discriminant,
    time::{Duration, Instant},
};

use ratecast_transport::JoinError;

use crate::terminal;

/// A daemon keeps trying. A one-shot command gives up if its first attempt fails. A refusal ends both.
pub(crate) struct Contact {
    daemon: bool,
    ever_joined: bool,
    lost: Option<(Instant, JoinError)>,
}

impl Contact {
    pub(crate) fn new(daemon: bool) -> Self {
        Self { daemon, ever_joined: false, lost: None }
    }

    pub(crate) fn is_daemon(&self) -> bool {
        self.daemon
    }

    /// Returns whether this is the first time.
    pub(crate) fn joined(&mut self) -> bool {
        if self.lost.take().is_some() && self.ever_joined {
            terminal::note("the coordinator is back");
        }
        !std::mem::replace(&mut self.ever_joined, true)
    }

    /// Returns the error if the command should end on it.
    pub(crate) fn lost(&mut self, error: JoinError) -> Result<(), JoinError> {
        if error.is_permanent() || !(self.daemon || self.ever_joined) {
            return Err(error);
        }
        if self.lost.as_ref().is_none_or(|(_, last)| discriminant(last) != discriminant(&error)) {
            tracing::warn!("{error}; trying again");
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
