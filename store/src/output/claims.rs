//! Which thread, within this process, may change what belongs to a name.
//!
//! A name's partial folders, its record and its target are created, renamed and removed only during that name's
//! [`Turn`]. Writing blocks into a partial folder takes no turn, only a [`Claim`] that a turn gave out. A
//! thread that needs both takes the turn first.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, Weak},
};

use super::Area;

/// Stands for a transfer's name in the state folder, where the name itself could be too long.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tag(u64);

impl Tag {
    pub(crate) fn of(name: &[u8]) -> Self {
        let hash = blake3::hash(name);
        Self(u64::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at])))
    }

    /// The tag that `text` starts with.
    pub(crate) fn starting(text: &[u8]) -> Option<Self> {
        u64::from_str_radix(str::from_utf8(text.get(..16)?).ok()?, 16).ok().map(Self)
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Receiving,
    Published,
    /// Discarded, failed while publishing, or replaced by a later download of the same content.
    Closed,
}

/// The right to write into one partial folder. Writers share it, and a change of phase excludes them.
#[derive(Debug, Default)]
pub(crate) struct Claim(RwLock<Phase>);

impl Claim {
    pub(crate) fn shared(&self) -> RwLockReadGuard<'_, Phase> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// The phase changes only during the name's turn.
    pub(crate) fn exclusive(&self, _: &Turn<'_>) -> RwLockWriteGuard<'_, Phase> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Turns {
    state: Mutex<State>,
    ended: Condvar,
}

#[derive(Debug, Default)]
struct State {
    taken: BTreeSet<Tag>,
    /// The latest claim on each partial folder and pack.
    claims: BTreeMap<(Area, String), Weak<Claim>>,
}

/// The sole right to a name, until it is dropped.
pub(crate) struct Turn<'a> {
    turns: &'a Turns,
    tag: Tag,
}

impl Turns {
    pub(crate) fn wait_for(&self, tag: Tag) -> Turn<'_> {
        let state = self.ended.wait_while(self.state(), |state| !state.taken.insert(tag));
        drop(state);
        Turn { turns: self, tag }
    }

    /// The turn of `tag`, unless another thread has it.
    pub(crate) fn try_take(&self, tag: Tag) -> Option<Turn<'_>> {
        let free = self.state().taken.insert(tag);
        free.then(|| Turn { turns: self, tag })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Turn<'_> {
    pub(crate) fn tag(&self) -> Tag {
        self.tag
    }

    /// Claims the folder `name` of `area`. An earlier claim is closed, once the calls that it is making have ended.
    pub(crate) fn claim(&self, area: Area, name: &str) -> Arc<Claim> {
        if let Some(earlier) = self.holder(area, name) {
            let mut phase = earlier.exclusive(self);
            if *phase == Phase::Receiving {
                *phase = Phase::Closed;
            }
        }
        let claim = Arc::new(Claim::default());
        let mut state = self.turns.state();
        state.claims.retain(|_, claim| claim.strong_count() > 0);
        state.claims.insert((area, name.into()), Arc::downgrade(&claim));
        claim
    }

    /// Whether a download is writing into the folder `name` of `area`, or may yet.
    pub(crate) fn is_receiving(&self, area: Area, name: &str) -> bool {
        self.holder(area, name).is_some_and(|claim| *claim.shared() == Phase::Receiving)
    }

    fn holder(&self, area: Area, name: &str) -> Option<Arc<Claim>> {
        self.turns.state().claims.get(&(area, name.into())).and_then(Weak::upgrade)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.state().taken.remove(&self.tag);
        self.turns.ended.notify_all();
    }
}
