//! Giving free space back to the file system, while the database is in use.
//!
//! Tables that hide dead records are merged, and leaves and large values that would take less room
//! are written afresh. Then whatever lies beyond the size that the data needs moves into holes
//! nearer the start, and the end is cut off. A large value that fits no hole gets one made for it:
//!
//! ```text
//! | a . b . c . d e f | V V V |      V fits no hole
//! | a d b e c f . . . | V V V |      the stretch before the boundary is cleared
//! | a d b e c f V V V |
//! ```

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use pbtree_btree::{
    CHUNK_PAGES, Direction, Extent, KeyRange, Kind, PAGE_BYTES, PageId, Tree, Value,
};

use super::Upkeep;
use crate::Result;
use crate::partition::{PartitionId, Segment, Sweep, TableId, TableState, Version};
use crate::policy::{Chore, Standard};

/// Where an extent may move to.
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    /// A hole nearer the start of the file.
    Nearer,
    Anywhere,
    /// Anywhere, in a form that takes less room.
    Smaller,
}

/// An extent, and the record that referred to it when it was found.
struct Mover {
    extent: Extent,
    partition: PartitionId,
    key: Vec<u8>,
}

impl Mover {
    fn is_live_in(&self, tree: &Tree, table: &TableState) -> Result<bool> {
        let Self {
            extent,
            partition,
            key,
        } = self;
        let segment = table.segment(tree, &KeyRange::inclusive(key, key), Direction::Forward)?;
        Ok(table.live_partitions(&segment).contains(partition)
            && tree.get(*partition, key, |value| value.extent())? == Some(Some(*extent)))
    }
}

fn unless_full(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.is_lack_of_room() => Ok(()),
        outcome => outcome,
    }
}

/// Ends a segment within some `chunks` of each partition. Returns whether its leaves were written
/// with less packing than the table has now, and would gain by more.
fn would_shrink(
    tree: &Tree,
    table: &TableState,
    segment: &mut Segment,
    chunks: usize,
) -> Result<bool> {
    let partitions = table.live_partitions(segment);
    for &partition in &partitions {
        let ranks = tree.ranks(partition, &segment.range)?;
        if let Some((_, record_bytes)) = tree.sample(ranks.start)? {
            let end = ranks.start + (chunks * (CHUNK_PAGES * PAGE_BYTES / record_bytes)) as u64;
            let key = tree.sample(end)?.map(|(key, _)| key);
            if let Some(key) = key.filter(|key| end < ranks.end && *key > segment.range.low) {
                segment.range.end_at(&key);
            }
        }
    }
    let (mut now, mut rewritten) = (0, 0);
    for &partition in &partitions {
        let ranks = tree.ranks(partition, &segment.range)?;
        let bytes = tree.bytes_now_and_rewritten(ranks, table.owner())?;
        (now, rewritten) = (now + bytes[0], rewritten + bytes[1]);
    }
    // A gain of under a page is none, unless it completes the work and so frees the runs' last leaves.
    let least_gain = match table.options.compress && table.live_runs(segment).next().is_some() {
        true => 0,
        false => PAGE_BYTES as u64,
    };
    Ok(now - rewritten > least_gain.max(now / 10))
}

/// Whether deletions have left leaves under nine tenths full.
fn is_thin(tree: &Tree, ranks: Range<u64>) -> Result<bool> {
    const SAMPLES: u64 = 4;
    // Full leaves are told from a few, by their smallest records, so a large file is not read whole.
    let (records, mut least_bytes) = (ranks.end - ranks.start, PAGE_BYTES);
    for sample in 0..SAMPLES {
        let sampled = tree.sample(ranks.start + records * sample / SAMPLES)?;
        least_bytes = least_bytes.min(sampled.map_or(0, |(_, bytes)| bytes - 1));
    }
    if records * least_bytes as u64 * 10 >= tree.leaves_at(&ranks)? * PAGE_BYTES as u64 * 9 {
        return Ok(false);
    }
    let (leaves, used_bytes) = tree.occupancy(ranks)?;
    Ok(used_bytes.div_ceil(PAGE_BYTES as u64) * 10 < leaves * 9)
}

impl Upkeep {
    pub(crate) fn compact(&self) -> Result<()> {
        self.versions().check_writable()?;
        self.compactions.fetch_add(1, Relaxed);
        let outcome = self.compact_alone();
        self.compactions.fetch_sub(1, Relaxed);
        outcome
    }

