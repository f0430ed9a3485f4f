//! The policies that users choose among.

use std::fmt;
use std::str::FromStr;

/// A way to share out the links.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Policy {
    /// The best dynamic schedule that [`search`](crate::search) finds.
    #[default]
    Auto,
    /// The paper's dynamic rateless scheme (Algorithms 6 and 7).
    Dynamic,
    /// The best static depth-2 allocation that can be found quickly.
    Static,
    /// The paper's static water-filling scheme.
    Rateless,
    /// One rate for every peer (Algorithms 1 and 2).
    Mutualcast,
    /// Mutualcast in layers, so that a slow downlink holds back only its own peer (Algorithm 3).
    ExtendedMutualcast,
    /// The paper's routing-based scheme, which needs no coding (Algorithm 5).
    Routing,
    /// The optimum among static depth-2 allocations.
    Depth2Optimal,
    /// The optimum among routing-based allocations, for the finishing order of [`Self::Routing`].
    RoutingOptimal,
    /// The source alone serves everyone.
    Direct,
    /// The static optimum at any depth, with network coding (Theorem 1).
    StaticOptimal,
    /// The dynamic optimum at any depth, over all finishing orders (Lemma 2).
    DynamicOptimal,
}

impl Policy {
    /// Every policy, the default first.
    pub const ALL: [Self; 12] = [
        Self::Auto,
        Self::Dynamic,
        Self::Static,
        Self::Rateless,
        Self::Mutualcast,
        Self::ExtendedMutualcast,
        Self::Routing,
        Self::Depth2Optimal,
        Self::RoutingOptimal,
        Self::Direct,
        Self::StaticOptimal,
        Self::DynamicOptimal,
    ];

    /// Whether a transfer can use it. The others need relays that recode, and can only be forecast.
    pub fn runs_live(self) -> bool {
        !matches!(self, Self::StaticOptimal | Self::DynamicOptimal)
    }

    /// Whether it keeps its allocation as peers finish, and replans only when members, weights or
    /// capacities change.
    pub fn is_static(self) -> bool {
        !matches!(self, Self::Auto | Self::Dynamic | Self::DynamicOptimal)
    }

    /// Whether it moves plain pieces of the file, and no repair symbols.
    pub fn source_symbols_only(self) -> bool {
        matches!(self, Self::Routing | Self::RoutingOptimal)
    }

    /// The most peers that its solver takes on, or `None` if it needs no solver.
    pub fn max_peers(self) -> Option<usize> {
        match self {
            Self::Depth2Optimal | Self::RoutingOptimal => Some(64),
            Self::StaticOptimal => Some(16),
            Self::DynamicOptimal => Some(6),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Dynamic => "dynamic",
            Self::Static => "static",
            Self::Rateless => "rateless",
            Self::Mutualcast => "mutualcast",
            Self::ExtendedMutualcast => "extended-mutualcast",
            Self::Routing => "routing",
            Self::Depth2Optimal => "depth2-optimal",
            Self::RoutingOptimal => "routing-optimal",
            Self::Direct => "direct",
            Self::StaticOptimal => "static-optimal",
            Self::DynamicOptimal => "dynamic-optimal",
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Policy {
    type Err = UnknownPolicy;

    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let name = text.trim().to_ascii_lowercase().replace('_', "-");
        Self::ALL.into_iter().find(|policy| policy.name() == name).ok_or_else(|| UnknownPolicy(text.into()))
    }
}

/// A name that no policy has. The message lists the names.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a policy: choose from {names}", names = Policy::ALL.map(Policy::name).join(", "))]
pub struct UnknownPolicy(String);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_back_and_a_wrong_one_lists_them() {
        for policy in Policy::ALL {
            assert_eq!(policy.to_string().to_uppercase().parse(), Ok(policy));
        }
        let message = "fastest".parse::<Policy>().unwrap_err().to_string();
        assert!(message.starts_with("\"fastest\" is not a policy: choose from auto, dynamic,"), "{message}");
    }
}
