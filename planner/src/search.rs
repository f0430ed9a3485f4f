//! The search behind `auto`: simulate several rules to the end, and take the cheapest.

use crate::fluid::{simulate, weighted_sum};
use crate::ranking::{Lean, Served};
use crate::rule::Rule;
use crate::{LivePeer, Policy, Snapshot, bound};

/// Above this many unfinished peers, only the usual rule and those that `auto` must never lose to are tried.
const ALL_RULES_PEERS: usize = 128;
/// Up to this many unfinished peers, the order of service is also improved peer by peer.
const REORDER_PEERS: usize = 24;
/// The simulations that reordering may use. A count, unlike a deadline, gives the same plan on any machine.
const REORDER_TRIALS: usize = 200;
/// Up to this many unfinished peers, one simulation takes a few milliseconds, so adopting can afford it.
const RECHECK_PEERS: usize = 64;
/// A switch of strategy rebuilds edges, and forecasts rest on estimates, so it must gain this fraction.
const SWITCH_GAIN: f64 = 0.02;
/// Gains below this fraction are not worth a less usual rule.
const LEAST_GAIN: f64 = 1e-7;

/// The outcome of a [`search`], to be offered to [`Replanner::adopt`](crate::Replanner::adopt).
#[derive(Debug, Clone)]
pub struct Strategy {
    snapshot: Snapshot,
    /// Each rule that was tried, with its cost. Empty if the snapshot was invalid.
    trials: Vec<(Rule, f64)>,
}

/// Looks for the best way for `auto` to go on from `snapshot`.
///
/// This simulates whole transfers, which takes from milliseconds for a dozen peers to seconds for a
/// thousand. Run it beside the transfer. An invalid snapshot gives a strategy that nobody adopts.
pub fn search(snapshot: &Snapshot) -> Strategy {
    match snapshot.checked(Policy::Auto) {
        Ok(snapshot) => Strategy::find(snapshot, &[]),
        Err(_) => Strategy { snapshot: snapshot.clone(), trials: Vec::new() },
    }
}

impl Strategy {
    pub(crate) fn find(snapshot: Snapshot, joins: &[f64]) -> Self {
        let unfinished = unfinished(&snapshot);
        let mut rules = vec![Rule::USUAL];
        if unfinished <= ALL_RULES_PEERS {
            rules.extend(Lean::ALL[1..].iter().copied().map(Rule::Ranked).chain([Rule::Balanced]));
        }
        rules.push(Rule::Paper);
        if !snapshot.peers.iter().any(|live| live.leaves) || snapshot.peers.len() <= ALL_RULES_PEERS {
            rules.push(Rule::Fixed(Policy::Static));
        }
        let trials = rules.into_iter().map(|rule| {
            let cost = cost(&rule, &snapshot, joins, None);
            (rule, cost)
        });
        let mut strategy = Self { trials: trials.collect(), snapshot };
        if unfinished <= REORDER_PEERS {
            strategy.trials.extend(strategy.reorder(joins));
        }
        strategy
    }

    pub(crate) fn rule(&self) -> Rule {
        self.best().map_or(Rule::USUAL, |(rule, _)| rule.clone())
    }

    /// The best rule, if it is clearly better than going on with `present` and the peers that it serves.
    pub(crate) fn improvement_on(&self, present: &Rule, served: &Served) -> Option<Rule> {
        let (rule, least) = self.best().filter(|(rule, _)| rule != present)?;
        // Noise upsets ties in a fresh simulation, and would make the present rule look worse than it is.
        let present_cost = if unfinished(&self.snapshot) <= RECHECK_PEERS {
            cost(present, &self.snapshot, &[], Some(served.clone()))
        } else {
            self.trials.iter().find(|(tried, _)| tried == present).map_or(f64::INFINITY, |(_, cost)| *cost)
        };
        (*least < present_cost * (1.0 - SWITCH_GAIN)).then(|| rule.clone())
    }

    fn best(&self) -> Option<&(Rule, f64)> {
        self.trials.iter().reduce(|best, next| if next.1 < best.1 * (1.0 - LEAST_GAIN) { next } else { best })
    }

    /// Starts from the order in which the best rule finishes the peers, and moves one peer at a time, by
    /// short steps first, for as long as that helps.
    fn reorder(&self, joins: &[f64]) -> Option<(Rule, f64)> {
        let snapshot = &self.snapshot;
        let (rule, known) = self.best()?;
        let floor = bound::dynamic(snapshot);
        if floor.is_finite() && *known <= floor * 1.001 {
            return None;
        }
        let finish = simulate(rule, snapshot, joins, None, |_| ()).ok()?;
        let mut order = snapshot.indices(LivePeer::is_awaited);
        order.sort_by(|&a, &b| finish[a].total_cmp(&finish[b]));

        let listed = |order: &[usize]| {
            Rule::Listed(
                order.iter().map(|&i| (snapshot.peers[i].id, snapshot.peers[i].peer.weight)).collect(),
            )
        };
        let kind = |&i: &usize| (LivePeer { id: 0, ..snapshot.peers[i] }, joins.get(i));
        let mut least = cost(&listed(&order), snapshot, joins, None);
        let mut tried = vec![order.iter().map(kind).collect::<Vec<_>>()];
        let count = order.len();
        let spans = (1..count).flat_map(|step| (step..count).map(move |last| (last - step, last)));
        let moves: Vec<_> = spans.flat_map(|(first, last)| [(first, last), (last, first)]).collect();
        let mut since_gain = 0;
        for &(from, to) in moves.iter().cycle() {
            since_gain += 1;
            if since_gain > moves.len() || tried.len() > REORDER_TRIALS {
                break;
            }
            let mut moved = order.clone();
            let peer = moved.remove(from);
            moved.insert(to, peer);
            // Exchanging peers that are alike changes nothing.
            let kinds: Vec<_> = moved.iter().map(kind).collect();
            if tried.contains(&kinds) {
                continue;
            }
            tried.push(kinds);
            let cost = cost(&listed(&moved), snapshot, joins, None);
            if cost < least * (1.0 - LEAST_GAIN) {
                (order, least, since_gain) = (moved, cost, 0);
            }
        }
        Some((listed(&order), least))
    }
}

fn unfinished(snapshot: &Snapshot) -> usize {
    snapshot.peers.iter().filter(|live| !live.is_finished()).count()
}

/// The weighted sum of finish times. Peers without a downlink are left out, so that the others still count.
fn cost(rule: &Rule, snapshot: &Snapshot, joins: &[f64], served: Option<Served>) -> f64 {
    let Ok(mut finish) = simulate(rule, snapshot, joins, served, |_| ()) else { return f64::INFINITY };
    snapshot.indices(|live| live.peer.downlink == 0.0).into_iter().for_each(|i| finish[i] = 0.0);
    weighted_sum(snapshot, &finish)
}
