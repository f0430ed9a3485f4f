//! Reads a tree's folders, and gives the names that are to be sent in the order of an outline.

use cap_std::fs::Dir;
use ratecast_proto::manifest::STATE_FOLDER;
use rustix::{
    fs::{AtFlags, FileType},
    io::Errno,
};

use super::Found;
use crate::{
    StoreError,
    error::Context,
    excludes::Excludes,
    source::{cache::Cache, origin::Location},
    sys,
};

pub(super) struct Folders<'a> {
    location: &'a Location,
    root: &'a Dir,
    excludes: &'a Excludes,
    cache: &'a Cache,
    /// The folder that is being read, after those above it.
    stack: Vec<Level>,
}

struct Level {
    /// The folder's path with a final slash, or nothing for the root.
    prefix: Vec<u8>,
    device: u64,
    inode: u64,
    is_link: bool,
    /// The names not yet given, the last first.
    children: Vec<(Box<[u8]>, FileType)>,
}

impl<'a> Folders<'a> {
    pub(super) fn new(
        location: &'a Location,
        root: &'a Dir,
        excludes: &'a Excludes,
        cache: &'a Cache,
    ) -> Result<Self, StoreError> {
        let stat = rustix::fs::fstat(root).cannot("read", &location.given)?;
        let children = sys::list(root).cannot("read", &location.given)?;
        let top =
            Level { prefix: Vec::new(), device: stat.st_dev, inode: stat.st_ino, is_link: false, children };
        Ok(Self { location, root, excludes, cache, stack: vec![top] })
    }

    /// Returns the child unless it is left out. If it is a folder, its children come next.
    fn visit(
        &mut self,
        path: Vec<u8>,
        name: Box<[u8]>,
        recorded: FileType,
    ) -> Result<Option<Found>, StoreError> {
        let type_of =
            |flags| rustix::fs::statat(self.root, &path[..], flags).map(|stat| sys::file_type(&stat));
        let own_type = match recorded {
            FileType::Unknown => {
                type_of(AtFlags::SYMLINK_NOFOLLOW).map_err(|cause| self.location.unreadable(&path, cause))?
            }
            known => known,
        };
        let is_link = own_type.is_symlink() && self.location.follow_links;
        let file_type = if is_link { type_of(AtFlags::empty()) } else { Ok(own_type) };
        let is_folder = file_type.is_ok_and(FileType::is_dir);
        if (is_folder && *name == *STATE_FOLDER.as_bytes()) || self.excludes.matches(&path, is_folder) {
            return Ok(None);
        }
        match file_type {
            Ok(_) => {}
            Err(Errno::LOOP) => return Err(self.loop_at(&path)),
            Err(Errno::NOENT | Errno::NOTDIR) => {
                let reason = "it is a symlink to nothing; mend it, or leave it out with --exclude";
                return Err(StoreError::Unsuitable { path: sys::join(&self.location.given, &path), reason });
            }
            Err(cause) => return Err(self.location.unreadable(&path, cause)),
        }
        let depth = self.stack.len();
        let is_wanted = !is_folder || self.enter(&path, is_link)?;
        Ok(is_wanted.then_some(Found { path, name, depth, is_folder }))
    }

    /// Lists the folder at `path`. Returns false if it is the cache, which is left out.
    fn enter(&mut self, path: &[u8], is_link: bool) -> Result<bool, StoreError> {
        let unreadable = |cause| self.location.unreadable(path, cause);
        let folder = self.location.open(Some(self.root), path).map_err(unreadable)?;
        let stat = rustix::fs::fstat(&folder).map_err(|cause| unreadable(cause.into()))?;
        if self.cache.is_folder(&stat) {
            return Ok(false);
        }
        let children = sys::list(&folder).map_err(unreadable)?;
        let first_visit =
            self.stack.iter().position(|above| (above.device, above.inode) == (stat.st_dev, stat.st_ino));
        let prefix = [path, b"/"].concat();
        self.stack.push(Level { prefix, device: stat.st_dev, inode: stat.st_ino, is_link, children });
        // A bind mount can also show a folder inside itself, but only a link on the way makes that endless.
        match first_visit.and_then(|first| self.stack[first + 1..].iter().rfind(|level| level.is_link)) {
            Some(link) => Err(self.loop_at(&link.prefix[..link.prefix.len() - 1])),
            None => Ok(true),
        }
    }

    fn loop_at(&self, path: &[u8]) -> StoreError {
        let reason = "following this symlink leads round in a loop; leave it out with --exclude";
        StoreError::Unsuitable { path: sys::join(&self.location.given, path), reason }
    }
}

impl Iterator for Folders<'_> {
    type Item = Result<Found, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let level = self.stack.last_mut()?;
            let Some((name, file_type)) = level.children.pop() else {
                self.stack.pop();
                continue;
            };
            let path = [level.prefix.as_slice(), &name].concat();
            if let Some(found) = self.visit(path, name, file_type).transpose() {
                return Some(found);
            }
        }
    }
}
