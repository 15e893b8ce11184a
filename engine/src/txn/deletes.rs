//! Deleting many records: as anti-matter for each, or as one erased range.
//!
//! Anti-matter is cheap to commit, but every reader passes it. An erased range costs a reader
//! nothing, but the commit rewrites the leaves at its ends, in memory and while others wait. The
//! contents are the same, so each form gives way to the other:
//!
//! ```text
//! pops, `retain`, or a cursor's way      - - - - - - - -   become   [-------------]
//! the thousandth narrow range            [---]             becomes  - - -
//! ```

use std::sync::Arc;

use pbtree_btree::{Direction, Key, KeyRange};
use pbtree_lock::Mode;

use super::Txn;
use crate::Result;
use crate::read::{Origin, View, Walk};

/// Passing so much anti-matter takes about as long as erasing it.
pub(super) const MOST_PASSED: u64 = 32;

/// A streak of deletions is erased each time it has grown by so many.
const STREAK_RECORDS: u64 = 256;

/// Deleted records with no others between them, in a stretch that is locked.
#[derive(Default)]
pub(super) struct Streak {
    first: Option<Key>,
    records: u64,
}

/// One pass over a locked range that deletes some of its records.
pub(crate) struct Sweep {
    streak: Streak,
    /// The edition of the writes, for as long as the sweep has made all changes to them.
    edition: u64,
}

impl Sweep {
    /// Passes a record that stays.
    pub fn keep(&mut self) {
        self.streak = Streak::default();
    }
}

impl Txn {
    pub fn delete_range(&mut self, origin: &Arc<Origin>, range: KeyRange) -> Result<()> {
        self.lock_range(origin, &range, Mode::Exclusive)?;
        let writes = self.writes.get(&origin.table);
        let worth_records = writes.map_or(0, |writes| writes.worth_of_erasing(&range));
        if worth_records > 0 && self.delete_singly(origin, &range, worth_records)? {
            return Ok(());
        }
        self.with_writes(origin, |writes| writes.erase(range))
    }

    /// Deletes up to so many records of a range, and returns whether that was all.
    fn delete_singly(&mut self, origin: &Arc<Origin>, range: &KeyRange, most: u64) -> Result<bool> {
        let layers = self.arrange_writes(origin, |writes| writes.layers_with_all_values())?;
        let view = View::new(origin, self.engine().versions().load(), layers);
        let mut walk = Walk::new(view, range.clone(), Direction::Forward);
        walk.needs_values = false;
        self.with_writes(origin, |writes| {
            let mut records = 0;
            while records < most && walk.advance()? {
                writes.push(walk.record().0, None)?;
                records += 1 + walk.take_passed_markers();
            }
            Ok(records + walk.take_passed_markers() < most)
        })
    }

    /// Locks a range for writing, and gives its contents.
    pub fn start_sweep(&mut self, origin: &Arc<Origin>, range: &KeyRange) -> Result<(View, Sweep)> {
        self.engine().versions().check_writable()?;
        self.lock_range(origin, range, Mode::Exclusive)?;
        let sweep = Sweep {
            streak: Streak::default(),
            edition: self.edition(origin),
        };
        Ok((self.unlocked_view(origin)?, sweep))
    }

    /// Deletes the sweep's next record.
    pub fn sweep_away(&mut self, origin: &Origin, sweep: &mut Sweep, key: &[u8]) -> Result<()> {
        // Another write may have put a record where the sweep sees none.
        if sweep.edition != self.edition(origin) {
            sweep.keep();
        }
        sweep.edition += 1;
        self.delete_in_streak(origin, &mut sweep.streak, key)
    }

    pub(super) fn delete_in_streak(
        &mut self,
        origin: &Origin,
        streak: &mut Streak,
        key: &[u8],
    ) -> Result<()> {
        self.with_writes(origin, |writes| writes.push(key, None))?;
        let first = &streak.first.get_or_insert_with(|| Key::from_slice(key))[..];
        streak.records += 1;
        match streak.records % STREAK_RECORDS {
            0 => self.erase_vacant(origin, KeyRange::inclusive(first.min(key), first.max(key))),
            _ => Ok(()),
        }
    }

    /// Spares later readers the anti-matter that a walk has just passed, from the start of `ahead`.
    /// Its way is locked, and it sees the transaction's newest writes.
    pub(super) fn erase_passed(
        &mut self,
        walk: &mut Walk,
        ahead: &KeyRange,
        has_moved: bool,
    ) -> Result<()> {
        if walk.take_passed_markers() < MOST_PASSED {
            return Ok(());
        }
        self.erase_vacant(&walk.view.origin, walk.way_before(ahead, has_moved))
    }

    fn erase_vacant(&mut self, origin: &Origin, vacant: KeyRange) -> Result<()> {
        /// Beyond this, erasing for speed would make `delete_range` slow.
        const MOST_WORTH_RECORDS: u64 = 1 << 16;
        // A cursor outlives its table, and a failed write.
        if self.check_exists(origin).is_err() {
            return Ok(());
        }
        self.arrange_writes(origin, |writes| {
            match writes.worth_of_erasing(&vacant) < MOST_WORTH_RECORDS {
                true => writes.erase(vacant),
                false => Ok(()),
            }
        })
    }
}
