//! The paper's test networks. The file has size 1, and rates are in files a second.

use std::fmt;

use clap::ValueEnum;
use ratecast_planner::Peer;

/// The links of peer i of N.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
#[value(rename_all = "UPPER")]
pub(super) enum Case {
    /// Uplink 1
    #[value(alias = "1")]
    I,
    /// Uplink 1, downlink 8
    #[value(alias = "2")]
    Ii,
    /// Uplink i/N
    #[value(alias = "3")]
    Iii,
    /// Uplink i/N, downlink 8 times that
    #[value(alias = "4")]
    Iv,
    /// Uplink 1, or 10 for the second half
    #[value(alias = "5")]
    V,
    /// Uplink 1 or 10, downlink 8 times that
    #[value(alias = "6")]
    Vi,
}

/// The weight of peer i of N.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(super) enum Weights {
    /// 1
    Equal,
    /// i/N
    Linear,
    /// 1, or 100 for the second half
    TwoClass,
}

pub(super) fn peers(case: Case, weights: Weights, count: usize) -> impl Iterator<Item = Peer> {
    (1..=count).map(move |i| {
        let linear = i as f64 / count as f64;
        let second_half = |value| if 2 * i > count { value } else { 1.0 };
        let uplink = match case {
            Case::I | Case::Ii => 1.0,
            Case::Iii | Case::Iv => linear,
            Case::V | Case::Vi => second_half(10.0),
        };
        let downlink = match case {
            Case::I | Case::Iii | Case::V => f64::INFINITY,
            Case::Ii | Case::Iv | Case::Vi => 8.0 * uplink,
        };
        let weight = match weights {
            Weights::Equal => 1.0,
            Weights::Linear => linear,
            Weights::TwoClass => second_half(100.0),
        };
        Peer { uplink, downlink, weight }
    })
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

impl fmt::Display for Weights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

fn write_name(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    value.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
}
