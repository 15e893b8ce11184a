//! Keeping filters true while their partitions change.

use pbtree_btree::{
    self as btree, Change, Direction, Edit, Features, Key, KeyRange, Leaves, PAGE_BYTES, Value,
};

use super::bloom::Probe;
use super::writer::Pieces;
use super::{FILTER_OWNER, Filtered, Piece, filter_of, rules_out};
use crate::Result;
use crate::partition::{PartitionId, Run, TableDraft};
use crate::policy::filters;

pub(crate) fn unlink_with_filter(edit: &mut Edit, partition: PartitionId) -> Result<()> {
    edit.unlink(partition, &KeyRange::default())?;
    Ok(edit.unlink(filter_of(partition), &KeyRange::default())?)
}

impl Filtered {
    /// Puts both in the tree, in a range where a run has nothing yet.
    pub fn extend_run(self, edit: &mut Edit, run: PartitionId, range: &KeyRange) -> Result<()> {
        edit.splice(run, range, self.leaves)?;
        Ok(edit.splice(filter_of(run), range, self.filter)?)
    }
}

impl Run {
    /// A filter keeps the keys of ghosts, so it goes once it is as large as the live records.
    pub(in crate::partition) fn shed_outsized_filter(&mut self, edit: &mut Edit) -> Result<()> {
        let (filter, mut pages) = (filter_of(self.partition), 0);
        edit.tree().for_each_leaf(filter, |_| pages += 1)?;
        if pages * PAGE_BYTES as u64 > self.live_bytes() {
            edit.unlink(filter, &KeyRange::default())?;
            self.directory = Default::default();
        }
        Ok(())
    }
}

impl TableDraft<'_> {
    /// Replaces a range of the final partition.
    pub fn splice_final(&mut self, range: &KeyRange, mut new: Filtered) -> Result<()> {
        if !filters::suits_final(new.leaves.pages(), new.leaves.records()) {
            new.filter = Leaves::default();
        }
        self.edit
            .splice(self.table.final_partition, range, new.leaves)?;
        self.unfilter(range)?;
        Ok(self
            .edit
            .splice(filter_of(self.table.final_partition), range, new.filter)?)
    }

    /// Removes the pieces of the final partition's filter that reach into a range.
    pub(in crate::partition) fn unfilter(&mut self, range: &KeyRange) -> Result<()> {
        let filter = filter_of(self.table.final_partition);
        let mut unlink = || {
            let reaching = |low: &[u8], value: Value<'_>| {
                Piece::decode(value)
                    .is_none_or(|it| *it.high > *range.low)
                    .then(|| Key::from_slice(low))
            };
            let [before, _] = self
                .edit
                .tree()
                .around(filter, Some(&range.low), reaching)?;
            let low = before.flatten();
            self.edit.unlink(
                filter,
                &KeyRange::new(low.as_ref().unwrap_or(&range.low), range.high.as_deref()),
            )
        };
        match unlink() {
            // Unlinking all of it reads none of its leaves.
            Err(btree::Error::Corrupt { .. }) => {
                Ok(self.edit.unlink(filter, &KeyRange::default())?)
            }
            outcome => Ok(outcome?),
        }
    }

    /// Removes the pieces that would hide keys that have been written to the final partition.
    pub(in crate::partition) fn unfilter_keys<'k>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<()> {
        let (tree, mut keys) = (self.edit.tree(), keys.peekable());
        let pieces = || tree.count(filter_of(self.table.final_partition), &KeyRange::default());
        if keys.peek().is_none() || matches!(pieces(), Ok(0)) {
            return Ok(());
        }
        for key in keys {
            if rules_out(
                self.edit.tree(),
                self.table.final_partition,
                key,
                &Probe::of(key),
            )
            .unwrap_or(true)
            {
                self.unfilter(&KeyRange::inclusive(key, key))?;
            }
        }
        Ok(())
    }

    /// Makes a run the final partition, which is empty.
    pub(in crate::partition) fn take_as_final(&mut self, run: PartitionId) -> Result<()> {
        self.unfilter(&KeyRange::default())?;
        self.table.final_partition = run;
        self.drop_filter_unfit_for_final(run)
    }

    /// Moves a run's leaves to the final partition, which has nothing within `bounds`.
    pub(in crate::partition) fn move_to_final(
        &mut self,
        run: PartitionId,
        bounds: &KeyRange,
    ) -> Result<()> {
        self.drop_filter_unfit_for_final(run)?;
        self.unfilter(bounds)?;
        let target = self.table.final_partition;
        self.edit.move_leaves(run, target, bounds)?;
        Ok(self
            .edit
            .move_leaves(filter_of(run), filter_of(target), bounds)?)
    }

    fn drop_filter_unfit_for_final(&mut self, run: PartitionId) -> Result<()> {
        let (mut pages, mut records) = (0, 0);
        (self.edit.tree()).for_each_leaf(run, |ranks| {
            (pages, records) = (pages + 1, records + ranks.end - ranks.start)
        })?;
        if !filters::suits_final(pages, records) {
            self.edit.unlink(filter_of(run), &KeyRange::default())?;
        }
        Ok(())
    }

    /// Gives the delta a filter, as it becomes a run. All its keys lie below `high`.
    pub(in crate::partition) fn filter_delta(&mut self, high: &[u8]) -> Result<()> {
        if !filters::is_worth_a_filter(self.table.delta_bytes / PAGE_BYTES as u64) {
            return Ok(());
        }
        let (mut pieces, mut records) = (Pieces::default(), Vec::new());
        let mut keep = |low: &[u8], piece: &[u8]| records.push((low.to_vec(), piece.to_vec()));
        let mut cursor = (self.edit.tree()).cursor(
            self.table.delta,
            &KeyRange::default(),
            Direction::Forward,
        )?;
        while cursor.advance()? {
            let (key, value) = cursor.record();
            pieces.push(key, key.len() + value.bytes.len(), &mut keep);
        }
        pieces.end_piece(high, keep);
        let changes: Vec<Change<'_>> = records
            .iter()
            .map(|(low, piece)| (&low[..], Some(Value::inline(piece))))
            .collect();
        self.edit.tree().use_features(Features::FILTERS);
        self.edit
            .apply(filter_of(self.table.delta), FILTER_OWNER, &changes)?;
        Ok(())
    }
}
