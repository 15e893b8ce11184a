//! A buffer of records in the order in which they arrived.

use pbtree_btree::{Extent, Kind, Value, copy_field, prefetch};

use super::arena::Arena;
use super::sort::{self, Entry};
use crate::Result;
use crate::partition::Combine;

/// The key's length, the value's kind, and the value's length.
const HEADER_BYTES: usize = 4;
const KIND_SHIFT: u32 = 14;
const KIND_BITS: u32 = 3 << KIND_SHIFT;
/// Without the kind.
const WORDS_HEADER: u32 = 8 | 8 << 16;

#[derive(Default)]
pub(crate) struct Batch {
    arena: Arena,
    /// Whether it has touched more memory than its writer may now keep.
    pub(super) is_oversized: bool,
    /// The table's rule for combining, if any record is an operand.
    pub(super) rule: Option<Combine>,
    bytes: usize,
    records: usize,
    /// Whether any record is not a pair of words.
    has_other_shapes: bool,
    /// Where large records are sorted. Once an earlier sort has made room here, each record's entry
    /// is noted as it comes, while its key is in the cache.
    entries: Vec<Entry>,
    /// How many records there were at the last sort in `entries`.
    sorted_records: usize,
}

/// The bytes of a batch. A record is named by its offset.
///
/// With `WORDS`, every key and value has eight bytes. That is the commonest shape of small records,
/// whose sorting is otherwise mostly a matter of looking at lengths.
#[derive(Clone, Copy)]
pub(super) struct Records<'a, const WORDS: bool = false>(pub &'a [u8]);

impl Batch {
    #[inline]
    pub(super) fn record_bytes(key: &[u8], value: Value<'_>) -> usize {
        HEADER_BYTES + key.len() + value.bytes.len()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.records
    }

    pub fn is_empty(&self) -> bool {
        self.records == 0
    }

    /// Whether its records have yet to be [collapsed](super::Spiller::collapse).
    pub fn has_operands(&self) -> bool {
        self.rule.is_some()
    }

    pub fn clear(&mut self) {
        self.rule = None;
        (self.bytes, self.records, self.has_other_shapes) = (0, 0, false);
        self.entries.clear();
        self.sorted_records = 0;
    }

    /// Adds a record, for which the arena has room.
    #[inline(always)]
    pub(super) fn push(&mut self, key: &[u8], value: Value<'_>) {
        let record = &mut self.arena.bytes_mut()[self.bytes..][..Self::record_bytes(key, value)];
        let header =
            key.len() as u32 | (value.kind as u32) << KIND_SHIFT | (value.bytes.len() as u32) << 16;
        let (header_bytes, fields) = record.split_at_mut(HEADER_BYTES);
        header_bytes.copy_from_slice(&header.to_le_bytes());
        let (key_bytes, value_bytes) = fields.split_at_mut(key.len());
        copy_field(key_bytes, key);
        copy_field(value_bytes, value.bytes);
        if self.entries.len() < self.entries.capacity() {
            self.entries.push(sort::entry(key, 0, self.bytes));
        }
        self.bytes += record.len();
        self.records += 1;
        self.has_other_shapes |= header & !KIND_BITS != WORDS_HEADER;
    }

    /// Changes the reference of the record that ends at `end`.
    pub(super) fn change_extent(&mut self, end: usize, change: impl FnOnce(Extent) -> Extent) {
        let bytes = &mut self.arena.bytes_mut()[end - Extent::BYTES..end];
        bytes.copy_from_slice(&change(Extent::decode(bytes)).encode());
    }

    pub(super) fn records(&self) -> Records<'_> {
        Records(&self.arena.bytes()[..self.bytes])
    }

    pub(super) fn as_words(&self) -> Option<Records<'_, true>> {
        (!self.has_other_shapes).then(|| Records(self.records().0))
    }

    /// The newest value of a key, by looking at every record.
    pub fn find(&self, key: &[u8]) -> Option<Value<'_>> {
        let records = self.records();
        records
            .offsets()
            .map(|at| records.get(at))
            .filter(|record| record.0 == key)
            .last()
            .map(|it| it.1)
    }

    /// The newest record of each key, in order. For small batches.
    pub fn sorted(&self) -> Vec<(&[u8], Value<'_>)> {
        let mut space = vec![0; 2 * self.records];
        self.records()
            .pick(sort::sort(self.records(), &mut space, 1))
            .collect()
    }

    /// Sorts a full batch, if its records are so large that the entries of two such batches take
    /// no more than the space to sort one. Otherwise it gives their memory back.
    pub(super) fn sort_if_large(&mut self, threads: usize) {
        const LEAST_RECORD_BYTES: usize = 96;
        if self.sorted_records == self.records {
            return;
        }
        let are_noted = self.sorted_records == 0 && self.entries.len() == self.records;
        let more_words = (2 * self.records).saturating_sub(self.entries.len());
        if self.bytes < self.records * LEAST_RECORD_BYTES
            || self.entries.try_reserve_exact(more_words).is_err()
        {
            self.entries = Vec::new();
            return;
        }
        self.entries.resize(2 * self.records, 0);
        let records = Records(&self.arena.bytes()[..self.bytes]);
        match are_noted {
            true => sort::sort_entries(records, &mut self.entries, threads),
            false => sort::sort(records, &mut self.entries, threads),
        };
        self.sorted_records = self.records;
    }

    /// What [`Self::sort_if_large`] has left.
    pub(super) fn order(&self) -> Option<&[Entry]> {
        (self.sorted_records == self.records).then(|| &self.entries[..self.records])
    }

    pub(super) fn reserve(&mut self, bytes: usize, most_bytes: usize) -> Result<()> {
        self.arena.reserve(bytes, self.bytes, most_bytes)
    }
}

