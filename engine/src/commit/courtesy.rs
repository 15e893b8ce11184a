//! Keeping what merges write out of the way of durable commits.
//!
//! A disk serves the sync of the log after the writes that came before it. If a checkpoint synced
//! all that steps have written since the last, a commit would wait for tens of megabytes. So beside
//! durable commits, the background thread syncs each chunk as it comes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use pbtree_btree::{CHUNK_PAGES, PAGE_BYTES};

use super::Journal;
use crate::Result;

const MOST_UNSYNCED_BYTES: u64 = (CHUNK_PAGES * PAGE_BYTES) as u64;

/// Hints. Races blur them, which does no harm.
#[derive(Default)]
pub(super) struct Courtesy {
    /// Whether there has been one since the pages were last synced.
    has_durable_commits: AtomicBool,
    /// What the store had written by then.
    synced_bytes: AtomicU64,
}

impl Courtesy {
    #[inline]
    pub fn note_durable_commit(&self) {
        self.has_durable_commits.store(true, Relaxed);
    }

    pub fn note_sync(&self, written_bytes: u64) {
        self.has_durable_commits.store(false, Relaxed);
        self.synced_bytes.store(written_bytes, Relaxed);
    }
}

impl Journal {
    fn is_beside_durable_commits(&self) -> bool {
        self.courtesy.has_durable_commits.load(Relaxed) && !self.rig.single_threaded
    }

    pub fn is_sync_due(&self) -> bool {
        let synced_bytes = self.courtesy.synced_bytes.load(Relaxed);
        self.is_beside_durable_commits()
            && self.versions.store().written_bytes() >= synced_bytes + MOST_UNSYNCED_BYTES
    }

    pub fn sync_if_due(&self) -> Result<()> {
        match self.is_sync_due() {
            true => self.sync_pages(),
            false => Ok(()),
        }
    }

    /// Grows the file ahead of a step. Otherwise the step would use up the headroom, and a commit
    /// that makes more would wait for the step's write.
    pub fn make_way_for(&self, step_pages: usize) {
        /// It would make a smaller file much larger.
        const LEAST_STEPS_PER_FILE: u64 = 32;
        let (store, pages) = (self.versions.store(), step_pages as u64);
        if self.is_beside_durable_commits()
            && store.usage().linked_pages >= pages * LEAST_STEPS_PER_FILE
            && !store.is_cramped()
            && self.versions.ensure_headroom(pages * 3 / 2).is_err()
        {
            // The step may need less, and finds out for itself.
            store.forget_refusal();
        }
    }
}
