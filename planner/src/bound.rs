//! Lower bounds on the weighted sum of finish times, in seconds.

use crate::fluid::weighted_sum;
use crate::network::Network;
use crate::{LivePeer, Peer, Snapshot};

/// The assignment bound takes cubic time, and in larger swarms adds little to the other.
const ASSIGNMENT_PEERS: usize = 256;

/// The paper's bound for one allocation that is kept to the end (Section III-D).
pub(crate) fn fixed(snapshot: &Snapshot) -> f64 {
    let peers = snapshot.peers.iter().map(|live| Peer {
        uplink: if live.is_gone() { 0.0 } else { live.peer.uplink },
        weight: live.peer.weight * live.remaining,
        ..live.peer
    });
    let rates = Network { source: snapshot.source_uplink, peers: peers.collect() }.ideal_rates();
    let time = |(live, rate): (&LivePeer, f64)| {
        if live.is_finished() { 0.0 } else { live.remaining * snapshot.bits / rate }
    };
    weighted_sum(snapshot, &snapshot.peers.iter().zip(rates).map(time).collect::<Vec<_>>())
}

/// A bound for any schedule, which the paper lacks. It sees all uplinks together as one machine, and each
/// download as a job for it.
pub(crate) fn dynamic(snapshot: &Snapshot) -> f64 {
    let source = snapshot.pooled_uplink(|peer| peer.uplink);
    let unfinished = || snapshot.peers.iter().filter(|live| !live.is_finished());
    let capacity = source + unfinished().map(|live| live.peer.uplink).sum::<f64>();
    // Nobody finishes before the source has sent what the peer nearest to the end lacks.
    let first_finish = unfinished().map(|live| live.remaining).fold(1.0, f64::min) * snapshot.bits / source;
    let jobs: Vec<_> = (unfinished().filter(|live| live.is_awaited()))
        .map(|live| {
            let bits = live.remaining * snapshot.bits;
            let top_rate = live.peer.downlink.min((capacity - live.peer.uplink).max(source));
            let shortest = bits / top_rate;
            Job {
                weight: live.peer.weight,
                work: bits / capacity,
                shortest,
                earliest: shortest.max(first_finish),
            }
        })
        .collect();
    if jobs.iter().any(|job| job.earliest == f64::INFINITY) {
        return f64::INFINITY;
    }
    let by_position = if jobs.len() <= ASSIGNMENT_PEERS { by_position(&jobs) } else { 0.0 };
    by_position.max(by_mean_time(&jobs))
}

/// A download. All but the weight are in seconds.
struct Job {
    weight: f64,
    /// How long it takes with every uplink to itself.
    work: f64,
    /// How long it takes at the peer's top rate.
    shortest: f64,
    earliest: f64,
}

/// The k-th peer to finish waits at least for the k smallest jobs. This is the cheapest assignment to places.
fn by_position(jobs: &[Job]) -> f64 {
    let mut ends: Vec<_> = jobs.iter().map(|job| job.work).collect();
    ends.sort_by(f64::total_cmp);
    (1..ends.len()).for_each(|place| ends[place] += ends[place - 1]);
    cheapest_assignment(jobs.len(), |job, place| jobs[job].weight * jobs[job].earliest.max(ends[place]))
}

/// A download ends at least half its shortest length after the mean arrival time of its bits. In any set of
/// jobs, the sum of work times mean arrival time is at least half the square of their work. Those
/// constraints are supermodular, so taking the jobs by weight over work minimises the sum.
fn by_mean_time(jobs: &[Job]) -> f64 {
    let density = |job: &Job| job.weight / job.work;
    let least_mean = |job: &Job| job.earliest - job.shortest / 2.0;
    let mut order: Vec<_> = jobs.iter().collect();
    order.sort_by(|a, b| density(b).total_cmp(&density(a)));

    let mut total: f64 = jobs.iter().map(|job| job.weight * job.shortest / 2.0).sum();
    let mut set: Vec<&Job> = Vec::new();
    for (rank, &job) in order.iter().enumerate() {
        set.insert(set.partition_point(|other| least_mean(other) < least_mean(job)), job);
        // Some jobs are bound by the shared machine and the rest by their own earliest time.
        let (mut work, mut replaced, mut gain) = (0.0, 0.0, 0.0_f64);
        for job in &set {
            work += job.work;
            replaced += job.work * least_mean(job);
            gain = gain.max(work * work / 2.0 - replaced);
        }
        total += (replaced + gain) * (density(job) - order.get(rank + 1).map_or(0.0, |next| density(next)));
    }
    total
}

/// The Hungarian method, with shortest augmenting paths.
fn cheapest_assignment(count: usize, cost: impl Fn(usize, usize) -> f64) -> f64 {
    let mut row_price = vec![0.0; count];
    let mut column_price = vec![0.0; count + 1];
    // The last column is where each new row starts.
    let mut owner: Vec<Option<usize>> = vec![None; count + 1];
    for new_row in 0..count {
        owner[count] = Some(new_row);
        let mut slack = vec![f64::INFINITY; count];
        let mut previous = vec![count; count];
        let mut reached = vec![false; count + 1];
        let mut column = count;
        while let Some(row) = owner[column] {
            reached[column] = true;
            let (mut step, mut nearest) = (f64::INFINITY, 0);
            for next in (0..count).filter(|&next| !reached[next]) {
                let reduced = cost(row, next) - row_price[row] - column_price[next];
                if reduced < slack[next] {
                    (slack[next], previous[next]) = (reduced, column);
                }
                if slack[next] <= step {
                    (step, nearest) = (slack[next], next);
                }
            }
            for other in 0..=count {
                match owner[other].filter(|_| reached[other]) {
                    Some(row) => {
                        row_price[row] += step;
                        column_price[other] -= step;
                    }
                    None => slack[other] -= step,
                }
            }
            column = nearest;
        }
        while column != count {
            owner[column] = owner[previous[column]];
            column = previous[column];
        }
    }
    (0..count).filter_map(|column| Some(cost(owner[column]?, column))).sum()
}
