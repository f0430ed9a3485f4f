//! Gives a staged copy what it needs no more chunks for: repeats, the files that it shares, and further names.

use std::{collections::HashSet, fs::File, os::fd::AsFd};

use ratecast_content::{Chunk, Filling, Span};
use rustix::fs::AtFlags;

use super::{
    Copies,
    staged::{Gatherer, Staged},
};
use crate::{
    StoreError,
    error::Context,
    record::Stamps,
    sys,
    tree::{Access, Tree},
};

/// Completes and seals the files. Returns the entries that share their inodes with the target, in order.
///
/// `seen` has the stamps of the files in place from when they were matched.
pub(super) fn complete(
    copies: &Copies,
    staged: &Staged,
    seen: Option<&Stamps>,
) -> Result<Vec<u32>, StoreError> {
    let (outline, listing) = (copies.catalog.outline(), copies.listing());
    staged.allowance.spend(u64::MAX);
    let mut shared = match (&copies.target(), seen) {
        (Some(target), Some(seen)) => share(copies, staged, target, seen)?,
        _ => Vec::new(),
    };
    let is_shared = |entry| shared.binary_search(&entry).is_ok();

    let mut gatherer = Gatherer::new(staged);
    for placed in copies.catalog.spans(0..listing.size()).filter(|placed| !is_shared(placed.entry)) {
        match (placed.filling, placed.span) {
            (Filling::Zeros, _) if copies.is_in_place(placed.entry) => staged.write_zeros(&placed)?,
            (Filling::First(_), _) if !copies.is_in_place(placed.entry) => {}
            (Filling::First(number) | Filling::Repeat(number), Span::Data(chunk)) => {
                copy_chunk(
                    copies,
                    chunk,
                    copies.catalog.chunk(number).1,
                    gatherer.at(placed.stream_offset)?,
                )?;
            }
            _ => {}
        }
    }
    gatherer.flush()?;
    (0..listing.count()).for_each(|entry| copies.set_in_place(entry, false));

    *super::lock(&copies.target) = None;

    let mut sealed = staged.sealed();
    shared.iter().for_each(|&entry| sealed[entry as usize] = true);
    let mut further_shared = Vec::new();
    for (name, first) in (0..listing.count()).filter_map(|name| Some((name, outline.same_as(name)?))) {
        // An empty file does not exist yet.
        if listing.entry(first).size() == 0 {
            staged.tree.with_entry(listing, first, Access::Write, |_| Ok(()))?;
        }
        sealed[name as usize] = link(&staged.tree, first, staged, name);
        if !sealed[name as usize] {
            copy_file(staged, first, name)?;
        } else if is_shared(first) {
            further_shared.push(name);
        }
    }
    staged.sealer().seal_files(&staged.tree, &sealed)?;
    shared.append(&mut further_shared);
    shared.sort_unstable();
    Ok(shared)
}

/// Links the files that are in place into the staged copy, and returns those for which that worked.
fn share(copies: &Copies, staged: &Staged, target: &Tree, seen: &Stamps) -> Result<Vec<u32>, StoreError> {
    let listing = copies.listing();
    let (mut shared, mut inodes) = (Vec::new(), HashSet::new());
    // A link changes the ctime of every name of a file, so all are checked before any is linked.
    for entry in (0..listing.count()).filter(|&entry| copies.is_in_place(entry)) {
        let stat = target.stat(listing, entry).ok().flatten().filter(|stat| seen.vouch_for(entry, stat));
        let stat = stat.ok_or_else(|| copies.target_changed(entry))?;
        // A file with other names must not get a new mtime, or stand for two files of the new copy.
        if stat.st_nlink == 1
            || (sys::mtime(&stat) == listing.entry(entry).mtime && inodes.insert(stat.st_ino))
        {
            shared.push(entry);
        }
    }
    shared.retain(|&entry| link(target, entry, staged, entry));
    Ok(shared)
}

/// Makes the staged entry `name` a further name of the entry `first` of `from`, and says whether that worked.
fn link(from: &Tree, first: u32, staged: &Staged, name: u32) -> bool {
    let (listing, to) = (staged.listing(), &staged.tree);
    let link = || {
        sys::kill_point();
        rustix::fs::linkat(from, &listing.path(first)[..], to, &listing.path(name)[..], AtFlags::empty())
    };
    staged.staging.abilities.hard_links
        && match link() {
            // An earlier attempt left something there.
            Err(rustix::io::Errno::EXIST) => {
                sys::unlink(to.as_fd(), &listing.path(name)).is_ok() && link().is_ok()
            }
            other => other.is_ok(),
        }
}

/// Appends `chunk`, which is at `stream_offset`, to `buffer`.
fn copy_chunk(
    copies: &Copies,
    chunk: Chunk,
    stream_offset: u64,
    buffer: &mut Vec<u8>,
) -> Result<(), StoreError> {
    let before = buffer.len();
    copies.read(stream_offset..stream_offset + u64::from(chunk.len), buffer)?;
    if Chunk::of(&buffer[before..]) == chunk {
        Ok(())
    } else {
        Err(StoreError::Damaged { path: copies.path() })
    }
}

/// Where there are no hard links, or no more, a further name becomes a file of its own.
fn copy_file(staged: &Staged, first: u32, name: u32) -> Result<(), StoreError> {
    let (listing, tree) = (staged.listing(), &staged.tree);
    let mut from = tree.with_entry(listing, first, Access::Read, File::try_clone)?;
    let mut to = tree.with_entry(listing, name, Access::Write, File::try_clone)?;
    std::io::copy(&mut from, &mut to).map(drop).cannot("write", &tree.path_of(listing, name))
}
