//! Each peer's progress over time, as a chart with one panel for each plan.

use ratecast_testbed::scenario::Scenario;
use ratecast_wire::text::printable;

use super::{Plan, table};
use crate::chart::{Axis, COLOURS, Chart, Line, Panel, Style};

pub(super) fn draw(scenario: &Scenario, plans: &[Plan]) -> String {
    // Peers that one `count` made share a colour. Groups beyond the colours share the last.
    let mut groups: Vec<&str> = Vec::new();
    let mut styles = Vec::new();
    for peer in &scenario.peers {
        let group = match peer.name.rsplit_once('-') {
            Some((group, number)) if !group.is_empty() && number.parse::<u32>().is_ok() => group,
            _ => &peer.name,
        };
        let index = groups.iter().position(|known| *known == group).unwrap_or(groups.len());
        if index == groups.len() {
            groups.push(group);
        }
        styles.push(index.min(COLOURS.len() - 1));
    }
    let mut labels: Vec<_> = groups.iter().take(COLOURS.len()).map(printable).collect();
    if groups.len() > COLOURS.len() {
        labels[COLOURS.len() - 1] = "others".into();
    }

    let panels = plans.iter().map(|Plan { policy, forecast, .. }| {
        let lines =
            scenario.peers.iter().zip(&forecast.progress).zip(&styles).map(|((peer, curve), &style)| Line {
                name: printable(&peer.name),
                style,
                points: curve.iter().map(|&(time, held)| (time, held * 100.0)).collect(),
            });
        let end = forecast.progress.iter().flatten().map(|(time, _)| *time).fold(0.0, f64::max);
        Panel {
            title: format!("{policy}: weighted mean {}", table::seconds(forecast.weighted_mean_seconds)),
            x: Axis::linear(0.0, end),
            y: Axis::linear(0.0, 100.0),
            lines: lines.collect(),
        }
    });
    let chart = Chart {
        title: table::heading(scenario),
        x_label: "seconds",
        y_label: "% of the file",
        styles: labels
            .into_iter()
            .zip(COLOURS)
            .map(|(label, colour)| Style { label, colour, dashed: false })
            .collect(),
        panels: panels.collect(),
    };
    chart.to_string()
}
