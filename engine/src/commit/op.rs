//! The steps of which a commit consists.

use pbtree_btree::{KeyRange, PAGE_BYTES, Reserved, Value};
use smallvec::SmallVec;

use crate::Result;
use crate::limits::Limits;
use crate::partition::{Draft, StoredOptions, TableId, WrittenRun, unlink_with_filter};

pub(crate) type Records<'a> = SmallVec<[(&'a [u8], Value<'a>); 1]>;

pub(crate) enum Op<'a> {
    CreateTable(TableId, &'a str),
    RenameTable(TableId, &'a str),
    DropTable(TableId),
    SetLabel(TableId, &'a str),
    /// Never logged, so the checkpoint that commits it also names the features that it needs.
    SetOptions(TableId, StoredOptions),
    /// Vouches that the commit's ops on this index, if any, match those on its table.
    KeepIndex(TableId),
    DeleteRange(TableId, KeyRange),
    /// Records in key order, and the reservation that holds any extents. A marker deletes its key.
    Write(TableId, Records<'a>, Option<&'a Reserved>),
    /// A run, and whether it overlaps no other of the table's in this commit. Never logged.
    Adopt(TableId, &'a WrittenRun, bool),
}

/// How much an op writes to its table.
pub(crate) struct Churn {
    pub records: u64,
    pub leaf_bytes: u64,
    /// With large values.
    pub bytes: u64,
}

impl Churn {
    pub fn plus(self, other: Self) -> Self {
        Self {
            records: self.records + other.records,
            leaf_bytes: self.leaf_bytes + other.leaf_bytes,
            bytes: self.bytes + other.bytes,
        }
    }
}

/// Applies one commit. An index that it does not vouch for goes stale with it.
pub(crate) fn apply(ops: &[Op<'_>], draft: &mut Draft<'_>, limits: &Limits) -> Result<()> {
    let kept = |op: &Op<'_>| match op {
        Op::KeepIndex(id) => Some(*id),
        _ => None,
    };
    let kept: Vec<_> = ops.iter().filter_map(kept).collect();
    for op in ops {
        match op.changed_table() {
            // The index has been dropped since the ops were made, or a crash has undone its build.
            Some(id) if kept.contains(&id) && !draft.catalog.takes_writes(id) => {
                if let Op::Adopt(_, run, _) = op {
                    unlink_with_filter(&mut draft.edit, run.partition)?;
                }
            }
            Some(id) => {
                op.apply(draft, limits)?;
                draft.mark_indexes_stale(id, &kept)?;
            }
            None => op.apply(draft, limits)?,
        }
    }
    Ok(())
}

impl Op<'_> {
    fn apply(&self, draft: &mut Draft<'_>, limits: &Limits) -> Result<()> {
        match self {
            Self::CreateTable(id, name) => draft.create_table(*id, name),
            Self::RenameTable(id, name) => draft.rename_table(*id, name),
            Self::DropTable(id) => draft.drop_table(*id),
            Self::SetLabel(id, label) => draft.set_label(*id, label),
            Self::SetOptions(id, options) => draft.set_options(*id, *options),
            Self::KeepIndex(_) => Ok(()),
            Self::DeleteRange(id, range) => draft.written_table(*id)?.delete_range(range),
            Self::Write(id, records, extents) => {
                for (_, value) in records {
                    if let Some((extents, extent)) = extents.zip(value.extent()) {
                        draft.edit.link_extent(extents, &extent);
                    }
                }
                draft.written_table(*id)?.write(records, limits)
            }
            Self::Adopt(id, run, is_alone) => draft.written_table(*id)?.adopt(run, *is_alone),
        }
    }

    /// The bytes of the keys and values that the op stores.
    pub(super) fn stored_bytes(&self) -> u64 {
        let bytes = |(key, value): &(&[u8], Value<'_>)| {
            key.len() as u64
                + value
                    .extent()
                    .map_or(value.bytes.len() as u64, |it| it.len.into())
        };
        match self {
            Self::Write(_, records, _) => records.iter().map(bytes).sum(),
            Self::Adopt(_, run, _) => run.bytes + run.large_value_bytes,
            _ => 0,
        }
    }

    /// Whether the op stores no new record.
    pub fn only_deletes(&self) -> bool {
        match self {
            Self::DropTable(_) | Self::DeleteRange(..) | Self::KeepIndex(_) => true,
            Self::Write(_, records, _) => records.iter().all(|(_, value)| *value == Value::MARKER),
            _ => false,
        }
    }

    /// The table to which the op writes operands, if it has any.
    pub(super) fn added_table(&self) -> Option<TableId> {
        match self {
            Self::Write(id, records, _) if records.iter().any(|it| it.1.is_operand()) => Some(*id),
            _ => None,
        }
    }

    /// Whether the op may have deleted anything.
    pub fn may_delete(&self) -> bool {
        match self {
            Self::Write(_, records, _) => records.iter().any(|(_, value)| *value == Value::MARKER),
            Self::Adopt(_, run, _) => run.needs_merge,
            _ => self.only_deletes(),
        }
    }

    #[inline]
    pub fn churn(&self) -> Option<Churn> {
        let (records, leaf_bytes) = match self {
            Self::Write(_, records, _) => {
                let in_leaves = records.iter().map(|(key, it)| key.len() + it.bytes.len());
                (records.len() as u64, in_leaves.sum::<usize>() as u64)
            }
            Self::Adopt(_, run, _) => (run.records, run.bytes),
            // It may leave a leaf thin, or full of ghosts.
            Self::DeleteRange(..) => (2, PAGE_BYTES as u64),
            _ => return None,
        };
        let bytes = self.stored_bytes().max(leaf_bytes);
        Some(Churn {
            records,
            leaf_bytes,
            bytes,
        })
    }

    /// The table whose records the op changes.
    pub fn changed_table(&self) -> Option<TableId> {
        match self {
            Self::DeleteRange(id, _) => Some(*id),
            _ => self.written_table(),
        }
    }

    pub(super) fn adopted_run(&self) -> Option<&WrittenRun> {
        match self {
            Self::Adopt(_, run, _) => Some(run),
            _ => None,
        }
    }

    /// The table to which the op may add a run.
    pub fn written_table(&self) -> Option<TableId> {
        match self {
            Self::Write(id, ..) | Self::Adopt(id, ..) => Some(*id),
            _ => None,
        }
    }

    /// The scope and the range of the latch that the op needs.
    pub fn written_range(&self) -> Option<(u64, KeyRange)> {
        match self {
            Self::CreateTable(..)
            | Self::RenameTable(..)
            | Self::SetLabel(..)
            | Self::SetOptions(..)
            | Self::KeepIndex(_) => None,
            Self::DropTable(id) => Some((id.0, KeyRange::default())),
            Self::DeleteRange(id, range) => Some((id.0, range.clone())),
            Self::Write(id, records, _) => Some((
                id.0,
                KeyRange::inclusive(records.first()?.0, records.last()?.0),
            )),
            Self::Adopt(id, run, _) => Some((id.0, run.bounds.clone())),
        }
    }
}
