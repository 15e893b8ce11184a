//! Reading a leaf whose records lie in it as they are.
//!
//! ```text
//! dense     header | key key key ...      | value value value ...
//! slotted   header | head head ... | slot slot ... end | key value key value ...
//! ```
//!
//! A leaf is dense when all its records have one kind, key length and value length. In a slotted
//! leaf, a head is four bytes of a key, taken after the bytes that all its keys share, and a slot
//! is the record's offset, its kind and its key's length. Keys are stored whole, so that a scan
//! can lend them out as they lie.

mod amend;
mod build;
mod search;

pub(super) use build::PlainBuilder;

use super::{Columns, KEY_LEN_AT, Kind, VALUE_LEN_AT, Value, is_within_limits};
use crate::key::{common_prefix_len, head};
use crate::node::Link;
use crate::page::{self, BODY_BYTES, COUNT_AT, FORM_AT, HEADER_BYTES};
use crate::search::prefetch_line;

const DENSE: u8 = 1;
const SLOTTED: u8 = 2;

const SHARED_AT: usize = 12;

/// In a dense leaf's value length, says that all its records are operands.
const DENSE_OPERANDS: usize = 1 << 15;

const HEAD_BYTES: usize = 4;
const SLOT_BYTES: usize = 4;
/// The room for records with their heads and slots. The slot that marks their end takes a little,
/// and that end must lie within the page for an offset to name it.
const SLOTTED_BYTES: usize = BODY_BYTES - 2 * SLOT_BYTES;
const KIND_SHIFT: u32 = 14;
const OFFSET_MASK: usize = (1 << KIND_SHIFT) - 1;

/// The most bytes of a key and its value. Any two such records fit in one leaf.
pub(super) const MAX_RECORD_BYTES: usize = SLOTTED_BYTES / 2 - HEAD_BYTES - SLOT_BYTES;

/// Where things lie in one leaf.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    count: usize,
    dense: bool,
    /// That of every record of a dense leaf.
    kind: Kind,
    key_len: usize,
    value_len: usize,
    /// The values of a dense leaf, or the slots of a slotted one.
    array_at: usize,
}

impl Layout {
    #[inline]
    fn dense(count: usize, key_len: usize, stored_value_len: usize) -> Self {
        let value_len = stored_value_len & !DENSE_OPERANDS;
        let array_at = HEADER_BYTES + dense_capacity(key_len, value_len) * key_len;
        Self {
            count,
            dense: true,
            kind: match stored_value_len & DENSE_OPERANDS {
                0 => Kind::Inline,
                _ => Kind::Operand,
            },
            key_len,
            value_len,
            array_at,
        }
    }

    fn stored_value_len(&self) -> usize {
        match self.kind {
            Kind::Operand => self.value_len | DENSE_OPERANDS,
            _ => self.value_len,
        }
    }

    #[inline]
    fn slotted(count: usize) -> Self {
        let array_at = HEADER_BYTES + count * HEAD_BYTES;
        Self {
            count,
            array_at,
            ..Self::default()
        }
    }

    #[inline]
    fn first_key_at(&self) -> usize {
        if self.dense {
            HEADER_BYTES
        } else {
            self.array_at + (self.count + 1) * SLOT_BYTES
        }
    }

    /// The layout that a parent promises, known before the leaf's first byte arrives.
    #[inline]
    pub fn promised_by(link: &Link) -> Self {
        let count = usize::from(link.records as u16);
        match (link.key_len, link.value_len) {
            (0, 0) => Self::slotted(count),
            (key_len, value_len) => Self::dense(count, key_len.into(), value_len.into()),
        }
    }

    #[inline]
    pub fn has_dense_values(&self) -> bool {
        self.dense && self.kind == Kind::Inline
    }

    #[inline(always)]
    pub fn dense_spans(&self, index: usize) -> Spans {
        Spans {
            key: span(HEADER_BYTES + index * self.key_len, self.key_len),
            value: span(self.array_at + index * self.value_len, self.value_len),
            kind: self.kind,
        }
    }

    #[inline(always)]
    pub fn spans(&self, page: &[u8], index: usize) -> Spans {
        if self.dense {
            return self.dense_spans(index);
        }
        let slots = page::u64_at(page, self.array_at + index * SLOT_BYTES);
        let field = |number: u32| usize::from((slots >> (16 * number)) as u16);
        let (start, key_len, end) = (field(0) & OFFSET_MASK, field(1), field(2) & OFFSET_MASK);
        Spans {
            key: span(start, key_len),
            value: span(start + key_len, end.wrapping_sub(start + key_len)),
            kind: Kind::from_bits(field(0) >> KIND_SHIFT),
        }
    }

    /// Some neighbours in a dense leaf.
    #[inline]
    pub fn columns<'a>(&self, page: &'a [u8], first: usize, len: usize) -> Option<Columns<'a>> {
        let column = |at, width| page.get(at + first * width..at + (first + len) * width);
        if !self.dense {
            return None;
        }
        Some(Columns {
            keys: column(HEADER_BYTES, self.key_len)?,
            values: column(self.array_at, self.value_len)?,
            key_len: self.key_len,
            value_len: self.value_len,
            kind: self.kind,
        })
    }

    fn of(page: &[u8]) -> Self {
        let size = |at| page::size_at(page, at);
        match page::u8_at(page, FORM_AT) {
            DENSE => Self::dense(size(COUNT_AT), size(KEY_LEN_AT), size(VALUE_LEN_AT)),
            _ => Self::slotted(size(COUNT_AT)),
        }
    }
}

