//! Walking the records of a range, in one direction.

use bytes::Bytes;

use crate::Result;
use crate::descent::Place;
use crate::key::{Direction, Key, KeyRange, Prefix};
use crate::leaf::{Kind, Layout, Packed, Spans, Unpacker, Value};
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
        let (low, high) = (Some(&*range.low), range.high.as_deref());
        // An open end needs no search: the cursor stops where the prefix changes.
        let (from, to, open_end) = match direction {
            Direction::Forward => (low, high, u64::MAX),
            Direction::Backward => (high, low.filter(|low| !low.is_empty()), 0),
        };
        let place = from
            .map(|key| self.place_of(prefix, key))
            .transpose()?
            .flatten();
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
