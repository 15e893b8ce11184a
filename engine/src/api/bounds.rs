//! Rust's ranges, as ranges of keys.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use pbtree_btree::KeyRange;

/// A range of keys: any Rust range over anything that is bytes, a pair of [`Bound`]s, or `..`.
/// An empty or reversed range holds no key. Only this crate can implement it.
///
/// ```
/// use std::ops::Bound::{Excluded, Unbounded};
///
/// # let table = pbtree::Database::in_memory()?.table("events")?;
/// table.put(7u64.to_be_bytes(), "")?;
/// assert_eq!(table.count(5u64.to_be_bytes()..=7u64.to_be_bytes())?, 1);
/// assert_eq!(table.count((Excluded(7u64.to_be_bytes()), Unbounded))?, 0);
/// # Ok::<(), pbtree::Error>(())
/// ```
pub trait KeyBounds: sealed::Sealed {}

mod sealed {
    use std::ops::Bound;

    pub trait Sealed {
        fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>);
    }
}

#[inline]
pub(super) fn key_range(bounds: impl KeyBounds) -> KeyRange {
    let (start, end) = bounds.bounds();
    KeyRange::between(start, end)
}

impl KeyBounds for RangeFull {}

impl sealed::Sealed for RangeFull {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

macro_rules! key_bounds {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyBounds for $range {}

        impl<K: AsRef<[u8]>> sealed::Sealed for $range {
            #[inline]
            fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
                (self.start_bound().map(K::as_ref), self.end_bound().map(K::as_ref))
            }
        }
    )*};
}

key_bounds!(
    Range<K>,
    RangeFrom<K>,
    RangeTo<K>,
    RangeInclusive<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);
