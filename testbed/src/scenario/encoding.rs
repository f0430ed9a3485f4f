//! Turns a file's bytes into text, however an editor saved it.

/// Decodes UTF-8 or UTF-16, drops byte-order marks, and ends every line with `\n`.
///
/// Invalid bytes become U+FFFD, so that they do no harm in a comment. Anywhere else the parser refuses them.
pub(super) fn decode(bytes: &[u8]) -> String {
    // A scenario starts with an ASCII character, so a zero beside it shows UTF-16 even without a mark.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(unit).chain(odd.first().map(|_| 0xfffd)).collect();
    String::from_utf16_lossy(&units)
}
