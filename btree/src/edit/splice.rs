//! Changes that cost by the page, not by the record.
//!
//! ```text
//! before   [a b c d] [e f g h] [i j k l]      splice c..j
//! after    [a b] [new] [new] [j k l]          only the two edge leaves are read
//! ```

use std::ops::Range;

use super::Edit;
use super::pack::Packer;
use super::rewrite::Patch;
use crate::branch::Entry;
use crate::descent::Place;
use crate::key::{Key, KeyRange, Prefix, separator};
use crate::leaf::Leaf;
use crate::node::{Child, Node};
use crate::page::BODY_BYTES;
use crate::tree::Tree;
use crate::{Leaves, PageId, Result};

impl Edit {
    /// Removes the records of a range.
    pub fn unlink(&mut self, prefix: Prefix, range: &KeyRange) -> Result<()> {
        self.splice(prefix, range, Leaves::default())
    }

    /// Replaces the records of a range by leaves whose keys lie within it.
    pub fn splice(&mut self, prefix: Prefix, range: &KeyRange, new: Leaves) -> Result<()> {
        new.reserved
            .iter()
            .for_each(|reserved| self.draw_on(reserved));
        let mut entries = Vec::with_capacity(new.leaves.len() + 2);
        for (fence, link) in new.leaves {
            self.ledger.link(link.page.sectors());
            entries.push(Entry {
                prefix,
                fence,
                child: Child { link, node: None },
            });
        }
        self.replace(prefix, range, entries)
    }

    /// Removes the leaves that lie wholly within a range. It rewrites none.
    pub fn unlink_whole_leaves(&mut self, prefix: Prefix, range: &KeyRange) -> Result<()> {
        let Range { start, end } = self.tree.ranks(prefix, range)?;
        let cut_leaf =
            |gap| Ok::<_, crate::Error>(self.tree.place_at(gap)?.filter(|it| it.start < gap));
        let start = cut_leaf(start)?.map_or(start, |leaf| leaf.end());
        let end = cut_leaf(end)?.map_or(end, |leaf| leaf.start);
        self.patch(
            vec![Patch {
                ranks: start..end.max(start),
                leaves: Vec::new(),
            }],
            &|_| false,
        )
    }

    /// Moves all leaves of `from` to the prefix `to`, where they replace `range`, which holds their keys.
    pub fn move_leaves(&mut self, from: Prefix, to: Prefix, range: &KeyRange) -> Result<()> {
        let ranks = self.tree.ranks(from, &KeyRange::default())?;
        let mut entries = Vec::new();
        let mut rank = ranks.start;
        while let Some(place) = self.tree.place_under(from, rank)? {
            entries.push(Entry {
                prefix: to,
                fence: place.fence().into(),
                child: place.child(),
            });
            rank = place.end();
        }
        self.patch(
            vec![Patch {
                ranks: ranks.start..rank,
                leaves: Vec::new(),
            }],
            &|_| true,
        )?;
        self.replace(to, range, entries)
    }

    /// Brings into memory the pages from `boundary` on that lie over `ranks`, so that the next
    /// checkpoint writes them elsewhere. It stops at `most_leaves`, and returns the rank reached.
    pub fn lift_pages(
        &mut self,
        boundary: PageId,
        ranks: Range<u64>,
        most_leaves: usize,
    ) -> Result<u64> {
        if self.tree.is_cold() {
            // The disk works on the next calls' leaves meanwhile.
            self.tree
                .fetch_beyond(boundary, ranks.clone(), most_leaves.saturating_mul(3))?;
        }
        let mut patches = Vec::new();
        let mut rank = ranks.start;
        let mut last_parent = None;
        while let Some(place) = self.tree.place_at(rank)?
            && rank < ranks.end
            && patches.len() < most_leaves
        {
            rank = place.end();
            let mut child = place.child();
            let moves = child.node.is_none() && child.link.page >= boundary;
            if moves {
                let page = self.tree.read_leaf(&place)?;
                child = Child {
                    link: Leaf::new(page.bytes()).link(),
                    node: Some(Node::new(page.bytes().to_vec())),
                };
            }
            // Putting a leaf back as it is copies the branches above it.
            let parent = Some(place.parent_start());
            let lifts_branches = last_parent != parent && place.highest_branch >= boundary;
            last_parent = parent;
            if moves || lifts_branches {
                let leaves = vec![Entry {
                    prefix: place.prefix,
                    fence: place.fence().into(),
                    child,
                }];
                patches.push(Patch {
                    ranks: place.start..rank,
                    leaves,
                });
            }
        }
        self.patch(patches, &|page| page < boundary)?;
        Ok(rank)
    }

