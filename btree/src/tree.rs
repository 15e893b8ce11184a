//! Reading one version of the tree.

use std::ops::Range;
use std::sync::Arc;

use crate::branch::Branch;
use crate::descent::Place;
use crate::key::{Key, KeyRange, Prefix};
use crate::leaf::{Kind, Leaf, Value};
use crate::node::{Child, Link, Node, Page};
use crate::pager::{Pager, View};
use crate::space::Pin;
use crate::{Extent, PageId, Result};

/// One version of the tree. It never changes, and its pages stay in place for as long as a clone
/// of it lives. Any thread may read it, and no read waits for a writer.
#[derive(Clone)]
pub struct Tree(pub(crate) Arc<Root>);

#[derive(Clone)]
pub(crate) struct Root {
    /// Always a branch, since only a parent knows a leaf's prefix.
    pub child: Option<Child>,
    pub changed_pages: u64,
    pub pager: Arc<Pager>,
    pub view: Arc<View>,
    /// A tree that lives only in memory needs none.
    pub pin: Option<Arc<Pin>>,
}

impl Tree {
    /// The number of records, under all prefixes.
    pub fn records(&self) -> u64 {
        self.0.child.as_ref().map_or(0, |root| root.link.records)
    }

    /// The tree's number among those committed. It holds each page of an earlier one that no edit
    /// has replaced or moved since. There is none if what was read before cannot be relied on.
    #[inline]
    pub fn sequence(&self) -> Option<u64> {
        self.0.pager.check_unbroken().ok()?;
        self.0.pin.as_ref().map(|pin| pin.sequence)
    }

    /// Whether pages are read through a map, and so take none of the process's own memory.
    pub fn is_mapped(&self) -> bool {
        self.0.view.mapped(PageId::HEADERS).is_some()
    }

    /// As [`Store::use_features`](crate::Store::use_features).
    pub fn use_features(&self, features: crate::Features) {
        self.0.pager.use_features(features);
    }

    /// The pages that are only in memory.
    pub fn changed_pages(&self) -> u64 {
        self.0.changed_pages
    }

