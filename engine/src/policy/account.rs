//! When a query merges, and how much.
//!
//! `Lazy` and `Eager` merge whatever a query is about to read, in steps that double as it reads on.
//!
//! `Dynamic` rents before it buys. Each read of an unmerged range pays its extra work into the
//! table's account. The query that finds enough there for a step spends it where it is reading, so
//! merging goes to the ranges that cost most, and never costs much more than they have. Only a
//! short query does not wait for a large step, but sends it to the background as an *errand*.
//!
//! ```text
//! rent     + + + + + + + + + + + + + + + + + + + + + + + + + + + +
//! steps        4       8              16 (an errand)                  32 (an errand)
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use pbtree_btree::CHUNK_PAGES;

use super::Costs;

/// Steps and commits take turns to publish and share the disk, so beside writers steps are rarer.
const WRITERS_SURCHARGE: u64 = 4;

/// Each purchase doubles the next, so a table that is hardly read is hardly rewritten.
const FIRST_PURCHASE_PAGES: usize = 4;
/// A query is short until it has taken this many records from mergers, and goes on for more.
pub(crate) const SHORT_QUERY_RECORDS: u64 = 4096;

/// While a table gains runs, what a step gains for lookups is soon lost again, and the step has
/// rewritten the final partition for it. So for this many lookups after a new run, they pay nothing.
const UNSETTLED_LOOKUPS: u32 = 1 << 17;

/// Reading records once costs less than merging them. That is no matter while a core is idle. But
/// where ranges keep all cores busy, they pay little until they have read as much as is unmerged.
const CROWD_DISCOUNT: u64 = 32;

/// The largest step that a short query waits for.
pub(crate) const MOST_SHORT_QUERY_PAGES: usize = 8;
/// Each conflict in a row doubles the price, this many times at most.
const MOST_BACKOFF: u32 = 5;

/// What the policy knows of one query.
#[derive(Default)]
pub(crate) struct Pace {
    steps: u32,
    records: u64,
    is_long: bool,
    /// Whether its range is read so often that the query merges it as under `Lazy`, once known.
    pub is_repeat: Option<bool>,
    /// Counts it among the table's readers, once it has met runs.
    seat: Option<Arc<()>>,
    is_discounted: bool,
}

impl Pace {
    /// The size of its next step under `Lazy`.
    pub fn next_pages(&mut self) -> usize {
        self.steps = self.steps.saturating_add(1);
        1 << (self.steps - 1).min(CHUNK_PAGES.ilog2())
    }

    #[inline]
    pub fn note_records(&mut self, records: u64) {
        self.records += records;
    }

    /// For each point at which the query could take a step. One that ends before it gets there as
    /// a long one still sends its step to the background.
    #[inline]
    pub fn note_going_on(&mut self) {
        self.is_long = self.records >= SHORT_QUERY_RECORDS;
    }

    #[inline]
    pub fn is_short(&self) -> bool {
        !self.is_long
    }
}

/// What `Dynamic` knows of one table. Races between queries blur it, which does no harm.
#[derive(Default)]
pub(crate) struct Account {
    rent: AtomicU64,
    purchases: AtomicU32,
    backoff: AtomicU32,
    /// One more than the table's contents stamp at the last purchase, or zero before the first.
    contents_seen: AtomicU64,
    /// Whether commits came between the last two purchases.
    has_writers: AtomicBool,
    /// One more than the table's newest run at the last lookup, or zero before the first.
    run_seen: AtomicU64,
    unsettled_lookups: AtomicU32,
    /// Shared with each query of a range that has met runs, until it ends.
    seats: Arc<()>,
    /// What ranges have taken from mergers.
    records_read: AtomicU64,
}

impl Account {
    fn pages(&self) -> usize {
        (FIRST_PURCHASE_PAGES << self.purchases.load(Relaxed).min(8)).min(CHUNK_PAGES)
    }