#[inline]
fn dense_capacity(key_len: usize, value_len: usize) -> usize {
    (BODY_BYTES as u32 / (key_len + value_len).max(1) as u32) as usize
}

/// Where one record lies in its leaf: an offset and a length for each part. They are too short to
/// overflow, which leaves one bounds check for each.
#[derive(Clone, Copy, Default)]
pub(crate) struct Spans {
    key: [u16; 2],
    value: [u16; 2],
    pub kind: Kind,
}

#[inline(always)]
fn span(at: usize, len: usize) -> [u16; 2] {
    [at as u16, len as u16]
}

impl Spans {
    #[inline(always)]
    pub fn prefetch(&self, page: &[u8]) {
        const AHEAD_BYTES: usize = 128;
        let [value_at, value_len] = self.value.map(usize::from);
        prefetch_line(page, usize::from(self.key[0]) + AHEAD_BYTES);
        if value_len <= 64 {
            prefetch_line(page, value_at + AHEAD_BYTES);
        } else {
            (0..4).for_each(|line| prefetch_line(page, value_at + 64 * line));
        }
    }

    #[inline(always)]
    pub fn key<'a>(&self, page: &'a [u8]) -> &'a [u8] {
        page::slice(page, self.key[0].into(), self.key[1].into())
    }

    #[inline(always)]
    pub fn record<'a>(&self, page: &'a [u8]) -> (&'a [u8], Value<'a>) {
        let bytes = page::slice(page, self.value[0].into(), self.value[1].into());
        (
            self.key(page),
            Value {
                kind: self.kind,
                bytes,
            },
        )
    }
}

/// A view of a dense or a slotted leaf.
#[derive(Clone, Copy)]
pub(crate) struct Plain<'a> {
    pub page: &'a [u8],
    pub layout: Layout,
}

impl<'a> Plain<'a> {
    pub fn new(page: &'a [u8]) -> Self {
        Self {
            page,
            layout: Layout::of(page),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.layout.count
    }

    #[inline]
    pub fn key(&self, index: usize) -> &'a [u8] {
        self.record(index).0
    }

    pub fn last_key(&self) -> &'a [u8] {
        self.key(self.len().saturating_sub(1))
    }

    #[inline(always)]
    pub fn record(&self, index: usize) -> (&'a [u8], Value<'a>) {
        self.layout.spans(self.page, index).record(self.page)
    }

    /// The bytes of the body that records and their slots take.
    pub fn used_bytes(&self) -> usize {
        let Layout {
            count,
            key_len,
            value_len,
            ..
        } = self.layout;
        if self.layout.dense {
            return count * (key_len + value_len);
        }
        let end = page::size_at(self.page, self.layout.array_at + count * SLOT_BYTES) & OFFSET_MASK;
        end.saturating_sub(HEADER_BYTES + SLOT_BYTES)
    }

    /// The index and the kind of each record that is not a value in the leaf. The first operand of
    /// a dense leaf stands for all.
    pub fn odd_kinds(&self) -> impl Iterator<Item = (usize, Kind)> {
        let slotted = if self.layout.dense { 0 } else { self.len() };
        let slots = page::slice(self.page, self.layout.array_at, slotted * SLOT_BYTES);
        let slots = slots.as_chunks::<SLOT_BYTES>().0.iter();
        (slots.map(|slot| Kind::from_bits(page::size_at(slot, 0) >> KIND_SHIFT)))
            .enumerate()
            .chain([(0, self.layout.kind)])
            .filter(|(_, kind)| *kind != Kind::Inline)
    }

    /// Whether the keys ascend, and agree with what a search relies on.
    pub fn is_ordered(&self) -> bool {
        let shared = page::size_at(self.page, SHARED_AT);
        let head_at = |index| head(self.key(index).get(shared..).unwrap_or_default());
        let mut before = head_at(0);
        let ascends = (1..self.len()).all(|index| {
            let head = head_at(index);
            let before = std::mem::replace(&mut before, head);
            let shares = shared == 0 || common_prefix_len(self.key(0), self.key(index)) >= shared;
            shares && (before < head || self.key(index - 1) < self.key(index))
        });
        let stored = |index| page::array(self.page, HEADER_BYTES + index * HEAD_BYTES);
        let head_is_stored =
            |index| u32::from_be_bytes(stored(index)) == (head_at(index) >> 32) as u32;
        ascends
            && shared <= self.key(0).len()
            && match self.layout.dense {
                true => shared <= self.layout.key_len.saturating_sub(8),
                false => (0..self.len()).all(head_is_stored),
            }
    }

    /// Whether every record suits its kind, and lies within the page and the limits.
    pub fn is_sound(&self) -> bool {
        let Layout {
            count,
            key_len,
            value_len,
            array_at,
            ..
        } = self.layout;
        match page::u8_at(self.page, FORM_AT) {
            DENSE => {
                let fits = count <= dense_capacity(key_len, value_len);
                fits && key_len + value_len > 0 && is_within_limits(key_len, value_len)
            }
            SLOTTED => {
                let slot = |index| page::size_at(self.page, array_at + index * SLOT_BYTES);
                let start = |index| slot(index) & OFFSET_MASK;
                let sound_record = |index| {
                    let (key, value) = self.record(index);
                    let whole = start(index) + key.len() + value.bytes.len() == start(index + 1);
                    whole
                        && value.kind.allows(value.bytes.len())
                        && is_within_limits(key.len(), value.bytes.len())
                };
                page::u32_at(self.page, KEY_LEN_AT) == 0
                    && start(0) == self.layout.first_key_at()
                    && self.used_bytes() <= SLOTTED_BYTES
                    && (0..count).all(sound_record)
            }
            _ => false,
        }
    }
}
