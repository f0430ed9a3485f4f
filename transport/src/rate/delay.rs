//! Finds where frames queue, from the one-way delays of all of a node's links.
//!
//! A frame's delay is the queue on its sender's uplink plus the queue on its receiver's downlink. Delay that
//! nearly all of a node's outgoing links share is on its uplink. Delay that all incoming links share,
//! and that their senders do not own up to, is on its downlink.

use std::time::{Duration, Instant};

use ratecast_wire::link::Stamp;

/// How long a sample says anything about the present.
const FRESH: Duration = Duration::from_millis(150);
/// The least delay is taken over one to two of these periods, so that it follows clock drift and new routes.
const BASE_PERIOD: Duration = Duration::from_secs(10);
/// A queue shorter than this counts as none.
const SHORT_MS: u8 = 10;
/// The uplink is judged only if one in this many of the links in use has an echo.
const QUORUM: usize = 3;

/// The delay samples of one link, in milliseconds.
#[derive(Debug)]
pub struct DelayProbe {
    epoch: Instant,
    /// The least clock difference seen in this period and in the last, and when this one began.
    base: Option<([u16; 2], Instant)>,
    incoming: Option<Sample>,
    to_echo: Option<Sample>,
    outgoing: Option<Sample>,
    remote_uplink_queue: u8,
}

#[derive(Debug, Clone, Copy)]
struct Sample {
    ms: u8,
    at: Instant,
}

impl Sample {
    fn fresh(sample: Option<Self>, now: Instant) -> Option<u8> {
        sample.filter(|sample| now < sample.at + FRESH).map(|sample| sample.ms)
    }

    /// Keeps the least of a burst, whose later frames wait only for its earlier ones.
    fn fold(sample: &mut Option<Self>, ms: u8, now: Instant) {
        if !sample.is_some_and(|old| old.ms < ms && now < old.at + FRESH / 3) {
            *sample = Some(Self { ms, at: now });
        }
    }
}

impl DelayProbe {
    /// A probe for a link that has just opened.
    pub fn new(now: Instant) -> Self {
        Self { epoch: now, base: None, incoming: None, to_echo: None, outgoing: None, remote_uplink_queue: 0 }
    }

    /// The stamp for a frame that leaves now.
    pub fn stamp(&mut self, now: Instant, queues: &Queues) -> Stamp {
        Stamp {
            sent_ms: self.clock(now).to_le_bytes(),
            echo_ms: Sample::fresh(self.to_echo.take(), now)
                .filter(|_| *queues != Queues::UNKNOWN)
                .map(|ms| ms.saturating_sub(queues.owned_downlink_ms)),
            uplink_queue_ms: queues.uplink_at_most_ms,
        }
    }

    /// Takes in the stamp of a frame that arrived now, and needed `crossing` to get through an empty downlink.
    pub fn observe(&mut self, now: Instant, stamp: Stamp, crossing: Duration) {
        let difference = self.clock(now).wrapping_sub(u16::from_le_bytes(stamp.sent_ms));
        let excess = |base: u16| difference.wrapping_sub(base).cast_signed();
        let (bases, since) = self.base.get_or_insert(([difference; 2], now));
        if now > *since + BASE_PERIOD {
            (*bases, *since) = ([difference, bases[0]], now);
        }
        if excess(bases[0]) < 0 {
            bases[0] = difference;
        }
        let delay = Duration::from_millis(excess(bases[0]).max(excess(bases[1])).max(0) as u64);
        let ms = u8::try_from(delay.saturating_sub(crossing).as_millis()).unwrap_or(u8::MAX);
        Sample::fold(&mut self.incoming, ms, now);
        Sample::fold(&mut self.to_echo, ms, now);
        if let Some(ms) = stamp.echo_ms {
            Sample::fold(&mut self.outgoing, ms, now);
        }
        self.remote_uplink_queue = stamp.uplink_queue_ms;
    }

    fn clock(&self, now: Instant) -> u16 {
        now.saturating_duration_since(self.epoch).as_millis() as u16
    }
}

/// How long frames queue on a node's own links. `None` where there is no fresh sample.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Queues {
    /// On the uplink.
    pub uplink: Option<Duration>,
    /// On the downlink.
    pub downlink: Option<Duration>,
    uplink_at_most_ms: u8,
    /// The part of every incoming delay that senders should not take for their own.
    owned_downlink_ms: u8,
}

