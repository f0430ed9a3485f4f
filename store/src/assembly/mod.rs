//! One transfer arriving by its catalog. The copy is put together from chunks, of which only some cross the network.
//!
//! Nothing is staged until the target is known to differ. Files that are right as they are stay in the target until
//! publishing links them into the staged copy, so no write can reach the target through a link.

mod absorb;
mod begin;
mod complete;
mod copies;
mod index;
mod live;
mod staged;

use std::{
    fmt,
    ops::Range,
    path::PathBuf,
    sync::{Mutex, MutexGuard, OnceLock, PoisonError, atomic::Ordering::SeqCst},
};

use ratecast_content::Filling;
use ratecast_proto::RangeSet;

use self::{absorb::Absorber, copies::Copies, staged::Staged};
use crate::{
    PackFolder, Role, SetAside, StoreError,
    error::{Context, show},
    output::{Area, Phase, Turn},
    publish::Publication,
    record::{Contents, Delivered, Stamps},
    sys, target,
    tree::Tree,
};

/// A copy that has its final name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Published {
    /// That name.
    pub path: PathBuf,
    /// Whether an identical copy was there already.
    pub unchanged: bool,
    /// What was moved out of its way.
    pub set_aside: Option<SetAside>,
}

/// A transfer that is being received by its catalog, or has been. Dropping it keeps the partial data for a resume.
pub struct Assembly {
    copies: Copies,
    absorber: Mutex<Absorber>,
    /// The entries of a target that may be identical which have other mtimes.
    other_mtimes: Vec<u32>,
    starts_empty: bool,
    /// The chunks that were found here or have been written.
    held: Mutex<RangeSet>,
    published: OnceLock<Published>,
}

impl Assembly {
    /// Whether nothing here could be reused, so that every chunk will be lacking.
    pub fn starts_empty(&self) -> bool {
        self.starts_empty
    }

    /// Takes the next part of the stream that the catalog has spans for, and returns the chunks that first appear
    /// there and are lacking. The others are now held. Space for the part is checked and reserved.
    ///
    /// A peer that is not to get a copy lacks every chunk.
    pub fn absorb(&self, stream: Range<u64>) -> Result<RangeSet, StoreError> {
        let (copies, mut absorber) = (&self.copies, lock(&self.absorber));
        if copies.options.role != Role::Receiver {
            let mut lacking = RangeSet::default();
            for placed in copies.catalog.spans(stream) {
                if let Filling::First(number) = placed.filling {
                    lacking.insert(number..number + 1);
                }
            }
            return Ok(lacking);
        }
        if stream.start != absorber.position || !(stream.start..=copies.catalog.known()).contains(&stream.end)
        {
            return Err(copies.misuse("a part of the catalog came out of order"));
        }
        // After a failure half-way, no later part fits.
        absorber.position = u64::MAX;
        let (chunks, lacking) =
            absorber.absorb(copies, stream).map_err(|error| copies.output.explain(error))?;
        let mut held = lock(&self.held);
        lacking.gaps(chunks).for_each(|found| held.insert(found));
        Ok(lacking)
    }

    /// Makes a running or later [`absorb`](Self::absorb) fail soon. The partial data stays.
    pub fn stop(&self) {
        self.copies.stopped.store(true, SeqCst);
    }

    /// Stores `chunks`, whose hashes the caller has checked. Threads may write different chunks at once.
    ///
    /// A chunk that was damaged on disk may be written again, unless it lies in a file of the target.
    pub fn write_chunks(&self, chunks: Range<u32>, mut data: &[u8]) -> Result<(), StoreError> {
        let copies = &self.copies;
        let _writing = copies.receiving()?;
        let parts = self.locate(chunks.clone())?;
        if parts.iter().map(|part| part.end - part.start).sum::<u64>() != data.len() as u64 {
            return Err(copies.misuse("chunks have the wrong length"));
        }
        let mut files = parts.iter().flat_map(|part| copies.listing().pieces(part.clone()));
        if let Some(piece) = files.find(|piece| copies.is_in_place(piece.entry)) {
            return Err(copies.target_changed(piece.entry));
        }
        let staged = copies.staged.get().ok_or_else(|| copies.misuse("nothing is staged to write into"))?;
        for part in &parts {
            let bytes;
            (bytes, data) = data.split_at((part.end - part.start) as usize);
            staged.write(part.start, bytes).map_err(|error| copies.output.explain(error))?;
        }
        staged.note_progress();
        lock(&self.held).insert(chunks);
        Ok(())
    }

    /// Appends held `chunks` to `buffer`, unchecked. This works after publishing too.
    pub fn read_chunks(&self, chunks: Range<u32>, buffer: &mut Vec<u8>) -> Result<(), StoreError> {
        self.locate(chunks)?.into_iter().try_for_each(|part| self.copies.read(part, buffer))
    }

    /// What is kept of the pack.
    pub fn pack(&self) -> &PackFolder {
        &self.copies.pack
    }

    /// Completes the copy, makes it durable and gives it its final name in one step.
    ///
    /// The catalog must be complete and absorbed, and no chunk lacking. Calling it again does nothing. After a failure
    /// on disk the assembly is closed, and the next one resumes with every good chunk.
    pub fn publish(&self) -> Result<Published, StoreError> {
        self.publish_while(&|| true)
    }

