//! Records that come one at a time, and each need a version of their own.
//!
//! All versions share one list, which only grows. A version is a length of it, with an order for
//! all but the last few records. So a write copies nothing, where an [`Edit`](crate::Edit) would
//! copy pages, and only every sixteenth sorts.
//!
//! ```text
//! number    0   1   2   3 | 4   5 | 6
//! key       m   c   m   a | k   c | z        this version has six records
//! order     3   1   2     | tail  | later
//! ```

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use crate::key::{Direction, KeyRange, copy_field, head};
use crate::leaf::{Kind, Record, Value};
use crate::search::partition_point;

const MOST_TAIL_RECORDS: usize = 16;
/// Each chunk of the list is as long as all before it, and this many more.
const FIRST_CHUNK_RECORDS: usize = 4;
const CHUNKS: usize = 30;
/// A list with more records than this for each key, and for a few more, is renewed.
const RECORDS_PER_KEY: usize = 3;
const SPARE_KEYS: usize = 64;
const INLINE_BYTES: usize = 32;

/// A sorted map in memory. A clone is a version, which later writes leave as it is.
#[derive(Clone, Default)]
pub struct Memtable {
    sorted: Arc<Sorted>,
    len: u32,
}

#[derive(Default)]
struct Sorted {
    list: Arc<List>,
    /// The newest record of each key, among those before the tail.
    order: Vec<u32>,
    tail_start: u32,
}

#[derive(Default)]
struct List([OnceLock<Box<[OnceLock<Entry>]>>; CHUNKS]);

struct Entry {
    head: u64,
    key_len: u16,
    kind: Kind,
    bytes: SmallVec<[u8; INLINE_BYTES]>,
}

/// A key, after the word that settles most of its comparisons.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Probe<'k>(u64, &'k [u8]);

impl<'k> Probe<'k> {
    #[inline]
    fn of(key: &'k [u8]) -> Self {
        Self(head(key), key)
    }
}

impl Entry {
    #[inline]
    fn record(&self) -> Record<'_> {
        let (kind, (key, bytes)) = (self.kind, self.bytes.split_at(self.key_len.into()));
        (key, Value { kind, bytes })
    }

    #[inline]
    fn probe(&self) -> Probe<'_> {
        Probe(self.head, self.record().0)
    }

    #[inline(always)]
    fn is_below(&self, probe: Probe<'_>) -> bool {
        match self.head == probe.0 {
            true => self.record().0 < probe.1,
            false => self.head < probe.0,
        }
    }
}

impl List {
    /// A record's chunk, and its index there.
    #[inline(always)]
    fn place_of(number: u32) -> (usize, usize) {
        let number = number as usize + FIRST_CHUNK_RECORDS;
        let chunk = (number / FIRST_CHUNK_RECORDS).ilog2() as usize;
        (chunk, number - (FIRST_CHUNK_RECORDS << chunk))
    }

    #[inline(always)]
    fn get(&self, number: u32) -> &Entry {
        let (chunk, index) = Self::place_of(number);
        let entry = self.0[chunk].get().and_then(|chunk| chunk[index].get());
        entry.expect("a version counts only records that have been set")
    }

    /// Fails if another version has taken the number.
    #[inline]
    fn set(&self, number: u32, entry: Entry) -> Result<(), Entry> {
        let (chunk, index) = Self::place_of(number);
        let slots = std::iter::repeat_with(OnceLock::new).take(FIRST_CHUNK_RECORDS << chunk);
        self.0[chunk].get_or_init(|| slots.collect())[index].set(entry)
    }
}

impl Sorted {
    /// How many of the ordered records lie below a key. Queues and logs ask beyond the ends.
    #[inline]
    fn rank(&self, probe: Probe<'_>, within: Range<usize>) -> usize {
        let is_below = |index: usize| self.list.get(self.order[index]).is_below(probe);
        match within {
            _ if within.is_empty() || !is_below(within.start) => within.start,
            _ if is_below(within.end - 1) => within.end,
            _ => partition_point(within.start + 1..within.end - 1, is_below),
        }
    }

