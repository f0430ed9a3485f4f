//! What a node has published, and in which form the coordinator is offered it.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use ratecast_content::Compression;
use ratecast_source_node::{Blocks, Files, Packer, Product};
use ratecast_wire::{
    ContentId, Features, Geometry, Manifest, TransferId,
    control::{Content, Packing, Terms, ToCoordinator},
};

use crate::{
    Event,
    job::{Attempt, AttemptId, Failure},
    output::Shared,
};

/// About what a log takes for each entry, and for each chunk.
const LOG_BYTES_EACH: u64 = 24;
/// Blocks of chunks are not quite full, so larger trees could have more blocks than a transfer may.
const MAX_PACKED_SIZE: u64 = Geometry::MAX_SIZE / 2;

/// A tree to publish, and how to pack it.
pub struct Tree {
    /// Where it is read.
    pub files: Arc<dyn Files>,
    /// When its blocks are compressed.
    pub compression: Compression,
    /// Whether peers read their files again instead of trusting an earlier scan.
    pub checksum: bool,
    /// A new secret, from which the key that signs its log follows.
    pub seed: [u8; 32],
    /// The id that peers check the whole tree against, if it is a copy that stands in for its sender's.
    pub expected: Option<ContentId>,
}

/// How published content is sent.
pub(crate) enum Form {
    /// As the chunks that peers lack.
    Packed(Box<Packer>),
    /// Whole, under a manifest, which every release understands.
    Plain(Arc<Manifest>, Arc<dyn Blocks>),
}

/// The result of a publication's job.
pub(crate) enum Outcome {
    Packed(Product),
    Hashed(Arc<Manifest>, Arc<dyn Blocks>),
}

/// Publications by the id that their owner knows them by. One that has to become plain gets another on the wire.
#[derive(Default)]
pub(crate) struct Publications {
    all: BTreeMap<ContentId, Publication>,
    /// What the coordinator can do, once it has admitted the node.
    coordinator: Option<Features>,
}

struct Publication {
    form: Form,
    content: Content,
    terms: Terms,
    /// Its jobs belong to no transfer, since it may outlive one.
    attempt: Attempt,
    /// The tree, until a job has started to hash it for a plain transfer.
    unhashed: Option<Arc<dyn Files>>,
    /// Whether the coordinator has been told, since the last offer, which id a packed tree has turned out to have.
    has_told_id: bool,
}

impl Publications {
    pub(crate) fn add_plain(
        &mut self,
        shared: &mut Shared,
        manifest: Arc<Manifest>,
        blocks: Arc<dyn Blocks>,
        terms: Terms,
    ) {
        let form = Form::Plain(manifest, blocks);
        self.add(shared, form.content(), form, terms, None);
    }

    pub(crate) fn add_tree(&mut self, shared: &mut Shared, tree: Tree, terms: Terms) {
        let packer = Packer::new(tree.files.clone(), tree.compression, tree.checksum, &tree.seed);
        let form = Form::Packed(Box::new(packer));
        let mut content = form.content();
        content.packing.iter_mut().for_each(|packing| packing.expected = tree.expected);
        self.add(shared, content, form, terms, Some(tree.files));
    }

    /// Drops a publication, and returns the id that it had on the wire.
    pub(crate) fn remove(&mut self, id: ContentId) -> Option<ContentId> {
        self.all.remove(&id).map(|publication| publication.content.id)
    }

    /// The id of the publication that has, or had, this id on the wire.
    pub(crate) fn find(&self, content: ContentId) -> Option<ContentId> {
        let mut all = self.all.iter();
        all.find(|&(&id, publication)| id == content || publication.content.id == content).map(|(&id, _)| id)
    }

    /// The publication that is offered as exactly `content`.
    pub(crate) fn form(&self, content: &Content) -> Option<&Form> {
        self.all
            .values()
            .find(|publication| publication.content == *content)
            .map(|publication| &publication.form)
    }

    /// The publication whose jobs these are, and what it is offered as.
    pub(crate) fn of_attempt(&self, attempt: AttemptId) -> Option<(ContentId, &Content)> {
        let found = self.all.iter().find(|(_, publication)| publication.attempt.id() == attempt);
        found.map(|(&id, publication)| (id, &publication.content))
    }

    /// Offers everything to a coordinator that has just admitted the node.
    pub(crate) fn handle_joined(&mut self, shared: &mut Shared, coordinator: Features) {
        self.coordinator = Some(coordinator);
        self.all.values_mut().for_each(|publication| publication.offer(shared, coordinator));
    }

    /// The coordinator says that these peers cannot take `content` packed.
    pub(crate) fn handle_needs_plain(&mut self, shared: &mut Shared, content: ContentId, peers: Vec<String>) {
        if let Some(publication) = self.all.get_mut(&content)
            && publication.start_hashing(shared)
            && !peers.is_empty()
        {
            shared.emit(Event::HeldBack(content, peers));
        }
    }

