//! Asking the disk for pages before they are needed, so that its waits overlap.
//!
//! Left to itself, a fault in a map reads half a megabyte around it. That suits a file that fits in
//! memory, and no other. A page that has been asked for first is found in the cache, and brings
//! nothing with it. So a search asks for one page, a scan for what lies ahead, and a reader of many
//! partitions for a leaf of each.

use std::ops::Range;

use crate::Result;
use crate::branch::Branch;
use crate::descent::Place;
use crate::key::{KeyRange, Prefix};
use crate::leaf::{Leaf, Value};
use crate::node::{Link, Page};
use crate::page::PageId;
use crate::search::prefetch;
use crate::tree::Tree;

impl Tree {
    /// Whether reads have lately had to wait for the disk.
    #[inline]
    pub fn is_cold(&self) -> bool {
        self.0.pager.residency.is_cold()
    }

    /// Whether the system has ever dropped pages of the file that had been in memory.
    pub fn has_outgrown_memory(&self) -> bool {
        self.0.pager.residency.has_run_short()
    }

    /// Learns whether the leaf at `rank` is in memory.
    pub fn sample_residency(&self, rank: u64) {
        let (pager, place) = (&self.0.pager, self.place_at(rank).ok().flatten());
        if let Some(page) = place.map(|it| it.link.page).filter(|it| it.0 != 0) {
            (pager.residency).sample(&*pager.file, page, self.0.view.is_checked(page));
        }
    }

    /// Asks for what a search for `key` will read: of the disk if the tree is cold, and else of memory.
    #[inline]
    pub fn fetch_key(&self, prefix: Prefix, key: &[u8]) -> Result<()> {
        let place = self.place_of(prefix, key)?;
        (place.iter().filter(|it| it.prefix == prefix)).for_each(|it| self.fetch_place(it));
        Ok(())
    }

    #[inline]
    pub(crate) fn fetch_place(&self, place: &Place<'_>) {
        match place.link.page.0 {
            0 => {}
            page if self.is_cold() => self.0.pager.fetch(&self.0.view, page..page + 1),
            _ => self.prefetch_search(place),
        }
    }

    /// As [`Self::get`] for each key in turn. It asks for the leaves of several before it reads any.
    pub fn get_each(
        &self,
        prefix: Prefix,
        keys: &[&[u8]],
        mut read: impl FnMut(&[u8], Option<Value<'_>>),
    ) -> Result<()> {
        const KEYS_AT_ONCE: usize = 16;
        let (mut descents, mut places, mut found) = (Vec::new(), Vec::new(), Vec::new());
        for keys in keys.chunks(KEYS_AT_ONCE) {
            for key in keys {
                descents.push(self.approach(prefix, key)?);
            }
            for (key, descent) in keys.iter().zip(descents.drain(..)) {
                let place = self.place_from(descent, prefix, key)?;
                let place = place.filter(|place| place.prefix == prefix);
                place.as_ref().inspect(|place| self.prefetch_search(place));
                places.push(place);
            }
            for (key, place) in keys.iter().zip(places.drain(..)) {
                found.push(place.map(|it| self.find_ahead(&it, key)).transpose()?);
            }
            for (key, found) in keys.iter().zip(found.drain(..)) {
                let is_read = found.and_then(|(page, link, index)| {
                    match Leaf::promised_by(&link, page.bytes()) {
                        Leaf::Plain(leaf) => index.map(|it| read(key, Some(leaf.record(it).1))),
                        packed => packed.get(key, None, |value| read(key, Some(value))),
                    }
                });
                is_read.unwrap_or_else(|| read(key, None));
            }
        }
        Ok(())
    }

    /// Reads a key's leaf. If that is plain, it finds the key's index, and asks for the value.
    #[inline(always)]
    fn find_ahead<'tree>(
        &'tree self,
        place: &Place<'tree>,
        key: &[u8],
    ) -> Result<(Page<'tree>, Link, Option<usize>)> {
        const MOST_PREFETCHED_BYTES: usize = 256;
        let page = self.read_leaf(place)?;
        let index = match place.leaf(&page) {
            Leaf::Plain(leaf) => leaf.search(key, place.guess).ok().inspect(|&index| {
                let value = leaf.record(index).1.bytes;
                prefetch(&value[..value.len().min(MOST_PREFETCHED_BYTES)]);
            }),
            Leaf::Packed(_) => None,
        };
        Ok((page, place.link, index))
    }

