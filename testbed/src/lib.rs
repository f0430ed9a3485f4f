//! Scenario runs.
