//! Layout 1, byte for byte: what is written today, and that it can still be resumed.

use std::{fs, path::Path, sync::Arc};

use bytes::Bytes;
use ratecast_proto::{Geometry, Manifest};
use ratecast_store::{OutputDir, Resumed, SavedRun};

use crate::support::*;

/// A line for each file: its path below `.ratecast`, then its bytes in hex.
const GOLDEN: &str = include_str!("layout-v1.txt");
const DATA: &[u8] = b"twenty bytes of data";
const RUN: SavedRun = SavedRun { block: 1, slot: 0, first_id: 300, count: 1, first_hand: true };

fn manifest(name: &[u8]) -> Arc<Manifest> {
    let geometry = Geometry::new(20, 8, 2).expect("a valid geometry");
    Arc::new(Manifest::of_bytes(name, DATA, geometry).expect("a valid manifest"))
}

fn dump(state: &Path) -> String {
    let files = snapshot(state).into_keys().filter(|path| state.join(path).is_file());
    // Stamps hold inode numbers. Their bytes are fixed by a test beside their code.
    let files = files.filter(|path| !path.starts_with("stamps"));
    let lines = files.map(|path| {
        let bytes = fs::read(state.join(&path)).expect("a readable file");
        format!("{}:{}\n", path.display(), String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))))
    });
    lines.collect()
}

#[test]
fn the_layout_has_fixed_bytes() {
    let scratch = Scratch::new();
    let (done, _) = scratch.output.begin(manifest(b"done"), PLAIN).unwrap();
    done.write_block(0, &DATA[..16]).and_then(|()| done.write_block(1, &DATA[16..])).unwrap();
    done.publish().unwrap();
    let (half, _) = scratch.output.begin(manifest(b"half"), PLAIN).unwrap();
    half.write_block(0, &DATA[..16]).unwrap();
    half.forget_block(1).unwrap();
    half.save_runs(&[(RUN, Bytes::from_static(b"a symbol"))]).unwrap();
    assert_eq!(dump(scratch.output.state_dir()), GOLDEN);
}

#[test]
fn the_fixed_bytes_resume_and_verify() {
    let scratch = Scratch::new();
    for (path, hex) in GOLDEN.lines().filter_map(|line| line.split_once(':')) {
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        scratch.write(format!("old/.ratecast/{path}"), Vec::from_iter(bytes));
    }
    let (download, resumed) =
        OutputDir::open(&scratch.path("old")).unwrap().begin(manifest(b"half"), PLAIN).unwrap();
    assert_eq!(resumed, Resumed { published: false, blocks: vec![0], runs: vec![RUN] });
    assert_eq!(download.load_run(&RUN).unwrap(), b"a symbol");
    let done = scratch.write("old/done", DATA);
    scratch.chmod("old/done", 0o644);
    assert!(ratecast_store::verify(&done).unwrap().is_intact());
}
