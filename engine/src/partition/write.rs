//! Where a commit's records go: in place, into the delta, or into a run of their own.

use pbtree_btree::{Change, Direction, Extent, KeyRange, Kind, PAGE_BYTES, Value};

use super::{Copies, ExtentChanges, Fold, PartitionId, TableDraft, WrittenRun, fold_onto};
use crate::Result;
use crate::limits::Limits;
use crate::policy::{self, Placement};

impl TableDraft<'_> {
    /// Writes records whose keys ascend. A marker deletes its key.
    pub fn write(&mut self, records: &[(&[u8], Value<'_>)], limits: &Limits) -> Result<()> {
        let Some((first, last)) = records.first().zip(records.last()) else {
            return Ok(());
        };
        let bytes = records
            .iter()
            .map(|(key, value)| key.len() + value.bytes.len())
            .sum();
        let hull = KeyRange::inclusive(first.0, last.0);
        if limits.is_frugal && self.table.delta_bytes > PAGE_BYTES as u64 {
            self.seal_delta()?;
        }
        let mut is_in_place = !limits.is_frugal
            && self.is_clustered(records, bytes, limits)?
            && self.is_merged(&hull)?;
        let folded = self.fold_operands(records, &mut is_in_place)?;
        let folded = folded.as_ref().map(Copies::borrow);
        let records = folded.as_deref().unwrap_or(records);
        if is_in_place {
            return self.write_in_place(records);
        }
        let changes: Vec<Change<'_>> = records
            .iter()
            .map(|&(key, value)| (key, Some(value)))
            .collect();
        let records_before = self.edit.tree().records();
        self.apply(self.table.delta, &changes)?;
        self.table.delta_records += self.edit.tree().records().saturating_sub(records_before);
        self.table.delta_bytes += bytes as u64;
        if self.table.delta_bytes >= limits.delta_bytes {
            // Records that have since been replaced are still in the estimate.
            let tree = self.edit.tree();
            let held = tree.ranks(self.table.delta, &KeyRange::default())?;
            self.table.delta_bytes = tree.occupancy(held)?.1;
            if policy::is_delta_full(self.table.delta_bytes, limits.delta_bytes) {
                self.seal_delta()?;
            }
        }
        Ok(())
    }

    /// Combines operands with the records that they are about to replace, in the final partition
    /// or else in the delta. Where neither can take them, it starts a delta in which they replace none.
    fn fold_operands(
        &mut self,
        records: &[(&[u8], Value<'_>)],
        is_in_place: &mut bool,
    ) -> Result<Option<Copies>> {
        let has_operands = |_: &_| records.iter().any(|(_, value)| value.is_operand());
        let Some(rule) = self.table.options.combine.filter(has_operands) else {
            return Ok(None);
        };
        let tree = self.edit.tree();
        let search =
            |partition| move |fold: &mut Fold, key: &[u8]| fold.search(tree, partition, key);
        if *is_in_place
            && let Some(folded) =
                fold_onto(rule, search(self.table.final_partition), records, true)?
        {
            return Ok(Some(folded));
        }
        *is_in_place = false;
        let folded = fold_onto(rule, search(self.table.delta), records, false)?;
        if folded.is_none() {
            self.seal_delta()?;
        }
        Ok(folded)
    }

    /// Writes to the final partition, where anti-matter has nothing left to hide.
    pub fn write_in_place(&mut self, records: &[(&[u8], Value<'_>)]) -> Result<()> {
        let change = |&(key, value): &(_, _)| {
            (
                key,
                Some(value).filter(|it: &Value<'_>| it.kind != Kind::Marker),
            )
        };
        let (changes, records_before) = (
            Vec::from_iter(records.iter().map(change)),
            self.edit.tree().records(),
        );
        self.apply(self.table.final_partition, &changes)?;
        let adds_no_key = changes.len() == 1 && self.edit.tree().records() == records_before;
        self.unfilter_keys(
            changes
                .iter()
                .filter(|it| it.1.is_some() && !adds_no_key)
                .map(|it| it.0),
        )
    }

    pub fn apply(&mut self, partition: PartitionId, changes: &[Change<'_>]) -> Result<()> {
        // The delta is small and changes all the time, so its leaves stay plain.
        let owner = match partition == self.table.delta {
            true => self.table.id.0.into(),
            false => self.table.owner(),
        };
        let displaced = self.edit.apply(partition, owner, changes)?;
        self.unlink_extents(&displaced);
        Ok(())
    }

    pub fn unlink_extents(&mut self, extents: &[Extent]) {
        extents
            .iter()
            .for_each(|extent| self.edit.unlink_extent(extent));
    }

    pub fn change_extents(&mut self, changes: &ExtentChanges) {
        for (reserved, extent) in &changes.written {
            self.edit.link_extent(reserved, extent);
        }
        self.unlink_extents(&changes.freed);
    }

    /// Whether no partition but the final one holds a live record in the range.
    fn is_merged(&self, range: &KeyRange) -> Result<bool> {
        // The records of an index that is being built are still to come, beneath all others.
        if self.table.is_building() {
            return Ok(false);
        }
        if self.table.is_merged() {
            return Ok(true);
        }
        let tree = self.edit.tree();
        let mut rest = range.clone();
        while !rest.is_empty() {
            let segment = self.table.segment(tree, &rest, Direction::Forward)?;
            // Looking into every run would cost more than the delta does.
            if self.table.live_runs(&segment).next().is_some() {
                return Ok(false);
            }
            rest.skip(&segment.range, Direction::Forward);
        }
        Ok(self.table.delta_records == 0 || tree.count(self.table.delta, range)? == 0)
    }

    /// Whether records are worth the leaves that they would rewrite.
    fn is_clustered(
        &self,
        records: &[(&[u8], Value<'_>)],
        bytes: usize,
        limits: &Limits,
    ) -> Result<bool> {
        let (tree, keys) = (self.edit.tree(), records.iter().map(|record| record.0));
        let placement = Placement::of(bytes);
        let leaves = tree.leaves_touched(
            self.table.final_partition,
            keys,
            placement.too_many_leaves(),
        )?;
        Ok(placement.is_in_place(leaves, tree.changed_pages(), limits.changed_pages))
    }

    /// Deletes a range, at a cost by the page.
    pub fn delete_range(&mut self, range: &KeyRange) -> Result<()> {
        let mut extents = Vec::new();
        self.table
            .for_each_extent(self.edit.tree(), range, |_, _, extent| extents.push(extent))?;
        self.unlink_extents(&extents);
        self.edit.unlink(self.table.final_partition, range)?;
        self.unfilter(range)?;
        self.retire_inputs(range)
    }

    /// Makes a partition that was private the newest of the table. If it `is_alone` in its commit
    /// and overlaps no record, it needs no merge and joins the final partition.
    pub fn adopt(&mut self, run: &WrittenRun, is_alone: bool) -> Result<()> {
        /// Moving leaves keeps a branch entry in memory for each.
        const MOST_MOVED_BYTES: u64 = 1 << 30;
        let mut extents = Vec::new();
        self.edit
            .tree()
            .for_each_extent(run.partition, &run.bounds, |_, it| extents.push(it))?;
        extents
            .iter()
            .for_each(|extent| self.edit.link_extent(&run.extents, extent));

        let is_finished = is_alone && !run.needs_merge;
        if is_finished && self.is_vacant(&KeyRange::default())? {
            self.take_as_final(run.partition)?;
        } else if is_finished && run.bytes <= MOST_MOVED_BYTES && self.is_vacant(&run.bounds)? {
            self.move_to_final(run.partition, &run.bounds)?;
        } else {
            self.seal_delta()?;
            self.push_run(run.partition, run.records, run.bytes, run.bounds.clone());
        }
        Ok(())
    }

    fn is_vacant(&self, range: &KeyRange) -> Result<bool> {
        Ok(
            self.edit.tree().count(self.table.final_partition, range)? == 0
                && self.is_merged(range)?,
        )
    }
}
