//! Measured against planned progress, as a chart with one panel for each contender.

use ratecast_wire::text::printable;

use super::report::{Expected, Series};
use crate::{
    chart::{Axis, COLOURS, Chart, Line, Panel, Style},
    human,
};

/// The last colour is grey, which is kept for the plan.
const GROUP_COLOURS: usize = COLOURS.len() - 1;

pub(super) fn draw(title: String, expected: &Expected, contenders: &[Series]) -> String {
    let peers = &expected.scenario.peers;
    let awaited = || (0..peers.len()).filter(|&peer| peers[peer].weight > 0.0);
    let mut groups: Vec<&str> = Vec::new();
    for group in awaited().map(|peer| group(&peers[peer].name)) {
        if !groups.contains(&group) {
            groups.push(group);
        }
    }
    if groups.len() > GROUP_COLOURS {
        groups.splice(GROUP_COLOURS - 1.., ["others"]);
    }
    let style_of = |name| groups.iter().position(|known| *known == group(name)).unwrap_or(groups.len() - 1);
    let solid = groups.iter().zip(COLOURS).map(|(name, colour)| Style {
        label: printable(name),
        colour,
        dashed: false,
    });
    let dashed = expected.forecast.as_ref().map(|_| Style {
        label: "ratecast's plan".into(),
        colour: COLOURS[GROUP_COLOURS],
        dashed: true,
    });

    let bytes = expected.scenario.size.bytes().max(1) as f64;
    let lines_of = |series: &Series| {
        let mut lines: Vec<Line> = Vec::new();
        for peer in awaited() {
            let Some(forecast) = &expected.forecast else { break };
            let points =
                forecast.progress[peer].iter().map(|&(time, fraction)| (time, 100.0 * fraction)).collect();
            lines.push(Line {
                name: format!("{}, planned", printable(&peers[peer].name)),
                style: groups.len(),
                points,
            });
        }
        for peer in awaited() {
            let seen = series.typical().peers[peer].progress.iter();
            let points =
                [(0.0, 0.0)].into_iter().chain(seen.map(|&(time, held)| (time, 100.0 * held as f64 / bytes)));
            let name = &peers[peer].name;
            lines.push(Line { name: printable(name), style: style_of(name), points: points.collect() });
        }
        lines
    };

    // All panels share one time axis, so that their slopes compare.
    let lines: Vec<Vec<Line>> = contenders.iter().map(lines_of).collect();
    let end = lines.iter().flatten().flat_map(|line| &line.points).map(|&(time, _)| time).fold(0.0, f64::max);
    let panels = contenders.iter().zip(lines).map(|(series, lines)| {
        let mean =
            series.typical().weighted_mean_seconds.map(|mean| format!("weighted mean {}", human::time(mean)));
        let title = format!("{}: {}", series.contender, mean.unwrap_or("failed".into()));
        Panel { title, x: Axis::linear(0.0, end), y: Axis::linear(0.0, 100.0), lines }
    });
    let (styles, panels) = (solid.chain(dashed).collect(), panels.collect());
    Chart { title, x_label: "seconds", y_label: "% of the file held", styles, panels }.to_string()
}

/// A name without the number that a scenario's `count` adds.
fn group(name: &str) -> &str {
    let stem = name.trim_end_matches(|character: char| character.is_ascii_digit());
    stem.strip_suffix('-').filter(|group| !group.is_empty() && stem != name).unwrap_or(name)
}
