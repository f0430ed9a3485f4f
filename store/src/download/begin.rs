//! Starts a download from whatever is on disk: an identical target, an older one, partial data or nothing.

use std::{
    fs::File,
    path::Path,
    sync::{Arc, atomic::AtomicBool},
};

use ratecast_proto::Manifest;

use super::{Download, Options, Partial, Resumed, publish, read_run, space::Reserve, stage};
use crate::{
    Change, Difference, StoreError,
    claims::{Claim, Phase},
    compare::compare,
    error::Context,
    journal::{self, Holdings, Journal},
    kept,
    output::{Output, partial_name},
    parallel, sys,
    tree::{Access, Tree},
};

impl Download {
    pub(crate) fn begin(
        output: Arc<Output>,
        manifest: Arc<Manifest>,
        options: Options,
    ) -> Result<(Self, Resumed), StoreError> {
        let claim = Arc::new(Claim::default());
        let mut phase = claim.exclusive();
        output.claims.take_over(manifest.id(), &claim);

        let name = partial_name(&manifest);
        let fresh = sys::stat(&output.partials, &name).cannot("read", &output.state_path)?.is_none();
        let target = sys::join(&output.path, manifest.name());
        let start = Start { output: &output, manifest: &manifest, name: &name, target: &target, fresh };
        let has_target =
            !options.helper && sys::stat(&output.folder, manifest.name()).cannot("read", &target)?.is_some();
        let identical = match has_target.then(|| start.adopt_target()) {
            Some(Err(StoreError::TargetDiffers { .. })) if options.overwrite => None,
            other => other.transpose()?,
        };
        if let Some(tree) = identical {
            *phase = Phase::Published;
            let blocks = (0..manifest.geometry().blocks()).collect();
            let download = Self { output, manifest, options, claim: claim.clone(), tree, partial: None };
            return Ok((download, Resumed { published: true, blocks, runs: Vec::new() }));
        }

        let (tree, partial, holdings) = start.stage(options).inspect_err(|_| {
            if fresh {
                let _ = sys::remove_all(&output.partials, &name);
            }
        })?;
        let download = Self { output, manifest, options, claim: claim.clone(), tree, partial: Some(partial) };
        let partial = download.receiving(*phase)?;
        if has_target {
            download.reuse_target(partial)?;
        }
        let blocks =
            (0..download.manifest.geometry().blocks()).filter(|&block| partial.is_written(block)).collect();
        let runs =
            holdings.runs.into_values().map(|(run, _)| run).filter(|run| !partial.is_written(run.block));
        let resumed = Resumed { published: false, blocks, runs: runs.collect() };
        Ok((download, resumed))
    }

    /// Copies each missing block that the old target holds at the same paths and offsets.
    fn reuse_target(&self, partial: &Partial) -> Result<(), StoreError> {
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
            if !partial.is_written(block) && old.read_block(manifest, block, buffer).unwrap_or(false) {
                self.store_block(partial, block, buffer)?;
            }
            Ok(None::<()>)
        })
        .map(drop)
    }
}

struct Start<'a> {
    output: &'a Output,
    manifest: &'a Manifest,
    /// The partial folder's name.
    name: &'a str,
    target: &'a Path,
    /// Whether there is no partial folder yet.
    fresh: bool,
}

impl Start<'_> {
    /// Takes an identical target as the copy, finishing whatever a killed `publish` left undone.
    fn adopt_target(&self) -> Result<Tree, StoreError> {
        let (manifest, listing) = (self.manifest, self.manifest.listing());
        let differs = |difference| StoreError::TargetDiffers { path: self.target.into(), difference };
        let mut mode_pending = false;
        let tree =
            compare(&self.output.folder, self.target, listing, |difference| match difference.change {
                Change::Mode { found, .. }
                    if !self.fresh
                        && difference.path == sys::as_path(manifest.name())
                        && Some(found) == publish::interim_mode(&listing.root()) =>
                {
                    mode_pending = true;
                    Ok(())
                }
                _ => Err(differs(difference)),
            })?;
        let tree = tree.ok_or_else(|| differs(Difference::new(listing, b"", Change::Type)))?;
        parallel::all_blocks(manifest.geometry(), |block, buffer| {
            let change = match tree.read_block(manifest, block, buffer) {
                Ok(true) => return Ok(None::<()>),
                Ok(false) => Change::Content,
                Err(StoreError::Io { cause, .. }) => Change::Unreadable(cause.to_string()),
                Err(other) => return Err(other),
            };
            let mut pieces = listing.pieces(manifest.geometry().block_range(block));
            let only_file = pieces.next().filter(|_| pieces.next().is_none());
            Err(differs(Difference::new(
                listing,
                &listing.path(only_file.map_or(0, |piece| piece.entry)),
                change,
            )))
        })?;
        let partial = self.partial_folder()?;
        kept::prepare(&partial, manifest).cannot("keep the manifest of", self.target)?;
        publish::conclude(self.output, manifest, &tree, &partial, mode_pending)?;
        Ok(tree)
    }

    /// Makes the partial folder ready for writing, and finds what it already holds.
    fn stage(&self, options: Options) -> Result<(Tree, Partial, Holdings), StoreError> {
        let (manifest, geometry) = (self.manifest, self.manifest.geometry());
        let folder = self.partial_folder()?;
        let (tree, usage) = stage::prepare(&folder, manifest.listing(), self.target)?;
        let reserve = Reserve::take(&folder, &tree, manifest, usage, options.helper)?;
        let holdings = checked(Holdings::load(&folder, geometry), &tree, &folder, manifest)?;
        let journal = Journal::create(&folder, &holdings).cannot("record the progress of", self.target)?;
        let written = (0..geometry.blocks()).map(|block| AtomicBool::new(holdings.written.contains(&block)));
        Ok((
            tree,
            Partial { folder, journal, reserve, written: written.collect(), fresh: self.fresh },
            holdings,
        ))
    }

    fn partial_folder(&self) -> Result<File, StoreError> {
        let folder = sys::ensure_folder(&self.output.partials, self.name);
        folder.cannot("create the folder", &self.output.partial_path(self.name))
    }
}

/// Keeps what still has the right hash. What cannot be read is fetched again like anything else.
fn checked(
    mut holdings: Holdings,
    tree: &Tree,
    partial: &File,
    manifest: &Manifest,
) -> Result<Holdings, StoreError> {
    let geometry = manifest.geometry();
    let good = parallel::blocks(geometry, &Vec::from_iter(holdings.written), |block, buffer| {
        Ok::<_, StoreError>(tree.read_block(manifest, block, buffer).unwrap_or(false).then_some(block))
    })?;
    holdings.written = good.into_iter().collect();
    holdings.runs.retain(|_, (run, digest)| {
        let mut symbols = Vec::new();
        read_run(tree, partial, manifest, run, &mut symbols).is_ok() && journal::digest(&symbols) == *digest
    });
    Ok(holdings)
}
