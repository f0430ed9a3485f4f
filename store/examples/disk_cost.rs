//! Times each step of copying a file or folder through the store, with no network in between.
//!
//! Usage: `disk_cost PATH OUTPUT_FOLDER`

use std::{env, error::Error, path::PathBuf, time::Instant};

use ratecast_store::{Options, OutputDir, PlainSource, verify};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [path, output] = &arguments[..] else { return Err("usage: disk_cost PATH OUTPUT_FOLDER".into()) };
    let output = OutputDir::open(output)?;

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

fn timed<T>(step: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    report(step, start.elapsed().as_secs_f64());
    result
}

fn report(step: &str, seconds: f64) {
    println!("{step:8}{:10.2} ms", seconds * 1e3);
}