    #[inline]
    fn ranks(&self, low: Probe<'_>, high: Option<Probe<'_>>) -> Range<usize> {
        let (start, len) = (self.rank(low, 0..self.order.len()), self.order.len());
        start..high.map_or(len, |high| self.rank(high, start..len))
    }

    #[inline]
    fn entry_at(&self, rank: usize) -> Option<&Entry> {
        self.order.get(rank).map(|&number| self.list.get(number))
    }
}

impl Memtable {
    /// The most bytes of a key and its value.
    pub const MOST_RECORD_BYTES: usize = 4096;

    /// Adds or replaces a record, which has no extent. It fails only if that is too large.
    #[must_use]
    #[inline]
    pub fn insert(&mut self, key: &[u8], value: Value<'_>) -> Option<()> {
        let len =
            Some(key.len() + value.bytes.len()).filter(|&it| it <= Self::MOST_RECORD_BYTES)?;
        let mut bytes = match len {
            ..=INLINE_BYTES => SmallVec::from_buf_and_len([0; INLINE_BYTES], len),
            _ => SmallVec::from_vec(vec![0; len]),
        };
        copy_field(&mut bytes[..key.len()], key);
        copy_field(&mut bytes[key.len()..], value.bytes);
        let entry = Entry {
            head: head(key),
            key_len: key.len() as u16,
            kind: value.kind,
            bytes,
        };
        if self.sorted.list.set(self.len, entry).is_err() {
            // A successor of this version has been given up.
            return self.renew().and_then(|()| self.insert(key, value));
        }
        self.len += 1;
        if self.tail().len() == MOST_TAIL_RECORDS {
            self.sorted = Arc::new(self.sort());
            if self.len as usize > RECORDS_PER_KEY * (self.sorted.order.len() + SPARE_KEYS) {
                return self.renew();
            }
        }
        Some(())
    }

    /// Becomes the same version as `other`. Neighbouring versions mostly differ only in length.
    #[inline]
    pub fn catch_up(&mut self, other: &Self) {
        if !Arc::ptr_eq(&self.sorted, &other.sorted) {
            self.sorted = Arc::clone(&other.sorted);
        }
        self.len = other.len;
    }

    /// Moves to a list of its own, without the records that have been replaced.
    #[cold]
    fn renew(&mut self) -> Option<()> {
        let mut copy = Self::default();
        for (key, value) in self.records() {
            copy.insert(key, value)?;
        }
        *self = copy;
        Some(())
    }

