//! Tables and sentences that fit the terminal, or 80 columns where there is none.

use std::fmt::Write;

use console::{Alignment, Term, measure_text_width, pad_str};

const USUAL_WIDTH: usize = 80;
/// The first column holds names. It gets this much at most, and is cut to no less than the least to make room.
const MOST_NAME_WIDTH: usize = 32;
const LEAST_NAME_WIDTH: usize = 14;

/// The columns that results may fill.
pub(crate) fn width() -> usize {
    Term::stdout().size_checked().map_or(USUAL_WIDTH, |(_, columns)| columns.into())
}

/// The lines of the terminal that results go to, if they go to one.
pub(crate) fn height() -> Option<usize> {
    Term::stdout().is_term().then(|| Term::stdout().size().0.into())
}

/// Rows as aligned lines within `width`. The first `left` columns are aligned left, and the others right.
///
/// To make room, names are shortened and then the gaps. Columns that still do not fit go to a second table below.
pub(crate) fn lay_out(rows: &[Vec<String>], left: usize, width: usize) -> String {
    let widest = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| measure_text_width(cell)).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(widest).collect();
    let Some((&name_width, others)) = widths.split_first() else { return String::new() };
    let needed = |columns: &[usize], gap: usize| columns.iter().map(|width| width + gap).sum::<usize>();
    let fits = |columns: &[usize], gap| name_width.min(LEAST_NAME_WIDTH) + needed(columns, gap) <= width;
    let gap = if fits(others, 2) || !fits(others, 1) { 2 } else { 1 };

    let (mut tables, mut first) = (Vec::new(), 1);
    while tables.is_empty() || first < widths.len() {
        let end = (first + 1..=widths.len()).rev().find(|&end| fits(&widths[first..end], gap));
        let end = end.unwrap_or(widths.len().min(first + 1));
        let room = width.saturating_sub(needed(&widths[first..end], gap));
        let name_width = name_width.min(room.clamp(LEAST_NAME_WIDTH, MOST_NAME_WIDTH));
        let mut text = String::new();
        for row in rows {
            let name = shorten(row.first().map_or("", String::as_str), name_width);
            let mut line = pad_str(&name, name_width, Alignment::Left, None).into_owned();
            for (column, cell) in row.iter().enumerate().take(end).skip(first) {
                let alignment = if column < left { Alignment::Left } else { Alignment::Right };
                let _ = write!(line, "{:gap$}{}", "", pad_str(cell, widths[column], alignment, None));
            }
            let _ = writeln!(text, "{}", line.trim_end());
        }
        tables.push(text);
        first = end;
    }
    tables.join("\n")
}

/// `name` within `width` columns. Both ends are kept, since a fleet's names tend to differ only in their last letters.
pub(crate) fn shorten(name: &str, width: usize) -> String {
    if measure_text_width(name) <= width {
        return name.into();
    }
    let tail_width = (width / 4).max(4);
    let head = take_columns(name.chars(), width.saturating_sub(tail_width + 1));
    let tail = take_columns(name.chars().rev(), tail_width);
    format!("{head}…{}", tail.chars().rev().collect::<String>())
}

/// `sentence` as lines within `width`. Lines after the first are indented.
pub(crate) fn wrap(sentence: &str, width: usize) -> String {
    const INDENT: &str = "    ";
    let (mut text, mut rest, mut room) = (String::new(), sentence, width.max(20));
    while measure_text_width(rest) > room {
        let fitting = take_columns(rest.chars(), room);
        let at_a_space = rest[fitting.len()..].starts_with(' ').then_some(fitting.len());
        let end = at_a_space.or(fitting.trim_end().rfind(' ').filter(|&at| at > INDENT.len()));
        let (line, after) = rest.split_at(end.unwrap_or(fitting.len()));
        let _ = write!(text, "{}\n{INDENT}", line.trim_end());
        (rest, room) = (after.trim_start(), width.max(20) - INDENT.len());
    }
    text + rest + "\n"
}

fn take_columns(characters: impl Iterator<Item = char>, width: usize) -> String {
    let mut used = 0;
    let has_room = |character: &char| {
        used += measure_text_width(character.encode_utf8(&mut [0; 4]));
        used <= width
    };
    characters.take_while(has_room).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn widest(text: &str) -> usize {
        text.lines().map(measure_text_width).max().unwrap()
    }

    #[test]
    fn a_long_name_keeps_its_ends_and_does_not_push_a_table_apart() {
        let rows =
            [vec![format!("gpu-{}-17", "x".repeat(200)), "1".into()], vec!["節點".into(), "200".into()]];
        let text = lay_out(&rows, 1, 80);
        assert!(text.lines().all(|line| measure_text_width(line) == MOST_NAME_WIDTH + 5), "{text}");
        assert!(text.starts_with("gpu-x") && text.contains("x-17 "), "{text}");
    }

    #[test]
    fn any_number_of_columns_fits_and_none_is_lost() {
        for columns in 0..20 {
            let cells = (0..columns).map(|column| format!("cell-{column:04}"));
            let row: Vec<String> = ["節".repeat(30)].into_iter().chain(cells).collect();
            let text = lay_out(&[row.clone(), row.clone()], 2, 80);
            assert!(
                widest(&text) <= 80 && row[1..].iter().all(|cell| text.matches(cell).count() == 2),
                "{text}"
            );
        }
    }

    #[test]
    fn a_sentence_wraps_at_spaces_or_else_anywhere() {
        assert_eq!(wrap("  the disk of this peer is full", 23), "  the disk of this peer\n    is full\n");
        let text = wrap(&"節".repeat(100), 80);
        assert!(widest(&text) <= 80 && text.matches('節').count() == 100);
    }
}
