//! A leaf that leaves out what its records repeat, and can still give any one of them by itself.
//!
//! ```text
//! header | symbols | groups | fences | entries | values
//!
//! key        fence   entry: shared, suffix
//! apple      ""      0 "apple"
//! apply              4 "y"
//! apricot    "apr"   3 "icot"
//! april              3 "l"
//! ```
//!
//! An *entry* stores how many bytes its key shares with the key before, and the rest. Every sixteen
//! or so records form a *group*, whose first entry builds on the group's *fence* instead. Fences
//! build on each other in the same way, so a search reads the fences and one group.
//!
//! Values lie in the order of their entries, except that an entry may *repeat* an earlier value by
//! its offset. If the leaf has symbols, values and most often suffixes are coded with them. It carries its own
//! copy, so no page depends on another.

mod amend;
mod build;
mod check;
mod choice;
mod decode;
mod entry;
mod search;
mod symbols;
mod unpack;

pub(super) use build::PackedBuilder;
pub(super) use symbols::{Encoder, Suffixes};
pub(crate) use unpack::Unpacker;

use super::{Kind, Packing};
use crate::node::Link;
use crate::page::{self, COUNT_AT, HEADER_BYTES, PAGE_BYTES};
use crate::search::{partition_point, prefetch};
use entry::{Coding, Entries, Entry};

pub(super) const FORM: u8 = 3;
/// Stands where a dense leaf has its key length, in the header and so in the link.
const NO_KEY_LEN: u16 = u16::MAX;
const GROUP_COUNT_AT: usize = 12;
const SYMBOL_BYTES_AT: usize = 14;
/// In that field, says that short entries code only their values.
const PLAIN_SUFFIXES: usize = 1 << 15;

/// Readers load whole words, and so reach a little past what they need.
const SLACK_BYTES: usize = 32;
/// Nothing is stored from here on.
const END: usize = PAGE_BYTES - SLACK_BYTES;

/// Where a group starts. One more than there are groups tells where the last ends.
#[derive(Clone, Copy, Default)]
struct Group {
    first_index: usize,
    /// The bytes that its fence shares with the fence before.
    shared: usize,
    /// The rest of its fence.
    fence_at: usize,
    entries_at: usize,
    values_at: usize,
}

impl Group {
    const BYTES: usize = 10;

    #[inline(always)]
    fn decode(bytes: &[u8; Self::BYTES]) -> Self {
        let field = |number: usize| page::size_at(bytes, 2 * number);
        Self {
            first_index: field(0),
            shared: field(1),
            fence_at: field(2),
            entries_at: field(3),
            values_at: field(4),
        }
    }

    fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        page::put_size(&mut bytes, 0, self.first_index);
        page::put_size(&mut bytes, 2, self.shared);
        page::put_size(&mut bytes, 4, self.fence_at);
        page::put_size(&mut bytes, 6, self.entries_at);
        page::put_size(&mut bytes, 8, self.values_at);
        bytes
    }
}

/// A view of a packed leaf, which is never shorter than a page.
#[derive(Clone, Copy)]
pub(crate) struct Packed<'a> {
    pub page: &'a [u8],
}

impl<'a> Packed<'a> {
    #[inline(always)]
    pub fn is_promised_by(link: &Link) -> bool {
        link.key_len == NO_KEY_LEN
    }

    /// Asks for all that lies before the entries. A link has their offset for a value length.
    pub fn prefetch_front(&self, link: &Link) {
        const MOST_BYTES: usize = 2560;
        let front_bytes = usize::from(link.value_len).min(MOST_BYTES);
        prefetch(page::slice(self.page, 0, front_bytes));
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        page::size_at(self.page, COUNT_AT)
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.end().values_at.saturating_sub(HEADER_BYTES)
    }

    pub(super) fn packing(&self) -> Packing {
        match self.has_symbols() {
            true => Packing::All,
            false => Packing::Keys,
        }
    }

    pub(super) fn odd_kinds(&self) -> impl Iterator<Item = (usize, Kind)> {
        let kinds = self.all_entries().map(|entry| entry.kind);
        kinds.enumerate().filter(|(_, kind)| *kind != Kind::Inline)
    }

    #[inline(always)]
    fn has_symbols(&self) -> bool {
        page::size_at(self.page, SYMBOL_BYTES_AT) > 0
    }

    #[inline(always)]
    fn coding(&self) -> Coding {
        Coding {
            suffixes: Suffixes {
                are_coded: (1..PLAIN_SUFFIXES).contains(&page::size_at(self.page, SYMBOL_BYTES_AT)),
                tail_bytes: symbols::tail_bytes(self.page),
            },
            values: self.has_symbols(),
        }
    }

    #[inline(always)]
    fn groups_at(&self) -> usize {
        HEADER_BYTES + (page::size_at(self.page, SYMBOL_BYTES_AT) & !PLAIN_SUFFIXES)
    }

    #[inline(always)]
    fn group_count(&self) -> usize {
        page::size_at(self.page, GROUP_COUNT_AT)
    }

    #[inline(always)]
    fn group(&self, number: usize) -> Group {
        let at = self.groups_at() + number * Group::BYTES;
        Group::decode(&page::array(self.page, at))
    }

    /// Where the records, the fences, the entries and the values end.
    fn end(&self) -> Group {
        self.group(self.group_count())
    }

    /// Each group, with the part of its fence that is its own.
    #[inline(always)]
    fn fences(&self) -> impl Iterator<Item = (Group, &'a [u8])> {
        let page = self.page;
        let bytes = (self.group_count() + 1) * Group::BYTES;
        let groups = page::slice(page, self.groups_at(), bytes).as_chunks().0;
        groups.windows(2).map(move |pair| {
            let (group, next) = (Group::decode(&pair[0]), Group::decode(&pair[1]));
            let own = page.get(group.fence_at..next.fence_at);
            (group, own.unwrap_or_default())
        })
    }

    fn group_of(&self, index: usize) -> usize {
        let has_started = |number| self.group(number).first_index <= index;
        partition_point(1..self.group_count(), has_started) - 1
    }

    #[inline(always)]
    fn entries_from(&self, group: &Group) -> Entries {
        Entries {
            at: group.entries_at,
            value_at: group.values_at,
            coding: self.coding(),
        }
    }

    fn all_entries(&self) -> impl Iterator<Item = Entry> {
        let (page, mut entries) = (self.page, self.entries_from(&self.group(0)));
        (0..self.len()).map(move |_| entries.next(page))
    }

    /// Asks for a group's entries, and for as many of its values as are worth the wait.
    #[inline(always)]
    fn prefetch_group(&self, number: usize) {
        const MOST_BYTES: usize = 640;
        let (group, next) = (self.group(number), self.group(number + 1));
        let fetch = |at: usize, end: usize| {
            let bytes = end.saturating_sub(at).min(MOST_BYTES);
            prefetch(page::slice(self.page, at, bytes));
        };
        fetch(group.entries_at, next.entries_at);
        if next.values_at <= group.values_at + MOST_BYTES {
            fetch(group.values_at, next.values_at);
        }
    }
}