    /// The value of a key.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Value<'_>> {
        let (probe, sorted) = (Probe::of(key), &*self.sorted);
        let is_it = |entry: &&Entry| entry.head == probe.0 && entry.record().0 == key;
        let in_order = || sorted.entry_at(sorted.rank(probe, 0..sorted.order.len()));
        let in_tail = self.tail().rev().map(|it| sorted.list.get(it)).find(is_it);
        Some(in_tail.or_else(|| in_order().filter(is_it))?.record().1)
    }

    /// The first record of a range that a reader in `direction` meets.
    #[inline]
    pub fn first(&self, range: &KeyRange, direction: Direction) -> Option<Record<'_>> {
        let (low, high) = (Probe::of(&range.low), range.high.as_deref().map(Probe::of));
        let (sorted, len) = (&*self.sorted, self.sorted.order.len());
        let rank = match direction {
            Direction::Forward => sorted.rank(low, 0..len),
            Direction::Backward => high
                .map_or(len, |it| sorted.rank(it, 0..len))
                .wrapping_sub(1),
        };
        let tail = self.tail().map(|number| sorted.list.get(number));
        let candidates = sorted.entry_at(rank).into_iter().chain(tail);
        let first = (candidates.filter(|it| is_within(it, low, high))).reduce(|older, newer| {
            let is_older_first = match direction {
                Direction::Forward => older.is_below(newer.probe()),
                Direction::Backward => newer.is_below(older.probe()),
            };
            if is_older_first { older } else { newer }
        });
        first.map(Entry::record)
    }

    /// How many keys it has.
    pub fn count(&self) -> u64 {
        let is_new = |number: &&u32| {
            let probe = self.sorted.list.get(**number).probe();
            let rank = self.sorted.rank(probe, 0..self.sorted.order.len());
            (self.sorted.entry_at(rank)).is_none_or(|it| it.probe() != probe)
        };
        (self.sorted.order.len() + self.sorted_tail(|_| true).iter().filter(is_new).count()) as u64
    }

    /// All its records, in order.
    pub fn records(&self) -> Vec<Record<'_>> {
        let record = |number| self.sorted.list.get(number).record();
        self.sort().order.into_iter().map(record).collect()
    }

    #[inline]
    fn tail(&self) -> Range<u32> {
        self.sorted.tail_start..self.len
    }

    /// The newest record of each key in the tail that `is_wanted`, in order.
    fn sorted_tail(
        &self,
        is_wanted: impl Fn(&Entry) -> bool,
    ) -> SmallVec<[u32; MOST_TAIL_RECORDS]> {
        let mut tail = SmallVec::<[(Probe<'_>, u32); MOST_TAIL_RECORDS]>::new();
        for number in self.tail() {
            let entry = self.sorted.list.get(number);
            if is_wanted(entry) {
                tail.push((entry.probe(), !number));
            }
        }
        tail.sort_unstable();
        tail.dedup_by_key(|it| it.0);
        tail.iter().map(|it| !it.1).collect()
    }

    #[inline(never)]
    fn sort(&self) -> Sorted {
        let (old, mut copied) = (&*self.sorted, 0);
        let mut order = Vec::with_capacity(old.order.len() + self.tail().len());
        for number in self.sorted_tail(|_| true) {
            let probe = old.list.get(number).probe();
            let rank = old.rank(probe, copied..old.order.len());
            order.extend_from_slice(&old.order[copied..rank]);
            order.push(number);
            copied = rank + usize::from(old.entry_at(rank).is_some_and(|it| it.probe() == probe));
        }
        order.extend_from_slice(&old.order[copied..]);
        Sorted {
            list: Arc::clone(&old.list),
            order,
            tail_start: self.len,
        }
    }
}

#[inline(always)]
fn is_within(entry: &Entry, low: Probe<'_>, high: Option<Probe<'_>>) -> bool {
    !entry.is_below(low) && high.is_none_or(|high| entry.is_below(high))
}

/// The records of a range that a cursor has yet to reach.
pub(crate) struct Unread {
    sorted: Arc<Sorted>,
    ranks: Range<usize>,
    /// The next one last.
    tail: SmallVec<[u32; MOST_TAIL_RECORDS]>,
    direction: Direction,
}

impl Unread {
    pub fn new(table: &Memtable, range: &KeyRange, direction: Direction) -> Self {
        let (low, high) = (Probe::of(&range.low), range.high.as_deref().map(Probe::of));
        let mut tail = table.sorted_tail(|entry| is_within(entry, low, high));
        if direction == Direction::Forward {
            tail.reverse();
        }
        Self {
            sorted: Arc::clone(&table.sorted),
            ranks: table.sorted.ranks(low, high),
            tail,
            direction,
        }
    }

    #[inline]
    pub fn next(&mut self) -> Option<Record<'_>> {
        let (mut rest, is_forward) = (self.ranks.clone(), self.direction == Direction::Forward);
        let rank = if is_forward {
            rest.next()
        } else {
            rest.next_back()
        };
        let older = rank.and_then(|rank| self.sorted.entry_at(rank));
        let newer = self.tail.last().map(|&it| self.sorted.list.get(it));
        let order = match (older, newer) {
            (Some(older), Some(newer)) if is_forward => older.probe().cmp(&newer.probe()),
            (Some(older), Some(newer)) => newer.probe().cmp(&older.probe()),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        if order.is_le() {
            self.ranks = rest;
        }
        if order.is_ge() {
            self.tail.pop();
        }
        (if order.is_lt() { older } else { newer }).map(Entry::record)
    }
}
