//! Rebuilding the records of a packed leaf, one after another.
//!
//! Whatever a page holds, the records that come out keep within the limits, so that any leaf can
//! take them. `verify` tells whether one had to be cut for that.

use super::entry::{Entries, Entry, Part};
use super::{Packed, SLACK_BYTES};
use crate::key::MAX_KEY_BYTES;
use crate::leaf::{Kind, MAX_RECORD_BYTES, Record, Value};
use crate::page::{self, PAGE_BYTES};
use crate::search::{prefetch, prefetch_line};

/// What the buffer starts with: enough for most records, and small for an allocator.
const FIRST_BYTES: usize = 1024;
/// The key's room grows by so much at a time.
const KEY_ROOM_STEP: usize = 384;

/// A position in a packed leaf, and the record there. Every call must be given the same page,
/// until [`Self::forget`].
#[derive(Default)]
pub(crate) struct Unpacker {
    /// The key, and behind the key's room the value that was decoded last.
    buffer: Vec<u8>,
    key_room: usize,
    key_len: usize,
    decoded: Decoded,
    kind: Kind,
    /// In the buffer if it is coded, and else in the page.
    value: Part,
    /// The records that `entries` has yet to give in its group. The key is the one before them.
    ahead: std::ops::Range<usize>,
    entries: Entries,
    group: usize,
    trail: Trail,
}

/// Neighbours often repeat one value, which is then decoded once. The default is the empty value.
#[derive(Default)]
struct Decoded {
    /// The offset and length of its codes.
    codes: (usize, usize),
    len: usize,
}

/// The records of a group up to some point, for a reader that goes backward.
#[derive(Default)]
struct Trail {
    keys: Vec<u8>,
    /// Each record's index, where its key starts, and its entry.
    records: Vec<(usize, usize, Entry)>,
}

impl Unpacker {
    /// Readies it for another leaf.
    pub fn forget(&mut self) {
        self.ahead = 0..0;
        self.trail.records.clear();
        self.decoded = Decoded::default();
    }

    /// Moves to a record. The one after the last costs least.
    #[inline(never)]
    pub fn go_to(&mut self, page: &[u8], index: usize) {
        // A length that the compiler knows frees a register, and spares several checks.
        let Some(page) = page.first_chunk::<PAGE_BYTES>() else {
            return;
        };
        if index != self.ahead.start || self.ahead.is_empty() {
            self.stand_before(page, index);
        }
        let entry = self.next_key(page);
        // A reader seldom stays long enough for the processor to notice these two streams.
        prefetch_line(page, self.entries.at + 128);
        prefetch_line(page, self.entries.value_at + 512);
        prefetch_line(page, self.entries.value_at + 576);
        self.take_value(page, &entry);
    }

    /// Moves to a record. The one before the last costs least.
    #[inline(never)]
    pub fn go_back_to(&mut self, page: &[u8], index: usize) {
        if self.trail.records.last().is_none_or(|it| it.0 != index) {
            self.enter_group(page, Packed { page }.group_of(index));
            self.trail.keys.clear();
            self.trail.records.clear();
            for index in self.ahead.start..=index {
                let entry = self.next_key(page);
                let Trail { keys, records } = &mut self.trail;
                records.push((index, keys.len(), entry));
                keys.extend_from_slice(&self.buffer[..self.key_len]);
            }
            self.ahead = 0..0;
        }
        let (_, key_at, entry) = self.trail.records.pop().unwrap_or_default();
        let key = &self.trail.keys[key_at..];
        self.key_len = key.len();
        self.buffer[..key.len()].copy_from_slice(key);
        self.trail.keys.truncate(key_at);
        self.take_value(page, &entry);
    }

    /// Stands on a copy of a record that lies in no page.
    #[inline]
    pub fn hold(&mut self, (key, value): Record<'_>) {
        self.key_room = 0;
        self.buffer.clear();
        self.buffer.reserve(key.len() + value.bytes.len());
        self.buffer.extend_from_slice(key);
        self.buffer.extend_from_slice(value.bytes);
        (self.key_len, self.kind) = (key.len(), value.kind);
        (self.value.at, self.value.len) = (key.len(), value.bytes.len());
        self.value.is_coded = true;
    }

    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        page::slice(&self.buffer, 0, self.key_len)
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    #[inline(always)]
    pub fn record<'a>(&'a self, page: &'a [u8]) -> Record<'a> {
        let (kind, value) = (self.kind, self.value);
        let bytes = value.stored(if value.is_coded { &self.buffer } else { page });
        (self.key(), Value { kind, bytes })
    }

