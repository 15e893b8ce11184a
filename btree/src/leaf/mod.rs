//! A leaf, in any of its forms.
//!
//! A *plain* leaf holds its records as they are, and lends them out. A *packed* one leaves out what
//! they repeat, and gives each by decoding it. A leaf is packed only if its records would not fit
//! in a plain one.

mod build;
mod packed;
mod plain;
mod record;
mod training;
mod trial;

use std::borrow::Cow;
use std::ops::Range;

pub(crate) use build::LeafBuilder;
pub use build::{Owner, Packing};
pub(crate) use packed::{Packed, Unpacker};
pub(crate) use plain::{Layout, Plain, Spans};
pub(crate) use record::Record;
pub use record::{Columns, Kind, Value};
pub(crate) use training::Lessons;

use crate::key::{Direction, MAX_KEY_BYTES, compare_after};
use crate::node::Link;
use crate::page::{self, BODY_BYTES, COUNT_AT, FORM_AT, OWNER_AT};
use plain::MAX_RECORD_BYTES;

/// The two fields of the header that a link repeats.
const KEY_LEN_AT: usize = 8;
const VALUE_LEN_AT: usize = 10;

/// A leaf that deletions leave with less than this joins its neighbour.
pub(crate) const UNDERFULL_BYTES: usize = BODY_BYTES / 4;

/// Whether a new value is better off in an extent. Leaves of three records or two would leave up to
/// a third of their room empty.
#[inline]
pub fn needs_extent(key_len: usize, value_len: usize) -> bool {
    const MOST_VALUE_BYTES: usize = 4000;
    value_len > MOST_VALUE_BYTES || !fits_inline(key_len, value_len)
}

/// Whether a value can lie in a leaf. Any two such records fit in one.
#[inline]
pub fn fits_inline(key_len: usize, value_len: usize) -> bool {
    key_len + value_len <= MAX_RECORD_BYTES
}

fn is_within_limits(key_len: usize, value_len: usize) -> bool {
    key_len <= MAX_KEY_BYTES && fits_inline(key_len, value_len)
}