    #[inline]
    fn prefetch_search(&self, place: &Place<'_>) {
        if let Some(page) = self
            .0
            .view
            .mapped(place.link.page)
            .filter(|_| place.link.page.0 != 0)
        {
            Leaf::prefetch_search(&place.link, page, place.guess);
        }
    }

    /// Asks the disk for the leaves of a range, if the tree is cold.
    pub fn fetch_range(&self, prefix: Prefix, range: &KeyRange) -> Result<()> {
        if !self.is_cold() {
            return Ok(());
        }
        let place = |key| {
            Ok::<_, crate::Error>(self.place_of(prefix, key)?.filter(|it| it.prefix == prefix))
        };
        let start = match place(&range.low)? {
            Some(place) => place.start,
            None => self.rank(prefix, Some(&[]))?,
        };
        let end = match &range.high {
            Some(high) => place(high)?.map_or(start, |it| it.end()),
            None => self.rank(prefix, None)?,
        };
        self.fetch_ranks(start..end)
    }

    pub(crate) fn fetch_ranks(&self, ranks: Range<u64>) -> Result<()> {
        let mut stretch = 0..0;
        self.visit_leaves(&ranks, &mut |link, _| {
            self.stretch_to(&mut stretch, link.page)
        })?;
        self.0.pager.fetch(&self.0.view, stretch);
        Ok(())
    }

    /// Asks the disk for the first `most` leaves at `ranks` that lie at `boundary` or beyond.
    pub(crate) fn fetch_beyond(
        &self,
        boundary: PageId,
        mut ranks: Range<u64>,
        mut most: usize,
    ) -> Result<()> {
        let mut stretch = 0..0;
        while most > 0
            && !ranks.is_empty()
            && let Some(place) = self.place_at(ranks.start)?
        {
            ranks.start = place.end();
            if place.link.page >= boundary {
                self.stretch_to(&mut stretch, place.link.page);
                most -= 1;
            } else if place.highest_branch >= boundary && place.start == place.parent_start() {
                // Lifting its parent takes a turn too, so the search must not run far past it.
                most -= 1;
            }
        }
        self.0.pager.fetch(&self.0.view, stretch);
        Ok(())
    }

    /// Adds a page to a stretch that it follows. Otherwise it asks for that one, and starts another.
    fn stretch_to(&self, stretch: &mut Range<u64>, page: PageId) {
        match page.0 {
            0 => {}
            page if page == stretch.end => stretch.end += 1,
            page => (self.0.pager).fetch(&self.0.view, std::mem::replace(stretch, page..page + 1)),
        }
    }

    /// How many leaves hold the records at `ranks`. It reads none of them.
    pub fn leaves_at(&self, ranks: &Range<u64>) -> Result<u64> {
        let mut leaves = 0;
        self.visit_leaves(ranks, &mut |_, _| leaves += 1)
            .map(|()| leaves)
    }

    /// Gives the ranks of each leaf of a prefix. It reads none of them.
    pub fn for_each_leaf(&self, prefix: Prefix, mut visit: impl FnMut(Range<u64>)) -> Result<()> {
        let ranks = self.ranks(prefix, &KeyRange::default())?;
        self.visit_leaves(&ranks, &mut |link, start| {
            visit(start..start + link.records)
        })
    }

    pub(crate) fn visit_leaves(
        &self,
        ranks: &Range<u64>,
        visit: &mut dyn FnMut(&Link, u64),
    ) -> Result<()> {
        match &self.0.child {
            Some(root) => {
                self.visit_below(&self.read(&root.link, root.node.as_ref())?, 0, ranks, visit)
            }
            None => Ok(()),
        }
    }

    fn visit_below(
        &self,
        page: &Page<'_>,
        start: u64,
        ranks: &Range<u64>,
        visit: &mut dyn FnMut(&Link, u64),
    ) -> Result<()> {
        let branch = Branch::new(page.bytes());
        for index in branch.index_of_rank(ranks.start.saturating_sub(start))..branch.len() {
            let (link, start) = (branch.link(index), start + branch.records_before(index));
            if start.max(ranks.start) >= ranks.end.min(start + link.records) {
                break;
            }
            match link.level {
                0 => visit(&link, start),
                _ => self.visit_below(
                    &self.read(&link, page.changed_child(index))?,
                    start,
                    ranks,
                    visit,
                )?,
            }
        }
        Ok(())
    }
}
