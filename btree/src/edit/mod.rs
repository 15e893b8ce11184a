//! Deriving one tree from another.
//!
//! Every change comes down to *patches*: "the leaves at these ranks give way to those leaves".
//! `apply` and `splice` work out the patches; `rewrite` copies the branches above them.

mod apply;
mod pack;
mod rewrite;
mod splice;

use std::sync::Arc;

pub use apply::Change;

use crate::Extent;
use crate::node::Child;
use crate::space::{Ledger, Reserved};
use crate::tree::{Root, Tree};

/// A tree in the making, private to one thread. The pages that it changes live in memory.
/// Dropping it undoes everything; after an error that is all it is good for.
pub struct Edit {
    tree: Tree,
    changed_pages: u64,
    ledger: Ledger,
}

impl Edit {
    /// Starts from `tree`.
    pub fn new(tree: &Tree) -> Self {
        // The newest view covers the leaves that are about to be spliced in.
        let root = Root {
            view: tree.0.pager.view(),
            ..Root::clone(&tree.0)
        };
        Self {
            changed_pages: root.changed_pages,
            tree: Tree(Arc::new(root)),
            ledger: Ledger::default(),
        }
    }

    /// The tree with the changes so far.
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Says that a record of the tree now owns an extent from `reserved`.
    pub fn link_extent(&mut self, reserved: &Reserved, extent: &Extent) {
        self.draw_on(reserved);
        self.ledger.link(extent.sectors());
    }

    /// Says that the record that owned an extent is gone.
    pub fn unlink_extent(&mut self, extent: &Extent) {
        self.ledger.unlink(extent.sectors(), extent.born);
    }

    fn draw_on(&mut self, reserved: &Reserved) {
        if !self
            .ledger
            .sources
            .iter()
            .any(|source| source.is_same(reserved))
        {
            self.ledger.sources.push(reserved.clone());
        }
    }

    /// Accounts for one page that leaves the tree.
    fn unlink_page(&mut self, child: &Child) {
        if child.node.is_some() {
            self.changed_pages -= 1;
            return;
        }
        (self.ledger).unlink(child.link.page.sectors(), child.link.born);
    }

    fn set_root(&mut self, child: Option<Child>) {
        let root = Arc::make_mut(&mut self.tree.0);
        root.child = child;
        root.changed_pages = self.changed_pages;
    }

    pub(crate) fn into_parts(self) -> (Root, Ledger) {
        (Arc::unwrap_or_clone(self.tree.0), self.ledger)
    }
}
