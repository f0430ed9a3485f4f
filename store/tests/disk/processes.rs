//! What takes a second process: the lock, kills, a limit on open files, and a disk of its own to fill.

use std::{
    env, fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use ratecast_store::{OutputDir, StoreError, verify};
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::support::*;

const FOLDER_VARIABLE: &str = "RATECAST_TEST_FOLDER";

/// The scratch folder, if this process was started by [`rerun`].
pub(crate) fn as_child() -> Option<PathBuf> {
    env::var_os(FOLDER_VARIABLE).map(PathBuf::from)
}

/// A command that runs the current test in a new process, under `wrapper`.
pub(crate) fn rerun(scratch: &Scratch, wrapper: &[&str]) -> Command {
    let test = thread::current().name().expect("a test's thread has its name").to_owned();
    let mut command = Command::new("env");
    command.args(wrapper).arg(env::current_exe().expect("the test binary"));
    command.args(["--exact", &test, "--nocapture", "--include-ignored"]);
    command.env(FOLDER_VARIABLE, scratch.path("")).stdout(Stdio::piped());
    command
}

#[track_caller]
pub(crate) fn passes(mut command: Command) {
    let output = command.output().expect("the test binary starts");
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(stdout.contains("1 passed"), "{stdout}{stderr}");
}

fn wait_for_ready(child: &mut Child) {
    let lines = BufReader::new(child.stdout.as_mut().expect("a pipe")).lines();
    assert!(lines.map_while(Result::ok).any(|line| line.ends_with("ready")));
}

pub(crate) fn copy(path: &Path, output: &OutputDir) -> Result<PathBuf, StoreError> {
    let source = scan(path);
    let (download, resumed) = output.begin(source.manifest().clone(), OVERWRITE)?;
    fill(&source, &download, &resumed);
    download.publish()
}

#[test]
fn a_second_process_is_refused() {
    if let Some(root) = as_child() {
        let message = OutputDir::open(&root.join("out")).unwrap_err().to_string();
        return assert!(message.contains("out is in use by another ratecast process"), "{message}");
    }
    let scratch = Scratch::new();
    passes(rerun(&scratch, &[]));
}

#[test]
fn a_kill_at_any_moment_leaves_one_whole_version_and_resumes() {
    let versions = ["one/tree", "two/tree"];
    if let Some(root) = as_child() {
        let output = OutputDir::open(&root.join("killed")).unwrap();
        println!("ready");
        return (0..1000).for_each(|turn| drop(copy(&root.join(versions[turn % 2]), &output).unwrap()));
    }
    let scratch = Scratch::new();
    for (seed, version) in (0..).zip(versions) {
        for number in 0..20 {
            scratch.write(format!("{version}/{}/{number}", number % 3), noise(seed + number, 15_000));
        }
        scratch.link(&format!("{version}/link"), version);
        for (path, mode) in [("/0/0", 0o400), ("/1", 0o500), ("", 0o555)] {
            scratch.chmod(&format!("{version}{path}"), mode);
        }
    }
    let wanted = versions.map(|version| snapshot(&scratch.path(version)));
    let target = scratch.path("killed/tree");
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        let mut child = rerun(&scratch, &[]).spawn().unwrap();
        wait_for_ready(&mut child);
        thread::sleep(Duration::from_micros(rng.u64(..12_000)));
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None, "the child failed by itself");

        // The root's own mode is the one thing that is set after the rename.
        let is_whole = |wanted: &_| {
            snapshot(&target).iter().skip(1).eq(std::collections::BTreeMap::iter(wanted).skip(1))
        };
        assert!((round == 0 && !target.exists()) || wanted.iter().any(is_whole), "round {round}");
        let output = OutputDir::open(&scratch.path("killed")).unwrap();
        copy(&scratch.path(versions[round % 2]), &output).unwrap();
        assert_eq!(snapshot(&target), wanted[round % 2], "round {round}");
        assert!(verify(&target).unwrap().is_intact());
        assert!(children(&scratch.path("killed/.ratecast/partial")).is_empty());
    }
}

#[test]
fn many_files_need_few_descriptors() {
    if let Some(root) = as_child() {
        let limit = Some(24 + thread::available_parallelism().unwrap().get() as u64);
        setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
        let copy = copy(&root.join("many"), &OutputDir::open(&root.join("few")).unwrap()).unwrap();
        return assert!(verify(&copy).unwrap().is_intact());
    }
    let scratch = Scratch::new();
    for number in 0..2000 {
        scratch.write(format!("many/{}/{number}", number % 500), noise(number, 500));
    }
    passes(rerun(&scratch, &[]));
}

#[test]
fn a_program_can_run_while_its_download_still_serves() {
    let scratch = Scratch::on_disk();
    scratch.write("tool", "#!/bin/sh\nexit 7\n");
    scratch.chmod("tool", 0o755);
    let source = scan(&scratch.path("tool"));
    let (download, resumed) = scratch.begin(&source, PLAIN);
    fill(&source, &download, &resumed);
    let tool = download.publish().unwrap();
    // A child that another test is starting shares this process's descriptors for a moment.
    let status = (0..100).find_map(|_| {
        Command::new(&tool).status().inspect_err(|_| thread::sleep(Duration::from_millis(20))).ok()
    });
    assert_eq!(status.and_then(|status| status.code()), Some(7));
    assert_eq!(download.read_block(0, Vec::new()).unwrap(), source.read_block(0, Vec::new()).unwrap());
}

#[test]
#[ignore = "needs unshare and user namespaces, to mount a small disk"]
fn a_disk_that_fills_up_fails_with_the_cause_and_a_retry_keeps_what_was_verified() {
    let Some(root) = as_child() else {
        let scratch = Scratch::new();
        scratch.tree();
        return passes(rerun(&scratch, &["unshare", "--map-root-user", "--mount"]));
    };
    let disk = root.join("out");
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=1m", "tmpfs"])
            .arg(&disk)
            .status()
            .unwrap()
            .success()
    );
    let (source, output) = (scan(&root.join("tree")), OutputDir::open(&disk).unwrap());
    let begin = || output.begin(source.manifest().clone(), PLAIN);
    let (download, _) = begin().unwrap();
    write_blocks(&source, &download, [0, 1]);
    fs::write(disk.join("filler"), noise(1, 4 * BLOCK)).unwrap_err();
    let error = download.write_block(2, &source.read_block(2, Vec::new()).unwrap()).unwrap_err();
    assert!(error.to_string().contains("No space left on device"), "{error}");
    assert!(matches!(begin(), Err(StoreError::NoSpace { .. })));

    fs::remove_file(disk.join("filler")).unwrap();
    assert_eq!(begin().unwrap().1.blocks, [0, 1]);
    assert_eq!(snapshot(&copy(&root.join("tree"), &output).unwrap()), snapshot(&root.join("tree")));
}
