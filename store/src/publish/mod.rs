//! Turns a fully written staged copy into the target.
//!
//! An old target never enters a partial folder, where anything may be deleted. It is swapped into the name's folder
//! in `publishing/`, from which only [`aside`] takes anything, and a note there lets [`recover`] finish the work
//! after a kill.

mod aside;
mod attributes;
mod note;
pub(crate) mod seal;

use std::{fs::File, io};

pub use self::aside::SetAside;
pub(crate) use self::{aside::same_bytes, attributes::Archive};
use self::{note::Note, seal::Sealer};
use crate::{
    StoreError,
    error::Context,
    output::{Area, Output, Turn},
    record::{self, Contents, Delivered, Record, Stamps},
    staging::{DATA, Staging},
    sys::{self, At},
    target,
    tree::Tree,
};

/// The folder that holds the old target under its own name, in a name's folder in `publishing/`.
const OLD: &str = "old";

/// A staged copy whose files are written and sealed.
pub(crate) struct Publication<'a> {
    pub(crate) output: &'a Output,
    pub(crate) turn: &'a Turn<'a>,
    pub(crate) staging: &'a Staging,
    pub(crate) tree: &'a Tree,
    pub(crate) sealer: Sealer<'a>,
    pub(crate) contents: Contents,
    /// What ratecast put in the old target.
    pub(crate) delivered: Option<Delivered>,
    /// The files that are links to those of the old target. They get their mtimes only once that is gone.
    pub(crate) shared: Vec<u32>,
    pub(crate) overwrite: bool,
}

impl Publication<'_> {
    /// Makes the copy durable and gives it its name in one step. Returns what was set aside of an old target.
    ///
    /// `proceed` is asked after the flush, which is the last moment at which nothing has been replaced.
    pub(crate) fn publish(self, proceed: &dyn Fn() -> bool) -> Result<Option<SetAside>, StoreError> {
        let Self { output, turn, .. } = self;
        // Recovery takes a swap that failed half-way back, as it would after a kill.
        let set_aside = self.attempt(proceed).inspect_err(|_| drop(recover(output, turn)))?;
        output.ensure_current().map(|()| set_aside)
    }

    fn attempt(self, proceed: &dyn Fn() -> bool) -> Result<Option<SetAside>, StoreError> {
        let Self { output, turn, staging, tree, sealer, contents, delivered, mut shared, overwrite } = self;
        let (listing, path) = (sealer.listing, tree.path());
        let name = listing.root().name;
        let mut record = Record { stamps: Stamps::blank(listing.count()), contents };
        let root_mode = sealer.seal_rest(tree, &mut record.stamps)?;
        let note = Note {
            name: name.into(),
            partial: staging.name.clone(),
            staged: record::identity(&rustix::fs::fstat(tree).cannot("read", path)?),
            root_mode,
            excludes: record.contents.excludes().into(),
        };
        output.area(Area::Aside)?;
        let folder = sys::ensure_folder(output.area(Area::Publishing)?, &turn.tag().to_string())
            .and_then(|folder| record.prepare(&folder).and_then(|()| note.write(&folder)).map(|()| folder))
            .cannot("keep the record of", path)?;
        seal::flush(tree, listing)?;
        tree.stop_writing();
        if !proceed() {
            return Err(StoreError::Aborted { path: path.into() });
        }

        output.ensure_current()?;
        let (staged, target) = (At(&staging.folder, DATA), At(&output.folder, name));
        let renamed = if overwrite && target.stat().cannot("read", path)?.is_some() {
            target::check_replaceable(output, name)?;
            sys::ensure_folder(&folder, OLD).and_then(|old| swap(staged, target, At(&old, name)))
        } else {
            staged.rename(target)
        };
        match renamed {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                return Err(StoreError::TargetAppeared { path: path.into() });
            }
            other => other.cannot("publish", path)?,
        }

        let set_aside = settle(output, &folder, &note, delivered)?;
        // Renaming the root changed its ctime, and so did unlinking the old name of a shared file.
        shared.push(0);
        target::restamp(output, tree, &record.contents, &shared, Stamps::recognise, &mut record.stamps);
        // Stale stamps only cost a read.
        let _ = record.update_stamps(&folder);
        finish(output, turn, &folder, &note).map(|()| set_aside)
    }
}

/// Takes the copy `name` away in one step, and deletes what is `delivered` of it. Anything else is set aside, and so is
/// whatever a kill leaves.
pub(crate) fn retract(
    output: &Output,
    turn: &Turn<'_>,
    name: &[u8],
    delivered: &Delivered,
) -> Result<Option<SetAside>, StoreError> {
    let (tag, path) = (turn.tag().to_string(), output.target(name));
    let folder = sys::ensure_folder(output.area(Area::Publishing)?, &tag).cannot("delete", &path)?;
    let old = sys::ensure_folder(&folder, OLD).cannot("delete", &path)?;
    let target = At(&output.folder, name);
    // A folder can be moved to another parent only by a user who may write to it.
    if let Some(stat) = target.stat().cannot("read", &path)?.filter(sys::is_folder) {
        let _ = sys::chmod(&output.folder, name, sys::permissions(&stat) | 0o200);
    }
    target.rename(At(&old, name)).cannot("delete", &path)?;
    aside::sort_out(output, &old, name, &[], Some(delivered));
    let set_aside = aside::keep_rest(output, &folder, OLD)?;
    output.remove(Area::Publishing, &tag).map(|()| set_aside)
}

