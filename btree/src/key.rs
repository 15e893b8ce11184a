//! Keys, and ranges of them.

use std::cmp::Ordering;
use std::ops::Bound;

use smallvec::SmallVec;

/// The longest key. Four of them fit in a branch, which keeps the tree shallow.
pub const MAX_KEY_BYTES: usize = 4000;

/// An owned key. Short ones need no allocation.
pub type Key = SmallVec<[u8; SHORT_KEY_BYTES]>;
const SHORT_KEY_BYTES: usize = 32;

/// The leading part of a key, shared by all records of a leaf.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(pub u64);

/// Which way a reader moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Towards greater keys.
    Forward,
    /// Towards smaller keys.
    Backward,
}

/// The keys from `low` up to, but not including, `high`. The default holds every key.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    /// The least key.
    pub low: Key,
    /// The least key above the range, if there is one.
    pub high: Option<Key>,
}

/// A key's own `clone` goes byte by byte.
impl Clone for KeyRange {
    #[inline]
    fn clone(&self) -> Self {
        Self::new(&self.low, self.high.as_deref())
    }
}

impl KeyRange {
    /// The range `low..high`.
    #[inline]
    pub fn new(low: &[u8], high: Option<&[u8]>) -> Self {
        Self {
            low: Key::from_slice(low),
            high: high.map(Key::from_slice),
        }
    }

    /// The range `first..=last`.
    #[inline]
    pub fn inclusive(first: &[u8], last: &[u8]) -> Self {
        Self {
            low: Key::from_slice(first),
            high: Some(Self::after(last)),
        }
    }

    /// The range between two bounds of any kind and any length. Its ends can be stored as keys,
    /// and it is exact for keys that are at least two bytes short of the longest.
    #[inline]
    pub fn between(start: Bound<&[u8]>, end: Bound<&[u8]>) -> Self {
        // The bytes cut off cannot change how a bound compares with a shorter key.
        fn cut(bound: &[u8]) -> &[u8] {
            &bound[..bound.len().min(MAX_KEY_BYTES - 1)]
        }
        let low = match start.map(cut) {
            Bound::Included(key) => Key::from_slice(key),
            Bound::Excluded(key) => Self::after(key),
            Bound::Unbounded => Key::new(),
        };
        let high = match end.map(cut) {
            Bound::Included(key) => Some(Self::after(key)),
            Bound::Excluded(key) => Some(Key::from_slice(key)),
            Bound::Unbounded => None,
        };
        Self { low, high }
    }

