//! How values become bytes, in either version of the protocol.
//!
//! Both versions write a value's original parts one after another, as bincode does. Version 2 adds two things, and
//! version 1 is what remains when they are left out:
//!
//! - A [`record!`] ends with its *extensions*: a count, and then a tag, a length and a value for each.
//! - A later variant of a set of [`messages!`] has a length after its number.
//!
//! The lengths let a receiver skip what it does not know.

use ratecast_proto::codec::{self, DecodeError};

use crate::Version;

/// A value that can be sent.
pub trait Wire: Sized {
    /// Appends the value's bytes to `out`, without the parts that `version` lacks.
    fn put(&self, out: &mut Vec<u8>, version: Version);

    /// Reads a value from the start of `input`, and moves `input` past it.
    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError>;

    /// Whether `version` has this message. One that it lacks is not sent.
    fn exists_in(&self, _version: Version) -> bool {
        true
    }

    /// Like [`take`](Self::take), but skips a message from a later release and returns `None`.
    fn take_known(input: &mut &[u8], version: Version) -> Result<Option<Self>, DecodeError> {
        Self::take(input, version).map(Some)
    }

    /// The value's bytes, or `None` if `version` has no such message.
    fn encode(&self, version: Version) -> Option<Vec<u8>> {
        self.exists_in(version).then(|| {
            let mut out = Vec::new();
            self.put(&mut out, version);
            out
        })
    }

    /// Reads the value that fills `bytes`. `None` is a message from a later release.
    fn decode(mut bytes: &[u8], version: Version) -> Result<Option<Self>, DecodeError> {
        let value = Self::take_known(&mut bytes, version)?;
        if bytes.is_empty() { Ok(value) } else { Err(DecodeError::Trailing(bytes.len())) }
    }
}

/// Implements [`Wire`] for types that are the same in every version, by their serde encoding.
macro_rules! fixed {
    ($($type:ty),* $(,)?) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>, _: Version) {
                codec::encode_into(self, out);
            }

            fn take(input: &mut &[u8], _: Version) -> Result<Self, DecodeError> {
                let (value, rest) = codec::decode_prefix(input)?;
                *input = rest;
                Ok(value)
            }
        }
    )*};
}

/// Implements [`Wire`] for a struct: `Name { fixed fields } + { tag: extension }`.
///
/// An extension that has its default value is not sent, and one that does not arrive gets its default. Fields after
/// `unsent` are no part of the encoding. Leaving a field out of all three lists does not compile.
macro_rules! record {
    ($type:ident { $($field:ident),* } + { $($tag:literal: $extension:ident),* } $(unsent $unsent:ident)?) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>, version: Version) {
                let Self { $($field,)* $($extension,)* $($unsent: _)? } = self;
                $($field.put(out, version);)*
                Extensions::start(out, version)$(.put($tag, $extension))*;
            }

            fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
                $(let $field = Wire::take(input, version)?;)*
                take_extensions!(input, version, $($tag: $extension),*);
                Ok(Self { $($field,)* $($extension,)* $($unsent: Default::default())? })
            }
        }
    };
}

