//! Radix sorting a batch, four key bytes at a time.
//!
//! Records stay where they are. What moves is one word for each: four bytes of its key, and its
//! offset. Words that tie are loaded again with the next four bytes in which their keys differ.
//!
//! ```text
//! keys                 first round        second round, for the tie
//! 0  "pbtree/b"        "lmdb" 1
//! 1  "lmdb"            "pbtr" 0           "a" 2
//! 2  "pbtree/a"        "pbtr" 2           "b" 0
//! ```
//!
//! Every pass is stable, so of equal keys the newest comes last. The others are marked as older.

use pbtree_btree::{common_prefix_len, compare_after, head_after};

use super::batch::Records;
use crate::work::parallel;
use crate::work::words::sort_if_spread;

/// Four key bytes above an offset.
pub(super) type Entry = u64;

/// Marks an entry whose key the next one has too. No offset is as large.
const OLDER: Entry = 1 << 31;
const HEAD_BYTES: usize = 4;
const DIGIT_BITS: u32 = 11;
/// A larger group does not fit the cache with its scratch space, so it is split first.
const MOST_CACHED: usize = 16 << 10;
/// Up to this size, a split by one byte leaves parts that are quickest to sort.
const MOST_SPLIT_BY_BYTE: usize = 1 << 20;
/// A smaller group is not worth clearing the counts for.
const LEAST_RADIX: usize = 384;
/// How many entries ahead a key is asked for.
const AHEAD: usize = 12;

#[inline]
pub(super) fn is_newest(entry: Entry) -> bool {
    entry & OLDER == 0
}

#[inline]
pub(super) fn offset_if_live(entry: Entry) -> Option<usize> {
    is_newest(entry).then_some(offset(entry))
}

#[inline]
pub(super) fn offset(entry: Entry) -> usize {
    (entry % OLDER) as usize
}

#[inline]
pub(super) fn entry(key: &[u8], depth: usize, offset: usize) -> Entry {
    head_after(key, depth) >> 32 << 32 | offset as u64
}

/// Sorts the records by key. `space` has two words for each, and the result is its first half.
pub(super) fn sort<'s, const WORDS: bool>(
    records: Records<'_, WORDS>,
    space: &'s mut [u64],
    threads: usize,
) -> &'s [Entry] {
    for (slot, offset) in space.iter_mut().zip(records.offsets()) {
        *slot = entry(records.key(offset), 0, offset);
    }
    sort_entries(Records(records.0), space, threads)
}

/// As [`sort`], if the first half of `space` has each record's [`entry`] at depth 0, oldest first.
pub(super) fn sort_entries<'s>(
    records: Records<'_>,
    space: &'s mut [u64],
    threads: usize,
) -> &'s [Entry] {
    let (entries, scratch) = space.split_at_mut(space.len() / 2);
    let key = |entry: &Entry| records.key(offset(*entry));
    if entries.is_sorted_by(|a, b| a >> 32 < b >> 32 || key(a) < key(b)) {
        return entries;
    }
    let most_per_task = if threads > 1 {
        (entries.len() / (4 * threads)).max(MOST_CACHED)
    } else {
        usize::MAX
    };
    let mut large = vec![Group {
        entries: &mut *entries,
        scratch,
        in_scratch: false,
        depth: 0,
        is_loaded: true,
    }];
    let mut tasks = Vec::new();
    while let Some(group) = large.pop() {
        if group.entries.len() > most_per_task {
            group.refine(records, &mut large)
        } else {
            tasks.push(group)
        }
    }
    parallel::map(tasks, threads, |group| {
        let mut groups = vec![group];
        while let Some(group) = groups.pop() {
            group.refine(records, &mut groups);
        }
    });
    entries
}

/// Entries whose keys share their first `depth` bytes.
struct Group<'s> {
    entries: &'s mut [Entry],
    scratch: &'s mut [Entry],
    /// Whether the last pass left them in the scratch space.
    in_scratch: bool,
    depth: usize,
    /// Whether they hold the four key bytes at `depth`.
    is_loaded: bool,
}

