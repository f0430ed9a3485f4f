//! The coordinator's database: the fleet's records and the open transfers, in one redb file.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    path::Path,
    time::{Duration, SystemTime},
};

use redb::{Builder, ReadableDatabase, ReadableTable, TableDefinition};

use crate::{BadRow, Records, Row, Saved, SavedError, Table};

/// The version of the tables and their rows.
const FORMAT: &[u8] = b"1";
/// Holds the three rows below.
const META: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("meta");
const FORMAT_KEY: &[u8] = b"format";
const SAVED_KEY: &[u8] = b"saved";
const SAVED_AT_KEY: &[u8] = b"saved_at";
/// Everything is read once and then answered from memory, so the cache need hold only the pages that are written.
const CACHE_BYTES: usize = 4 << 20;

pub(super) struct Database(redb::Database);

/// Changes that are written together, or not at all. A later change to a row replaces an earlier one.
#[derive(Debug, Default)]
pub(super) struct Batch {
    rows: BTreeMap<Table, BTreeMap<Vec<u8>, Option<Vec<u8>>>>,
    saved: Option<(Saved, SystemTime)>,
}

/// All that the database holds.
#[derive(Debug, Default)]
pub(super) struct Contents {
    pub(super) records: Records,
    pub(super) saved: Saved,
    /// How long ago that was saved.
    pub(super) downtime: Duration,
}

/// Why the database cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    /// The disk has failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Its format has another version.
    #[error("it is from a newer ratecast; upgrade this one")]
    Newer,
    /// It holds something that ratecast did not write.
    #[error(
        "it is damaged ({0}); restore it from a backup, or remove it to forget the known peers, the history and \
         every revocation"
    )]
    Damaged(String),
}

impl Batch {
    pub(super) fn add_rows(&mut self, rows: Vec<Row>) {
        for Row { table, key, value } in rows {
            self.rows.entry(table).or_default().insert(key, value);
        }
    }

    pub(super) fn set_saved(&mut self, saved: Saved, at: SystemTime) {
        self.saved = Some((saved, at));
    }

    /// Takes in the changes of a later batch.
    pub(super) fn merge(&mut self, later: Self) {
        later.rows.into_iter().for_each(|(table, rows)| self.rows.entry(table).or_default().extend(rows));
        self.saved = later.saved.or(self.saved.take());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.saved.is_none()
    }
}

impl Database {
    /// Opens the file at `path`, and creates it if it is missing.
    pub(super) fn open(path: &Path) -> Result<Self, DatabaseError> {
        if !path.try_exists()? {
            Self::create(path)?;
        }
        let mut builder = Builder::new();
        let builder = builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        Ok(Self(builder.open(path).map_err(redb::Error::from)?))
    }

    /// The file gets its name only when it is whole, so that a kill cannot leave one that looks damaged.
    fn create(path: &Path) -> Result<(), DatabaseError> {
        let staged = path.with_extension("new");
        File::create(&staged)?;
        let set_up = || -> Result<(), redb::Error> {
            let database = redb::Database::create(&staged)?;
            let transaction = database.begin_write()?;
            transaction.open_table(META)?.insert(FORMAT_KEY, FORMAT)?;
            Table::ALL
                .into_iter()
                .try_for_each(|table| transaction.open_table(definition(table)).map(drop))?;
            Ok(transaction.commit()?)
        };
        set_up()?;
        fs::rename(&staged, path)?;
        Ok(path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?)
    }