impl<'a, const WORDS: bool> Records<'a, WORDS> {
    #[inline(always)]
    fn decode_header(header: [u8; HEADER_BYTES]) -> (usize, Kind, usize) {
        let header = u32::from_le_bytes(header) as usize;
        let lengths = if WORDS { WORDS_HEADER as usize } else { header };
        let key_len = lengths & ((1 << KIND_SHIFT) - 1);
        (
            key_len,
            Kind::from_bits(header >> KIND_SHIFT),
            lengths >> 16,
        )
    }

    #[inline(always)]
    pub fn get(self, offset: usize) -> (&'a [u8], Value<'a>) {
        let (header, fields) = self.0[offset..]
            .split_first_chunk()
            .unwrap_or((&[0; HEADER_BYTES], &[]));
        let (key_len, kind, value_len) = Self::decode_header(*header);
        let (key, rest) = fields.split_at(key_len);
        let bytes = &rest[..value_len];
        (key, Value { kind, bytes })
    }

    #[inline(always)]
    pub fn key(self, offset: usize) -> &'a [u8] {
        self.get(offset).0
    }

    #[inline]
    pub fn offsets(self) -> impl Iterator<Item = usize> {
        const AHEAD_BYTES: usize = 2048;
        let mut next = 0;
        std::iter::from_fn(move || {
            let offset = Some(next).filter(|&offset| offset < self.0.len())?;
            let (key, value) = self.get(offset);
            next += Batch::record_bytes(key, value);
            // Each offset depends on the one before, so every miss would be waited for in full.
            prefetch(
                self.0
                    .get(offset + AHEAD_BYTES..next + AHEAD_BYTES)
                    .unwrap_or_default(),
            );
            Some(offset)
        })
    }

    /// Each record's key, and all its bytes.
    #[inline(always)]
    pub fn for_each(self, mut visit: impl FnMut(&'a [u8], &'a [u8])) {
        let mut rest = self.0;
        while let Some(&header) = rest.first_chunk() {
            let (key_len, _, value_len) = Self::decode_header(header);
            let key_end = HEADER_BYTES + key_len;
            let record;
            (record, rest) = rest.split_at(key_end + value_len);
            visit(&record[HEADER_BYTES..key_end], record);
        }
    }

    /// The records that sorted entries name, which are in the cache already.
    #[inline]
    pub fn pick(self, entries: &[Entry]) -> impl Iterator<Item = (&'a [u8], Value<'a>)> {
        entries
            .iter()
            .filter_map(move |&entry| Some(self.get(sort::offset_if_live(entry)?)))
    }

    /// Asks for `len` bytes from `skip` bytes into a record's key.
    #[inline(always)]
    pub fn prefetch(self, offset: usize, skip: usize, len: usize) {
        prefetch(self.0.get(offset..offset + 1).unwrap_or_default());
        let start = offset + HEADER_BYTES + skip;
        prefetch(self.0.get(start..start + len).unwrap_or_default());
    }

    /// The records that sorted entries name, with their cache misses overlapped.
    #[inline]
    pub fn visit(self, entries: &[Entry]) -> impl Iterator<Item = (&'a [u8], Value<'a>)> {
        const AHEAD: usize = 16;
        let (mut rest, mut last_bytes) = (entries, 1);
        std::iter::from_fn(
            #[inline(always)]
            move || loop {
                if let Some(coming) = rest.get(AHEAD).and_then(|&it| sort::offset_if_live(it)) {
                    let bytes = self.0.get(coming..coming + last_bytes);
                    prefetch(bytes.unwrap_or_default());
                }
                if let Some(offset) = sort::offset_if_live(*rest.split_off_first()?) {
                    let (key, value) = self.get(offset);
                    last_bytes = Batch::record_bytes(key, value).min(256);
                    return Some((key, value));
                }
            },
        )
    }
}
