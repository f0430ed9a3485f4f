//! Times each step of copying a file or folder through the store, with no network in between.
//!
//! Usage: `disk_cost PATH OUTPUT_FOLDER`

use std::{
    env,
    error::Error,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use ratecast_content::Catalog;
use ratecast_store::{Options, OutputDir, PlainSource, Source, SourceOptions, verify};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [path, output] = &arguments[..] else { return Err("usage: disk_cost PATH OUTPUT_FOLDER".into()) };
    by_manifest(path, &OutputDir::open(&output.join("manifest"))?)?;
    by_catalog(path, &OutputDir::open(&output.join("catalog"))?)
}

fn by_manifest(path: &Path, output: &OutputDir) -> Result<(), Box<dyn Error>> {
    let source = timed("scan", || PlainSource::scan(path, &[], &|_, _| true))?;
    let manifest = source.manifest();
    let (download, _) = timed("begin", || output.begin(manifest.clone(), Options::default()))?;
    let (mut reading, mut writing) = (0.0, 0.0);
    for block in 0..manifest.geometry().blocks() {
        let start = Instant::now();
        let data = source.read_block(block, Vec::new())?;
        let read = Instant::now();
        download.write_block(block, &data)?;
        reading += (read - start).as_secs_f64();
        writing += read.elapsed().as_secs_f64();
    }
    report("read", reading);
    report("write", writing);
    let copy = timed("publish", || download.publish())?;
    let verdict = timed("verify", || verify(&copy))?;
    let (entries, len) = (verdict.entries, manifest.encoded().len());
    println!("{entries} entries, a manifest of {len} bytes, {} differences", verdict.differences.len());
    Ok(())
}

fn by_catalog(path: &Path, output: &OutputDir) -> Result<(), Box<dyn Error>> {
    let source = Source::open(path, &SourceOptions::default(), &|_, _| true)?;
    let parts = std::iter::repeat_with(|| source.next_spans());
    let parts: Vec<_> =
        parts.take_while(|part| !part.as_ref().is_ok_and(Vec::is_empty)).collect::<Result<_, _>>()?;
    for round in ["by its catalog", "by its catalog again"] {
        println!("{round}");
        let catalog = Arc::new(Catalog::new(source.outline().clone()));
        let assembly = timed("begin", || output.assemble(catalog.clone(), [0; 32], Options::default()))?;
        let known: Vec<_> = parts.iter().map(|spans| catalog.append(spans)).collect::<Result<_, _>>()?;
        let lacking: Vec<_> = timed("absorb", || {
            known.into_iter().map(|part| assembly.absorb(part)).collect::<Result<_, _>>()
        })?;
        let (mut data, mut writing) = (Vec::new(), 0.0);
        for range in lacking.iter().flat_map(|lacking| lacking.ranges()) {
            // This many chunks make about a block.
            for chunks in range.clone().step_by(64).map(|first| first..range.end.min(first + 64)) {
                data.clear();
                catalog
                    .locate(chunks.clone())
                    .into_iter()
                    .try_for_each(|part| source.read(part, &mut data))?;
                let start = Instant::now();
                assembly.write_chunks(chunks, &data)?;
                writing += start.elapsed().as_secs_f64();
            }
        }
        report("write", writing);
        timed("publish", || assembly.publish())?;
    }
    Ok(())
}

fn timed<T>(step: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    report(step, start.elapsed().as_secs_f64());
    result
}

fn report(step: &str, seconds: f64) {
    println!("{step:8}{:10.2} ms", seconds * 1e3);
}
