//! Mounts, other users, and file systems that keep less than ext4 does.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use ratecast_store::{Options, OutputDir, Role, StoreError, verify};

use crate::{processes::*, support::*};

#[track_caller]
pub(crate) fn shell(root: &Path, script: &str) {
    let output = Command::new("sh").args(["-ec", script]).current_dir(root).output().expect("a shell");
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
}

/// In a new process under `wrapper`, the scratch folder. In the test's own, `None` once that process has passed.
pub(crate) fn under(wrapper: &[&str], set_up: impl FnOnce(&Scratch)) -> Option<PathBuf> {
    as_child().or_else(|| {
        let scratch = Scratch::on_disk();
        set_up(&scratch);
        passes(rerun(&scratch, wrapper));
        None
    })
}

fn is_there_already(path: &Path, output: &OutputDir) -> bool {
    output.begin(scan(path).manifest().clone(), PLAIN).expect("the download begins").1.published
}

#[test]
fn a_file_system_without_flock_gets_another_lock() {
    if let Some(root) = as_child() {
        let opened = OutputDir::open(&root.join("lustre"));
        if std::env::var_os("SECOND").is_some() {
            return assert!(matches!(opened, Err(StoreError::Locked { .. })));
        }
        copy(&root.join("flock.c"), opened.as_ref().unwrap()).unwrap();
        let mut second = Command::new(std::env::current_exe().unwrap());
        second.args(std::env::args().skip(1)).env("SECOND", "1");
        return passes(second);
    }
    let scratch = Scratch::on_disk();
    scratch.write("flock.c", "#include <errno.h>\nint flock(int f, int o) { errno = ENOSYS; return -1; }\n");
    shell(&scratch.path(""), "cc -shared -fPIC flock.c -o flock.so");
    passes(rerun(&scratch, &[&format!("LD_PRELOAD={}", scratch.path("flock.so").display())]));
}

#[test]
fn folders_inherit_setgid_even_if_the_output_folder_got_it_late() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    // Only root may give a folder a group that is not its user's.
    let _ = std::os::unix::fs::chown(scratch.path("out"), None, Some(4242));
    scratch.chmod("out", 0o2775);
    let (copy, _) = scratch.receive(&source, PLAIN);
    let [out, folder, file] = [scratch.path("out"), copy.join("locked"), copy.join("locked/run")]
        .map(|path| path.metadata().unwrap());
    assert_eq!((folder.mode() & 0o7777, file.mode() & 0o7777), (0o2555, 0o555));
    assert_eq!([folder.gid(), file.gid()], [out.gid(); 2]);
    assert!(verify(&copy).unwrap().is_intact() && scratch.begin(&source, PLAIN).1.published);
}

#[test]
#[ignore = "needs root, to mount"]
fn nothing_on_a_mount_is_removed_or_moved() {
    let Some(root) = under(&["unshare", "--mount"], |scratch| drop(scratch.tree())) else { return };
    let output = OutputDir::open(&root.join("p")).unwrap();
    copy(&root.join("tree"), &output).unwrap();
    shell(&root, "echo new >tree/a; mkdir disk; echo precious >disk/file");
    let source = scan(&root.join("tree"));
    let begin = || output.begin(source.manifest().clone(), OVERWRITE);

    // A bind mount from the same disk has the same device number.
    for (from, to) in [("disk", "p/tree/locked"), ("disk/file", "p/tree/b"), ("disk", "p/tree")] {
        let (download, resumed) = begin().unwrap();
        fill(&source, &download, &resumed);
        shell(&root, &format!("mount --bind {from} {to}"));
        for error in [download.publish().unwrap_err(), begin().unwrap_err()] {
            assert!(
                matches!(&error, StoreError::Mounted { mount, .. } if *mount == root.join(to)),
                "{error}"
            );
        }
        shell(&root, &format!("umount -l {to}"));
    }

    shell(&root, "mkdir -p p/.ratecast/aside/1-0/x; mount --bind disk p/.ratecast/aside/1-0/x");
    shell(&root, "mount --bind disk p/.ratecast/partial/*/data/locked");
    assert!(begin().is_err());
    assert!(output.remove_abandoned(&[], Duration::ZERO).unwrap_err().to_string().contains("mounted"));
    assert_eq!(children(&root.join("disk")), [root.join("disk/file")]);
    assert_eq!(fs::read(root.join("disk/file")).unwrap(), b"precious\n");

    shell(&root, "mount -t tmpfs none p");
    assert!(copy(&root.join("tree"), &output).unwrap().join("a").exists());
}

