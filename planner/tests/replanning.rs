//! The `Replanner`, driven as a coordinator drives it.

use fastrand::Rng;
use ratecast_planner::{Allocation, LivePeer, Peer, Policy, Replanner, Snapshot, forecast, search};

/// Groups of a count, an uplink, a downlink and a weight. Sizes are in MB and rates in Mbit/s.
fn swarm(size: f64, source_uplink: f64, groups: &[(usize, f64, f64, f64)]) -> Snapshot {
    let peers = groups.iter().flat_map(|&(count, up, down, weight)| {
        vec![Peer { uplink: up * 1e6, downlink: down * 1e6, weight }; count]
    });
    Snapshot::at_start(source_uplink * 1e6, size * 8e6, peers)
}

fn uniform() -> Snapshot {
    swarm(48.0, 40.0, &[(16, 40.0, 40.0, 1.0)])
}

fn thin_uplinks() -> Snapshot {
    swarm(24.0, 64.0, &[(16, 8.0, 64.0, 1.0)])
}

fn mixed() -> Snapshot {
    swarm(32.0, 80.0, &[(4, 40.0, 100.0, 1.0), (8, 10.0, 40.0, 1.0), (4, 2.0, 12.0, 1.0)])
}

fn priority() -> Snapshot {
    swarm(24.0, 64.0, &[(4, 8.0, 64.0, 100.0), (12, 8.0, 64.0, 1.0)])
}

fn allocate(replanner: &mut Replanner, snapshot: &Snapshot) -> Allocation {
    replanner.allocate(snapshot).expect("an allocation")
}

/// The weighted mean time when `replanner` is asked at every finish, and sees each state through `report`.
fn drive(
    mut replanner: Replanner,
    mut state: Snapshot,
    mut report: impl FnMut(&Snapshot) -> Snapshot,
) -> f64 {
    let (mut now, mut sum) = (0.0, 0.0);
    while state.peers.iter().any(|live| live.remaining > 0.0) {
        let rates = allocate(&mut replanner, &report(&state)).download_rates();
        let needed = |(live, rate): (&LivePeer, &f64)| live.remaining * state.bits / rate;
        let unfinished = state.peers.iter().zip(&rates).filter(|(live, _)| live.remaining > 0.0);
        let length = unfinished.map(needed).fold(f64::INFINITY, f64::min);
        assert!(length.is_finite(), "the transfer has stalled");
        now += length;
        for (live, rate) in state.peers.iter_mut().zip(rates).filter(|(live, _)| live.remaining > 0.0) {
            live.remaining -= rate * length / state.bits;
            if live.remaining < 1e-9 {
                live.remaining = 0.0;
                sum += live.peer.weight * now;
            }
        }
    }
    sum / state.peers.iter().map(|live| live.peer.weight).sum::<f64>()
}

/// `snapshot` with progress and capacities off by up to these fractions.
fn noisy(random: &mut Rng, snapshot: &Snapshot, progress: f64, capacity: f64) -> Snapshot {
    let mut snapshot = snapshot.clone();
    let mut shake = |value: &mut f64, by: f64| *value *= 1.0 + by * (2.0 * random.f64() - 1.0);
    shake(&mut snapshot.source_uplink, capacity);
    for live in &mut snapshot.peers {
        shake(&mut live.remaining, progress);
        shake(&mut live.peer.uplink, capacity);
        shake(&mut live.peer.downlink, capacity);
    }
    snapshot
}

/// Each peer's download rate as a share of its downlink.
fn shares(replanner: &mut Replanner, snapshot: &Snapshot) -> Vec<f64> {
    let rates = allocate(replanner, snapshot).download_rates();
    snapshot.peers.iter().zip(rates).map(|(live, rate)| rate / live.peer.downlink).collect()
}

#[test]
fn auto_is_fast_before_any_search_and_under_noisy_reports() {
    let mut random = Rng::with_seed(1);
    for (snapshot, seconds) in
        [(uniform(), 9.60), (thin_uplinks(), 10.09), (mixed(), 11.68), (priority(), 4.45)]
    {
        let exact = drive(Replanner::new(Policy::Auto), snapshot.clone(), Snapshot::clone);
        let shaken =
            drive(Replanner::new(Policy::Auto), snapshot, |state| noisy(&mut random, state, 0.05, 0.0));
        println!("{seconds}: {exact:.3} s with exact reports, {shaken:.3} s with noisy ones");
        assert!(exact <= seconds * 1.005 && shaken <= seconds * 1.02);
    }
}

