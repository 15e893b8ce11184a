//! Inserting, replacing and removing single records.

use super::Edit;
use super::pack::Packer;
use super::rewrite::Patch;
use crate::descent::Place;
use crate::key::Prefix;
use crate::leaf::{Leaf, Owner, Value};
use crate::node::Node;
use crate::tree::Tree;
use crate::{Extent, Result};

/// A key, and its new value or else none.
pub type Change<'a> = (&'a [u8], Option<Value<'a>>);

impl Edit {
    /// Applies changes whose keys ascend, and returns the extents of the records that they
    /// displace. Each leaf that they touch is copied once, for `owner`.
    pub fn apply(
        &mut self,
        prefix: Prefix,
        owner: impl Into<Owner>,
        changes: &[Change<'_>],
    ) -> Result<Vec<Extent>> {
        if changes.is_empty() {
            return Ok(Vec::new());
        }
        if let [change] = changes
            && let Some(displaced) = self.amend_leaf(prefix, *change)?
        {
            return Ok(displaced);
        }
        let packer = Packer::new(&self.tree, owner.into());
        let mut pass = Pass {
            tree: &self.tree,
            prefix,
            changes,
            packer,
            displaced: Vec::new(),
        };
        let mut patches = Vec::new();
        let mut only_swaps = true;
        while let Some((key, _)) = pass.changes.first() {
            let done = patches.last().map_or(0, |patch: &Patch| patch.ranks.end);
            let (patch, is_swap) = match pass.leaf_for(key)?.filter(|place| place.start >= done) {
                Some(place) => pass.change_leaves(place)?,
                None => (pass.first_leaves(done)?, false),
            };
            only_swaps &= is_swap;
            patches.push(patch);
        }
        let displaced = pass.displaced;
        if let ([Patch { ranks, leaves }], true) = (&mut patches[..], only_swaps)
            && let Some(node) = leaves[0].child.node.take()
        {
            self.swap_leaf(ranks.start, leaves[0].child.link, node)?;
        } else {
            self.patch(patches, &|_| false)?;
        }
        Ok(displaced)
    }

    /// Applies a change, if that leaves the tree's shape as it is.
    fn amend_leaf(
        &mut self,
        prefix: Prefix,
        (key, value): Change<'_>,
    ) -> Result<Option<Vec<Extent>>> {
        let place = self.tree.place_of(prefix, key)?;
        let Some(place) = place.filter(|place| place.prefix == prefix) else {
            return Ok(None);
        };
        let page = self.tree.read_for_search(&place)?;
        let leaf = place.leaf(&page);
        let found = leaf.search(key, place.guess);
        let Some(bytes) = leaf.amended(key, found, value) else {
            return Ok(None);
        };
        let displaced = Vec::from_iter(extent_at(&place, &leaf, found));
        let (rank, link) = (place.start, Leaf::new(&bytes).link());
        self.swap_leaf(rank, link, Node::new(bytes))?;
        Ok(Some(displaced))
    }
}

/// The extent of the record that a search has found, if it has one.
fn extent_at(place: &Place<'_>, leaf: &Leaf<'_>, found: Result<usize, usize>) -> Option<Extent> {
    let index = found.ok().filter(|_| place.link.has_extents)?;
    leaf.read(index, |_, value| value.extent())
}

struct Pass<'tree, 'a> {
    tree: &'tree Tree,
    prefix: Prefix,
    /// Those not yet applied.
    changes: &'a [Change<'a>],
    packer: Packer<'tree>,
    displaced: Vec<Extent>,
}

impl<'tree> Pass<'tree, '_> {
    /// The leaf that a key belongs in, if the prefix has any.
    fn leaf_for(&self, key: &[u8]) -> Result<Option<Place<'tree>>> {
        match self.tree.place_of(self.prefix, key)? {
            Some(place) if place.prefix == self.prefix => Ok(Some(place)),
            before => self
                .tree
                .place_under(self.prefix, before.map_or(0, |place| place.end())),
        }
    }

    fn first_leaves(&mut self, least_rank: u64) -> Result<Patch> {
        for (key, value) in std::mem::take(&mut self.changes) {
            value.inspect(|&value| self.packer.push(key, value));
        }
        let rank = self.tree.rank(self.prefix, None)?.max(least_rank);
        Ok(Patch {
            ranks: rank..rank,
            leaves: self.packer.finish(self.prefix, None),
        })
    }

    /// Changes one leaf, and those behind it for as long as too little is left to stand alone.
    /// Also returns whether one leaf takes the place and the fence of one.
    fn change_leaves(&mut self, first: Place<'tree>) -> Result<(Patch, bool)> {
        let mut later = None;
        let mut only_appends = true;
        let end = loop {
            let place: &Place<'_> = later.as_ref().unwrap_or(&first);
            let next = self.tree.place_under(self.prefix, place.end())?;
            let is_mine = |(key, _): &Change<'_>| next.as_ref().is_none_or(|it| *key < it.fence());
            let count = self
                .changes
                .partition_point(is_mine)
                .max(later.is_none().into());
            let (mine, rest) = self.changes.split_at(count);
            self.changes = rest;

            let page = self.tree.read_leaf(place)?;
            let leaf = place.leaf(&page);
            only_appends &= mine
                .first()
                .is_some_and(|(key, _)| **key > *leaf.last_key());
            self.merge(place, &leaf, mine);
            let removes = mine.iter().any(|(_, value)| value.is_none());
            if !(removes && next.is_some() && self.packer.is_underfull()) {
                break place.end();
            }
            later = next;
        };
        // Ascending keys leave full leaves behind them.
        if !only_appends {
            self.packer.balance();
        }
        let leaves = self.packer.finish(self.prefix, Some(first.fence()));
        let is_swap = later.is_none() && matches!(&leaves[..], [it] if *it.fence == *first.fence());
        Ok((
            Patch {
                ranks: first.start..end,
                leaves,
            },
            is_swap,
        ))
    }

    fn merge(&mut self, place: &Place<'_>, leaf: &Leaf<'_>, changes: &[Change<'_>]) {
        let mut next = 0;
        for &(key, value) in changes {
            // Appends, and changes to neighbours, need no search.
            let found = match leaf {
                _ if next == leaf.len() => Err(next),
                Leaf::Plain(leaf) if leaf.key(next) == key => Ok(next),
                _ => leaf.search(key, None),
            };
            let (Ok(index) | Err(index)) = found;
            self.packer.push_from(leaf, next..index.max(next));
            next = next.max(index + usize::from(found.is_ok()));
            self.displaced.extend(extent_at(place, leaf, found));
            value.inspect(|&value| self.packer.push(key, value));
        }
        self.packer.push_from(leaf, next..leaf.len());
    }
}
