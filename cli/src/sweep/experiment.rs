//! One experiment: every scheme on some cases and source uplinks, for one swarm size and weighting.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use ratecast_planner::{PlanError, Policy, Snapshot, forecast};

use super::cases::{self, Case, Weights};
use crate::chart::{Axis, COLOURS, Chart, Line, Panel, Style};

pub(super) const CSV_HEADER: &str =
    "peers,weights,case,source_uplink,policy,leave,weighted_sum,static_bound,ratio\n";

/// Each policy, and whether peers leave as they finish.
const SCHEMES: [(Policy, bool); 7] = [
    (Policy::Rateless, false),
    (Policy::Routing, false),
    (Policy::Static, false),
    (Policy::Dynamic, false),
    (Policy::Dynamic, true),
    (Policy::Auto, false),
    (Policy::Auto, true),
];

pub(super) struct Experiment {
    peers: usize,
    weights: Weights,
    /// Sorted by case, then by the source's uplink.
    points: Vec<Point>,
}

/// The weighted sums of download times on one network.
struct Point {
    case: Case,
    source_uplink: f64,
    static_bound: f64,
    /// In the order of `SCHEMES`.
    sums: Vec<f64>,
}

impl Experiment {
    /// Runs it on all processors.
    pub(super) fn run(
        peers: usize,
        weights: Weights,
        cases: &[Case],
        uplinks: &[f64],
    ) -> Result<Self, PlanError> {
        let jobs: Vec<_> =
            cases.iter().flat_map(|&case| uplinks.iter().map(move |&uplink| (case, uplink))).collect();
        let next = AtomicUsize::new(0);
        let work = || {
            let taken = std::iter::from_fn(|| jobs.get(next.fetch_add(1, Ordering::Relaxed)));
            taken.map(|&(case, uplink)| Point::measure(case, weights, peers, uplink)).collect::<Vec<_>>()
        };
        let mut points = thread::scope(|scope| {
            let threads = thread::available_parallelism().map_or(1, NonZero::get);
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            let results = workers.into_iter().map(|worker| worker.join());
            results
                .flat_map(|points| points.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect::<Result<Vec<_>, _>>()
        })?;
        points.sort_by(|a, b| a.case.cmp(&b.case).then(a.source_uplink.total_cmp(&b.source_uplink)));
        Ok(Self { peers, weights, points })
    }

    pub(super) fn csv_rows(&self) -> impl Iterator<Item = String> {
        let Self { peers, weights, points } = self;
        points.iter().flat_map(move |Point { case, source_uplink, static_bound, sums }| {
            SCHEMES.iter().zip(sums).map(move |((policy, leave), sum)| {
                let ratio = sum / static_bound;
                format!("{peers},{weights},{case},{source_uplink},{policy},{leave},{sum:.6e},{static_bound:.6e},{ratio:.6}\n")
            })
        })
    }

    /// The static schemes, which are so near the bound that they need a scale of their own.
    pub(super) fn static_chart(&self) -> Chart {
        self.chart("Static", Policy::is_static)
    }

    /// The dynamic schemes, with the paper's static one for comparison.
    pub(super) fn dynamic_chart(&self) -> Chart {
        self.chart("Dynamic", |policy| !policy.is_static() || policy == Policy::Rateless)
    }

    fn chart(&self, kind: &str, shows: impl Fn(Policy) -> bool) -> Chart {
        let shown: Vec<_> = (0..SCHEMES.len()).filter(|&scheme| shows(SCHEMES[scheme].0)).collect();
        let styles: Vec<_> = shown.iter().map(|&scheme| style(SCHEMES[scheme])).collect();
        let ratio = |point: &Point, scheme: usize| point.sums[scheme] / point.static_bound;
        let ratios = || self.points.iter().flat_map(|point| shown.iter().map(|&scheme| ratio(point, scheme)));
        let (low, high) = (ratios().fold(1.0, f64::min), ratios().fold(1.001, f64::max));

        let panels = self.points.chunk_by(|a, b| a.case == b.case).map(|points| {
            let lines = shown.iter().enumerate().map(|(style, &scheme)| Line {
                name: styles[style].label.clone(),
                style,
                points: points.iter().map(|point| (point.source_uplink, ratio(point, scheme))).collect(),
            });
            Panel {
                title: format!("Case {}", points[0].case),
                x: Axis::logarithmic(points[0].source_uplink, points[points.len() - 1].source_uplink),
                y: Axis::linear(low, high),
                lines: lines.collect(),
            }
        });
        Chart {
            title: format!("{kind} schemes, {} peers, {} weights", self.peers, self.weights),
            x_label: "source uplink",
            y_label: "time over the static bound",
            panels: panels.collect(),
            styles,
        }
    }
}

impl Point {
    fn measure(case: Case, weights: Weights, peers: usize, source_uplink: f64) -> Result<Self, PlanError> {
        let mut snapshot = Snapshot::at_start(source_uplink, 1.0, cases::peers(case, weights, peers));
        let weight: f64 = snapshot.peers.iter().map(|live| live.peer.weight).sum();
        let mut point = Self { case, source_uplink, static_bound: 0.0, sums: Vec::new() };
        for (policy, leave) in SCHEMES {
            snapshot.peers.iter_mut().for_each(|live| live.leaves = leave);
            let forecast = forecast(policy, &snapshot)?;
            point.sums.push(forecast.weighted_mean_seconds * weight);
            if policy.is_static() {
                point.static_bound = forecast.bound_seconds * weight;
            }
        }
        Ok(point)
    }
}

fn style((policy, leave): (Policy, bool)) -> Style {
    let [blue, red, green, purple, .., grey] = COLOURS;
    let colour = match policy {
        Policy::Auto => blue,
        Policy::Dynamic => red,
        Policy::Static => green,
        Policy::Routing => purple,
        _ => grey,
    };
    // The routing curve often lies on the rateless one, which dashes leave visible.
    let dashed = leave || policy == Policy::Routing;
    Style { label: if leave { format!("{policy}, leaving") } else { policy.to_string() }, colour, dashed }
}