impl<'s> Group<'s> {
    /// Sorts the group further, and adds the parts that still need work to `parts`.
    fn refine(mut self, records: Records<'_>, parts: &mut Vec<Self>) {
        if !self.is_loaded {
            match self.first_difference(records) {
                Some(depth) => self.load(records, depth),
                None => {
                    let newest = self.entries.len() - 1;
                    return self.entries[..newest]
                        .iter_mut()
                        .for_each(|it| *it |= OLDER);
                }
            }
        }
        let current = self.sides().0;
        let differing = current
            .iter()
            .fold(0, |bits, entry| bits | entry ^ current[0])
            >> 32;
        let bits = 64 - differing.leading_zeros();
        if bits > 0 && self.entries.len() > MOST_CACHED {
            let split_bits = match self.entries.len() {
                ..=MOST_SPLIT_BY_BYTE => 8,
                _ => DIGIT_BITS,
            };
            return self.split(32 + bits.saturating_sub(split_bits), parts);
        }
        // Entries with equal heads are in the order of their arrival already.
        if bits > 0 {
            self.order_by_heads(differing, bits);
        }
        if std::mem::take(&mut self.in_scratch) {
            self.entries.copy_from_slice(self.scratch);
        }
        self.find_ties(records, parts);
    }

    /// Orders a group that fits the cache. Its heads vary in the `differing` of their lowest `bits`.
    fn order_by_heads(&mut self, differing: u64, bits: u32) {
        let (current, spare) = self.sides();
        if sort_if_spread(current, spare, 32 + bits) {
            return;
        }
        if current.len() < LEAST_RADIX {
            return current.sort_unstable();
        }
        let shifts = (0..bits).step_by(DIGIT_BITS as usize);
        for shift in shifts.filter(|shift| digit(differing, *shift) != 0) {
            self.distribute(32 + shift);
        }
    }

    /// Where the entries are now, and where a pass puts them.
    fn sides(&mut self) -> (&mut [Entry], &mut [Entry]) {
        if self.in_scratch {
            (self.scratch, self.entries)
        } else {
            (self.entries, self.scratch)
        }
    }

    /// The depth at which the keys part, unless they are all one key.
    fn first_difference(&self, records: Records<'_>) -> Option<usize> {
        let suffix = |entry| {
            records
                .key(offset(entry))
                .get(self.depth..)
                .unwrap_or_default()
        };
        let (mut shared, mut longest) = (suffix(self.entries[0]), 0);
        for (index, &entry) in self.entries.iter().enumerate() {
            self.entries
                .get(index + AHEAD)
                .inspect(|&&it| records.prefetch(offset(it), self.depth, 8));
            let suffix = suffix(entry);
            shared = &shared[..common_prefix_len(shared, suffix)];
            longest = longest.max(suffix.len());
            if shared.is_empty() && longest > 0 {
                break;
            }
        }
        (shared.len() < longest).then_some(self.depth + shared.len())
    }

    /// Gives each entry the four key bytes at `depth`.
    fn load(&mut self, records: Records<'_>, depth: usize) {
        self.depth = depth;
        for index in 0..self.entries.len() {
            self.entries
                .get(index + AHEAD)
                .inspect(|&&it| records.prefetch(offset(it), self.depth, 8));
            let offset = offset(self.entries[index]);
            self.entries[index] = entry(records.key(offset), self.depth, offset);
        }
        self.is_loaded = true;
    }

    /// One stable pass on one digit. Returns where each digit's entries end.
    fn distribute(&mut self, shift: u32) -> [u32; 1 << DIGIT_BITS] {
        let (from, to) = self.sides();
        let mut next = [0u32; 1 << DIGIT_BITS];
        from.iter()
            .for_each(|&entry| next[digit(entry, shift)] += 1);
        next.iter_mut()
            .fold(0, |start, count| start + std::mem::replace(count, start));
        for &entry in &*from {
            let place = &mut next[digit(entry, shift)];
            to[*place as usize] = entry;
            *place += 1;
        }
        self.in_scratch = !self.in_scratch;
        next
    }

