//! Decides when to tell the coordinator how a node is doing.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{
    TransferId,
    control::{Measure, Progress, Report, ToCoordinator},
};

use crate::{
    output::Shared,
    transfer::{Headline, Transfer},
};

/// Progress is reported this often, or every two quanta if that is longer, as it is in large swarms.
const INTERVAL: Duration = Duration::from_millis(200);
/// Below this many bit/s a link carries only keep-alives.
const QUIET: u64 = 50_000;

#[derive(Debug)]
pub(super) struct Reporter {
    at: Instant,
    /// What the coordinator was last told, unless it has to be told everything again.
    told: Option<Told>,
}

/// Each transfer's headline, and the measures of the uplink and the downlink.
type Told = (Vec<(TransferId, Headline)>, [Measure; 2]);

impl Reporter {
    pub(super) fn new(now: Instant) -> Self {
        Self { at: now, told: None }
    }

    pub(super) fn start_over(&mut self) {
        self.told = None;
    }

    /// Whether the coordinator believes that data is moving here.
    pub(super) fn shows_traffic(&self) -> bool {
        self.told.as_ref().is_some_and(|(_, measures)| measures.iter().any(|measure| measure.rate > QUIET))
    }

    /// A new stage, or news of a capacity, goes at once, because it starts an epoch.
    pub(super) fn report_if_due(
        &mut self,
        shared: &mut Shared,
        transfers: &mut BTreeMap<TransferId, Transfer>,
        measures: [Measure; 2],
    ) {
        let now = shared.now;
        let headlines = || transfers.iter().map(|(&id, transfer)| (id, transfer.headline()));
        let news = self.told.as_ref().is_none_or(|(told_headlines, told_measures)| {
            !headlines().eq(told_headlines.iter().cloned())
                || told_measures
                    .iter()
                    .zip(&measures)
                    .any(|(told, measure)| is_news(told.capacity, measure.capacity))
        });
        let quanta = transfers
            .values()
            .filter(|transfer| transfer.is_active())
            .map(|transfer| 2 * transfer.plan().quantum.min(INTERVAL * 2));
        let interval = quanta.min().or(self.shows_traffic().then_some(INTERVAL));
        if !news && interval.is_none_or(|interval| now < self.at + interval.max(INTERVAL)) {
            return;
        }

        (self.at, self.told) = (now, Some((headlines().collect(), measures)));
        let transfers = transfers.iter_mut().map(|(&id, transfer)| {
            let inflows = transfer.exchange.as_mut().and_then(|exchange| exchange.take_inflows(now));
            let inflows = inflows
                .map(|rates| rates.into_iter().map(|(node, rate)| (node, rate.bits_per_second())).collect());
            (id, Progress { inflows, ..transfer.progress() })
        });
        let [up, down] = measures;
        shared.tell_coordinator(ToCoordinator::Report(Report { up, down, transfers: transfers.collect() }));
    }
}

fn is_news(told: Option<u64>, capacity: Option<u64>) -> bool {
    match (told, capacity) {
        (Some(told), Some(capacity)) => told.abs_diff(capacity) > told / 5,
        _ => told != capacity,
    }
}
