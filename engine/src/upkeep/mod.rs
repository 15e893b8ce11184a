//! Work that changes no contents and that no query waits for: checkpoints, merging in the
//! background, and the calls that ask for such work, `optimize` and `compact`.
//!
//! Two threads do it, each of which starts when it is first needed.

mod census;
mod compact;
mod errands;
mod full_disk;
mod optimize;
mod tidy;
mod worker;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use pbtree_btree::{Direction, KeyRange};
use pbtree_sync::{Mutex, RwLock};

use self::errands::Errands;
use self::worker::Worker;
use crate::Result;
use crate::commit::{Journal, Op, Route};
use crate::merge::{Excess, Merges, Outcome};
use crate::partition::{TableId, TableState, Version, Versions};
use crate::policy::{EAGER_PAUSE, MergePolicy};
use crate::testing::{Moment, Rig};

/// Any thread may call it.
pub(crate) struct Upkeep {
    worker: Worker,
    /// The tables that may need it, so that its work does not grow with the others.
    listed: Mutex<BTreeSet<TableId>>,
    /// Tidying shares it for each step, or gives way. Whoever needs every free page has it alone.
    free_pages: RwLock<()>,
    /// Calls of `compact` that have the free pages, or wait for them.
    compactions: AtomicUsize,
    errands: Errands,
    merges: Arc<Merges>,
    journal: Arc<Journal>,
    rig: Rig,
    this: Weak<Self>,
}

impl Upkeep {
    pub fn new(journal: &Arc<Journal>, merges: &Arc<Merges>, rig: &Rig) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            worker: Worker::default(),
            listed: Mutex::default(),
            free_pages: RwLock::default(),
            compactions: AtomicUsize::new(0),
            errands: Errands::default(),
            merges: Arc::clone(merges),
            journal: Arc::clone(journal),
            rig: rig.clone(),
            this: this.clone(),
        })
    }

    #[inline]
    fn versions(&self) -> &Versions {
        self.journal.versions()
    }

    fn for_thread(&self) -> Option<Arc<Self>> {
        self.this.upgrade().filter(|_| !self.rig.single_threaded)
    }

    pub fn after_opening(&self) {
        if self.merges.policy() == MergePolicy::Eager {
            let tables = self.versions().peek(|it| it.catalog.ids());
            self.listed.lock().extend(tables);
            self.wake();
        }
    }

    /// Ends the threads. Work that falls due later starts them again.
    pub fn stop(&self) {
        // Each wakes the other, so neither may start afresh until both have ended.
        let _stopped = (self.errands.stop(), self.worker.stop());
    }

    /// Ends the sweeps that are due, since the next program to open the file knows nothing of them.
    pub fn finish_sweeps(&self) {
        let tables = self.listed.lock().clone();
        for table in tables {
            warn_if_failed(self.tidy_if_due(table, || true).map(drop));
        }
    }

    /// Sees to the space that a commit has left dead. The commit stands, whatever happens here.
    #[inline]
    pub fn after_ops(&self, ops: &[Op<'_>]) {
        let is_cramped = self.versions().store().is_cramped();
        let is_one_load = |first: &Op<'_>, next: &Op<'_>| matches!((first, next), (Op::Adopt(a, ..), Op::Adopt(b, ..)) if a == b);
        for ops in ops.chunk_by(is_one_load) {
            warn_if_failed(self.tidy_after(ops));
            for op in ops.iter().filter(|_| is_cramped) {
                warn_if_failed(self.make_room_after(op));
            }
        }
        if is_cramped && ops.iter().any(Op::may_delete) {
            warn_if_failed(self.free_dead_pages());
        }
    }

    /// A merge step adds nothing to the log, and must not wait for it.
    pub fn after_step(&self) {
        if self.journal.debts().are_due() || self.journal.is_sync_due() {
            self.wake();
        }
    }

    /// Sees to the runs of tables that have been written. The commit stands, whatever happens here.
    pub(crate) fn after_commit(&self, tables: impl Iterator<Item = TableId>, route: Route) {
        for table in tables {
            let mut is_due = false;
            match self.new_excess_of_runs(table) {
                Some(Excess::Quick) if route != Route::Checkpoint => is_due = true,
                Some(Excess::Slow) => is_due = true,
                Some(_) => {
                    warn_if_failed(self.merges.consolidate(table));
                    is_due |= self.merges.excess_of_runs(table).is_some();
                }
                None => {}
            }
            let is_merged = || {
                self.versions()
                    .peek(|it| it.catalog.table(table).is_none_or(|it| it.is_merged()))
            };
            is_due |= self.merges.policy() == MergePolicy::Eager && !is_merged();
            if is_due {
                self.wake_for(table);
            }
        }
        if self.journal.is_checkpoint_due() {
            self.wake();
        }
    }

    /// What a table's runs need, if it has gained one since the last call.
    fn new_excess_of_runs(&self, id: TableId) -> Option<Excess> {
        let has_new_run = |table: &TableState| {
            let (newest, seen) = (table.newest_run.0, &table.activity.counted_run);
            seen.load(Relaxed) < newest && seen.fetch_max(newest, Relaxed) < newest
        };
        let is_new = self
            .versions()
            .peek(|it| it.catalog.table(id).is_some_and(|it| has_new_run(it)));
        is_new.then(|| self.merges.excess_of_runs(id))?
    }

    fn wake_for(&self, table: TableId) {
        self.listed.lock().insert(table);
        self.wake();
    }

    fn wake(&self) {
        if !self
            .worker
            .wake("pbtree-upkeep", || self.for_thread(), Self::keep_up)
        {
            warn_if_failed(self.do_upkeep().map(drop));
        }
    }

    fn keep_up(&self) {
        let mut pause = None;
        while self.worker.wait(pause) {
            let outcome = self.do_upkeep();
            pause = matches!(outcome, Ok(false)).then_some(EAGER_PAUSE);
            warn_if_failed(outcome.map(drop));
        }
    }

    /// Returns whether nothing is left to do.
    fn do_upkeep(&self) -> Result<bool> {
        self.journal.checkpoint_if_due()?;
        let tables = std::mem::take(&mut *self.listed.lock());
        let mut is_done = true;
        for table in tables {
            match self.see_to(table) {
                Ok(false) => {
                    self.listed.lock().insert(table);
                    is_done = false;
                }
                outcome => warn_if_failed(outcome.map(drop)),
            }
        }
        Ok(is_done)
    }

    /// Returns whether the table needs nothing more.
    fn see_to(&self, table: TableId) -> Result<bool> {
        self.rig.reach(Moment::UpkeepAtTable);
        if self.merges.excess_of_runs(table).is_some() {
            self.merges.consolidate(table)?;
            if self.merges.excess_of_runs(table) == Some(Excess::Slow) {
                self.send_slow_merge(table);
            }
        }
        let mut is_done = self.tidy_if_due(table, || !self.worker.is_stopping())?;
        if self.merges.policy() == MergePolicy::Eager {
            let has_runs = |it: &Version| {
                it.catalog
                    .table(table)
                    .is_some_and(|it| !it.runs.is_empty())
            };
            let had_runs = self.versions().peek(has_runs);
            is_done &= self.merge_eagerly(table)?;
            if had_runs && !self.versions().peek(has_runs) {
                self.journal.show_merges_to_followers()?;
            }
        }
        Ok(is_done)
    }

    /// Returns whether it found no range busy.
    fn merge_eagerly(&self, table: TableId) -> Result<bool> {
        let (mut rest, mut is_done) = (KeyRange::default(), true);
        while !rest.is_empty() && !self.worker.is_stopping() {
            self.journal.checkpoint_if_due()?;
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
