//! Reading a delivered copy as its sender's tree, so that it can be sent on as the very version that it arrived as.
//!
//! Names, times and hashes come from the copy's record, and only the bytes from the disk. Listing it afresh would give
//! another id wherever the file system or the user could not keep something.

use std::{
    fs::File,
    io::{self, BufReader},
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use ratecast_content::{Outline, Span, log::MAX_SPANS, scans::ScanReader};
use ratecast_proto::{ContentId, Manifest};

use crate::{StoreError, tree::Tree};

/// A delivered copy that is open for reading, in the form that it arrived in.
pub enum DeliveredCopy {
    /// It arrived with a manifest.
    Plain(PlainCopy),
    /// It arrived with a catalog.
    Chunked(ChunkedCopy),
}

/// A copy that arrived with a manifest.
pub struct PlainCopy {
    manifest: Arc<Manifest>,
    tree: Tree,
}

/// A copy that arrived with a catalog.
pub struct ChunkedCopy {
    id: ContentId,
    outline: Arc<Outline>,
    /// The recorded spans that have not been given out yet.
    spans: Mutex<Box<dyn Iterator<Item = Span> + Send>>,
    tree: Tree,
    state_path: PathBuf,
}

impl PlainCopy {
    pub(super) fn new(manifest: Arc<Manifest>, tree: Tree) -> Self {
        Self { manifest, tree }
    }

    /// The manifest that it arrived with.
    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    /// Reads `block` into the empty `data`, and checks its hash.
    pub fn read_block(&self, block: u32, mut data: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        match self.tree.read_block(&self.manifest, block, &mut data)? {
            true => Ok(data),
            false => Err(self.tree.damaged()),
        }
    }
}

impl ChunkedCopy {
    pub(super) fn new(
        id: ContentId,
        outline: Arc<Outline>,
        scan: ScanReader<BufReader<File>>,
        tree: Tree,
        state_path: PathBuf,
    ) -> Self {
        let links = outline.clone();
        let first_names = (0..outline.listing().count())
            .zip(scan)
            .filter(move |(entry, _)| links.same_as(*entry).is_none());
        let spans = Box::new(first_names.flat_map(|(_, (_, file))| file.spans));
        Self { id, outline, spans: Mutex::new(spans), tree, state_path }
    }

    /// The id of the catalog that it arrived with.
    pub fn id(&self) -> ContentId {
        self.id
    }

    /// The outline that it arrived with.
    pub fn outline(&self) -> &Arc<Outline> {
        &self.outline
    }

    /// The next spans of that catalog, at most a log record's worth, or none once all have been given.
    pub fn next_spans(&self) -> Vec<Span> {
        self.spans.lock().unwrap_or_else(PoisonError::into_inner).by_ref().take(MAX_SPANS).collect()
    }

    /// Appends a range of the stream to `buffer`, unchecked.
    pub fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), StoreError> {
        self.tree.read(self.outline.listing(), stream, buffer)
    }

    /// The error for data that no longer has its hash.
    pub fn damaged(&self) -> StoreError {
        self.tree.damaged()
    }

    /// A new temporary file beside the copy, which has no name and goes when it is closed.
    pub fn spool(&self) -> io::Result<File> {
        tempfile::tempfile_in(&self.state_path)
    }
}
