//! How a transfer is received.

/// What a peer's flags and its part in a transfer ask of the disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Options {
    /// Replace a target that differs, reusing what it holds.
    pub overwrite: bool,
    /// Apply the owners, setuid and setgid bits and extended attributes of an outline that has them.
    pub archive: bool,
    /// Read every file of the target, instead of trusting its stamp.
    pub checksum: bool,
    /// What the peer is to get out of the transfer.
    pub role: Role,
}

/// What a peer is to get out of a transfer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    /// A copy, for which space is checked and reserved.
    #[default]
    Receiver,
    /// A copy only if what it relays comes to be everything. It reserves nothing.
    Helper,
    /// No copy. It ignores the target, reserves nothing and never publishes.
    Relay,
}
