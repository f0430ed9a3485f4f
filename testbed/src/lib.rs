//! Scenario runs.

pub mod scenario;
