//! Work that no caller should wait for: checkpoints, merging small runs, and `Eager` merging.
//!
//! A background thread does it, and starts when first needed. Each kind of debt has two limits: at
//! the first the thread is woken, and at the second those who add to it wait.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pbtree_btree::{CHUNK_PAGES, Direction, KeyRange};

use crate::engine::Engine;
use crate::merge::{MOST_RUNS, Outcome};
use crate::partition::TableId;
use crate::{MergePolicy, Result};

/// Bounds the time that replay takes, which goes by the commit more than by the byte.
const COMMITS_PER_CHECKPOINT: u64 = 16 << 10;
/// How long `Eager` stays away from a range that was busy.
const EAGER_PAUSE: Duration = Duration::from_millis(50);

/// What a checkpoint would settle. Each is a share of its first limit.
struct Debts {
    /// Changed pages, and commits since the last checkpoint.
    commits: f64,
    /// Space that only a checkpoint can free. The limit is an eighth of the data.
    space: f64,
}

impl Debts {
    fn are_due(&self) -> bool {
        self.commits >= 1.0 || self.space >= 1.0
    }
}

impl Engine {
    fn debts(&self) -> Debts {
        let pages = self.versions.peek(|version| version.tree.changed_pages());
        let commits = self.commits_since_checkpoint.load(Relaxed) as f64;
        let usage = self.store.usage();
        // The old copy of a changed page costs no space while the new one is only in memory.
        let excused_pages = pages.min(self.limits.changed_pages / 2);
        let dead_pages = usage
            .awaiting_checkpoint_pages
            .saturating_sub(excused_pages);
        Debts {
            commits: (pages as f64 / self.limits.changed_pages as f64)
                .max(commits / COMMITS_PER_CHECKPOINT as f64),
            space: dead_pages as f64 / (usage.linked_pages / 8).max(CHUNK_PAGES as u64 / 2) as f64,
        }
    }

    fn is_checkpoint_due(&self) -> bool {
        self.debts().are_due() || self.log_fill() >= 0.5
    }

    /// The second limit on space holds dead pages to two fifths of the data, beyond those excused.
    fn is_short_of_room(&self) -> bool {
        let debts = self.debts();
        debts.commits >= 2.0 || debts.space >= 3.2
    }

    pub(crate) fn make_room_for_commit(&self) -> Result<()> {
        self.checkpoint_if(|| self.debts().commits >= 2.0)
    }

    /// Waits until there is room for more new pages.
    pub(crate) fn make_room(&self) -> Result<()> {
        self.checkpoint_if(|| self.is_short_of_room())
    }

    /// For those who would rather go without than wait.
    pub(crate) fn has_room(&self) -> Result<bool> {
        self.store.check_unbroken()?;
        Ok(!self.is_short_of_room())
    }

    /// For after a merge step, which adds nothing to the log and must not wait for it.
    pub(crate) fn schedule_upkeep(&self) {
        if self.debts().are_due() {
            self.wake_upkeep();
        }
    }

    /// Sees to the runs of tables that have been written. The commit stands, whatever happens here.
    pub(crate) fn after_commit(&self, tables: impl Iterator<Item = TableId>, can_wait: bool) {
        let mut is_due = self.is_checkpoint_due();
        for table in tables {
            match self.excess_of_runs(table) {
                Some(runs) if can_wait || runs > 2 * MOST_RUNS => {
                    warn_if_failed(self.consolidate(table))
                }
                Some(_) => is_due = true,
                None => {}
            }
            let is_merged = || {
                self.versions
                    .peek(|it| it.catalog.table(table).is_none_or(|it| it.is_merged()))
            };
            is_due |= self.policy == MergePolicy::Eager && !is_merged();
            is_due |= self.has_become_mostly_dead(table);
        }
        if is_due {
            self.wake_upkeep();
        }
    }

    pub(crate) fn wake_upkeep(&self) {
        if !self.upkeep.wake(self, "pbtree-upkeep", Self::keep_up) {
            warn_if_failed(self.do_upkeep().map(drop));
        }
    }

    fn keep_up(&self) {
        let mut pause = None;
        while self.upkeep.wait(pause) {
            let outcome = self.do_upkeep();
            pause = matches!(outcome, Ok(false)).then_some(EAGER_PAUSE);
            warn_if_failed(outcome.map(drop));
        }
    }

    /// Returns whether nothing is left to do.
    fn do_upkeep(&self) -> Result<bool> {
        self.checkpoint_if(|| self.is_checkpoint_due())?;
        let tables = self.versions.peek(|it| it.catalog.ids());
        let mut is_done = true;
        for table in tables {
            if self.excess_of_runs(table).is_some() {
                self.consolidate(table)?;
            }
            if self.policy == MergePolicy::Eager || self.is_mostly_dead(table)? {
                is_done &= self.merge_eagerly(table)?;
            }
            // A steady writer's locks can keep every step out.
            if !is_done && self.is_mostly_dead(table)? {
                self.consolidate_all(table)?;
            }
        }
        Ok(is_done)
    }

    /// Returns whether it found no range busy.
    fn merge_eagerly(&self, table: TableId) -> Result<bool> {
        let (mut rest, mut is_done) = (KeyRange::default(), true);
        while !rest.is_empty() && !self.upkeep.is_stopping() {
            self.checkpoint_if(|| self.is_checkpoint_due())?;
            if let Outcome::Locked(busy) | Outcome::Latched(busy) =
                self.sweep_once(table, &mut rest)?
            {
                rest.skip(&busy, Direction::Forward);
                is_done = false;
            }
        }
        Ok(is_done)
    }
}

/// Upkeep can be tried again. If its failure matters to a caller, that caller meets it too.
fn warn_if_failed(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!(%error, "upkeep failed");
    }
}
