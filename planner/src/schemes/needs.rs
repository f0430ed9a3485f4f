//! The greedy method's ledger of what each peer still needs from relays.

/// The unmet rates, largest first.
///
/// A relay takes the same amount off every need, which keeps them sorted. Its turn is then one pass over a
/// slice of floats, and that makes a thousand epochs of a thousand peers affordable.
pub(super) struct Needs {
    amounts: Vec<f64>,
    peers: Vec<usize>,
    /// By peer: its need when it was listed, or zero if it is not listed.
    listed: Vec<f64>,
    /// By peer: what relays gave it, apart from what they have given since it was listed.
    received: Vec<f64>,
}

impl Needs {
    pub(super) fn new(needs: impl Iterator<Item = f64>) -> Self {
        let listed: Vec<_> = needs.map(|need| need.max(0.0)).collect();
        let mut peers: Vec<_> = (0..listed.len()).filter(|&i| listed[i] > 0.0).collect();
        peers.sort_by(|&a, &b| listed[b].total_cmp(&listed[a]));
        let amounts = peers.iter().map(|&i| listed[i]).collect();
        Self { amounts, peers, received: vec![0.0; listed.len()], listed }
    }

    /// Takes a peer off the list, and tells what it has received.
    pub(super) fn withdraw(&mut self, peer: usize) -> f64 {
        if self.listed[peer] > 0.0
            && let Some(place) = self.peers.iter().rposition(|&listed| listed == peer)
        {
            self.remove(place);
        }
        self.received[peer]
    }

    pub(super) fn insert(&mut self, peer: usize, need: f64) {
        if need > 0.0 {
            let place = self.amounts.partition_point(|&amount| amount > need);
            self.amounts.insert(place, need);
            self.peers.insert(place, peer);
            self.listed[peer] = need;
        }
    }

    /// The least first-hand rate, up to `most`, with which a relay can spend `uplink` on the `fan_out`
    /// neediest peers, or else meet their needs. Also gives what the relay then sends in all.
    pub(super) fn least_rate(&self, uplink: f64, most: f64, fan_out: usize) -> (f64, f64) {
        let mut met = 0.0;
        let mut rate = 0.0;
        for (place, &need) in self.amounts.iter().enumerate().take(fan_out).rev() {
            let receivers = (place + 1) as f64;
            rate = ((uplink - met) / receivers).min(most).max(rate);
            if rate <= need {
                return (rate, met + rate * receivers);
            }
            met += need;
            rate = need;
        }
        (rate, met)
    }

    /// The receivers and rates that [`Self::serve`] would give.
    pub(super) fn edges(&self, rate: f64, fan_out: usize) -> Vec<(usize, f64)> {
        let served = if rate > 0.0 { fan_out } else { 0 };
        self.peers
            .iter()
            .zip(&self.amounts)
            .take(served)
            .map(|(&peer, need)| (peer, need.min(rate)))
            .collect()
    }

    /// Gives up to `rate` to each of the `fan_out` neediest peers.
    pub(super) fn serve(&mut self, rate: f64, fan_out: usize) {
        if rate == 0.0 {
            return;
        }
        let served = fan_out.min(self.amounts.len());
        self.amounts[..served].iter_mut().for_each(|need| *need -= rate);
        if served < self.amounts.len() {
            self.merge(served);
        }
        while self.amounts.last().is_some_and(|&need| need <= 0.0) {
            self.remove(self.amounts.len() - 1);
        }
    }

    /// What relays gave each peer.
    pub(super) fn into_received(mut self) -> Vec<f64> {
        (0..self.amounts.len()).rev().for_each(|place| self.remove(place));
        self.received
    }

    fn remove(&mut self, place: usize) {
        let peer = self.peers.remove(place);
        self.received[peer] += self.listed[peer] - self.amounts.remove(place).max(0.0);
        self.listed[peer] = 0.0;
    }

    /// Restores the order when the needs before `split` and those from it on are each sorted.
    fn merge(&mut self, split: usize) {
        let front: Vec<_> =
            self.amounts[..split].iter().copied().zip(self.peers[..split].iter().copied()).collect();
        let mut behind = split;
        for (moved, (need, peer)) in front.into_iter().enumerate() {
            let passed = self.amounts[behind..].partition_point(|&amount| amount > need);
            let free = moved + behind - split;
            self.amounts.copy_within(behind..behind + passed, free);
            self.peers.copy_within(behind..behind + passed, free);
            (self.amounts[free + passed], self.peers[free + passed]) = (need, peer);
            behind += passed;
        }
    }
}
