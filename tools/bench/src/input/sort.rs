//! The parallel in-memory sort of the sort+LMDB route.
//!
//! It compares integers only. Keys that tie on eight bytes are sorted again on the next eight:
//!
//! ```text
//! https://|kobalu.e|xample/b      all three tie on the first word,
//! https://|kobalu.e|xample/a      two tie on the second,
//! https://|daki.exa|mple/c        and only those two need a third
//! ```

use anyhow::Result;
use rayon::prelude::*;

use super::records::{Place, Records};

const WORD_BYTES: usize = 8;
/// Below this, sharing a group between threads costs more than it saves.
const PARALLEL_ENTRIES: usize = 10_000;
/// Few enough records to stay in the cache between being fetched and being used.
const GATHER_RECORDS: usize = 256;

/// Eight bytes of a record's key, and where to find the rest.
#[derive(Clone, Copy)]
pub struct Entry {
    word: u64,
    pub place: Place,
}

/// What the caller knows of its input. Allowing for repeated keys makes the sort slower.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    Unique,
    Repeated,
}

/// Sorts `records` and hands over the last of each key, in key order.
pub fn for_each_sorted(
    records: &Records,
    keys: Keys,
    mut take: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    if records.all_parts_are(WORD_BYTES as u8) {
        // Such records are no bigger than an entry, so they are sorted themselves.
        let mut pairs: Vec<(u64, u64)> = (records.bytes().par_chunks_exact(2 * WORD_BYTES))
            .map(|record| (word_at(record, 0), word_at(record, WORD_BYTES)))
            .collect();
        match keys {
            Keys::Unique => pairs.par_sort_unstable_by_key(|&(key, _)| key),
            Keys::Repeated => {
                pairs.par_sort_by_key(|&(key, _)| key);
                keep_last(&mut pairs, |left, right| left.0 == right.0);
            }
        }
        let mut pairs = pairs.iter();
        return pairs.try_for_each(|(key, value)| take(&key.to_be_bytes(), &value.to_be_bytes()));
    }

    let mut entries = sorted_entries(records);
    if keys == Keys::Repeated {
        let key = |entry: &Entry| records.at(entry.place).0;
        keep_last(&mut entries, |left, right| {
            left.word == right.word && key(left) == key(right)
        });
    }
    // Fetching a batch in a tight loop lets the cache misses overlap.
    let mut batch = Records::default();
    for entries in entries.chunks(GATHER_RECORDS) {
        batch.clear();
        for entry in entries {
            let (key, value) = records.at(entry.place);
            batch.push(key, value);
        }
        batch.iter().try_for_each(|(key, value)| take(key, value))?;
    }
    Ok(())
}

/// Keeps the last of each group of neighbours that are the `same`.
fn keep_last<T: Copy>(items: &mut Vec<T>, same: impl Fn(&T, &T) -> bool) {
    items.dedup_by(|later, kept| {
        let is_repeat = same(later, kept);
        if is_repeat {
            *kept = *later;
        }
        is_repeat
    });
}

/// Records with one key stay in the order of their arrival.
pub fn sorted_entries(records: &Records) -> Vec<Entry> {
    let mut entries: Vec<_> = records
        .places()
        .map(|place| Entry { word: 0, place })
        .collect();
    sort_from(0, &mut entries, records);
    entries
}

/// Sorts entries whose keys agree on their first `depth_bytes`.
fn sort_from(depth_bytes: usize, entries: &mut [Entry], records: &Records) {
    let key = |entry: &Entry| records.at(entry.place).0;
    if entries.len() < 2 {
        return;
    }
    if entries.iter().all(|entry| key(entry).len() <= depth_bytes) {
        // These keys differ at most in trailing zeros, which look like padding.
        return entries.sort_unstable_by_key(|entry| (key(entry).len(), entry.place));
    }

    let fetch_word = |entry: &mut Entry| entry.word = word_at(key(entry), depth_bytes);
    let tie = |left: &Entry, right: &Entry| left.word == right.word;
    let break_tie = |group: &mut [Entry]| sort_from(depth_bytes + WORD_BYTES, group, records);
    if entries.len() < PARALLEL_ENTRIES {
        entries.iter_mut().for_each(fetch_word);
        entries.sort_unstable_by_key(|entry| entry.word);
        entries.chunk_by_mut(tie).for_each(break_tie);
    } else {
        entries.par_iter_mut().for_each(fetch_word);
        entries.par_sort_unstable_by_key(|entry| entry.word);
        entries.par_chunk_by_mut(tie).for_each(break_tie);
    }
}

/// The eight bytes at `offset`, padded with zeros, as a number that orders as they do.
#[inline]
fn word_at(bytes: &[u8], offset: usize) -> u64 {
    let rest = bytes.get(offset..).unwrap_or_default();
    u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; WORD_BYTES];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    }))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::input::Shape;

    #[test]
    fn the_last_record_of_a_repeated_key_wins() {
        let pairs: Vec<_> = (0..50_000).map(|at| (at * at % 1_009, at)).collect();
        for shape in [Shape::Narrow, Shape::Wide, Shape::Text] {
            let records = shape.rewrite(&pairs);
            let mut expected = BTreeMap::new();
            expected.extend(records.iter());
            for_each_sorted(&records, Keys::Repeated, |key, value| {
                assert_eq!(Some((key, value)), expected.pop_first());
                Ok(())
            })
            .unwrap();
            assert!(expected.is_empty());
        }
    }

    #[test]
    fn agrees_with_the_standard_sort() {
        let mut zeros = Records::default();
        (0..20)
            .rev()
            .for_each(|length| zeros.push(&vec![0; length], b"value"));
        let shapes = [Shape::Narrow, Shape::Wide, Shape::Text];
        for records in shapes
            .map(|shape| shape.generate(0..50_000))
            .iter()
            .chain([&zeros])
        {
            let mut expected: Vec<_> = records.iter().collect();
            expected.sort();
            let mut expected = expected.into_iter();
            for_each_sorted(records, Keys::Unique, |key, value| {
                assert_eq!(Some((key, value)), expected.next());
                Ok(())
            })
            .unwrap();
            assert_eq!(expected.next(), None);
        }
    }
}
