//! Rates and sizes, read as people write them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A link rate in whole bits a second.
///
/// Reads `100mbit`, `100 Mbps`, `12.5MB/s`, `10MiB/s` and a bare `0`. Prints exactly, so that the text reads
/// back as the same rate. A precision (`{:.1}`) rounds it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rate(u64);

impl Rate {
    /// The rate of so many bits a second.
    pub const fn from_bits_per_second(bits: u64) -> Self {
        Self(bits)
    }

    /// Bits a second.
    pub const fn bits_per_second(self) -> u64 {
        self.0
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        const EXAMPLES: &str = "a rate such as 100mbit, 1gbit or 12.5MB/s";
        let quantity = Quantity::read(text, EXAMPLES)?;
        // Case tells bits from bytes only if the writer was using case: `mb/s` and `MBPS` do not say.
        let one_case = |case: fn(&char) -> bool| quantity.prefix.chars().next().filter(case).is_some();
        let bits = match (quantity.unit.as_str(), quantity.unit.to_ascii_lowercase().as_str()) {
            ("", _) if quantity.digits == 0 => 1,
            ("b/s" | "b/sec", _) if one_case(|c| matches!(c, 'm' | 'g' | 't')) => 0,
            ("BPS", _) => 0,
            (_, "" | "b" | "/s") => 0,
            (_, "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" | "bitps") => 1,
            (_, "byte/s" | "bytes/s" | "byte/sec" | "bytes/sec") => 8,
            (unit, "bps" | "b/s" | "b/sec") => {
                if unit.starts_with('b') {
                    1
                } else {
                    8
                }
            }
            _ => return Err(UnitError::new(text, Problem::Unreadable(EXAMPLES))),
        };
        if bits == 0 {
            let prefix = match quantity.prefix_name() {
                name if name.is_empty() && quantity.digits < 100_000 => "M".to_owned(),
                name => name,
            };
            let number = quantity.number;
            let readings = format!("{number}{prefix}bit for bits or {number}{prefix}B/s for bytes");
            return Err(UnitError::new(text, Problem::Ambiguous(readings)));
        }
        quantity.whole(bits).map(Self).map_err(|problem| UnitError::new(text, problem))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, "bit/s")
    }
}

/// A length in bytes.
///
/// Reads `48MB` (decimal), `48MiB` (binary) and a bare number of bytes, in any case. Prints as [`Rate`] does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Size(u64);

impl Size {
    /// The size of so many bytes.
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    /// Bytes.
    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        const EXAMPLES: &str = "a size such as 48MB or 2GiB";
        let quantity = Quantity::read(text, EXAMPLES)?;
        let bytes = match quantity.unit.to_ascii_lowercase().as_str() {
            "" if quantity.prefix.len() == 1 => {
                let (number, prefix) = (quantity.number, quantity.prefix.to_ascii_uppercase());
                Err(Problem::Ambiguous(format!(
                    "{number}{prefix}B for powers of 1000 or {number}{prefix}iB for powers of 1024"
                )))
            }
            "" if quantity.prefix.is_empty() && quantity.decimals > 0 => Err(Problem::Unreadable(EXAMPLES)),
            "" | "b" | "byte" | "bytes" => quantity.whole(1),
            _ => Err(Problem::Unreadable(EXAMPLES)),
        };
        bytes.map(Self).map_err(|problem| UnitError::new(text, problem))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, "B")
    }
}

/// Text that is not a rate or a size. The message says what to write instead.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {problem}")]
pub struct UnitError {
    text: String,
    problem: Problem,
}

impl UnitError {
    fn new(text: &str, problem: Problem) -> Self {
        Self { text: text.chars().take(60).collect(), problem }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
enum Problem {
    #[error("is not {0}")]
    Unreadable(&'static str),
    #[error("is ambiguous: write {0}")]
    Ambiguous(String),
    #[error("has a comma: write decimals with a point, and no separator between thousands")]
    Comma,
    #[error("is negative")]
    Negative,
    #[error("is too large")]
    TooLarge,
    #[error("is so small that it rounds to zero")]
    TooSmall,
}

const PREFIXES: [&str; 5] = ["", "k", "M", "G", "T"];

/// A decimal number and its unit, taken apart: `12.5 MiB/s` has the prefix `Mi` and the unit `B/s`.
struct Quantity<'a> {
    number: &'a str,
    digits: u128,
    decimals: u32,
    prefix: String,
    power: usize,
    unit: String,
}

impl<'a> Quantity<'a> {
    fn read(text: &'a str, examples: &'static str) -> Result<Self, UnitError> {
        let fail = |problem| UnitError::new(text, problem);
        let trimmed = text.trim();
        let (number, rest) = trimmed
            .split_at(trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len()));
        if rest.starts_with(',') {
            return Err(fail(Problem::Comma));
        }
        if trimmed.starts_with('-') {
            return Err(fail(Problem::Negative));
        }
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') || fraction.len() > 20 {
            return Err(fail(Problem::Unreadable(examples)));
        }
        let digits = format!("{whole}{fraction}").parse().map_err(|_| fail(Problem::TooLarge))?;

        let mut prefix: String = rest.split_whitespace().collect();
        let lower = prefix.to_ascii_lowercase();
        let power = lower.chars().next().and_then(|first| "kmgt".find(first)).map_or(0, |at| at + 1);
        let length = if power == 0 { 0 } else { 1 + usize::from(lower[1..].starts_with('i')) };
        let unit = prefix.split_off(length);
        Ok(Self { number, digits, decimals: fraction.len() as u32, prefix, power, unit })
    }

