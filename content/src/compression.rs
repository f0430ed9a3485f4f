//! The user's choice of when to compress.

use std::{fmt, str::FromStr};

/// When the blocks of a pack are compressed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Compression {
    /// When the transfer ends sooner for it.
    #[default]
    Auto,
    /// Whenever that makes them smaller.
    Always,
    /// Not at all.
    Never,
}

impl Compression {
    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Always => "always",
            Self::Never => "never",
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Compression {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_named = |choice: &Self| choice.name().eq_ignore_ascii_case(text.trim());
        [Self::Auto, Self::Always, Self::Never]
            .into_iter()
            .find(is_named)
            .ok_or("expected auto, always or never")
    }
}
