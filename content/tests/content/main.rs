//! The formats of catalogs and packs, through the crate's public calls.

#![allow(clippy::unwrap_used, reason = "this is test code")]

mod catalogs;
mod cutting;
mod golden;
mod packs;
mod support;
