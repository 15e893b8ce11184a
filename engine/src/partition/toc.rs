//! The table of contents: for each key range, the run through which it has been merged.
//!
//! It is a partition like any other, so it changes in the same commit as the records. Each record
//! starts a range, and neighbours never have the same value. A table with no runs has none.

use pbtree_btree::{Change, Direction, Edit, Extent, Key, KeyRange, Tree, Value};

use super::{PartitionId, RunOrder, TableState};
use crate::{Error, Place, Result};

type Entry = (Key, RunOrder);

/// A range in which the same runs are live throughout.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub range: KeyRange,
    pub merged_through: RunOrder,
}

impl TableState {
    /// The first segment of a range, which is not empty, that a reader in `direction` meets.
    pub fn segment(&self, tree: &Tree, range: &KeyRange, direction: Direction) -> Result<Segment> {
        let mut segment = Segment {
            range: range.clone(),
            merged_through: self.newest_run,
        };
        if self.runs.is_empty() {
            return Ok(segment);
        }
        let split = match direction {
            Direction::Forward => Some(KeyRange::after(&range.low)),
            Direction::Backward => range.high.clone(),
        };
        let [before, after] = self.entries_around(tree, split.as_deref())?;
        let (start, merged_through) = before.unwrap_or_default();
        segment.merged_through = merged_through;
        segment.range.start_at(&start);
        after.inspect(|(end, _)| segment.range.end_at(end));
        // Readers count on each segment to take them further.
        let advances = match direction {
            Direction::Forward => segment.range.low == range.low,
            Direction::Backward => segment.range.high == range.high,
        };
        match advances && !segment.range.is_empty() {
            true => Ok(segment),
            false => Err(self.bad_toc("the table of contents is out of order")),
        }
    }

    /// All the segments of a range.
    pub fn segments(&self, tree: &Tree, range: &KeyRange) -> Result<Vec<Segment>> {
        let (mut segments, mut rest) = (Vec::new(), range.clone());
        while !rest.is_empty() {
            let segment = self.segment(tree, &rest, Direction::Forward)?;
            rest.skip(&segment.range, Direction::Forward);
            segments.push(segment);
        }
        Ok(segments)
    }

    /// The run through which one key has been merged.
    #[inline]
    pub fn merged_through(&self, tree: &Tree, key: &[u8]) -> Result<RunOrder> {
        if self.runs.is_empty() {
            return Ok(self.newest_run);
        }
        let found = tree.at_or_before(self.toc, key, |value| self.decode(value))?;
        found.unwrap_or(Ok(RunOrder::default()))
    }

    /// Visits the live records of a range that own extents.
    pub fn for_each_extent(
        &self,
        tree: &Tree,
        range: &KeyRange,
        mut visit: impl FnMut(PartitionId, &[u8], Extent),
    ) -> Result<()> {
        for segment in self.segments(tree, range)? {
            for partition in self.live_partitions(&segment) {
                tree.for_each_extent(partition, &segment.range, |key, it| {
                    visit(partition, key, it)
                })?;
            }
        }
        Ok(())
    }

    /// Records that a range is merged through the newest run.
    pub(super) fn mark_merged(&self, edit: &mut Edit, range: &KeyRange) -> Result<()> {
        let tree = edit.tree();
        let [before, _] = self.entries_around(tree, Some(&range.low))?;
        let before = before.unwrap_or_default().1;
        let after = range
            .high
            .as_ref()
            .map(|high| self.merged_through(tree, high))
            .transpose()?;

        let mut entries: Vec<(Key, Option<[u8; 8]>)> = Vec::new();
        let entry = |order: RunOrder, differs: bool| differs.then_some(order.0.to_le_bytes());
        entries.push((
            range.low.clone(),
            entry(self.newest_run, before != self.newest_run),
        ));
        let inside = KeyRange {
            low: KeyRange::after(&range.low),
            high: range.high.clone(),
        };
        let mut cursor = tree.cursor(self.toc, &inside, Direction::Forward)?;
        while cursor.advance()? {
            entries.push((cursor.key().into(), None));
        }
        if let Some((high, after)) = range.high.clone().zip(after) {
            entries.push((high, entry(after, after != self.newest_run)));
        }
        let changes: Vec<Change<'_>> = (entries.iter())
            .map(|(key, order)| (&key[..], order.as_ref().map(|order| Value::inline(order))))
            .collect();
        edit.apply(self.toc, super::catalog::NO_OWNER, &changes)?;
        Ok(())
    }

    /// The segments on one side of a range, nearest first, as far as each is merged through `least`.
    pub(super) fn merged_neighbours(
        &self,
        tree: &Tree,
        range: &KeyRange,
        direction: Direction,
        least: RunOrder,
    ) -> Result<Vec<Segment>> {
        // Ghosts further away than this are found by the steps near them, or go with their run.
        const MOST_NEIGHBOURS: usize = 16;
        let (mut neighbours, mut rest) = (Vec::new(), KeyRange::default());
        rest.skip(range, direction);
        while !rest.is_empty() && neighbours.len() < MOST_NEIGHBOURS {
            let segment = self.segment(tree, &rest, direction)?;
            if segment.merged_through < least {
                break;
            }
            rest.skip(&segment.range, direction);
            neighbours.push(segment);
        }
        Ok(neighbours)
    }

    #[inline]
    fn entries_around(&self, tree: &Tree, gap: Option<&[u8]>) -> Result<[Option<Entry>; 2]> {
        let read =
            |key: &[u8], value: Value<'_>| self.decode(value).map(|it| (Key::from_slice(key), it));
        let [before, after] = tree.around(self.toc, gap, read)?;
        Ok([before.transpose()?, after.transpose()?])
    }

    fn decode(&self, value: Value<'_>) -> Result<RunOrder> {
        let order = value
            .bytes
            .try_into()
            .ok()
            .map(|bytes| RunOrder(u64::from_le_bytes(bytes)));
        let order = order.filter(|order| *order <= self.newest_run);
        order.ok_or_else(|| self.bad_toc("the table of contents names a run that never was"))
    }

    fn bad_toc(&self, reason: &'static str) -> Error {
        Error::corrupt(Place::Partition(self.toc.0), reason)
    }
}
