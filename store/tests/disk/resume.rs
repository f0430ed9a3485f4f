//! Partial data: saved symbols, resuming, damage and clean-up.

use std::{fs, os::unix::fs::MetadataExt, time::Duration};

use bytes::Bytes;
use ratecast_store::{Options, OutputDir, Resumed, Role, SavedRun, StoreError};

use crate::support::*;

fn run(block: u32, slot: u32, count: u32) -> (SavedRun, Bytes) {
    let run = SavedRun { block, slot, first_id: 1000 + slot, count, first_hand: slot.is_multiple_of(2) };
    (run, noise((block * 1000 + slot).into(), count as usize * SYMBOL).into())
}

#[test]
fn blocks_and_runs_survive_a_restart() {
    let scratch = Scratch::new();
    for source in [scratch.tree(), scan(&scratch.write("file", noise(1, 3 * BLOCK + 1500)))] {
        // The first run of the folder spans three files. The last one hangs over the stream's end.
        let runs = [run(0, 0, 3), run(0, 7, 1), run(3, 0, 2)];
        let (download, _) = scratch.begin(&source, PLAIN);
        download.save_runs(&runs).unwrap();
        download.save_runs(&[run(1, 0, 5), run(2, 0, 5)]).unwrap();
        write_blocks(&source, &download, [1]);
        download.save_runs(&[run(1, 9, 1)]).unwrap();
        download.forget_block(2).unwrap();
        drop(download);

        let (download, resumed) = scratch.begin(&source, PLAIN);
        let saved = runs.iter().map(|(run, _)| *run).collect();
        assert_eq!(resumed, Resumed { published: false, blocks: vec![1], runs: saved });
        assert!(runs.iter().all(|(run, symbols)| download.load_run(run).unwrap() == *symbols));
        let part = SavedRun { slot: 1, count: 1, ..runs[2].0 };
        assert_eq!(download.load_run(&part).unwrap(), runs[2].1[SYMBOL..]);
        assert_eq!(scratch.partials()[0].join("journal").metadata().unwrap().len(), 5 * 32);

        fill(&source, &download, &resumed);
        let copy = download.publish().unwrap();
        assert_eq!(snapshot(&copy), snapshot(&scratch.path(copy.file_name().unwrap())));
    }
}

#[test]
fn damage_done_while_down_is_found() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    let (download, _) = scratch.begin(&source, PLAIN);
    write_blocks(&source, &download, [0, 1, 3]);
    download.save_runs(&[run(2, 10, 1), run(2, 20, 1)]).unwrap();
    let staged = scratch.partials()[0].join("data");
    corrupt(&staged.join("big"), BLOCK);
    corrupt(&staged.join("big"), 2 * BLOCK + 10 * SYMBOL - 1600);
    assert!(matches!(download.read_block(1, Vec::new()), Err(StoreError::Damaged { .. })));
    drop(download);
    fs::write(staged.join("locked/run"), noise(1, 9999)).unwrap();
    fs::create_dir_all(staged.join("stray/folder")).unwrap();

    let (copy, resumed) = scratch.receive(&source, PLAIN);
    assert_eq!((resumed.blocks, resumed.runs), (vec![0], vec![run(2, 20, 1).0]));
    assert_eq!(snapshot(&copy), snapshot(&scratch.path("tree")));
}

#[test]
fn calls_that_do_not_fit_are_errors() {
    let scratch = Scratch::new();
    let source = scan(&scratch.write("file", noise(1, 1500)));
    let (download, _) = scratch.begin(&source, PLAIN);
    let (fitting, symbol) = run(0, 0, 1);
    let results = [
        download.write_block(0, b"short"),
        download.write_block(1, b""),
        download.read_block(u32::MAX, Vec::new()).map(drop),
        download.forget_block(1),
        download.save_runs(&[run(0, 1, 2)]),
        download.save_runs(&[(fitting, symbol.slice(1..))]),
        download.save_runs(&[(SavedRun { first_id: 1 << 24, ..fitting }, symbol)]),
        download.load_run(&SavedRun { slot: u32::MAX, count: u32::MAX, ..fitting }).map(drop),
        download.publish().map(drop),
    ];
    for result in results {
        assert!(matches!(result, Err(StoreError::Misuse { .. })), "{result:?}");
    }
    write_blocks(&source, &download, [0]);
    assert_eq!(fs::read(download.publish().unwrap()).unwrap(), noise(1, 1500));
}

#[test]
fn a_later_download_of_the_same_content_takes_over() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    let (earlier, _) = scratch.begin(&source, HELPER);
    write_blocks(&source, &earlier, [2]);
    let (later, resumed) = scratch.begin(&source, PLAIN);
    assert_eq!(resumed.blocks, [2]);
    assert!(earlier.save_runs(&[run(0, 0, 1)]).is_err());
    earlier.discard().unwrap();
    fill(&source, &later, &resumed);
    assert_eq!(snapshot(&later.publish().unwrap()), snapshot(&scratch.path("tree")));
}

