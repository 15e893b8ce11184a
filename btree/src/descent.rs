//! The way from the root to a leaf.

use crate::branch::{Branch, Found};
use crate::key::Prefix;
use crate::leaf::Leaf;
use crate::node::{Child, Link, Page};
use crate::tree::Tree;
use crate::{PageId, Result};

/// A leaf, as its parent describes it.
pub(crate) struct Place<'tree> {
    pub parent: Page<'tree>,
    pub index: usize,
    pub prefix: Prefix,
    pub link: Link,
    /// The rank of its first record.
    pub start: u64,
    /// Where in the leaf the key that was searched for should be.
    pub guess: Option<usize>,
    /// Of the branches above the leaf, the one that lies furthest into the file.
    pub highest_branch: PageId,
}

impl Place<'_> {
    pub fn end(&self) -> u64 {
        self.start + self.link.records
    }

    pub fn parent_start(&self) -> u64 {
        self.start - Branch::new(self.parent.bytes()).records_before(self.index)
    }

    pub fn fence(&self) -> &[u8] {
        Branch::new(self.parent.bytes()).fence(self.index)
    }

    /// The prefix of the next leaf, if that has the same parent.
    pub fn next_prefix(&self) -> Option<Prefix> {
        let parent = Branch::new(self.parent.bytes());
        (self.index + 1 < parent.len()).then(|| parent.prefix(self.index + 1))
    }

    /// The fence of the next leaf, if that has the same parent and prefix.
    pub fn next_fence(&self) -> Option<&[u8]> {
        (self.next_prefix() == Some(self.prefix))
            .then(|| Branch::new(self.parent.bytes()).fence(self.index + 1))
    }

    pub fn child(&self) -> Child {
        Child {
            link: self.link,
            node: self.parent.changed_child(self.index).cloned(),
        }
    }

    #[inline]
    pub fn leaf<'page>(&self, page: &'page Page<'_>) -> Leaf<'page> {
        Leaf::promised_by(&self.link, page.bytes())
    }
}

/// A branch that a search has reached.
pub(crate) struct Descent<'tree> {
    page: Page<'tree>,
    /// The rank of its first record.
    start: u64,
    highest_branch: PageId,
    /// How far into its keys the search should end, if its parent could tell.
    fraction: Option<f32>,
}

impl<'tree> Descent<'tree> {
    #[inline(always)]
    fn branch(&self) -> Branch<'_> {
        Branch::new(self.page.bytes())
    }

    #[inline(always)]
    fn find(&self, prefix: Prefix, key: &[u8]) -> Option<Found> {
        self.branch().find(prefix, key, self.fraction)
    }

    /// Goes down to a child, which is a branch.
    #[inline(always)]
    fn enter(&mut self, tree: &'tree Tree, found: &Found, link: &Link) -> Result<()> {
        self.start += self.branch().records_before(found.index);
        self.highest_branch = self.highest_branch.max(link.page);
        self.fraction = found.fraction;
        self.page = tree.read(link, self.page.changed_child(found.index))?;
        Ok(())
    }

    /// Goes on to the leaf, through the children that `choose` picks.
    #[inline(always)]
    fn finish(
        mut self,
        tree: &'tree Tree,
        choose: impl Fn(&Self) -> Option<Found>,
    ) -> Result<Option<Place<'tree>>> {
        while let Some(found) = choose(&self) {
            let link = self.branch().link(found.index);
            if link.level > 0 {
                self.enter(tree, &found, &link)?;
                continue;
            }
            let records = f32::from(link.records as u16);
            return Ok(Some(Place {
                start: self.start + self.branch().records_before(found.index),
                parent: self.page,
                index: found.index,
                prefix: found.prefix,
                link,
                guess: (found.fraction).map(|fraction| usize::from((fraction * records) as u16)),
                highest_branch: self.highest_branch,
            }));
        }
        Ok(None)
    }
}

impl Tree {
    #[inline(always)]
    fn descent(&self) -> Result<Option<Descent<'_>>> {
        let Some(root) = &self.0.child else {
            return Ok(None);
        };
        Ok(Some(Descent {
            page: self.read(&root.link, root.node.as_ref())?,
            start: 0,
            highest_branch: root.link.page,
            fraction: None,
        }))
    }

    /// The last leaf whose fence is not above the key. It may have an earlier prefix.
    #[inline]
    pub(crate) fn place_of(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Place<'_>>> {
        self.place_from(self.descent()?, prefix, key)
    }

    /// The first half of [`place_of`](Self::place_of). It stops above the leaves, and asks for
    /// what the second half will read there.
    #[inline]
    pub(crate) fn approach(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Descent<'_>>> {
        let Some(mut descent) = self.descent()? else {
            return Ok(None);
        };
        while !descent.branch().is_above_leaves()
            && let Some(found) = descent.find(prefix, key)
        {
            let link = descent.branch().link(found.index);
            descent.enter(self, &found, &link)?;
        }
        descent.branch().prefetch_around(descent.fraction);
        Ok(Some(descent))
    }

    /// The second half.
    #[inline(always)]
    pub(crate) fn place_from<'tree>(
        &'tree self,
        descent: Option<Descent<'tree>>,
        prefix: Prefix,
        key: &[u8],
    ) -> Result<Option<Place<'tree>>> {
        match descent {
            Some(descent) => descent.finish(
                self,
                #[inline(always)]
                |it| it.find(prefix, key),
            ),
            None => Ok(None),
        }
    }

    /// The leaf that holds the record at `rank`.
    pub(crate) fn place_at(&self, rank: u64) -> Result<Option<Place<'_>>> {
        let descent = (rank < self.records()).then(|| self.descent());
        let Some(descent) = descent.transpose()?.flatten() else {
            return Ok(None);
        };
        descent.finish(self, |it| {
            let index = it.branch().index_of_rank(rank - it.start);
            Some(Found {
                index,
                prefix: it.branch().prefix(index),
                fraction: None,
            })
        })
    }

    /// The leaf that holds the record at `rank`, if it has this prefix.
    pub(crate) fn place_under(&self, prefix: Prefix, rank: u64) -> Result<Option<Place<'_>>> {
        Ok(self.place_at(rank)?.filter(|place| place.prefix == prefix))
    }
}
