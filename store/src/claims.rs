//! Which download, within this process, may touch each transfer's partial data.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, Weak},
};

use ratecast_proto::ContentId;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Receiving,
    Published,
    /// Discarded, failed while publishing, or replaced by a later download of the same content.
    Closed,
}

/// The right to one transfer's partial data. Writers of blocks share it, and a change of phase excludes them.
#[derive(Debug, Default)]
pub(crate) struct Claim(RwLock<Phase>);

impl Claim {
    pub(crate) fn shared(&self) -> RwLockReadGuard<'_, Phase> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn exclusive(&self) -> RwLockWriteGuard<'_, Phase> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_live(&self) -> bool {
        !self.0.try_read().is_ok_and(|phase| *phase != Phase::Receiving)
    }
}

/// The latest claim on each transfer. A new claim is held exclusively when it is entered here.
#[derive(Debug, Default)]
pub(crate) struct Claims(Mutex<BTreeMap<ContentId, Weak<Claim>>>);

impl Claims {
    /// Gives `id` to `claim`, after waiting for the calls that an earlier holder is making.
    pub(crate) fn take_over(&self, id: ContentId, claim: &Arc<Claim>) {
        let earlier = self.held().insert(id, Arc::downgrade(claim));
        if let Some(earlier) = earlier.and_then(|earlier| earlier.upgrade()) {
            let mut phase = earlier.exclusive();
            if *phase == Phase::Receiving {
                *phase = Phase::Closed;
            }
        }
    }

    /// Gives `id` to `claim` unless it is being received.
    pub(crate) fn take_idle(&self, id: ContentId, claim: &Arc<Claim>) -> bool {
        let mut held = self.held();
        let idle = !held.get(&id).and_then(Weak::upgrade).is_some_and(|earlier| earlier.is_live());
        if idle {
            held.insert(id, Arc::downgrade(claim));
        }
        idle
    }

    fn held(&self) -> MutexGuard<'_, BTreeMap<ContentId, Weak<Claim>>> {
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.retain(|_, claim| claim.strong_count() > 0);
        held
    }
}