/// A view of a leaf's bytes.
#[derive(Clone, Copy)]
pub(crate) enum Leaf<'a> {
    Plain(Plain<'a>),
    Packed(Packed<'a>),
}

impl<'a> Leaf<'a> {
    pub fn new(page: &'a [u8]) -> Self {
        match page::u8_at(page, FORM_AT) {
            packed::FORM => Self::Packed(Packed { page }),
            _ => Self::Plain(Plain::new(page)),
        }
    }

    /// The leaf that a parent describes. This touches none of its bytes.
    #[inline(always)]
    pub fn promised_by(link: &Link, page: &'a [u8]) -> Self {
        if Packed::is_promised_by(link) {
            return Self::Packed(Packed { page });
        }
        let layout = Layout::promised_by(link);
        Self::Plain(Plain { page, layout })
    }

    /// Asks for the cache lines that a search of the leaf behind `link` is likely to need.
    #[inline(always)]
    pub fn prefetch_search(link: &Link, page: &'a [u8], guess: Option<usize>) {
        match Self::promised_by(link, page) {
            Self::Plain(leaf) => leaf.prefetch_search(guess),
            Self::Packed(leaf) => leaf.prefetch_front(link),
        }
    }

    /// Whether a sound leaf has the layout that `link` promises.
    #[inline]
    pub fn has_shape_of(page: &[u8], link: &Link) -> bool {
        let size = |at| page::size_at(page, at);
        size(COUNT_AT) as u64 == link.records
            && size(KEY_LEN_AT) == usize::from(link.key_len)
            && size(VALUE_LEN_AT) == usize::from(link.value_len)
    }

    pub fn page(&self) -> &'a [u8] {
        match self {
            Self::Plain(Plain { page, .. }) | Self::Packed(Packed { page }) => page,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Plain(leaf) => leaf.len(),
            Self::Packed(leaf) => leaf.len(),
        }
    }

    /// The bytes of the body that are in use.
    pub fn used_bytes(&self) -> usize {
        match self {
            Self::Plain(leaf) => leaf.used_bytes(),
            Self::Packed(leaf) => leaf.used_bytes(),
        }
    }

    /// The owner under which a copy of the leaf comes out much as it is.
    pub fn owner(&self) -> Owner {
        let packing = match self {
            Self::Plain(_) => Packing::None,
            Self::Packed(leaf) => leaf.packing(),
        };
        let id = page::u64_at(self.page(), OWNER_AT);
        Owner { id, packing }
    }

    /// The index of `key`, or else the index that it would take.
    #[inline(always)]
    pub fn search(&self, key: &[u8], guess: Option<usize>) -> Result<usize, usize> {
        match self {
            Self::Plain(leaf) => leaf.search(key, guess),
            Self::Packed(leaf) => leaf.search(key),
        }
    }

    /// The index that `key` has or would take, unless a reader that starts at `from` has to leave
    /// the leaf to get there.
    #[inline(always)]
    pub fn search_if_near(&self, key: &[u8], from: usize, way: Direction) -> Option<usize> {
        let may_be_near = match (self, way) {
            (Self::Plain(it), Direction::Forward) => compare_after(key, it.last_key(), 0).is_le(),
            (Self::Plain(it), Direction::Backward) => compare_after(key, it.key(0), 0).is_gt(),
            // Decoding its last key would cost as much as the search does.
            (Self::Packed(_), _) => true,
        };
        let (Ok(index) | Err(index)) = may_be_near.then(|| match self {
            Self::Plain(leaf) => leaf.search_from(key, from),
            Self::Packed(leaf) => leaf.search(key),
        })?;
        let is_near = match way {
            Direction::Forward => index < self.len(),
            Direction::Backward => index > 0,
        };
        is_near.then_some(index)
    }

    /// Passes the value of a key, if it is there, to `read`.
    #[inline(always)]
    pub fn get<T>(
        &self,
        key: &[u8],
        guess: Option<usize>,
        read: impl FnOnce(Value<'_>) -> T,
    ) -> Option<T> {
        match self {
            Self::Plain(leaf) => {
                leaf.prefetch_likeliest_values(guess);
                Some(read(leaf.record(leaf.search(key, guess).ok()?).1))
            }
            Self::Packed(leaf) => leaf.get(key, read),
        }
    }

    /// Passes one record to `read`.
    #[inline]
    pub fn read<T>(&self, index: usize, read: impl FnOnce(&[u8], Value<'_>) -> T) -> T {
        let mut records = self.records(index..index + 1);
        let (key, value) = records.next().unwrap_or((&[], Value::MARKER));
        read(key, value)
    }

    pub fn key(&self, index: usize) -> Cow<'a, [u8]> {
        match self {
            Self::Plain(leaf) => leaf.key(index).into(),
            Self::Packed(_) => self.read(index, |key, _| key.to_vec().into()),
        }
    }

    pub fn last_key(&self) -> Cow<'a, [u8]> {
        self.key(self.len().saturating_sub(1))
    }

    #[inline]
    pub fn records(&self, indexes: Range<usize>) -> Records<'a> {
        Records {
            leaf: *self,
            indexes,
            unpacker: None,
        }
    }

    /// The index and the kind of each record that is not a value in the leaf.
    pub fn odd_kinds(&self) -> Vec<(usize, Kind)> {
        match self {
            Self::Plain(leaf) => leaf.odd_kinds().collect(),
            Self::Packed(leaf) => leaf.odd_kinds().collect(),
        }
    }

    /// What a parent records about this leaf, but for its place in the file.
    pub fn link(&self) -> Link {
        let is_extent = |(_, kind)| kind == Kind::Extent;
        let has_extents = match self {
            Self::Plain(leaf) => leaf.odd_kinds().any(is_extent),
            Self::Packed(leaf) => leaf.odd_kinds().any(is_extent),
        };
        Link {
            records: self.len() as u64,
            has_extents,
            key_len: page::size_at(self.page(), KEY_LEN_AT) as u16,
            value_len: page::size_at(self.page(), VALUE_LEN_AT) as u16,
            ..Link::default()
        }
    }

    /// A copy in which `key` has a new value or else none, given what a search for it has `found`.
    /// There is no copy if the leaf has to split, join its neighbour or be built afresh.
    pub fn amended(
        &self,
        key: &[u8],
        found: Result<usize, usize>,
        value: Option<Value<'_>>,
    ) -> Option<Vec<u8>> {
        let (Ok(index) | Err(index)) = found;
        let old = index..index + usize::from(found.is_ok());
        if value.is_none() && (self.len() == old.len() || self.used_bytes() < UNDERFULL_BYTES) {
            return None;
        }
        match self {
            Self::Plain(leaf) => leaf.amended(old, value.map(|value| (key, value))),
            Self::Packed(leaf) => leaf.amended(key, value),
        }
    }

    /// Whether the keys ascend, and agree with what a search relies on. In a packed leaf, this
    /// includes all that only decoding can tell.
    pub fn is_ordered(&self) -> bool {
        match self {
            Self::Plain(leaf) => leaf.is_ordered(),
            Self::Packed(leaf) => leaf.is_ordered(),
        }
    }

    /// Checks that every record suits its kind, and lies within the page.
    pub fn check_shape(&self) -> Result<(), &'static str> {
        let is_sound = match self {
            Self::Plain(leaf) => leaf.is_sound(),
            Self::Packed(leaf) => leaf.is_sound(),
        };
        match is_sound && self.len() > 0 {
            true => Ok(()),
            false => Err("the leaf's records do not fit its page"),
        }
    }
}

/// Lends out records of one leaf, in order.
pub(crate) struct Records<'a> {
    leaf: Leaf<'a>,
    indexes: Range<usize>,
    unpacker: Option<Unpacker>,
}

impl Records<'_> {
    #[inline]
    pub fn next(&mut self) -> Option<Record<'_>> {
        let index = self.indexes.next()?;
        Some(self.get(index))
    }

    /// Any record of the leaf. The one after the last costs least.
    #[inline]
    pub fn get(&mut self, index: usize) -> Record<'_> {
        match self.leaf {
            Leaf::Plain(leaf) => leaf.record(index),
            Leaf::Packed(Packed { page }) => {
                let unpacker = self.unpacker.get_or_insert_default();
                unpacker.go_to(page, index);
                unpacker.record(page)
            }
        }
    }
}
