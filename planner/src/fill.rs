//! Water-filling.

/// A rate that follows `width` times a common level, but stays between `low` and `high`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Vessel {
    pub(crate) width: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
}

impl Vessel {
    fn extra(&self, level: f64) -> f64 {
        (self.width * level).min(self.high).max(self.low) - self.low
    }
}

/// How far each vessel rises above `low` when `budget` is shared out. What does not fit is left over.
///
/// Each pass guesses the level as if the open vessels had no limits. The side that is violated more is
/// violated at the true level too, so those vessels are settled (Bitran and Hax's pegging method).
pub(crate) fn pour(vessels: &[Vessel], budget: f64) -> Vec<f64> {
    let mut extras = vec![0.0; vessels.len()];
    let mut open: Vec<_> =
        (0..vessels.len()).filter(|&i| vessels[i].width > 0.0 && vessels[i].high > vessels[i].low).collect();
    let mut left = budget;
    while left > 0.0 && !open.is_empty() {
        let sum = |term: &dyn Fn(&Vessel) -> f64| open.iter().map(|&i| term(&vessels[i])).sum::<f64>();
        let level = (left + sum(&|vessel| vessel.low)) / sum(&|vessel| vessel.width);
        let (mut over, mut under) = (0.0, 0.0);
        for &i in &open {
            let Vessel { width, low, high } = vessels[i];
            over += (width * level - high).max(0.0);
            under += (low - width * level).max(0.0);
        }
        if over == under {
            open.iter().for_each(|&i| extras[i] = vessels[i].extra(level));
            break;
        }
        open.retain(|&i| {
            let Vessel { width, low, high } = vessels[i];
            let settled = if over > under { width * level > high } else { width * level < low };
            if settled {
                extras[i] = vessels[i].extra(level);
                left -= extras[i];
            }
            !settled
        });
    }
    // A small budget on top of large rates loses digits, and must still not be overspent.
    let spent: f64 = extras.iter().sum();
    if spent > budget.max(0.0) {
        extras.iter_mut().for_each(|extra| *extra *= budget / spent);
    }
    extras
}

/// The highest level at which `fits` holds, given that it holds for all lower ones.
///
/// Positive floats are ordered like their bits, so bisecting those is exact at any scale.
pub(crate) fn highest_level(fits: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0, f64::MAX.to_bits());
    while high - low > 1 {
        let middle = low + (high - low) / 2;
        if fits(f64::from_bits(middle)) { low = middle } else { high = middle }
    }
    f64::from_bits(low)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pegging_agrees_with_bisection() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let vessels: Vec<_> = (0..random.usize(1..12))
                .map(|_| Vessel {
                    width: f64::from(random.u8(..4)),
                    low: random.f64(),
                    high: 3.0 * random.f64(),
                })
                .collect();
            let budget = 6.0 * random.f64();
            let level = highest_level(|level| vessels.iter().map(|v| v.extra(level)).sum::<f64>() <= budget);
            for (vessel, extra) in vessels.iter().zip(pour(&vessels, budget)) {
                assert!((vessel.extra(level) - extra).abs() < 1e-9, "{vessels:?} {budget}");
            }
        }
    }
}
