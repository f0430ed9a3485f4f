//! The command line as a paste leaves it: mends a ticket that the shell has split, and keeps it out of errors.

use std::ffi::OsString;

use ratecast_transport::{Ticket, pasted};

/// The most words that a wrapped ticket is looked for in.
const MAX_PIECES: usize = 32;
/// A piece of a ticket that is shorter than this could be an ordinary word of a message.
const DISTINCTIVE_LEN: usize = 8;
const HIDDEN: &str = "<ticket>";

/// Joins the words of a ticket that was wrapped, and drops a `ratecast recv` that was pasted along with it.
pub(crate) fn mend(arguments: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let arguments: Vec<OsString> = arguments.into_iter().collect();
    let (mut mended, mut rest) = (Vec::<OsString>::new(), &arguments[..]);
    while let Some(first) = rest.first() {
        let joined = |count: usize| rest[..count].join(" ".as_ref());
        let is_whole = |count: &usize| joined(*count).to_string_lossy().parse::<Ticket>().is_ok();
        let begins_ticket = pasted::start_of_ticket(&first.to_string_lossy()).is_some();
        let count = begins_ticket.then(|| (1..=rest.len().min(MAX_PIECES)).find(is_whole)).flatten();
        // The program's name and the command come first, and are no part of a paste.
        if count.is_some() && mended.len() >= 4 && mended.ends_with(&["ratecast".into(), "recv".into()]) {
            mended.truncate(mended.len() - 2);
        }
        mended.push(joined(count.unwrap_or(1)));
        rest = &rest[count.unwrap_or(1)..];
    }
    mended
}

/// `message` without any part of a ticket that this process was given, in whatever place it was given.
pub(crate) fn hide_tickets(message: &str) -> String {
    let variables = std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"RATECAST_"));
    let text = |word: OsString| word.to_string_lossy().into_owned();
    let arguments = std::env::args_os().skip(1).map(text).collect::<Vec<_>>().join(" ");
    let given = variables.map(|(_, value)| text(value)).chain([arguments]);
    given.fold(message.into(), |message, given| hide(message, &given))
}

fn hide(message: String, given: &str) -> String {
    let pieces = pasted::pieces_of_tickets(given);
    // A message may quote only the start of what it was given.
    let is_secret =
        |word: &&str| word.len() >= DISTINCTIVE_LEN && pieces.iter().any(|piece| piece.contains(word));
    let quoted = message.split(|c: char| !c.is_ascii_alphanumeric()).filter(is_secret);
    let mut secrets: Vec<&str> = quoted.chain(pieces.iter().copied()).collect();
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    secrets.into_iter().fold(message.clone(), |message, secret| match secret.len() {
        DISTINCTIVE_LEN.. => message.replace(secret, HIDDEN),
        _ => message.replace(&format!("'{secret}'"), &format!("'{HIDDEN}'")),
    })
}
