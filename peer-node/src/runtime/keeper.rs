//! A standing peer's part in the coordinator's catalogue: saying what it holds, standing in, and deleting.

use std::time::{Duration, Instant};

use ratecast_store::{DeliveredCopy, OutputDir, StoreError};
use ratecast_wire::{
    ContentId,
    control::ToCoordinator,
    fleet::{COPIES_PER_MESSAGE, HeldCopy},
    text::printable,
};
use tokio::sync::mpsc;

use super::{Input, replace::Replace};

/// How often the output folder is looked at, for copies that have been deleted.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// With many copies or a slow disk, the pause is this many times as long as the look, which then costs 1%.
const PAUSE_FACTOR: u32 = 100;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The longest reason that is sent, in bytes.
const MAX_REASON_LEN: usize = 1000;

pub(super) struct Keeper {
    dir: OutputDir,
    replace: Replace,
    inputs: mpsc::Sender<Input>,
    /// Whether it has joined a coordinator that keeps a catalogue.
    is_wanted: bool,
    /// What that coordinator was last told, unless it may believe something else by now.
    told: Option<Vec<HeldCopy>>,
    look: Look,
}

#[derive(Clone, Copy)]
enum Look {
    Due(Instant),
    /// If it is `outdated`, a copy has arrived since it began.
    Running {
        since: Instant,
        outdated: bool,
    },
}

/// The result of work on the disk.
pub(super) enum Finished {
    Looked(Result<Vec<HeldCopy>, StoreError>),
    Opened { name: Vec<u8>, content: ContentId, result: Result<DeliveredCopy, StoreError> },
    Deleted { name: Vec<u8>, error: Option<String> },
}

/// What the node is to do about a [`Finished`].
pub(super) enum Action {
    Tell(Vec<ToCoordinator>),
    StandIn(DeliveredCopy),
}

impl Keeper {
    pub(super) fn new(now: Instant, dir: OutputDir, replace: Replace, inputs: mpsc::Sender<Input>) -> Self {
        Self { dir, replace, inputs, is_wanted: false, told: None, look: Look::Due(now) }
    }

    /// The node has joined a coordinator, which does or does not keep a catalogue, or has lost it.
    pub(super) fn set_wanted(&mut self, now: Instant, is_wanted: bool) {
        self.is_wanted = is_wanted;
        self.start_over(now);
    }

    /// The coordinator has learnt of a copy in some other way, so it is told all again, from a new look.
    pub(super) fn start_over(&mut self, now: Instant) {
        self.told = None;
        self.look = match self.look {
            Look::Due(_) => Look::Due(now),
            Look::Running { since, .. } => Look::Running { since, outdated: true },
        };
    }

    /// When to call [`Self::advance`].
    pub(super) fn due(&self) -> Option<Instant> {
        match self.look {
            Look::Due(at) => self.is_wanted.then_some(at),
            Look::Running { .. } => None,
        }
    }

    pub(super) fn advance(&mut self, now: Instant) {
        if self.due().is_some_and(|due| due <= now) {
            self.look = Look::Running { since: now, outdated: false };
            self.spawn(|dir| Finished::Looked(held_copies(dir)));
        }
    }

    /// The coordinator asks for the copy of `name` to be offered, if it is the version `content`.
    pub(super) fn stand_in(&self, name: Vec<u8>, content: ContentId) {
        self.spawn(move |dir| Finished::Opened { result: dir.open_copy(&name, content), name, content });
    }

    /// The coordinator asks for the copy of `name` to be deleted.
    pub(super) fn delete(&self, name: Vec<u8>) {
        let may_delete = self.replace != Replace::Never;
        self.spawn(move |dir| {
            let error = match may_delete {
                true => dir.delete_copy(&name).err().map(|error| error.to_string()),
                false => Some("it runs with neither --update nor --overwrite".into()),
            };
            Finished::Deleted { name, error }
        });
    }

