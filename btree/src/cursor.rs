//! Walking the records of a range, in one direction.

use bytes::Bytes;
use smallvec::SmallVec;

use crate::Result;
use crate::descent::Place;
use crate::key::{Direction, Key, KeyRange, Prefix};
use crate::leaf::{Columns, Kind, Layout, Packed, Spans, Unpacker, Value};
use crate::memtable::{Memtable, Unread};
use crate::node::Page;
use crate::page::{self, BORN_AT};
use crate::read_ahead::ReadAhead;
use crate::tree::Tree;

/// A position among the records of one prefix. It starts before the first, and owns its tree.
pub struct Cursor {
    tree: Tree,
    prefix: Prefix,
    direction: Direction,
    /// The rank of the gap at which the range ends.
    limit: u64,
    /// An end beyond the first leaf. Most readers stop before they need its rank as `limit`.
    far_end: Option<Key>,
    ahead: ReadAhead,
    /// Gives the records instead of the tree, each as a leaf of its own.
    in_memory: Option<Box<Unread>>,
    at: InLeaf,
}

#[derive(Default)]
struct InLeaf {
    page: Bytes,
    is_written: bool,
    has_dense_values: bool,
    layout: Layout,
    /// Where the record at `index` lies.
    spans: Spans,
    /// Has the record instead, if the leaf is packed.
    unpacker: Option<Box<Unpacker>>,
    index: usize,
    /// 1 or, wrapping, -1.
    stride: usize,
    /// The records of the range that this leaf has yet to give.
    left: usize,
    /// The rank of the gap behind the last of them.
    exit: u64,
}

impl InLeaf {
    /// Stands at `gap`, which is in the leaf or at its edge. It has no unpacker yet.
    #[inline]
    fn enter(
        tree: &Tree,
        place: &Place<'_>,
        page: Page<'_>,
        gap: u64,
        limit: u64,
        way: Direction,
    ) -> Self {
        let index = (gap - place.start) as usize;
        let (index, stride, exit) = match way {
            Direction::Forward => (index.wrapping_sub(1), 1, limit.min(place.end()).max(gap)),
            Direction::Backward => (index, usize::MAX, limit.max(place.start).min(gap)),
        };
        let is_written = !matches!(page, Page::Changed(_));
        let page = match page {
            Page::Mapped(bytes) => tree.0.view.share(bytes),
            Page::Changed(node) => node.bytes.clone(),
            Page::Cached(node) => node.bytes.clone(),
        };
        let layout = Layout::promised_by(&place.link);
        let left = gap.abs_diff(exit) as usize;
        Self {
            page,
            is_written,
            has_dense_values: layout.has_dense_values() && !Packed::is_promised_by(&place.link),
            spans: Spans::default(),
            unpacker: None,
            layout,
            index,
            stride,
            left,
            exit,
        }
    }

    /// Gives a packed leaf its unpacker: the last leaf's, if that had one.
    #[inline]
    fn equip(&mut self, place: &Place<'_>, spare: Option<Box<Unpacker>>) {
        if Packed::is_promised_by(&place.link) {
            // A search has asked for the first leaf's symbols, but nothing has for the next one's.
            if spare.is_some() {
                Packed { page: &self.page }.prefetch_front(&place.link);
            }
            self.unpacker.insert(spare.unwrap_or_default()).forget();
        }
    }

    fn between_leaves(gap: u64) -> Self {
        Self {
            exit: gap,
            ..Self::default()
        }
    }
}

impl Tree {
    /// A cursor over the records of `range`.
    #[inline]
    pub fn cursor(&self, prefix: Prefix, range: &KeyRange, direction: Direction) -> Result<Cursor> {
        let place = range.entry(direction).map(|key| self.place_of(prefix, key));
        self.cursor_at(place.transpose()?.flatten(), prefix, range, direction)
    }

