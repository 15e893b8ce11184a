//! The merger of a combining table, which gives one folded record for each key.

use std::sync::Arc;

use pbtree_btree::{Extent, Kind, Packing, Reserved, Tree};

use super::{Merger, State};
use crate::Result;
use crate::partition::{Combine, Fold, PartitionId, Versions};

pub(super) struct Folding {
    pub rule: Combine,
    pub fold: Fold,
    pub key: Vec<u8>,
    /// Whether the current record is the fold's. The tournament is then at the next key already.
    pub is_current: bool,
    /// The extents that the current record makes needless, and the one that was written for it.
    /// They count once the merger moves on, since a step may stop before it takes that record.
    spent: Vec<Extent>,
    written: Option<Extent>,
    tree: Tree,
    /// A reader has none.
    output: Option<Output>,
}

/// Where the records of a merge are going.
pub(super) struct Output {
    pub versions: Arc<Versions>,
    pub reserved: Reserved,
    pub packing: Packing,
    pub is_final: bool,
    /// The final partition, if the records go there and it is no input.
    pub beneath: Option<PartitionId>,
}

impl Folding {
    pub fn new(rule: Combine, tree: &Tree, output: Option<Output>) -> Box<Self> {
        Box::new(Self {
            rule,
            fold: Fold::new(Some(rule)),
            key: Vec::new(),
            is_current: false,
            spent: Vec::new(),
            written: None,
            tree: tree.clone(),
            output,
        })
    }

    /// Whether nothing lies beneath the inputs, and nothing has to be looked up there.
    pub fn has_all_records(&self) -> bool {
        (self.output.as_ref()).is_none_or(|it| it.is_final && it.beneath.is_none())
    }

    /// Whether an operand may stay one.
    pub fn writes_run(&self) -> bool {
        self.output.as_ref().is_some_and(|it| !it.is_final)
    }

    fn end(&mut self) -> Result<()> {
        let Self {
            fold, key, tree, ..
        } = self;
        let Some(output) = &self.output else {
            fold.complete();
            match fold.sole_extent() {
                Some(extent) => fold.end_in(extent),
                None => _ = fold.read(tree, key)?,
            }
            return Ok(());
        };
        if let Some(partition) = output.beneath {
            fold.search(tree, partition, key)?;
        }
        if output.is_final {
            fold.complete();
        }
        let kept = fold.sole_extent();
        self.spent.retain(|extent| Some(*extent) != kept);
        let space = (output.versions.store(), &output.reserved, output.packing);
        self.written = fold.store(tree, space, key)?;
        Ok(())
    }
}

impl Merger {
    /// Has the merger give a reader the values that operands come to. Its inputs must be all that
    /// hold live records.
    #[inline]
    pub fn combining(self, rule: Option<Combine>, tree: &Tree) -> Self {
        self.with_folding(rule.map(|rule| Folding::new(rule, tree, None)))
    }

    #[inline]
    pub(super) fn with_folding(mut self, folding: Option<Box<Folding>>) -> Self {
        self.folding = folding;
        self
    }

    /// Has the merger fold operands for a private run, whose writer holds all extents in `reserved`.
    pub fn folding_into(
        mut self,
        rule: Option<Combine>,
        versions: &Arc<Versions>,
        reserved: &Reserved,
    ) -> Self {
        let output = || Output {
            versions: Arc::clone(versions),
            reserved: reserved.clone(),
            packing: Packing::default(),
            is_final: false,
            beneath: None,
        };
        self.folding = rule.map(|rule| Folding::new(rule, &versions.load().tree, Some(output())));
        self
    }

    #[inline(never)]
    pub(super) fn advance_folding(&mut self) -> Result<bool> {
        let Some(mut folding) = self.folding.take() else {
            return Ok(false);
        };
        let outcome = self.fold_next_key(&mut folding);
        self.folding = Some(folding);
        outcome
    }

    #[inline(always)]
    fn fold_next_key(&mut self, folding: &mut Folding) -> Result<bool> {
        let mut index = self.winner.unwrap_or(0);
        if std::mem::take(&mut folding.is_current) {
            if let Some((changes, output)) = self.extents.as_mut().zip(folding.output.as_ref()) {
                changes.freed.append(&mut folding.spent);
                let with_source = |extent| (output.reserved.clone(), extent);
                changes
                    .written
                    .extend(folding.written.take().map(with_source));
            }
            if self.inputs[index].state == State::Done {
                return Ok(false);
            }
        } else if self.advance_newest()? {
            index = self.winner.unwrap_or(0);
        } else {
            return Ok(false);
        }

        if self.stretch.count_down() && self.start_stretch(Some(folding)) {
            return Ok(true);
        }
        let (key, value) = self.inputs[index].cursor.record();
        if !value.is_operand() {
            return Ok(true);
        }
        folding.key.clear();
        folding.key.extend_from_slice(key);
        folding.fold.clear();
        folding.spent.clear();
        loop {
            let value = self.inputs[index].cursor.record().1;
            folding.fold.push(value);
            if value.kind == Kind::Extent {
                folding.spent.extend(value.extent());
            }
            index = self.replace_winner(index)?;
            match &mut self.inputs[index].state {
                state @ State::Shadowed => *state = State::Live,
                _ => break,
            }
        }
        self.winner = Some(index);
        folding.is_current = true;
        folding.end().map(|()| true)
    }
}
