//! Has glibc's allocator reuse freed buffers while data moves, and give them back afterwards.
//!
//! See mallopt(3) and malloc_trim(3). Other allocators are left as they are.

#![cfg_attr(
    target_env = "gnu",
    expect(unsafe_code, reason = "libc's bindings are the only ones to these calls")
)]

use std::time::Duration;

/// A running transfer faults what was released in again, so this is long beside the life of a buffer.
const RELEASE_INTERVAL: Duration = Duration::from_secs(5);

/// Call it before any thread is started.
pub(crate) fn configure() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        // Each worker thread's heap would keep the most that it has ever held, and trimming leaves their tops alone.
        (libc::M_ARENA_MAX, 1),
        // Otherwise about half of all blocks are mapped and faulted in afresh.
        (libc::M_MMAP_THRESHOLD, 32 << 20),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
    ] {
        // SAFETY: It takes no pointer, and no other thread is there to read the settings meanwhile.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Returns free pages to the kernel now and then, so that a daemon at rest holds only what it uses.
pub(crate) async fn keep_releasing() {
    loop {
        tokio::time::sleep(RELEASE_INTERVAL).await;
        // SAFETY: It takes no pointer, locks each heap, and touches only free chunks.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0)
        };
    }
}
