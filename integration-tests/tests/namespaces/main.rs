//! The real binary on hosts in network namespaces. These tests need root, `ip`, `nft` and `strace`, so they run only
//! with `--ignored`.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod addresses;
mod disks;
mod first_steps;
mod kernel;
mod links;
mod reach;
mod sources;
mod volume;
