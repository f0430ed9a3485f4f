//! An input as a list of steps for a state machine.
//!
//! A step is a byte that says what to do, and a body up to the next separator. With a separator in place of a
//! length, a mutation can resize a body without spoiling the steps after it.

use ratecast_wire::{Version, Wire};

const SEPARATOR: [u8; 2] = [0xA5, 0x5A];
/// Bounds the time that one input takes.
const MAX_STEPS: usize = 96;

/// Each step's action and body.
pub(crate) fn steps(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let next = move || {
        let (&action, rest) = input.split_first()?;
        let end = rest.windows(SEPARATOR.len()).position(|bytes| bytes == SEPARATOR).unwrap_or(rest.len());
        input = rest.get(end + SEPARATOR.len()..).unwrap_or_default();
        Some((action, &rest[..end]))
    };
    std::iter::from_fn(next).take(MAX_STEPS)
}

/// The bytes of one step.
pub(crate) fn step(action: u8, body: &[u8]) -> Vec<u8> {
    [&[action], body, &SEPARATOR].concat()
}

/// The bytes of a step whose body is `message`.
pub(crate) fn message(action: u8, message: &impl Wire) -> Vec<u8> {
    step(action, &encode(message))
}

/// The bytes of `message` in the latest version of the protocol.
pub(crate) fn encode(message: &impl Wire) -> Vec<u8> {
    message.encode(Version::LATEST).expect("the latest version has every message")
}

/// Reads a step's body in the first version of the protocol that it is a message of.
pub(crate) fn decode<T: Wire>(body: &[u8]) -> Option<T> {
    Version::ALL.into_iter().find_map(|version| T::decode(body, version).ok()?)
}
