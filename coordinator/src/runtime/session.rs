//! The connection to one node.

use std::time::Duration;

use ratecast_transport::quic::{Channel, ChannelError, Connection, Incoming};
use ratecast_wire::control::{Hello, MAX_REQUEST_LEN, ToNode, Welcome};
use tokio::sync::{mpsc, oneshot};

use super::{Input, recorder::Receipt};

/// Messages that may wait for one node. A node that falls further behind is disconnected, and joins again.
const QUEUE_LEN: usize = 512;
/// The longest that a welcome waits for the disk.
const WELCOME_PATIENCE: Duration = Duration::from_secs(3);

/// A node that has said hello.
pub(super) struct Applicant {
    pub(super) channel: Channel,
    pub(super) hello: Hello,
}

/// An admitted node. Dropping this closes the connection once what is queued has arrived.
pub(super) struct Session {
    /// Tells this connection's inputs from those of an earlier one of the same node.
    pub(super) serial: u64,
    pub(super) connection: Connection,
    queue: mpsc::Sender<(ToNode, Option<Receipt>)>,
}

pub(super) async fn greet(incoming: Incoming, inputs: mpsc::Sender<Input>) {
    let address = incoming.remote_address();
    match incoming.open().await {
        Ok((channel, hello)) => {
            drop(inputs.send(Input::Applied(Box::new(Applicant { channel, hello }))).await)
        }
        // A caller that tries several addresses drops all but one of its connections.
        Err(ChannelError::Closed | ChannelError::Silent | ChannelError::Lost(_)) => {}
        Err(error) => tracing::warn!("no admission for {address}: {error}"),
    }
}

impl Session {
    /// The session, and the task that serves it. The welcome waits for `receipt`, if one is sent.
    pub(super) fn start(
        mut channel: Channel,
        welcome: Welcome,
        receipt: oneshot::Receiver<Receipt>,
        serial: u64,
        inputs: mpsc::Sender<Input>,
    ) -> (Self, impl Future<Output = ()>) {
        let (queue, mut queued) = mpsc::channel(QUEUE_LEN);
        let session = Self { serial, connection: channel.connection.clone(), queue };
        let task = async move {
            let id = channel.connection.remote_key().id();
            if let Ok(receipt) = receipt.await {
                // A peer is served even if it cannot be remembered, or not before it would give up on its welcome.
                let _ = tokio::time::timeout(WELCOME_PATIENCE, receipt.wait()).await;
            }
            let opened = channel.write_opening(&welcome).await;
            let Channel { connection, mut reader, mut writer } = channel;
            let read = async {
                loop {
                    let message = reader.read(MAX_REQUEST_LEN).await?;
                    // The coordinator may be stopping, and the last messages to the node still go out.
                    let _ = inputs.send(Input::Message(id, serial, Box::new(message))).await;
                }
            };
            let write = async {
                opened?;
                while let Some((mut message, receipt)) = queued.recv().await {
                    if let Some(receipt) = receipt
                        && let Err(error) = receipt.wait().await
                        && promises_to_last(&message)
                    {
                        let reason =
                            format!("it is done, but a restart would undo it: the coordinator {error}");
                        message = ToNode::Answer(Err(reason));
                    }
                    writer.write(&message).await?;
                }
                writer.finish().await;
                Ok(())
            };
            let ended: Result<(), ChannelError> =
                tokio::select! { ended = read => ended, ended = write => ended };
            let error = ended.err().unwrap_or(ChannelError::Closed);
            if let ChannelError::Malformed(_) = error {
                tracing::warn!("disconnected {}: {error}", connection.remote_address());
            }
            connection.close_for(&error);
            let _ = inputs.send(Input::Closed(id, serial)).await;
        };
        (session, task)
    }

    /// If `message` acknowledges anything, it waits for `receipt`, and so does all that follows it.
    pub(super) fn send(&self, message: ToNode, receipt: Option<&Receipt>) {
        let receipt = receipt.filter(|_| acknowledges(&message)).cloned();
        if self.queue.try_send((message, receipt)).is_err() {
            self.connection.close();
        }
    }
}

/// Whether `message` tells a user of something that must outlast a kill from then on.
fn acknowledges(message: &ToNode) -> bool {
    match message {
        ToNode::Progress(_, status) => status.state.has_ended(),
        ToNode::Answer(_) | ToNode::Listing { .. } | ToNode::History { .. } => true,
        other => promises_to_last(other),
    }
}

/// Whether `message` would mislead if what it tells of were not on disk. A transfer's result is true either way.
fn promises_to_last(message: &ToNode) -> bool {
    matches!(message, ToNode::Forgotten { .. } | ToNode::Removed { .. } | ToNode::Revoked { .. })
}
