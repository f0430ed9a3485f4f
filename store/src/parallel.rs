//! Spreads numbered jobs over the machine's cores.

use std::{
    panic,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
};

use ratecast_proto::Geometry;

/// What the block buffers of all threads may take together.
const BUFFER_BUDGET: usize = 48 << 20;
/// Starting a thread costs about as much as this many calls on a file's metadata.
const SMALL_JOBS_A_THREAD: usize = 64;

static CORES: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

/// Runs `job` on each of `blocks` with an empty buffer, and returns what the jobs found, in order.
pub(crate) fn blocks<T: Send, E: Send>(
    geometry: Geometry,
    blocks: &[u32],
    job: impl Fn(u32, &mut Vec<u8>) -> Result<Option<T>, E> + Sync,
) -> Result<Vec<T>, E> {
    let threads = blocks.len().min(BUFFER_BUDGET / geometry.full_block_len());
    run(blocks.len(), threads, |number, buffer| job(blocks[number], buffer))
}

/// Like [`blocks`], for every block.
pub(crate) fn all_blocks<T: Send, E: Send>(
    geometry: Geometry,
    job: impl Fn(u32, &mut Vec<u8>) -> Result<Option<T>, E> + Sync,
) -> Result<Vec<T>, E> {
    blocks(geometry, &Vec::from_iter(0..geometry.blocks()), job)
}

/// Runs `count` jobs of a few system calls each, and returns what they found, in order.
pub(crate) fn small_jobs<T: Send, E: Send>(
    count: usize,
    job: impl Fn(usize) -> Result<Option<T>, E> + Sync,
) -> Result<Vec<T>, E> {
    run(count, count / SMALL_JOBS_A_THREAD, |number, _| job(number))
}

pub(crate) fn cores() -> usize {
    *CORES
}

/// Runs `count` jobs on up to `threads` threads, each job with an empty buffer. The first error stops every thread.
pub(crate) fn run<T: Send, E: Send>(
    count: usize,
    threads: usize,
    job: impl Fn(usize, &mut Vec<u8>) -> Result<Option<T>, E> + Sync,
) -> Result<Vec<T>, E> {
    let next = AtomicUsize::new(0);
    let work = || {
        let (mut found, mut buffer) = (Vec::new(), Vec::new());
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            if number >= count {
                return Ok(found);
            }
            buffer.clear();
            let result = job(number, &mut buffer).inspect_err(|_| next.store(count, Ordering::Relaxed))?;
            found.extend(result.map(|result| (number, result)));
        }
    };
    let threads = if threads > 1 { threads.min(*CORES) } else { 1 };
    let mut found = thread::scope(|scope| {
        // A thread that cannot be started leaves its share to the others.
        let others: Vec<_> =
            (1..threads).filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok()).collect();
        let mut found = work()?;
        for other in others {
            found.extend(other.join().unwrap_or_else(|payload| panic::resume_unwind(payload))?);
        }
        Ok(found)
    })?;
    found.sort_by_key(|&(number, _)| number);
    Ok(found.into_iter().map(|(_, result)| result).collect())
}
