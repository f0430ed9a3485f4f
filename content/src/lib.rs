//! What a tree holds, and how the parts that peers lack travel. Nothing here opens a file or a socket.
//!
//! An [`Outline`] lists a tree's entries, and is known before any file is read. A [`Catalog`] adds each file's
//! content-defined chunks as they are [`cut`]. The *pack* is the chunks that some peer lacks, each once, in blocks
//! that each have a [`Row`]. The source tells peers all of this in a signed [`log`]. `docs/formats.md` has the
//! encodings.

mod catalog;
mod chunks;
mod compress;
mod compression;
mod error;
pub mod log;
mod outline;
mod pack;
pub mod scans;

pub use catalog::{Catalog, Filling, Placed};
pub use chunks::{Chunk, ChunkHash, ChunkSize, FileData, Span, cut};
pub use compression::Compression;
pub use error::ContentError;
pub use outline::{Attributes, Outline, OutlineBuilder, OutlineReader};
pub use pack::{Packed, Row, pack};
