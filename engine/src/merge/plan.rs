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
    let (quiet, records_per_page) = planner.before_any(&inputs)?;
    let has_live_runs = table.live_runs(&quiet).next().is_some();
    let pass_over = |range| match has_live_runs {
        true => Plan::Step(range, Method::Insert),
        false => Plan::Merged(range),
    };
    let asks_no_more = quiet.range.intersection(&request.range) == request.range;
    if inputs.is_empty() || (asks_no_more && !has_live_runs) {
        return Ok(pass_over(quiet.range));
    }

    // The final partition's records may be far larger than those that move, such as deletions.
    let settled = planner.inputs(&[table.final_partition])?.pop();
    let settled_per_page = match &settled {
        Some(settled) => planner.first_of(settled)?.1,
        None => records_per_page,
    };
    let records = request.pages as u64 * records_per_page;
    // Over a shorter quiet range a step gets past it, and so moves something.
    if !quiet.range.is_empty()
        && tree.count(table.final_partition, &quiet.range)? >= settled_per_page.min(records)
    {
        return Ok(pass_over(quiet.range));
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
    let method = match policy::is_sparse(moving.iter().sum(), settled_pages) {
        true => Method::Insert,
        false => Method::Rewrite,
    };
    Ok(Plan::Step(range, method))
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

    /// The start of the segment in which no input has a record, and the most of their first
    /// records that fit a page.
    fn before_any(&self, inputs: &[Input]) -> Result<(Segment, u64)> {
        let (mut quiet, mut most_per_page) = (self.segment.clone(), 1);
        for input in inputs {
            let (gap, per_page) = self.first_of(input)?;
            quiet.range.stop_at(&gap, self.direction);
            most_per_page = most_per_page.max(per_page);
        }
        Ok((quiet, most_per_page))
    }

    /// The gap just before an input's first record, and how many like it fit a page.
    fn first_of(&self, input: &Input) -> Result<(Key, u64)> {
        let (gap, record_bytes) = self.gap_after(input, 0)?.unwrap_or_default();
        Ok((gap, (PAGE_BYTES / record_bytes.max(1)).max(1) as u64))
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