    #[inline(never)]
    fn stand_before(&mut self, page: &[u8], index: usize) {
        let leaf = Packed { page };
        if self.ahead == (index..index) && index > 0 {
            // The last key lies between the two fences, so it has all that they share.
            self.group += 1;
            let (group, next) = (leaf.group(self.group), leaf.group(self.group + 1));
            let own = page.get(group.fence_at..next.fence_at).unwrap_or_default();
            self.apply_fence(group.shared, group.fence_at, own.len(), page);
            self.ahead.end = next.first_index;
            return;
        }
        if !self.ahead.contains(&index) {
            self.enter_group(page, leaf.group_of(index));
        }
        while self.ahead.start < index {
            self.next_key(page);
        }
        (0..8).for_each(|line| prefetch_line(page, self.entries.value_at + 64 * line));
    }

    /// Stands before a group's first record, with its fence for the key.
    pub(super) fn enter_group(&mut self, page: &[u8], number: usize) {
        let leaf = Packed { page };
        let (group, next) = (leaf.group(number), leaf.group(number + 1));
        prefetch(page::slice(page, group.entries_at, 192));
        for (group, own) in leaf.fences().take(number + 1) {
            self.apply_fence(group.shared, group.fence_at, own.len(), page);
        }
        self.group = number;
        self.ahead = group.first_index..next.first_index;
        self.entries = leaf.entries_from(&group);
    }

    #[inline(always)]
    fn apply_fence(&mut self, shared: usize, at: usize, len: usize, page: &[u8]) {
        let plain = Part::default();
        self.replace_suffix(page, shared, &Part { at, len, ..plain });
    }

    /// Rebuilds the next key, and leaves its value alone.
    #[inline(always)]
    pub(super) fn next_key(&mut self, page: &[u8]) -> Entry {
        let entry = self.entries.next(page);
        self.ahead.start += 1;
        self.replace_suffix(page, entry.shared, &entry.suffix);
        entry
    }

    #[inline(always)]
    fn replace_suffix(&mut self, page: &[u8], shared: usize, suffix: &Part) {
        let shared = shared.min(self.key_len);
        if self.key_room < shared + suffix.room_bytes() {
            self.widen_key_room(shared + suffix.room_bytes());
        }
        let out = &mut self.buffer[shared..self.key_room];
        let len = if suffix.is_coded {
            suffix.decode(page, out)
        } else if suffix.len <= SLACK_BYTES {
            page::put(out, 0, page::array::<SLACK_BYTES>(page, suffix.at));
            suffix.len
        } else {
            let stored = suffix.stored(page);
            out[..stored.len()].copy_from_slice(stored);
            stored.len()
        };
        self.key_len = (shared + len).min(MAX_KEY_BYTES);
    }

    #[inline(always)]
    fn take_value(&mut self, page: &[u8], entry: &Entry) {
        let mut value = entry.value;
        if value.is_coded {
            if self.decoded.codes != (value.at, value.len) {
                self.decode(page, &value);
            }
            (value.at, value.len) = (self.key_room, self.decoded.len);
        }
        value.len = value.len.min(MAX_RECORD_BYTES - self.key_len);
        (self.kind, self.value) = (entry.kind, value);
    }

    #[inline(always)]
    fn decode(&mut self, page: &[u8], value: &Part) {
        if self.buffer.len() < self.key_room + value.room_bytes() {
            self.grow(self.key_room + value.room_bytes());
        }
        self.decoded = Decoded {
            codes: (value.at, value.len),
            len: value.decode(page, &mut self.buffer[self.key_room..]),
        };
    }

    #[cold]
    fn widen_key_room(&mut self, bytes: usize) {
        self.key_room = bytes.next_multiple_of(KEY_ROOM_STEP);
        self.decoded = Decoded::default();
        self.grow(self.key_room);
    }

    #[cold]
    fn grow(&mut self, bytes: usize) {
        self.buffer.resize(bytes.max(FIRST_BYTES), 0);
    }
}
