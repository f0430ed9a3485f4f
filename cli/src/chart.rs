//! Line charts as SVG: a grid of panels under one title and legend.

use std::fmt::{self, Display, Formatter};

/// Okabe and Ito's palette, which people with colour blindness can tell apart. Grey comes last.
pub(crate) const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777"];

const WIDTH: f64 = 1020.0;
const HEADER: f64 = 64.0;
const COLUMNS: usize = 3;
/// The room around a panel's plot for its title and axes.
const LEFT: f64 = 62.0;
const RIGHT: f64 = 20.0;
const TOP: f64 = 30.0;
const BOTTOM: f64 = 46.0;
/// The longest label in the legend, in characters, at which a full legend still fits.
const LABEL_LEN: usize = 18;

/// A chart. Displaying it gives the SVG document.
pub(crate) struct Chart {
    pub(crate) title: String,
    pub(crate) x_label: &'static str,
    pub(crate) y_label: &'static str,
    pub(crate) styles: Vec<Style>,
    pub(crate) panels: Vec<Panel>,
}

/// An entry in the legend.
pub(crate) struct Style {
    pub(crate) label: String,
    pub(crate) colour: &'static str,
    pub(crate) dashed: bool,
}

pub(crate) struct Panel {
    pub(crate) title: String,
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    pub(crate) lines: Vec<Line>,
}

pub(crate) struct Line {
    /// Shown when the pointer rests on the line.
    pub(crate) name: String,
    /// An index into the chart's styles.
    pub(crate) style: usize,
    pub(crate) points: Vec<(f64, f64)>,
}

/// A scale from its first tick to its last. It has at least two.
pub(crate) struct Axis {
    ticks: Vec<(f64, String)>,
    scale: fn(f64) -> f64,
}

