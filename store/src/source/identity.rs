//! Telling whether a file is still the one that was listed, or the one that an earlier scan read.

use std::time::{Duration, SystemTime};

use ratecast_content::scans::Stamp;
use rustix::fs::Stat;

const NANOSECONDS: i128 = 1_000_000_000;
/// File times advance with the kernel's tick, which is 10 ms at most. So do exFAT's.
const FINE_TIMES: Duration = Duration::from_millis(20);
/// FAT counts in steps of 2 s, and several other file systems in whole seconds.
const COARSE_TIMES: Duration = Duration::from_millis(2020);

/// What is kept of each entry's status when it is listed. It is small, since there may be a million.
#[derive(Debug, Clone, Copy)]
pub(super) struct Identity {
    inode: u32,
    stamp: [u8; 8],
}

impl Identity {
    pub(super) fn of(stat: &Stat) -> Self {
        Self { inode: stat.st_ino as u32, stamp: digest(&stamp(stat)) }
    }

    pub(super) fn has_inode_of(&self, stat: &Stat) -> bool {
        self.inode == stat.st_ino as u32
    }

    pub(super) fn has_stamp(&self, stamp: &Stamp) -> bool {
        self.stamp == digest(stamp)
    }
}

pub(super) fn stamp(stat: &Stat) -> Stamp {
    Stamp {
        size: stat.st_size as u64,
        inode: stat.st_ino,
        changed: i128::from(stat.st_ctime) * NANOSECONDS + i128::from(stat.st_ctime_nsec),
        modified: i128::from(stat.st_mtime) * NANOSECONDS + i128::from(stat.st_mtime_nsec),
    }
}

/// Whether any write from `moment` on is sure to change `stamp`. One within the same tick of the clock would not.
pub(super) fn is_settled(stamp: &Stamp, moment: SystemTime) -> bool {
    let tick = if stamp.changed % NANOSECONDS == 0 { COARSE_TIMES } else { FINE_TIMES };
    let moment = moment.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    stamp.changed < moment.saturating_sub(tick).as_nanos() as i128
}

fn digest(stamp: &Stamp) -> [u8; 8] {
    let fields =
        [stamp.size.into(), stamp.inode.into(), stamp.changed, stamp.modified].map(i128::to_le_bytes);
    let hash = blake3::hash(fields.as_flattened());
    std::array::from_fn(|at| hash.as_bytes()[at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_settles_once_its_file_systems_clock_has_moved_on() {
        let settled = |changed_ms: i128, now_ms| {
            let stamp = Stamp { changed: changed_ms * 1_000_000, ..Stamp::default() };
            is_settled(&stamp, SystemTime::UNIX_EPOCH + Duration::from_millis(now_ms))
        };
        assert!(!settled(5001, 5010) && settled(5001, 5030));
        assert!(!settled(5000, 6999) && settled(5000, 7100));
        assert!(!settled(9001, 5000), "a time in the future is never settled");
    }
}