    fn replace(&mut self, prefix: Prefix, range: &KeyRange, new: Vec<Entry>) -> Result<()> {
        let tree = self.tree.clone();
        let Range { start, end } = tree.ranks(prefix, range)?;
        if start == end && new.is_empty() {
            return Ok(());
        }
        // The neighbours take part even when they are whole: they may be worth joining, and the
        // right one's fence may lie among the new keys.
        let left = start
            .checked_sub(1)
            .map(|rank| tree.place_under(prefix, rank))
            .transpose()?
            .flatten();
        let right = tree.place_under(prefix, end)?;
        let ranks =
            left.as_ref().map_or(start, |it| it.start)..right.as_ref().map_or(end, Place::end);
        let mut seam = Seam {
            tree: &tree,
            entries: Vec::with_capacity(new.len() + 2),
            joined: Vec::new(),
        };
        if let Some(left) = &left {
            seam.entries
                .extend(part_of(&tree, left, left.start..start)?);
        }
        seam.append(new)?;
        if let Some(right) = &right {
            seam.append(part_of(&tree, right, end..right.end())?)?;
        }

        // A neighbour keeps its page if it came through whole, or is accounted for as joined.
        let Seam {
            entries, joined, ..
        } = seam;
        let edges = [entries.first(), entries.last()]
            .into_iter()
            .flatten()
            .map(|it| &it.child);
        let kept: Vec<_> = edges.chain(&joined).map(|child| child.link.page).collect();
        joined
            .iter()
            .filter(|child| child.node.is_none())
            .for_each(|child| self.unlink_page(child));
        self.patch(
            vec![Patch {
                ranks,
                leaves: entries,
            }],
            &|page| kept.contains(&page),
        )
    }
}

/// The records of a leaf at `ranks`: the leaf itself if that is all of them, or else a copy.
fn part_of(tree: &Tree, place: &Place<'_>, ranks: Range<u64>) -> Result<Vec<Entry>> {
    if ranks == (place.start..place.end()) {
        return Ok(vec![Entry {
            prefix: place.prefix,
            fence: place.fence().into(),
            child: place.child(),
        }]);
    }
    let page = tree.read_leaf(place)?;
    let leaf = place.leaf(&page);
    let mut packer = Packer::new(tree, leaf.owner());
    let index = |rank| (rank - place.start) as usize;
    packer.push_from(&leaf, index(ranks.start)..index(ranks.end));
    Ok(packer.finish(place.prefix, Some(place.fence())))
}

/// Leaves from several sources, laid end to end.
struct Seam<'tree> {
    tree: &'tree Tree,
    entries: Vec<Entry>,
    /// Leaves that gave their records to a joint one.
    joined: Vec<Child>,
}

impl Seam<'_> {
    /// Adds leaves. Where they meet the last, it joins the two if they fit in one, and else sets the fence.
    fn append(&mut self, mut later: Vec<Entry>) -> Result<()> {
        if let (Some(before), Some(after)) = (self.entries.last(), later.first_mut()) {
            let before_page = self
                .tree
                .read(&before.child.link, before.child.node.as_ref())?;
            let after_page = self
                .tree
                .read(&after.child.link, after.child.node.as_ref())?;
            let (left, right) = (
                Leaf::new(before_page.bytes()),
                Leaf::new(after_page.bytes()),
            );
            let fence: Key = separator(&left.last_key(), &right.key(0));
            let mut joint = Vec::new();
            if left.used_bytes() + right.used_bytes() <= BODY_BYTES {
                let mut owner = left.owner();
                owner.packing = owner.packing.max(right.owner().packing);
                let mut packer = Packer::new(self.tree, owner);
                packer.push_from(&left, 0..left.len());
                packer.push_from(&right, 0..right.len());
                joint = packer.finish(before.prefix, Some(&before.fence));
            }
            drop((before_page, after_page));
            after.fence = fence;
            if let (Some(joint), true) = (joint.pop(), joint.is_empty()) {
                self.joined
                    .extend(self.entries.pop().map(|entry| entry.child));
                self.joined.push(std::mem::replace(after, joint).child);
            }
        }
        self.entries.append(&mut later);
        Ok(())
    }
}
