//! Which commits stay in memory, above the tree, and when their records *settle* into it.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A commit now and then goes straight into the tree, so that readers have one place less to look.
/// This many since the last checkpoint make a stream.
pub(crate) const COMMITS_OF_A_STREAM: u64 = 16;
/// After this many, the stream is taken to go on past the next checkpoint.
pub(crate) const COMMITS_OF_A_LONG_STREAM: u64 = 4096;

/// More records share the cost of the pages that they change.
pub(crate) const MOST_RECORDS: usize = 64;

/// What a record takes in memory beside its bytes, and what a table counts for: each has at least
/// one leaf to change when it settles.
pub(crate) const RECORD_WEIGHT: u64 = 16;
pub(crate) const TABLE_WEIGHT: u64 = 2048;

/// The least weight for which room is made at once.
const LEAST_ALLOWANCE: u64 = 256;

/// The weight up to which a table's recent records may grow before anyone checks for room again.
#[inline]
pub(crate) fn allowance(weight: u64) -> u64 {
    weight.max(LEAST_ALLOWANCE).next_power_of_two()
}

/// Recent records spare commits work, and cause readers some. This is what readers have lost
/// lately, less what commits have gained, in lookups. Races blur it, which does no harm.
#[derive(Default)]
pub(crate) struct Burden(AtomicU32);

impl Burden {
    const OF_A_MERGED_RECORD: u32 = 8;
    const GAIN_OF_A_COMMIT: u32 = 64;
    /// Past this the next commit settles the records, and past twice this the background does.
    const LIMIT: u32 = 8192;

    /// Counts a query, and the records that it took from a merger. Returns whether to call the
    /// background.
    #[inline]
    pub fn add_query(&self, merged_records: u64) -> bool {
        let records = merged_records.min(Self::LIMIT.into()) as u32;
        let burden = self.0.load(Relaxed) + 1 + records * Self::OF_A_MERGED_RECORD;
        let is_abandoned = burden > 2 * Self::LIMIT;
        self.0.store(if is_abandoned { 0 } else { burden }, Relaxed);
        is_abandoned
    }

    /// Counts a commit, and returns whether it should settle the records first.
    #[inline]
    pub fn add_commit(&self) -> bool {
        let burden = self.0.load(Relaxed);
        let is_due = burden > Self::LIMIT;
        if burden > 0 {
            self.0.store(
                if is_due {
                    0
                } else {
                    burden.saturating_sub(Self::GAIN_OF_A_COMMIT)
                },
                Relaxed,
            );
        }
        is_due
    }
}
