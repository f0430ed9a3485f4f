//! The sender's cache folder: a saved scan for each source path, and room for temporary files.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter},
    iter::Peekable,
    os::unix::{ffi::OsStrExt, fs::DirBuilderExt},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use ratecast_content::scans::{ScanReader, ScanWriter, Scanned};
use rustix::fs::Stat;
use tempfile::NamedTempFile;

use super::origin::Origin;

/// Ends the name of a saved scan, and of one that is being written.
const SCAN_SUFFIX: &str = ".scan";
const DRAFT_SUFFIX: &str = ".draft";
/// A scan is written anew at every use, so one of this age belongs to a path that is no longer sent.
const SCAN_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
/// A draft that has not been written to for this long was left by a process that was killed.
const DRAFT_LIFETIME: Duration = Duration::from_secs(86_400);

/// Every failure here only costs time, so none is an error.
pub(super) struct Cache {
    /// `None` if there is no usable folder.
    folder: Option<Folder>,
    /// Whether data has failed its hash, after which no scan of this source is saved.
    distrusted: Mutex<bool>,
}

struct Folder {
    path: PathBuf,
    stat: Stat,
}

/// The saved scan of a source, read in step with its listing.
pub(super) struct Earlier(Peekable<ScanReader<BufReader<File>>>);

/// The scan that will replace the saved one. Dropping it leaves the saved one as it is.
pub(super) struct Draft(ScanWriter<BufWriter<NamedTempFile>>);

impl Cache {
    pub(super) fn open(path: Option<&Path>) -> Self {
        let open = |path: &Path| {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(path).ok()?;
            rustix::fs::access(path, rustix::fs::Access::WRITE_OK).ok()?;
            // Whoever can write a scan decides which chunks peers think they already have.
            let is_private =
                |stat: &Stat| stat.st_uid == rustix::process::geteuid().as_raw() && stat.st_mode & 0o002 == 0;
            Some(Folder { path: path.into(), stat: rustix::fs::stat(path).ok().filter(is_private)? })
        };
        Self { folder: path.and_then(open), distrusted: Mutex::new(false) }
    }

    /// Whether `stat` is that of the cache folder, which changes during every scan and so cannot be sent.
    pub(super) fn is_folder(&self, stat: &Stat) -> bool {
        self.folder
            .as_ref()
            .is_some_and(|own| (own.stat.st_dev, own.stat.st_ino) == (stat.st_dev, stat.st_ino))
    }

    pub(super) fn temporary_folder(&self) -> PathBuf {
        self.folder.as_ref().map_or_else(std::env::temp_dir, |folder| folder.path.clone())
    }

    pub(super) fn temporary_file(&self) -> io::Result<File> {
        tempfile::tempfile_in(self.temporary_folder())
    }

    pub(super) fn earlier(&self, origin: &Origin) -> Option<Earlier> {
        let reader = ScanReader::new(BufReader::new(File::open(self.scan_path(origin)?).ok()?))?;
        (reader.chunk_size() == origin.outline().chunk_size()).then(|| Earlier(reader.peekable()))
    }

    pub(super) fn draft(&self, origin: &Origin) -> Option<Draft> {
        let file =
            tempfile::Builder::new().suffix(DRAFT_SUFFIX).tempfile_in(self.scan_path(origin)?.parent()?);
        ScanWriter::new(BufWriter::new(file.ok()?), origin.outline().chunk_size()).ok().map(Draft)
    }

    /// Makes `draft` the saved scan. It is not synced, since every record has a checksum.
    pub(super) fn save(&self, origin: &Origin, draft: Draft) {
        let distrusted = self.distrusted.lock().unwrap_or_else(PoisonError::into_inner);
        if let (false, Some(path), Ok(file)) =
            (*distrusted, self.scan_path(origin), draft.0.into_inner().into_inner())
        {
            let _ = file.persist(path);
        }
        self.remove_old_files();
    }

    pub(super) fn distrust(&self, origin: &Origin) {
        *self.distrusted.lock().unwrap_or_else(PoisonError::into_inner) = true;
        let _ = self.scan_path(origin).map(fs::remove_file);
    }

    fn scan_path(&self, origin: &Origin) -> Option<PathBuf> {
        let folder = self.folder.as_ref().filter(|_| !origin.is_held())?;
        let key = blake3::hash(origin.location().real.as_os_str().as_bytes()).to_hex();
        Some(folder.path.join(format!("{}{SCAN_SUFFIX}", &key[..32])))
    }

    fn remove_old_files(&self) {
        let children = self.folder.iter().filter_map(|folder| fs::read_dir(&folder.path).ok()).flatten();
        for child in children.flatten() {
            let lifetime = match child.file_name().to_str() {
                Some(name) if name.ends_with(SCAN_SUFFIX) => SCAN_LIFETIME,
                Some(name) if name.ends_with(DRAFT_SUFFIX) => DRAFT_LIFETIME,
                _ => continue,
            };
            let age = child.metadata().ok().and_then(|file| file.modified().ok()?.elapsed().ok());
            if age.is_some_and(|age| age > lifetime) {
                let _ = fs::remove_file(child.path());
            }
        }
    }
}

impl Earlier {
    /// The record of the file at `path`. Paths must be asked for in the order of a listing.
    pub(super) fn take(&mut self, path: &[u8]) -> Option<Scanned> {
        let is_slash = |byte: &u8| *byte == b'/';
        while self.0.next_if(|(_, file)| file.path.split(is_slash).lt(path.split(is_slash))).is_some() {}
        self.0.next_if(|(_, file)| file.path == path).map(|(_, file)| file)
    }
}

impl Draft {
    /// Adds `file`, or gives the draft up if that fails.
    pub(super) fn with(mut self, file: &Scanned) -> Option<Self> {
        self.0.push(file).ok().map(|()| self)
    }
}
