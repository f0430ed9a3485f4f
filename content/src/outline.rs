//! All that is known of a tree before any of its files is read.

use std::collections::BTreeMap;

use bytes::Bytes;
use ratecast_proto::{
    ContentId, Geometry, codec,
    manifest::{Entry, Kind, Listing, ListingBuilder, Mtime},
};
use serde::{Deserialize, Serialize};

use crate::{ChunkSize, ContentError, compress, error::ensure};

/// A part is closed once its items have this many bytes, so that it can be relayed while later ones arrive.
const PART_LEN: usize = 128 << 10;
/// The most bytes in the attributes of one entry, or in the exclude patterns.
const MAX_ITEM_LEN: usize = 512 << 10;
/// The most memory that the different attributes of a tree may take.
const MAX_ATTRIBUTES_LEN: usize = 32 << 20;
/// What keeping one set of attributes, or one extended attribute, costs beside its bytes.
const ATTRIBUTE_OVERHEAD: usize = 96;

/// What `--archive` carries of an entry, beside the setuid and setgid bits of its mode.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attributes {
    /// The owner's number.
    pub uid: u32,
    /// The group's number.
    pub gid: u32,
    /// The extended attributes' names and values, sorted by name.
    pub extended: Vec<(Bytes, Bytes)>,
}

/// A tree's entries, with its hard links, its attributes and the patterns that its sender left out.
///
/// A value of this type has passed every check, so its names are safe to create.
pub struct Outline {
    id: ContentId,
    listing: Listing,
    /// The entries that are further names of a file, each with the entry of its first name.
    links: Vec<(u32, u32)>,
    attributes: Vec<Attributes>,
    /// Each entry's place in `attributes`. It is empty unless the tree was archived.
    attributes_of: Vec<u32>,
    excludes: Vec<String>,
}

/// The unit of an outline's encoding.
#[derive(Serialize, Deserialize)]
enum Item {
    Excludes(Vec<String>),
    /// Holds for the entries that follow.
    Attributes(Attributes),
    Entry {
        depth: usize,
        name: Bytes,
        mode: u16,
        seconds: i64,
        nanoseconds: u32,
        body: Body,
    },
}

#[derive(Serialize, Deserialize)]
enum Body {
    Folder,
    File { size: u64, same_as: Option<u32> },
    Symlink(Bytes),
}

impl Outline {
    /// The hash of everything in the outline. It says nothing of the files' bytes.
    pub fn id(&self) -> ContentId {
        self.id
    }

    /// The name under which the tree arrives.
    pub fn name(&self) -> &[u8] {
        self.listing.root().name
    }

    /// The folders, files and symlinks. Every name of a file with several is listed with the file's size.
    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    /// The entry of the file's first name, if `entry` is a further name of it.
    pub fn same_as(&self, entry: u32) -> Option<u32> {
        self.links.binary_search_by_key(&entry, |&(name, _)| name).ok().map(|at| self.links[at].1)
    }

    /// The owner and extended attributes of `entry`, if the tree was archived.
    pub fn attributes(&self, entry: u32) -> Option<&Attributes> {
        self.attributes_of.get(entry as usize).map(|&at| &self.attributes[at as usize])
    }

    /// The patterns of the paths that the sender left out.
    pub fn excludes(&self) -> &[String] {
        &self.excludes
    }

    /// The size that the files are cut to.
    pub fn chunk_size(&self) -> ChunkSize {
        ChunkSize::for_tree(self.listing.size())
    }

    /// Gives the size of a pack's symbols, and the greatest length of its blocks.
    pub fn geometry(&self) -> Geometry {
        Geometry::for_size(self.listing.size()).expect("a listing is within the greatest size")
    }

    /// The encoding, in compressed parts for an [`OutlineReader`]. There is at least one.
    pub fn parts(&self) -> impl Iterator<Item = Vec<u8>> + '_ {
        let mut items = self.items();
        std::iter::from_fn(move || {
            let mut part = Vec::new();
            while part.len() < PART_LEN
                && let Some(item) = items.next()
            {
                codec::encode_into(&item, &mut part);
            }
            (!part.is_empty()).then(|| compress::compress(&part, compress::LEVEL))
        })
    }

    fn items(&self) -> impl Iterator<Item = Item> {
        let mut latest = None;
        let entries = self.listing.entries().flat_map(move |(number, entry)| {
            let Entry { depth, name, kind, mode, mtime: Mtime { seconds, nanoseconds } } = entry;
            let body = match kind {
                Kind::Folder => Body::Folder,
                Kind::File { size } => Body::File { size, same_as: self.same_as(number) },
                Kind::Symlink { target } => Body::Symlink(Bytes::copy_from_slice(target)),
            };
            let changed = self.attributes(number).filter(|&now| latest.replace(now) != Some(now));
            let entry =
                Item::Entry { depth, name: Bytes::copy_from_slice(name), mode, seconds, nanoseconds, body };
            changed.cloned().map(Item::Attributes).into_iter().chain([entry])
        });
        std::iter::once(Item::Excludes(self.excludes.clone())).chain(entries)
    }
}

impl std::fmt::Debug for Outline {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Outline").field(&self.id).finish()
    }
}

