//! Where a table's records lie, by partition and by key.

use pbtree_btree::{Key, KeyRange, Tree};

use super::{Inspection, Keys, Partition, newest_first};
use crate::Result;
use crate::partition::TableState;

/// A table's records, counted on a grid.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Census {
    /// Ranges that cover all keys, with about as many live records in each.
    pub columns: Vec<Keys>,
    /// The delta, the runs from newest to oldest, and the final partition, with a cell for each column.
    pub rows: Vec<(Partition, Vec<Cell>)>,
}

/// The records of one partition in one range.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Cell {
    /// Records and anti-matter that reads heed.
    pub live_records: u64,
    /// Records that have been merged.
    pub ghost_records: u64,
}

#[doc(hidden)]
impl Inspection {
    /// Counts a table's records in up to `most_columns` ranges. It reads a few pages for each cell.
    pub fn census(&self, name: &str, most_columns: usize) -> Result<Census> {
        let (table, tree) = (self.state_of(name)?, &self.version.tree);
        let starts = column_starts(tree, table, most_columns.clamp(1, 1 << 16) as u64)?;
        let range = |at: usize| KeyRange::new(&starts[at], starts.get(at + 1).map(|it| &it[..]));
        let columns: Vec<_> = (0..starts.len()).map(range).collect();
        let mut rows: Vec<_> = newest_first(table)
            .map(|id| (id, vec![Cell::default(); columns.len()]))
            .collect();
        for (index, column) in columns.iter().enumerate() {
            for segment in table.segments(tree, column)? {
                let live = table.live_partitions(&segment);
                for (id, cells) in &mut rows {
                    let records = tree.count(*id, &segment.range)?;
                    match live.contains(id) {
                        true => cells[index].live_records += records,
                        false => cells[index].ghost_records += records,
                    }
                }
            }
        }
        Ok(Census {
            columns: columns.iter().map(Keys::of).collect(),
            rows: rows
                .into_iter()
                .map(|(id, cells)| (self.partition(id), cells))
                .collect(),
        })
    }
}

/// Quantiles of a sample that takes every so-manyth record of each partition.
fn column_starts(tree: &Tree, table: &TableState, columns: u64) -> Result<Vec<Key>> {
    const SAMPLES_PER_COLUMN: u64 = 64;
    let partitions = newest_first(table).map(|id| Ok((id, tree.ranks(id, &KeyRange::default())?)));
    let partitions = partitions.collect::<Result<Vec<_>>>()?;
    let records: u64 = partitions
        .iter()
        .map(|(_, ranks)| ranks.end - ranks.start)
        .sum();
    let stride = (records / (columns * SAMPLES_PER_COLUMN)).max(1);
    let mut samples = Vec::new();
    for (index, (id, ranks)) in (0..).zip(&partitions) {
        // Alike runs would otherwise give their samples in clumps.
        let offset = stride / partitions.len() as u64 * index;
        let order = table
            .runs
            .iter()
            .find(|run| run.partition == *id)
            .map(|run| run.order);
        for rank in (ranks.start + offset..ranks.end).step_by(stride as usize) {
            if let Some((key, _)) = tree.sample(rank)?
                && order
                    .is_none_or(|order| table.merged_through(tree, &key).is_ok_and(|it| it < order))
            {
                samples.push(key);
            }
        }
    }
    samples.sort_unstable();
    let quantile = |column| samples.get((samples.len() as u64 * column / columns) as usize);
    let inner = (1..columns)
        .filter_map(quantile)
        .filter(|key| Some(*key) != samples.first());
    let mut starts: Vec<_> = std::iter::once(Key::new()).chain(inner.cloned()).collect();
    starts.dedup();
    Ok(starts)
}
