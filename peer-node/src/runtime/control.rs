//! Keeps a node connected to its coordinator.

use std::{net::SocketAddr, time::Duration};

use ratecast_transport::{
    JoinError, Ticket,
    address::{self, Address},
    join,
    quic::{Channel, ChannelError, Endpoint},
};
use ratecast_wire::control::{MAX_ADDRESSES, MAX_REPLY_LEN, Profile, Welcome};
use tokio::sync::mpsc;

use super::Input;

/// Messages that may wait for the coordinator.
const QUEUE_LEN: usize = 2048;
/// The least time between attempts, so that one that fails at once, as on a name that does not resolve, cannot spin.
const RETRY: Duration = Duration::from_secs(1);

pub(super) async fn stay_joined(
    endpoint: Endpoint,
    ticket: Ticket,
    mut profile: Profile,
    advertise: Vec<Address>,
    inputs: mpsc::Sender<Input>,
) {
    loop {
        let began = tokio::time::Instant::now();
        profile.addresses = own_addresses(endpoint.local_address(), &advertise).await;
        let error = match join(&endpoint, &ticket, profile.clone()).await {
            Ok((channel, welcome)) => JoinError::of(&ticket, converse(channel, welcome, &inputs).await),
            Err(error) => error,
        };
        let refused = error.is_permanent();
        if inputs.send(Input::Disconnected(error)).await.is_err() || refused {
            return;
        }
        tokio::time::sleep_until(began + RETRY).await;
    }
}

/// Looked up at every attempt, since a machine's addresses and what its names stand for can change.
async fn own_addresses(bound: SocketAddr, advertise: &[Address]) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for address in advertise {
        match address.clone().or_port(bound.port()).resolve().await {
            Ok(found) => addresses.extend(found),
            Err(error) => tracing::warn!("{error}"),
        }
    }
    addresses.truncate(MAX_ADDRESSES);
    if addresses.is_empty() { address::reachable_at(bound) } else { addresses }
}

async fn converse(channel: Channel, welcome: Welcome, inputs: &mpsc::Sender<Input>) -> ChannelError {
    let Channel { connection, mut reader, mut writer } = channel;
    let (queue, mut queued) = mpsc::channel(QUEUE_LEN);
    let _ = inputs.send(Input::Joined(welcome, queue)).await;
    let read = async {
        while inputs.send(Input::Control(reader.read(MAX_REPLY_LEN).await?)).await.is_ok() {}
        Ok(())
    };
    let write = async {
        while let Some(message) = queued.recv().await {
            // The reader finds the same fault, after it has passed on the coordinator's last messages.
            let _ = writer.write(&message).await;
        }
        Ok(())
    };
    let ended: Result<(), ChannelError> = tokio::select! { ended = read => ended, ended = write => ended };
    let error = ended.err().unwrap_or(ChannelError::Closed);
    connection.close_for(&error);
    error
}
