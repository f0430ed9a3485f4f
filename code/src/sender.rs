//! The sender's side: gives the ticket to callers that know the code.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use ratecast_transport::{
    Ticket,
    quic::{Channel, ChannelError},
};
use tokio::{
    sync::{Mutex, mpsc},
    task::JoinSet,
    time::timeout,
};

use crate::{
    Code,
    exchange::{Ends, Exchange, MAX_MESSAGE_LEN, Message, SharedKey, Side, out_of_turn},
    guesses::{Guesses, Verdict},
};

/// How long a caller may take over its two messages, and over reading the verdict.
const CALLER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CALLERS: usize = 256;

/// Someone has tried a wrong code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WrongGuess {
    /// Where from.
    pub from: IpAddr,
    /// How many more wrong guesses the code survives. At 0 it is dead.
    pub left: u32,
}

struct Desk<F> {
    code: Code,
    ticket: Ticket,
    guesses: Mutex<Guesses>,
    on_wrong_guess: F,
}

/// Answers `callers`, which have connected to the coordinator of `ticket` without it, until no more can come.
pub async fn serve(
    code: Code,
    ticket: Ticket,
    mut callers: mpsc::Receiver<Channel>,
    on_wrong_guess: impl Fn(WrongGuess) + Send + Sync + 'static,
) {
    let desk = Arc::new(Desk { code, ticket, guesses: Mutex::default(), on_wrong_guess });
    let mut conversations = JoinSet::new();
    loop {
        tokio::select! {
            caller = callers.recv(), if conversations.len() < MAX_CALLERS => {
                let (Some(channel), desk) = (caller, desk.clone()) else { return };
                conversations.spawn(async move {
                    let from = channel.connection.remote_address();
                    if let Err(error) = desk.converse(channel).await {
                        tracing::debug!("no code came from {from}: {error}");
                    }
                });
            }
            Some(_) = conversations.join_next() => {}
        }
    }
}

impl<F: Fn(WrongGuess)> Desk<F> {
    async fn converse(&self, mut channel: Channel) -> Result<(), ChannelError> {
        let guess = timeout(CALLER_TIMEOUT, self.take_guess(&mut channel)).await;
        if let Some((key, proof)) = guess.unwrap_or(Err(ChannelError::Silent))? {
            let verdict = self.judge(&key, proof, channel.connection.remote_address().ip()).await;
            channel.writer.write(&verdict.encode()).await?;
        }
        timeout(CALLER_TIMEOUT, channel.writer.finish()).await.map_err(|_| ChannelError::Silent)
    }

    /// The key and the caller's proof of it, unless the caller is looking for another sender.
    async fn take_guess(&self, channel: &mut Channel) -> Result<Option<(SharedKey, [u8; 32])>, ChannelError> {
        let Message::Offer { label, share } = Message::decode(channel.reader.read(MAX_MESSAGE_LEN).await?)?
        else {
            return Err(out_of_turn());
        };
        if label != self.code.label() {
            return channel.write_opening(&Message::OtherLabel.encode()).await.map(|()| None);
        }
        let ends = Ends { receiver: channel.connection.remote_key(), sender: self.ticket.coordinator };
        let (exchange, own_share) = Exchange::start(Side::Sender, &self.code, ends);
        let key = exchange.finish(&share)?;
        channel.write_opening(&Message::Answer { share: own_share }.encode()).await?;
        match Message::decode(channel.reader.read(MAX_MESSAGE_LEN).await?)? {
            Message::Proof(proof) => Ok(Some((key, proof))),
            _ => Err(out_of_turn()),
        }
    }

    /// Callers are judged one at a time, in the order in which they came.
    async fn judge(&self, key: &SharedKey, proof: [u8; 32], from: IpAddr) -> Message {
        let mut guesses = self.guesses.lock().await;
        loop {
            match guesses.judge(Instant::now(), || key.confirms(Side::Receiver, proof)) {
                Verdict::NotBefore(at) => tokio::time::sleep_until(at.into()).await,
                Verdict::Right => {
                    return Message::Granted {
                        proof: key.proof(Side::Sender),
                        ticket: self.ticket.to_string(),
                    };
                }
                Verdict::Wrong { left } => {
                    (self.on_wrong_guess)(WrongGuess { from, left });
                    return Message::Wrong { left };
                }
                Verdict::Closed => return Message::Closed,
            }
        }
    }
}
