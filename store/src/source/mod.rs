//! The sending side: lists a path, cuts its files into chunks, and reads them.

mod cache;
mod cutter;
mod identity;
mod losses;
mod origin;
mod plain;
mod spool;
mod walk;
mod xattrs;

use std::{
    fs::File,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use ratecast_content::{FileData, Outline, Span};

pub use self::plain::PlainSource;
use self::{cache::Cache, cutter::Cutter, origin::Origin};
use crate::StoreError;

/// Gets the bytes that have been read and their total, which is 0 until it is known. It returns false to abort.
type Progress<'a> = &'a (dyn Fn(u64, u64) -> bool + Sync);

/// How a path is turned into a [`Source`].
#[derive(Debug, Clone, Default)]
pub struct SourceOptions {
    /// What to leave out, written like the lines of a `.gitignore`.
    pub excludes: Vec<String>,
    /// Whether a symlink in a folder stands for what it points to.
    pub follow_links: bool,
    /// Whether owners and extended attributes are listed.
    pub archive: bool,
    /// Whether to read every file, whatever an earlier scan says.
    pub checksum: bool,
    /// The name that it arrives under, if not its own.
    pub name: Option<Vec<u8>>,
    /// A folder for scans and temporary files. It is created if it is missing, and done without if it is unusable.
    pub cache_dir: Option<PathBuf>,
}

/// A listed file or folder. It holds none of its files open between calls.
pub struct Source {
    origin: Arc<Origin>,
    cache: Cache,
    cutter: Mutex<Cutter>,
    skipped: Vec<String>,
    warnings: Vec<String>,
}

impl Source {
    /// The path that stands for standard input.
    pub const STDIN: &str = "-";

    /// Lists `path`, leaving out `.ratecast` folders, the cache and what is excluded.
    ///
    /// A symlink given as `path` is followed, and arrives under the link's name. No data is read, except what can be
    /// read only once or has no true size: a pipe, and files like those in `/proc`, are copied to a temporary file.
    pub fn open(path: &Path, options: &SourceOptions, progress: Progress<'_>) -> Result<Self, StoreError> {
        let cache = Cache::open(options.cache_dir.as_deref());
        let walk::Walked { origin, skipped, warnings } = walk::walk(path, options, &cache, progress)?;
        let cutter = Mutex::new(Cutter::new(options.checksum));
        Ok(Self { origin: Arc::new(origin), cache, cutter, skipped, warnings })
    }

    /// What was found. The same tree always gives the same outline.
    pub fn outline(&self) -> &Arc<Outline> {
        self.origin.outline()
    }

    /// The sockets, devices and FIFOs that were left out, as printable lines.
    pub fn skipped(&self) -> &[String] {
        &self.skipped
    }

    /// What a copy will lack that the user may expect of it, as printable lines.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The next spans in the order of a catalog, at most a log record's worth, or none once all have been given.
    ///
    /// The first call reads little, so that data can start to flow at once.
    pub fn next_spans(&self) -> Result<Vec<Span>, StoreError> {
        self.cutter.lock().unwrap_or_else(PoisonError::into_inner).next_spans(&self.origin, &self.cache)
    }

    /// Appends a range of the stream to `buffer`, unchecked. A file that is missing or short has changed.
    pub fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), StoreError> {
        let reader = self.origin.reader()?;
        buffer.reserve_exact(stream.end.saturating_sub(stream.start) as usize);
        self.outline().listing().pieces(stream).try_for_each(|piece| {
            reader.with_file(piece.entry, |file| file.read(piece.offset, piece.len, buffer))
        })
    }

    /// The error for data at `stream_offset` that no longer has its hash. The saved scan is dropped, as it may be why.
    pub fn changed(&self, stream_offset: u64) -> StoreError {
        self.cache.distrust(&self.origin);
        let piece = self.outline().listing().pieces(stream_offset..stream_offset.saturating_add(1)).next();
        self.origin.changed(piece.map_or(0, |piece| piece.entry))
    }

    /// Reads and hashes everything on all cores, for peers that know only version 1 manifests.
    pub fn plain(&self, progress: Progress<'_>) -> Result<PlainSource, StoreError> {
        PlainSource::hash(self.origin.clone(), progress)
    }

    /// A new temporary file on disk, which has no name and goes when it is closed.
    pub fn spool(&self) -> io::Result<File> {
        self.cache.temporary_file()
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Source").field(&self.origin).finish()
    }
}
