//! The fluid model: data is infinitely divisible, links have no delay, and every symbol is useful.

use crate::epoch::Epoch;
use crate::network::ROUNDING;
use crate::ranking::Served;
use crate::rule::Rule;
use crate::{LivePeer, Peer, PlanError, Snapshot};

/// A stretch of time in which no rate changes.
pub(crate) struct Stretch<'a> {
    pub(crate) start: f64,
    pub(crate) end: f64,
    pub(crate) epoch: &'a Epoch,
    /// The transfer at the start.
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) rates: &'a [f64],
}

/// Follows `rule` until nobody is waited for or nothing moves, and gives each peer's finish time.
///
/// A peer takes part from its time in `joins`, or from the start if that list is shorter. With `served`, the
/// choice of peers sticks as it does in a running transfer. Without, each epoch chooses afresh.
pub(crate) fn simulate(
    rule: &Rule,
    snapshot: &Snapshot,
    joins: &[f64],
    mut served: Option<Served>,
    mut observe: impl FnMut(Stretch<'_>),
) -> Result<Vec<f64>, PlanError> {
    let mut state = snapshot.clone();
    let mut finish: Vec<_> =
        state.peers.iter().map(|live| if live.is_finished() { 0.0 } else { f64::INFINITY }).collect();
    let mut arrivals: Vec<_> =
        joins.iter().copied().zip(0..state.peers.len()).filter(|(time, _)| *time > 0.0).collect();
    arrivals.sort_by(|a, b| b.0.total_cmp(&a.0));
    for &(_, i) in &arrivals {
        // To a rule, a peer that has yet to come is the same as one that has gone.
        let peer = Peer { weight: 0.0, ..state.peers[i].peer };
        state.peers[i] = LivePeer { peer, remaining: 0.0, leaves: true, ..state.peers[i] };
    }

    let mut now = 0.0;
    let mut kept: Option<(Epoch, Vec<f64>)> = None;
    while !arrivals.is_empty() || state.peers.iter().any(LivePeer::is_awaited) {
        let (epoch, rates) = match kept.take() {
            Some(plan) => plan,
            None => {
                let epoch = rule.epoch(&state, served.as_mut().unwrap_or(&mut Served::default()))?;
                let rates = epoch.rates();
                (epoch, rates)
            }
        };
        let needed = |(live, rate): (&LivePeer, &f64)| {
            if live.is_finished() || *rate <= 0.0 {
                f64::INFINITY
            } else {
                live.remaining * state.bits / rate
            }
        };
        let needed: Vec<_> = state.peers.iter().zip(&rates).map(needed).collect();
        let until_arrival = arrivals.last().map_or(f64::INFINITY, |(time, _)| time - now);
        let length = needed.iter().copied().fold(until_arrival, f64::min);
        if length == f64::INFINITY {
            break;
        }
        observe(Stretch { start: now, end: now + length, epoch: &epoch, snapshot: &state, rates: &rates });
        now += length;

        let mut same_members = true;
        for (i, live) in state.peers.iter_mut().enumerate() {
            if needed[i] <= length * (1.0 + ROUNDING) {
                (live.remaining, finish[i]) = (0.0, now);
                same_members &= !live.leaves;
            } else {
                live.remaining *= 1.0 - length / needed[i];
            }
        }
        while let Some((_, i)) = arrivals.pop_if(|(time, _)| *time <= now * (1.0 + ROUNDING)) {
            state.peers[i] = snapshot.peers[i];
            same_members = false;
        }
        kept = (same_members && matches!(rule, Rule::Fixed(_))).then_some((epoch, rates));
    }
    Ok(finish)
}

/// Σ weight × time. A helper adds nothing, even if it never finishes.
pub(crate) fn weighted_sum(snapshot: &Snapshot, times: &[f64]) -> f64 {
    let weights = snapshot.peers.iter().map(|live| live.peer.weight);
    weights.zip(times).filter(|(weight, _)| *weight > 0.0).map(|(weight, time)| weight * time).sum()
}
