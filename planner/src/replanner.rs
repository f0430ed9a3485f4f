//! Planning for a running transfer.

use crate::epoch::Purpose;
use crate::ranking::Served;
use crate::rule::{self, Rule};
use crate::{Allocation, PlanError, Policy, Snapshot, Strategy};

/// Plans the epochs of one transfer. It remembers whom it serves, so that noisy reports do not change that.
#[derive(Debug, Clone)]
pub struct Replanner {
    policy: Policy,
    rule: Rule,
    served: Served,
}

impl Replanner {
    /// A planner that has served nobody yet.
    pub fn new(policy: Policy) -> Self {
        Self { policy, rule: Rule::first_for(policy), served: Served::default() }
    }

    /// The next epoch's allocation, indexed like `snapshot.peers`. No relay edge carries more than the
    /// relay gets first-hand.
    ///
    /// Under a dynamic policy, finished peers that stay are part of the source. They have no edges, and
    /// `from_source` may add up to the source's uplink and theirs. A static policy plans as if nobody had
    /// finished. A peer that has finished and leaves takes no part under either.
    pub fn allocate(&mut self, snapshot: &Snapshot) -> Result<Allocation, PlanError> {
        let policy = self.policy;
        if !policy.runs_live() {
            return Err(PlanError::Unsupported {
                policy,
                action: "run live, because its relays must recode",
            });
        }
        let snapshot = snapshot.checked(policy)?;
        // A static plan leans on the source alone, and `auto` must outlive it.
        if policy == Policy::Auto && snapshot.source_uplink == 0.0 && matches!(self.rule, Rule::Fixed(_)) {
            self.rule = Rule::USUAL;
        }
        let epoch = self.rule.epoch(&snapshot, &mut self.served)?;
        Ok(rule::allocation(policy, &epoch, &snapshot, Purpose::Live))
    }

    /// Switches `auto` to a strategy from [`search`](crate::search), if that is clearly better than the
    /// present one. Returns whether it switched. Other policies never do.
    pub fn adopt(&mut self, strategy: Strategy) -> bool {
        if self.policy != Policy::Auto {
            return false;
        }
        let Some(rule) = strategy.improvement_on(&self.rule, &self.served) else { return false };
        self.rule = rule;
        self.served = Served::default();
        true
    }
}
