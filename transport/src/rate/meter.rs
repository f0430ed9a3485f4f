//! How much has happened lately.

use std::time::{Duration, Instant};

/// A sum that fades. At a steady rate it settles at what arrives in one `horizon`.
#[derive(Debug, Clone, Copy)]
pub struct Meter {
    amount: f64,
    at: Instant,
}

impl Meter {
    /// An empty meter.
    pub fn new(now: Instant) -> Self {
        Self { amount: 0.0, at: now }
    }

    /// Counts `amount` now.
    pub fn add(&mut self, now: Instant, horizon: Duration, amount: f64) {
        *self = Self { amount: self.recent(now, horizon) + amount, at: now };
    }

    /// The faded sum.
    pub fn recent(&self, now: Instant, horizon: Duration) -> f64 {
        self.amount * (-now.saturating_duration_since(self.at).div_duration_f64(horizon)).exp()
    }
}
