//! A set of key ranges.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use pbtree_btree::{Direction, Key, KeyRange};

/// Ranges that neither overlap nor touch, by their least keys.
#[derive(Clone, Default)]
pub(crate) struct RangeSet(BTreeMap<Key, KeyRange>);

impl RangeSet {
    pub fn iter(&self) -> impl Iterator<Item = &KeyRange> {
        self.0.values()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The last member that overlaps or touches a range.
    pub fn last_touching(&self, range: &KeyRange) -> Option<&KeyRange> {
        let up_to = range.high.as_deref().map_or(Unbounded, Included);
        let (_, last) = self.0.range::<[u8], _>((Unbounded, up_to)).next_back()?;
        (last.high.as_ref().is_none_or(|high| *high >= range.low)).then_some(last)
    }

    pub fn insert(&mut self, mut range: KeyRange) {
        while let Some(last) = self.last_touching(&range).cloned() {
            self.0.remove(&last.low);
            range = range.hull(&last);
        }
        self.0.insert(range.low.clone(), range);
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        let last = self
            .0
            .range::<[u8], _>((Unbounded, Included(key)))
            .next_back();
        last.is_some_and(|(_, range)| range.reaches(key))
    }

    /// Cuts `range` to the first part that a reader meets that is all in the set or all out of
    /// it, and returns whether it is in.
    pub fn cut(&self, range: &mut KeyRange, direction: Direction) -> bool {
        let between = |low, high| self.0.range::<[u8], _>((low, high)).map(|member| member.1);
        let nearest = match direction {
            Direction::Forward => {
                let around = between(Unbounded, Included(&range.low[..])).next_back();
                let around = around.filter(|member| member.reaches(&range.low));
                around.or_else(|| between(Excluded(&range.low[..]), Unbounded).next())
            }
            Direction::Backward => {
                between(Unbounded, range.high.as_deref().map_or(Unbounded, Excluded)).next_back()
            }
        };
        let Some(member) = nearest.cloned() else {
            return false;
        };
        let mut outside = range.clone();
        match (direction, &member.high) {
            (Direction::Forward, _) => outside.end_at(&member.low),
            (Direction::Backward, Some(high)) => outside.start_at(high),
            (Direction::Backward, None) => outside.high = Some(Key::new()),
        }
        let is_inside = outside.is_empty();
        *range = if is_inside {
            range.intersection(&member)
        } else {
            outside
        };
        is_inside
    }
}