    fn split(mut self, shift: u32, parts: &mut Vec<Self>) {
        let mut start = 0;
        for end in self.distribute(shift) {
            let part = self.take_front((end - std::mem::replace(&mut start, end)) as usize);
            parts.extend((!part.entries.is_empty()).then_some(part));
        }
    }

    fn take_front(&mut self, len: usize) -> Self {
        let entries = self.entries.split_off_mut(..len).unwrap_or_default();
        let scratch = self.scratch.split_off_mut(..len).unwrap_or_default();
        Self {
            entries,
            scratch,
            ..*self
        }
    }

    fn find_ties(mut self, records: Records<'_>, parts: &mut Vec<Self>) {
        while let Some(start) = self
            .entries
            .windows(2)
            .position(|pair| (pair[0] ^ pair[1]) >> 32 == 0)
        {
            self.take_front(start);
            let len = self
                .entries
                .iter()
                .take_while(|&&it| (it ^ self.entries[0]) >> 32 == 0)
                .count();
            parts.extend(self.take_front(len).settle_tie(records));
        }
    }

    /// Orders entries with equal heads as far as that is cheap, and returns those that are left.
    fn settle_tie(mut self, records: Records<'_>) -> Option<Self> {
        const FEW: usize = 8;
        let key = |entry: Entry| records.key(offset(entry));
        let tied_len = self.depth + HEAD_BYTES;
        // The commonest tie where keys repeat. Its entries are in the order of their arrival already.
        if let [older, newer] = self.entries
            && compare_after(key(*older), key(*newer), 0).is_eq()
        {
            *older |= OLDER;
            return None;
        }
        // A key that ends within the tie was padded with zeros, so it comes before the longer ones.
        let mut settled = self.entries.len();
        let may_be_padded = (self.entries[0] >> 32) as u8 == 0;
        if settled > FEW && !may_be_padded {
            settled = 0;
        } else if settled > FEW {
            let mut longer = 0;
            settled = 0;
            for index in 0..self.entries.len() {
                self.entries
                    .get(index + AHEAD)
                    .inspect(|&&it| records.prefetch(offset(it), tied_len, 8));
                let entry = self.entries[index];
                let (side, count) = match key(entry).len() <= tied_len {
                    true => (&mut *self.entries, &mut settled),
                    false => (&mut *self.scratch, &mut longer),
                };
                side[*count] = entry;
                *count += 1;
            }
            self.entries[settled..].copy_from_slice(&self.scratch[..longer]);
        }
        let settled = self.take_front(settled).entries;
        settled.sort_unstable_by_key(|&entry| (key(entry), entry));
        for index in 1..settled.len() {
            if key(settled[index - 1]) == key(settled[index]) {
                settled[index - 1] |= OLDER;
            }
        }
        (self.entries.len() > 1).then_some(Self {
            depth: tied_len,
            is_loaded: false,
            ..self
        })
    }
}

