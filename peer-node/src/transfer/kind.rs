//! The three kinds of part that a node can have in a transfer, behind one set of calls.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use ratecast_content::log::Log;
use ratecast_wire::{Geometry, control::Content};

use super::{
    Context,
    plain::Plain,
    unpacking::{Forged, Unpacking},
};
use crate::{Disk, Download};

pub(super) enum Kind {
    /// The source or a peer of a plain transfer.
    Plain(Plain),
    /// The source of a packed transfer, with its copy of the publication's log and its pack's dimensions.
    Packing(Log, Geometry),
    /// A peer of a packed transfer.
    Unpacking(Box<Unpacking>),
}

impl Kind {
    pub(super) fn at_peer(content: &Content) -> Self {
        match content.packing {
            Some(packing) => Self::Unpacking(Box::new(Unpacking::new(packing))),
            None => Self::Plain(Plain::at_peer(content)),
        }
    }

    /// The size of the transfer's symbols, or `None` until the node has heard what the transfer holds.
    pub(super) fn symbol_size(&self) -> Option<usize> {
        match self {
            Self::Plain(plain) => plain.manifest().map(|manifest| manifest.geometry().symbol_size()),
            Self::Packing(_, geometry) => Some(geometry.symbol_size()),
            Self::Unpacking(unpacking) => unpacking.symbol_size(),
        }
    }

    /// How many bytes of the description the node can pass on.
    pub(super) fn described(&self) -> u32 {
        match self {
            Self::Plain(plain) => plain.manifest().map_or(0, |manifest| manifest.encoded().len() as u32),
            Self::Packing(log, _) => log.end(),
            Self::Unpacking(unpacking) => unpacking.log().end(),
        }
    }

    /// A part of those bytes.
    pub(super) fn description(&self, part: Range<u32>) -> Bytes {
        match self {
            Self::Plain(plain) => {
                let part = part.start as usize..part.end as usize;
                plain.manifest().map(|manifest| manifest.encoded().slice(part)).unwrap_or_default()
            }
            Self::Packing(log, _) => log.read(part),
            Self::Unpacking(unpacking) => unpacking.log().read(part),
        }
    }

    /// The bytes of the description that the node has yet to fetch.
    pub(super) fn unfetched(&self) -> Range<u32> {
        match self {
            Self::Plain(plain) => plain.unfetched(),
            Self::Packing(..) => 0..0,
            Self::Unpacking(unpacking) => unpacking.unfetched(),
        }
    }

    /// Whether the node needs more of the description for its own copy.
    pub(super) fn expects_more(&self) -> bool {
        match self {
            Self::Unpacking(unpacking) => unpacking.expects_more(),
            other => !other.unfetched().is_empty(),
        }
    }

    /// Takes the first of the [unfetched](Self::unfetched) bytes.
    pub(super) fn take_part(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Result<(), Forged> {
        match self {
            Self::Plain(plain) => plain.take_part(cx, bytes),
            Self::Packing(..) => {}
            Self::Unpacking(unpacking) => unpacking.take_part(bytes)?,
        }
        Ok(())
    }

    /// Starts the jobs that are due. The first one that touches the disk waits until `disk` is given.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, disk: Option<&Arc<dyn Disk>>) {
        match self {
            Self::Plain(plain) => disk.into_iter().for_each(|disk| plain.begin(cx, disk)),
            Self::Packing(..) => {}
            Self::Unpacking(unpacking) => unpacking.advance(cx, disk),
        }
    }

    /// Where a peer keeps its blocks, once its disk is ready.
    pub(super) fn download(&self) -> Option<Arc<dyn Download>> {
        match self {
            Self::Plain(plain) => plain.download(),
            Self::Packing(..) => None,
            Self::Unpacking(unpacking) => unpacking.download(),
        }
    }

    /// Whether the copy that has been published was there already.
    pub(super) fn was_there(&self) -> bool {
        match self {
            Self::Plain(plain) => plain.was_there(),
            Self::Packing(..) => false,
            Self::Unpacking(unpacking) => unpacking.was_there(),
        }
    }

    /// Lets go of the disk after a failure.
    pub(super) fn close(&mut self) {
        match self {
            Self::Plain(plain) => plain.close(),
            Self::Packing(..) => {}
            Self::Unpacking(unpacking) => unpacking.close(),
        }
    }

    /// Makes the next attempt start.
    pub(super) fn reopen(&mut self) {
        match self {
            Self::Plain(plain) => plain.reopen(),
            Self::Packing(..) => {}
            Self::Unpacking(unpacking) => unpacking.reopen(),
        }
    }

    pub(super) fn unpacking(&self) -> Option<&Unpacking> {
        if let Self::Unpacking(unpacking) = self { Some(unpacking) } else { None }
    }

    /// Has a peer of a packed transfer ask again for the chunks that it still waits for.
    pub(super) fn ask_again(&mut self) {
        if let Self::Unpacking(unpacking) = self {
            unpacking.ask_again();
        }
    }
}
