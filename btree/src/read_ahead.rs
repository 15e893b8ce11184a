//! Keeping the disk ahead of a cursor.
//!
//! A cursor asks for about as many leaves as it has read. A long scan takes whole chunks into huge
//! pages while the cache keeps what it gets, and else reads its leaves past the cache.

use std::ops::Range;

use pbtree_storage::Bypass;

use crate::descent::Place;
use crate::key::Direction;
use crate::node::{Node, Page};
use crate::pager::{check_contents, check_identity};
use crate::search::prefetch;
use crate::tree::Tree;
use crate::{CHUNK_PAGES, PAGE_BYTES, PageId, Result};

const CHUNK: u64 = CHUNK_PAGES as u64;

/// A cursor that has entered more leaves than this is likely to read the whole of the next.
const SHORT_SCAN_LEAVES: u32 = 2;
/// A cursor that has read this many leaves is taken to read on, a chunk at a time.
const LONG_SCAN_LEAVES: u32 = 8 * CHUNK_PAGES as u32;

#[derive(Default)]
pub(crate) struct ReadAhead {
    leaves_read: u32,
    /// Leaves that have been asked for, and not reached.
    leaves_ahead: u32,
    /// The gap up to which they reach.
    frontier: u64,
    long: Option<Box<LongScan>>,
}

impl ReadAhead {
    /// For a cursor that is about to read the leaf at `place`, and stops at the gap `limit`.
    #[inline]
    pub fn enter(&mut self, tree: &Tree, place: &Place<'_>, limit: u64, direction: Direction) {
        self.leaves_read = self.leaves_read.saturating_add(1);
        self.leaves_ahead = self.leaves_ahead.saturating_sub(1);
        if self.leaves_read.is_multiple_of(2 * CHUNK_PAGES as u32) && self.long.is_none() {
            // The system's own read-ahead makes the nearer leaves seem to have been in memory.
            let distance = 2 * CHUNK * place.link.records;
            tree.sample_residency(match direction {
                Direction::Forward => (place.start + distance).min(limit.saturating_sub(1)),
                Direction::Backward => place.start.saturating_sub(distance).max(limit),
            });
        }
        let chunks = if self.long.is_some() { 4 } else { 2 };
        let window = (self.leaves_read - 1).min(chunks * CHUNK_PAGES as u32);
        let is_due = self.leaves_ahead + window.div_ceil(chunks) <= window;
        if window > 0 && is_due && (tree.is_cold() || self.long.is_some()) {
            // It is only a hint. The cursor meets any damage when it gets there.
            let _ = self.refill(tree, place, window, limit, direction);
        }
    }

    /// The leaf at `place`, which the cursor has entered.
    #[inline]
    pub fn read<'t>(&mut self, tree: &'t Tree, place: &Place<'t>) -> Result<Page<'t>> {
        let bypass = self.long.as_mut().and_then(|it| it.bypass.as_mut());
        let bytes = bypass
            .and_then(|it| it.get(place.link.page.offset(), PAGE_BYTES))
            .map(<[u8]>::to_vec);
        // The usual way reports what is wrong with a page.
        let is_sound = |it: &Vec<u8>| {
            check_contents(it, place.link.page)
                .and_then(|()| check_identity(it, &place.link))
                .is_ok()
        };
        match bytes.filter(is_sound) {
            Some(bytes) => Ok(Page::Cached(Node::new(bytes))),
            None => tree.read_leaf(place).inspect(|page| {
                // The processor's own read-ahead starts afresh in each leaf, and slowly.
                if self.leaves_read > SHORT_SCAN_LEAVES {
                    prefetch(page.bytes());
                }
            }),
        }
    }

    #[inline(never)]
    fn refill(
        &mut self,
        tree: &Tree,
        place: &Place<'_>,
        window: u32,
        limit: u64,
        direction: Direction,
    ) -> Result<()> {
        let is_fresh = self.leaves_ahead == 0;
        let records =
            u64::from(window + u32::from(is_fresh) - self.leaves_ahead) * place.link.records;
        self.leaves_ahead = window;
        let ranks = match direction {
            Direction::Forward => {
                let start = if is_fresh {
                    place.start
                } else {
                    self.frontier.max(place.start)
                };
                self.frontier = (start + records)
                    .min(limit)
                    .min(tree.rank(place.prefix, None)?);
                start..self.frontier
            }
            Direction::Backward => {
                let end = if is_fresh {
                    place.end()
                } else {
                    self.frontier.min(place.end())
                };
                self.frontier = end
                    .saturating_sub(records)
                    .max(limit)
                    .max(tree.rank(place.prefix, Some(&[]))?);
                self.frontier..end
            }
        };
        if self.leaves_read < LONG_SCAN_LEAVES || ranks.is_empty() {
            return tree.fetch_ranks(ranks);
        }
        self.long
            .get_or_insert_default()
            .fetch(tree, place, ranks, direction)
    }
}