#[test]
#[ignore = "needs root, to become another user"]
fn a_copy_that_its_owner_cannot_read_counts_as_identical_and_can_be_replaced() {
    let Some(root) = under(&[], |scratch| drop(scratch.tree())) else { return };
    shell(&root, "mkdir tree/vault; echo 1 >tree/vault/x; echo 2 >shadow; chmod 0 tree/vault tree/b shadow");
    let scans = || ["tree", "shadow"].map(|name| scan(&root.join(name)));
    let read = |source: ratecast_store::PlainSource| {
        let blocks = (0..source.manifest().geometry().blocks()).map(|at| source.read_block(at, Vec::new()));
        (source.manifest().clone(), blocks.collect::<Result<Vec<_>, _>>().unwrap())
    };
    let first = scans().map(read);
    shell(&root, "echo 3 >tree/vault/x; echo 4 >tree/b; echo 5 >shadow");
    let second = scans().map(read);
    fs::set_permissions(&root, fs::Permissions::from_mode(0o777)).unwrap();

    // This changes the user of this thread alone, and of those that it starts.
    rustix::thread::set_thread_uid(rustix::fs::Uid::from_raw(65534)).unwrap();
    let output = OutputDir::open(&root.join("p")).unwrap();
    for (manifest, blocks) in first.into_iter().chain(second) {
        let (download, _) = output.begin(manifest.clone(), OVERWRITE).unwrap();
        (0..).zip(&blocks).for_each(|(at, block)| download.write_block(at, block).unwrap());
        let copy = download.publish().unwrap();
        assert_eq!(download.set_aside(), None);
        assert!(output.begin(manifest, PLAIN).unwrap().1.published);
        assert_eq!(verify(&copy).unwrap().differences, []);
    }
}

#[test]
#[ignore = "needs root, a loop device, exfat-fuse and exfatprogs"]
fn exfat_takes_what_it_can_hold_and_the_rest_is_refused_by_name() {
    // The file system's daemon ends with the namespace.
    let Some(root) = under(&["unshare", "--mount", "--pid", "--fork", "--mount-proc"], |_| {}) else {
        return;
    };
    shell(
        &root,
        "truncate -s 16M disk; mkfs.exfat disk; loop=$(losetup -f --show disk); trap 'losetup -d $loop' EXIT
        mkdir p; mount.exfat-fuse $loop p
        mkdir -p plain/sub case link colon; echo 1 >plain/sub/file; echo 2 >plain/old
        touch case/Makefile case/makefile colon/a:b root:name; ln -s x link/link",
    );
    let output = OutputDir::open(&root.join("p")).unwrap();
    for change in ["true", "echo 22 >plain/old", "rm plain/old"] {
        shell(&root, change);
        assert!(verify(&copy(&root.join("plain"), &output).unwrap()).unwrap().is_intact());
        assert!(is_there_already(&root.join("plain"), &output));
    }
    assert!(children(&root.join("p/.ratecast/aside")).is_empty());
    shell(&root, "ln plain/sub/file plain/twin; truncate -s 1M plain/holes");
    for (change, unchanged) in [("true", false), ("true", true), ("echo 3 >plain/new", false), ("true", true)]
    {
        shell(&root, change);
        let (published, _) = crate::assemblies::deliver(&root.join("plain"), &output, OVERWRITE);
        assert_eq!((published.unchanged, published.set_aside), (unchanged, None));
        shell(&root, "diff -r plain p/plain");
    }
    for (name, refusal) in [
        ("case", "case/makefile: this file system takes its name for that of another"),
        ("link", "link/link: it is a symlink"),
        ("colon", "colon/a:b: this file system does not allow its name"),
        ("root:name", "root:name: this file system does not allow its name"),
    ] {
        let error = output.begin(scan(&root.join(name)).manifest().clone(), PLAIN).unwrap_err().to_string();
        assert!(error.contains(refusal), "{error}");
    }
    assert!(children(&root.join("p/.ratecast/partial")).is_empty());
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_helper_with_a_small_disk_keeps_its_latest_blocks_and_never_publishes_the_rest() {
    let set_up = |scratch: &Scratch| drop(scratch.write("file", noise(1, 15 * BLOCK)));
    let Some(root) = under(&["unshare", "--mount"], set_up) else { return };
    shell(&root, "mkdir p; mount -t tmpfs -o size=1m none p");
    let (source, output) = (scan(&root.join("file")), OutputDir::open(&root.join("p")).unwrap());
    let helper = Options { role: Role::Helper, ..PLAIN };
    let (download, _) = output.begin(source.manifest().clone(), helper).unwrap();
    write_blocks(&source, &download, 0..15);
    assert!(download.read_block(14, Vec::new()).is_ok());
    assert!(matches!(download.read_block(0, Vec::new()), Err(StoreError::Damaged { .. })));
    assert!(download.publish().unwrap_err().to_string().contains("No space left"));
    download.discard().unwrap();
    drop(download);

    let assembly = crate::assemblies::Sending::start(&root.join("file"), &output, helper).unwrap().assembly;
    (0..15).for_each(|block| assembly.pack().keep(block, &noise(1, BLOCK)).unwrap());
    assert_eq!([0, 14].map(|block| assembly.pack().saved(block).0), [false, true]);
}
