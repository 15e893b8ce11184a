//! Committing a user transaction or a load, whose locks are held.
//!
//! A small commit is one record in the log. A large one has its records in runs already, and is
//! made durable by a checkpoint. Either way, readers see it only once it is safe.

mod checkpoint;
mod log;
mod op;
mod record;

use std::sync::atomic::Ordering::Relaxed;

pub(crate) use checkpoint::HeaderNote;
pub(crate) use log::{LogFile, OpenLog};
pub(crate) use op::{Op, apply};
pub(crate) use record::{decode, encode};

use crate::engine::Engine;
use crate::load::PrivateRun;
use crate::testing::Moment;
use crate::{Durability, Error, Result};

impl Engine {
    /// Commits through the log. `record` encodes `ops`.
    pub(crate) fn commit_logged(
        &self,
        ops: &[Op<'_>],
        record: &[u8],
        durability: Durability,
    ) -> Result<()> {
        let log = match self
            .make_room_for_commit()
            .and_then(|()| self.append_to_log(record, durability))
        {
            // A checkpoint can do with pages that the file has already.
            Err(error) if error.is_lack_of_room() && ops.iter().all(Op::only_deletes) => {
                return self.commit_with_checkpoint(ops, []);
            }
            log => log?,
        };
        self.rig.reach(Moment::CommitLogged);
        let latch = self
            .latches
            .exclusive(ops.iter().filter_map(Op::written_range));
        let applied = self.change(|draft| apply(ops, draft, &self.limits));
        drop((latch, log));
        if applied.is_err() {
            return self.void_logged_commit().and(applied);
        }
        self.commits_since_checkpoint.fetch_add(1, Relaxed);
        self.after_commit(ops.iter().filter_map(Op::written_table), false);
        Ok(())
    }

    /// Commits by a checkpoint. `runs` are those that the ops adopt.
    pub(crate) fn commit_with_checkpoint<'r>(
        &self,
        ops: &[Op<'_>],
        runs: impl IntoIterator<Item = &'r PrivateRun> + Clone,
    ) -> Result<()> {
        // Other commits wait during a checkpoint like this one, so the bulk is synced before it.
        const BULK_BYTES: u64 = 4 << 20;
        if runs.clone().into_iter().map(|it| it.run.bytes).sum::<u64>() >= BULK_BYTES {
            self.sync_pages()?;
        }
        self.checkpoint_with(ops)?;
        runs.into_iter().for_each(PrivateRun::mark_adopted);
        self.after_commit(ops.iter().filter_map(Op::written_table), true);
        Ok(())
    }

    /// Syncs the pages written so far, so that the next checkpoint has less to wait for.
    pub(crate) fn sync_pages(&self) -> Result<()> {
        self.store.sync().map_err(|error| self.refuse_writes(error))
    }

    /// The log holds a commit that the tree could not take. A checkpoint moves the start of replay
    /// past it. Failing that, only reopening can tell whether it happened.
    fn void_logged_commit(&self) -> Result<()> {
        self.checkpoint().map_err(|error| self.refuse_writes(error))
    }

    /// Gives up on the file, since nobody knows what a crash would leave of it.
    fn refuse_writes(&self, cause: impl std::fmt::Display) -> Error {
        tracing::error!(%cause, "the database refuses writes until it is reopened");
        self.store.refuse_writes();
        Error::NeedsReopen
    }
}