    /// A cursor for each prefix. Their waits for memory, or for the disk, overlap.
    pub fn cursors<'a>(
        &'a self,
        prefixes: &'a [Prefix],
        range: &'a KeyRange,
        direction: Direction,
    ) -> Result<impl Iterator<Item = Result<Cursor>> + 'a> {
        let mut places = SmallVec::<[_; 1]>::with_capacity(prefixes.len());
        if let Some(key) = range.entry(direction) {
            let mut descents = SmallVec::<[_; 1]>::with_capacity(prefixes.len());
            for &prefix in prefixes {
                descents.push(self.approach(prefix, key)?);
            }
            for (&prefix, descent) in prefixes.iter().zip(descents) {
                let place = self.place_from(descent, prefix, key)?;
                (place.iter().filter(|it| it.prefix == prefix)).for_each(|it| self.fetch_place(it));
                places.push(place);
            }
        }
        let mut places = places.into_iter();
        let open = move |&it| self.cursor_at(places.next().flatten(), it, range, direction);
        Ok(prefixes.iter().map(open))
    }

    /// A cursor, given the place of the range's entry.
    #[inline(always)]
    fn cursor_at(
        &self,
        place: Option<Place<'_>>,
        prefix: Prefix,
        range: &KeyRange,
        direction: Direction,
    ) -> Result<Cursor> {
        let from = range.entry(direction);
        // An open end needs no search: the cursor stops where the prefix changes.
        let (to, open_end) = match direction {
            Direction::Forward => (range.high.as_deref(), u64::MAX),
            Direction::Backward => (Some(&*range.low).filter(|low| !low.is_empty()), 0),
        };
        let (mut limit, mut far_end) = (open_end, to);
        let at = match (from, place) {
            (Some(key), Some(place)) if place.prefix == prefix => {
                let page = self.read_for_search(&place)?;
                let leaf = place.leaf(&page);
                let (Ok(index) | Err(index)) = leaf.search(key, place.guess);
                if let Some(end) = to.and_then(|to| leaf.search_if_near(to, index, direction)) {
                    (limit, far_end) = (place.start + end as u64, None);
                }
                let gap = place.start + index as u64;
                let mut at = InLeaf::enter(self, &place, page, gap, limit, direction);
                at.equip(&place, None);
                at
            }
            _ => InLeaf::between_leaves(self.rank(prefix, from)?),
        };
        Ok(Cursor {
            tree: self.clone(),
            prefix,
            direction,
            limit,
            far_end: far_end.map(Key::from_slice),
            ahead: ReadAhead::default(),
            in_memory: None,
            at,
        })
    }
}

impl Memtable {
    /// A cursor over the records of `range`, to be merged with those of a tree.
    pub fn cursor(&self, beside: &Tree, range: &KeyRange, direction: Direction) -> Cursor {
        Cursor {
            tree: beside.clone(),
            prefix: Prefix::default(),
            direction,
            limit: 0,
            far_end: None,
            ahead: ReadAhead::default(),
            in_memory: Some(Box::new(Unread::new(self, range, direction))),
            at: InLeaf::default(),
        }
    }
}