    #[inline]
    fn price(&self, costs: &Costs) -> u64 {
        let surcharge = if self.has_writers.load(Relaxed) {
            WRITERS_SURCHARGE
        } else {
            1
        };
        (costs.of_step(self.pages()) * surcharge) << self.backoff.load(Relaxed)
    }

    /// Whether the next step is too large for a short query to wait for.
    #[inline]
    pub fn is_next_step_large(&self) -> bool {
        self.pages() > MOST_SHORT_QUERY_PAGES
    }

    /// What a lookup that has cost `work` pays.
    #[inline]
    pub fn rent_of_lookup(&self, work: u64, newest_run: u64) -> u64 {
        if self.run_seen.load(Relaxed) <= newest_run
            && self.run_seen.swap(newest_run + 1, Relaxed) != 0
        {
            self.unsettled_lookups.store(UNSETTLED_LOOKUPS, Relaxed);
        }
        let Some(left) = self.unsettled_lookups.load(Relaxed).checked_sub(1) else {
            return work;
        };
        self.unsettled_lookups.store(left, Relaxed);
        0
    }

    /// What a range pays for `work`, in which it has taken `records` from a merger.
    #[inline]
    pub fn rent_of_range(
        &self,
        (work, records): (u64, u64),
        pace: &mut Pace,
        cores: usize,
        unmerged_records: impl FnOnce() -> u64,
    ) -> u64 {
        if pace.seat.is_none() {
            let readers = Arc::strong_count(pace.seat.insert(Arc::clone(&self.seats))) - 1;
            pace.is_discounted =
                readers >= cores.max(2) && self.records_read.load(Relaxed) < unmerged_records();
        }
        if records > 0 {
            self.records_read.fetch_add(records, Relaxed);
        }
        if pace.is_discounted {
            work / CROWD_DISCOUNT
        } else {
            work
        }
    }

    /// Returns whether a step is now paid for.
    #[inline]
    pub fn pay(&self, rent: u64, costs: &Costs) -> bool {
        self.rent.fetch_add(rent, Relaxed) + rent >= self.price(costs)
    }

    /// Takes the price out, and gives the pages bought. It leaves at most as much again: old rent
    /// must not buy a burst of steps.
    pub fn buy(&self, contents: u64, costs: &Costs) -> Option<usize> {
        let price = self.price(costs);
        let pay = |rent: u64| rent.checked_sub(price).map(|left| left.min(price));
        self.rent.fetch_update(Relaxed, Relaxed, pay).ok()?;
        let seen = self.contents_seen.swap(contents + 1, Relaxed);
        self.has_writers
            .store(seen != 0 && seen != contents + 1, Relaxed);
        Some(self.pages())
    }

    pub fn refund(&self, pages: usize, costs: &Costs) {
        self.rent.fetch_add(pages as u64 * costs.page, Relaxed);
    }

    pub fn note_step(&self) {
        self.purchases
            .store(self.purchases.load(Relaxed).saturating_add(1), Relaxed);
        self.lessen_backoff();
    }

    pub fn lessen_backoff(&self) {
        self.backoff
            .store(self.backoff.load(Relaxed).saturating_sub(1), Relaxed);
    }

    pub fn back_off(&self) {
        self.backoff
            .store((self.backoff.load(Relaxed) + 1).min(MOST_BACKOFF), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_pay_little_only_while_they_fill_all_cores_and_have_not_read_everything() {
        let account = Account::default();
        let rent = |pace: &mut Pace| account.rent_of_range((3200, 100), pace, 3, || 500);
        let [mut first, mut second] = [Pace::default(), Pace::default()];
        assert_eq!([rent(&mut first), rent(&mut second)], [3200, 3200]);
        assert_eq!(rent(&mut Pace::default()), 100);
        drop(first);
        let mut third = Pace::default();
        assert_eq!(rent(&mut third), 3200);
        assert_eq!([(); 2].map(|()| rent(&mut Pace::default())), [100, 3200]);
    }
}
