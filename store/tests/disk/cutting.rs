//! The outline and the spans of a source, and the scan that is saved for next time.

use std::{
    fs::{self, File},
    io::Write,
    ops::ControlFlow,
    os::unix::fs::FileExt,
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use ratecast_content::{Catalog, Chunk, Span, cut, log::MAX_SPANS};
use ratecast_proto::manifest::Kind;
use ratecast_store::{Source, SourceOptions, StoreError};
use rustix::fs::{CWD, FileType, Mode, XattrFlags};

use crate::support::*;

fn open(path: &Path, options: &SourceOptions) -> Source {
    Source::open(path, options, &|_, _| true).expect("the source can be listed")
}

fn following() -> SourceOptions {
    SourceOptions { follow_links: true, ..SourceOptions::default() }
}

fn all_spans(source: &Source) -> Result<Vec<Span>, StoreError> {
    let mut all = Vec::new();
    loop {
        let spans = source.next_spans()?;
        assert!(spans.len() <= MAX_SPANS);
        if spans.is_empty() {
            return Ok(all);
        }
        all.extend(spans);
    }
}

fn stream(source: &Source) -> Vec<u8> {
    let mut bytes = Vec::new();
    source.read(0..source.outline().listing().size(), &mut bytes).expect("the source is unchanged");
    bytes
}

/// Opens `path` until a scan of it has been saved with every file in it, which needs their stamps to have settled.
fn scan_until_saved(path: &Path, options: &SourceOptions, hide: impl Fn(bool)) -> Vec<Span> {
    let began = Instant::now();
    loop {
        let spans = all_spans(&open(path, options)).expect("the source is unchanged");
        let again = open(path, options);
        hide(true);
        let is_saved = all_spans(&again).is_ok_and(|again| again == spans);
        hide(false);
        if is_saved {
            return spans;
        }
        assert!(began.elapsed() < Duration::from_secs(60), "no scan was saved");
    }
}

#[test]
fn spans_are_those_of_cutting_each_stretch_whole_and_fill_a_catalog() {
    let scratch = Scratch::new();
    let image = File::create(scratch.write("tree/image", "")).unwrap();
    image.set_len(70 << 20).unwrap();
    image.write_all_at(&noise(1, 5 << 20), 1000).unwrap();
    image.write_all_at(&noise(2, 4 << 20), 62 << 20).unwrap();
    scratch.write("tree/empty", "");
    (0..MAX_SPANS + 50)
        .for_each(|number| _ = scratch.write(format!("tree/many/{number}"), number.to_string()));
    fs::hard_link(scratch.path("tree/many/7"), scratch.path("tree/second")).unwrap();

    let source = open(&scratch.path("tree"), &SourceOptions::default());
    let (outline, listing) = (source.outline(), source.outline().listing());
    assert_eq!(listing.path(outline.same_as(listing.count() - 1).unwrap()), b"many/7");
    let mut expected = Vec::new();
    for (number, entry) in
        listing.entries().filter(|&(number, entry)| entry.size() > 0 && outline.same_as(number).is_none())
    {
        let bytes =
            fs::read(scratch.path("tree").join(String::from_utf8(listing.path(number)).unwrap())).unwrap();
        for stretch in outline.chunk_size().stretches(entry.size()) {
            let keep = |span| {
                expected.push(span);
                ControlFlow::Continue(())
            };
            let _ = cut(outline.chunk_size(), &bytes[..], stretch, &mut Vec::new(), keep).unwrap();
        }
    }
    let mut spans = source.next_spans().unwrap();
    assert!(spans.iter().map(Span::size).sum::<u64>() < 2 << 20, "the first spans come early");
    spans.extend(all_spans(&source).unwrap());
    assert!(spans == expected);

    let catalog = Catalog::new(outline.clone());
    catalog.append(&spans).unwrap();
    assert!(catalog.is_complete());
    for number in (0..catalog.chunk_count()).step_by(37) {
        let ((chunk, start), mut bytes) = (catalog.chunk(number), Vec::new());
        source.read(start..start + u64::from(chunk.len), &mut bytes).unwrap();
        assert_eq!(Chunk::of(&bytes), chunk);
    }
}

#[test]
fn a_saved_scan_spares_unchanged_files_and_never_hides_a_change() {
    let scratch = Scratch::new();
    // A folder's files come before a sibling whose name only starts like the folder's.
    let files =
        ["tree/a/z", "tree/a-b", "tree/c"].map(|path| scratch.write(path, noise(path.len() as u64, 50_000)));
    let (tree, cache) = (scratch.path("tree"), scratch.path("tree/cache"));
    let options = SourceOptions { cache_dir: Some(cache.clone()), ..SourceOptions::default() };
    // With the tree out of reach, spans can come only from the saved scan.
    let hide = |hidden| {
        let [from, to] = if hidden { ["tree", "away"] } else { ["away", "tree"] };
        fs::rename(scratch.path(from), scratch.path(to)).unwrap();
    };
    assert_eq!(open(&tree, &options).outline().listing().count(), 5, "the cache is left out");
    let (options, cache) =
        (SourceOptions { cache_dir: Some(scratch.path("cache")), ..options }, scratch.path("cache"));
    let before = scan_until_saved(&tree, &options, hide);

    let checking = open(&tree, &SourceOptions { checksum: true, ..options.clone() });
    hide(true);
    assert!(matches!(all_spans(&checking), Err(StoreError::SourceChanged { .. })));
    hide(false);
    drop(checking);

    let file = File::options().write(true).open(&files[1]).unwrap();
    let mtime = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"edit", 0).and_then(|()| file.set_modified(mtime)).unwrap();
    let source = open(&tree, &options);
    let after = all_spans(&source).unwrap();
    assert!(after != before && after == all_spans(&open(&tree, &SourceOptions::default())).unwrap());

    assert_eq!(children(&cache).len(), 1);
    assert!(matches!(source.changed(50_000), StoreError::SourceChanged { path } if path == files[1]));
    assert!(children(&cache).is_empty());
}