    /// The keys that start with `start`.
    pub fn starting_with(start: &[u8]) -> Self {
        let high = start.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut high = Key::from_slice(&start[..=last]);
            high[last] += 1;
            high
        });
        let end = high.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        Self::between(Bound::Included(start), end)
    }

    /// The least key above `key`.
    #[inline]
    pub fn after(key: &[u8]) -> Key {
        let mut short = [0; SHORT_KEY_BYTES];
        match short.get_mut(..=key.len()) {
            Some(next) => copy_field(&mut next[..key.len()], key),
            None => return Key::from_vec([key, &[0]].concat()),
        }
        Key::from_buf_and_len(short, key.len() + 1)
    }

    /// Whether the range holds no key.
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.reaches(&self.low)
    }

    /// Whether the range ends above `key`.
    #[inline]
    pub fn reaches(&self, key: &[u8]) -> bool {
        self.high.as_deref().is_none_or(|high| key < high)
    }

    /// Whether the range holds `key`.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.low <= *key && self.reaches(key)
    }

    /// The key at which a reader enters the range, unless it starts beyond all keys.
    #[inline]
    pub fn entry(&self, direction: Direction) -> Option<&[u8]> {
        match direction {
            Direction::Forward => Some(&self.low),
            Direction::Backward => self.high.as_deref(),
        }
    }

    /// Whether two ranges, neither of them empty, share a key.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.reaches(&other.low) && other.reaches(&self.low)
    }

    /// Drops the keys below `low`.
    pub fn start_at(&mut self, low: &[u8]) {
        if *self.low < *low {
            self.low = Key::from_slice(low);
        }
    }

    /// Drops the keys from `high` on.
    pub fn end_at(&mut self, high: &[u8]) {
        if self.reaches(high) {
            self.high = Some(Key::from_slice(high));
        }
    }

    /// Drops the keys that a reader would meet after passing the gap just below `bound`.
    pub fn stop_at(&mut self, bound: &[u8], direction: Direction) {
        match direction {
            Direction::Forward => self.end_at(bound),
            Direction::Backward => self.start_at(bound),
        }
    }

    /// Drops `part`, and all that a reader would meet before it.
    pub fn skip(&mut self, part: &Self, direction: Direction) {
        match (direction, &part.high) {
            (Direction::Forward, Some(high)) => self.start_at(high),
            (Direction::Forward, None) => self.high = Some(Key::new()),
            (Direction::Backward, _) => self.end_at(&part.low),
        }
    }

    /// Drops `key`, and all that a reader would meet before it.
    #[inline]
    pub fn skip_key(&mut self, key: &[u8], direction: Direction) {
        match direction {
            Direction::Forward if *self.low <= *key => self.low = Self::after(key),
            Direction::Forward => {}
            Direction::Backward => self.end_at(key),
        }
    }

    /// The keys that both ranges hold.
    pub fn intersection(&self, other: &Self) -> Self {
        let mut both = self.clone();
        both.start_at(&other.low);
        if let Some(high) = &other.high {
            both.end_at(high);
        }
        both
    }

    /// The least range that holds both.
    pub fn hull(&self, other: &Self) -> Self {
        let highs = self.high.as_deref().zip(other.high.as_deref());
        Self::new(
            self.low.as_slice().min(&other.low),
            highs.map(|(a, b)| a.max(b)),
        )
    }
}

/// The first eight bytes of `key` as a number, padded with zeros. Unequal heads order their keys.
#[inline]
pub fn head(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => (key.iter().zip((0..8).rev())).fold(0, |head, (&byte, place)| {
            head | u64::from(byte) << (8 * place)
        }),
    }
}

/// The [`head`] of a key without its first `skip` bytes. Short keys of a whole word need no loop.
#[inline(always)]
pub fn head_after(key: &[u8], skip: usize) -> u64 {
    let rest = key.get(skip..).unwrap_or_default();
    match key.last_chunk() {
        Some(last) if (1..8).contains(&rest.len()) => {
            u64::from_be_bytes(*last) << (8 * (8 - rest.len()))
        }
        _ => head(rest),
    }
}

/// Copies a key or a value to a place of its length. The commonest widths go without a call.
#[inline(always)]
pub fn copy_field(to: &mut [u8], from: &[u8]) {
    let len = from.len();
    assert_eq!(to.len(), len);
    match len {
        8 => to[..8].copy_from_slice(&from[..8]),
        // Two blocks that may overlap.
        16..=32 => {
            to[..16].copy_from_slice(&from[..16]);
            to[len - 16..][..16].copy_from_slice(&from[len - 16..][..16]);
        }
        _ => to.copy_from_slice(from),
    }
}

/// How many leading bytes two keys share.
#[inline]
pub fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let mut len = 0;
    for (a, b) in words {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + a[len..]
        .iter()
        .zip(&b[len..])
        .take_while(|(a, b)| a == b)
        .count()
}

/// Orders two keys that are known to agree in their first `skip` bytes, as far as both reach.
/// Searches call it on bytes that may not be in the cache, so it touches no more than it must.
#[inline]
pub fn compare_after(a: &[u8], b: &[u8], skip: usize) -> Ordering {
    let skip = skip.min(a.len()).min(b.len());
    let (a, b) = (&a[skip..], &b[skip..]);
    let common = common_prefix_len(a, b);
    a.get(common).cmp(&b.get(common))
}

/// The shortest start of `first` that lies above `before`.
pub(crate) fn separator(before: &[u8], first: &[u8]) -> Key {
    Key::from_slice(&first[..first.len().min(common_prefix_len(before, first) + 1)])
}
