//! The few bytes that describe one record of a packed leaf.
//!
//! ```text
//! short         shared (1) | suffix length, repeats (1) | value length (1)
//! long    255 | shared, kind (2) | suffix length, coded (2) | value length, repeats, coded (2)
//! ```
//!
//! Then come the offset of the value if it repeats one, and the suffix. A short entry stands for a
//! value in the leaf, whose parts are coded as the leaf's [`Coding`] says.

use super::Suffixes;
use crate::leaf::Kind;
use crate::page;

const LONG: u8 = u8::MAX;
const SHORT_BYTES: usize = 3;
const LONG_BYTES: usize = 7;
const OFFSET_BYTES: usize = 2;

const SHORT_REPEATS: usize = 1 << 7;
const KIND_SHIFT: u32 = 14;
const LEN_MASK: usize = (1 << 14) - 1;
const LONG_REPEATS: usize = 1 << 14;
const CODED: usize = 1 << 15;

/// Which parts of a leaf's short entries are coded.
#[derive(Clone, Copy, Default)]
pub(super) struct Coding {
    pub suffixes: Suffixes,
    pub values: bool,
}

/// Stored bytes of a page.
#[derive(Clone, Copy, Default)]
pub(super) struct Part {
    pub at: usize,
    pub len: usize,
    pub is_coded: bool,
    /// If it is coded, the bytes at its end that are not.
    pub tail_bytes: usize,
}

impl Part {
    #[inline(always)]
    pub fn stored<'a>(&self, page: &'a [u8]) -> &'a [u8] {
        page::slice(page, self.at, self.len)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    /// The bytes that its key shares with the key or the fence before it. No more are shared.
    pub shared: usize,
    pub suffix: Part,
    pub kind: Kind,
    pub value: Part,
    /// Whether the value is an earlier entry's, and so takes no room.
    pub repeats: bool,
}

impl Entry {
    /// What coding a part has to lose before leaving it plain, in a long entry, is better.
    pub const LONG_COST_BYTES: usize = LONG_BYTES - SHORT_BYTES;
    /// What a repeated value costs.
    pub const REPEAT_COST_BYTES: usize = OFFSET_BYTES;

    /// Where the offset of its repeated value is stored.
    pub fn offset_at(&self) -> usize {
        self.suffix.at - OFFSET_BYTES
    }

    /// Appends all but the suffix.
    #[inline(always)]
    pub fn write_head(&self, coding: Coding, to: &mut Vec<u8>) {
        let Self { suffix, value, .. } = *self;
        let flag = |is_set: bool, bit: usize| if is_set { bit } else { 0 };
        let is_short = self.shared < LONG.into()
            && suffix.len < SHORT_REPEATS
            && value.len <= u8::MAX.into()
            && self.kind == Kind::Inline
            && (suffix.is_coded, value.is_coded) == (coding.suffixes.are_coded, coding.values);
        if is_short {
            let second = suffix.len | flag(self.repeats, SHORT_REPEATS);
            to.extend_from_slice(&[self.shared as u8, second as u8, value.len as u8]);
        } else {
            to.push(LONG);
            let fields = [
                self.shared | (self.kind as usize) << KIND_SHIFT,
                suffix.len | flag(suffix.is_coded, CODED),
                value.len | flag(self.repeats, LONG_REPEATS) | flag(value.is_coded, CODED),
            ];
            to.extend(fields.into_iter().flat_map(|it| (it as u16).to_le_bytes()));
        }
        if self.repeats {
            to.extend_from_slice(&(value.at as u16).to_le_bytes());
        }
    }
}

/// A place between two entries.
#[derive(Clone, Copy, Default)]
pub(super) struct Entries {
    pub at: usize,
    /// Where the next value that repeats none lies.
    pub value_at: usize,
    pub coding: Coding,
}

impl Entries {
    #[inline(always)]
    pub fn next(&mut self, page: &[u8]) -> Entry {
        let word = page::u64_at(page, self.at);
        let byte = |number: u32| usize::from((word >> (8 * number)) as u8);
        let pair = |number: u32| usize::from((word >> (8 * number)) as u16);
        let part = |len, is_coded| Part {
            at: 0,
            len,
            is_coded,
            tail_bytes: 0,
        };
        let (mut entry, head_bytes, offset);
        if word as u8 != LONG {
            entry = Entry {
                shared: byte(0),
                suffix: part(byte(1) & !SHORT_REPEATS, self.coding.suffixes.are_coded),
                kind: Kind::Inline,
                value: part(byte(2), self.coding.values),
                repeats: byte(1) & SHORT_REPEATS != 0,
            };
            (head_bytes, offset) = (SHORT_BYTES, pair(3));
        } else {
            entry = Entry {
                shared: pair(1) & LEN_MASK,
                suffix: part(pair(3) & !CODED, pair(3) & CODED != 0),
                kind: Kind::from_bits(pair(1) >> KIND_SHIFT),
                value: part(pair(5) & LEN_MASK, pair(5) & CODED != 0),
                repeats: pair(5) & LONG_REPEATS != 0,
            };
            (head_bytes, offset) = (LONG_BYTES, page::size_at(page, self.at + LONG_BYTES));
        }
        // Which values repeat is beyond prediction.
        let either = |repeated, own| std::hint::select_unpredictable(entry.repeats, repeated, own);
        entry.suffix.at = self.at + head_bytes + either(OFFSET_BYTES, 0);
        entry.suffix.tail_bytes = self.coding.suffixes.tail_bytes;
        entry.value.at = either(offset, self.value_at);
        self.at = entry.suffix.at + entry.suffix.len;
        self.value_at += either(0, entry.value.len);
        entry
    }
}
