//! The coordinator's folder: `keys`, `catalogue.redb` and `lock`.

use std::{
    fs::{self, File, TryLockError},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use ratecast_transport::{Authority, Role, Ticket};

use super::{
    StartError,
    database::{Batch, Contents, Database},
    recorder::Recorder,
};
use crate::Saved;

const KEYS: &str = "keys";
const DATABASE: &str = "catalogue.redb";
/// Where ratecast 0.1 kept the open transfers.
const STATE_FILE: &str = "state";

pub(super) struct StateDir {
    path: PathBuf,
    pub(super) recorder: Recorder,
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
    remove_state_file(dir)?;
    // No database is made here, since it would belong to whoever runs this, who may be root.
    let path = dir.join(DATABASE);
    if path.exists() {
        let start_over = Database::open(&path).and_then(|database| {
            let mut batch = Batch::default();
            batch.add_rows(database.read()?.records.end_all_passes());
            batch.set_saved(Saved::default(), SystemTime::now());
            database.write(&batch)
        });
        start_over.map_err(|error| StartError::Database(path, error))?;
    }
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

/// What a state file in `dir` holds, as a change to the database.
fn read_state_file(dir: &Path) -> Result<Option<Batch>, StartError> {
    let path = dir.join(STATE_FILE);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| StartError::Io(path.clone(), error))?,
    };
    let written = fs::metadata(&path).and_then(|file| file.modified()).unwrap_or_else(|_| SystemTime::now());
    let mut batch = Batch::default();
    batch.set_saved(Saved::decode(&bytes).map_err(|error| StartError::State(path, error))?, written);
    Ok(Some(batch))
}

/// The removal is made durable, since a state file that came back would be taken for the newer state.
fn remove_state_file(dir: &Path) -> Result<(), StartError> {
    match fs::remove_file(dir.join(STATE_FILE)).and_then(|()| File::open(dir)?.sync_all()) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(StartError::Io(dir.join(STATE_FILE), error)),
        _ => Ok(()),
    }
}

impl StateDir {
    /// Creates and locks the folder, moves a state file's contents into the database, and reads that.
    pub(super) fn open(dir: &Path) -> Result<(Self, Contents), StartError> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)
            .map_err(|error| StartError::Io(dir.into(), error))?;
        let _lock = lock(dir)?;
        let path = dir.join(DATABASE);
        let unusable = |error| StartError::Database(path.clone(), error);
        let database = Database::open(&path).map_err(unusable)?;
        let mut contents = database.read().map_err(unusable)?;
        if let Some(batch) = read_state_file(dir)? {
            contents = database.write(&batch).and_then(|()| database.read()).map_err(unusable)?;
            remove_state_file(dir)?;
        }
        Ok((Self { path: dir.into(), recorder: Recorder::start(path, database), _lock }, contents))
    }

    pub(super) fn authority(&self) -> Result<Option<Authority>, StartError> {
        Ok(Authority::load(&self.path.join(KEYS))?)
    }

    pub(super) fn keep_authority(&self, authority: &Authority) -> Result<(), StartError> {
        Ok(authority.save(&self.path.join(KEYS))?)
    }

    /// Writes what is left, and lets the folder go.
    pub(super) async fn close(self) {
        self.recorder.close().await;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Records, saved::released, testing::past_transfer};

    #[tokio::test]
    async fn the_state_file_of_the_release_moves_into_the_database_with_its_age() {
        let (folder, (bytes, saved)) = (tempfile::tempdir().unwrap(), released());
        let (path, day) = (folder.path().join(STATE_FILE), Duration::from_secs(86_400));
        fs::write(&path, bytes).unwrap();
        File::open(&path).unwrap().set_modified(SystemTime::now() - day).unwrap();
        for _ in 0..2 {
            let (dir, contents) = StateDir::open(folder.path()).unwrap();
            assert!(contents.saved == saved && contents.downtime >= day && !path.exists());
            dir.close().await;
        }
    }

    #[tokio::test]
    async fn what_a_receipt_stands_for_is_in_the_file_before_that_is_closed() {
        let folder = tempfile::tempdir().unwrap();
        let (dir, _) = StateDir::open(folder.path()).unwrap();
        let mut records = Records::default();
        for count in 1..=3 {
            let mut batch = Batch::default();
            records.history.push(past_transfer());
            batch.add_rows(records.take_rows());
            dir.recorder.submit(batch).wait().await.unwrap();
            let as_killed = folder.path().join("copy");
            fs::copy(folder.path().join(DATABASE), &as_killed).unwrap();
            assert_eq!(
                Database::open(&as_killed).unwrap().read().unwrap().records.history.iter().count(),
                count
            );
        }
    }
}
