//! Checkpoints that are taken for the memory and the space that they free.

use super::{Journal, Op};
use crate::Result;
use crate::policy::{self, Backlog, Debts};

impl Journal {
    /// Unlike [`is_checkpoint_due`](Self::is_checkpoint_due), it never waits for the log.
    pub fn debts(&self) -> Debts {
        let usage = self.versions.store().usage();
        let (changed_pages, is_on_disk) =
            (self.versions).peek(|it| (it.tree.changed_pages(), it.tree.has_outgrown_memory()));
        let backlog = Backlog {
            commits: self.commits_since_checkpoint.get(),
            changed_pages,
            is_on_disk,
            dead_pages: usage.awaiting_checkpoint_pages,
            linked_pages: usage.linked_pages,
        };
        Debts::of(&backlog, self.versions.limits().changed_pages)
    }

    pub fn is_checkpoint_due(&self) -> bool {
        self.debts().are_due() || self.log_fill() >= 0.5
    }

    /// For the background, between steps.
    pub fn checkpoint_if_due(&self) -> Result<()> {
        self.sync_if_due()?;
        self.checkpoint_if(|| self.is_checkpoint_due())
    }

    pub(super) fn make_room_for_commit(&self, ops: &[Op<'_>]) -> Result<()> {
        self.checkpoint_if(|| self.debts().hold_up_commits())?;
        self.ensure_headroom(ops)
    }

    /// Makes sure that the next checkpoint will fit the file with `ops`, and leave the spare pages.
    pub(super) fn ensure_headroom(&self, ops: &[Op<'_>]) -> Result<()> {
        let new_runs = ops.iter().filter_map(Op::adopted_run).count();
        let leaves: u64 = self.versions.peek(|version| {
            let leaves_of = |op: &Op<'_>| {
                let (table, churn) = (version.catalog.table(op.changed_table()?), op.churn()?);
                let runs = table.map_or(0, |it| it.runs.len());
                self.versions.store().expect_merge_of(runs + new_runs);
                op.adopted_run().is_none().then_some(())?;
                let delta = table.map_or((0, 0), |it| (it.delta_records, it.delta_bytes));
                Some(policy::most_changed_leaves(
                    (churn.records, churn.leaf_bytes),
                    delta,
                ))
            };
            ops.iter().filter_map(leaves_of).sum()
        });
        match self.versions.ensure_headroom(leaves) {
            // A checkpoint frees the old copies of the changed pages.
            Err(error) if error.is_lack_of_room() => {
                self.checkpoint()?;
                self.versions.ensure_headroom(leaves)
            }
            outcome => outcome,
        }
    }

    /// Waits until there is room for more new pages.
    pub fn make_room(&self) -> Result<()> {
        self.checkpoint_if(|| self.debts().hold_up_new_pages())
    }

    /// For those who would rather go without than wait.
    pub fn has_room(&self) -> Result<bool> {
        self.versions.store().check_unbroken()?;
        Ok(!self.debts().hold_up_new_pages())
    }

    /// Gives back the end of the file, as far as nothing needs it.
    pub fn trim(&self) -> Result<()> {
        // Replay needs again the room that the logged commits took, and the disk may fill meanwhile.
        self.checkpoint_if(|| self.log_fill() > 0.0)?;
        self.versions.reclaim();
        let version = self.versions.load();
        let most_runs = version.catalog.tables().map(|it| it.runs.len()).max();
        // The checkpoint that ends a log writes a page map, even if nothing has changed.
        let changed_pages = version.tree.changed_pages() + u64::from(self.has_log());
        Ok((self.versions.store()).trim(changed_pages, most_runs.unwrap_or(0))?)
    }
}
