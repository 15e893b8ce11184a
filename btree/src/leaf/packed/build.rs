//! Writing a packed leaf, one ascending record at a time.

use std::sync::Arc;

use super::entry::{Coding, Entry, Part};
use super::{
    END, Encoder, FORM, GROUP_COUNT_AT, Group, NO_KEY_LEN, PLAIN_SUFFIXES, Packed, SYMBOL_BYTES_AT,
    Suffixes,
};
use crate::key::common_prefix_len;
use crate::leaf::training::Recent;
use crate::leaf::{KEY_LEN_AT, Kind, VALUE_LEN_AT, Value};
use crate::page::{self, COUNT_AT, FORM_AT, HEADER_BYTES, OWNER_AT, PAGE_BYTES};

/// A search reads half a group and half the fences. Small records make longer groups, so that the
/// fences stay few.
const GROUP_RECORDS: usize = 16;
pub(super) const MOST_GROUP_RECORDS: usize = 48;
const LEAST_GROUP_BYTES: usize = 320;
/// Bounds the work of rewriting one leaf.
const MOST_PLAIN_BYTES: usize = 16 * PAGE_BYTES;
const SEEN_BITS: u32 = 10;

/// Gathers each part of a leaf apart. Until the leaf is finished, offsets count from their part.
#[derive(Default)]
pub(crate) struct PackedBuilder {
    encoder: Option<Arc<Encoder>>,
    pub(in crate::leaf) recent: Recent,
    groups: Vec<Group>,
    fences: Vec<u8>,
    entries: Vec<u8>,
    values: Vec<u8>,
    count: usize,
    last_key: Vec<u8>,
    last_fence: Vec<u8>,
    /// Keys and values, as they were given.
    plain_bytes: usize,
    /// What is not stored of them.
    saved_bytes: isize,
    /// The offset and the length of an earlier value, by its hash. Empty if none may repeat.
    seen: Vec<[u16; 2]>,
    /// Where entries hold the offset of a value.
    repeats: Vec<usize>,
    /// One record's codes, and where its two parts end.
    codes: Vec<u8>,
    code_ends: Vec<u64>,
    page: Vec<u8>,
}