impl Cursor {
    /// Moves to the next record, and returns whether there is one.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<bool> {
        Ok(self.advance_in_leaf() || self.advance_to_next_leaf()?)
    }

    /// Moves to the next record if that needs no other page.
    #[inline(always)]
    pub fn advance_in_leaf(&mut self) -> bool {
        let moves = self.at.left > 0;
        if moves {
            self.at.left -= 1;
            self.at.index = self.at.index.wrapping_add(self.at.stride);
            let (page, index) = (&self.at.page, self.at.index);
            match &mut self.at.unpacker {
                None => self.at.spans = self.at.layout.spans(page, index),
                Some(unpacker) if self.at.stride == 1 => unpacker.go_to(page, index),
                Some(unpacker) => unpacker.go_back_to(page, index),
            }
        }
        moves
    }

    /// Whether the next record is a value in the same dense leaf, and so [at hand](Self::next_at_hand).
    #[inline(always)]
    pub fn has_next_at_hand(&self) -> bool {
        self.at.left > 0 && self.at.has_dense_values
    }

    /// Moves to that record, and returns its key and value.
    #[inline(always)]
    pub fn next_at_hand(&mut self) -> (&[u8], &[u8]) {
        let at = &mut self.at;
        (at.left, at.index) = (at.left - 1, at.index.wrapping_add(at.stride));
        at.spans = at.layout.dense_spans(at.index);

        let (key, value) = at.spans.record(&at.page);
        (key, value.bytes)
    }

    /// The current record and up to `most - 1` that follow it, if a forward cursor is in a dense leaf.
    #[inline]
    pub fn columns(&self, most: usize) -> Option<Columns<'_>> {
        let at = &self.at;
        if at.unpacker.is_some() || at.stride != 1 {
            return None;
        }
        at.layout.columns(&at.page, at.index, most.min(at.left + 1))
    }

    /// Moves on within those records.
    #[inline]
    pub fn skip_in_columns(&mut self, records: usize) {
        let at = &mut self.at;
        let records = records.min(at.left);
        (at.left, at.index) = (at.left - records, at.index + records);
        at.spans = at.layout.spans(&at.page, at.index);
    }

    #[inline(never)]
    fn advance_to_next_leaf(&mut self) -> Result<bool> {
        if let Some(unread) = &mut self.in_memory {
            let hold = |record| self.at.unpacker.get_or_insert_default().hold(record);
            return Ok(unread.next().map(hold).is_some());
        }
        if let Some(end) = &self.far_end {
            self.limit = self.tree.rank(self.prefix, Some(end))?;
            self.far_end = None;
        }
        let gap = self.at.exit;
        let rank = match self.direction {
            Direction::Forward if gap < self.limit => gap,
            Direction::Backward if gap > self.limit => gap - 1,
            _ => return Ok(false),
        };
        let Some(place) = self.tree.place_under(self.prefix, rank)? else {
            return Ok(false);
        };
        self.ahead
            .enter(&self.tree, &place, self.limit, self.direction);
        let page = self.ahead.read(&self.tree, &place)?;
        let spare = self.at.unpacker.take();
        self.at = InLeaf::enter(&self.tree, &place, page, gap, self.limit, self.direction);
        self.at.equip(&place, spare);
        Ok(self.advance_in_leaf())
    }

    /// The record that the last successful advance reached.
    #[inline(always)]
    pub fn record(&self) -> (&[u8], Value<'_>) {
        match &self.at.unpacker {
            None => self.at.spans.record(&self.at.page),
            Some(unpacker) => unpacker.record(&self.at.page),
        }
    }

    /// Asks for the current value, and for what follows the record. One among many cursors has
    /// time for that before its turn, and too many streams for the processor to follow.
    #[inline(always)]
    pub fn prefetch(&self) {
        self.at.spans.prefetch(&self.at.page);
    }

    /// The current value without a copy, if it lies in its page as it is. A mapped page stays what
    /// it is only while a tree that [holds it](Tree::sequence) lives.
    pub fn share_value(&self) -> Option<Bytes> {
        let value = self.record().1.bytes;
        let is_in_page = self.at.page.as_ptr_range().contains(&value.as_ptr());
        is_in_page.then(|| self.at.page.slice_ref(value))
    }

    /// The kind of the value of [`Self::record`].
    #[inline(always)]
    pub fn kind(&self) -> Kind {
        match &self.at.unpacker {
            None => self.at.spans.kind,
            Some(unpacker) => unpacker.kind(),
        }
    }

    /// The sequence number at which the record's leaf was written, unless it is only in memory.
    pub fn born(&self) -> Option<u64> {
        // A changed leaf's bytes may be a copy of a written one's, stamp and all.
        self.at
            .is_written
            .then(|| page::u64_at(&self.at.page, BORN_AT))
    }

    /// The key of [`Self::record`].
    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        match &self.at.unpacker {
            None => self.at.spans.key(&self.at.page),
            Some(unpacker) => unpacker.key(),
        }
    }
}