    /// Like [`publish`](Self::publish), but replaces nothing if `proceed` returns false once the copy is flushed.
    pub fn publish_while(&self, proceed: &dyn Fn() -> bool) -> Result<Published, StoreError> {
        let (copies, mut absorber) = (&self.copies, lock(&self.absorber));
        let output = &copies.output;
        output.ensure_current()?;
        if let Some(published) = self.published.get() {
            return Ok(published.clone());
        }
        let turn = output.turn(copies.catalog.outline().name())?;
        let mut phase = copies.claim.exclusive(&turn);
        if *phase != Phase::Receiving || copies.options.role != Role::Receiver {
            return Err(copies.misuse("the download has ended, or is not to be published"));
        }
        let is_whole = absorber.position == copies.listing().size()
            && lock(&self.held).len() == copies.catalog.chunk_count();
        let id = copies.catalog.id().filter(|_| is_whole);
        let id = id.ok_or_else(|| copies.misuse("it was to be published with chunks missing"))?;
        *phase = Phase::Closed;

        let contents = Contents::Catalog { catalog: copies.catalog.clone(), id };
        let seen = absorber.matcher.take().map(|matcher| matcher.seen);
        let set_aside = match (copies.staged.get(), &copies.target(), seen) {
            (Some(staged), _, seen) => self.replace(&turn, staged, seen, contents, proceed),
            (None, Some(tree), Some(seen)) => self.adopt(&turn, tree, seen, contents).map(|()| None),
            _ => Err(copies.misuse("there is nothing to publish")),
        };
        let set_aside = set_aside.map_err(|error| output.explain(error))?.or(output.take_untold(&turn));
        *phase = Phase::Published;
        drop(phase);
        output.remove_others(&turn, Area::Partials, "");
        let unchanged = copies.staged.get().is_none();
        Ok(self.published.get_or_init(|| Published { path: copies.path(), unchanged, set_aside }).clone())
    }

    /// Removes the partial data and the pack, and closes the assembly. A published copy stays.
    pub fn discard(&self) -> Result<(), StoreError> {
        let copies = &self.copies;
        self.stop();
        copies.pack.remove()?;
        let turn = copies.output.turn(copies.catalog.outline().name())?;
        let mut phase = copies.claim.exclusive(&turn);
        if *phase == Phase::Published {
            return Ok(());
        }
        *phase = Phase::Closed;
        drop(phase);
        let Some(staged) = copies.staged.get() else { return Ok(()) };
        staged.allowance.spend(u64::MAX);
        copies.output.remove_idle(&turn, Area::Partials, &copies.partial_name).map(drop)
    }

    fn replace(
        &self,
        turn: &Turn<'_>,
        staged: &Staged,
        seen: Option<Stamps>,
        contents: Contents,
        proceed: &dyn Fn() -> bool,
    ) -> Result<Option<SetAside>, StoreError> {
        let Copies { output, options, archive, catalog, .. } = &self.copies;
        let (overwrite, name) = (options.overwrite, catalog.outline().name());
        // This comes before any link is made, which would change the ctimes that it relies on.
        let delivered = overwrite.then(|| Delivered::load(output, &output.folder, name)).flatten();
        let shared = complete::complete(&self.copies, staged, seen.as_ref())?;
        drop(seen);
        let (staging, tree, sealer) = (&staged.staging, &staged.tree, staged.sealer());
        let set_aside =
            Publication { output, turn, staging, tree, sealer, contents, delivered, shared, overwrite }
                .publish(proceed)?;
        if let Some(count @ 1..) = archive.as_ref().map(|archive| archive.incomplete()) {
            tracing::warn!(
                "{count} entries of {} did not get their owners or all their extended attributes; that takes root, \
                 and a file system that keeps them",
                show(tree.path())
            );
        }
        Ok(set_aside)
    }

    /// Takes the target as the copy, unless it has changed since it was matched.
    fn adopt(
        &self,
        turn: &Turn<'_>,
        tree: &Tree,
        seen: Stamps,
        contents: Contents,
    ) -> Result<(), StoreError> {
        let (copies, listing) = (&self.copies, self.copies.listing());
        let root = sys::stat(&copies.output.folder, listing.root().name).cannot("read", tree.path())?;
        if !root.is_some_and(|root| rustix::fs::fstat(tree).is_ok_and(|held| sys::same_file(&root, &held))) {
            return Err(copies.target_changed(0));
        }
        for entry in (0..listing.count()).filter(|&entry| copies.is_in_place(entry)) {
            // What this user may not look at was vouched for by the folder that closes it off.
            if tree
                .stat(listing, entry)
                .is_ok_and(|stat| !stat.is_some_and(|stat| seen.vouch_for(entry, &stat)))
            {
                return Err(copies.target_changed(entry));
            }
        }
        let mtimes = if copies.options.overwrite { &self.other_mtimes[..] } else { &[] };
        target::adopt(&copies.output, turn, tree, mtimes, seen, contents)
    }

    fn locate(&self, chunks: Range<u32>) -> Result<Vec<Range<u64>>, StoreError> {
        if chunks.end > self.copies.catalog.chunk_count() {
            return Err(self.copies.misuse("a chunk is not in the catalog"));
        }
        Ok(self.copies.catalog.locate(chunks))
    }
}

impl fmt::Debug for Assembly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Assembly").field(&self.copies.catalog).finish()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
