//! Reading and writing a branch.
//!
//! ```text
//! header | groups | heads | links | fence ends | fences
//! ```
//!
//! Each child has a *fence*: a key that is above all of the child before it, and not above any of
//! its own. Neighbours with one prefix form a group, which stores that prefix once. A head is eight
//! bytes of a fence, taken after the bytes that its group shares. Links count records from the
//! start of the branch, so that a rank is found by halving.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use crate::key::{Key, MAX_KEY_BYTES, Prefix, common_prefix_len, compare_after, head};
use crate::node::{Child, Link, Node, Page};
use crate::page::{self, BODY_BYTES, COUNT_AT, FORM_AT, HEADER_BYTES, LEVEL_AT, PageId};
use crate::search::{count_below, partition_point, prefetch};

/// The form of a branch that was written as a root. Only salvage reads it.
pub(crate) const ROOT: u8 = 1;
const GROUP_COUNT_AT: usize = 8;
/// A prefix, the index of its first child, and how many bytes its fences share.
const GROUP_BYTES: usize = 12;
const ENTRY_BYTES: usize = 8 + Link::BYTES + 2;

/// One child of a branch, decoded.
#[derive(Clone)]
pub(crate) struct Entry {
    pub prefix: Prefix,
    pub fence: Key,
    pub child: Child,
}

/// A view of a branch's bytes.
#[derive(Clone, Copy)]
pub(crate) struct Branch<'a> {
    page: &'a [u8],
    count: usize,
    groups: usize,
}

/// The child whose keys a search falls among.
pub(crate) struct Found {
    pub index: usize,
    pub prefix: Prefix,
    /// How far the key lies between this fence and the next, if that can be told.
    pub fraction: Option<f32>,
}

impl<'a> Branch<'a> {
    #[inline]
    pub fn new(page: &'a [u8]) -> Self {
        let size = |at| page::size_at(page, at);
        Self {
            page,
            count: size(COUNT_AT),
            groups: size(GROUP_COUNT_AT),
        }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn is_above_leaves(&self) -> bool {
        page::u8_at(self.page, LEVEL_AT) <= 1
    }

    #[inline]
    fn heads_at(&self) -> usize {
        HEADER_BYTES + self.groups * GROUP_BYTES
    }

    #[inline]
    fn link_at(&self, index: usize) -> usize {
        self.heads_at() + self.count * 8 + index * Link::BYTES
    }

    #[inline]
    fn fences_at(&self) -> usize {
        self.heads_at() + self.count * ENTRY_BYTES
    }

    #[inline]
    fn fence_start(&self, index: usize) -> usize {
        match index.checked_sub(1) {
            Some(before) => page::size_at(self.page, self.link_at(self.count) + before * 2),
            None => self.fences_at(),
        }
    }

    #[inline]
    pub fn fence(&self, index: usize) -> &'a [u8] {
        self.page
            .get(self.fence_start(index)..self.fence_start(index + 1))
            .unwrap_or_default()
    }

    #[inline]
    fn group_prefix(&self, group: usize) -> Prefix {
        Prefix(page::u64_at(self.page, HEADER_BYTES + group * GROUP_BYTES))
    }

    #[inline]
    fn group_start(&self, group: usize) -> usize {
        match group < self.groups {
            true => page::size_at(self.page, HEADER_BYTES + group * GROUP_BYTES + 8),
            false => self.count,
        }
    }

    #[inline]
    pub fn prefix(&self, index: usize) -> Prefix {
        let after = partition_point(0..self.groups, |group| self.group_start(group) <= index);
        self.group_prefix(after.saturating_sub(1))
    }

    /// The records below the children before `index`.
    #[inline]
    pub fn records_before(&self, index: usize) -> u64 {
        let running_total = |at| page::u64_at(self.page, self.link_at(at) + Link::RECORDS_AT);
        index.checked_sub(1).map_or(0, running_total)
    }

    #[inline]
    pub fn link(&self, index: usize) -> Link {
        let mut link = Link::decode(&page::array(self.page, self.link_at(index)));
        link.records = link.records.wrapping_sub(self.records_before(index));
        link
    }

    /// The child that holds the record `rank` places into this branch.
    #[inline]
    pub fn index_of_rank(&self, rank: u64) -> usize {
        partition_point(1..self.count, |index| self.records_before(index) <= rank) - 1
    }

