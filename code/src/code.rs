//! The code as people see it, such as `482-m2q-x9f`.

use std::{fmt, str::FromStr};

/// Crockford's base32, which leaves out the letters that are mistaken for digits.
const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const LABEL_LEN: usize = 3;
const SECRET_LEN: usize = 6;

/// Three public digits that tell the senders on one network apart, and 30 secret bits.
#[derive(Clone, PartialEq, Eq)]
pub struct Code {
    label: u16,
    /// Characters of the alphabet.
    secret: [u8; SECRET_LEN],
}

/// Text that is not a code. No message repeats the text, which may be most of a code.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotACode {
    /// It looks nothing like one.
    #[error("this is not a code")]
    Unlike,
    /// It starts like one and is about as long.
    #[error("this code is mistyped: a code is three digits and six more characters, such as 482-m2q-x9f")]
    Mistyped,
}

impl Code {
    /// The code that belongs to `seed`, which must be secret and random. The code reveals nothing about the seed.
    pub fn derive(seed: &[u8]) -> Self {
        let [low, high, rest @ ..] = blake3::derive_key("ratecast code 1", seed);
        Self {
            label: 100 + u16::from_le_bytes([low, high]) % 900,
            secret: std::array::from_fn(|at| ALPHABET[usize::from(rest[at]) % ALPHABET.len()]),
        }
    }

    pub(crate) fn label(&self) -> u16 {
        self.label
    }

    pub(crate) fn secret(&self) -> &[u8] {
        &self.secret
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, second) = self.secret.split_at(SECRET_LEN / 2);
        write!(f, "{:03}-{}-{}", self.label, first.escape_ascii(), second.escape_ascii())
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({:03}-…)", self.label)
    }
}

impl FromStr for Code {
    type Err = NotACode;

    /// Case, spacing and punctuation do not matter, and `o`, `i` and `l` count as the digits that they look like.
    fn from_str(text: &str) -> Result<Self, NotACode> {
        let fold = |character: char| match character.to_ascii_lowercase() {
            'o' => '0',
            'i' | 'l' => '1',
            other => other,
        };
        let typed = text.chars().filter(|character| character.is_alphanumeric());
        let digits = typed.clone().take(LABEL_LEN).filter(char::is_ascii_digit).count();
        let folded: Vec<char> = typed.map(fold).collect();
        if digits < LABEL_LEN - 1 || !(LABEL_LEN..=2 * (LABEL_LEN + SECRET_LEN)).contains(&folded.len()) {
            return Err(NotACode::Unlike);
        }
        let (label, secret) = folded.split_at(LABEL_LEN);
        let in_alphabet =
            |&character: &char| u8::try_from(character).ok().filter(|byte| ALPHABET.contains(byte));
        let secret: Option<Vec<u8>> = secret.iter().map(in_alphabet).collect();
        Ok(Self {
            label: label.iter().collect::<String>().parse().map_err(|_| NotACode::Mistyped)?,
            secret: secret.and_then(|secret| secret.try_into().ok()).ok_or(NotACode::Mistyped)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_reads_back_however_it_is_typed() {
        let code: Code = "410-m1q-x0f".parse().unwrap();
        assert_eq!(code.to_string(), "410-m1q-x0f");
        for typed in ["410M1QX0F", " 410 m1q\tx0f\n", "4 1 0 – m l q – x O f", "`41o-mIq-x0f`."] {
            assert_eq!(typed.parse(), Ok(code.clone()), "{typed}");
        }
        for seed in 0..=u8::MAX {
            let code = Code::derive(&[seed]);
            assert_eq!(code.to_string().parse(), Ok(code));
        }
    }

    #[test]
    fn a_slip_is_told_from_something_else() {
        for text in ["410-m1q-x0", "410-m1q-x0ff", "410-m1q-x0u", "41x-m1q-x0f", "410-m1q-x0é", "410"] {
            assert_eq!(text.parse::<Code>(), Err(NotACode::Mistyped), "{text}");
        }
        for text in ["", "41", "oilchange", "rc1abcdef", "./file", &"4".repeat(40)] {
            assert_eq!(text.parse::<Code>(), Err(NotACode::Unlike), "{text}");
        }
    }
}
