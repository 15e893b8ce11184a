//! How a parent refers to a child, and pages that live in memory.

use std::sync::Arc;

use bytes::Bytes;

use crate::page::{self, PageId};

/// What a parent, or the header, records about a page. It is enough to prove that the page read
/// is the one that was meant, and to unlink a leaf without reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    /// Zero while the page is only in memory.
    pub page: PageId,
    /// Zero for a leaf.
    pub level: u8,
    /// Whether any record below refers to an extent.
    pub has_extents: bool,
    /// No tree with a lower sequence number holds the page.
    pub born: u64,
    pub records: u64,
    pub checksum: u32,
    /// The lengths of a dense leaf's keys and values, or else zeros.
    pub key_len: u16,
    pub value_len: u16,
}

impl Link {
    pub const BYTES: usize = 32;
    pub const RECORDS_AT: usize = 16;

    #[inline]
    pub fn decode(bytes: &[u8; Self::BYTES]) -> Self {
        Self {
            page: PageId(page::u64_at(bytes, 0) & ((1 << 48) - 1)),
            level: bytes[6],
            has_extents: bytes[7] != 0,
            born: page::u64_at(bytes, 8),
            records: page::u64_at(bytes, Self::RECORDS_AT),
            checksum: page::u32_at(bytes, 24),
            key_len: page::size_at(bytes, 28) as u16,
            value_len: page::size_at(bytes, 30) as u16,
        }
    }

    /// Whether the link that is stored at `at` sets no flag but `has_extents`.
    pub fn has_known_flags(bytes: &[u8], at: usize) -> bool {
        page::u8_at(bytes, at + 7) <= 1
    }

    #[inline]
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        page::put(&mut bytes, 0, self.page.0.to_le_bytes());
        page::put(&mut bytes, 6, [self.level, self.has_extents.into()]);
        page::put(&mut bytes, 8, self.born.to_le_bytes());
        page::put(&mut bytes, Self::RECORDS_AT, self.records.to_le_bytes());
        page::put(&mut bytes, 24, self.checksum.to_le_bytes());
        page::put(&mut bytes, 28, self.key_len.to_le_bytes());
        page::put(&mut bytes, 30, self.value_len.to_le_bytes());
        bytes
    }
}

/// A page in memory: changed since the last checkpoint, or read from an unmapped file.
#[derive(Clone)]
pub(crate) struct Node {
    /// A changed page may leave out its unused end.
    pub bytes: Bytes,
    /// The children that are only in memory, by ascending index.
    pub children: Vec<(usize, Arc<Node>)>,
}

impl Node {
    pub fn new(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self {
            bytes: bytes.into(),
            children: Vec::new(),
        })
    }

    #[inline]
    pub fn child(&self, index: usize) -> Option<&Arc<Node>> {
        let at = self
            .children
            .binary_search_by_key(&index, |child| child.0)
            .ok()?;
        Some(&self.children[at].1)
    }
}

/// A link, and the page itself if it is only in memory.
#[derive(Clone)]
pub(crate) struct Child {
    pub link: Link,
    pub node: Option<Arc<Node>>,
}

/// A page, on loan from a tree.
#[derive(Clone)]
pub(crate) enum Page<'tree> {
    Mapped(&'tree [u8]),
    Changed(&'tree Arc<Node>),
    Cached(Arc<Node>),
}

impl<'tree> Page<'tree> {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Mapped(bytes) => bytes,
            Self::Changed(node) => &node.bytes,
            Self::Cached(node) => &node.bytes,
        }
    }

    #[inline]
    pub fn changed_child(&self, index: usize) -> Option<&'tree Arc<Node>> {
        match self {
            Self::Changed(node) => node.child(index),
            _ => None,
        }
    }
}