#[test]
fn old_scans_are_removed_and_a_damaged_or_unusable_cache_costs_nothing() {
    let scratch = Scratch::new();
    let file = scratch.write("file", noise(1, 1000));
    let with_cache = |dir| SourceOptions { cache_dir: Some(scratch.path(dir)), ..SourceOptions::default() };
    let expected = all_spans(&open(&file, &with_cache("cache"))).unwrap();
    let saved = children(&scratch.path("cache")).remove(0);
    fs::write(&saved, b"ratecast scan 1\n\x0edamaged, and longer than a record's head").unwrap();
    for name in ["old.scan", "old.draft", "notes"] {
        File::create(scratch.path("cache").join(name)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }
    for dir in ["cache", "file/below"] {
        let source = open(&file, &with_cache(dir));
        assert_eq!(all_spans(&source).unwrap(), expected);
        source.spool().unwrap().write_all(b"x").unwrap();
    }
    assert_eq!(children(&scratch.path("cache")), [saved, scratch.path("cache/notes")]);
}

#[test]
fn a_log_that_grows_gives_its_start_and_any_other_change_is_refused() {
    fn append(path: &Path) {
        File::options().append(true).open(path).and_then(|mut log| log.write_all(b"more\n")).expect("a log");
    }
    let scratch = Scratch::new();
    let (data, options) = (noise(1, 3 << 20), SourceOptions::default());
    let log = scratch.write("log", &data);
    let expected = all_spans(&open(&log, &options)).unwrap();
    let source = open(&log, &options);
    append(&log);
    assert!(all_spans(&source).unwrap() == expected && stream(&source) == data);
    assert_eq!(source.plain(&|_, _| true).unwrap().manifest().geometry().size(), data.len() as u64);

    let changes: [fn(&Path); 3] = [
        |path| fs::write(path, noise(2, 4 << 20)).unwrap(),
        |path| fs::write(path, "short").unwrap(),
        |path| {
            fs::write(path.with_extension("new"), noise(1, 4 << 20)).unwrap();
            fs::rename(path.with_extension("new"), path).unwrap();
        },
    ];
    for change in changes {
        let source = open(&scratch.write("log", &data), &options);
        source.next_spans().unwrap();
        change(&log);
        assert!(matches!(all_spans(&source), Err(StoreError::SourceChanged { path }) if path == log));
    }

    let source = open(&scratch.write("log", &data), &options);
    append(&log);
    let rewrite = |done, total| done < total || fs::write(&log, noise(2, 4 << 20)).is_ok();
    assert!(matches!(source.plain(&rewrite), Err(StoreError::SourceChanged { .. })));
}

#[test]
fn links_that_lead_out_get_one_warning_or_are_followed() {
    let scratch = Scratch::new();
    scratch.write("blobs/model", "weights");
    scratch.write("tree/sub/own", "mine");
    for (link, target) in
        [("tree/all", "../blobs"), ("tree/sub/in", "../sub/./own"), ("tree/sub/out", "../../blobs/model")]
    {
        scratch.link(link, target);
    }
    scratch.link("tree/absolute", scratch.path("blobs/model"));
    let source = open(&scratch.path("tree"), &SourceOptions::default());
    let [warning] = source.warnings() else { panic!("{:?}", source.warnings()) };
    assert!(warning.starts_with("3 symlinks lead out") && warning.contains("--follow-links"), "{warning}");

    let source = open(&scratch.path("tree"), &following());
    assert!(source.warnings().is_empty());
    assert!(
        source.outline().listing().entries().all(|(_, entry)| !matches!(entry.kind, Kind::Symlink { .. }))
    );
    assert_eq!(stream(&source), b"weightsweightsmineweightsmine");
}

#[test]
fn following_a_loop_or_a_link_to_nothing_names_the_link() {
    for (target, problem) in [("..", "loop"), ("../..", "loop"), ("link", "loop"), ("gone", "to nothing")] {
        let scratch = Scratch::new();
        scratch.write("above/tree/sub/file", "x");
        scratch.link("above/tree/sub/link", target);
        let tree = scratch.path("above/tree");
        let error = Source::open(&tree, &following(), &|_, _| true).unwrap_err().to_string();
        assert!(error.contains("tree/sub/link: ") && error.contains(problem), "{error}");
        assert_eq!(
            stream(&open(&tree, &SourceOptions { excludes: vec!["link".into()], ..following() })),
            b"x"
        );
    }
}

#[test]
fn attributes_are_archived_or_counted_in_one_warning() {
    let scratch = Scratch::on_disk();
    let file = scratch.write("tree/su", "x");
    scratch.chmod("tree/su", 0o4755);
    scratch.chmod("tree", 0o2755);
    let has_attributes = rustix::fs::setxattr(&file, "user.note", &[7; 300], XattrFlags::empty()).is_ok();

    let source = open(&scratch.path("tree"), &SourceOptions::default());
    let [warning] = source.warnings() else { panic!("{:?}", source.warnings()) };
    assert!(warning.contains("setgid bits of 2 entries") && warning.contains("--archive"), "{warning}");
    assert_eq!(warning.contains("extended attributes of 1 entry"), has_attributes);
    assert_eq!(source.outline().attributes(1), None);

    let source = open(&scratch.path("tree"), &SourceOptions { archive: true, ..SourceOptions::default() });
    let attributes = source.outline().attributes(1).unwrap();
    assert!(source.warnings().is_empty() && attributes.uid == rustix::process::geteuid().as_raw());
    assert_eq!(attributes.extended.contains(&("user.note".into(), vec![7; 300].into())), has_attributes);
}

#[test]
fn a_file_whose_size_is_made_up_is_sent_with_what_it_holds() {
    let scratch = Scratch::new();
    scratch.write("tree/b", "between");
    scratch.link("tree/a", "/proc/version");
    scratch.link("tree/c", "/proc/sys/kernel/ostype");
    let version = fs::read("/proc/version").unwrap();
    assert_eq!(
        stream(&open(&scratch.path("tree"), &following())),
        [&version[..], b"betweenLinux\n"].concat()
    );
    let source = open(Path::new("/proc/version"), &SourceOptions::default());
    assert_eq!(all_spans(&source).unwrap(), [Span::Data(Chunk::of(&version))]);
}

#[test]
fn a_pipe_is_one_file_under_the_name_given() {
    let scratch = Scratch::new();
    let (pipe, data) = (scratch.path("pipe"), [noise(1, 100_000), vec![0; 300_000]].concat());
    rustix::fs::mknodat(CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let options = SourceOptions { name: Some(b"dump.sql".into()), ..SourceOptions::default() };
    let source = std::thread::scope(|scope| {
        scope.spawn(|| fs::write(&pipe, &data).unwrap());
        open(&pipe, &options)
    });
    assert_eq!(source.outline().name(), b"dump.sql");
    assert!(matches!(all_spans(&source).unwrap().last(), Some(Span::Zeros(_))));
    let (copy, _) = scratch.receive(&source.plain(&|_, _| true).unwrap(), PLAIN);
    assert!(fs::read(copy).unwrap() == data);
}
