//! Lists a source in the order of an outline. One thread reads folders, and all of them read the entries' metadata.

mod folders;
mod lister;

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Seek},
    os::fd::AsFd,
    path::Path,
};

use rustix::fs::{FileType, Stat};

use self::{folders::Folders, lister::Lister};
use super::{
    Progress, Source, SourceOptions,
    cache::Cache,
    origin::{Held, Location, Origin},
    spool::Spool,
};
use crate::{StoreError, error::Context, excludes::Excludes, sys};

/// Entries whose metadata is read together: enough to share out, and little to hold.
const BATCH: usize = 4096;

pub(super) struct Walked {
    pub(super) origin: Origin,
    /// A line for each entry that cannot be sent.
    pub(super) skipped: Vec<String>,
    pub(super) warnings: Vec<String>,
}

/// An entry whose metadata has not been read yet.
struct Found {
    /// Its path below the root, which is empty for the root.
    path: Vec<u8>,
    name: Box<[u8]>,
    depth: usize,
    is_folder: bool,
}

pub(super) fn walk(
    path: &Path,
    options: &SourceOptions,
    cache: &Cache,
    progress: Progress<'_>,
) -> Result<Walked, StoreError> {
    let excludes = Excludes::parse(&options.excludes)?;
    let is_stdin = path.as_os_str() == Source::STDIN;
    let stat = if is_stdin { rustix::fs::fstat(io::stdin()) } else { rustix::fs::stat(path) }
        .cannot("read", path)?;
    let name = match &options.name {
        Some(name) => name.clone(),
        None if is_stdin => b"stdin".into(),
        None => sys::split(path)?.1,
    };
    let file_type = sys::file_type(&stat);
    let root = Found { path: Vec::new(), name: name.into(), depth: 0, is_folder: file_type.is_dir() };
    let is_stream = is_stdin || !(file_type.is_dir() || file_type.is_file());
    let real = if is_stream { path.into() } else { fs::canonicalize(path).cannot("read", path)? };
    let location = Location { given: path.into(), real, follow_links: options.follow_links };
    let mut spool = Spool::new(cache, progress);

    if is_stream {
        let held = hold_stream(path, is_stdin, &stat, &mut spool)?;
        let mut lister = Lister::new(&location, None, options.archive, spool);
        lister.push_stream(&root, &stat, held)?;
        return lister.finish(&options.excludes).map(|listed| listed.at(location));
    }
    let folder = root.is_folder.then(|| location.open_folder()).transpose().cannot("read", path)?;
    let mut lister = Lister::new(&location, folder.as_ref(), options.archive, spool);
    lister.push_batch(&[root])?;
    if let Some(folder) = &folder {
        let mut folders = Folders::new(&location, folder, &excludes, cache)?;
        loop {
            let batch: Vec<Found> = folders.by_ref().take(BATCH).collect::<Result<_, _>>()?;
            lister.push_batch(&batch)?;
            if batch.len() < BATCH {
                break;
            }
            if !progress(0, 0) {
                return Err(location.aborted());
            }
        }
    }
    lister.finish(&options.excludes).map(|listed| listed.at(location))
}

/// Opens standard input, a pipe or a device. What can be read again is read in place, and the rest is copied.
fn hold_stream(path: &Path, is_stdin: bool, stat: &Stat, spool: &mut Spool<'_>) -> Result<Held, StoreError> {
    let unsuitable = |reason| Err(StoreError::Unsuitable { path: path.into(), reason });
    let file_type = sys::file_type(stat);
    match file_type {
        FileType::Fifo | FileType::BlockDevice | FileType::RegularFile => {}
        FileType::Socket if is_stdin => {}
        _ if is_stdin && io::stdin().is_terminal() => {
            return unsuitable("standard input is a terminal; pipe the data in, or name a file");
        }
        _ if is_stdin => {
            return unsuitable("standard input is not a pipe or a file; pipe the data in, or name a file");
        }
        _ => {
            return unsuitable(
                "it is a socket or a character device, which may never end; pipe its data to `ratecast send -`",
            );
        }
    }
    let file =
        if is_stdin { io::stdin().as_fd().try_clone_to_owned().map(File::from) } else { File::open(path) };
    let mut file = file.cannot("read", path)?;
    // A file that takes no space may be one whose size says nothing, as in `/proc`.
    if file_type == FileType::BlockDevice || (file_type.is_file() && stat.st_blocks > 0) {
        let start = file.stream_position().cannot("read", path)?;
        let end = file.seek(io::SeekFrom::End(0)).cannot("read", path)?;
        if end == 0 {
            return unsuitable("the device is empty; check that it has a medium or a file behind it");
        }
        return Ok(Held { file: file.into(), start, len: end.saturating_sub(start) });
    }
    spool.copy(file, path)
}
