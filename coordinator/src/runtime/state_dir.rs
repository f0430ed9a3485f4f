//! The coordinator's folder: `keys`, `state` and `lock`.

use std::{
    fs::{self, File, TryLockError},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use ratecast_transport::{Authority, Role, Ticket, write_private};
use tokio::{sync::watch, task::JoinHandle};

use super::StartError;
use crate::Saved;

const KEYS: &str = "keys";
const STATE: &str = "state";

pub(super) struct StateDir {
    path: PathBuf,
    latest: watch::Sender<Saved>,
    writer: JoinHandle<()>,
    _lock: File,
}

/// A ticket from the keys in `dir`, for the addresses that the coordinator last listened on.
pub fn read_ticket(dir: &Path, role: Role) -> Result<Ticket, StartError> {
    Ok(read_authority(dir)?.ticket(role))
}

/// Gives a stopped coordinator new keys, which ends every ticket and every voucher, and forgets its transfers.
pub fn replace_keys(dir: &Path) -> Result<(), StartError> {
    let addresses = read_authority(dir)?.addresses;
    let _lock = lock(dir)?;
    write_private(&dir.join(STATE), &Saved::default().encode())
        .map_err(|error| StartError::Io(dir.into(), error))?;
    let mut authority = Authority::generate();
    authority.addresses = addresses;
    Ok(authority.save(&dir.join(KEYS))?)
}

fn read_authority(dir: &Path) -> Result<Authority, StartError> {
    Authority::load(&dir.join(KEYS))?.ok_or_else(|| StartError::NoKeys(dir.display().to_string()))
}

fn lock(dir: &Path) -> Result<File, StartError> {
    let file = File::create(dir.join("lock")).map_err(|error| StartError::Io(dir.into(), error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StartError::Locked(dir.into())),
        Err(TryLockError::Error(error)) => Err(StartError::Io(dir.into(), error)),
    }
}

impl StateDir {
    pub(super) fn open(path: &Path) -> Result<Self, StartError> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .map_err(|error| StartError::Io(path.into(), error))?;
        let _lock = lock(path)?;
        let (latest, changes) = watch::channel(Saved::default());
        Ok(Self {
            path: path.into(),
            latest,
            writer: tokio::spawn(write_changes(path.join(STATE), changes)),
            _lock,
        })
    }

    pub(super) fn authority(&self) -> Result<Option<Authority>, StartError> {
        Ok(Authority::load(&self.path.join(KEYS))?)
    }

    pub(super) fn keep_authority(&self, authority: &Authority) -> Result<(), StartError> {
        Ok(authority.save(&self.path.join(KEYS))?)
    }

    /// The saved state, and its age.
    pub(super) fn saved(&self) -> Result<(Saved, Duration), StartError> {
        let path = self.path.join(STATE);
        let age =
            fs::metadata(&path).and_then(|file| file.modified()).ok().and_then(|time| time.elapsed().ok());
        match fs::read(&path) {
            Ok(bytes) => Ok((
                Saved::decode(&bytes).map_err(|error| StartError::State(path, error))?,
                age.unwrap_or_default(),
            )),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Default::default()),
            Err(error) => Err(StartError::Io(path, error)),
        }
    }

    /// Has `saved` written in the background. If the disk is slow, only the latest is.
    pub(super) fn keep(&self, saved: Saved) {
        self.latest.send_replace(saved);
    }

    /// Writes `saved`, and waits for that.
    pub(super) async fn close(self, saved: Saved) {
        self.keep(saved);
        drop(self.latest);
        let _ = self.writer.await;
    }
}

async fn write_changes(path: PathBuf, mut changes: watch::Receiver<Saved>) {
    while changes.changed().await.is_ok() {
        let (bytes, target) = (changes.borrow_and_update().encode(), path.clone());
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || write_private(&target, &bytes)).await {
            tracing::warn!(
                "cannot write {}, so a restart would forget the open transfers: {error}",
                path.display()
            );
        }
    }
}