    /// The last child whose fence is not above the key. The parent may have told its `fraction`.
    #[inline]
    pub fn find(&self, prefix: Prefix, key: &[u8], fraction: Option<f32>) -> Option<Found> {
        let after = partition_point(0..self.groups, |group| self.group_prefix(group) <= prefix);
        let group = after.checked_sub(1)?;
        let members = self.group_start(group)..self.group_start(group + 1);
        let (passed, fraction) = match self.group_prefix(group) == prefix {
            true => self.count_fences_up_to(key, group, &members, fraction),
            false => (members.len(), None),
        };
        let index = (members.start + passed).checked_sub(1)?;
        let prefix = self.group_prefix(if passed == 0 {
            group.checked_sub(1)?
        } else {
            group
        });
        Some(Found {
            index,
            prefix,
            fraction,
        })
    }

    #[inline]
    fn count_fences_up_to(
        &self,
        key: &[u8],
        group: usize,
        members: &Range<usize>,
        fraction: Option<f32>,
    ) -> (usize, Option<f32>) {
        let window = self.prefetch_around(fraction);
        let shared = page::size_at(self.page, HEADER_BYTES + group * GROUP_BYTES + 10);
        if shared > 0 {
            if window.is_none() {
                self.prefetch_search(members);
            }
            let start = page::slice(self.page, self.fence_start(members.start), shared);
            match compare_after(&key[..shared.min(key.len())], start, 0) {
                Ordering::Less => return (0, None),
                Ordering::Greater => return (members.len(), None),
                Ordering::Equal => {}
            }
        }
        let target = head(key.get(shared..).unwrap_or_default());
        let heads = page::slice(
            self.page,
            self.heads_at() + members.start * 8,
            members.len() * 8,
        );
        let heads = heads.as_chunks().0;
        let head_at = |at: usize| heads.get(at).map(|&head| u64::from_be_bytes(head));
        let holds_target = |it: &Range<usize>| {
            (it.start == 0 || head_at(it.start).is_some_and(|head| head < target))
                && head_at(it.end).is_none_or(|head| head >= target)
        };
        let window = window.filter(holds_target).unwrap_or(0..heads.len());
        let below = window.start + count_below(heads.get(window).unwrap_or_default(), target);
        if head_at(below) == Some(target) {
            let ties = below..partition_point(below..heads.len(), |at| head_at(at) == Some(target));
            let ties = members.start + ties.start..members.start + ties.end;
            return (
                self.first_fence_above(key, ties, shared + 8) - members.start,
                None,
            );
        }
        let bounds = head_at(below.wrapping_sub(1)).zip(head_at(below));
        let between = |(low, high): (u64, u64)| {
            // Halved, because signed numbers convert in one instruction.
            let distance = |to: u64| (to.wrapping_sub(low) >> 1) as i64 as f32;
            distance(target) / distance(high)
        };
        (below, bounds.map(between))
    }

    /// Asks for the heads and links at a fraction of its keys, and returns the indexes of those heads.
    /// Each child has many records, so where keys spread evenly that guess is seldom over three off.
    #[inline]
    pub fn prefetch_around(&self, fraction: Option<f32>) -> Option<Range<usize>> {
        const HEADS: usize = 16;
        let fraction = fraction.filter(|_| self.groups == 1)?;
        let guess = usize::from((fraction * f32::from(self.count as u16)) as u16);
        let start = (guess.saturating_sub(HEADS / 2)).min(self.count.saturating_sub(HEADS));
        prefetch(page::slice(
            self.page,
            self.heads_at() + start * 8,
            (HEADS + 1) * 8,
        ));
        prefetch(page::slice(
            self.page,
            self.link_at(guess.saturating_sub(4)),
            8 * Link::BYTES,
        ));
        Some(start..(start + HEADS).min(self.count))
    }

    /// Long fences make many parents of leaves, too many to stay in the cache. This overlaps the
    /// misses that a search of one would otherwise meet in turn.
    #[inline]
    fn prefetch_search(&self, members: &Range<usize>) {
        const MOST_LONG_FENCES: usize = 256;
        if self.is_above_leaves() && self.count <= MOST_LONG_FENCES {
            let part = |at, width| {
                page::slice(self.page, at + members.start * width, members.len() * width)
            };
            prefetch(page::slice(self.page, self.fences_at(), 1));
            prefetch(part(self.link_at(self.count), 2));
            prefetch(part(self.heads_at(), 8));
        }
    }

