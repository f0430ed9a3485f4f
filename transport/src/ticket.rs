//! Tickets, and the coordinator's keys that they come from.

use std::{fmt, path::Path, str::FromStr};

use data_encoding::BASE32_NOPAD;
use ratecast_wire::{
    codec,
    control::{MAX_ADDRESSES, Secret},
};
use serde::{Deserialize, Serialize};

use crate::{
    Identity, KeyError, PublicKey,
    address::Address,
    identity::{random, read_tagged, write_tagged},
    pasted,
};

/// Starts a ticket, and is followed by the format's version.
const TICKET_PREFIX: &str = "rc";
const TICKET_VERSION: char = '1';
const CHECKSUM_LEN: usize = 3;
/// More base32 than a ticket with the most addresses, each with the longest name, has.
const MAX_BODY_LEN: usize = 7000;
/// Starts the coordinator's key file. The digit is the format's version.
const AUTHORITY_TAG: &[u8] = b"ratecast coordinator keys 1\n";

/// What a caller presents in place of a ticket's secret when it has only a short code. It proves no role. The digit
/// is the version of the exchange that follows.
pub const NO_TICKET: Secret = Secret(*b"ratecast code v1");
/// Ends the plain secret of a `send` that is its own coordinator, so that a receiver can tell before it has an
/// answer. A released node sees an ordinary secret.
const ONE_OFF_MARK: [u8; 2] = *b"1x";

/// What a ticket allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Receiving and relaying.
    Plain,
    /// Also publishing, cancelling and changing others' settings.
    Publish,
}

/// All that a node needs to find a coordinator, recognise it and be admitted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    /// The coordinator's key.
    pub coordinator: PublicKey,
    /// What the secret is for. The coordinator goes by the secret alone.
    pub role: Role,
    /// Proves the role.
    pub secret: Secret,
    /// Where the coordinator listens.
    pub addresses: Vec<Address>,
}

/// Text that is not a ticket. No message repeats the text, which may be most of a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TicketError {
    /// It does not start as one.
    #[error(
        "this is not a ticket: a ticket starts with `rc1`, and `ratecast ticket` or `ratecast send` prints one"
    )]
    NotATicket,
    /// It has another format version.
    #[error("this ticket is from a newer ratecast: upgrade this one")]
    Newer,
    /// Its checksum fails.
    #[error("this ticket is cut short or mistyped: copy the whole of it again")]
    Damaged,
    /// It holds tickets that differ.
    #[error("this holds more than one ticket: give only the one to use")]
    Several,
}

impl Ticket {
    /// Whether it leads to a `send` that is its own coordinator.
    pub fn is_one_off(&self) -> bool {
        self.secret.0.ends_with(&ONE_OFF_MARK)
    }

