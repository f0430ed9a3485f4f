//! The real binary, on loopback and without root.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod admission;
mod catalogue;
mod copies;
mod greedy;
mod hooks;
mod keeping;
mod malformed;
mod one_off;
mod operating;
mod output;
mod recovery;
mod revoking;
mod streams;
mod targets;
mod tickets;
mod updates;
mod usage;
mod waiting;