/// Collects a tree's entries, in the order of a [`Listing`].
#[derive(Default)]
pub struct OutlineBuilder {
    listing: ListingBuilder,
    count: u32,
    links: Vec<(u32, u32)>,
    attributes: BTreeMap<Attributes, u32>,
    attributes_len: usize,
    attributes_of: Vec<u32>,
}

impl OutlineBuilder {
    /// Appends `entry`, and returns its number.
    ///
    /// `same_as` is the first name of a file that has several. Either every entry has `attributes` or none does.
    pub fn push(
        &mut self,
        entry: &Entry<'_>,
        same_as: Option<u32>,
        attributes: Option<&Attributes>,
    ) -> Result<u32, ContentError> {
        let place = attributes.map(|attributes| self.intern(attributes)).transpose()?;
        self.push_interned(entry, same_as, place)
    }

    /// Checks the entries exactly as a receiver will.
    pub fn finish(self, excludes: Vec<String>) -> Result<Outline, ContentError> {
        ensure(codec::encode(&excludes).len() <= MAX_ITEM_LEN, "the exclude patterns are over 512 KiB")?;
        let mut attributes: Vec<_> = self.attributes.into_iter().collect();
        attributes.sort_by_key(|&(_, place)| place);
        let mut outline = Outline {
            id: ContentId([0; 32]),
            listing: self.listing.finish()?,
            links: self.links,
            attributes: attributes.into_iter().map(|(attributes, _)| attributes).collect(),
            attributes_of: self.attributes_of,
            excludes,
        };
        let archived = outline.attributes_of.len();
        ensure(archived == 0 || archived == self.count as usize, "only some entries have attributes")?;
        for &(name, first) in &outline.links {
            let kind = |entry| outline.listing.entry(entry).kind;
            let sound = first < name
                && matches!(kind(name), Kind::File { .. })
                && kind(name) == kind(first)
                && outline.same_as(first).is_none();
            ensure(sound, "a hard link does not lead to an earlier file of its size")?;
        }
        let (mut hasher, mut encoded) = (blake3::Hasher::new_derive_key("ratecast outline 1"), Vec::new());
        for item in outline.items() {
            encoded.clear();
            codec::encode_into(&item, &mut encoded);
            hasher.update(&encoded);
        }
        outline.id = ContentId(hasher.finalize().into());
        Ok(outline)
    }

    fn push_interned(
        &mut self,
        entry: &Entry<'_>,
        same_as: Option<u32>,
        attributes: Option<u32>,
    ) -> Result<u32, ContentError> {
        self.listing.push(entry)?;
        self.links.extend(same_as.map(|first| (self.count, first)));
        self.attributes_of.extend(attributes);
        self.count += 1;
        Ok(self.count - 1)
    }

    fn intern(&mut self, attributes: &Attributes) -> Result<u32, ContentError> {
        if let Some(&place) = self.attributes.get(attributes) {
            return Ok(place);
        }
        let len = codec::encode(attributes).len();
        self.attributes_len += len + ATTRIBUTE_OVERHEAD * (1 + attributes.extended.len());
        ensure(
            len <= MAX_ITEM_LEN && self.attributes_len <= MAX_ATTRIBUTES_LEN,
            "the extended attributes are over 512 KiB for an entry or 32 MiB in all; send the folder in parts",
        )?;
        let place = self.attributes.len() as u32;
        self.attributes.insert(attributes.clone(), place);
        Ok(place)
    }
}

/// Rebuilds an outline from its untrusted [parts](Outline::parts), in bounded memory.
#[derive(Default)]
pub struct OutlineReader {
    builder: OutlineBuilder,
    attributes: Option<u32>,
    excludes: Vec<String>,
}

impl OutlineReader {
    /// Takes the next part.
    pub fn push(&mut self, part: &[u8]) -> Result<(), ContentError> {
        let part = compress::expand(part, PART_LEN + MAX_ITEM_LEN + 16)?;
        ensure(!part.is_empty(), "a part of the listing is empty")?;
        let mut rest = &part[..];
        while !rest.is_empty() {
            let item;
            (item, rest) = codec::decode_prefix(rest)?;
            self.take(item)?;
        }
        Ok(())
    }

    /// The outline, once every part is in.
    pub fn finish(self) -> Result<Outline, ContentError> {
        self.builder.finish(self.excludes)
    }

    fn take(&mut self, item: Item) -> Result<(), ContentError> {
        match item {
            Item::Excludes(excludes) => self.excludes = excludes,
            Item::Attributes(attributes) => self.attributes = Some(self.builder.intern(&attributes)?),
            Item::Entry { depth, name, mode, seconds, nanoseconds, body } => {
                let (kind, same_as) = match &body {
                    Body::Folder => (Kind::Folder, None),
                    &Body::File { size, same_as } => (Kind::File { size }, same_as),
                    Body::Symlink(target) => (Kind::Symlink { target }, None),
                };
                let entry = Entry { depth, name: &name, kind, mode, mtime: Mtime { seconds, nanoseconds } };
                self.builder.push_interned(&entry, same_as, self.attributes)?;
            }
        }
        Ok(())
    }
}