impl Axis {
    /// Round ticks that cover `low` to `high`.
    pub(crate) fn linear(low: f64, high: f64) -> Self {
        let span = if high > low { high - low } else { 1.0 };
        let decade = 10f64.powf((span / 6.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|step| span / (step * decade) <= 6.0).unwrap_or(10.0) * decade;
        let places = (-step.log10() - 1e-9).ceil().max(0.0) as usize;
        let (first, last) = ((low / step + 1e-6).floor() as i64, ((low + span) / step - 1e-6).ceil() as i64);
        let ticks = (first..=last).map(|tick| tick as f64 * step).map(|at| (at, format!("{at:.places$}")));
        Self { ticks: ticks.collect(), scale: |value| value }
    }

    /// Powers of ten that cover `low` to `high`, which are positive.
    pub(crate) fn logarithmic(low: f64, high: f64) -> Self {
        let first = low.log10().floor() as i32;
        let powers = first..=(high.log10().ceil() as i32).max(first + 1);
        let label = |at: f64, power: i32| format!("{at:.*}", (-power).max(0) as usize);
        Self {
            ticks: powers.map(|power| (10f64.powi(power), label(10f64.powi(power), power))).collect(),
            scale: f64::log10,
        }
    }

    /// How far along the axis a value is, from 0 to 1.
    fn fraction(&self, value: f64) -> f64 {
        let [first, last] = [0, self.ticks.len() - 1].map(|tick| (self.scale)(self.ticks[tick].0));
        ((self.scale)(value) - first) / (last - first)
    }
}

impl Display for Chart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let columns = self.panels.len().clamp(1, COLUMNS);
        let size = (WIDTH / columns as f64, if columns == 1 { 460.0 } else { 270.0 });
        let height = HEADER + size.1 * self.panels.len().div_ceil(columns) as f64;
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" fill="#222222">"##
        )?;
        writeln!(f, r#"<rect width="{WIDTH}" height="{height}" fill="white"/>"#)?;
        writeln!(f, r#"<text x="16" y="26" font-size="17">{}</text>"#, Escaped(&self.title))?;

        let mut x = 16.0;
        for style in &self.styles {
            let mut label: String = style.label.chars().take(LABEL_LEN).collect();
            label.extend((label.len() < style.label.len()).then_some('…'));
            writeln!(f, r#"<path d="M{x:.0} 47h24" {style}/>"#)?;
            writeln!(f, r#"<text x="{:.0}" y="51">{}</text>"#, x + 29.0, Escaped(&label))?;
            x += 44.0 + 6.6 * label.chars().count() as f64;
        }
        for (index, panel) in self.panels.iter().enumerate() {
            let (x, y) =
                (size.0 * (index % columns) as f64 + LEFT, HEADER + size.1 * (index / columns) as f64 + TOP);
            writeln!(f, r#"<g transform="translate({x:.0} {y:.0})">"#)?;
            self.write_panel(f, panel, size.0 - LEFT - RIGHT, size.1 - TOP - BOTTOM)?;
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg>")
    }
}

impl Chart {
    fn write_panel(&self, f: &mut Formatter<'_>, panel: &Panel, width: f64, height: f64) -> fmt::Result {
        let across = |value: f64| panel.x.fraction(value) * width;
        let down = |value: f64| (1.0 - panel.y.fraction(value)) * height;
        let centred = |f: &mut Formatter<'_>, x: f64, y: f64, text: &str| {
            writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="middle">{}</text>"#, Escaped(text))
        };
        centred(f, width / 2.0, -10.0, &panel.title)?;
        for (value, label) in &panel.x.ticks {
            writeln!(f, r##"<path d="M{:.1} 0V{height:.1}" stroke="#dddddd"/>"##, across(*value))?;
            centred(f, across(*value), height + 16.0, label)?;
        }
        for (value, label) in &panel.y.ticks {
            writeln!(f, r##"<path d="M0 {:.1}H{width:.1}" stroke="#dddddd"/>"##, down(*value))?;
            writeln!(f, r#"<text x="-6" y="{:.1}" text-anchor="end">{label}</text>"#, down(*value) + 4.0)?;
        }
        centred(f, width / 2.0, height + 34.0, self.x_label)?;
        writeln!(f, r#"<g transform="translate(-46 {:.1}) rotate(-90)">"#, height / 2.0)?;
        centred(f, 0.0, 0.0, self.y_label)?;
        writeln!(f, "</g>")?;

        for line in &panel.lines {
            let mut points: Vec<_> =
                line.points.iter().map(|&(x, y)| format!("{:.1},{:.1}", across(x), down(y))).collect();
            points.dedup();
            let (points, style, name) = (points.join(" "), &self.styles[line.style], Escaped(&line.name));
            writeln!(f, r#"<polyline points="{points}" {style}><title>{name}</title></polyline>"#)?;
        }
        Ok(())
    }
}

/// The attributes of a stroke.
impl Display for Style {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, r#"fill="none" stroke="{}" stroke-width="1.7" stroke-linejoin="round""#, self.colour)?;
        if self.dashed { f.write_str(r#" stroke-dasharray="5 3""#) } else { Ok(()) }
    }
}

/// Text that stays text inside an XML element.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            // XML has no way to write these.
            '\0'..'\x20' | '\u{fffe}' | '\u{ffff}' => f.write_str("\u{fffd}"),
            _ => write!(f, "{character}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis) -> String {
        axis.ticks.into_iter().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_and_cover_the_range() {
        assert_eq!(labels(Axis::linear(0.0, 100.0)), "0 20 40 60 80 100");
        assert_eq!(labels(Axis::linear(0.0, 16.3)), "0 5 10 15 20");
        assert_eq!(labels(Axis::linear(1.0, 1.091)), "1.00 1.02 1.04 1.06 1.08 1.10");
        assert_eq!(labels(Axis::linear(0.0, 0.0)), "0.0 0.2 0.4 0.6 0.8 1.0");
        assert_eq!(labels(Axis::logarithmic(0.5, 1000.0)), "0.1 1 10 100 1000");
        assert_eq!(labels(Axis::logarithmic(10.0, 10.0)), "10 100");
    }
}
