//! A scratch folder, and the steps that most tests share.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use ratecast_store::{Download, Options, OutputDir, PlainSource, Resumed, Role};
use tempfile::TempDir;

/// The block length of every transfer under 4 MiB.
pub(crate) const BLOCK: usize = 256 << 10;
pub(crate) const SYMBOL: usize = 1024;
pub(crate) const PLAIN: Options =
    Options { overwrite: false, archive: false, checksum: false, role: Role::Receiver };
pub(crate) const OVERWRITE: Options = Options { overwrite: true, ..PLAIN };
pub(crate) const HELPER: Options = Options { role: Role::Relay, ..PLAIN };

/// A temporary folder with an open output folder, `out`, in it.
pub(crate) struct Scratch {
    pub(crate) output: OutputDir,
    root: TempDir,
}

impl Scratch {
    pub(crate) fn new() -> Self {
        // Flushing a shared disk would make every test wait for whatever else is writing to it.
        let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new());
        Self::within(root.expect("a temporary folder"))
    }

    pub(crate) fn on_disk() -> Self {
        Self::within(TempDir::new().expect("a temporary folder"))
    }

    fn within(root: TempDir) -> Self {
        Self { output: OutputDir::open(&root.path().join("out")).expect("a new output folder"), root }
    }

    pub(crate) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(path)
    }

    pub(crate) fn write(&self, path: impl AsRef<Path>, data: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(path);
        fs::create_dir_all(path.parent().expect("a parent")).expect("a writable folder");
        fs::write(&path, data).expect("a writable file");
        path
    }

    pub(crate) fn link(&self, path: &str, target: impl AsRef<Path>) {
        symlink(target, self.path(path)).expect("a free name");
    }

    pub(crate) fn chmod(&self, path: &str, mode: u32) {
        fs::set_permissions(self.path(path), Permissions::from_mode(mode)).expect("our own file");
    }

    /// A folder `tree` of four blocks, with every kind of entry and with read-only parts.
    pub(crate) fn tree(&self) -> PlainSource {
        self.write("tree/a", noise(1, 700));
        self.write("tree/b", noise(2, 900));
        self.write("tree/big", noise(3, 3 * BLOCK));
        self.write("tree/empty", "");
        self.write("tree/locked/run", noise(4, 333));
        self.link("tree/link", "a");
        self.chmod("tree/a", 0o644);
        self.chmod("tree/locked/run", 0o555);
        self.chmod("tree/locked", 0o555);
        scan(&self.path("tree"))
    }

    pub(crate) fn begin(&self, source: &PlainSource, options: Options) -> (Download, Resumed) {
        self.output.begin(source.manifest().clone(), options).expect("the download begins")
    }

    pub(crate) fn receive(&self, source: &PlainSource, options: Options) -> (PathBuf, Resumed) {
        let (download, resumed) = self.begin(source, options);
        fill(source, &download, &resumed);
        (download.publish().expect("the download is published"), resumed)
    }

    pub(crate) fn partials(&self) -> Vec<PathBuf> {
        children(&self.path("out/.ratecast/partial"))
    }
}

impl Drop for Scratch {
    /// An ordinary user cannot empty a read-only folder.
    fn drop(&mut self) {
        let mut folders = vec![self.path("")];
        while let Some(folder) = folders.pop() {
            let _ = fs::set_permissions(&folder, Permissions::from_mode(0o700));
            folders.extend(children(&folder).into_iter().filter(|path| !path.is_symlink() && path.is_dir()));
        }
    }
}

pub(crate) fn children(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|child| child.path()).collect();
    paths.sort();
    paths
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

pub(crate) fn scan(path: &Path) -> PlainSource {
    PlainSource::scan(path, &[], &|_, _| true).expect("the source is readable")
}

pub(crate) fn write_blocks(source: &PlainSource, download: &Download, blocks: impl IntoIterator<Item = u32>) {
    for block in blocks {
        let data = source.read_block(block, Vec::new()).expect("the source is unchanged");
        download.write_block(block, &data).expect("the block is written");
    }
}

/// Writes the missing blocks, last first.
pub(crate) fn fill(source: &PlainSource, download: &Download, resumed: &Resumed) {
    let blocks = (0..source.manifest().geometry().blocks()).rev();
    write_blocks(source, download, blocks.filter(|block| !resumed.blocks.contains(block)));
}

/// Inverts one byte and leaves the mtime, as a failing disk would.
pub(crate) fn corrupt(path: &Path, at: usize) {
    let modified = path.metadata().and_then(|metadata| metadata.modified()).expect("a file");
    let mut data = fs::read(path).expect("a readable file");
    data[at] = !data[at];
    fs::write(path, data).expect("a writable file");
    fs::File::open(path).and_then(|file| file.set_modified(modified)).expect("our own file");
}

/// The type, mode, mtime and contents of everything at `root`, read without the code under test.
pub(crate) fn snapshot(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = BTreeMap::new();
    let mut paths = vec![root.to_path_buf()];
    while let Some(path) = paths.pop() {
        let metadata = path.symlink_metadata().expect("the path exists");
        let contents = if metadata.is_dir() {
            paths.extend(children(&path));
            String::new()
        } else if metadata.is_symlink() {
            format!("{:?}", path.read_link().expect("a link"))
        } else {
            blake3::hash(&fs::read(&path).expect("a readable file")).to_string()
        };
        let facts =
            format!("{:o} {}.{:09} {contents}", metadata.mode(), metadata.mtime(), metadata.mtime_nsec());
        found.insert(path.strip_prefix(root).expect("a path below the root").into(), facts);
    }
    found
}
