//! Checkpoints: making the newest version the one that the file opens to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pbtree_btree::{Note, Tree, WrittenAhead};
use pbtree_wal::Position;

use super::{Journal, Op, OpenLog};
use crate::limits::Limits;
use crate::partition::{Catalog, Decoder, Ids, TableState};
use crate::{Error, Place, Result};

/// What the engine keeps in the file's header.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct HeaderNote {
    /// The log that continues this checkpoint, or zero if none does.
    pub log_id: u64,
    pub replay_from: Position,
    /// If none does, the last that did. It is stored in the place of `replay_from`.
    pub spent_log_id: u64,
    pub next_table: u64,
    pub next_partition: u64,
}

impl HeaderNote {
    pub fn decode(note: Note) -> Self {
        let [log_id, position, next_table, next_partition] =
            bytemuck::cast::<_, [u64; 4]>(note).map(u64::from_le);
        let (position, spent_log_id) = match log_id {
            0 => (0, position),
            _ => (position, 0),
        };
        Self {
            log_id,
            replay_from: Position(position),
            spent_log_id,
            next_table,
            next_partition,
        }
    }

    /// The catalog of the checkpoint that has this note and this tree.
    pub fn read_catalog(self, tree: &Tree) -> Result<(Catalog, Ids)> {
        let catalog = Catalog::read(tree)?;
        let (next_table, next_partition) = (self.next_table.max(1), self.next_partition.max(1));
        let is_issued = |table: &Arc<TableState>| {
            table.id.0 < next_table
                && table
                    .partitions()
                    .all(|partition| partition.0 < next_partition)
        };
        if next_table.max(next_partition) >= Decoder::MAX_NUMBER || !catalog.tables().all(is_issued)
        {
            return Err(Error::corrupt(
                Place::Catalog,
                "it holds ids that were never given out",
            ));
        }
        let ids = Ids {
            next_table: next_table.into(),
            next_partition: next_partition.into(),
        };
        Ok((catalog, ids))
    }

    fn encode(self) -> Note {
        bytemuck::cast(
            [
                self.log_id,
                self.replay_from.0 | self.spent_log_id,
                self.next_table,
                self.next_partition,
            ]
            .map(u64::to_le),
        )
    }
}

impl Journal {
    /// Makes everything so far durable without the log.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_with(&[])
    }

    /// Followers gain from a merge only once a checkpoint has it.
    pub fn show_merges_to_followers(&self) -> Result<()> {
        self.checkpoint_if(|| self.versions.store().has_followers())
    }

    /// A checkpoint that also commits `ops`.
    pub(super) fn checkpoint_with(&self, ops: &[Op<'_>]) -> Result<()> {
        let _one_at_a_time = self.checkpointing.lock();
        self.write_checkpoint(ops, LogChoice::Current)
    }

    /// A checkpoint, unless the one that the caller has waited for has removed the need.
    pub fn checkpoint_if(&self, is_needed: impl Fn() -> bool) -> Result<()> {
        if !is_needed() {
            return Ok(());
        }
        let _one_at_a_time = self.checkpointing.lock();
        if is_needed() {
            self.write_checkpoint(&[], LogChoice::Current)
        } else {
            Ok(())
        }
    }

    /// The caller holds `checkpointing`.
    pub(super) fn write_checkpoint(&self, ops: &[Op<'_>], choice: LogChoice<'_>) -> Result<()> {
        self.versions.check_writable()?;
        self.settle()?;
        let store = self.versions.store();
        let written = store
            .write_ahead(&self.versions.load().tree)
            .map_err(Error::from);
        let mut limits = *self.versions.limits();
        match written.and_then(|written| self.complete_checkpoint(ops, choice, written, &limits)) {
            Err(error) if error.is_lack_of_room() && ops.iter().all(Op::only_deletes) => {
                self.versions.reclaim();
                // Leaves that `ops` delete need no place, so none is written ahead.
                let nothing = store.write_ahead(&store.scratch_tree())?;
                limits.is_frugal = true;
                self.complete_checkpoint(ops, choice, nothing, &limits)
            }
            outcome => outcome,
        }
    }

    fn complete_checkpoint(
        &self,
        ops: &[Op<'_>],
        choice: LogChoice<'_>,
        written: WrittenAhead,
        limits: &Limits,
    ) -> Result<()> {
        let log = self.log.write();
        self.settle()?;
        let latch = self
            .versions
            .latches()
            .exclusive(ops.iter().filter_map(Op::written_range));
        let mut turn = match ops {
            [] => self.versions.take_turn(),
            _ => self.versions.take_long_turn(),
        };
        let mut draft = turn.draft();
        super::apply(ops, &mut draft, limits)?;
        let note = self.header_note(match choice {
            LogChoice::Current => log.as_ref(),
            LogChoice::New(new) => Some(new),
        });
        if ops.is_empty()
            && self.versions.store().is_durable(draft.edit.tree())
            && self.has_log_of(note)
        {
            return Ok(());
        }
        let (version, checkpoint) = turn.begin_checkpoint(draft, written, note.encode())?;
        let commits = self.commits_since_checkpoint.take();
        self.commits_before_checkpoint.store(commits, Relaxed);
        (self.courtesy).note_sync(self.versions.store().written_bytes());

        let finish = || checkpoint.finish().map_err(|it| self.refuse_writes(it));
        if ops.is_empty() {
            // The contents are no news, so commits can go on during the syncs.
            turn.publish(version);
            drop((latch, log));
            finish()?;
        } else {
            finish()?;
            turn.publish(version);
            drop((latch, log));
        }
        self.log
            .read()
            .as_ref()
            .inspect(|open| open.log.release(note.replay_from));
        self.versions.reclaim();
        self.checkpoints.add(1);
        Ok(())
    }

    fn header_note(&self, log: Option<&OpenLog>) -> HeaderNote {
        let stored = HeaderNote::decode(self.versions.store().note());
        HeaderNote {
            spent_log_id: log.map_or(stored.log_id | stored.spent_log_id, |_| 0),
            log_id: log.map_or(0, |open| open.id),
            replay_from: log.map_or(Position::START, |open| open.log.end()),
            next_table: self.versions.ids().next_table.load(Relaxed),
            next_partition: self.versions.ids().next_partition.load(Relaxed),
        }
    }

    fn has_log_of(&self, note: HeaderNote) -> bool {
        let stored = HeaderNote::decode(self.versions.store().note());
        (stored.log_id, stored.replay_from) == (note.log_id, note.replay_from)
    }
}

/// Which log a checkpoint names as its continuation.
#[derive(Clone, Copy)]
pub(super) enum LogChoice<'a> {
    /// The one that commits append to, or none if there is none.
    Current,
    /// One that no commit uses yet.
    New(&'a OpenLog),
}