    pub(super) fn handle(&mut self, now: Instant, finished: Finished) -> Action {
        match finished {
            Finished::Looked(copies) => Action::Tell(self.handle_look(now, copies)),
            Finished::Opened { name, result: Ok(copy), .. } => {
                tracing::info!("offering {} to the peers that lack it", printable(name));
                Action::StandIn(copy)
            }
            Finished::Opened { name, content, result: Err(error) } => {
                tracing::warn!("cannot offer {} to the peers that lack it: {error}", printable(name));
                Action::Tell(vec![ToCoordinator::CannotStandIn {
                    content,
                    reason: shortened(error.to_string()),
                }])
            }
            Finished::Deleted { name, error } => {
                match &error {
                    None => tracing::info!("deleted {}, which was removed from the fleet", printable(&name)),
                    Some(error) => {
                        tracing::warn!("{} was removed from the fleet, and stays: {error}", printable(&name))
                    }
                }
                self.start_over(now);
                Action::Tell(vec![ToCoordinator::Deleted { name, error: error.map(shortened) }])
            }
        }
    }

    fn handle_look(&mut self, now: Instant, copies: Result<Vec<HeldCopy>, StoreError>) -> Vec<ToCoordinator> {
        let Look::Running { since, outdated: false } = self.look else {
            self.look = Look::Due(now);
            return Vec::new();
        };
        self.look = Look::Due(now + (PAUSE_FACTOR * (now - since)).clamp(LOOK_INTERVAL, LONGEST_PAUSE));
        match copies {
            Ok(copies) if self.told.as_ref() != Some(&copies) => messages(self.told.insert(copies)),
            Ok(_) => Vec::new(),
            Err(error) => {
                tracing::debug!("cannot tell which copies are here: {error}");
                Vec::new()
            }
        }
    }

    fn spawn(&self, work: impl FnOnce(&OutputDir) -> Finished + Send + 'static) {
        let (dir, inputs) = (self.dir.clone(), self.inputs.clone());
        tokio::task::spawn_blocking(move || inputs.blocking_send(Input::Kept(Box::new(work(&dir)))).is_ok());
    }
}

fn held_copies(dir: &OutputDir) -> Result<Vec<HeldCopy>, StoreError> {
    Ok(dir.copies()?.into_iter().map(|(name, content)| HeldCopy { name, content }).collect())
}

/// `copies`, which are in the order of their names, as messages whose ranges cover every name between them.
fn messages(copies: &[HeldCopy]) -> Vec<ToCoordinator> {
    let message = |start: usize| {
        let end = copies.len().min(start + COPIES_PER_MESSAGE);
        ToCoordinator::Copies {
            from: if start == 0 { Vec::new() } else { copies[start].name.clone() },
            until: copies.get(end).map(|next| next.name.clone()),
            copies: copies[start..end].into(),
        }
    };
    (0..copies.len().max(1)).step_by(COPIES_PER_MESSAGE).map(message).collect()
}

fn shortened(mut reason: String) -> String {
    reason.truncate(reason.floor_char_boundary(MAX_REASON_LEN));
    reason
}

#[cfg(test)]
mod tests {
    use ratecast_wire::{Version, Wire, control::MAX_REQUEST_LEN};

    use super::*;

    #[test]
    fn any_number_of_copies_is_told_in_requests_that_fit_and_leave_no_gap() {
        for count in [0, 1, COPIES_PER_MESSAGE, 2 * COPIES_PER_MESSAGE + 1] {
            let copy =
                |number| HeldCopy { name: format!("{number:0255}").into(), content: ContentId([1; 32]) };
            let all: Vec<HeldCopy> = (0..count).map(copy).collect();
            let (mut told, mut next) = (Vec::new(), Some(Vec::new()));
            for message in messages(&all) {
                assert!(message.encode(Version::LATEST).unwrap().len() <= MAX_REQUEST_LEN);
                let ToCoordinator::Copies { from, until, copies } = message else { unreachable!() };
                assert_eq!(std::mem::replace(&mut next, until), Some(from));
                told.extend(copies);
            }
            assert_eq!((told, next), (all, None));
        }
    }
}
