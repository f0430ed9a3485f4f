//! Finds tickets in text that has been through a chat, a mail, a shell or an editor.
//!
//! A ticket is `rc`, a version digit and base32. Whatever else lies in or around it is passed over, and its
//! checksum shows where it ends.

/// Base32 of this length after `rc1` is a ticket, or what is left of one, and not a name such as `rc1final`.
const TELLING_LEN: usize = 12;
/// Base32 of this length with digits in it is taken for a piece of a ticket even without the ticket's start.
const LONE_PIECE_LEN: usize = 32;

/// The base32 that follows each `rc1` in `text`, in upper case. Each may run on past the end of its ticket.
pub(crate) fn bodies(text: &str) -> Vec<String> {
    let mut plain = String::new();
    let mut rest = text;
    while let Some(character) = rest.chars().next() {
        let skipped = markup_len(rest);
        if skipped == 0 && character.is_ascii_alphanumeric() {
            plain.push(character.to_ascii_uppercase());
        }
        rest = &rest[skipped.max(character.len_utf8())..];
    }
    let body =
        |(at, prefix): (usize, &str)| plain[at + prefix.len()..].chars().take_while(is_base32).collect();
    plain.match_indices("RC1").map(body).collect()
}

/// The length of the colour code or the written-out line break that `text` starts with, or 0.
fn markup_len(text: &str) -> usize {
    const BREAKS: [&str; 11] =
        ["\\n", "\\r", "\\t", "%0A", "%0D", "%20", "<br>", "<br/>", "<br />", "<wbr>", "&nbsp;"];
    if let Some(code) = text.strip_prefix("\x1b[") {
        return code.bytes().position(|byte| (b'@'..=b'~').contains(&byte)).map_or(0, |last| last + 3);
    }
    BREAKS.iter().find(|markup| text.starts_with(**markup)).map_or(0, |markup| markup.len())
}

/// Where in `text` a ticket of any version seems to start, whole or not.
pub fn start_of_ticket(text: &str) -> Option<usize> {
    text.as_bytes().windows(3 + TELLING_LEN).position(|window| {
        window[..2].eq_ignore_ascii_case(b"rc")
            && (b'1'..=b'9').contains(&window[2])
            && window[3..].iter().all(|&byte| is_base32(&byte.into()))
    })
}

/// The words of `text` that are, or may be, parts of a ticket. A flag such as `--out` ends a ticket.
pub fn pieces_of_tickets(text: &str) -> Vec<&str> {
    let (mut pieces, mut in_ticket) = (Vec::new(), false);
    for argument in text.split_whitespace() {
        in_ticket &= !argument.starts_with('-');
        for word in argument.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()) {
            let start = start_of_ticket(word);
            let stands_alone = word.len() >= LONE_PIECE_LEN && word.contains(|c: char| c.is_ascii_digit());
            in_ticket =
                start.is_some() || ((in_ticket || stands_alone) && word.chars().all(|c| is_base32(&c)));
            pieces.extend(in_ticket.then(|| &word[start.unwrap_or(0)..]));
        }
    }
    pieces
}

fn is_base32(character: &char) -> bool {
    matches!(character, 'a'..='z' | 'A'..='Z' | '2'..='7')
}
