//! The unit that rate control computes in.

use std::{fmt, ops, time::Duration};

use ratecast_wire::units::Rate;

/// Bytes a second. Users and the wire speak of a [`Rate`], which is a whole number of bits a second.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct ByteRate(f64);

impl ByteRate {
    /// Nothing moves.
    pub const ZERO: Self = Self(0.0);

    /// `bytes` every second.
    pub const fn per_second(bytes: f64) -> Self {
        Self(bytes)
    }

    /// How many bytes move in `time`.
    pub fn bytes_in(self, time: Duration) -> f64 {
        self.0 * time.as_secs_f64()
    }

    /// How long `bytes` take, or `None` if they never get through.
    pub fn time_for(self, bytes: f64) -> Option<Duration> {
        Duration::try_from_secs_f64(bytes / self.0).ok()
    }

    /// The lower of the two.
    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    /// The higher of the two.
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl From<Rate> for ByteRate {
    fn from(rate: Rate) -> Self {
        Self(rate.bits_per_second() as f64 / 8.0)
    }
}

impl From<ByteRate> for Rate {
    fn from(rate: ByteRate) -> Self {
        Self::from_bits_per_second((rate.0 * 8.0) as u64)
    }
}

impl ops::Add for ByteRate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl ops::Mul<f64> for ByteRate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }
}

impl ops::Div for ByteRate {
    type Output = f64;

    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}

impl fmt::Display for ByteRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} Mbit/s", self.0 * 8.0 / 1e6)
    }
}
