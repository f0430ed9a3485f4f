//! Overwrites random targets, and stops the peer at each step of publishing and of recovering from that.
//!
//! A stop unwinds from a [`kill_point`](crate::sys::kill_point). Nothing in this crate changes the disk when it is
//! dropped, so the disk is then as a kill would have left it.

use std::{
    cell::Cell,
    collections::BTreeMap,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStringExt,
        fs::{PermissionsExt, symlink},
    },
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use ratecast_content::Catalog;
use tempfile::TempDir;

use crate::{Options, OutputDir, PlainSource, Source, SourceOptions, verify};

thread_local! {
    static STEPS_LEFT: Cell<Option<u32>> = const { Cell::new(None) };
    static LACKS_RENAME_FLAGS: Cell<bool> = const { Cell::new(false) };
}

struct Killed;

/// Runs the step of publishing that it is given.
type Publish<'a> = &'a mut dyn FnMut(&dyn Fn());

pub(crate) fn step() {
    if let Some(left) = STEPS_LEFT.get() {
        STEPS_LEFT.set(left.checked_sub(1));
        if left == 0 {
            panic::resume_unwind(Box::new(Killed));
        }
    }
}

pub(crate) fn lacks_rename_flags() -> bool {
    LACKS_RENAME_FLAGS.get()
}

/// Runs `work` for `steps` steps at most, and returns whether it came to its end.
fn survives(steps: u32, work: impl FnOnce()) -> bool {
    STEPS_LEFT.set(Some(steps));
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    STEPS_LEFT.set(None);
    result
        .map_err(|payload| payload.downcast::<Killed>().unwrap_or_else(|other| panic::resume_unwind(other)))
        .is_ok()
}

/// The bytes of each file, and the target of each symlink, by its path below the root.
type Files = BTreeMap<PathBuf, Vec<u8>>;

fn files(root: &Path) -> Files {
    let (mut found, mut paths) = (Files::new(), vec![root.to_path_buf()]);
    while let Some(path) = paths.pop() {
        let Ok(metadata) = path.symlink_metadata() else { continue };
        if metadata.is_dir() {
            paths.extend(fs::read_dir(&path).unwrap().map(|child| child.unwrap().path()));
        } else {
            let link = path.read_link().map(|target| target.into_os_string().into_vec());
            found.insert(path.strip_prefix(root).unwrap().into(), link.or_else(|_| fs::read(&path)).unwrap());
        }
    }
    found
}

/// Adds files, symlinks and folders with a few names, so that trees clash often. A file root is only rewritten.
fn scatter(rng: &mut Rng, root: &Path, names: &[&str], mark: &str) {
    if root.is_file() {
        return fs::write(root, format!("{mark} {}", rng.u64(..))).unwrap();
    }
    for _ in 0..rng.usize(2..8) {
        let path =
            (0..rng.usize(1..4)).fold(root.to_owned(), |path, _| path.join(rng.choice(names).unwrap()));
        let (text, is_link) = (format!("{mark} {:020}", rng.u64(..)), rng.u8(..5) == 0);
        if path.is_symlink() || fs::create_dir_all(path.parent().unwrap()).is_err() {
            continue;
        }
        // An edit keeps the size and the mtime, so that only the ctime or a hash can show it.
        let modified = path.metadata().and_then(|metadata| metadata.modified());
        let _ = if is_link { symlink(text, &path) } else { fs::write(&path, text) };
        let _ = modified.and_then(|time| File::open(&path)?.set_modified(time));
    }
}

/// Gives odd modes, all of which let the owner read.
fn vary_modes(rng: &mut Rng, path: &Path) {
    if path.is_symlink() {
        return;
    }
    let mut children =
        Vec::from_iter(fs::read_dir(path).into_iter().flatten().map(|child| child.unwrap().path()));
    children.sort();
    children.iter().for_each(|child| vary_modes(rng, child));
    let modes = if path.is_dir() { [0o755, 0o755, 0o500, 0o1777] } else { [0o644, 0o644, 0o400, 0o577] };
    fs::set_permissions(path, Permissions::from_mode(rng.choice(modes).unwrap())).unwrap();
}

fn receive_manifest(output: &OutputDir, path: &Path, publish: Publish<'_>) {
    let source = PlainSource::scan(path, &[], &|_, _| true).unwrap();
    let options = Options { overwrite: true, ..Options::default() };
    let (download, resumed) = output.begin(source.manifest().clone(), options).unwrap();
    for block in (0..source.manifest().geometry().blocks()).filter(|block| !resumed.blocks.contains(block)) {
        download.write_block(block, &source.read_block(block, Vec::new()).unwrap()).unwrap();
    }
    publish(&|| drop(download.publish().unwrap()));
}

fn receive_catalog(output: &OutputDir, path: &Path, publish: Publish<'_>) {
    let options = SourceOptions { excludes: vec!["saves".into()], ..SourceOptions::default() };
    let source = Source::open(path, &options, &|_, _| true).unwrap();
    let catalog = Arc::new(Catalog::new(source.outline().clone()));
    let options = Options { overwrite: true, ..Options::default() };
    let assembly = output.assemble(catalog.clone(), [0; 32], options).unwrap();
    while !catalog.is_complete() {
        let lacking = assembly.absorb(catalog.append(&source.next_spans().unwrap()).unwrap()).unwrap();
        for chunks in lacking.ranges() {
            let mut data = Vec::new();
            catalog.locate(chunks.clone()).into_iter().for_each(|part| source.read(part, &mut data).unwrap());
            assembly.write_chunks(chunks.clone(), &data).unwrap();
        }
    }
    publish(&|| drop(assembly.publish().unwrap()));
}

