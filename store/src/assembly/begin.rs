//! Starts an assembly from whatever is on disk, without reading any file's data.

use std::{
    fs::File,
    sync::{Arc, Mutex, OnceLock, atomic::AtomicBool},
};

use ratecast_content::{Catalog, Outline};

use super::{
    Absorber, Assembly, Copies,
    index::Donors,
    live::{Earlier, Matcher},
};
use crate::{
    Change, Difference, Options, PackFolder, Role, StoreError,
    compare::{Compared, same_type},
    output::{Area, Claim, Output, Turn, partial_name},
    publish::{self, Archive},
    record::Stamps,
    staging::{Abilities, BALLAST},
    sys, target,
    tree::{Access, Tree},
};

impl Assembly {
    pub(crate) fn begin(
        output: Arc<Output>,
        catalog: Arc<Catalog>,
        pack: [u8; 32],
        options: Options,
    ) -> Result<Self, StoreError> {
        let (outline, folder) = (catalog.outline().clone(), output.clone());
        let (name, listing) = (outline.name(), outline.listing());
        let turn = folder.turn(name)?;
        let receives = options.role == Role::Receiver;
        let partial_name = partial_name(name, outline.id());
        let mut copies = Copies {
            claim: if receives {
                turn.claim(Area::Partials, &partial_name)
            } else {
                Arc::new(Claim::default())
            },
            pack: PackFolder::open(output.clone(), &turn, outline.clone(), pack, !receives),
            archive: Archive::of(&outline).filter(|_| options.archive).map(Arc::new),
            in_place: (0..listing.count()).map(|_| AtomicBool::new(false)).collect(),
            target: Mutex::default(),
            staged: OnceLock::new(),
            stopped: AtomicBool::new(false),
            output,
            catalog,
            options,
            partial_name,
        };
        let (mut matcher, mut donors, mut other_mtimes) = (None, Donors::default(), Vec::new());
        if receives {
            let stat = sys::stat(&folder.folder, name).ok().flatten();
            let mut may_be_identical = false;
            if let Some(stat) = &stat {
                let earlier = Earlier::load(&folder, &outline);
                let same = earlier.as_ref().filter(|earlier| earlier.summary.outline == outline.id());
                let stamps = same.map_or_else(|| Stamps::blank(listing.count()), |same| same.stamps.clone());
                let matcher = matcher.insert(Matcher::new(outline.clone(), earlier, !options.checksum));
                match compare(&copies, &turn, stamps) {
                    Ok(compared) => {
                        matcher.take_comparison(compared.stamps, compared.closed);
                        (copies.target, other_mtimes) =
                            (Mutex::new(Some(Arc::new(compared.tree))), compared.other_mtimes);
                        may_be_identical = true;
                    }
                    Err(StoreError::TargetDiffers { .. }) if options.overwrite => {
                        let open =
                            || Tree::open(&folder.folder, name, listing, Access::Read, &copies.path()).ok();
                        copies.target =
                            Mutex::new(same_type(&listing.root(), stat).then(open).flatten().map(Arc::new));
                    }
                    Err(error) => return Err(error),
                }
            }
            let partials = folder.idle_others(&turn, Area::Partials, &copies.partial_name);
            for partial in &partials {
                let _ = sys::unlink(
                    folder.state(),
                    format!("{}/{partial}/{BALLAST}", Area::Partials.name()).as_bytes(),
                );
            }
            donors = Donors::find(&folder, &outline, stat.is_some(), partials);
            if !may_be_identical {
                copies.stage(&turn)?;
            }
        }
        let starts_empty = donors.is_empty() && copies.staged.get().is_none_or(|staged| staged.staging.fresh);
        let absorber = Mutex::new(Absorber::new(matcher, donors));
        Ok(Self {
            copies,
            absorber,
            other_mtimes,
            starts_empty,
            held: Mutex::default(),
            published: OnceLock::new(),
        })
    }
}

/// Holds all that the outline says against the target. `stamps` are those of this same outline's delivery, if any.
fn compare(copies: &Copies, turn: &Turn<'_>, stamps: Stamps) -> Result<Compared, StoreError> {
    let (outline, listing) = (copies.catalog.outline(), copies.listing());
    let mut compared = target::compare(&copies.output, turn, listing, outline.excludes(), stamps.clone())?;
    compared.stamps.archived = copies.archive.is_some() || stamps.archived && compared.stamps == stamps;
    let tree = &compared.tree;
    let has_links = OnceLock::new();
    let has_links = || *has_links.get_or_init(|| Abilities::has_hard_links(&copies.output, turn));
    for entry in (0..listing.count()).filter(|&entry| !compared.closed[entry as usize]) {
        if outline.same_as(entry).is_none() && copies.archive.is_none() {
            continue;
        }
        let differs =
            |change| target::differs(tree.path(), Difference::new(listing, &listing.path(entry), change));
        let stat = tree.stat(listing, entry).ok().flatten().ok_or_else(|| differs(Change::Missing))?;
        let open = || tree.with_entry(listing, entry, Access::Read, File::try_clone).ok();
        // An entry that was delivered with --archive has whatever this user could give it.
        if let Some(archive) = &copies.archive
            && !(stamps.archived && stamps.vouch_for(entry, &stat))
            && !archive.is_applied(entry, &stat, open)
        {
            return Err(differs(Change::Attributes));
        }
        if let Some(first) = outline.same_as(entry)
            && !tree.stat(listing, first).ok().flatten().is_some_and(|first| sys::same_file(&first, &stat))
            && ((copies.options.overwrite && has_links()) || !is_copy_of(tree, outline, entry, first))
        {
            return Err(differs(Change::Content));
        }
    }
    Ok(compared)
}

/// Whether two files of `tree` hold the same bytes, as the names of one file do where there are no hard links.
fn is_copy_of(tree: &Tree, outline: &Outline, entry: u32, other: u32) -> bool {
    let listing = outline.listing();
    let open = |entry| tree.with_entry(listing, entry, Access::Read, File::try_clone).ok();
    let files = open(entry).zip(open(other));
    files.is_some_and(|(one, other)| {
        publish::same_bytes(&one, &other, listing.entry(entry).size()).unwrap_or(false)
    })
}
