//! Merging many records at once, where inputs lie in dense leaves.
//!
//! In a tournament each record waits for the one before it. A *stretch* instead copies all records
//! below some bound, and sorts one word for each: the head of its key above the number of its copy.
//!
//! ```text
//! input 0    2  7 11 | 15 19        Each input shows its next few keys.
//! input 1    3  7  9 | 12           The least of their last keys is the bound.
//! input 2            | 14           One that is in no dense leaf shows a single key.
//! stretch    2  3  7  9 11
//! ```

use pbtree_btree::{Columns, Kind, Value, head_after, prefetch};

use super::{Folding, Merger, State};
use crate::partition::Combine;
use crate::work::words::sort_words;

const COPY_BITS: u32 = 11;
const COPY_MASK: u64 = (1 << COPY_BITS) - 1;

/// Most readers stop early, so the tournament gives this many records before the first
/// stretch, and that is a short one.
const FIRST_WAIT: usize = 128;
const FIRST_RECORDS: usize = 512;
const MOST_RECORDS: usize = 1 << COPY_BITS;
/// A longer record costs more to copy than to merge.
const MOST_RECORD_BYTES: usize = 48;
/// A stretch ends before the last key of some leaf, which the tournament then has to give. Each try
/// that does not pay doubles the wait for the next.
const SHORTEST_WAIT: usize = 2;
const LONGEST_WAIT: usize = 1 << 14;

pub(super) struct Stretch {
    /// The copies, input by input.
    keys: Vec<u8>,
    values: Vec<u8>,
    kinds: Vec<Kind>,
    key_len: usize,
    value_len: usize,
    /// The kind of every record that it gives.
    kind: Kind,
    /// A word for each copy, and in the end for each key.
    order: Vec<u64>,
    spare: Vec<u64>,
    /// The current record's place in `order`.
    at: usize,
    /// What the tournament has to give before the next try, and what it had to after the last.
    wait: usize,
    last_wait: usize,
    most_records: usize,
}

/// The heads that a stretch may hold.
struct Heads {
    low: u64,
    bound: u64,
}

impl Stretch {
    pub fn new() -> Self {
        Self {
            keys: Vec::new(),
            values: Vec::new(),
            kinds: Vec::new(),
            key_len: 0,
            value_len: 0,
            kind: Kind::Inline,
            order: Vec::new(),
            spare: Vec::new(),
            at: 0,
            wait: FIRST_WAIT,
            last_wait: SHORTEST_WAIT,
            most_records: FIRST_RECORDS,
        }
    }

    #[inline(always)]
    pub fn has_next(&self) -> bool {
        self.at + 1 < self.order.len()
    }

    #[inline(always)]
    pub fn has_next_value(&self) -> bool {
        self.has_next() && self.kind == Kind::Inline
    }

    /// Moves to the record that it [has next](Self::has_next).
    #[inline(always)]
    pub fn next(&mut self) -> (&[u8], Value<'_>) {
        self.at += 1;
        self.copy(self.order[self.at])
    }

    #[inline(always)]
    pub fn end(&mut self) {
        self.order.clear();
    }

    #[inline(always)]
    pub fn record(&self) -> Option<(&[u8], Value<'_>)> {
        Some(self.copy(*self.order.get(self.at)?))
    }

    #[inline(always)]
    fn copy(&self, word: u64) -> (&[u8], Value<'_>) {
        let value = Value {
            kind: self.kind,
            bytes: field(&self.values, word, self.value_len),
        };
        (self.key(word), value)
    }

    /// Counts a key of the tournament's. Returns whether a try is due, which sets the next wait.
    #[inline(always)]
    pub fn count_down(&mut self) -> bool {
        self.wait -= 1;
        self.wait == 0
    }

    #[inline(always)]
    fn key(&self, word: u64) -> &[u8] {
        field(&self.keys, word, self.key_len)
    }

    fn clear_copies(&mut self) {
        fn clear<T>(column: &mut Vec<T>, width: usize) {
            column.clear();
            column.reserve(MOST_RECORDS * width);
        }
        clear(&mut self.keys, self.key_len);
        clear(&mut self.values, self.value_len);
        clear(&mut self.kinds, 1);
        clear(&mut self.order, 1);
        clear(&mut self.spare, 1);
        self.at = 0;
    }

    /// Copies the records whose heads lie below the bound, and returns their number.
    #[inline]
    fn take(&mut self, columns: &Columns<'_>, heads: &Heads, shared: usize) -> usize {
        let (first, shift) = (self.order.len(), heads.spare_bits());
        let words = (columns.keys.chunks_exact(self.key_len))
            .map(|key| head_after(key, shared))
            .take_while(|&head| head < heads.bound)
            .zip(first as u64..)
            .map(|(head, copy)| head.wrapping_sub(heads.low) << shift & !COPY_MASK | copy);
        self.order.extend(words);
        let len = self.order.len() - first;
        (self.keys).extend_from_slice(&columns.keys[..len * self.key_len]);
        (self.values).extend_from_slice(&columns.values[..len * self.value_len]);
        self.kinds.resize(first + len, columns.kind);
        len
    }

