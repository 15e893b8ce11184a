//! Small commits that change no page: they are logged, and join their tables' recent records.
//!
//! Such a commit takes no latch, and mostly checks nothing. Each time that a table's recent records
//! double, a commit makes room for twice as many, and then sees to the upkeep as any other does.

use std::sync::atomic::Ordering::Relaxed;

use pbtree_btree::{Direction, KeyRange};

use super::{Journal, Op, Route};
use crate::limits::Limits;
use crate::partition::{Draft, TableId, Version, weight_as_recent};
use crate::policy::deferral::{
    COMMITS_OF_A_LONG_STREAM, COMMITS_OF_A_STREAM, MOST_RECORDS, TABLE_WEIGHT,
};
use crate::{Error, Result};

/// How a commit may be deferred.
#[derive(Clone, Copy, Default)]
struct Deferral {
    /// Readers have lost more by the recent records than commits have gained.
    is_burdensome: bool,
    /// What the commit adds to the recent records.
    weight: u64,
    /// Pages for which no room has been made yet.
    more_pages: Option<u64>,
}

impl Journal {
    /// Makes room for a logged commit, and decides how its records reach readers.
    #[inline]
    pub(super) fn prepare_commit(&self, ops: &[Op<'_>]) -> Result<Route> {
        match self.versions.peek(|version| self.deferral(version, ops)) {
            Some(Deferral {
                is_burdensome: false,
                more_pages: None,
                ..
            }) => return Ok(Route::Deferred),
            Some(deferral) if self.make_room_to_defer(ops, deferral)? => {
                return Ok(Route::Reviewed);
            }
            _ => {}
        }
        if self
            .versions
            .peek(|version| ops.iter().any(|op| meets_recent(version, op)))
        {
            self.settle()?;
        }
        self.make_room_for_commit(ops).map(|()| Route::Log)
    }

    #[inline]
    fn deferral(&self, version: &Version, ops: &[Op<'_>]) -> Option<Deferral> {
        let is_stream = self.commits_since_checkpoint.get() >= COMMITS_OF_A_STREAM
            || self.commits_before_checkpoint.load(Relaxed) >= COMMITS_OF_A_LONG_STREAM;
        (is_stream || self.rig.defers_at_once).then_some(())?;
        let (mut deferral, mut count) = (Deferral::default(), 0);
        for op in ops {
            let Op::Write(id, records, _) = op else {
                return None;
            };
            count += records.len();
            let table = version
                .catalog
                .table(*id)
                .filter(|it| it.takes_recent_records() && count <= MOST_RECORDS)?;
            let added_weight = weight_as_recent(records)?;
            deferral.weight += added_weight;
            let weight = table.recent_weight() + added_weight;
            if weight > table.allowed_weight() {
                *deferral.more_pages.get_or_insert(0) += table.pages_to_settle(weight);
            }
            deferral.is_burdensome |= table.activity.burden.add_commit();
        }
        Some(deferral)
    }

    /// Returns whether there is room. Where the disk is nearly full, nothing is put off.
    #[inline(never)]
    fn make_room_to_defer(&self, ops: &[Op<'_>], deferral: Deferral) -> Result<bool> {
        let weight = |it: &Version| {
            it.catalog
                .unsettled()
                .map(|it| it.recent_weight() + TABLE_WEIGHT)
                .sum::<u64>()
        };
        if deferral.is_burdensome
            || self.versions.peek(weight) + deferral.weight >= self.versions.limits().recent_bytes
        {
            self.settle()?;
        }
        self.checkpoint_if(|| self.debts().hold_up_commits())?;
        let Some(deferral) = self.versions.peek(|version| self.deferral(version, ops)) else {
            return Ok(false);
        };
        let has_room = || {
            self.versions
                .ensure_headroom(deferral.more_pages.unwrap_or(0))
                .is_ok()
        };
        Ok(!self.versions.store().is_cramped() && has_room())
    }

    /// Shows readers a logged commit that was prepared for deferral.
    #[inline]
    pub(super) fn defer(&self, ops: &[Op<'_>], route: Route) -> Result<()> {
        let is_deferred = self.versions.change_catalog(|catalog| {
            for op in ops {
                match op {
                    Op::Write(id, records, _)
                        if catalog.write_recent(*id, records, route == Route::Reviewed)? => {}
                    _ => return Ok(false),
                }
            }
            // Only now is it certain that these will be the next contents.
            for op in ops {
                if let Op::Write(id, records, _) = op
                    && let Some(table) = catalog.table(*id)
                {
                    table.activity.gaps.hand_on(table.contents - 1, records);
                    table.activity.ends.hand_on(table.contents - 1, records);
                }
            }
            Ok(true)
        })?;
        match is_deferred {
            true => Ok(()),
            // A table has gained an index meanwhile.
            false => self.settle().and_then(|()| self.put_in_tree(ops)),
        }
    }

    /// Moves the recent records of all tables into the tree. The caller holds no latch.
    pub fn settle(&self) -> Result<()> {
        let tables: Vec<TableId> = self
            .versions
            .peek(|it| it.catalog.unsettled().map(|it| it.id).collect());
        if tables.is_empty() {
            return Ok(());
        }
        let _latch = self
            .versions
            .latches()
            .exclusive(tables.iter().map(|id| (id.0, KeyRange::default())));
        self.write_past_damage(&tables, |draft, limits| {
            tables.iter().try_for_each(|&id| draft.settle(id, limits))
        })
    }

    /// Writes the records of commits that stand. A deferred commit has read no page, so where one is
    /// damaged they go to the delta, or failing that to a new delta.
    pub(super) fn write_past_damage(
        &self,
        tables: &[TableId],
        write: impl Fn(&mut Draft<'_>, &Limits) -> Result<()>,
    ) -> Result<()> {
        let limits = self.versions.limits();
        let outcome = self.versions.change(|draft| write(draft, limits));
        if !matches!(outcome, Err(Error::Corrupt { .. })) {
            return outcome;
        }
        let frugal = Limits {
            is_frugal: true,
            ..*limits
        };
        let in_new_deltas = |draft: &mut Draft<'_>| {
            for &id in tables {
                draft
                    .table(id)
                    .iter_mut()
                    .for_each(|table| table.set_delta_aside());
            }
            write(draft, &frugal)
        };
        let retried = self.versions.change(|draft| write(draft, &frugal));
        retried
            .or_else(|_| self.versions.change(in_new_deltas))
            .or(outcome)
    }
}

/// Whether recent records would hide what an op writes to the tree. The op's locks keep out all
/// later ones, except operands whose order does not matter.
fn meets_recent(version: &Version, op: &Op<'_>) -> bool {
    let table = op.changed_table().and_then(|id| version.catalog.table(id));
    let Some((recent, (_, range))) = table
        .and_then(|it| it.recent.as_ref())
        .zip(op.written_range())
    else {
        return false;
    };
    (recent.records().first(&range, Direction::Forward)).is_some()
}
