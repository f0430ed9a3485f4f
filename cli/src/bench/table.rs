//! Measured runs as text for people.

use ratecast_testbed::{PeerOutcome, Usage};
use ratecast_wire::text::printable;

use super::report::{Expected, RunReport, Series};
use crate::{human, terminal};

/// A figure, or a dash for one that is absent.
pub(crate) fn cell<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or("-".into(), show)
}

pub(crate) fn result(peer: &PeerOutcome) -> String {
    let word = match peer.ok {
        true if peer.weight == 0.0 => "helper",
        true => "identical",
        false => "FAILED",
    };
    word.into()
}

/// The measured mean against the plan's, as a sentence.
pub(crate) fn verdict(run: &RunReport<'_>) -> String {
    let mut text = format!("Weighted mean time {}", cell(run.weighted_mean_seconds, human::time));
    if let (Some(planned), Some(bound)) = (run.planned_seconds, run.bound_seconds) {
        text += &format!(", planned {}, lower bound {}", human::time(planned), human::time(bound));
    }
    text + "."
}

/// Names each peer that failed, and why, on standard error.
pub(crate) fn note_failures(run: &RunReport<'_>) {
    for peer in run.peers.iter().map(|peer| peer.measured).filter(|peer| !peer.ok) {
        terminal::note(format_args!(
            "{}: {}",
            printable(&peer.name),
            peer.error.as_deref().unwrap_or("failed")
        ));
    }
}

/// Each contender's typical run host by host, and then the contenders side by side.
pub(super) fn all(expected: &Expected, contenders: &[Series]) -> String {
    let titles = [
        "contender",
        "weighted mean",
        "range",
        "over plan",
        "source sent",
        "into a peer",
        "waste",
        "CPU s/GB",
        "memory",
    ];
    let mut rows = vec![titles.map(String::from).to_vec()];
    let mut text = String::new();
    for series in contenders {
        let run = expected.report(&series.contender, series.typical());
        let which = match series.runs.len() {
            1 => String::new(),
            runs => format!(", {} of {runs} runs", if run.ok { "the median" } else { "a failed one" }),
        };
        text += &format!("{}{which}\n{}{}\n\n", series.contender, hosts(&run), verdict(&run));

        let means = || series.runs.iter().filter_map(|run| run.weighted_mean_seconds);
        let range = means().reduce(f64::min).zip(means().reduce(f64::max)).filter(|_| means().count() > 1);
        rows.push(vec![
            series.contender.clone(),
            run.weighted_mean_seconds.map_or("FAILED".into(), human::time),
            cell(range, |(least, most)| format!("{least:.2} to {most:.2}")),
            cell(run.weighted_mean_seconds.zip(run.planned_seconds), |(mean, plan)| {
                format!("{:.2}x", mean / plan)
            }),
            cell(run.source_copies, |copies| format!("{copies:.2}x")),
            cell(run.peer_received_bytes, human::size),
            cell(run.wasted_fraction, |fraction| format!("{:.2}%", fraction * 100.0)),
            cell(run.cpu_seconds_per_gb, |seconds| format!("{seconds:.1}")),
            cell(run.peak_memory_bytes, human::size),
        ]);
    }
    text + human::table(&rows, 1).trim_end()
}

fn hosts(run: &RunReport<'_>) -> String {
    let used = |usage: Usage| {
        [
            cell(usage.wire_sent_bytes, human::size),
            cell(usage.wire_received_bytes, human::size),
            cell(usage.cpu_seconds, human::time),
            cell(usage.peak_memory_bytes, human::size),
        ]
    };
    let titles = ["host", "result", "time", "planned", "wasted", "sent", "received", "CPU", "memory"];
    let source = ["(source)", "", "", "", ""].map(String::from).into_iter().chain(used(run.source));
    let mut rows = vec![titles.map(String::from).to_vec(), source.collect()];
    for peer in &run.peers {
        let measured = peer.measured;
        let times = [measured.seconds, peer.planned_seconds].map(|seconds| cell(seconds, human::time));
        let mut row = vec![printable(&measured.name), result(measured)];
        row.extend(
            times.into_iter().chain([cell(measured.wasted_bytes, human::size)]).chain(used(measured.usage)),
        );
        rows.push(row);
    }
    human::table(&rows, 2)
}