/// A scan that has found the disk cold. From then on, the pages that it finds in memory are those
/// that it has asked for, and prove nothing.
#[derive(Default)]
struct LongScan {
    bypass: Option<Bypass>,
    refills: u64,
    /// A leaf that it read about half its way back.
    witness: Option<PageId>,
}

impl LongScan {
    /// Asks for the leaves at `ranks`, and takes whole the chunks that are mostly the scan's own. A
    /// chunk is asked for with its first leaf.
    fn fetch(
        &mut self,
        tree: &Tree,
        place: &Place<'_>,
        ranks: Range<u64>,
        direction: Direction,
    ) -> Result<()> {
        self.heed_memory(tree, place.link.page);
        if let Some(bypass) = &mut self.bypass {
            return read_past_cache(bypass, tree, ranks, direction);
        }
        let margin = CHUNK * place.link.records;
        let mut groups: Vec<(u64, u64, Range<u64>)> = Vec::new();
        tree.visit_leaves(
            &(ranks.start.saturating_sub(margin)..ranks.end + margin),
            &mut |link, start| match groups.last_mut() {
                Some((chunk, leaves, group)) if *chunk == link.page.0 / CHUNK => {
                    (*leaves, group.end) = (*leaves + 1, start + link.records);
                }
                _ => groups.push((link.page.0 / CHUNK, 1, start..start + link.records)),
            },
        )?;
        if direction == Direction::Backward {
            groups.reverse();
        }
        for (chunk, leaves, group) in groups {
            let first = if direction == Direction::Forward {
                group.start
            } else {
                group.end - 1
            };
            let bytes = PageId(chunk * CHUNK).offset()..PageId((chunk + 1) * CHUNK).offset();
            // Changed leaves seem to lie in the first chunk.
            if chunk == 0 || leaves < CHUNK * 3 / 4 {
                tree.fetch_ranks(group.start.max(ranks.start)..group.end.min(ranks.end))?;
            } else if ranks.contains(&first) {
                tree.0.pager.file.fetch_huge(bytes);
            }
        }
        Ok(())
    }

    fn heed_memory(&mut self, tree: &Tree, page: PageId) {
        let pager = &tree.0.pager;
        self.refills += 1;
        if self.bypass.is_none() && self.refills.is_power_of_two() {
            if let Some(witness) = self.witness.replace(page) {
                pager.residency.sample(&*pager.file, witness, true);
            }
            self.bypass = pager
                .residency
                .is_short_of_memory()
                .then(|| pager.file.bypass())
                .flatten();
        }
    }
}

/// Starts reading the leaves at `ranks`, in pieces of about a chunk.
fn read_past_cache(
    bypass: &mut Bypass,
    tree: &Tree,
    ranks: Range<u64>,
    direction: Direction,
) -> Result<()> {
    const MOST_BYTES: u64 = (CHUNK + CHUNK / 8) * PAGE_BYTES as u64;
    /// A piece's thread waits for one stretch after another.
    const MOST_STRETCHES: usize = 24;
    // Each with its ranks, and its bytes.
    let mut pieces: Vec<(Vec<Range<u64>>, Range<u64>, u64)> = Vec::new();
    tree.visit_leaves(&ranks, &mut |link, start| {
        let leaf = link.page.offset()..PageId(link.page.0 + 1).offset();
        match pieces.last_mut() {
            // Changed leaves have no page.
            _ if link.page.0 == 0 => {}
            Some((stretches, ranks, bytes))
                if *bytes < MOST_BYTES && stretches.len() < MOST_STRETCHES =>
            {
                (ranks.end, *bytes) = (start + link.records, *bytes + PAGE_BYTES as u64);
                match stretches.last_mut().filter(|last| last.end == leaf.start) {
                    Some(last) => last.end = leaf.end,
                    None => stretches.push(leaf),
                }
            }
            _ => pieces.push((
                Vec::from([leaf]),
                start..start + link.records,
                PAGE_BYTES as u64,
            )),
        }
    })?;
    if direction == Direction::Backward {
        pieces.reverse();
    }
    for (stretches, ranks, _) in pieces {
        if !bypass.start(stretches) {
            tree.fetch_ranks(ranks)?;
        }
    }
    Ok(())
}