/// Implements [`Wire`] for an enum: `Name { number: Variant of version 1 } + { number: later Variant }`.
///
/// A later variant has named fields, and may gain extensions as a [`record!`] does: `Variant { a } + { 1: b }`.
macro_rules! messages {
    ($type:ident {
        $($number:literal: $variant:ident $(($($item:ident),*))? $({ $($field:ident),* })?,)*
    } + {
        $($later_number:literal: $later:ident { $($later_field:ident),* } $(+ { $($tag:literal: $extension:ident),* })?,)*
    }) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>, version: Version) {
                match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        u32::put(&$number, out, version);
                        $($($item.put(out, version);)*)?
                        $($($field.put(out, version);)*)?
                    })*
                    $(Self::$later { $($later_field,)* $($($extension,)*)? } => {
                        u32::put(&$later_number, out, version);
                        put_sized(out, |body| {
                            $($later_field.put(body, version);)*
                            Extensions::start(body, version)$($(.put($tag, $extension))*)?;
                        });
                    })*
                }
            }

            fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
                Self::take_known(input, version)?.ok_or_else(|| malformed("an unknown message"))
            }

            fn exists_in(&self, version: Version) -> bool {
                version != Version::V1 || matches!(self, $(Self::$variant { .. })|*)
            }

            #[deny(unreachable_patterns, reason = "a number must not be used twice")]
            fn take_known(input: &mut &[u8], version: Version) -> Result<Option<Self>, DecodeError> {
                Ok(match u32::take(input, version)? {
                    $($number => {
                        $($(let $item = Wire::take(input, version)?;)*)?
                        $($(let $field = Wire::take(input, version)?;)*)?
                        Some(Self::$variant $(($($item),*))? $({ $($field),* })?)
                    })*
                    _ if version == Version::V1 => return Err(malformed("an unknown message")),
                    $($later_number => {
                        let body = &mut take_sized(input)?;
                        $(let $later_field = Wire::take(body, version)?;)*
                        take_extensions!(body, version, $($($tag: $extension),*)?);
                        expect_end(body)?;
                        Some(Self::$later { $($later_field,)* $($($extension,)*)? })
                    })*
                    _ => take_sized(input).map(|_| None)?,
                })
            }
        }
    };
}

/// Reads a record's extensions into variables of their names.
macro_rules! take_extensions {
    ($input:ident, $version:ident, $($tag:literal: $extension:ident),*) => {
        $(let mut $extension = Default::default();)*
        let count = if $version == Version::V1 { 0 } else { u8::take($input, $version)? };
        for _ in 0..count {
            #[deny(unreachable_patterns, reason = "a tag must not be used twice")]
            match (u32::take($input, $version)?, take_sized($input)?) {
                $(($tag, mut body) => {
                    $extension = Wire::take(&mut body, $version)?;
                    expect_end(body)?;
                })*
                (_, _) => {}
            }
        }
    };
}

pub(crate) use {fixed, messages, record, take_extensions};

/// Writes the extensions that end a record.
pub(crate) struct Extensions<'a> {
    out: &'a mut Vec<u8>,
    /// Where their count is, unless the version has no extensions.
    count_at: Option<usize>,
}

impl<'a> Extensions<'a> {
    pub(crate) fn start(out: &'a mut Vec<u8>, version: Version) -> Self {
        let count_at = (version != Version::V1).then_some(out.len());
        out.extend(count_at.map(|_| 0));
        Self { out, count_at }
    }

    pub(crate) fn put<T: Wire + Default + PartialEq>(self, tag: u32, value: &T) -> Self {
        if let Some(count_at) = self.count_at.filter(|_| *value != T::default()) {
            self.out[count_at] += 1;
            tag.put(self.out, Version::V2);
            put_sized(self.out, |body| value.put(body, Version::V2));
        }
        self
    }
}

/// Appends what `write` writes, after its length.
pub(crate) fn put_sized(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let mut body = Vec::new();
    write(&mut body);
    (body.len() as u64).put(out, Version::V2);
    out.append(&mut body);
}

/// Reads a length, and returns that many bytes.
pub(crate) fn take_sized<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], DecodeError> {
    let len = usize::try_from(u64::take(input, Version::V2)?).unwrap_or(usize::MAX);
    input.split_off(..len).ok_or_else(|| malformed("a length past the end"))
}

pub(crate) fn expect_end(rest: &[u8]) -> Result<(), DecodeError> {
    if rest.is_empty() { Ok(()) } else { Err(DecodeError::Trailing(rest.len())) }
}

pub(crate) fn malformed(what: &str) -> DecodeError {
    DecodeError::Malformed(what.into())
}

fixed!(bool, u8, u16, u32, u64, f64, String, [u8; 32], bytes::Bytes);
fixed!(std::ops::Range<u32>, std::time::Duration, std::net::SocketAddr, Result<Vec<String>, String>);

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        let sent = || self.iter().filter(|item| item.exists_in(version));
        (sent().count() as u64).put(out, version);
        sent().for_each(|item| item.put(out, version));
    }

    /// Nothing is allocated for the claimed length. Every item takes a byte or more, so a false one soon fails.
    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        let len = u64::take(input, version)?;
        (0..len).filter_map(|_| T::take_known(input, version).transpose()).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        self.is_some().put(out, version);
        self.iter().for_each(|value| value.put(out, version));
    }

    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        bool::take(input, version)?.then(|| T::take(input, version)).transpose()
    }
}

