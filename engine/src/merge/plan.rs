//! Choosing the range of a merge step, and its method, from the tree's counts alone.

use std::ops::Range;

use pbtree_btree::{Direction, Key, KeyRange, PAGE_BYTES, Tree};

use super::Request;
use crate::partition::{PartitionId, Segment, TableState};
use crate::{Error, Result, policy};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    /// Writes new leaves for the whole range.
    Rewrite,
    /// Inserts a few records into the final partition's leaves.
    Insert,
    /// As `Rewrite`, even where nothing is left to merge.
    Repack,
}

pub(super) enum Plan {
    /// The request starts with this range, in which nothing is left to do.
    Merged(KeyRange),
    Step(KeyRange, Method),
}

/// A partition that has records in the segment.
struct Input {
    partition: PartitionId,
    ranks: Range<u64>,
}

struct Planner<'a> {
    tree: &'a Tree,
    direction: Direction,
    /// From the start of the request to the end of its segment, which may be further than it asks.
    segment: Segment,
}

pub(super) fn plan(tree: &Tree, table: &TableState, request: &Request) -> Result<Plan> {
    let direction = request.direction;
    let onward = match direction {
        Direction::Forward => KeyRange::new(&request.range.low, None),
        Direction::Backward => KeyRange::new(&[], request.range.high.as_deref()),
    };
    let mut planner = Planner {
        tree,
        direction,
        segment: table.segment(tree, &onward, direction)?,
    };
    let mut inputs = planner.inputs(&table.unmerged_partitions(&planner.segment))?;

    // Up to the first record that has to move, there is at most the table of contents to change.
    let mut quiet = planner.segment.clone();
    let mut records_per_page = 1;
    for input in &inputs {
        let (gap, record_bytes) = planner.gap_after(input, 0)?.unwrap_or_default();
        quiet.range.stop_at(&gap, direction);
        records_per_page = records_per_page.max(per_page(record_bytes));
    }
    // The final partition's records may be far larger than those that move, such as deletions.
    let settled = match inputs.is_empty() {
        true => None,
        false => planner.inputs(&[table.final_partition])?.pop(),
    };
    let first_settled = settled.as_ref().map(|input| planner.gap_after(input, 0));
    let settled_per_page = (first_settled.transpose()?.flatten())
        .map_or(records_per_page, |(_, record_bytes)| per_page(record_bytes));
    let has_live_runs = table.live_runs(&quiet).next().is_some();
    let asks_no_more = quiet.range.intersection(&request.range) == request.range;
    let records = request.pages as u64 * records_per_page;
    // Otherwise a step gets past it, and so moves something.
    let is_long = !quiet.range.is_empty()
        && tree.count(table.final_partition, &quiet.range)? >= settled_per_page.min(records);
    if inputs.is_empty() || is_long || (asks_no_more && !has_live_runs) {
        return Ok(if has_live_runs {
            Plan::Step(quiet.range, Method::Insert)
        } else {
            Plan::Merged(quiet.range)
        });
    }

    let unmerged = inputs.len();
    if let Some(settled) = settled {
        let end = planner.gap_after(
            &settled,
            with_margin(request.pages as u64 * settled_per_page),
        )?;
        end.inspect(|(gap, _)| planner.segment.range.stop_at(gap, direction));
        inputs.push(settled);
    }
    let (range, counts) = planner.reach(&inputs, records)?;
    let (moving, settled) = counts.split_at(unmerged);
    let settled_pages = settled.iter().sum::<u64>() / settled_per_page;
    let is_sparse = policy::is_sparse(moving.iter().sum(), settled_pages);
    Ok(Plan::Step(
        range,
        if is_sparse {
            Method::Insert
        } else {
            Method::Rewrite
        },
    ))
}

/// Plans to write the start of a forward request afresh, in full leaves, even if it is merged.
pub(super) fn plan_repack(tree: &Tree, table: &TableState, request: &Request) -> Result<Plan> {
    let direction = Direction::Forward;
    let segment = table.segment(tree, &request.range, direction)?;
    let mut range = segment.range.clone();
    let planner = Planner {
        tree,
        direction,
        segment,
    };
    for input in planner.inputs(&table.live_partitions(&planner.segment))? {
        let (_, record_bytes) = planner.gap_after(&input, 0)?.unwrap_or_default();
        let records = request.pages.saturating_mul(PAGE_BYTES) / record_bytes.max(1);
        let end = planner.gap_after(&input, records.max(1) as u64)?;
        end.inspect(|(gap, _)| range.end_at(gap));
    }
    Ok(Plan::Step(range, Method::Repack))
}