    fn is_binary(&self) -> bool {
        self.prefix.len() == 2
    }

    fn prefix_name(&self) -> String {
        let name = PREFIXES[self.power];
        if self.is_binary() { format!("{}i", name.to_ascii_uppercase()) } else { name.to_owned() }
    }

    /// The value times `factor`, to the nearest whole number.
    fn whole(&self, factor: u128) -> Result<u64, Problem> {
        let base: u128 = if self.is_binary() { 1024 } else { 1000 };
        let divisor = 10u128.pow(self.decimals);
        let value = (self.digits.checked_mul(factor * base.pow(self.power as u32)))
            .and_then(|scaled| scaled.checked_add(divisor / 2))
            .and_then(|scaled| u64::try_from(scaled / divisor).ok())
            .ok_or(Problem::TooLarge)?;
        if value == 0 && self.digits != 0 { Err(Problem::TooSmall) } else { Ok(value) }
    }
}

fn write_scaled(f: &mut fmt::Formatter<'_>, value: u64, unit: &str) -> fmt::Result {
    let power = (value.max(1).ilog10() as usize / 3).min(PREFIXES.len() - 1);
    let scale = 1000u64.pow(power as u32);
    let number = match f.precision() {
        Some(places) if power > 0 => format!("{:.places$}", value as f64 / scale as f64),
        _ => {
            let exact = format!("{}.{:0places$}", value / scale, value % scale, places = 3 * power);
            exact.trim_end_matches('0').trim_end_matches('.').to_owned()
        }
    };
    // `pad` would take the precision as a length to cut the text to.
    f.pad_integral(true, "", &format!("{number} {}{unit}", PREFIXES[power]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_people_write_them() {
        let same =
            ["100mbit", "100 Mbps", "100mbps", " 100 MBIT ", "100\u{a0}Mbit / s", "100Mb/s", "0.1gbit"];
        for text in same.into_iter().chain(["12.5MB/s", "12.5 MBps", "12500 kB/s", "100000kb/s"]) {
            assert_eq!(text.parse(), Ok(Rate(100_000_000)), "{text}");
        }
        assert_eq!("10MiB/s".parse(), Ok(Rate(80 << 20)));
        assert_eq!("0".parse(), Ok(Rate(0)));
    }

    #[test]
    fn sizes_are_decimal_unless_marked_binary() {
        for text in ["48MB", "48 mb", "48Mb", "0.048 GB", "48000000", "48000000 bytes"] {
            assert_eq!(text.parse(), Ok(Size(48_000_000)), "{text}");
        }
        assert_eq!("48MiB".parse(), Ok(Size(48 << 20)));
        assert_eq!("1.5 kib".parse(), Ok(Size(1536)));
    }

    #[test]
    fn refusals_name_the_cause() {
        let both = "100Mbit for bits or 100MB/s for bytes";
        let rates = [
            ("100", both),
            ("100M", both),
            ("100MB", both),
            ("100mb/s", both),
            ("100 MBPS", both),
            ("1,5mbit", "comma"),
            ("-1mbit", "negative"),
            ("1 000 mbit", "not a rate"),
            ("", "not a rate"),
            ("0.1bit", "rounds to zero"),
            ("99999999tbit", "too large"),
        ];
        for (text, cause) in rates {
            let message = text.parse::<Rate>().unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
        for (text, cause) in [("48M", "48MiB"), ("48mbit", "not a size"), ("1.5", "not a size")] {
            let message = text.parse::<Size>().unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn printing_is_exact_unless_a_precision_is_given() {
        assert_eq!(Rate(40_000_000).to_string(), "40 Mbit/s");
        assert_eq!(Size(0).to_string(), "0 B");
        assert_eq!(Size(1_050).to_string(), "1.05 kB");
        assert_eq!(format!("{:>12.1}", Rate(12_345_678)), " 12.3 Mbit/s");
    }

    #[test]
    fn what_is_printed_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let value = random.u64(..) >> random.u32(..64);
            assert_eq!(Rate(value).to_string().parse(), Ok(Rate(value)));
            assert_eq!(Size(value).to_string().parse(), Ok(Size(value)));
        }
    }

    #[test]
    fn any_text_is_read_the_same_with_spaces_around_it() {
        let pieces = ["0", "7", "99999999999", ".", ",", "-", " ", "k", "M", "i", "B", "bit", "/s", "é", "İ"];
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..50_000 {
            let text: String = (0..random.usize(..8)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let padded = format!("\t{text} ");
            assert_eq!(text.parse::<Rate>().ok(), padded.parse().ok(), "{text}");
            assert_eq!(text.parse::<Size>().ok(), padded.parse().ok(), "{text}");
        }
    }
}
