//! A whole transfer in the fluid model.

use crate::epoch::{Epoch, Purpose};
use crate::fluid::{Stretch, simulate, weighted_sum};
use crate::network::ROUNDING;
use crate::rule::{self, Rule};
use crate::snapshot::in_range;
use crate::{Allocation, PlanError, Policy, Snapshot, Strategy, bound, convex};

/// How a transfer goes if every link delivers its full rate. Lists are indexed like the snapshot's peers,
/// and times count from the snapshot.
#[derive(Debug, Clone)]
pub struct Forecast {
    /// When each peer finishes. Infinite if it never does, or is a helper that has not when the others have.
    pub finish_seconds: Vec<f64>,
    /// Σ weight × time / Σ weight, or zero if nobody has weight.
    pub weighted_mean_seconds: f64,
    /// A lower bound on that mean: the static bound if one allocation lasts to the end, and otherwise the
    /// dynamic one.
    pub bound_seconds: f64,
    /// The corners of each peer's progress curve, as seconds and the fraction of the file held.
    pub progress: Vec<Vec<(f64, f64)>>,
    /// The bit/s that each peer gains in the first epoch. It can be less than the peer receives, because a
    /// routing-based relay keeps only some of what it passes on.
    pub first_rates: Vec<f64>,
    policy: Policy,
    first_epoch: Option<(Epoch, Snapshot)>,
}

/// Simulates `policy` from `snapshot` to the end. For `auto`, that includes the [`search`](crate::search).
pub fn forecast(policy: Policy, snapshot: &Snapshot) -> Result<Forecast, PlanError> {
    forecast_with_joins(policy, snapshot, &[])
}

/// Like [`forecast`], but peer i takes part only from `join_seconds[i]` on. Peers past the end of that list
/// are there from the start.
pub fn forecast_with_joins(
    policy: Policy,
    snapshot: &Snapshot,
    join_seconds: &[f64],
) -> Result<Forecast, PlanError> {
    let snapshot = snapshot.checked(policy)?;
    for &time in join_seconds {
        in_range(time, 1e30, || "a joining time".into())?;
    }
    let someone_joins = join_seconds.iter().any(|&time| time > 0.0);
    let keeps_allocation =
        policy.is_static() && !someone_joins && !snapshot.peers.iter().any(|live| live.leaves);
    let bound = if keeps_allocation { bound::fixed(&snapshot) } else { bound::dynamic(&snapshot) };

    let mut forecast = Forecast::new(policy, &snapshot, bound);
    let record = |stretch: Stretch<'_>| forecast.record(stretch);
    let finish = match policy {
        Policy::DynamicOptimal if someone_joins => {
            return Err(PlanError::Unsupported { policy, action: "plan for peers that join later" });
        }
        Policy::DynamicOptimal => convex::best_schedule(&snapshot)?.play(&snapshot, record),
        Policy::Auto => {
            let rule = Strategy::find(snapshot.clone(), join_seconds).rule();
            simulate(&rule, &snapshot, join_seconds, None, record)?
        }
        _ => simulate(&Rule::first_for(policy), &snapshot, join_seconds, None, record)?,
    };
    Ok(forecast.finished(&snapshot, finish))
}

/// The best dynamic schedule in which the peers finish in `order` (Lemma 2, with downlinks).
///
/// `order` lists the index of every unfinished peer that has weight. The limit on peers is that of
/// [`Policy::DynamicOptimal`].
pub fn forecast_in_order(snapshot: &Snapshot, order: &[usize]) -> Result<Forecast, PlanError> {
    let snapshot = snapshot.checked(Policy::DynamicOptimal)?;
    let mut sorted = order.to_vec();
    sorted.sort_unstable();
    if sorted != snapshot.indices(|live| live.is_awaited()) {
        return Err(PlanError::BadOrder);
    }
    let mut forecast = Forecast::new(Policy::DynamicOptimal, &snapshot, bound::dynamic(&snapshot));
    let finish = convex::schedule(&snapshot, order)?.play(&snapshot, |stretch| forecast.record(stretch));
    Ok(forecast.finished(&snapshot, finish))
}

impl Forecast {
    /// The first epoch's edges, with no limit on fan-out. They are worked out anew on each call.
    pub fn first_allocation(&self) -> Allocation {
        match &self.first_epoch {
            Some((epoch, snapshot)) => rule::allocation(self.policy, epoch, snapshot, Purpose::Model),
            None => Allocation::idle(self.first_rates.len()),
        }
    }

    fn new(policy: Policy, snapshot: &Snapshot, bound: f64) -> Self {
        Self {
            finish_seconds: Vec::new(),
            weighted_mean_seconds: 0.0,
            bound_seconds: snapshot.mean(bound),
            progress: snapshot.peers.iter().map(|live| vec![(0.0, 1.0 - live.remaining)]).collect(),
            first_rates: vec![0.0; snapshot.peers.len()],
            policy,
            first_epoch: None,
        }
    }

    fn record(&mut self, Stretch { start, end, epoch, snapshot, rates }: Stretch<'_>) {
        if self.first_epoch.is_none() {
            self.first_epoch = Some((epoch.clone(), snapshot.clone()));
            self.first_rates = rates.to_vec();
        }
        for ((curve, live), &rate) in self.progress.iter_mut().zip(&snapshot.peers).zip(rates) {
            if !live.is_finished() && rate > 0.0 {
                let held = 1.0 - live.remaining;
                extend(curve, (start, held));
                extend(curve, (end, (held + rate * (end - start) / snapshot.bits).min(1.0)));
            }
        }
    }

    fn finished(self, snapshot: &Snapshot, finish_seconds: Vec<f64>) -> Self {
        Self {
            weighted_mean_seconds: snapshot.mean(weighted_sum(snapshot, &finish_seconds)),
            finish_seconds,
            ..self
        }
    }
}

/// Adds a point to a curve, and drops the one before it if that is no corner.
fn extend(curve: &mut Vec<(f64, f64)>, (time, held): (f64, f64)) {
    match curve[..] {
        [.., (last, _)] if last >= time => return,
        [.., (t0, h0), (t1, h1)] if (h0 + (held - h0) * (t1 - t0) / (time - t0) - h1).abs() < ROUNDING => {
            curve.pop();
        }
        _ => {}
    }
    curve.push((time, held));
}