    /// Searches fences that agree with the key in their first `skip` bytes.
    fn first_fence_above(&self, key: &[u8], mut ties: Range<usize>, skip: usize) -> usize {
        /// So few fences lie in so few cache lines that asking for all beats waiting for each.
        const FEW: usize = 16;
        let is_passed = |index| compare_after(self.fence(index), key, skip).is_le();
        while ties.len() > FEW {
            let quarter = |number| ties.start + ties.len() * number / 4;
            [1, 3]
                .into_iter()
                .for_each(|it| prefetch(page::slice(self.fence(quarter(it)), skip, 1)));
            ties = if is_passed(quarter(2)) {
                quarter(2) + 1..ties.end
            } else {
                ties.start..quarter(2)
            };
        }
        let fences = self
            .page
            .get(self.fence_start(ties.start)..self.fence_start(ties.end));
        prefetch(
            fences
                .filter(|fences| fences.len() <= 2048)
                .unwrap_or_default(),
        );
        prefetch(page::slice(
            self.page,
            self.link_at(ties.start),
            ties.len() * Link::BYTES,
        ));
        partition_point(ties, is_passed)
    }

    /// Checks that everything lies within the page, and that each child is one level further down,
    /// which rules out a cycle.
    pub fn check_shape(&self) -> Result<(), &'static str> {
        let level = page::u8_at(self.page, LEVEL_AT);
        let sound_group = |group| {
            self.group_start(group) < self.group_start(group + 1)
                && (group == 0 || self.group_prefix(group - 1) < self.group_prefix(group))
        };
        let sound_child = |index| {
            let link = self.link(index);
            let fence = self.fence_start(index)..self.fence_start(index + 1);
            link.page != PageId::HEADERS
                && Link::has_known_flags(self.page, self.link_at(index))
                && Some(link.level) == level.checked_sub(1)
                && self.records_before(index) < self.records_before(index + 1)
                && self
                    .page
                    .get(fence)
                    .is_some_and(|fence| fence.len() <= MAX_KEY_BYTES)
        };
        let sound = page::u8_at(self.page, FORM_AT) <= ROOT
            && self.groups > 0
            && self.group_start(0) == 0
            && (0..self.groups).all(sound_group)
            && (0..self.count).all(sound_child);
        if sound {
            Ok(())
        } else {
            Err("the branch's entries do not fit together")
        }
    }
}

pub(crate) fn decode(page: &Page<'_>) -> Vec<Entry> {
    let branch = Branch::new(page.bytes());
    let mut entries = Vec::with_capacity(branch.count + 8);
    for group in 0..branch.groups {
        let prefix = branch.group_prefix(group);
        entries.extend(
            (branch.group_start(group)..branch.group_start(group + 1)).map(|index| {
                let child = Child {
                    link: branch.link(index),
                    node: page.changed_child(index).cloned(),
                };
                Entry {
                    prefix,
                    fence: Key::from_slice(branch.fence(index)),
                    child,
                }
            }),
        );
    }
    entries
}

/// The bytes that `entries[index]` takes in a branch that starts with `entries[0]`.
fn entry_bytes(entries: &[Entry], index: usize) -> usize {
    let opens_group = index == 0 || entries[index - 1].prefix != entries[index].prefix;
    ENTRY_BYTES + entries[index].fence.len() + if opens_group { GROUP_BYTES } else { 0 }
}

fn body_bytes(entries: &[Entry]) -> usize {
    (0..entries.len())
        .map(|index| entry_bytes(entries, index))
        .sum()
}

pub(crate) fn is_underfull(entries: &[Entry]) -> bool {
    body_bytes(entries) < BODY_BYTES / 4
}