    pub(super) fn read(&self) -> Result<Contents, DatabaseError> {
        let transaction = self.0.begin_read().map_err(redb::Error::from)?;
        let meta = |key| -> Result<Option<Vec<u8>>, redb::Error> {
            Ok(transaction.open_table(META)?.get(key)?.map(|value| value.value().to_vec()))
        };
        if meta(FORMAT_KEY)?.as_deref() != Some(FORMAT) {
            return Err(DatabaseError::Newer);
        }
        let mut contents = Contents::default();
        if let Some(bytes) = meta(SAVED_KEY)? {
            contents.saved = Saved::decode(&bytes)?;
        }
        if let Some(millis) = meta(SAVED_AT_KEY)?.and_then(|bytes| bytes.try_into().ok()) {
            let saved_at = Duration::from_millis(u64::from_be_bytes(millis));
            contents.downtime = since_1970(SystemTime::now()).saturating_sub(saved_at);
        }
        for table in Table::ALL {
            let rows = transaction.open_table(definition(table)).map_err(redb::Error::from)?;
            for row in rows.iter().map_err(redb::Error::from)? {
                let (key, value) = row.map_err(redb::Error::from)?;
                contents.records.restore(table, key.value(), value.value())?;
            }
        }
        Ok(contents)
    }

    /// Returns once `batch` is on the disk.
    pub(super) fn write(&self, batch: &Batch) -> Result<(), DatabaseError> {
        let write = || -> Result<(), redb::Error> {
            let transaction = self.0.begin_write()?;
            for (&table, rows) in &batch.rows {
                let mut table = transaction.open_table(definition(table))?;
                for (key, value) in rows {
                    match value {
                        Some(value) => table.insert(key.as_slice(), value.as_slice())?,
                        None => table.remove(key.as_slice())?,
                    };
                }
            }
            if let Some((saved, at)) = &batch.saved {
                let mut meta = transaction.open_table(META)?;
                meta.insert(SAVED_KEY, saved.encode().as_slice())?;
                meta.insert(SAVED_AT_KEY, (since_1970(*at).as_millis() as u64).to_be_bytes().as_slice())?;
            }
            Ok(transaction.commit()?)
        };
        Ok(write()?)
    }
}

fn definition(table: Table) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
    TableDefinition::new(table.name())
}

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

impl From<redb::Error> for DatabaseError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(error)
                if !matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof) =>
            {
                Self::Io(error)
            }
            redb::Error::PreviousIo | redb::Error::DatabaseAlreadyOpen => {
                Self::Io(io::Error::other(error.to_string()))
            }
            other => Self::Damaged(other.to_string()),
        }
    }
}

impl From<BadRow> for DatabaseError {
    fn from(error: BadRow) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<SavedError> for DatabaseError {
    fn from(_: SavedError) -> Self {
        Self::Damaged("its open transfers are unreadable, or from a newer ratecast".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::past_transfer;

    fn with_one_transfer(path: &Path) {
        let mut records = Records::default();
        records.history.push(past_transfer());
        let mut batch = Batch::default();
        batch.add_rows(records.take_rows());
        Database::open(path).unwrap().write(&batch).unwrap();
    }

    #[test]
    fn a_file_that_was_half_created_is_made_again() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("db.new"), b"redb").unwrap();
        with_one_transfer(&folder.path().join("db"));
        let contents = Database::open(&folder.path().join("db")).unwrap().read().unwrap();
        assert_eq!(contents.records.history.iter().collect::<Vec<_>>(), [&past_transfer()]);
    }

    #[test]
    fn a_later_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(&folder.path().join("db")).unwrap();
        let transaction = database.0.begin_write().unwrap();
        transaction.open_table(META).unwrap().insert(FORMAT_KEY, &b"2"[..]).unwrap();
        transaction.commit().unwrap();
        assert!(matches!(database.read(), Err(DatabaseError::Newer)));
    }

    #[test]
    fn damage_is_an_error_and_never_an_empty_database() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        with_one_transfer(&path);
        let sound = fs::read(&path).unwrap();
        let mut altered = sound.clone();
        let at = sound.windows(4).position(|bytes| bytes == b"\x01\x02no").unwrap();
        altered[at + 2] ^= 1;
        for bytes in [&[][..], b"text", &sound[..sound.len() / 8], &altered] {
            fs::write(&path, bytes).unwrap();
            let result = Database::open(&path).and_then(|database| database.read());
            assert!(matches!(result, Err(DatabaseError::Damaged(_))), "{} bytes: {result:?}", bytes.len());
        }
    }
}
