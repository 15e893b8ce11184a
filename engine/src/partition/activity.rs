//! What is going on in one table. None of it is stored.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pbtree_btree::KeyRange;
use pbtree_sync::Mutex;

use super::RecentRanges;
use super::ends::Ends;
use super::gaps::Gaps;
use crate::policy::deferral::Burden;
use crate::policy::{Account, Chore, Tally};

/// Shared by all versions of a table.
#[derive(Default)]
pub(crate) struct Activity {
    pub counters: Counters,
    pub account: Account,
    pub burden: Burden,
    pub gaps: Gaps,
    pub ends: Ends,
    /// Ranges that queries had paid for, but found latched.
    pub waiting: Mutex<Vec<KeyRange>>,
    /// The ranges that queries have asked of an index.
    pub read: Mutex<RecentRanges>,
    /// The newest run when the table was last checked for an excess of them.
    pub counted_run: AtomicU64,
    /// The newest of the runs that a slow merge has taken, or zero.
    pub slowly_merged_through: AtomicU64,
    pub tally: Tally,
    /// The sweep that the tally has started. Whoever takes a step of it holds the mutex.
    pub sweep: Mutex<Option<Sweep>>,
}

/// A pass over a table that frees its wasted bytes.
pub(crate) struct Sweep {
    pub chore: Chore,
    pub rest: KeyRange,
}

impl Sweep {
    pub fn of_all(chore: Chore) -> Self {
        let rest = KeyRange::default();
        Self { chore, rest }
    }
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// A cheaper [`add`](Self::add), for a caller that keeps all other writers out.
    #[inline]
    pub fn add_alone(&self, amount: u64) {
        self.0.store(self.get() + amount, Relaxed);
    }

    pub fn take(&self) -> u64 {
        self.0.swap(0, Relaxed)
    }

    pub fn add_time(&self, time: Duration) {
        self.add(time.as_nanos() as u64);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A counter that every query touches. Threads keep to cache lines of their own.
#[derive(Default)]
pub(crate) struct BusyCounter([Line; 16]);

#[derive(Default)]
#[repr(align(64))]
struct Line(Counter);

impl BusyCounter {
    #[inline]
    pub fn add(&self, amount: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LINE: usize = THREADS.fetch_add(1, Relaxed));
        self.0[LINE.with(|line| *line) % self.0.len()].0.add(amount);
    }

    pub fn get(&self) -> u64 {
        self.0.iter().map(|line| line.0.get()).sum()
    }
}

/// The counters of [`Stats`](crate::Stats).
#[derive(Default)]
pub(crate) struct Counters {
    pub partitions_read: BusyCounter,
    pub merge_steps: Counter,
    pub records_moved: Counter,
    pub steps_skipped_for_locks: Counter,
    pub steps_skipped_for_latches: Counter,
    pub steps_failed: Counter,
    pub steps_cut_short: Counter,
    pub steps_kept_after_rollback: Counter,
    pub reads_beside_steps: Counter,
    pub backoffs: Counter,
    pub requests_combined: Counter,
    pub consolidations: Counter,
    pub merge_nanos: Counter,
    pub merge_wait_nanos: Counter,
}