#[test]
fn older_versions_of_a_name_go_unless_they_are_being_received() {
    let scratch = Scratch::new();
    let version = |text: &str| scratch.begin(&scan(&scratch.write("file", text)), PLAIN);
    drop(scratch.begin(&scan(&scratch.write("other", "x")), PLAIN));
    let first = version("1");
    drop(version("2"));
    assert_eq!(scratch.partials().len(), 3);
    drop(first);
    drop(version("3"));
    assert_eq!(scratch.partials().len(), 2);
}

#[test]
fn abandoned_data_is_removed() {
    let scratch = Scratch::new();
    let [kept, live, idle, deleted] =
        ["kept", "live", "idle", "deleted"].map(|name| scan(&scratch.write(name, name)));
    let _live = scratch.begin(&live, PLAIN);
    drop([scratch.begin(&kept, PLAIN), scratch.begin(&idle, PLAIN)]);
    fs::remove_file(scratch.receive(&deleted, PLAIN).0).unwrap();
    let keep = [kept.manifest().id()];
    let manifests = || children(&scratch.path("out/.ratecast/manifests")).len();

    assert_eq!(scratch.output.remove_abandoned(&keep, Duration::from_secs(3600)).unwrap(), 0);
    assert_eq!((scratch.partials().len(), manifests()), (3, 1));
    assert_eq!(scratch.output.remove_abandoned(&keep, Duration::ZERO).unwrap(), 1);
    assert_eq!((scratch.partials().len(), manifests()), (2, 0));
}

#[test]
fn space_is_held_from_the_start_except_by_a_helper() {
    let scratch = Scratch::on_disk();
    let on_tmpfs = rustix::fs::statfs(scratch.path("out")).unwrap().f_type == 0x0102_1994;
    let holds_space = || {
        let files = children(&scratch.partials()[0]);
        files.iter().any(|file| file.metadata().unwrap().blocks() * 512 >= 3 * BLOCK as u64)
    };
    for source in [scratch.tree(), scan(&scratch.path("tree/big"))] {
        for (options, expected) in
            [(PLAIN, !on_tmpfs), (HELPER, false), (Options { role: Role::Helper, ..PLAIN }, false)]
        {
            let (download, _) = scratch.begin(&source, options);
            assert_eq!(holds_space(), expected);
            download.discard().unwrap();
        }
    }
}

#[test]
fn another_layout_is_refused() {
    let scratch = Scratch::new();
    scratch.write("newer/.ratecast/layout", "2\n");
    let error = OutputDir::open(&scratch.path("newer")).unwrap_err();
    assert!(matches!(error, StoreError::Layout { found, .. } if found == "2"));
}

#[test]
fn a_sweep_never_disturbs_downloads_that_begin_publish_or_end_meanwhile() {
    let scratch = Scratch::new();
    let versions =
        ["one", "two", "three"].map(|version| scan(&scratch.write(format!("{version}/file"), version)));
    let receive = |source| {
        for round in 0..150 {
            let (download, resumed) = scratch.begin(source, OVERWRITE);
            if !resumed.published {
                fill(source, &download, &resumed);
            }
            match round % 3 {
                0 => drop(download.publish().unwrap()),
                1 => download.discard().unwrap(),
                _ => {}
            }
            assert_eq!(download.set_aside(), None);
        }
    };
    std::thread::scope(|scope| {
        let receivers = versions.each_ref().map(|source| scope.spawn(|| receive(source)));
        while !receivers.iter().all(|receiver| receiver.is_finished()) {
            scratch.output.remove_abandoned(&[], Duration::ZERO).unwrap();
        }
    });
    assert!(ratecast_store::verify(&scratch.path("out/file")).unwrap().is_intact());
}

#[test]
fn hashing_a_target_stops_when_the_caller_loses_interest() {
    let scratch = Scratch::new();
    let source = scratch.tree();
    scratch.receive(&source, PLAIN);
    let begun = scratch.output.begin_while(source.manifest().clone(), PLAIN, &|| false);
    assert!(matches!(begun, Err(StoreError::Aborted { .. })));
}

#[test]
fn a_state_folder_is_worth_keeping_from_the_first_block_on() {
    for name in ["tree", "tree/big"] {
        let scratch = Scratch::new();
        scratch.tree();
        let source = scan(&scratch.path(name));
        let (download, resumed) = scratch.begin(&source, PLAIN);
        assert!(!scratch.output.has_saved_anything());
        write_blocks(&source, &download, [1]);
        assert!(scratch.output.has_saved_anything());
        fill(&source, &download, &resumed);
        download.publish().unwrap();
        assert!(scratch.output.has_saved_anything());
    }
}