    /// Passes the value of a key, if it is there, to `read`.
    #[inline]
    pub fn get<T>(
        &self,
        prefix: Prefix,
        key: &[u8],
        read: impl FnOnce(Value<'_>) -> T,
    ) -> Result<Option<T>> {
        let Some(place) = self
            .place_of(prefix, key)?
            .filter(|place| place.prefix == prefix)
        else {
            return Ok(None);
        };
        let page = self.read_for_search(&place)?;
        Ok(place.leaf(&page).get(key, place.guess, read))
    }

    /// Passes to `read` the value of the greatest key of the prefix that is not above `key`. It is
    /// for small prefixes that every lookup asks, and counts on finding them in the cache.
    #[inline]
    pub fn at_or_before<T>(
        &self,
        prefix: Prefix,
        key: &[u8],
        read: impl FnOnce(Value<'_>) -> T,
    ) -> Result<Option<T>> {
        let Some(place) = self.place_of(prefix, key)?.filter(|it| it.prefix == prefix) else {
            return Ok(None);
        };
        let page = match place.parent.changed_child(place.index) {
            Some(node) => Page::Changed(node),
            None => self.0.pager.read_hot(&self.0.view, &place.link)?,
        };
        let leaf = place.leaf(&page);
        match leaf
            .search(key, place.guess)
            .map_or_else(|after| after.checked_sub(1), Some)
        {
            Some(index) => Ok(Some(leaf.read(index, |_, value| read(value)))),
            None => self.record_at(prefix, place.start.wrapping_sub(1), |_, value| read(value)),
        }
    }

    /// Passes to `read` the last record of the prefix that is below `key`, and the one after it.
    /// No key stands for the end of the prefix.
    #[inline]
    pub fn around<T>(
        &self,
        prefix: Prefix,
        key: Option<&[u8]>,
        read: impl Fn(&[u8], Value<'_>) -> T,
    ) -> Result<[Option<T>; 2]> {
        let place = key.map(|key| self.place_of(prefix, key)).transpose()?;
        let (Some(key), Some(place)) = (key, place.flatten().filter(|it| it.prefix == prefix))
        else {
            let rank = self.rank(prefix, key)?;
            let before = self.record_at(prefix, rank.wrapping_sub(1), &read)?;
            return Ok([before, self.record_at(prefix, rank, &read)?]);
        };
        let page = self.read_leaf(&place)?;
        let leaf = place.leaf(&page);
        let (Ok(index) | Err(index)) = leaf.search(key, place.guess);
        let record = |rank: u64| match (place.start..place.end()).contains(&rank) {
            true => Ok(Some(leaf.read((rank - place.start) as usize, &read))),
            false => self.record_at(prefix, rank, &read),
        };
        let rank = place.start + index as u64;
        Ok([record(rank.wrapping_sub(1))?, record(rank)?])
    }

    /// Passes the record at `rank` to `read`, if it has this prefix.
    pub fn record_at<T>(
        &self,
        prefix: Prefix,
        rank: u64,
        read: impl FnOnce(&[u8], Value<'_>) -> T,
    ) -> Result<Option<T>> {
        let Some(place) = self.place_under(prefix, rank)? else {
            return Ok(None);
        };
        let page = self.read_leaf(&place)?;
        let index = (rank - place.start) as usize;
        Ok(Some(place.leaf(&page).read(index, read)))
    }

    /// Reads a large value into `value`, and checks it.
    pub fn read_extent(&self, extent: &Extent, value: &mut Vec<u8>) -> Result<()> {
        self.0.pager.read_extent(extent, value)
    }

    /// The length of a large value, without reading or checking it.
    pub fn value_len(&self, extent: &Extent) -> Result<u32> {
        self.0.pager.value_len(extent)
    }

    /// How many records lie below a key. No key stands for the end of the prefix.
    pub fn rank(&self, prefix: Prefix, key: Option<&[u8]>) -> Result<u64> {
        let (prefix, key) = match (key, prefix.0.checked_add(1)) {
            (Some(key), _) => (prefix, key),
            (None, Some(next)) => (Prefix(next), &[][..]),
            (None, None) => return Ok(self.records()),
        };
        Ok(match self.place_of(prefix, key)? {
            None => 0,
            Some(place) if place.prefix != prefix => place.end(),
            Some(place) if key.is_empty() => place.start,
            Some(place) => {
                let page = self.read_for_search(&place)?;
                let (Ok(index) | Err(index)) = place.leaf(&page).search(key, place.guess);
                place.start + index as u64
            }
        })
    }

    /// The ranks of the records in a range. It reads two paths, however long the range is.
    pub fn ranks(&self, prefix: Prefix, range: &KeyRange) -> Result<Range<u64>> {
        let start = self.rank(prefix, Some(&range.low))?;
        Ok(start..self.rank(prefix, range.high.as_deref())?.max(start))
    }

    /// The number of records in a range.
    pub fn count(&self, prefix: Prefix, range: &KeyRange) -> Result<u64> {
        self.ranks(prefix, range)
            .map(|ranks| ranks.end - ranks.start)
    }

    /// The key of the record at `rank`, and the mean stored size of the records in its leaf.
    pub fn sample(&self, rank: u64) -> Result<Option<(Key, usize)>> {
        let Some(place) = self.place_at(rank)? else {
            return Ok(None);
        };
        let page = self.read_leaf(&place)?;
        let leaf = place.leaf(&page);
        let key = leaf.read((rank - place.start) as usize, |key, _| Key::from_slice(key));
        Ok(Some((key, leaf.used_bytes().div_ceil(leaf.len()).max(1))))
    }

    /// How many leaves these ascending keys fall in, up to `most`, and how many of those an edit
    /// would be the first to change. It reads no leaf.
    pub fn leaves_touched<'k>(
        &self,
        prefix: Prefix,
        keys: impl Iterator<Item = &'k [u8]>,
        most: usize,
    ) -> Result<(usize, usize)> {
        let is_last = |it: &Place<'_>| {
            it.end() == self.records() || it.next_prefix().is_some_and(|next| next != prefix)
        };
        let (mut touched, mut unchanged, mut last) = (0, 0, None::<Place<'_>>);
        for key in keys {
            if last
                .as_ref()
                .and_then(Place::next_fence)
                .is_some_and(|it| key < it)
            {
                continue;
            }
            let place = self
                .place_of(prefix, key)?
                .filter(|place| place.prefix == prefix);
            if let Some(place) =
                place.filter(|it| last.as_ref().is_none_or(|last| last.start != it.start))
            {
                touched += 1;
                unchanged += usize::from(place.link.page != PageId::default());
                last = Some(place);
            }
            if touched == most || last.as_ref().is_some_and(is_last) {
                break;
            }
        }
        Ok((touched, unchanged))
    }

    /// How many leaves hold the records at `ranks`, and how many of their bytes are in use.
    pub fn occupancy(&self, mut ranks: Range<u64>) -> Result<(u64, u64)> {
        if self.is_cold() {
            self.fetch_ranks(ranks.clone())?;
        }
        let (mut leaves, mut used_bytes) = (0, 0);
        while let Some(place) = self.place_at(ranks.start)?.filter(|_| !ranks.is_empty()) {
            leaves += 1;
            used_bytes += place.leaf(&self.read_leaf(&place)?).used_bytes() as u64;
            ranks.start = place.end();
        }
        Ok((leaves, used_bytes))
    }

    /// The prefixes that have records, in order.
    pub fn prefixes(&self) -> Result<Vec<Prefix>> {
        let (mut prefixes, mut rank) = (Vec::new(), 0);
        while let Some(place) = self.place_at(rank)? {
            prefixes.push(place.prefix);
            rank = self.rank(place.prefix, None)?.max(place.end());
        }
        Ok(prefixes)
    }

    /// Visits the records of a range that refer to extents. It reads no page that has none below it.
    pub fn for_each_extent(
        &self,
        prefix: Prefix,
        range: &KeyRange,
        mut visit: impl FnMut(&[u8], Extent),
    ) -> Result<()> {
        match &self.0.child {
            Some(root) if root.link.has_extents => {
                let ranks = self.ranks(prefix, range)?;
                self.visit_extents(&root.link, root.node.as_ref(), 0, &ranks, &mut visit)
            }
            _ => Ok(()),
        }
    }

    fn visit_extents(
        &self,
        link: &Link,
        node: Option<&Arc<Node>>,
        start: u64,
        ranks: &Range<u64>,
        visit: &mut dyn FnMut(&[u8], Extent),
    ) -> Result<()> {
        let within =
            ranks.start.saturating_sub(start)..ranks.end.saturating_sub(start).min(link.records);
        if !link.has_extents || within.is_empty() {
            return Ok(());
        }
        let page = self.read(link, node)?;
        if link.level == 0 {
            let leaf = Leaf::new(page.bytes());
            let mut records = leaf.records(0..0);
            for (index, kind) in leaf.odd_kinds() {
                if kind == Kind::Extent && within.contains(&(index as u64)) {
                    let (key, value) = records.get(index);
                    visit(key, Extent::decode(value.bytes));
                }
            }
            return Ok(());
        }
        let branch = Branch::new(page.bytes());
        for index in branch.index_of_rank(within.start)..=branch.index_of_rank(within.end - 1) {
            let start = start + branch.records_before(index);
            self.visit_extents(
                &branch.link(index),
                page.changed_child(index),
                start,
                ranks,
                visit,
            )?;
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn read<'tree>(
        &'tree self,
        link: &Link,
        node: Option<&'tree Arc<Node>>,
    ) -> Result<Page<'tree>> {
        match node {
            Some(node) => Ok(Page::Changed(node)),
            None => self.0.pager.read(&self.0.view, link, |_| {}),
        }
    }

    pub(crate) fn read_leaf<'tree>(&'tree self, place: &Place<'tree>) -> Result<Page<'tree>> {
        self.read(&place.link, place.parent.changed_child(place.index))
    }

    #[inline]
    pub(crate) fn read_for_search<'tree>(&'tree self, place: &Place<'tree>) -> Result<Page<'tree>> {
        match place.parent.changed_child(place.index) {
            Some(node) => Ok(Page::Changed(node)),
            None => self.0.pager.read(&self.0.view, &place.link, |page| {
                Leaf::prefetch_search(&place.link, page, place.guess);
            }),
        }
    }
}
