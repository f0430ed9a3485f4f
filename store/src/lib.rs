//! Files, folders and partial downloads on disk.
//!
//! A [`Source`] lists a path, cuts its files into chunks and reads them, and a [`PlainSource`] gives it a version 1
//! manifest. An [`OutputDir`] begins a [`Download`],
//! which stages blocks out of sight and publishes them by one rename. [`verify`] checks a published copy.
//!
//! Every call blocks, and every type can be shared between threads. `docs/formats.md` gives the layout.

mod assembly;
mod compare;
mod download;
mod error;
mod excludes;
mod journal;
#[cfg(test)]
mod kills;
mod options;
mod output;
mod pack;
mod parallel;
mod publish;
mod record;
mod source;
mod sparse;
mod staging;
mod sys;
mod target;
mod tree;
mod verify;
mod walk;

pub use assembly::{Assembly, Published};
pub use compare::{Change, Difference};
pub use download::{Download, Resumed, SavedRun};
pub use error::StoreError;
#[doc(hidden)]
pub use journal::fuzz_journal;
pub use options::{Options, Role};
pub use output::{ChunkedCopy, DeliveredCopy, OutputDir, PlainCopy};
pub use pack::PackFolder;
pub use publish::SetAside;
pub use source::{PlainSource, Source, SourceOptions};
pub use verify::{Verdict, verify};