    fn compact_alone(&self) -> Result<()> {
        let _alone = self.free_pages.write();
        let tables = self.versions().peek(|it| it.catalog.ids());
        let outcome = self.versions().store().filling_from_the_start(|| {
            if self.versions().store().is_cramped() {
                self.journal.close_log()?;
            }
            self.journal.checkpoint()?;
            // These two need room beyond the data. On a full disk the rest is still worth doing.
            for &table in &tables {
                unless_full(self.shrink(table))?;
            }
            self.journal.checkpoint()?;
            let stuck_pages = self.fill_holes(&tables)?;
            unless_full(self.make_holes(&tables, stuck_pages))
        });
        outcome.and(self.journal.trim())
    }

    /// The size that the data needs. The headers and the page map need room too.
    fn boundary(&self) -> u64 {
        let usage = self.versions().store().usage();
        // Some gaps between values are too short for any other.
        let pages = usage.linked_pages - usage.gap_pages.saturating_sub(usage.linked_pages / 32);
        pages + pages / 1000 + 2
    }

    /// Moves what lies beyond the boundary, and returns the pages of the extents that fit no hole.
    fn fill_holes(&self, tables: &[TableId]) -> Result<u64> {
        // Moving a leaf frees its branches' pages, and so leaves a little for another round.
        const MOST_ROUNDS: usize = 6;
        let mut stuck_pages = 0;
        for _ in 0..MOST_ROUNDS {
            let boundary = self.boundary();
            stuck_pages = 0;
            if self.versions().store().usage().total_pages <= boundary {
                break;
            }
            for &table in tables {
                stuck_pages += self.move_extents(table, boundary..u64::MAX, Goal::Nearer)?;
            }
            self.move_pages(PageId(boundary))?;
            self.journal.checkpoint()?;
        }
        Ok(stuck_pages)
    }

    /// Clears an ever longer stretch before the boundary, until the extents beyond it fit.
    fn make_holes(&self, tables: &[TableId], mut stuck_pages: u64) -> Result<()> {
        let mut stretch_pages = 0;
        while stuck_pages > 0 && stretch_pages < self.boundary() {
            let (usage, boundary) = (self.versions().store().usage(), self.boundary());
            let in_use = usage.total_pages - usage.free_pages;
            // What a snapshot holds does not move, and a small gain is not worth the copying.
            if in_use > boundary + stuck_pages / 2 || usage.free_pages <= boundary / 50 + 4 {
                break;
            }
            stretch_pages = stuck_pages.max(stretch_pages * 4);
            let stretch = boundary.saturating_sub(stretch_pages)..boundary;
            self.versions()
                .store()
                .keeping_clear(stretch.start..usage.total_pages, || {
                    for &table in tables {
                        self.move_extents(table, stretch.clone(), Goal::Anywhere)?;
                    }
                    self.move_pages(PageId(stretch.start))?;
                    self.journal.checkpoint()
                })?;
            stuck_pages = self.fill_holes(tables)?;
        }
        Ok(())
    }

    /// Makes a table take less room. One that has nothing to drop stays unmerged.
    fn shrink(&self, id: TableId) -> Result<()> {
        let is_merged = |it: &Version| it.catalog.table(id).is_none_or(|it| it.is_merged());
        let standard = Standard::Thorough;
        if !self.rig.keeps_runs
            && !self.versions().peek(is_merged)
            && self.census(id, standard)?.chore(standard).is_some()
        {
            self.finish_sweep(id, Sweep::of_all(Chore::Merge))?;
        }
        self.repack(id)?;
        self.move_extents(id, 0..u64::MAX, Goal::Smaller).map(drop)
    }

    /// Rewrites the stretches that would then take a tenth less room.
    fn repack(&self, id: TableId) -> Result<()> {
        /// Each look reads a dozen leaves. So where nothing has been due for long, looks get rarer.
        const CHUNKS_PASSED_PER_CHUNK: u64 = 16;
        let (mut rest, mut passed_leaves) = (KeyRange::default(), 0);
        while !rest.is_empty() {
            crate::work::stop::check()?;
            self.journal.make_room()?;
            let version = self.versions().load();
            // The delta of an index that is being built has to stay above the records to come.
            let table = version.catalog.table(id).filter(|it| !it.is_building());
            let (tree, Some(table)) = (&version.tree, table) else {
                break;
            };
            let mut segment = table.segment(tree, &rest, Direction::Forward)?;
            let chunks = match table.options.compress {
                true => 1,
                false => {
                    1 + (passed_leaves / CHUNK_PAGES as u64 / CHUNKS_PASSED_PER_CHUNK) as usize
                }
            };
            let shrinks = would_shrink(tree, table, &mut segment, chunks)?;
            let merged = tree.ranks(table.final_partition, &segment.range)?;
            let is_due = shrinks
                || (table.live_runs(&segment).next().is_none() && is_thin(tree, merged.clone())?);
            passed_leaves = if is_due {
                0
            } else {
                passed_leaves + tree.leaves_at(&merged)?
            };
            drop(version);
            if is_due && chunks > 1 {
                continue;
            }
            rest.skip(&segment.range, Direction::Forward);
            if is_due {
                let (chore, rest) = (Chore::Repack, segment.range);
                self.finish_sweep(id, Sweep { chore, rest })?;
            }
        }
        Ok(())
    }