impl<T: Wire> Wire for Box<T> {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        T::put(self, out, version);
    }

    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        T::take(input, version).map(Box::new)
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        self.0.put(out, version);
        self.1.put(out, version);
    }

    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        Ok((A::take(input, version)?, B::take(input, version)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Version::{V1, V2};

    /// A record and its messages, as one release knows them.
    mod earlier {
        use super::*;

        #[derive(Debug, PartialEq)]
        pub(super) struct Item {
            pub(super) size: u32,
        }

        #[derive(Debug, PartialEq)]
        pub(super) enum Note {
            Item(Item, u8),
            Wish { count: u32 },
        }

        record!(Item { size } + {});
        messages!(Note { 0: Item(item, after), } + { 1: Wish { count }, });
    }

    /// The same, after a later release has added a field to each and a message.
    mod later {
        use super::*;

        #[derive(Debug, PartialEq)]
        pub(super) struct Item {
            pub(super) size: u32,
            pub(super) zone: String,
        }

        #[derive(Debug, PartialEq)]
        pub(super) enum Note {
            Item(Item, u8),
            Wish { count: u32, urgent: bool },
            Revoke { node: u64 },
        }

        record!(Item { size } + { 1: zone });
        messages!(Note { 0: Item(item, after), } + { 1: Wish { count } + { 1: urgent }, 2: Revoke { node }, });
    }

    fn later_notes(zone: &str, urgent: bool) -> Vec<later::Note> {
        let item = later::Item { size: 300, zone: zone.into() };
        vec![later::Note::Item(item, 7), later::Note::Wish { count: 2, urgent }]
    }

    fn earlier_notes() -> Vec<earlier::Note> {
        vec![earlier::Note::Item(earlier::Item { size: 300 }, 7), earlier::Note::Wish { count: 2 }]
    }

    #[test]
    fn an_earlier_release_skips_what_a_later_one_added() {
        let mut notes = later_notes("rack", true);
        notes.insert(0, later::Note::Revoke { node: u64::MAX });
        let bytes = notes.encode(V2).unwrap();
        assert_eq!(Wire::decode(&bytes, V2), Ok(Some(earlier_notes())));
        assert_eq!(earlier::Note::decode(&notes[0].encode(V2).unwrap(), V2), Ok(None));
        assert_eq!(Wire::decode(&bytes, V2), Ok(Some(notes)));
    }

    #[test]
    fn a_later_release_fills_in_defaults_and_does_not_send_them() {
        let bytes = earlier_notes().encode(V2).unwrap();
        assert_eq!(Wire::decode(&bytes, V2), Ok(Some(later_notes("", false))));
        assert_eq!(later_notes("", false).encode(V2), Some(bytes));
    }

    #[test]
    fn version_1_has_neither_extensions_nor_later_messages() {
        let notes = later_notes("rack", true);
        assert_eq!(notes.encode(V1).unwrap(), [1, 0, 251, 44, 1, 7]);
        assert_eq!(notes[1].encode(V1), None);
        assert!(later::Note::decode(&notes[1].encode(V2).unwrap(), V1).is_err());
    }

    #[test]
    fn false_lengths_are_errors() {
        let bytes = later_notes("rack", true).encode(V2).unwrap();
        for len in 0..bytes.len() {
            assert!(Vec::<later::Note>::decode(&bytes[..len], V2).is_err(), "{len} bytes");
        }
        let huge = codec::encode(&u64::MAX);
        assert!(Vec::<later::Note>::decode(&huge, V2).is_err());
        assert!(later::Note::decode(&[&[9], &huge[..]].concat(), V2).is_err());
        assert_eq!(later::Item::decode(&[5, 1, 1, 2, 0, 0], V2), Err(DecodeError::Trailing(1)));
    }
}
