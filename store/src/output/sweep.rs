//! Removes state that nothing needs any more. A name that another thread is busy with waits for the next sweep.

use std::time::{Duration, SystemTime};

use ratecast_proto::ContentId;
use rustix::fs::OFlags;

use super::{Area, Output, Tag, folder::parse_partial_name};
use crate::{StoreError, journal, record, sys};

/// Returns how many partial folders it removed. What resists does not save the rest.
pub(super) fn sweep(output: &Output, keep: &[ContentId], older_than: Duration) -> Result<usize, StoreError> {
    let is_old = |area: Area, path: &[u8]| {
        let file = sys::open(output.state(), [area.name().as_bytes(), b"/", path].concat(), OFlags::RDONLY);
        let modified = file.and_then(|file| file.metadata()?.modified()).ok()?;
        Some(SystemTime::now().duration_since(modified).unwrap_or_default() >= older_than)
    };
    let (mut removed, mut results) = (0, Vec::new());

    // This comes first, so that what the recovery below sets aside is there for one interval at least.
    for name in output.list(Area::Aside)? {
        if is_old(Area::Aside, &name) == Some(true) {
            results.push(output.remove(Area::Aside, &name));
        }
    }
    for name in output.list(Area::Publishing)? {
        if let Some(turn) = Tag::starting(&name).and_then(|tag| output.turns().try_take(tag)) {
            results.push(output.recover(&turn));
        }
    }
    for area in record::AREAS {
        for name in output.list(area)? {
            if let Some(_turn) = output.turns().try_take(Tag::of(&name))
                && matches!(sys::stat(&output.folder, &name), Ok(None))
                && is_old(area, &name) == Some(true)
            {
                results.push(output.remove(area, &name));
            }
        }
    }
    for name in output.list(Area::Partials)? {
        let name = String::from_utf8_lossy(&name);
        if let Some((tag, id)) = parse_partial_name(&name)
            && !keep.contains(&id)
            && let Some(turn) = output.turns().try_take(tag)
            && is_old(Area::Partials, format!("{name}/{}", journal::FILE).as_bytes()).unwrap_or(true)
        {
            let result =
                output.recover(&turn).and_then(|()| output.remove_idle(&turn, Area::Partials, &name));
            results.push(result.map(|gone| removed += usize::from(gone)));
        }
    }
    for name in output.list(Area::Packs)? {
        if let Some(turn) = Tag::starting(&name).and_then(|tag| output.turns().try_take(tag))
            && is_old(Area::Packs, &name) == Some(true)
        {
            results.push(output.remove_idle(&turn, Area::Packs, &String::from_utf8_lossy(&name)).map(drop));
        }
    }
    results.into_iter().collect::<Result<(), _>>().map(|()| removed)
}