    /// What a node binds unless told otherwise: loopback if that is all the coordinator is on, else everything.
    pub fn default_listen(&self) -> Address {
        let loopback = |address: &Address| matches!(address, Address::Ip(ip) if ip.ip().is_loopback());
        match self.addresses.first() {
            Some(Address::Ip(first)) if self.addresses.iter().all(loopback) => {
                Address::Ip((first.ip(), 0).into())
            }
            _ => Address::ANY,
        }
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = codec::encode(self);
        bytes.extend(checksum(&bytes));
        write!(f, "{TICKET_PREFIX}{TICKET_VERSION}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }
}

impl FromStr for Ticket {
    type Err = TicketError;

    /// Finds the ticket in `text`, in either case, however it is wrapped and whatever surrounds it.
    fn from_str(text: &str) -> Result<Self, TicketError> {
        let find = |text: &str| {
            pasted::bodies(text).iter().filter_map(|body| decode_start(body)).collect::<Vec<_>>()
        };
        // An environment file may keep an old ticket in a comment.
        let uncommented: String =
            text.split_inclusive(['\n', '\r']).filter(|line| !line.trim_start().starts_with('#')).collect();
        let mut found = find(&uncommented);
        if found.is_empty() && pasted::start_of_ticket(&uncommented).is_none() {
            found = find(text);
        }
        found.dedup();
        if found.len() > 1 {
            return Err(TicketError::Several);
        }
        found.pop().ok_or_else(|| {
            let start = text[pasted::start_of_ticket(text).unwrap_or(0)..].trim_start().to_ascii_lowercase();
            match start.strip_prefix(TICKET_PREFIX).and_then(|rest| rest.chars().next()) {
                Some(TICKET_VERSION) => TicketError::Damaged,
                Some('2'..='9') => TicketError::Newer,
                _ => TicketError::NotATicket,
            }
        })
    }
}

/// The ticket that the base32 `body` starts with.
fn decode_start(body: &str) -> Option<Ticket> {
    // Padding with zero bits lets all of it be decoded at once, wherever the ticket ends.
    let mut padded = body.as_bytes()[..body.len().min(MAX_BODY_LEN)].to_vec();
    padded.resize(padded.len().next_multiple_of(8), b'A');
    let bytes = BASE32_NOPAD.decode(&padded).ok()?;
    (0..=bytes.len()).find_map(|len| {
        let (encoded, sum) = bytes[..len].split_last_chunk::<CHECKSUM_LEN>()?;
        let ticket: Ticket = codec::decode(encoded).ok()?;
        let is_whole = checksum(encoded) == *sum && body.starts_with(&BASE32_NOPAD.encode(&bytes[..len]));
        (is_whole && (1..=MAX_ADDRESSES).contains(&ticket.addresses.len())).then_some(ticket)
    })
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// A coordinator's key, the secret of each role, and where it last listened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    /// The coordinator's key.
    pub identity: Identity,
    plain: Secret,
    publish: Secret,
    /// The addresses that go into tickets.
    pub addresses: Vec<Address>,
}

impl Authority {
    /// New keys, with no address yet.
    pub fn generate() -> Self {
        let unmarked = || loop {
            let bytes = random();
            if !bytes.ends_with(&ONE_OFF_MARK) {
                break Secret(bytes);
            }
        };
        Self { identity: Identity::generate(), plain: unmarked(), publish: unmarked(), addresses: Vec::new() }
    }

    /// New keys whose plain ticket [is one-off](Ticket::is_one_off).
    pub fn generate_one_off() -> Self {
        let mut authority = Self::generate();
        authority.plain.0.split_last_chunk_mut().into_iter().for_each(|(_, end)| *end = ONE_OFF_MARK);
        authority
    }

    /// The keys in the file at `path`, if it exists.
    pub fn load(path: &Path) -> Result<Option<Self>, KeyError> {
        read_tagged(path, AUTHORITY_TAG)
    }

    /// Writes the keys to `path`, for its owner alone to read.
    pub fn save(&self, path: &Path) -> Result<(), KeyError> {
        write_tagged(path, AUTHORITY_TAG, self)
    }

    /// A ticket for `role`.
    pub fn ticket(&self, role: Role) -> Ticket {
        Ticket {
            coordinator: self.identity.public_key(),
            role,
            secret: self.secret(role).clone(),
            addresses: self.addresses.iter().take(MAX_ADDRESSES).cloned().collect(),
        }
    }

    /// Gives `role` a new secret, which ends its earlier tickets.
    pub fn replace_secret(&mut self, role: Role) {
        match role {
            Role::Plain => self.plain = Secret(random()),
            Role::Publish => self.publish = Secret(random()),
        }
    }

    /// The role that `secret` proves.
    pub fn role_of(&self, secret: &Secret) -> Option<Role> {
        // Hashes compare in constant time.
        let presented = blake3::hash(&secret.0);
        [Role::Plain, Role::Publish].into_iter().find(|&role| blake3::hash(&self.secret(role).0) == presented)
    }

    fn secret(&self, role: Role) -> &Secret {
        match role {
            Role::Plain => &self.plain,
            Role::Publish => &self.publish,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const VERSION_1_KEYS: &[u8] = b"ratecast coordinator keys 1\n0123456789abcdef0123456789abcdef\
        plain-plain-plaipublish-publish-\x02\x00\x00\x7f\x00\x00\x01\xfb\xe8\x1c\x01\x09localhost\xfb\xe8\x1c";
    const VERSION_1_TICKET: &str = "rc1eo6fjejmdzxjfrfinas4qz7cp764kvn77pkcityxujvl777oszoqa4dmmfuw4llqnrqws3rnobwgc2icaaah6aaaah56qhabbfwg6y3bnrug643u7puby736fy";

    fn authority() -> Authority {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("keys"), VERSION_1_KEYS).unwrap();
        Authority::load(&folder.path().join("keys")).unwrap().unwrap()
    }

    #[test]
    fn version_1_keys_and_tickets_open() {
        let ticket = authority().ticket(Role::Plain);
        assert_eq!(ticket.to_string(), VERSION_1_TICKET);
        assert_eq!(VERSION_1_TICKET.parse(), Ok(ticket.clone()));
        assert_eq!(ticket.addresses, ["127.0.0.1:7400".parse().unwrap(), "localhost:7400".parse().unwrap()]);
    }

    #[test]
    fn each_secret_proves_its_own_role() {
        let authority = authority();
        for role in [Role::Plain, Role::Publish] {
            assert_eq!(authority.role_of(&authority.ticket(role).secret), Some(role));
        }
        assert_eq!(authority.role_of(&Authority::generate().ticket(Role::Publish).secret), None);
    }

    #[test]
    fn a_ticket_shows_whether_it_is_one_off() {
        let printed = Authority { addresses: authority().addresses, ..Authority::generate_one_off() };
        assert!(printed.ticket(Role::Plain).to_string().parse::<Ticket>().unwrap().is_one_off());
        assert!(!Authority::generate().ticket(Role::Plain).is_one_off());
        assert_eq!(printed.role_of(&NO_TICKET), None);
    }

    #[test]
    fn copying_may_wrap_a_ticket_or_change_its_case() {
        let (head, tail) = VERSION_1_TICKET.split_at(VERSION_1_TICKET.len() / 2);
        let copied = format!("\u{feff} {}\r\n{tail}\n", head.to_uppercase());
        assert_eq!(copied.parse::<Ticket>(), VERSION_1_TICKET.parse());
    }

    #[test]
    fn a_ticket_is_found_in_whatever_surrounds_it() {
        let (head, tail) = VERSION_1_TICKET.split_at(61);
        let other = authority().ticket(Role::Publish).to_string();
        for form in [
            "$ ratecast recv HEADTAIL --out src1",
            "`HEADTAIL`.",
            "```sh\nHEADTAIL\n``` thanks",
            "“HEAD\u{200b}\u{ad}TAIL”",
            "export RATECAST_TICKET='HEADTAIL' # for rc1",
            "# RATECAST_TICKET=OTHER\r\nRATECAST_TICKET=HEADTAIL\r\n",
            "# ratecast recv HEADTAIL",
            "> HEAD\n> TAIL",
            "HEAD\\\nTAIL",
            "HEAD=\r\nTAIL",
            "\x1b[200~\x1b[1mHEAD\x1b[0m\n\x1b[1mTAIL\x1b[201~",
            r#"{"event":"ticket","ticket":"HEAD\nTAIL\n"}"#,
            "HEADTAIL HEADTAIL",
        ] {
            let text = form.replace("HEAD", head).replace("TAIL", tail).replace("OTHER", &other);
            assert_eq!(text.parse(), Ok(authority().ticket(Role::Plain)), "{form}");
        }
        assert_eq!(format!("{other}\n{VERSION_1_TICKET}").parse::<Ticket>(), Err(TicketError::Several));
        assert_eq!(format!("# {other}\nTICKET={head}").parse::<Ticket>(), Err(TicketError::Damaged));
    }

    #[test]
    fn every_cut_and_every_typo_is_noticed() {
        for at in 3..VERSION_1_TICKET.len() {
            let (head, tail) = VERSION_1_TICKET.split_at(at);
            assert_eq!(head.parse::<Ticket>(), Err(TicketError::Damaged));
            let typo = if tail.starts_with('a') { 'q' } else { 'a' };
            assert_eq!(format!("{head}{typo}{}", &tail[1..]).parse::<Ticket>(), Err(TicketError::Damaged));
        }
        assert_eq!("rc2abc".parse::<Ticket>(), Err(TicketError::Newer));
        assert_eq!("./file".parse::<Ticket>(), Err(TicketError::NotATicket));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_body_with_a_right_checksum_is_refused_or_prints_back(at in 0usize..70, noise: Vec<u8>) {
            let mut bytes = codec::encode(&authority().ticket(Role::Publish));
            bytes.splice(at..(at + noise.len().min(2)).min(bytes.len()), noise.into_iter().take(2));
            bytes.extend(checksum(&bytes));
            if let Ok(ticket) = format!("rc1{}", BASE32_NOPAD.encode(&bytes)).parse::<Ticket>() {
                prop_assert_eq!(ticket.to_string().parse(), Ok(ticket));
            }
        }
    }
}
