//! Learning whether reads come from memory or from the disk, by asking now and then.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use pbtree_storage::File;

use crate::PageId;

/// Asking is a system call. The number is odd, so as not to keep step with a query's own rhythm.
const READS_PER_SAMPLE: u32 = 251;
/// A miss is forgotten after this many samples in a row that hit.
const HITS_TO_FORGET: u8 = 64;

/// A hint. Any thread may call it, and races only blur it.
#[derive(Default)]
pub(crate) struct Residency {
    /// Above zero while reads go to the disk.
    cold: AtomicU8,
    /// Above zero while that is so even for pages that have been in memory.
    short: AtomicU8,
    /// Above zero while that is so even for the leaves that every lookup reads.
    starved: AtomicU8,
    /// Whether `short` has ever been above zero.
    has_run_short: AtomicBool,
}

impl Residency {
    #[inline]
    pub fn is_cold(&self) -> bool {
        self.cold.load(Relaxed) > 0
    }

    #[inline]
    pub fn is_short_of_memory(&self) -> bool {
        self.short.load(Relaxed) > 0
    }

    pub fn has_run_short(&self) -> bool {
        self.has_run_short.load(Relaxed)
    }

    #[inline]
    pub fn is_starved(&self) -> bool {
        self.starved.load(Relaxed) > 0
    }

    /// Counts `reads` on this thread, and returns whether to take a sample. Its first read is one.
    #[inline]
    pub fn is_sample_due(reads: u32) -> bool {
        thread_local!(static LEFT: Cell<u32> = const { Cell::new(0) });
        let left = LEFT.get().checked_sub(reads);
        LEFT.set(left.unwrap_or(READS_PER_SAMPLE - 1));
        left.is_none()
    }

    #[cold]
    pub fn sample(&self, file: &dyn File, page: PageId, has_been_in_memory: bool) {
        let is_cached = file.is_cached(page.offset());
        note(&self.cold, is_cached);
        if has_been_in_memory {
            note(&self.short, is_cached);
            if !is_cached {
                self.has_run_short.store(true, Relaxed);
            }
        }
    }

    /// A leaf that is read all the time outlasts others in the cache, so it says nothing of them.
    #[cold]
    pub fn sample_hot(&self, file: &dyn File, page: PageId) {
        note(&self.starved, file.is_cached(page.offset()));
    }
}

fn note(level: &AtomicU8, is_cached: bool) {
    match (is_cached, level.load(Relaxed)) {
        (true, 0) => {}
        (true, hits_left) => level.store(hits_left - 1, Relaxed),
        (false, _) => level.store(HITS_TO_FORGET, Relaxed),
    }
}
