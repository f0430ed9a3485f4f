//! Runs a scenario with real processes, and measures it from the outside.
//!
//! A [`Testbed`] holds the hosts of a [`Backend`]. Each [`Contender`] distributes the same payload on them and
//! gives an [`Outcome`]. Every call blocks, and whatever is made is removed when its owner is dropped.

mod compare;
mod error;
mod files;
mod hosts;
mod process;
mod run;
pub mod scenario;
mod testbed;
mod tool;

pub use error::Error;
pub use files::Payload;
pub use hosts::{Backend, Links};
pub use run::{Baseline, Contender, Outcome, PeerOutcome, Usage};
pub use testbed::{Setup, Testbed};

/// Watches a testbed at work, and can stop it.
pub trait Observer {
    /// Whether to give up with [`Error::Stopped`]. It is asked many times a second.
    fn should_stop(&self) -> bool;

    /// Shows where the peers stand, in the scenario's order.
    fn progress(&self, peers: &[Progress]);
}

/// Where a peer stands in a run.
#[derive(Debug, Clone, Copy)]
pub struct Progress {
    /// The bytes that it holds.
    pub held_bytes: u64,
    /// Its time, once it has its copy.
    pub seconds: Option<f64>,
}

fn proceed(observer: &dyn Observer) -> Result<(), Error> {
    if observer.should_stop() { Err(Error::Stopped) } else { Ok(()) }
}
