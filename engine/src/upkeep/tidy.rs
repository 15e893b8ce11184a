//! Freeing the space of dead records in tables that are written more than they are read.
//!
//! Commits add to a table's tally. When that is due, the background thread takes a census, and
//! sweeps the table if enough is wasted. A writer that gets too far ahead takes steps of the same
//! sweep, and closing the database ends it.

use std::sync::Arc;

use pbtree_btree::{Direction, PAGE_BYTES, Tree};

use super::Upkeep;
use super::census::take_census;
use crate::Result;
use crate::commit::{Churn, Op};
use crate::merge::Outcome;
use crate::partition::{Activity, Sweep, TableId, TableState};
use crate::policy::{Census, Chore, LEAST_TIDIED_PAGES, MergePolicy, Standard, Tally};

impl Upkeep {
    /// Counts one op, or all the runs of one load, and sees to what is due. The caller may hold
    /// locks, and nothing else.
    pub(super) fn tidy_after(&self, ops: &[Op<'_>]) -> Result<()> {
        let churn = ops.iter().filter_map(Op::churn).reduce(Churn::plus);
        let Some((id, churn)) = ops.first().and_then(Op::changed_table).zip(churn) else {
            return Ok(());
        };
        let due = self.versions().peek(|version| {
            let activity = &version.catalog.table(id)?.activity;
            let tally = &activity.tally;
            if !tally.has_begun() {
                self.begin_tally(tally, &version.tree, id);
            }
            // Large values are freed without being copied, so their merge is soon over.
            match matches!(ops, [Op::Adopt(..), ..]) && churn.leaf_bytes > churn.bytes / 2 {
                true => tally.charge_for_load(churn.records, churn.bytes),
                false => tally.charge(churn.records, churn.bytes),
            }
            (tally.is_due() && self.tidies()).then(|| Arc::clone(activity))
        });
        due.map_or(Ok(()), |activity| self.help_or_wake(id, &activity))
    }

    #[cold]
    fn begin_tally(&self, tally: &Tally, tree: &Tree, id: TableId) {
        let database = Census {
            bytes: self.versions().store().usage().linked_pages * PAGE_BYTES as u64,
            records: tree.records(),
            ..Census::default()
        };
        let mut dice = fastrand::Rng::with_seed(database.bytes ^ database.records ^ id.0);
        tally.begin(&database, dice.u64(..));
    }

    #[cold]
    fn help_or_wake(&self, id: TableId, activity: &Activity) -> Result<()> {
        if self.is_too_small_to_tidy() {
            activity.tally.settle(&Census::default());
            return Ok(());
        }
        let must_help = || activity.tally.holds_up_writers();
        if must_help() {
            while self.tidy(id, activity, must_help)? {}
            self.journal.make_room()?;
        }
        if activity.tally.is_due() {
            self.wake_for(id);
        }
        Ok(())
    }

    fn tidies(&self) -> bool {
        matches!(
            self.merges.policy(),
            MergePolicy::Dynamic | MergePolicy::Eager
        )
    }

    fn is_too_small_to_tidy(&self) -> bool {
        let changed_pages = self.versions().peek(|it| it.tree.changed_pages());
        self.versions().store().usage().linked_pages + changed_pages < LEAST_TIDIED_PAGES
    }

    /// Does what a table's tally asks, while `go_on` allows. Returns whether nothing is left.
    pub(super) fn tidy_if_due(&self, id: TableId, go_on: impl Fn() -> bool) -> Result<bool> {
        let Some(activity) = self.activity_of(id).filter(|_| self.tidies()) else {
            return Ok(true);
        };
        let is_due = || activity.tally.has_begun() && activity.tally.is_due();
        // A merge may leave thin leaves. More than that is the work of writers who have gone on.
        for _ in 0..2 {
            self.tidy(id, &activity, || is_due() && go_on())?;
        }
        Ok(!is_due())
    }

    pub(super) fn activity_of(&self, id: TableId) -> Option<Arc<Activity>> {
        self.versions()
            .peek(|it| it.catalog.table(id).map(|it| Arc::clone(&it.activity)))
    }

    /// Goes on with a table's sweep, or starts one, while `is_wanted`. Returns whether it ended one.
    fn tidy(&self, id: TableId, activity: &Activity, is_wanted: impl Fn() -> bool) -> Result<bool> {
        while is_wanted() {
            let Some(_sharing) = self.free_pages.try_read() else {
                break;
            };
            let mut current = activity.sweep.lock();
            if !is_wanted() {
                break;
            }
            // Only now, since the step that it has waited for may have left many dead pages.
            self.journal.checkpoint_if_due()?;
            let outcome = self.advance_sweep(id, activity, &mut current);
            if outcome.is_err() {
                // It is tried again after the next interval, and holds up no writer until then.
                *current = None;
                activity.tally.settle(&Census::default());
            }
            if outcome? {
                drop(current);
                self.journal.show_merges_to_followers()?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes a census, or one step. Returns whether a sweep has ended.
    fn advance_sweep(
        &self,
        id: TableId,
        activity: &Activity,
        current: &mut Option<Sweep>,
    ) -> Result<bool> {
        let Some(sweep) = current else {
            self.settle_if_heavy(id)?;
            let census = self.census(id, Standard::Routine)?;
            *current = census.chore(Standard::Routine).map(Sweep::of_all);
            if current.is_none() {
                activity.tally.settle(&census);
            }
            return Ok(false);
        };
        activity.tally.note_step(self.step_of(id, sweep)?);
        let Some(ended) = current.take_if(|sweep| sweep.rest.is_empty()) else {
            return Ok(false);
        };
        activity.tally.note_step(u32::MAX.into());
        if ended.chore == Chore::Repack {
            activity.tally.settle(&self.census(id, Standard::Routine)?);
        }
        Ok(true)
    }

    /// A census sees only the tree, and a few recent records can hide many large values.
    fn settle_if_heavy(&self, id: TableId) -> Result<()> {
        let is_heavy = |table: &Arc<TableState>| {
            table.activity.tally.hidden_bytes(table.recent_records()) > 2 * table.recent_weight()
        };
        match self
            .versions()
            .peek(|it| it.catalog.table(id).is_some_and(is_heavy))
        {
            true => self.journal.settle(),
            false => Ok(()),
        }
    }

    /// That of a table that is gone, or that may not be merged yet, is empty.
    pub(super) fn census(&self, id: TableId, standard: Standard) -> Result<Census> {
        let version = self.versions().load();
        match version.catalog.table(id).filter(|it| !it.is_building()) {
            Some(table) => take_census(&version.tree, table, standard),
            None => Ok(Census::default()),
        }
    }

    /// Does a chore to its end.
    pub(super) fn finish_sweep(&self, id: TableId, mut sweep: Sweep) -> Result<()> {
        while !sweep.rest.is_empty() {
            crate::work::stop::check()?;
            self.journal.make_room()?;
            self.step_of(id, &mut sweep)?;
        }
        Ok(())
    }

    /// Takes a step, or waits for whoever is in its way. Returns the pages that it wrote.
    fn step_of(&self, id: TableId, sweep: &mut Sweep) -> Result<u64> {
        let step = |pages| {
            self.merges
                .freeing_step(id, &sweep.rest, sweep.chore, pages)
        };
        let (done, pages) = match self.within_headroom(self.sweep_pages(id), step)? {
            Outcome::Nothing(range) => (range, 0),
            Outcome::Committed { range, pages, .. } => (range, pages),
            Outcome::Latched(range) | Outcome::Locked(range) => {
                let _objection = self.merges.object_to_slow_merges();
                self.versions().latches().wait_for_holders(id.0, &range);
                return Ok(0);
            }
        };
        sweep.rest.skip(&done, Direction::Forward);
        Ok(pages)
    }
}
