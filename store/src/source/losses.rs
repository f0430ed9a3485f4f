//! Counts what a copy will lack, so that the user gets one warning of each kind.

use std::path::Path;

use bytes::Bytes;
use ratecast_proto::manifest::{Entry, Kind};

use crate::{error::show, sys};

const CAPABILITY: &[u8] = b"security.capability";
/// Where SELinux runs, every file has a label, and a peer's policy gives each copy its own.
const LABEL: &[u8] = b"security.selinux";
const SETUID_OR_SETGID: u16 = 0o6000;

#[derive(Default)]
pub(super) struct Losses {
    outward_links: Tally,
    capabilities: Tally,
    other_attributes: Tally,
    set_ids: Tally,
}

#[derive(Default)]
struct Tally {
    count: usize,
    /// The path of the first, below the root.
    example: Vec<u8>,
}

impl Losses {
    /// Counts `entry`, which is at `path`, if it is a symlink that leads out of the tree.
    pub(super) fn count_link(&mut self, entry: &Entry<'_>, path: &[u8]) {
        let leads_out = matches!(entry.kind, Kind::Symlink { target } if leads_out(entry.depth, target));
        self.outward_links.add_if(leads_out, path);
    }

    /// Counts what only an archive would keep of `entry`, which has the extended attributes `names`.
    pub(super) fn count_attributes(&mut self, entry: &Entry<'_>, path: &[u8], names: &[Bytes]) {
        self.capabilities.add_if(names.iter().any(|name| name == CAPABILITY), path);
        self.other_attributes.add_if(names.iter().any(|name| name != CAPABILITY && name != LABEL), path);
        self.set_ids.add_if(entry.mode & SETUID_OR_SETGID != 0, path);
    }

    pub(super) fn warnings(&self, root: &Path) -> Vec<String> {
        let example = |tally: &Tally| show(&sys::join(root, &tally.example));
        let links = (self.outward_links.count > 0).then(|| {
            format!(
                "{} out of {} (such as {}), and may dangle on the peers; --follow-links sends what they point to",
                self.outward_links.counted("symlink leads", "symlinks lead"),
                show(root),
                example(&self.outward_links)
            )
        });
        let kinds = [
            ("capabilities", &self.capabilities),
            ("other extended attributes", &self.other_attributes),
            ("setuid or setgid bits", &self.set_ids),
        ];
        let dropped = kinds.iter().filter(|(_, tally)| tally.count > 0).map(|(kind, tally)| {
            format!("the {kind} of {} (such as {})", tally.counted("entry", "entries"), example(tally))
        });
        let dropped = dropped.collect::<Vec<_>>().join(", and ");
        let attributes = (!dropped.is_empty())
            .then(|| format!("the copies will lack {dropped}; --archive, here and on the peers, keeps them"));
        links.into_iter().chain(attributes).collect()
    }
}

impl Tally {
    fn add_if(&mut self, applies: bool, path: &[u8]) {
        if applies && self.count == 0 {
            self.example = path.into();
        }
        self.count += usize::from(applies);
    }

    fn counted(&self, one: &str, several: &str) -> String {
        format!("{} {}", self.count, if self.count == 1 { one } else { several })
    }
}

/// Whether a link with `depth` folders above it, the root included, climbs above the root on its way to `target`.
fn leads_out(depth: usize, target: &[u8]) -> bool {
    let step = |below_root: usize, name: &[u8]| match name {
        b"" | b"." => Some(below_root),
        b".." => below_root.checked_sub(1),
        _ => Some(below_root + 1),
    };
    target.starts_with(b"/")
        || target.split(|&byte| byte == b'/').try_fold(depth.saturating_sub(1), step).is_none()
}
