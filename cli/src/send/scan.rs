//! Lists what is to be sent.

use std::{
    collections::BTreeSet,
    env,
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, anyhow};
use clap::builder::{OsStringValueParser, TypedValueParser};
use ratecast_content::Compression;
use ratecast_store::{Source, SourceOptions, StoreError};
use ratecast_wire::{Manifest, control::MAX_TRANSFERS, manifest::STATE_FOLDER, text::printable};

use crate::{
    exit::bad_input,
    human,
    terminal::{self, Bar},
};

const REDRAW: Duration = Duration::from_millis(200);

/// The flags that decide what is sent of a path, and in what form.
#[derive(Debug, clap::Args)]
pub(super) struct ContentFlags {
    /// The name that it arrives under [default: the path's last component, or stdin]
    #[arg(long = "as", env = "RATECAST_AS", value_name = "NAME", value_parser = OsStringValueParser::new().try_map(parse_name))]
    arrives_as: Option<OsString>,

    /// Leave out what matches this pattern, written as in a .gitignore. Can be repeated
    #[arg(long, env = "RATECAST_EXCLUDE", value_name = "PATTERN")]
    exclude: Vec<String>,

    /// Send what symlinks point to, instead of the links
    #[arg(long, env = "RATECAST_FOLLOW_LINKS")]
    follow_links: bool,

    /// Also carry owners, setuid and setgid bits and extended attributes, for peers that have --archive too
    #[arg(long, env = "RATECAST_ARCHIVE")]
    archive: bool,

    /// Read every file again at both ends, instead of trusting an unchanged size, inode and ctime
    #[arg(long, env = "RATECAST_CHECKSUM")]
    pub(super) checksum: bool,

    /// When to compress: always, never, or auto, which is when the transfer ends sooner for it
    #[arg(long, env = "RATECAST_COMPRESS", value_name = "WHEN", default_value_t)]
    pub(super) compress: Compression,
}

impl ContentFlags {
    pub(super) fn arrives_as(&self) -> Option<&[u8]> {
        self.arrives_as.as_deref().map(OsStrExt::as_bytes)
    }
}

/// How far a scan has come, in bytes. The total is 0 while it is unknown.
#[derive(Default)]
struct Counts {
    done: AtomicU64,
    total: AtomicU64,
}

fn parse_name(name: OsString) -> Result<OsString, &'static str> {
    let bytes = name.as_bytes();
    let is_reserved = [&b"."[..], b"..", STATE_FOLDER.as_bytes()].contains(&bytes);
    let is_name =
        (1..=Manifest::MAX_NAME_LEN).contains(&bytes.len()) && !bytes.contains(&b'/') && !is_reserved;
    is_name
        .then_some(name)
        .ok_or("give a file name of 1 to 255 bytes with no slash, other than ., .. and .ratecast")
}

/// The folder that the XDG Base Directory Specification gives for this program's cache.
fn cache_dir() -> Option<PathBuf> {
    let absolute = |variable| env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || absolute("HOME").filter(|home| home.is_dir()).map(|home| home.join(".cache"));
    Some(absolute("XDG_CACHE_HOME").or_else(home)?.join("ratecast"))
}

/// Fails at once on paths that cannot be sent, before any ticket is printed or any peer hears of them.
pub(super) fn check_paths(paths: &[PathBuf], flags: &ContentFlags) -> anyhow::Result<()> {
    if paths.len() > MAX_TRANSFERS {
        return Err(bad_input(anyhow!(
            "one command sends {MAX_TRANSFERS} paths at most; put them in a folder"
        )));
    }
    let mut names = BTreeSet::new();
    for path in paths {
        check_readable(path)?;
        if flags.arrives_as.as_deref().or(path.file_name()).is_some_and(|name| !names.insert(name)) {
            return Err(same_name(path));
        }
    }
    Ok(())
}

fn same_name(path: &Path) -> anyhow::Error {
    bad_input(anyhow!("{path:?} would arrive under the same name as an earlier path"))
}

fn check_readable(path: &Path) -> anyhow::Result<()> {
    if path.as_os_str() == Source::STDIN {
        return Ok(());
    }
    let readable = rustix::fs::access(path, rustix::fs::Access::READ_OK).map_err(std::io::Error::from);
    readable
        .with_context(|| format!("cannot read {}", printable(path.as_os_str().as_bytes())))
        .map_err(bad_input)
}

/// Lists `path`, and tells the user what the copies will lack. Dropping the future stops it.
pub(super) async fn open(path: &Path, flags: &ContentFlags) -> anyhow::Result<Source> {
    let options = SourceOptions {
        excludes: flags.exclude.clone(),
        follow_links: flags.follow_links,
        archive: flags.archive,
        checksum: flags.checksum,
        name: flags.arrives_as.clone().map(OsString::into_vec),
        cache_dir: cache_dir(),
    };
    tracing::debug!(?options, "listing {path:?}");
    let owned_path = path.to_owned();
    let source = with_bar(path, move |progress| Source::open(&owned_path, &options, progress)).await?;
    source.skipped().iter().for_each(|line| terminal::note(format_args!("skipped {line}")));
    source.warnings().iter().for_each(|line| tracing::warn!("{line}"));
    Ok(source)
}

/// Lists each of `paths`. Dropping the future stops it.
pub(super) async fn open_all(paths: &[PathBuf], flags: &ContentFlags) -> anyhow::Result<Vec<Source>> {
    let (mut sources, mut names) = (Vec::new(), BTreeSet::new());
    for path in paths {
        let source = open(path, flags).await?;
        // The name of a path such as `.` is known only now.
        if !names.insert(source.outline().name().to_vec()) {
            return Err(same_name(path));
        }
        sources.push(source);
    }
    Ok(sources)
}

/// Runs `job` on the blocking pool, and shows the progress that it reports.
async fn with_bar<T: Send + 'static>(
    path: &Path,
    job: impl FnOnce(&(dyn Fn(u64, u64) -> bool + Sync)) -> Result<T, StoreError> + Send + 'static,
) -> anyhow::Result<T> {
    let counts = Arc::new(Counts::default());
    let watched = Arc::downgrade(&counts);
    let mut running = tokio::task::spawn_blocking(move || {
        job(&|done, total| {
            let Some(counts) = watched.upgrade() else { return false };
            counts.done.store(done, Relaxed);
            counts.total.store(total, Relaxed);
            true
        })
    });
    let (bar, label) = (Bar::new(), path.file_name().unwrap_or(path.as_os_str()).as_bytes());
    loop {
        if let Ok(outcome) = tokio::time::timeout(REDRAW, &mut running).await {
            return outcome?.map_err(bad_input);
        }
        match (counts.done.load(Relaxed), counts.total.load(Relaxed)) {
            (0, 0) => bar.show(label, 0, 0, "listing".into()),
            (done, 0) => bar.show(label, 0, 0, format!("reading, {} so far", human::size(done))),
            (done, total) => bar.show(label, done, total, "reading".into()),
        }
    }
}