    /// Moves the extents that touch `pages`, and returns the pages of those that found no place.
    fn move_extents(&self, id: TableId, pages: Range<u64>, goal: Goal) -> Result<u64> {
        let mut movers = Vec::new();
        let version = self.versions().load();
        let Some(table) = version.catalog.table(id) else {
            return Ok(0);
        };
        let (store, packing) = (self.versions().store(), table.owner().packing);
        table.for_each_extent(
            &version.tree,
            &KeyRange::default(),
            |partition, key, extent| {
                let touches = extent.pages().end > pages.start && extent.page.0 < pages.end;
                let moves =
                    touches && (goal != Goal::Smaller || extent.would_shrink(None, packing));
                movers.extend(moves.then(|| Mover {
                    extent,
                    partition,
                    key: key.to_vec(),
                }));
            },
        )?;
        // On a full disk, the room that one value leaves is needed for the next.
        drop(version);
        movers.sort_unstable_by_key(|mover| std::cmp::Reverse(mover.extent.page));

        let mut stuck_bytes = 0;
        for mover in movers {
            crate::work::stop::check()?;
            self.journal.make_room()?;
            if goal == Goal::Nearer && !store.has_hole_before(&mover.extent) {
                stuck_bytes += mover.extent.room_bytes();
                continue;
            }
            match self.within_headroom(1, |_| self.move_extent(id, &mover, goal)) {
                // The file is still cut as far as the others have got.
                Err(error) if error.is_lack_of_room() && goal == Goal::Nearer => break,
                outcome => outcome?,
            }
        }
        Ok(stuck_bytes.div_ceil(PAGE_BYTES as u64))
    }

    fn move_extent(&self, id: TableId, mover: &Mover, goal: Goal) -> Result<()> {
        let (store, version) = (self.versions().store(), self.versions().load());
        let packing = match version.catalog.table(id) {
            Some(table) if mover.is_live_in(&version.tree, table)? => table.owner().packing,
            _ => return Ok(()),
        };
        let (old, reserved) = (mover.extent, store.reserve());
        let mut new = if goal == Goal::Smaller {
            let mut value = Vec::new();
            version.tree.read_extent(&old, &mut value)?;
            if !old.would_shrink(Some(&value), packing) {
                return Ok(());
            }
            store.write_extent(&reserved, &value, packing)?
        } else {
            store.copy_extent(&reserved, &old)?
        };
        new.is_operand = old.is_operand;

        // A merge step may be copying the old reference, and so may a merge of small runs.
        let _no_consolidation = self.merges.hold_consolidation();
        let range = KeyRange::inclusive(&mover.key, &mover.key);
        let _latch = self.versions().latches().exclusive([(id.0, range)]);
        self.versions().change(|draft| {
            let Some(mut draft) = draft.table(id) else {
                return Ok(());
            };
            if !mover.is_live_in(draft.edit.tree(), draft.table)? {
                return Ok(());
            }
            draft.edit.link_extent(&reserved, &new);
            let (kind, bytes) = (Kind::Extent, &new.encode());
            draft.apply(
                mover.partition,
                &[(&mover.key, Some(Value { kind, bytes }))],
            )?;
            (self.versions()).ensure_checkpoint_fits(draft.edit.tree(), 0, false)
        })
    }

    /// Brings the pages beyond `boundary` into memory, a few at a time. Checkpoints write them back.
    fn move_pages(&self, boundary: PageId) -> Result<()> {
        let most_leaves = CHUNK_PAGES.min(self.versions().limits().changed_pages as usize);
        let mut rank = 0;
        while rank < self.versions().peek(|version| version.tree.records()) {
            crate::work::stop::check()?;
            self.journal.make_room()?;
            rank = self.within_headroom(most_leaves, |leaves| {
                self.versions().change(|draft| {
                    let reached = draft.lift_pages(boundary, rank..u64::MAX, leaves)?;
                    self.versions()
                        .ensure_checkpoint_fits(draft.edit.tree(), 0, false)?;
                    Ok(reached)
                })
            })?;
        }
        Ok(())
    }
}