    /// Leaves the newest word of each key, and folds the older values into its own.
    fn keep_newest(&mut self, are_keys_whole: bool, rule: Option<Combine>) {
        let mut order = std::mem::take(&mut self.order);
        if !are_keys_whole {
            for tied in order.chunk_by_mut(|a, b| is_tie(*a, *b)) {
                tied.sort_by_key(|&word| self.key(word));
            }
        }
        let mut is_complete = None;
        order.dedup_by(|older, newest| {
            if !is_tie(*older, *newest) || !are_keys_whole && self.key(*older) != self.key(*newest)
            {
                is_complete = None;
                return false;
            }
            let (older, newest) = (copy_of(*older), copy_of(*newest));
            if let Some(rule) = rule
                && !is_complete.unwrap_or(self.kinds[newest] == Kind::Inline)
            {
                // Newer inputs were copied first.
                let (front, back) = self.values.split_at_mut(older * self.value_len);
                let value = &mut front[newest * self.value_len..][..self.value_len];
                rule.apply_in_place(value, &back[..self.value_len]);
                is_complete = Some(self.kinds[older] == Kind::Inline);
            }
            true
        });
        self.order = order;
    }

    /// Sets the time and the size of the next try.
    fn learn(&mut self, copies: usize, inputs: usize) {
        const LEAST_PAYING_COPIES: usize = 32;
        if copies >= LEAST_PAYING_COPIES + inputs {
            (self.last_wait, self.most_records) = (SHORTEST_WAIT, MOST_RECORDS);
        } else {
            self.last_wait = (2 * self.last_wait).min(LONGEST_WAIT);
        }
        self.wait = self.last_wait;
    }
}

impl Heads {
    fn spare_bits(&self) -> u32 {
        (self.bound - self.low).leading_zeros()
    }
}

#[inline(always)]
fn copy_of(word: u64) -> usize {
    (word & COPY_MASK) as usize
}

/// It cannot fail, so one that nobody reads costs nothing.
#[inline(always)]
fn field(column: &[u8], word: u64, len: usize) -> &[u8] {
    let start = copy_of(word) * len;
    column.get(start..start + len).unwrap_or_default()
}

#[inline(always)]
fn is_tie(one: u64, other: u64) -> bool {
    one ^ other <= COPY_MASK
}

fn has_ties(sorted: &[u64]) -> bool {
    // With no early exit, many pairs are compared at once.
    let differences = sorted.windows(2).map(|pair| pair[0] ^ pair[1]);
    differences.fold(0, |signs, it| signs | (it >> COPY_BITS).wrapping_sub(1)) >> 63 == 1
}

impl Merger {
    /// Tries to start a stretch at the winner, whose record has not been given yet. Returns whether
    /// it did.
    #[inline(never)]
    pub(super) fn start_stretch(&mut self, folding: Option<&Folding>) -> bool {
        let copies = self.fill_stretch(folding).unwrap_or(0);
        self.stretch.learn(copies, self.inputs.len());
        if copies > 0 {
            self.effort.in_stretches += self.stretch.order.len() as u64 - 1;
            self.start_tournament();
        }
        copies > 0
    }

    /// Returns how many records it took from the inputs.
    fn fill_stretch(&mut self, folding: Option<&Folding>) -> Option<usize> {
        let (stretch, shared) = (&mut self.stretch, self.shared);
        let first = self.inputs[self.winner?].cursor.columns(1)?;
        let record_bytes = first.key_len + first.value_len;
        let rule = folding.map(|it| it.rule);
        if first.key_len == 0 || record_bytes > MOST_RECORD_BYTES || rule == Some(Combine::Append) {
            return None;
        }
        // A stretch gives records of one kind.
        let needed_kind = match folding {
            // Operands all become values.
            Some(folding) if folding.has_all_records() => None,
            // Each operand would need a search of the final partition.
            Some(folding) if !folding.writes_run() => Some(Kind::Inline),
            _ => Some(first.kind),
        };
        let shape = (first.key_len, first.value_len);
        let suits = |it: &Columns<'_>| {
            (it.key_len, it.value_len) == shape && needed_kind.is_none_or(|kind| kind == it.kind)
        };

        let live = || self.inputs.iter().filter(|it| it.state != State::Done);
        let share = stretch.most_records / live().count().max(1) + 1;
        let last_keys = live().map(|it| match it.cursor.columns(share).filter(suits) {
            Some(columns) => &columns.keys[columns.keys.len() - shape.0..],
            None => it.cursor.key(),
        });
        let heads = Heads {
            low: head_after(first.keys, shared),
            bound: last_keys.map(|key| head_after(key, shared)).min()?,
        };
        if heads.bound <= heads.low {
            return None;
        }

        for columns in live().filter_map(|it| it.cursor.columns(share).filter(suits)) {
            prefetch(columns.keys);
            prefetch(columns.values);
        }
        (stretch.key_len, stretch.value_len) = shape;
        stretch.kind = needed_kind.unwrap_or(Kind::Inline);
        stretch.clear_copies();
        for input in self.inputs.iter_mut().filter(|it| it.state != State::Done) {
            // Its last key is not below the bound, so the cursor stays in its leaf.
            if let Some(columns) = input.cursor.columns(share - 1).filter(suits)
                && let taken @ 1.. = stretch.take(&columns, &heads, shared)
            {
                input.cursor.skip_in_columns(taken);
                input.state = State::Live;
            }
        }
        let copies = stretch.order.len();
        sort_words(&mut stretch.order, &mut stretch.spare);
        let padding_bits = (shared + 8)
            .checked_sub(shape.0)
            .map(|bytes| 8 * bytes as u32);
        let are_keys_whole = padding_bits.is_some_and(|it| it + heads.spare_bits() >= COPY_BITS);
        if has_ties(&stretch.order) {
            stretch.keep_newest(are_keys_whole, rule);
        }
        Some(copies)
    }
}
