//! A short [`Code`] that stands for a ticket, so that it can be read out or typed.
//!
//! The sender makes an [`Announcement`] on the local network, and [`serve`]s callers that have no ticket. A receiver
//! finds it and [`redeem`]s the code for the ticket. The code itself never goes over the network: both sides prove
//! that they know it with SPAKE2, so an eavesdropper learns nothing and a caller can test only one guess at a time.

mod code;
mod discovery;
mod exchange;
mod guesses;
mod receiver;
mod sender;

pub use code::{Code, NotACode};
pub use discovery::{Announcement, DiscoveryError};
pub use guesses::MAX_WRONG_GUESSES;
pub use receiver::{RedeemError, Whereabouts, redeem};
pub use sender::{WrongGuess, serve};