/// Where the segment of `key` starts, if few enough records lie between that a step of `pages` can
/// start there and still get well past the key. Such a step leaves no crumb behind it.
pub(super) fn nearby_start(
    tree: &Tree,
    table: &TableState,
    key: &[u8],
    pages: usize,
) -> Result<Option<Key>> {
    let behind = table.segment(tree, &KeyRange::inclusive(&[], key), Direction::Backward)?;
    let mut bytes = 0u64;
    for run in table.live_runs(&behind) {
        bytes +=
            tree.count(run.partition, &behind.range)? * run.record_bytes.min(PAGE_BYTES as u64);
    }
    let is_near = bytes > 0 && bytes <= (pages * PAGE_BYTES / 2) as u64;
    let is_vacant = is_near && tree.count(table.final_partition, &behind.range)? == 0;
    Ok(is_vacant.then_some(behind.range.low))
}

/// The range around a reader in which, on either side, the final partition has about `pages` and
/// the other partitions about as many together.
pub(super) fn surroundings(
    tree: &Tree,
    table: &TableState,
    reader: Option<&[u8]>,
    pages: usize,
) -> Result<KeyRange> {
    // A run has up to a leaf of ghosts on either side of a crumb.
    let share = (pages / (table.runs.len() + 1)).max(2);
    let runs = table.runs.iter().map(|run| (run.partition, share));
    let mut around = KeyRange::default();
    for (partition, pages) in runs.chain([(table.delta, share), (table.final_partition, pages)]) {
        let ranks = tree.ranks(partition, &KeyRange::default())?;
        let sample = |rank: Option<u64>| match rank.filter(|it| ranks.contains(it)) {
            Some(rank) => tree.sample(rank),
            None => Ok(None),
        };
        let rank = tree.rank(partition, reader)?;
        let Some((_, record_bytes)) = sample(Some(rank.min(ranks.end.saturating_sub(1))))? else {
            continue;
        };
        // Records further off may be far larger than the reader's. Leaves may be half empty.
        let reach = |ranks_within: &dyn Fn(u64) -> Range<u64>| {
            let mut records = (pages * PAGE_BYTES / record_bytes) as u64;
            while tree.count_leaves(ranks_within(records))? > 2 * pages as u64 + 1 {
                records /= 2;
            }
            Ok::<_, Error>(records)
        };
        let below = reach(&|records| rank.saturating_sub(records).max(ranks.start)..rank)?;
        let above = reach(&|records| rank..rank.saturating_add(records).min(ranks.end))?;
        sample(rank.checked_sub(below))?.inspect(|(low, _)| around.start_at(low));
        sample(rank.checked_add(above))?.inspect(|(high, _)| around.end_at(high));
    }
    Ok(around)
}

fn per_page(record_bytes: usize) -> u64 {
    (PAGE_BYTES / record_bytes.max(1)).max(1) as u64
}

/// A step should not run out of records just before its last page is full.
fn with_margin(records: u64) -> u64 {
    records + records / 8
}

impl Planner<'_> {
    fn inputs(&self, partitions: &[PartitionId]) -> Result<Vec<Input>> {
        let mut inputs = Vec::with_capacity(partitions.len() + 1);
        for &partition in partitions {
            let ranks = self.tree.ranks(partition, &self.segment.range)?;
            inputs.extend((!ranks.is_empty()).then_some(Input { partition, ranks }));
        }
        Ok(inputs)
    }

    /// The gap just before the record that follows the first `records` of an input, and the size of
    /// records there.
    fn gap_after(&self, input: &Input, records: u64) -> Result<Option<(Key, usize)>> {
        if records >= input.ranks.end - input.ranks.start {
            return Ok(None);
        }
        Ok(match self.direction {
            Direction::Forward => self.tree.sample(input.ranks.start + records)?,
            Direction::Backward => (self.tree.sample(input.ranks.end - 1 - records)?)
                .map(|(key, record_bytes)| (KeyRange::after(&key), record_bytes)),
        })
    }

    /// The start of the segment that holds a little more than `records`, and each input's count there.
    fn reach(&self, inputs: &[Input], records: u64) -> Result<(KeyRange, Vec<u64>)> {
        let aim = with_margin(records);
        let mut share = aim / inputs.len() as u64 + 1;
        loop {
            let mut range = self.segment.range.clone();
            for input in inputs {
                self.gap_after(input, share)?
                    .inspect(|(gap, _)| range.stop_at(gap, self.direction));
            }
            let count = |input: &Input| self.tree.count(input.partition, &range);
            let counts = inputs.iter().map(count).collect::<Result<Vec<_>, _>>()?;
            let total = counts.iter().sum::<u64>();
            if total >= records || share >= records || range == self.segment.range {
                return Ok((range, counts));
            }
            share = (share * aim / total.max(1) + 1).min(records);
        }
    }
}
