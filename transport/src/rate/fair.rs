//! Start-time fair queueing: edges share a link in proportion to their planned rates, and idle share is reused.
//!
//! Each edge keeps a [`FairTag`]. Of the edges that have something to send, the one with the least
//! [`FairClock::turn`] goes next.

/// How far, in seconds of its planned rate, an edge that was idle may catch up. Edges run dry between
/// batches, and without this they would lose share to edges that never do.
const CATCH_UP: f64 = 0.05;
/// The weight of an edge outside the plan, in bytes a second: it gets idle share and little else.
const UNPLANNED: f64 = 125.0;

/// The virtual time of one link.
#[derive(Debug, Default)]
pub struct FairClock(f64);

/// One edge's place in the queue.
#[derive(Debug, Default)]
pub struct FairTag {
    finish: f64,
    rate: f64,
}

impl FairTag {
    /// The edge's planned rate, or 0 if it is outside the plan.
    pub fn rate(&self) -> f64 {
        self.rate
    }

    /// Of two edges, the one with the lower place never has the later turn.
    pub fn place(&self) -> u64 {
        // The bits of floats that are not negative sort as the floats do.
        self.finish.to_bits()
    }

    fn weight(&self) -> f64 {
        self.rate.max(UNPLANNED)
    }
}

impl FairClock {
    /// When the edge's turn comes. Least goes first.
    pub fn turn(&self, tag: &FairTag) -> f64 {
        tag.finish.max(self.0 - CATCH_UP)
    }

    /// Records that the edge had its turn, for `bytes`.
    pub fn charge(&mut self, tag: &mut FairTag, bytes: usize) {
        let start = self.turn(tag);
        self.0 = self.0.max(start);
        tag.finish = start + bytes as f64 / tag.weight();
    }

    /// Changes the edge's planned rate. The bytes that it is ahead by are paid off at the new rate.
    pub fn set_rate(&self, tag: &mut FairTag, rate: f64) {
        let ahead = (tag.finish - self.0) * tag.weight();
        tag.rate = rate;
        if ahead > 0.0 {
            tag.finish = self.0 + ahead / tag.weight();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(clock: &mut FairClock, tags: &mut [FairTag], turns: usize) -> Vec<usize> {
        let mut counts = vec![0; tags.len()];
        for _ in 0..turns {
            let next = (0..tags.len()).min_by(|&a, &b| clock.turn(&tags[a]).total_cmp(&clock.turn(&tags[b])));
            clock.charge(&mut tags[next.unwrap()], 10_000);
            counts[next.unwrap()] += 1;
        }
        counts
    }

    #[test]
    fn shares_follow_the_plan_and_idle_share_is_reused() {
        let (mut clock, mut tags) = (FairClock::default(), <[FairTag; 3]>::default());
        clock.set_rate(&mut tags[0], 3e6);
        clock.set_rate(&mut tags[1], 1e6);
        let counts = share(&mut clock, &mut tags, 4000);
        assert!(counts[0].abs_diff(3000) < 5 && counts[2] <= 2, "{counts:?}");

        assert_eq!(share(&mut clock, &mut tags[2..], 100), [100]);

        clock.set_rate(&mut tags[2], 4e6);
        let counts = share(&mut clock, &mut tags, 4000);
        assert!(counts[2].abs_diff(2000) < 30 && counts[1].abs_diff(500) < 30, "{counts:?}");
    }
}