    /// The coordinator says which chunks to pack.
    pub(crate) fn handle_pack(&mut self, key: [u8; 32], groups: Vec<Vec<Range<u32>>>) {
        let named = self
            .all
            .values_mut()
            .find(|publication| publication.content.packing.is_some_and(|packing| packing.key == key));
        if let Some(Publication { form: Form::Packed(packer), .. }) = named {
            packer.want(groups);
        }
    }

    /// Takes the result of a job. `link_waits` says whether every block so far has been handed out.
    pub(crate) fn handle_outcome(
        &mut self,
        shared: &mut Shared,
        id: ContentId,
        outcome: Outcome,
        link_waits: bool,
    ) -> Result<(), Failure> {
        let Some(publication) = self.all.get_mut(&id) else { return Ok(()) };
        match (outcome, &mut publication.form) {
            (Outcome::Packed(product), Form::Packed(packer)) => {
                packer.finish(product, link_waits)?;
                publication.tell_id(shared);
            }
            (Outcome::Packed(_), Form::Plain(..)) => {}
            (Outcome::Hashed(manifest, blocks), form) => {
                *form = Form::Plain(manifest, blocks);
                publication.content = form.content();
                self.coordinator.into_iter().for_each(|features| publication.offer(shared, features));
            }
        }
        Ok(())
    }

    /// Starts the scanning and packing that is due.
    pub(crate) fn advance(&mut self, shared: &mut Shared) {
        for Publication { form, attempt, .. } in self.all.values_mut() {
            let Form::Packed(packer) = form else { continue };
            while let Some(task) = packer.poll_task() {
                attempt.spawn(shared, move || Ok(Outcome::Packed(task.run()?)));
            }
        }
    }

    fn add(
        &mut self,
        shared: &mut Shared,
        content: Content,
        form: Form,
        terms: Terms,
        unhashed: Option<Arc<dyn Files>>,
    ) {
        let attempt = Attempt::new(shared, TransferId(0));
        let mut publication = Publication { form, content, terms, attempt, unhashed, has_told_id: false };
        self.coordinator.into_iter().for_each(|features| publication.offer(shared, features));
        self.all.insert(publication.content.id, publication);
    }
}

impl Publication {
    fn offer(&mut self, shared: &mut Shared, coordinator: Features) {
        if self.content.packing.is_none()
            || (coordinator.contains(Features::PACKS) && self.content.size <= MAX_PACKED_SIZE)
        {
            shared.tell_coordinator(ToCoordinator::Publish(self.content.clone(), self.terms.clone()));
            self.has_told_id = false;
            self.tell_id(shared);
        } else if self.start_hashing(shared) && !coordinator.contains(Features::PACKS) {
            shared.emit(Event::HeldBack(self.content.id, Vec::new()));
        }
    }

    /// Tells the coordinator the id of a packed tree, once all of that has been read.
    fn tell_id(&mut self, shared: &mut Shared) {
        if let (Form::Packed(packer), false) = (&self.form, self.has_told_id)
            && let Some(content) = packer.catalog().id()
        {
            self.has_told_id = true;
            shared.tell_coordinator(ToCoordinator::Scanned { outline: self.content.id, content });
        }
    }

    /// Starts to make the plain form, and returns whether that had not been started before.
    fn start_hashing(&mut self, shared: &mut Shared) -> bool {
        let Some(files) = self.unhashed.take() else { return false };
        let cancellation = self.attempt.cancellation().clone();
        self.attempt.spawn(shared, move || {
            let (manifest, blocks) = files.plain(&|| !cancellation.is_cancelled())?;
            Ok(Outcome::Hashed(manifest, blocks))
        });
        true
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        self.attempt.cancellation().cancel();
    }
}

impl Form {
    fn content(&self) -> Content {
        match self {
            Self::Plain(manifest, _) => Content {
                id: manifest.id(),
                name: manifest.name().into(),
                size: manifest.geometry().size(),
                manifest_len: manifest.encoded().len() as u32,
                packing: None,
            },
            Self::Packed(packer) => {
                let outline = packer.catalog().outline();
                let (listing, chunk_len) = (outline.listing(), 2 * outline.chunk_size().min_len() as u64);
                let log_len = LOG_BYTES_EACH * (2 * u64::from(listing.count()) + listing.size() / chunk_len);
                Content {
                    id: outline.id(),
                    name: outline.name().into(),
                    size: listing.size(),
                    manifest_len: log_len.min(Manifest::MAX_ENCODED_LEN as u64) as u32,
                    packing: Some(Packing { key: packer.key(), expected: None }),
                }
            }
        }
    }
}
