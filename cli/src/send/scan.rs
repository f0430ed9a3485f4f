//! Lists and hashes what is to be sent.

use std::{
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use ratecast_store::Source;
use ratecast_wire::text::printable;

use crate::{
    exit::bad_input,
    terminal::{self, Bar},
};

const REDRAW: Duration = Duration::from_millis(200);

/// Fails at once on a path that is not there, before any ticket is printed or any peer hears of it.
pub(super) fn check_readable(path: &Path) -> anyhow::Result<()> {
    let readable = rustix::fs::access(path, rustix::fs::Access::READ_OK).map_err(std::io::Error::from);
    readable
        .with_context(|| format!("cannot read {}", printable(path.as_os_str().as_bytes())))
        .map_err(bad_input)
}

/// Dropping the future stops the scan.
pub(super) async fn scan(path: &Path, excludes: &[String]) -> anyhow::Result<Source> {
    let counts = Arc::new([AtomicU64::new(0), AtomicU64::new(0)]);
    let (watched, owned_path, excludes) = (Arc::downgrade(&counts), path.to_owned(), excludes.to_vec());
    let mut scanning = tokio::task::spawn_blocking(move || {
        let report = |done, total| {
            watched
                .upgrade()
                .map(|counts| (counts[0].store(done, Relaxed), counts[1].store(total, Relaxed)))
                .is_some()
        };
        Source::scan(&owned_path, &excludes, &report)
    });
    let bar = Bar::new();
    let source = loop {
        match tokio::time::timeout(REDRAW, &mut scanning).await {
            Ok(scanned) => break scanned?.map_err(bad_input)?,
            Err(_) => bar.show(
                path.file_name().unwrap_or(path.as_os_str()).as_bytes(),
                counts[0].load(Relaxed),
                counts[1].load(Relaxed),
                "reading".into(),
            ),
        }
    };
    source.skipped().iter().for_each(|line| terminal::note(format_args!("skipped {line}")));
    Ok(source)
}