#[test]
fn noise_changes_neither_the_served_peers_nor_the_strategy() {
    let mut random = Rng::with_seed(2);
    for policy in [Policy::Auto, Policy::Dynamic] {
        for mut snapshot in [thin_uplinks(), mixed(), priority()] {
            snapshot.peers.iter_mut().for_each(|live| live.remaining = 0.9);
            let mut replanner = Replanner::new(policy);
            replanner.adopt(search(&snapshot));
            let first = shares(&mut replanner, &snapshot);
            for round in 0..200 {
                let mut report = noisy(&mut random, &snapshot, 0.05, 0.03);
                random.shuffle(&mut report.peers);
                if round % 25 == 0 {
                    assert!(!replanner.adopt(search(&report)), "{policy} changed its strategy");
                }
                for (live, share) in report.peers.iter().zip(shares(&mut replanner, &report)) {
                    let before = first[live.id as usize];
                    // The last peer served takes up the noise in the total, but nobody starts or stops outright.
                    let flapped = share.max(before) > 0.8 && share.min(before) < 0.4;
                    assert!(!flapped, "{policy}: peer {} went from {before} to {share}", live.id);
                }
            }
        }
    }
}

#[test]
fn a_new_weight_takes_effect_at_once() {
    for policy in [Policy::Auto, Policy::Dynamic] {
        let mut snapshot = thin_uplinks();
        let mut replanner = Replanner::new(policy);
        assert!(shares(&mut replanner, &snapshot)[15] < 0.2);
        snapshot.peers[15].peer.weight = 3.0;
        assert!(shares(&mut replanner, &snapshot)[15] > 0.7, "{policy}");
    }
}

#[test]
fn an_adopted_strategy_delivers_its_forecast() {
    let mut random = Rng::with_seed(3);
    let mut adopted = 0;
    for _ in 0..60 {
        let mut rate = || 30f64.powf(random.f64());
        let groups: Vec<_> = (0..6).map(|_| (1, rate(), 5.0 * rate(), 1.0 + rate() / 30.0)).collect();
        let snapshot = swarm(10.0, 30.0 + rate(), &groups);
        let mut replanner = Replanner::new(Policy::Auto);
        adopted += usize::from(replanner.adopt(search(&snapshot)));
        assert!(!replanner.adopt(search(&snapshot)));
        assert!(!Replanner::new(Policy::Static).adopt(search(&snapshot)));
        let planned = forecast(Policy::Auto, &snapshot).unwrap().weighted_mean_seconds;
        let driven = drive(replanner, snapshot, Snapshot::clone);
        assert!(driven <= planned * 1.03, "{driven} s against a forecast of {planned} s");
    }
    assert!(adopted > 0);
}

#[test]
fn relays_share_the_load_in_proportion_to_their_uplinks() {
    let unequal = swarm(48.0, 40.0, &[(8, 100.0, 100.0, 1.0), (8, 50.0, 100.0, 1.0)]);
    for policy in Policy::ALL.into_iter().filter(|policy| policy.runs_live() && *policy != Policy::Direct) {
        for (snapshot, load) in [(uniform(), 37.5 / 40.0), (unequal.clone(), 0.5)] {
            let sent = allocate(&mut Replanner::new(policy), &snapshot).upload_rates();
            let even = |(live, sent): (&LivePeer, &f64)| (sent / live.peer.uplink - load).abs() < 1e-6;
            assert!(snapshot.peers.iter().zip(&sent).all(even), "{policy}: {sent:?}");
        }
    }
}

#[test]
fn a_large_swarm_gets_fewer_edges_at_next_to_no_cost() {
    let snapshot = swarm(100.0, 2000.0, &[(200, 10.0, 25.0, 1.0), (200, 20.0, 40.0, 2.0)]);
    for policy in [Policy::Auto, Policy::Dynamic, Policy::Static, Policy::Rateless] {
        let plan = forecast(policy, &snapshot).unwrap();
        let all = plan.first_allocation().relays.len();
        let few = allocate(&mut Replanner::new(policy), &snapshot).relays.len();
        let ratio =
            drive(Replanner::new(policy), snapshot.clone(), Snapshot::clone) / plan.weighted_mean_seconds;
        println!("{policy}: {few} edges of {all}, {ratio:.4} times the forecast");
        assert!(few < all / 2 && ratio < 1.01);
    }
}

#[test]
fn finished_peers_replace_a_lost_source_unless_the_policy_is_static() {
    let mut snapshot = thin_uplinks();
    let planned = allocate(&mut Replanner::new(Policy::Static), &snapshot);
    snapshot.peers[..4].iter_mut().for_each(|live| live.remaining = 0.0);
    assert_eq!(allocate(&mut Replanner::new(Policy::Static), &snapshot), planned);

    snapshot.source_uplink = 0.0;
    for policy in [Policy::Auto, Policy::Dynamic] {
        let first_hand: f64 = allocate(&mut Replanner::new(policy), &snapshot).from_source.iter().sum();
        assert!((first_hand - 32e6).abs() < 1.0, "{policy}: {first_hand}");
        assert!(forecast(policy, &snapshot).unwrap().weighted_mean_seconds.is_finite());
    }
}
