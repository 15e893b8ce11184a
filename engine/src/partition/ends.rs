//! The next few records at each end of a table, which one pop has read for those after it.
//!
//! Like a [gap](super::gaps), they hold for one count of the table's contents. A small commit hands
//! them on if it only takes the first, or writes beyond the last. So a queue is searched once in a while.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use pbtree_btree::{Direction, Key, KeyRange, Kind, Value};
use pbtree_sync::Mutex;

/// A value that can be given out more than once. A short one needs no allocation until then.
pub(crate) enum Held {
    Short(Key),
    Long(Bytes),
}

/// A key's own `clone` goes byte by byte.
impl Clone for Held {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Short(value) => Self::Short(Key::from_slice(value)),
            Self::Long(value) => Self::Long(value.clone()),
        }
    }
}

impl Held {
    #[inline]
    pub fn copy_of(value: &[u8]) -> Self {
        match value.len() <= Key::new().inline_size() {
            true => Self::Short(Key::from_slice(value)),
            false => Self::Long(Bytes::copy_from_slice(value)),
        }
    }

    #[inline]
    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Short(value) => Bytes::copy_from_slice(value),
            Self::Long(value) => value.clone(),
        }
    }
}

/// One table's. Any thread may call it.
#[derive(Default)]
pub(crate) struct Ends {
    /// Spares the commits to other tables than queues the mutex.
    is_any_known: AtomicBool,
    /// The front and the back.
    known: Mutex<[Option<End>; 2]>,
}

/// All the records that a table with these `contents` has in `range`, which starts at its end.
pub(crate) struct End {
    pub contents: u64,
    pub range: KeyRange,
    /// The outermost first.
    pub records: VecDeque<(Key, Held)>,
    /// How many there were.
    pub records_read: usize,
}

/// What is known of one end.
pub(crate) enum Outlook {
    Unknown,
    Next(Key, Held),
    /// Pops have taken all that was read.
    Spent(End),
}

impl Ends {
    /// What a reader in `direction` would meet first, in a table with these `contents`.
    #[inline]
    pub fn look(&self, contents: u64, direction: Direction) -> Outlook {
        let mut known = self.known.lock();
        let slot = &mut known[side(direction)];
        let Some(end) = slot.as_ref().filter(|end| end.contents == contents) else {
            return Outlook::Unknown;
        };
        match end.records.front() {
            Some((key, value)) => Outlook::Next(Key::from_slice(key), value.clone()),
            None => slot.take().map_or(Outlook::Unknown, Outlook::Spent),
        }
    }

    pub fn note(&self, end: End, direction: Direction) {
        let mut known = self.known.lock();
        let slot = &mut known[side(direction)];
        if slot.as_ref().is_none_or(|it| it.contents < end.contents) {
            *slot = Some(end);
            self.is_any_known.store(true, Relaxed);
        }
    }

    /// Hands on what is known of these `contents` to the next, which `records` have made.
    #[inline]
    pub fn hand_on(&self, contents: u64, records: &[(&[u8], Value<'_>)]) {
        if self.is_any_known.load(Relaxed) {
            let mut known = self.known.lock();
            for slot in &mut *known {
                slot.take_if(|end| end.contents != contents || !end.outlasts(records));
            }
            (self.is_any_known).store(known.iter().any(Option::is_some), Relaxed);
        }
    }
}

impl End {
    /// Follows a commit, if that is simple. Returns whether it did.
    #[inline]
    fn outlasts(&mut self, records: &[(&[u8], Value<'_>)]) -> bool {
        self.contents += 1;
        records.iter().all(|&(key, value)| {
            let is_next = |next: &(Key, Held)| value.kind == Kind::Marker && *next.0 == *key;
            match self.records.front().is_some_and(is_next) {
                true => self.records.pop_front().is_some(),
                false => !self.range.contains(key),
            }
        })
    }
}

#[inline]
fn side(direction: Direction) -> usize {
    usize::from(direction == Direction::Backward)
}
