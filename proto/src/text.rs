//! Users' bytes made safe to print.

/// Renders `bytes` so that they cannot move a terminal's cursor, reorder a line or hide in it.
///
/// Ordinary Unicode is kept. Backslashes, control codes, direction marks and invalid UTF-8 are escaped as in
/// Rust source, so different inputs never give the same text.
pub fn printable(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::with_capacity(bytes.as_ref().len());
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                _ if character.is_ascii_control() => {
                    text.extend((character as u8).escape_ascii().map(char::from));
                }
                _ if character.is_control() || is_hidden(character) => {
                    text.extend(character.escape_unicode())
                }
                _ => text.push(character),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Direction marks, line separators and characters of no width. Joiners stay: scripts and emoji need them.
fn is_hidden(character: char) -> bool {
    matches!(
        character,
        '\u{61c}'
            | '\u{200b}'
            | '\u{200e}'..='\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}'
            | '\u{feff}'
            | '\u{fff9}'..='\u{fffb}'
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_text_is_kept() {
        for text in ["", "a b.txt", "it's \"here\"", "žluťoučký 日本語 עברית 👩‍💻"] {
            assert_eq!(printable(text), text);
        }
    }

    #[test]
    fn whatever_could_mislead_is_escaped() {
        assert_eq!(printable("a\nb\t\x1b[2J\x7f\0"), r"a\nb\t\x1b[2J\x7f\x00");
        assert_eq!(printable(r"a\n"), r"a\\n");
        assert_eq!(printable("\u{202e}\u{2066}\u{9b}"), r"\u{202e}\u{2066}\u{9b}");
        assert_eq!(printable(b"a\xff\xc3"), r"a\xff\xc3");
    }
}