#[inline]
fn digit(entry: Entry, shift: u32) -> usize {
    (entry >> shift) as usize % (1 << DIGIT_BITS)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use pbtree_btree::Value;

    use super::super::Batch;
    use super::super::batch::Records;
    use super::super::deal::Deal;

    fn dealt<const WORDS: bool>(
        deal: Deal,
        records: Records<'_, WORDS>,
        space: &mut [u8],
    ) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut dealt = Vec::new();
        for pile in deal.piles(records, space) {
            let mut space = vec![0; 2 * pile.count];
            dealt.extend(
                pile.records
                    .pick(super::sort(pile.records, &mut space, 1))
                    .map(own),
            );
        }
        dealt
    }

    fn own((key, value): (&[u8], Value<'_>)) -> (Vec<u8>, Vec<u8>) {
        (key.to_vec(), value.bytes.to_vec())
    }

    #[test]
    fn dealt_piles_sort_to_the_same_records() {
        for (seed, first_bits, value_lens) in [
            (1, 64, 3..32),
            (2, 18, 3..32),
            (3, 40, 3..32),
            (4, 64, 8..9),
            (5, 12, 8..9),
        ] {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut batch = Batch::default();
            batch.reserve(8 << 20, 0).unwrap();
            for index in 0..150_000u64 {
                // In the third case the first records understate how far the keys differ.
                let bits = if seed == 3 && index > 2000 {
                    44
                } else {
                    first_bits
                };
                let key = (random.u64(..) >> (64 - bits)).to_be_bytes();
                batch.push(
                    &key,
                    Value::inline(
                        &index.to_le_bytes().repeat(4)[..random.usize(value_lens.clone())],
                    ),
                );
            }
            assert_eq!(batch.as_words().is_some(), value_lens.len() == 1);
            let (deal, mut space) = (Deal::of(&batch).unwrap(), vec![0; batch.bytes()]);
            let dealt = match batch.as_words() {
                Some(words) => dealt(deal, words, &mut space),
                None => dealt(deal, batch.records(), &mut space),
            };
            assert!(
                dealt.into_iter().eq(batch.sorted().into_iter().map(own)),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn a_batch_that_is_used_again_sorts_large_records_whatever_it_held_before() {
        let (mut random, mut batch) = (fastrand::Rng::with_seed(1), Batch::default());
        batch.reserve(16 << 20, 0).unwrap();
        // Entries are noted for none of the records, for all, and for only the first.
        for (count, value_len) in [(9000, 99), (9000, 99), (50_000, 99), (700, 9), (20_000, 99)] {
            batch.clear();
            let mut model = BTreeMap::new();
            for _ in 0..2 {
                for _ in 0..count {
                    let key = (random.u32(..) & 0xf0ff_0f0f).to_be_bytes().repeat(3);
                    let value = vec![random.u8(..); value_len];
                    batch.push(&key, Value::inline(&value));
                    model.insert(key, value);
                }
                assert!(batch.order().is_none());
                batch.sort_if_large(2);
                assert_eq!(batch.order().is_some(), value_len == 99);
                if let Some(order) = batch.order() {
                    assert!(batch.records().visit(order).map(own).eq(model.clone()));
                }
            }
        }
    }

    #[test]
    fn sorting_keeps_the_newest_record_of_each_key_in_order() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let count = [0, 1, 7, 500, 5_000, 70_000, 20, 1_000][seed as usize / 5];
            let mut batch = Batch::default();
            batch.reserve(count * 64, 0).unwrap();
            let mut model = BTreeMap::new();
            for index in 0..count as u32 {
                let key: Vec<u8> = match seed % 5 {
                    0 => random.u64(..).to_be_bytes().into(),
                    1 => random.u64(..300).to_be_bytes().into(),
                    2 => (0..random.usize(..14))
                        .map(|_| [0, 0, 255][random.usize(..3)])
                        .collect(),
                    3 => {
                        format!("https://{}.example/a/b/{}", random.u8(..9), random.u16(..)).into()
                    }
                    _ => (index / 2).to_be_bytes().into(),
                };
                batch.push(&key, Value::inline(&index.to_le_bytes()));
                model.insert(key, index.to_le_bytes());
            }
            for threads in [1, 3] {
                let mut space = vec![0; 2 * count];
                let sorted =
                    batch
                        .records()
                        .visit(super::sort(batch.records(), &mut space, threads));
                let expected = model
                    .iter()
                    .map(|(key, value)| (&key[..], Value::inline(value)));
                assert!(sorted.eq(expected), "seed {seed}");
            }
        }
    }
}
