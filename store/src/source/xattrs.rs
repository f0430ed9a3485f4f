//! Reads a file's extended attributes.

use std::{io, path::Path};

use bytes::Bytes;
use rustix::io::Errno;

/// Linux allows no more than this in a value, or in the list of names.
const MAX_LEN: usize = 64 << 10;
/// NFS shows these on every file, and they mean nothing to another file system.
const NFS_PREFIX: &[u8] = b"system.nfs4_";

/// The names of the attributes of `path`, sorted. A file system that has no attributes gives none.
pub(super) fn names(path: &Path, follow: bool) -> io::Result<Vec<Bytes>> {
    let list = fetch(|buffer| match follow {
        true => rustix::fs::listxattr(path, buffer),
        false => rustix::fs::llistxattr(path, buffer),
    })?;
    let list = list.unwrap_or_default();
    let names =
        list.split(|&byte| byte == 0).filter(|name| !name.is_empty() && !name.starts_with(NFS_PREFIX));
    let mut names: Vec<_> = names.map(Bytes::copy_from_slice).collect();
    names.sort();
    Ok(names)
}

/// Each of `names` that `path` still has, with its value.
pub(super) fn values(path: &Path, follow: bool, names: &[Bytes]) -> io::Result<Vec<(Bytes, Bytes)>> {
    let mut values = Vec::new();
    for name in names {
        let value = fetch(|buffer| match follow {
            true => rustix::fs::getxattr(path, &name[..], buffer),
            false => rustix::fs::lgetxattr(path, &name[..], buffer),
        })?;
        values.extend(value.map(|value| (name.clone(), Bytes::copy_from_slice(&value))));
    }
    Ok(values)
}

/// Makes a call that fills a buffer. Most answers are short, so a small buffer is tried first.
fn fetch(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> io::Result<Option<Vec<u8>>> {
    let fill = |buffer: &mut [u8]| call(buffer).map(|len| buffer[..len].to_vec());
    let answer = match fill(&mut [0; 256]) {
        Err(Errno::RANGE) => fill(&mut vec![0; MAX_LEN]),
        answer => answer,
    };
    match answer {
        Err(Errno::NOTSUP | Errno::NOSYS | Errno::NODATA) => Ok(None),
        answer => Ok(Some(answer?)),
    }
}
