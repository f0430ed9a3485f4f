//! The manifests of published transfers, kept for `verify`: each is its content id, then its encoding.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
};

use bytes::Bytes;
use ratecast_proto::{ContentId, Manifest, manifest::STATE_FOLDER};

use crate::{StoreError, error::Context, sys};

/// The folder that holds them, each under its transfer's name.
pub(crate) const FOLDER: &str = "manifests";
/// What one is called in a partial folder, until its transfer is published.
const PENDING: &str = "manifest";
const ID_LEN: usize = size_of::<ContentId>();

/// Writes `manifest` into a partial folder, so that a full disk shows before anything is published.
pub(crate) fn prepare(partial: &File, manifest: &Manifest) -> io::Result<()> {
    let mut file = sys::create(partial, PENDING)?;
    file.write_all(&manifest.id().0)?;
    file.write_all(manifest.encoded())
}

/// Moves a prepared manifest into `manifests`, over that of any earlier version.
pub(crate) fn commit(partial: &File, manifests: &File, manifest: &Manifest) -> io::Result<()> {
    Ok(rustix::fs::renameat(partial, PENDING, manifests, manifest.name())?)
}

/// The manifest kept for `name` in the output folder `output`, if there is one and it is undamaged.
pub(crate) fn load(output: &Path, name: &[u8]) -> Result<Option<Manifest>, StoreError> {
    let path = sys::join(&output.join(STATE_FOLDER).join(FOLDER), name);
    let file = match File::open(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.cannot("read", &path)?,
    };
    let len = file.metadata().cannot("read", &path)?.len();
    if !(ID_LEN..=ID_LEN + Manifest::MAX_ENCODED_LEN).contains(&usize::try_from(len).unwrap_or(0)) {
        return Ok(None);
    }
    let mut bytes = Vec::with_capacity(len as usize);
    file.take(len).read_to_end(&mut bytes).cannot("read", &path)?;
    let mut id = Bytes::from(bytes);
    let manifest = Manifest::decode(id.split_off(ID_LEN.min(id.len()))).ok();
    Ok(manifest.filter(|manifest| manifest.id().0 == *id && manifest.name() == name))
}
