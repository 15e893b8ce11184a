//! Copying a leaf with one record changed. This is the path of a small commit, so it moves whole
//! arrays, and looks at no other record.

use std::ops::Range;

use super::{
    HEAD_BYTES, KIND_SHIFT, Layout, OFFSET_MASK, Plain, SHARED_AT, SLOT_BYTES, SLOTTED_BYTES,
    Value, dense_capacity,
};
use crate::key::{common_prefix_len, head};
use crate::leaf::Record;
use crate::page::{self, COUNT_AT, HEADER_BYTES};

impl Plain<'_> {
    /// A copy in which `new` takes the place of the records at `old`, without the page's unused end.
    /// There is none if the leaf would have to split or change its form.
    pub fn amended(&self, old: Range<usize>, new: Option<Record<'_>>) -> Option<Vec<u8>> {
        let count = self.len() - old.len() + usize::from(new.is_some());
        let fits_here = self.shared() == 0
            || new.is_none_or(|(key, _)| common_prefix_len(key, self.key(0)) >= self.shared());
        let mut page = match self.layout.dense {
            _ if !fits_here => None,
            true => self.amended_dense(old, new, count),
            false => self.amended_slotted(old, new, count),
        }?;
        page::put_size(&mut page, COUNT_AT, count);
        Some(page)
    }

    fn amended_dense(
        &self,
        old: Range<usize>,
        new: Option<Record<'_>>,
        count: usize,
    ) -> Option<Vec<u8>> {
        let Layout {
            key_len,
            value_len,
            array_at,
            ..
        } = self.layout;
        let is_dense = |(key, value): Record<'_>| {
            (key.len(), value.bytes.len(), value.kind) == (key_len, value_len, self.layout.kind)
        };
        if !new.is_none_or(is_dense) || count > dense_capacity(key_len, value_len) {
            return None;
        }
        let (key, value) = new.unwrap_or((&[], Value::MARKER));
        let mut page = self.header_with_room(array_at + count * value_len);
        self.copy_array(&mut page, HEADER_BYTES, key_len, &old, key);
        page.resize(array_at, 0);
        self.copy_array(&mut page, array_at, value_len, &old, value.bytes);
        Some(page)
    }

    fn amended_slotted(
        &self,
        old: Range<usize>,
        new: Option<Record<'_>>,
        count: usize,
    ) -> Option<Vec<u8>> {
        let slot_at = |index| self.layout.array_at + index * SLOT_BYTES;
        let start_of = |index| page::size_at(self.page, slot_at(index)) & OFFSET_MASK;
        let before = self.page.get(start_of(0)..start_of(old.start))?;
        let after = self.page.get(start_of(old.end)..start_of(self.len()))?;
        let (key, value) = new.unwrap_or((&[], Value::MARKER));
        let new_at = Layout::slotted(count).first_key_at() + before.len();
        let after_at = new_at + key.len() + value.bytes.len();
        if after_at + after.len() > HEADER_BYTES + SLOT_BYTES + SLOTTED_BYTES {
            return None;
        }

        let mut page = self.header_with_room(after_at + after.len());
        let head = head(key.get(self.shared()..).unwrap_or_default()).to_be_bytes();
        let head = &head[..new.map_or(0, |_| HEAD_BYTES)];
        self.copy_array(&mut page, HEADER_BYTES, HEAD_BYTES, &old, head);

        let copy_slots = |page: &mut Vec<u8>, slots: Range<usize>, from: usize, to: usize| {
            let start = page.len();
            page.extend(page::slice(
                self.page,
                slot_at(slots.start),
                slots.len() * SLOT_BYTES,
            ));
            let shift = (to as u32).wrapping_sub(from as u32);
            for slot in page[start..].as_chunks_mut::<SLOT_BYTES>().0 {
                *slot = u32::from_le_bytes(*slot).wrapping_add(shift).to_le_bytes();
            }
        };
        copy_slots(&mut page, 0..old.start, start_of(old.start), new_at);
        if new.is_some() {
            let slot = new_at as u32 | (value.kind as u32) << KIND_SHIFT | (key.len() as u32) << 16;
            page.extend(slot.to_le_bytes());
        }
        let with_end = old.end..self.len() + 1;
        copy_slots(&mut page, with_end, start_of(old.end), after_at);

        for part in [before, key, value.bytes, after] {
            page.extend_from_slice(part);
        }
        Some(page)
    }

    fn shared(&self) -> usize {
        page::size_at(self.page, SHARED_AT)
    }

    fn header_with_room(&self, bytes: usize) -> Vec<u8> {
        let mut page = Vec::with_capacity(bytes);
        page.extend(page::array::<HEADER_BYTES>(self.page, 0));
        page
    }

    /// Appends the array at `at`, which has an item for each record, with `new` in place of `old`.
    fn copy_array(
        &self,
        to: &mut Vec<u8>,
        at: usize,
        width: usize,
        old: &Range<usize>,
        new: &[u8],
    ) {
        let part = |from: usize, end: usize| {
            page::slice(self.page, at + from * width, (end - from) * width)
        };
        for part in [part(0, old.start), new, part(old.end, self.len())] {
            to.extend_from_slice(part);
        }
    }
}
