//! Starts a download from whatever is on disk: an identical target, an older one, partial data or nothing.

use std::{
    fs::File,
    sync::{Arc, OnceLock, atomic::AtomicBool},
};

use ratecast_proto::Manifest;

use super::{Download, Evictor, Partial, Resumed, read_run};
use crate::{
    Change, Difference, Options, Role, StoreError,
    error::Context,
    journal::{self, Holdings, Journal},
    output::{Area, Output, Phase, Turn, partial_name},
    parallel,
    record::{self, Contents, Inspection},
    staging::{Reserve, Staging},
    sys, target,
    tree::{Access, Tree},
};

/// Fails once the caller has lost interest.
type Proceed<'a> = &'a (dyn Fn() -> Result<(), StoreError> + Sync);

impl Download {
    pub(crate) fn begin(
        output: Arc<Output>,
        manifest: Arc<Manifest>,
        options: Options,
        proceed: &(dyn Fn() -> bool + Sync),
    ) -> Result<(Self, Resumed), StoreError> {
        let (path, folder) = (output.target(manifest.name()), output.clone());
        let proceed = || if proceed() { Ok(()) } else { Err(StoreError::Aborted { path: path.clone() }) };
        let turn = folder.turn(manifest.name())?;
        let (name, geometry) = (partial_name(manifest.name(), manifest.id()), manifest.geometry());
        let claim = turn.claim(Area::Partials, &name);
        output.remove_others(&turn, Area::Partials, &name);

        let publishes = options.role != Role::Relay;
        let has_target = publishes && matches!(sys::stat(&output.folder, manifest.name()), Ok(Some(_)));
        let identical = match has_target.then(|| adopt(&output, &turn, &manifest, options, &proceed)) {
            Some(Err(StoreError::TargetDiffers { .. })) if options.overwrite => None,
            other => other.transpose()?,
        };
        if let Some(tree) = identical {
            *claim.exclusive(&turn) = Phase::Published;
            let _ = output.remove_idle(&turn, Area::Partials, &name);
            let set_aside = output.take_untold(&turn).map(OnceLock::from).unwrap_or_default();
            let download = Self { output, manifest, options, claim, tree, partial: None, set_aside };
            let blocks = (0..geometry.blocks()).collect();
            return Ok((download, Resumed { published: true, blocks, runs: Vec::new() }));
        }

        if publishes {
            target::check_replaceable(&output, manifest.name())?;
        }
        let (tree, partial, holdings) =
            Staging::open(&output, &turn, &name, manifest.listing(), |staging, tree| {
                let (folder, reserves) = (&staging.folder, options.role == Role::Receiver);
                let reserve = Reserve::take(folder, &tree, &manifest, staging.usage, !reserves)?;
                let holdings = checked(Holdings::load(folder, geometry), &tree, folder, &manifest, &proceed)?;
                let journal = Journal::create(folder, &holdings).cannot("record the progress of", &path)?;
                let written =
                    (0..geometry.blocks()).map(|block| AtomicBool::new(holdings.written.contains(&block)));
                let pinned = holdings.runs.keys().map(|&(block, _)| block);
                let evictor = (!reserves).then(|| Evictor::new(&holdings.written, pinned));
                Ok((
                    tree,
                    Partial { staging, journal, reserve, evictor, written: written.collect() },
                    holdings,
                ))
            })?;
        let (partial, set_aside) = (Some(partial), OnceLock::new());
        let download = Self { output, manifest, options, claim, tree, partial, set_aside };
        let partial = download.receiving(Phase::Receiving)?;
        if has_target && options.role == Role::Receiver {
            download.reuse_target(partial, &proceed)?;
        }
        let blocks = (0..geometry.blocks()).filter(|&block| partial.is_written(block)).collect();
        let runs =
            holdings.runs.into_values().map(|(run, _)| run).filter(|run| !partial.is_written(run.block));
        let resumed = Resumed { published: false, blocks, runs: runs.collect() };
        Ok((download, resumed))
    }

    /// Copies each missing block that the old target holds at the same paths and offsets.
    fn reuse_target(&self, partial: &Partial, proceed: Proceed<'_>) -> Result<(), StoreError> {
        let (manifest, folder) = (&*self.manifest, &self.output.folder);
        let stat = sys::stat(folder, manifest.name()).ok().flatten();
        if !stat.is_some_and(|stat| crate::compare::same_type(&manifest.listing().root(), &stat)) {
            return Ok(());
        }
        let Ok(old) = Tree::open(folder, manifest.name(), manifest.listing(), Access::Read, self.tree.path())
        else {
            return Ok(());
        };
        parallel::all_blocks(manifest.geometry(), |block, buffer| {
            proceed()?;
            if !partial.is_written(block) && old.read_block(manifest, block, buffer).unwrap_or(false) {
                self.store_block(partial, block, buffer)?;
            }
            Ok(None::<()>)
        })
        .map(drop)
    }
}

/// Takes an identical target as the copy. All of it that can be read is hashed.
fn adopt(
    output: &Output,
    turn: &Turn<'_>,
    manifest: &Arc<Manifest>,
    options: Options,
    proceed: Proceed<'_>,
) -> Result<Tree, StoreError> {
    let (contents, listing) = (Contents::Manifest(manifest.clone()), manifest.listing());
    let stamps = record::load_stamps(output.state(), manifest.name(), manifest.id(), listing.count());
    let compared = target::compare(output, turn, listing, &[], stamps)?;
    let differs = |entry, change| {
        target::differs(compared.tree.path(), Difference::new(listing, &listing.path(entry), change))
    };
    let inspection = Inspection {
        wanted: &|entry| !compared.closed[entry as usize],
        watch: &|changed| changed.map_or_else(proceed, |entry| Err(differs(entry, Change::Content))),
    };
    if let Some((entry, change)) = contents.changed_files(&compared.tree, &inspection)?.into_iter().next() {
        return Err(differs(entry, change));
    }
    let mtimes = if options.overwrite { &compared.other_mtimes[..] } else { &[] };
    target::adopt(output, turn, &compared.tree, mtimes, compared.stamps, contents).map(|()| compared.tree)
}

/// Keeps what still has the right hash. What cannot be read is fetched again like anything else.
fn checked(
    mut holdings: Holdings,
    tree: &Tree,
    partial: &File,
    manifest: &Manifest,
    proceed: Proceed<'_>,
) -> Result<Holdings, StoreError> {
    let geometry = manifest.geometry();
    let good = parallel::blocks(geometry, &Vec::from_iter(holdings.written), |block, buffer| {
        proceed()?;
        Ok::<_, StoreError>(tree.read_block(manifest, block, buffer).unwrap_or(false).then_some(block))
    })?;
    holdings.written = good.into_iter().collect();
    holdings.runs.retain(|_, (run, digest)| {
        let mut symbols = Vec::new();
        read_run(tree, partial, manifest, run, &mut symbols).is_ok() && journal::digest(&symbols) == *digest
    });
    Ok(holdings)
}