/// One way to get a tree into an output folder.
struct Kind {
    /// Receives a path, and hands the step of publishing it to the last argument.
    receive: fn(&OutputDir, &Path, Publish<'_>),
    /// The names that stay where they are in a target.
    staying: &'static [&'static str],
}

/// Returns whether publishing ended within `steps`.
fn overwrite(kind: &Kind, seed: u64, steps: u32) -> bool {
    let rng = &mut Rng::with_seed(seed);
    LACKS_RENAME_FLAGS.set(seed % 3 == 2);
    let scratch = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
    let [first, second, out] = ["first/app", "second/app", "out"].map(|path| scratch.path().join(path));
    let (target, context) = (out.join("app"), format!("seed {seed}, step {steps}"));
    let common = rng.u64(..);
    for (version, is_file) in [(&first, seed % 4 == 1), (&second, seed % 8 == 1 || seed % 8 == 3)] {
        fs::create_dir_all(version.parent().unwrap()).unwrap();
        if is_file { fs::write(version, "") } else { fs::create_dir(version) }.unwrap();
        scatter(&mut Rng::with_seed(common), version, &["a", "b", "c"], "sent");
        scatter(rng, version, &["a", "b", "c"], "sent");
        vary_modes(rng, version);
    }
    let open = || OutputDir::open(&out).unwrap();
    (kind.receive)(&open(), &first, &mut |publish| publish());
    if seed % 5 == 4 {
        fs::remove_dir_all(out.join(".ratecast/stamps")).unwrap();
    }
    let _ = fs::set_permissions(&target, Permissions::from_mode(0o700));
    scatter(rng, &target, &["a", "b", "c", "own", "saves"], "mine");
    vary_modes(rng, &target);

    let before = files(&target);
    let stays = |path: &Path| path.iter().any(|name| kind.staying.iter().any(|staying| name == *staying));
    let sent_part = |mut files: Files| {
        files.retain(|path, _| !stays(path));
        files
    };
    let mut own = Vec::from_iter(before.values().filter(|bytes| bytes.starts_with(b"mine")).cloned());
    let check = |own: &[Vec<u8>]| {
        let everything = files(&out);
        let lost = own.iter().find(|&bytes| !everything.values().any(|found| found == bytes));
        assert_eq!(lost.map(|bytes| String::from_utf8_lossy(bytes)), None, "{context}");
    };

    let mut finished = false;
    (kind.receive)(&open(), &second, &mut |publish| finished = survives(steps, publish));
    check(&own);
    let is_between_renames = lacks_rename_flags() && target.symlink_metadata().is_err();
    let now = files(&target);
    assert!(is_between_renames || now == before || sent_part(now) == files(&second), "{context}");

    // Its user goes on working in whichever version is there, and the peer is killed again as it starts.
    if fs::write(target.join("later"), "mine, later").is_ok() {
        own.push(b"mine, later".into());
    }
    survives(rng.u32(..20) + steps % 7, || _ = open().remove_abandoned(&[], Duration::MAX).unwrap());
    check(&own);

    (kind.receive)(&open(), &second, &mut |publish| publish());
    check(&own);
    assert_eq!(sent_part(files(&target)), files(&second), "{context}");
    assert_eq!(verify(&target).unwrap().differences, [], "{context}");
    for (path, bytes) in before.iter().filter(|(path, _)| stays(path)) {
        let is_blocked = path.ancestors().any(|above| files(&second).contains_key(above));
        assert!(is_blocked || files(&target).get(path) == Some(bytes), "{context}: {path:?} did not stay");
    }
    for area in ["partial", "publishing"] {
        assert_eq!(files(&out.join(".ratecast").join(area)), Files::new(), "{context}");
    }
    if finished {
        let aside = files(&out.join(".ratecast/aside"));
        assert!(aside.values().all(|bytes| bytes.starts_with(b"mine")), "{context}: {aside:?}");
    }
    let name = scratch.path().file_name().unwrap().as_encoded_bytes();
    crate::walk::remove_all(&File::open(scratch.path().join("..")).unwrap(), name).unwrap();
    finished
}

fn kill_at_each_step(kind: &Kind) {
    for seed in 0..std::env::var("RATECAST_TEST_SEEDS").map_or(10, |seeds| seeds.parse().unwrap()) {
        let steps = (0..).find(|&steps| overwrite(kind, seed, steps));
        assert!(steps > Some(10), "seed {seed} had only {steps:?} steps");
    }
}

#[test]
fn a_download_that_is_killed_at_any_step_loses_nothing_of_the_peers_own() {
    kill_at_each_step(&Kind { receive: receive_manifest, staying: &[] });
}

#[test]
fn an_assembly_that_is_killed_at_any_step_loses_nothing_of_the_peers_own() {
    kill_at_each_step(&Kind { receive: receive_catalog, staying: &["saves"] });
}
