//! Copies data that can be read only once, or that has no true size, to a temporary file.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use super::{Progress, cache::Cache, origin::Held};
use crate::{StoreError, error::Context};

/// How much is read at once. It is what a pipe holds.
const PIECE_LEN: usize = 64 << 10;

/// One temporary file, made on first use, that holds each copy after the one before.
pub(super) struct Spool<'a> {
    cache: &'a Cache,
    progress: Progress<'a>,
    file: Option<Arc<File>>,
    len: u64,
}

impl<'a> Spool<'a> {
    pub(super) fn new(cache: &'a Cache, progress: Progress<'a>) -> Self {
        Self { cache, progress, file: None, len: 0 }
    }

    /// Copies all of `input`, which messages call `path`. Zeros become holes.
    pub(super) fn copy(&mut self, mut input: impl Read, path: &Path) -> Result<Held, StoreError> {
        let folder = self.cache.temporary_folder();
        let failed = |cause| StoreError::Spool { path: path.into(), folder: folder.clone(), cause };
        let file = match &self.file {
            Some(file) => file.clone(),
            None => self.file.insert(self.cache.temporary_file().map_err(failed)?.into()).clone(),
        };
        let (start, mut buffer) = (self.len, vec![0; PIECE_LEN]);
        loop {
            let piece = match input.read(&mut buffer) {
                Ok(0) => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => &buffer[..read.cannot("read", path)?],
            };
            if piece.iter().any(|&byte| byte != 0) {
                file.write_all_at(piece, self.len).map_err(failed)?;
            }
            self.len += piece.len() as u64;
            if !(self.progress)(self.len, 0) {
                return Err(StoreError::Aborted { path: path.into() });
            }
        }
        file.set_len(self.len).map_err(failed)?;
        Ok(Held { file, start, len: self.len - start })
    }
}