impl Queues {
    /// For a node whose own slowness causes delays. It echoes none, since even an echo of 0 would tell its senders
    /// that their uplinks are clear.
    pub const UNKNOWN: Self =
        Self { uplink: None, downlink: None, uplink_at_most_ms: u8::MAX, owned_downlink_ms: 0 };

    /// Combines the probes of all of a node's links.
    pub fn of<'a>(
        now: Instant,
        downlink_is_full: bool,
        probes: impl Iterator<Item = &'a DelayProbe>,
    ) -> Self {
        let (mut outgoing, mut incoming, mut unexplained) = (Vec::new(), Vec::new(), Vec::new());
        for probe in probes {
            outgoing.extend(Sample::fresh(probe.outgoing, now));
            if let Some(ms) = Sample::fresh(probe.incoming, now) {
                incoming.push(ms);
                // A sender's word on its queue is as old as that queue, which may have grown since.
                unexplained.push(if probe.remote_uplink_queue < SHORT_MS { ms } else { 0 });
            }
        }
        // The lower quartile, not the least: a link that opened under load reads low until a queue drains.
        let duration = |ms: u8| Duration::from_millis(ms.into());
        Self {
            uplink: quantile(&mut outgoing, 4)
                .filter(|_| QUORUM * outgoing.len() >= incoming.len())
                .map(duration),
            downlink: incoming.iter().copied().min().min(quantile(&mut unexplained, 2)).map(duration),
            uplink_at_most_ms: outgoing.first().copied().unwrap_or(0),
            owned_downlink_ms: quantile(&mut incoming, 2).filter(|_| downlink_is_full).unwrap_or(0),
        }
    }
}

/// Sorts `values`, and returns the one that `1 / parts` of them come before.
fn quantile(values: &mut [u8], parts: usize) -> Option<u8> {
    values.sort_unstable();
    values.get(values.len() / parts).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// The queues at a node with 8 neighbours, after 70 s in which frames to and from it gained these delays.
    fn queues_after(out_ms: impl Fn(u32) -> u32, in_ms: impl Fn(u32) -> u32, owned_up_ms: u8) -> Queues {
        let start = Instant::now();
        let end = start + MS * 70_000;
        let theirs = Queues { uplink_at_most_ms: owned_up_ms, ..Queues::default() };
        let probes: Vec<DelayProbe> = (0..8)
            .map(|link| {
                let (mut here, mut there) =
                    (DelayProbe::new(start + MS * 977 * link), DelayProbe::new(start));
                for (at, out_ms, in_ms) in [(start + MS * 62_000, 0, 0), (end, out_ms(link), in_ms(link))] {
                    let there_at = at - MS * (5 + in_ms);
                    there.observe(
                        there_at,
                        here.stamp(there_at - MS * (5 + out_ms), &Queues::default()),
                        Duration::ZERO,
                    );
                    here.observe(at, there.stamp(there_at, &theirs), Duration::ZERO);
                }
                here
            })
            .collect();
        Queues::of(end, false, probes.iter())
    }

    #[test]
    fn receivers_that_cannot_measure_do_not_hide_a_full_uplink() {
        let (start, clear) = (Instant::now(), Queues::default());
        let end = start + MS * 1000;
        let probes = [Queues::UNKNOWN, Queues::UNKNOWN, clear].map(|theirs| {
            let (mut here, mut there) = (DelayProbe::new(start), DelayProbe::new(start));
            there.observe(start, here.stamp(start, &clear), Duration::ZERO);
            there.observe(end, here.stamp(end - MS * 40, &clear), Duration::ZERO);
            here.observe(end, there.stamp(end, &theirs), Duration::ZERO);
            here
        });
        let queues = Queues::of(end, false, probes.iter());
        assert_eq!((queues.uplink, queues.uplink_at_most_ms), (Some(MS * 40), 40));
        let one_in_five = probes[..2].iter().chain(&probes);
        assert_eq!(Queues::of(end, false, one_in_five).uplink, None, "too few to judge by");
    }

    #[test]
    fn delay_is_laid_where_it_arises() {
        let both =
            |queues: Queues| (queues.uplink.unwrap().as_millis(), queues.downlink.unwrap().as_millis());
        assert_eq!(both(queues_after(|_| 40, |_| 0, 0)), (40, 0), "own uplink");
        assert_eq!(both(queues_after(|_| 0, |_| 40, 0)), (0, 40), "own downlink");
        assert_eq!(both(queues_after(|link| 40 * (link % 2), |_| 0, 0)), (0, 0), "some receivers' downlinks");
        assert_eq!(both(queues_after(|_| 0, |_| 40, 40)), (0, 0), "every sender's uplink");
    }
}
