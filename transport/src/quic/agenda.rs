//! The queue of connections that the driver has to look at.

use std::{collections::VecDeque, sync::Mutex, task::Waker};

use quinn_proto::ConnectionHandle;

use super::lock;

/// The connections that may have something to send, in order.
///
/// A handle may be stale by the time that it is taken, or even another connection's. Looking at a connection that
/// has nothing to send does no harm.
#[derive(Default)]
pub(super) struct Agenda(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    connections: VecDeque<ConnectionHandle>,
    driver: Option<Waker>,
}

impl Agenda {
    pub(super) fn add(&self, connection: ConnectionHandle) {
        let inner = &mut *lock(&self.0);
        inner.connections.push_back(connection);
        inner.driver.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn wake_driver(&self) {
        lock(&self.0).driver.take().into_iter().for_each(Waker::wake);
    }

    /// Says that the driver is running, so that additions need not wake it.
    pub(super) fn begin_turn(&self) {
        lock(&self.0).driver = None;
    }

    pub(super) fn next(&self) -> Option<ConnectionHandle> {
        lock(&self.0).connections.pop_front()
    }

    /// Returns whether it is empty. If so, the next addition wakes `driver`.
    pub(super) fn await_more(&self, driver: &Waker) -> bool {
        let inner = &mut *lock(&self.0);
        inner.driver = Some(driver.clone());
        inner.connections.is_empty()
    }
}