/// Gives `staged` the name `target`, and what had that name the name `old`.
fn swap(staged: At<'_>, target: At<'_>, old: At<'_>) -> io::Result<()> {
    let is_folder = |at: At<'_>| at.stat().map(|stat| stat.as_ref().is_some_and(sys::is_folder));
    let are_files = !is_folder(staged)? && !is_folder(target)?;
    let locked = target.stat()?.filter(sys::is_folder).map(|stat| sys::permissions(&stat));
    let unlocked =
        locked.filter(|mode| mode & 0o200 == 0 && sys::chmod(target.0, target.1, mode | 0o200).is_ok());
    let swapped = staged.rename(old).and_then(|()| {
        if old.exchange(target)? {
            return Ok(());
        }
        old.rename(staged)?;
        if are_files && target.link(old).is_ok() {
            return staged.rename_over(target);
        }
        target.rename(old)?;
        staged.rename(target)
    });
    if let (Err(_), Some(mode)) = (&swapped, unlocked) {
        let _ = sys::chmod(target.0, target.1, mode);
    }
    swapped
}

/// The steps after the swap, up to the point where nothing is left of the old target but what is set aside.
fn settle(
    output: &Output,
    folder: &File,
    note: &Note,
    delivered: Option<Delivered>,
) -> Result<Option<SetAside>, StoreError> {
    output.folder.sync_all().cannot("flush", &output.path)?;
    if let Some(mode) = note.root_mode
        && let Ok(root) = sys::open_folder(&output.folder, &note.name)
    {
        sys::kill_point();
        let set = rustix::fs::fchmod(&root, sys::mode(mode)).and_then(|()| rustix::fs::fsync(&root));
        set.cannot("publish", &output.target(&note.name))?;
    }
    if let Ok(old) = sys::open_folder(folder, OLD) {
        aside::sort_out(output, &old, &note.name, &note.excludes, delivered.as_ref());
    }
    aside::keep_rest(output, folder, OLD)
}

fn finish(output: &Output, turn: &Turn<'_>, folder: &File, note: &Note) -> Result<(), StoreError> {
    record::commit(output, folder, &note.name)?;
    // The copy is safe. What cannot be removed now, the sweep tries again and reports.
    let _ = output.remove(Area::Publishing, turn.tag().to_string());
    let _ = output.remove(Area::Partials, &note.partial);
    Ok(())
}

/// Finishes or takes back whatever publishing of the turn's name was cut short.
pub(crate) fn recover(output: &Output, turn: &Turn<'_>) -> Result<Option<SetAside>, StoreError> {
    let tag = turn.tag().to_string();
    let path = output.path_in(Area::Publishing, &tag);
    let folder = match sys::open_folder(output.state(), format!("{}/{tag}", Area::Publishing.name())) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.cannot("read", &path)?,
    };
    if let Some(note) = Note::read(&folder)
        && !take_back(output, &folder, &note).cannot("recover", &path)?
    {
        let old = sys::open_folder(&folder, OLD).ok();
        let delivered = old.and_then(|old| Delivered::load(output, &old, &note.name));
        let set_aside = settle(output, &folder, &note, delivered)?;
        return finish(output, turn, &folder, &note).map(|()| set_aside);
    }
    // Without a note, nothing is known to be safe to delete.
    let set_aside = aside::keep_rest(output, &folder, OLD)?;
    output.remove(Area::Publishing, &tag).map(|()| set_aside)
}

/// If the staged copy never got its name, puts it and the old target back where they were and returns true.
fn take_back(output: &Output, folder: &File, note: &Note) -> io::Result<bool> {
    let partials = sys::ensure_folder(output.state(), Area::Partials.name())?;
    let (partial, old) = (sys::ensure_folder(&partials, &note.partial)?, sys::ensure_folder(folder, OLD)?);
    let (staged, old, target) = (At(&partial, DATA), At(&old, &note.name), At(&output.folder, &note.name));
    match (staged.stat()?, old.stat()?, target.stat()?) {
        (None, Some(found), _) if record::identity(&found) == note.staged => old.rename(staged)?,
        (None, ..) => return Ok(false),
        (Some(_), Some(_), None) => old.rename(target)?,
        (Some(_), Some(found), Some(live)) if sys::same_file(&found, &live) => sys::unlink(old.0, old.1)?,
        (Some(_), ..) => {}
    }
    Ok(true)
}