/// Spreads entries evenly over as few branches as hold them.
pub(crate) fn pack(mut entries: &[Entry]) -> Vec<Entry> {
    let mut branches = Vec::new();
    let total_bytes = body_bytes(entries);
    let even_bytes = total_bytes.div_ceil(total_bytes.div_ceil(BODY_BYTES).max(1));
    while !entries.is_empty() {
        let (mut count, mut bytes) = (0, 0);
        while count < entries.len() && bytes < even_bytes {
            bytes += entry_bytes(entries, count);
            count += usize::from(bytes <= BODY_BYTES);
        }
        branches.push(encode(&entries[..count]));
        entries = &entries[count..];
    }
    branches
}

fn encode(entries: &[Entry]) -> Entry {
    let groups = || entries.chunk_by(|a, b| a.prefix == b.prefix);
    let shape = Branch {
        page: &[],
        count: entries.len(),
        groups: groups().count(),
    };
    let mut link = Link {
        level: entries[0].child.link.level + 1,
        ..Link::default()
    };
    let mut bytes = vec![0; HEADER_BYTES + body_bytes(entries)];
    bytes[LEVEL_AT] = link.level;
    page::put_size(&mut bytes, COUNT_AT, shape.count);
    page::put_size(&mut bytes, GROUP_COUNT_AT, shape.groups);

    let mut children = Vec::new();
    let (mut index, mut fence_at) = (0, shape.fences_at());
    for (group, members) in groups().enumerate() {
        let shared = common_prefix_len(&members[0].fence, &members[members.len() - 1].fence);
        let group_at = HEADER_BYTES + group * GROUP_BYTES;
        page::put(&mut bytes, group_at, members[0].prefix.0.to_le_bytes());
        page::put_size(&mut bytes, group_at + 8, index);
        page::put_size(&mut bytes, group_at + 10, shared);
        for Entry { fence, child, .. } in members {
            link.records += child.link.records;
            link.has_extents |= child.link.has_extents;
            let head = head(fence.get(shared..).unwrap_or_default());
            page::put(&mut bytes, shape.heads_at() + index * 8, head.to_be_bytes());
            let counted = Link {
                records: link.records,
                ..child.link
            };
            page::put(&mut bytes, shape.link_at(index), counted.encode());
            bytes[fence_at..][..fence.len()].copy_from_slice(fence);
            fence_at += fence.len();
            page::put_size(&mut bytes, shape.link_at(shape.count) + index * 2, fence_at);
            children.extend(child.node.clone().map(|node| (index, node)));
            index += 1;
        }
    }
    let node = Some(Arc::new(Node {
        bytes: bytes.into(),
        children,
    }));
    Entry {
        prefix: entries[0].prefix,
        fence: entries[0].fence.clone(),
        child: Child { link, node },
    }
}

/// Overwrites one link of a branch, and moves the running totals behind it.
pub(crate) fn set_link(bytes: &mut [u8], index: usize, link: Link) {
    let branch = Branch::new(bytes);
    let growth = link.records.wrapping_sub(branch.link(index).records);
    let counted = Link {
        records: branch.records_before(index + 1),
        ..link
    };
    let links = branch.link_at(index)..branch.link_at(branch.count);
    page::put(bytes, links.start, counted.encode());
    if growth != 0 {
        for link in bytes[links].as_chunks_mut::<{ Link::BYTES }>().0 {
            let total = page::u64_at(link, Link::RECORDS_AT).wrapping_add(growth);
            page::put(link, Link::RECORDS_AT, total.to_le_bytes());
        }
    }
}

/// A copy of a branch in which one child is replaced by another with the same fence.
pub(crate) fn with_child(page: &Page<'_>, index: usize, link: Link, child: Arc<Node>) -> Arc<Node> {
    let branch = Branch::new(page.bytes());
    let bytes = match page {
        // A child that is only in memory has no place or checksum, so most updates leave its link.
        Page::Changed(node) if branch.link(index) == link => node.bytes.clone(),
        _ => {
            let mut bytes = page::slice(page.bytes(), 0, branch.fence_start(branch.count)).to_vec();
            set_link(&mut bytes, index, link);
            bytes.into()
        }
    };
    let mut children = match page {
        Page::Changed(node) => node.children.clone(),
        _ => Vec::new(),
    };
    match children.binary_search_by_key(&index, |child| child.0) {
        Ok(at) => children[at].1 = child,
        Err(at) => children.insert(at, (index, child)),
    }
    Arc::new(Node { bytes, children })
}
