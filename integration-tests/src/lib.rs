//! Harnesses for testing ratecast as a whole.

#![allow(clippy::unwrap_used, reason = "all of this crate is test code")]

pub mod processes;
pub mod swarm;
