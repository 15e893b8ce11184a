//! Half-open key ranges, and sets of them.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use smallvec::SmallVec;

/// The first eight bytes as a number, padded with zeros.
#[inline]
pub(super) fn leading_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => (bytes.iter().zip((0..8).rev())).fold(0, |word, (&byte, place)| {
            word | u64::from(byte) << (8 * place)
        }),
    }
}

/// Where a span starts or ends. Edges sort as their keys do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Edge {
    /// The key's first 63 bits, which settle most comparisons. The top bit marks [`Edge::END`].
    head: u64,
    key: SmallVec<[u8; 24]>,
}

impl Edge {
    /// Follows every key.
    const END: Edge = Edge {
        head: u64::MAX,
        key: SmallVec::new_const(),
    };

    fn at(key: &[u8]) -> Edge {
        Edge {
            head: leading_word(key) >> 1,
            key: SmallVec::from_slice(key),
        }
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.key
    }

    #[inline]
    fn compare_with(&self, key: &[u8]) -> Ordering {
        let head = leading_word(key) >> 1;
        if self.head == head {
            self.key().cmp(key)
        } else {
            self.head.cmp(&head)
        }
    }

    fn memory_bytes(&self) -> usize {
        size_of::<Edge>()
            + if self.key.spilled() {
                self.key.len()
            } else {
                0
            }
    }
}

/// Every possible key from `low` up to, but not including, `high`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) low: Edge,
    pub(super) high: Edge,
}

impl Span {
    pub(super) fn whole_table() -> Span {
        Span {
            low: Edge::at(&[]),
            high: Edge::END,
        }
    }

    pub(super) fn key(key: &[u8]) -> Span {
        let low = Edge::at(key);
        // No key lies between a key and the same with a zero appended. Their heads are equal.
        let mut high = Edge::at(key);
        high.key.reserve_exact(1);
        high.key.push(0);
        Span { low, high }
    }

    /// `None` if the range is empty.
    pub(super) fn range(low: &[u8], high: Option<&[u8]>) -> Option<Span> {
        let (low, high) = (Edge::at(low), high.map_or(Edge::END, Edge::at));
        (low < high).then_some(Span { low, high })
    }

    pub(super) fn overlaps(&self, other: &Span) -> bool {
        self.low < other.high && other.low < self.high
    }

    /// Whether one starts exactly where the other ends.
    pub(super) fn adjoins(&self, other: &Span) -> bool {
        self.high == other.low || other.high == self.low
    }

    /// The two must adjoin.
    pub(super) fn join(&mut self, other: Span) {
        match self.low < other.low {
            true => self.high = other.high,
            false => self.low = other.low,
        }
    }

    /// The two must overlap.
    pub(super) fn narrow_to(&mut self, other: &Span) {
        self.low = (&self.low).max(&other.low).clone();
        self.high = (&self.high).min(&other.high).clone();
    }

    pub(super) fn widen_to(&mut self, other: &Span) {
        self.low = (&self.low).min(&other.low).clone();
        self.high = (&self.high).max(&other.high).clone();
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.low.memory_bytes() + self.high.memory_bytes()
    }
}

/// Whether one of the sorted, disjoint `spans` includes `key`.
#[inline]
pub(super) fn include_key(spans: &[Span], key: &[u8]) -> bool {
    let next = spans.partition_point(|span| span.high.compare_with(key).is_le());
    spans
        .get(next)
        .is_some_and(|span| span.low.compare_with(key).is_le())
}

/// Whether one of the sorted, disjoint `spans` includes all of `part`.
pub(super) fn include_span(spans: &[Span], part: &Span) -> bool {
    let next = spans.partition_point(|span| span.high < part.high);
    spans.get(next).is_some_and(|span| span.low <= part.low)
}

/// Whether one of the sorted, disjoint `spans` overlaps the range from `low` to `high`.
pub(super) fn overlap_span(spans: &[Span], low: &Edge, high: &Edge) -> bool {
    let next = spans.partition_point(|span| span.high <= *low);
    spans.get(next).is_some_and(|span| span.low < *high)
}

/// A union of spans. Those that overlap or touch become one.
#[derive(Default)]
pub(super) struct SpanSet {
    high_by_low: BTreeMap<Edge, Edge>,
    memory_bytes: usize,
}

impl SpanSet {
    pub(super) fn len(&self) -> usize {
        self.high_by_low.len()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub(super) fn overlaps(&self, span: &Span) -> bool {
        self.last_within(&span.low, &span.high).is_some()
    }

    /// The edges of the last span that overlaps the range from `low` to `high`.
    pub(super) fn last_within(&self, low: &Edge, high: &Edge) -> Option<(&Edge, &Edge)> {
        let last = self.high_by_low.range(..high).next_back();
        last.filter(|(_, end)| *end > low)
    }

    /// The spans that are one key wide.
    pub(super) fn lone_keys(&self) -> impl Iterator<Item = &Edge> {
        (self.high_by_low.iter())
            .filter(|(low, high)| high.key().strip_suffix(&[0]) == Some(low.key()))
            .map(|(low, _)| low)
    }

    pub(super) fn insert(&mut self, mut span: Span) {
        while let Some((low, high)) = self.high_by_low.range(..=&span.high).next_back()
            && *high >= span.low
        {
            if *low <= span.low && *high >= span.high {
                return;
            }
            let old = Span {
                low: low.clone(),
                high: high.clone(),
            };
            self.high_by_low.remove(&old.low);
            self.memory_bytes -= old.memory_bytes();
            span = Span {
                low: span.low.min(old.low),
                high: span.high.max(old.high),
            };
        }
        self.memory_bytes += span.memory_bytes();
        self.high_by_low.insert(span.low, span.high);
    }

    /// The spans, in order.
    pub(super) fn to_vec(&self) -> Vec<Span> {
        let span = |(low, high): (&Edge, &Edge)| Span {
            low: low.clone(),
            high: high.clone(),
        };
        self.high_by_low.iter().map(span).collect()
    }
}

impl FromIterator<Span> for SpanSet {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> SpanSet {
        let mut set = SpanSet::default();
        spans.into_iter().for_each(|span| set.insert(span));
        set
    }
}
