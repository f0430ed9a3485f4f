//! Compares a copy with its original byte by byte. It shares no code with the checks of a transfer.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

use crate::{
    Observer,
    error::{Context, Error, Result},
    files::{CHUNK, entries},
};

/// Fails at the first difference in names, types, link targets or bytes.
pub(crate) fn compare(original: &Path, copy: &Path, observer: &dyn Observer) -> Result<()> {
    let differs = |how: &str| Err(Error::Failed(format!("the copy of {original:?} {how}")));
    let kind = |path: &Path| path.symlink_metadata().map(|found| found.file_type()).cannot("read", path);
    let expected = kind(original)?;
    if kind(copy)? != expected {
        return differs("is another type of entry");
    }
    if expected.is_symlink() {
        let target = |path: &Path| fs::read_link(path).cannot("read", path);
        return if target(original)? == target(copy)? { Ok(()) } else { differs("points elsewhere") };
    }
    if expected.is_dir() {
        let (wanted, found) = (names(original)?, names(copy)?);
        return match wanted.symmetric_difference(&found).next() {
            Some(name) if wanted.contains(name) => differs(&format!("lacks {name:?}")),
            Some(name) => differs(&format!("also holds {name:?}")),
            None => {
                wanted.iter().try_for_each(|name| compare(&original.join(name), &copy.join(name), observer))
            }
        };
    }

    let open = |path| File::open(path).cannot("read", path).map(|file| (path, file, Vec::new()));
    let mut sides = [open(original)?, open(copy)?];
    loop {
        crate::proceed(observer)?;
        for (path, file, chunk) in &mut sides {
            chunk.clear();
            file.take(CHUNK).read_to_end(chunk).cannot("read", path)?;
        }
        match &sides {
            [(.., ours), (.., theirs)] if ours != theirs => return differs("has other bytes"),
            [(.., chunk), _] if chunk.is_empty() => return Ok(()),
            _ => {}
        }
    }
}

fn names(folder: &Path) -> Result<BTreeSet<PathBuf>> {
    let paths = entries(folder).cannot("read", folder)?;
    Ok(paths.iter().filter_map(|path| path.file_name()).map(PathBuf::from).collect())
}

#[cfg(test)]
mod tests {
    use std::{io, os::unix::fs::symlink};

    use super::*;

    struct Unwatched;

    impl Observer for Unwatched {
        fn should_stop(&self) -> bool {
            false
        }

        fn progress(&self, _: &[crate::Progress]) {}
    }

    fn check(damage: fn(&Path) -> io::Result<()>) -> std::result::Result<(), String> {
        let [original, copy] = [(); 2].map(|()| {
            let root = tempfile::tempdir().unwrap();
            fs::create_dir(root.path().join("inner")).unwrap();
            fs::write(root.path().join("inner/data"), vec![7; CHUNK as usize + 1]).unwrap();
            symlink("nowhere", root.path().join("link")).unwrap();
            root
        });
        damage(copy.path()).unwrap();
        compare(original.path(), copy.path(), &Unwatched).map_err(|error| error.to_string())
    }

    #[test]
    fn every_kind_of_difference_is_found() {
        assert_eq!(check(|_| Ok(())), Ok(()));
        let finds = |text, damage| assert!(check(damage).unwrap_err().contains(text), "{text}");
        finds("other bytes", |copy| fs::write(copy.join("inner/data"), vec![7; CHUNK as usize]));
        finds("other bytes", |copy| fs::write(copy.join("inner/data"), vec![8; CHUNK as usize + 1]));
        finds("lacks \"data\"", |copy| fs::remove_file(copy.join("inner/data")));
        finds("also holds \"extra\"", |copy| fs::write(copy.join("extra"), ""));
        finds("points elsewhere", |copy| {
            fs::remove_file(copy.join("link")).and(symlink("x", copy.join("link")))
        });
        finds("another type", |copy| {
            fs::remove_file(copy.join("link")).and(fs::write(copy.join("link"), ""))
        });
    }
}
