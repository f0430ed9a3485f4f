//! Making files, and comparing copies without any of ratecast's own code.

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{Read, Write},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    process::Command,
};

const CHUNK: u64 = 1 << 20;

/// Writes `len` random bytes to `path`, creating its folders.
pub fn write_random(path: &Path, len: u64) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let (mut file, mut rng) = (File::create(path).unwrap(), fastrand::Rng::new());
    for start in (0..len).step_by(CHUNK as usize) {
        let mut chunk = vec![0; CHUNK.min(len - start) as usize];
        rng.fill(&mut chunk);
        file.write_all(&chunk).unwrap();
    }
}

/// Inverts the bytes of `path` at `offsets`, in place.
pub fn damage(path: &Path, offsets: impl IntoIterator<Item = u64>) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    for offset in offsets {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset).unwrap();
        file.write_all_at(&[!byte[0]], offset).unwrap();
    }
}

/// The names in `folder`, sorted.
pub fn names(folder: &Path) -> Vec<OsString> {
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

/// The folders of partial data under the output folder `out`.
pub fn partials(out: &Path) -> Vec<PathBuf> {
    let folder = out.join(".ratecast/partial");
    names(&folder).into_iter().map(|name| folder.join(name)).collect()
}

/// Checks that the output folder `out` holds nothing but ratecast's own state.
#[track_caller]
pub fn assert_nothing_arrived(out: &Path) {
    let names = names(out);
    assert!(names.iter().all(|name| name == ".ratecast"), "{names:?}");
}

/// Checks that two trees have the same names, types, bytes, link targets, permissions and mtimes.
#[track_caller]
pub fn assert_same(original: &Path, copy: &Path) {
    let [ours, theirs] = [original, copy]
        .map(|path| fs::symlink_metadata(path).unwrap_or_else(|error| panic!("{path:?}: {error}")));
    let traits = |entry: &fs::Metadata| (entry.file_type(), entry.mode() & 0o777, entry.modified().unwrap());
    assert_eq!(traits(&ours), traits(&theirs), "the type, mode and mtime of {copy:?}");
    if ours.is_symlink() {
        assert_eq!(fs::read_link(original).unwrap(), fs::read_link(copy).unwrap());
    } else if ours.is_dir() {
        assert_eq!(names(original), names(copy), "the entries of {copy:?}");
        names(original).iter().for_each(|name| assert_same(&original.join(name), &copy.join(name)));
    } else {
        assert_eq!(ours.len(), theirs.len(), "the length of {copy:?}");
        let files = [original, copy].map(|path| File::open(path).unwrap());
        for start in (0..ours.len()).step_by(CHUNK as usize) {
            let [expected, found] = files.each_ref().map(|mut file| {
                let mut chunk = vec![0; CHUNK.min(ours.len() - start) as usize];
                file.read_exact(&mut chunk).unwrap();
                chunk
            });
            assert!(expected == found, "{copy:?} differs in the MiB from byte {start}");
        }
    }
}

/// The Rust compiler's own library: a real file of over 100 MB that is wherever these tests are built.
pub fn compiler_library() -> PathBuf {
    let root = super::tool(Command::new("rustc").args(["--print", "sysroot"]));
    let folder = Path::new(root.trim()).join("lib");
    let name =
        names(&folder).into_iter().find(|name| name.as_encoded_bytes().starts_with(b"librustc_driver"));
    folder.join(name.unwrap())
}
