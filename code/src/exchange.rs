//! The messages and the cryptography of redeeming a code.
//!
//! ```text
//! receiver                          sender
//!    Offer (label, SPAKE2's A)  ──▶
//!                               ◀──  Answer (SPAKE2's B), or OtherLabel
//!    Proof                      ──▶
//!                               ◀──  Granted (proof, ticket), Wrong or Closed
//! ```
//!
//! The receiver proves itself first, so the sender gets to count every guess. The public keys of the TLS connection
//! are SPAKE2's identities. Someone who relays between two connections therefore fails both proofs, and once they
//! hold, the connection is fit to carry the ticket.

use bytes::Bytes;
use ratecast_transport::{PublicKey, quic::ChannelError};
use ratecast_wire::codec;
use serde::{Deserialize, Serialize};
use spake2::{Ed25519Group, Identity, Password, Spake2};

use crate::Code;

/// Room for a ticket with the most addresses.
pub(crate) const MAX_MESSAGE_LEN: usize = 8192;

/// The format's version is in [`ratecast_transport::NO_TICKET`], which opens the connection.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Message {
    Offer { label: u16, share: Vec<u8> },
    Answer { share: Vec<u8> },
    OtherLabel,
    Proof([u8; 32]),
    Granted { proof: [u8; 32], ticket: String },
    Wrong { left: u32 },
    Closed,
}

impl Message {
    pub(crate) fn encode(&self) -> Bytes {
        codec::encode(self).into()
    }

    pub(crate) fn decode(bytes: Bytes) -> Result<Self, ChannelError> {
        Ok(codec::decode(&bytes)?)
    }
}

pub(crate) fn out_of_turn() -> ChannelError {
    ChannelError::Malformed("a message out of turn".into())
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Side {
    Receiver,
    Sender,
}

/// The keys that the two ends of a connection have proved to hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ends {
    pub(crate) receiver: PublicKey,
    pub(crate) sender: PublicKey,
}

/// One side's half of SPAKE2.
pub(crate) struct Exchange(Spake2<Ed25519Group>);

/// A key that both sides have if they began with the same code and the same ends.
pub(crate) struct SharedKey(Vec<u8>);

impl Exchange {
    /// Returns the share for the other side too.
    pub(crate) fn start(side: Side, code: &Code, ends: Ends) -> (Self, Vec<u8>) {
        let start = match side {
            Side::Receiver => Spake2::start_a,
            Side::Sender => Spake2::start_b,
        };
        let (state, share) = start(
            &Password::new(code.secret()),
            &Identity::new(&ends.receiver.0),
            &Identity::new(&ends.sender.0),
        );
        (Self(state), share)
    }

    pub(crate) fn finish(self, other_share: &[u8]) -> Result<SharedKey, ChannelError> {
        self.0.finish(other_share).map(SharedKey).map_err(|error| ChannelError::Malformed(error.to_string()))
    }
}

impl SharedKey {
    pub(crate) fn proof(&self, side: Side) -> [u8; 32] {
        let context = match side {
            Side::Receiver => "ratecast code 1 receiver's proof",
            Side::Sender => "ratecast code 1 sender's proof",
        };
        blake3::derive_key(context, &self.0)
    }

    pub(crate) fn confirms(&self, side: Side, proof: [u8; 32]) -> bool {
        // Hashes compare in constant time.
        blake3::Hash::from(self.proof(side)) == proof
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENDS: Ends = Ends { receiver: PublicKey([1; 32]), sender: PublicKey([2; 32]) };
    const CODE: &str = "482-m2q-x9f";

    /// Whether the sender accepts the receiver's proof, and the reverse.
    fn accepted(typed: &str, ends: Ends) -> [bool; 2] {
        let (receiver, offer) = Exchange::start(Side::Receiver, &typed.parse().unwrap(), ends);
        let (sender, answer) = Exchange::start(Side::Sender, &CODE.parse().unwrap(), ENDS);
        let (receiver, sender) = (receiver.finish(&answer).unwrap(), sender.finish(&offer).unwrap());
        assert!(!receiver.confirms(Side::Sender, receiver.proof(Side::Receiver)), "an echo is no proof");
        [
            sender.confirms(Side::Receiver, receiver.proof(Side::Receiver)),
            receiver.confirms(Side::Sender, sender.proof(Side::Sender)),
        ]
    }

    #[test]
    fn proofs_hold_only_for_the_same_code_on_the_same_connection() {
        assert_eq!(accepted(CODE, ENDS), [true; 2]);
        assert_eq!(accepted("482-m2q-x9g", ENDS), [false; 2]);
        assert_eq!(accepted(CODE, Ends { sender: PublicKey([3; 32]), ..ENDS }), [false; 2]);
        assert_eq!(accepted(CODE, Ends { receiver: PublicKey([3; 32]), ..ENDS }), [false; 2]);
    }

    #[test]
    fn a_malformed_share_is_an_error() {
        for share in [&[][..], &[b'A'; 33], &[b'B'; 5]] {
            assert!(Exchange::start(Side::Receiver, &CODE.parse().unwrap(), ENDS).0.finish(share).is_err());
        }
    }

    #[test]
    fn version_1_messages_keep_their_bytes() {
        for (message, bytes) in [
            (Message::Offer { label: 482, share: vec![7] }, vec![0, 251, 226, 1, 1, 7]),
            (Message::Answer { share: vec![8] }, vec![1, 1, 8]),
            (Message::OtherLabel, vec![2]),
            (Message::Proof([3; 32]), vec![3; 33]),
            (Message::Granted { proof: [4; 32], ticket: "rc".into() }, [&[4; 33][..], b"\x02rc"].concat()),
            (Message::Wrong { left: 9 }, vec![5, 9]),
            (Message::Closed, vec![6]),
        ] {
            assert_eq!(message.encode(), bytes);
            assert_eq!(Message::decode(bytes.into()), Ok(message));
        }
    }
}