impl PackedBuilder {
    /// Starts a leaf. With an encoder, it also stores equal values once.
    pub fn start(&mut self, encoder: Option<Arc<Encoder>>) {
        let Self {
            fences,
            entries,
            values,
            last_key,
            last_fence,
            ..
        } = self;
        for bytes in [fences, entries, values, last_key, last_fence] {
            bytes.clear();
        }
        self.groups.clear();
        self.repeats.clear();
        self.seen.clear();
        if encoder.is_some() {
            self.seen.resize(1 << SEEN_BITS, [0, 0]);
        }
        (self.count, self.plain_bytes, self.saved_bytes) = (0, 0, 0);
        self.encoder = encoder;
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn plain_bytes(&self) -> usize {
        self.plain_bytes
    }

    /// The bytes of keys and values that it has had no need to store.
    pub fn saved_bytes(&self) -> usize {
        self.saved_bytes.max(0) as usize
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.table().len()
            + (self.groups.len() + 1) * Group::BYTES
            + self.fences.len()
            + self.entries.len()
            + self.values.len()
    }

    #[inline]
    fn table(&self) -> &[u8] {
        self.encoder.as_ref().map_or(&[], |it| it.table())
    }

    #[inline]
    fn coding(&self) -> Coding {
        Coding {
            suffixes: (self.encoder.as_ref()).map_or_else(Suffixes::default, |it| it.suffixes),
            values: self.encoder.is_some(),
        }
    }

    /// Adds a record if there is room, which an empty leaf always has. After a refusal, the leaf
    /// takes no other record.
    #[inline]
    pub fn push(&mut self, key: &[u8], value: Value<'_>) -> bool {
        let before = (self.groups.len(), self.here(), self.repeats.len());
        let mut shared = common_prefix_len(&self.last_key, key);
        if self.is_group_full() {
            shared = self.start_group(key, shared);
        }
        let stored_bytes = match self.encoder.is_some() {
            true => self.add_coded(shared, &key[shared..], value),
            false => self.add_plain(shared, &key[shared..], value),
        };
        if HEADER_BYTES + self.used_bytes() > END || self.plain_bytes > MOST_PLAIN_BYTES {
            self.groups.truncate(before.0);
            self.fences.truncate(before.1.fence_at);
            self.entries.truncate(before.1.entries_at);
            self.values.truncate(before.1.values_at);
            self.repeats.truncate(before.2);
            return false;
        }
        self.last_key.clear();
        self.last_key.extend_from_slice(key);
        self.count += 1;
        self.plain_bytes += key.len() + value.bytes.len();
        self.saved_bytes += (key.len() + value.bytes.len()) as isize - stored_bytes as isize;
        true
    }

    #[inline(always)]
    fn here(&self) -> Group {
        Group {
            first_index: self.count,
            shared: 0,
            fence_at: self.fences.len(),
            entries_at: self.entries.len(),
            values_at: self.values.len(),
        }
    }

    #[inline(always)]
    fn is_group_full(&self) -> bool {
        self.groups.last().is_none_or(|group| {
            let records = self.count - group.first_index;
            let bytes = self.entries.len() + self.values.len() - group.entries_at - group.values_at;
            records >= GROUP_RECORDS
                && (bytes >= LEAST_GROUP_BYTES || records >= MOST_GROUP_RECORDS)
        })
    }

    /// Starts a group at a key that has `shared` bytes of the last. Returns the fence's length.
    #[inline(never)]
    fn start_group(&mut self, key: &[u8], shared: usize) -> usize {
        // The first fence is empty, so that every key has a group.
        let fence = &key[..if self.count == 0 {
            0
        } else {
            key.len().min(shared + 1)
        }];
        let shared = common_prefix_len(&self.last_fence, fence);
        self.groups.push(Group {
            shared,
            ..self.here()
        });
        self.fences.extend_from_slice(&fence[shared..]);
        fence.clone_into(&mut self.last_fence);
        fence.len()
    }

    /// Returns the bytes that it stores of the key and the value.
    #[inline(always)]
    fn add_plain(&mut self, shared: usize, suffix: &[u8], value: Value<'_>) -> usize {
        let mut entry = Entry::default();
        (entry.shared, entry.suffix.len) = (shared, suffix.len());
        (entry.kind, entry.value.len) = (value.kind, value.bytes.len());
        entry.write_head(Coding::default(), &mut self.entries);
        self.entries.extend_from_slice(suffix);
        self.values.extend_from_slice(value.bytes);
        suffix.len() + value.bytes.len()
    }

    /// As [`Self::add_plain`], with each part coded unless that makes it longer.
    #[inline(never)]
    fn add_coded(&mut self, shared: usize, suffix: &[u8], value: Value<'_>) -> usize {
        self.codes.clear();
        self.code_ends.clear();
        let is_codable = matches!(value.kind, Kind::Inline | Kind::Operand);
        let (parts, coding) = ([suffix, value.codable_bytes()], self.coding());
        self.recent.offer(parts);
        let (head, tail) = coding.suffixes.split(suffix);
        if let Some(encoder) = &self.encoder {
            encoder.encode(&[parts[1], head], &mut self.codes, &mut self.code_ends);
        }
        self.codes.extend_from_slice(tail);
        let (value_codes, suffix_codes) = self.codes.split_at(self.code_ends[0] as usize);
        let (suffix, suffix_part) =
            shorter(suffix, coding.suffixes.are_coded.then_some(suffix_codes));
        let (stored, value_part) = shorter(value.bytes, is_codable.then_some(value_codes));

        let mut entry = Entry {
            shared,
            suffix: suffix_part,
            kind: value.kind,
            value: value_part,
            repeats: false,
        };
        if stored.len() > Entry::REPEAT_COST_BYTES {
            let seen = &mut self.seen[(hash(stored) >> (64 - SEEN_BITS)) as usize];
            let [at, len] = seen.map(usize::from);
            entry.repeats = page::slice(&self.values, at, len) == stored;
            entry.value.at = at;
            if !entry.repeats {
                *seen = [self.values.len() as u16, stored.len() as u16];
            }
        }
        entry.write_head(coding, &mut self.entries);
        if entry.repeats {
            (self.repeats).push(self.entries.len() - Entry::REPEAT_COST_BYTES);
        } else {
            self.values.extend_from_slice(stored);
        }
        self.entries.extend_from_slice(suffix);
        suffix.len() + if entry.repeats { 0 } else { stored.len() }
    }

    /// Lays out the leaf, which must not be empty.
    pub fn finish(&mut self, owner: u64) {
        let mut page = std::mem::take(&mut self.page);
        page.clear();
        page.reserve_exact(PAGE_BYTES);
        page.resize(HEADER_BYTES, 0);
        page.extend_from_slice(self.table());
        let fences_at = page.len() + (self.groups.len() + 1) * Group::BYTES;
        let entries_at = fences_at + self.fences.len();
        let values_at = entries_at + self.entries.len();
        for mut group in self.groups.iter().copied().chain([self.here()]) {
            group.fence_at += fences_at;
            group.entries_at += entries_at;
            group.values_at += values_at;
            page.extend_from_slice(&group.encode());
        }
        for part in [&self.fences, &self.entries, &self.values] {
            page.extend_from_slice(part);
        }
        page.resize(PAGE_BYTES, 0);
        for &at in &self.repeats {
            let value_at = values_at + page::size_at(&self.entries, at);
            page::put_size(&mut page, entries_at + at, value_at);
        }
        page[FORM_AT] = FORM;
        page::put_size(&mut page, COUNT_AT, self.count);
        page::put_size(&mut page, KEY_LEN_AT, NO_KEY_LEN.into());
        page::put_size(&mut page, VALUE_LEN_AT, entries_at);
        page::put_size(&mut page, GROUP_COUNT_AT, self.groups.len());
        let Coding { suffixes, values } = self.coding();
        let flag = if values && !suffixes.are_coded {
            PLAIN_SUFFIXES
        } else {
            0
        };
        page::put_size(&mut page, SYMBOL_BYTES_AT, self.table().len() | flag);
        page::put(&mut page, OWNER_AT, owner.to_le_bytes());
        self.page = page;
    }

    /// The leaf that was last finished.
    pub fn finished(&self) -> Packed<'_> {
        Packed { page: &self.page }
    }
}

/// The bytes to store for a part.
#[inline(always)]
fn shorter<'a>(plain: &'a [u8], codes: Option<&'a [u8]>) -> (&'a [u8], Part) {
    let codes = codes.filter(|codes| codes.len() <= plain.len() + Entry::LONG_COST_BYTES);
    let stored = codes.unwrap_or(plain);
    let part = Part {
        len: stored.len(),
        is_coded: codes.is_some(),
        ..Part::default()
    };
    (stored, part)
}

/// Looks at the start, the middle and the end. A collision only misses a repeat.
#[inline(always)]
fn hash(bytes: &[u8]) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let last_at = bytes.len().saturating_sub(8);
    let words = [0, last_at / 2, last_at].map(|at| crate::key::head(&bytes[at..]));
    (words.iter()).fold(bytes.len() as u64, |hash, word| {
        (hash.rotate_left(29) ^ word).wrapping_mul(ODD)
    })
}
