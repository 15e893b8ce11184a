//! What one transaction has written to one table.
//!
//! ```text
//! newest   the batch          unsorted: a put only appends, as in a load
//!          the open layer     a small tree in memory, made when the transaction reads
//! oldest   sealed layers      private runs in the file, once the budget is outgrown
//! ```
//!
//! Layers never change, so a cursor or a savepoint is a copy of the list. Reads pay for merging
//! the sealed ones, as they do for a table's runs.

use std::borrow::Cow;
use std::sync::Arc;

use pbtree_btree::{Change, Direction, Edit, KeyRange};

use super::layers::{Layers, OPEN, changed};
use crate::Result;
use crate::commit::Op;
use crate::load::{Loads, Spiller};
use crate::partition::{Combine, Copies, Fold, Layer, RangeSet, StoredOptions, TableId, fold_onto};
use crate::read::{self, Answer};

pub(crate) struct Writes {
    /// Whether the table is known to exist, and to be in use since the last savepoint, so that a
    /// put need not see to either.
    pub is_checked: bool,
    /// How many tables share the transaction's memory for open layers.
    pub sharers: usize,
    /// Counts the changes to the contents.
    pub edition: u64,
    /// Keys and values, counting those that have since been replaced.
    written_bytes: usize,
    /// Whether any record since the last settling is more than anti-matter.
    has_unsettled_values: bool,
    /// Searches of sealed layers that no merge has been charged to.
    rent_searches: u64,
    /// The table's rule for combining, once the transaction has added to it.
    rule: Option<Combine>,
    layers: Layers,
    spiller: Spiller,
    table: TableId,
    loads: Arc<Loads>,
}

impl Writes {
    pub fn new(loads: &Arc<Loads>, table: TableId) -> Self {
        let (layers, spiller) = (Layers::default(), Spiller::new(loads, table));
        Self {
            is_checked: false,
            sharers: 1,
            edition: 0,
            has_unsettled_values: false,
            rent_searches: 0,
            written_bytes: 0,
            rule: None,
            layers,
            spiller,
            table,
            loads: Arc::clone(loads),
        }
    }

    /// The options that its runs are written with from now on.
    pub fn follow(&mut self, options: StoredOptions) {
        self.spiller.write_for(options.owner(self.table));
    }

    pub fn is_empty(&self) -> bool {
        self.spiller.batch.is_empty() && self.layers.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.written_bytes
    }

    pub fn layers(&self) -> Cow<'_, [Layer]> {
        self.layers.readable(self.loads.versions())
    }

    /// Layers that hold all of the writes.
    pub fn settled_layers(&mut self) -> Result<Vec<Layer>> {
        self.settle()?;
        self.pay_for_read();
        Ok(self.layers().into_owned())
    }

    /// Layers that lack at most some deletions, which is enough for one who is deleting.
    pub fn layers_with_all_values(&mut self) -> Result<Vec<Layer>> {
        if self.has_unsettled_values {
            self.settle()?;
        }
        self.pay_for_read();
        Ok(self.layers().into_owned())
    }

    fn pay_for_read(&mut self) {
        self.rent_searches += self.layers.sealed.len() as u64;
        let Some((first, price_searches)) = self.layers.due_merge(self.rent_searches) else {
            return;
        };
        self.rent_searches -= price_searches;
        let versions = self.loads.versions();
        if let Err(error) = self.layers.merge(first, self.rule, &self.spiller, versions) {
            tracing::debug!(%error, "a transaction goes on without merging its runs");
        }
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.has_unsettled_values |= value.is_some();
        self.written_bytes = self
            .written_bytes
            .saturating_add(key.len() + value.map_or(0, <[u8]>::len));
        self.spiller
            .push(key, value, |spiller| self.layers.seal(spiller))
    }

    #[inline]
    pub fn add(&mut self, rule: Combine, key: &[u8], operand: &[u8]) -> Result<()> {
        (self.rule, self.has_unsettled_values) = (Some(rule), true);
        self.written_bytes = self.written_bytes.saturating_add(key.len() + operand.len());
        self.spiller
            .add(rule, key, operand, |spiller| self.layers.seal(spiller))
    }

    pub fn has_added(&self) -> bool {
        self.rule.is_some()
    }

    /// How many records a range must hold to be worth the leaves that the commit would rewrite for
    /// it. That doubles as ranges gather, so those leaves stay within the budget.
    pub fn worth_of_erasing(&self, range: &KeyRange) -> u64 {
        let mut erased = self.layers.erased();
        if *range == KeyRange::default() || erased.any(|it| it.last_touching(range).is_some()) {
            return 0;
        }
        let ranges = self.layers.erased().map(RangeSet::len).sum::<usize>() as u64;
        let ranges_per_doubling = (self.loads.versions().limits().changed_pages / 32).max(4);
        (1 << (ranges / ranges_per_doubling).min(63)) - 1
    }

    /// Deletes a range as a whole.
    pub fn erase(&mut self, range: KeyRange) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.settle()?;
        let layer = self.layers.open_mut(&self.spiller, self.loads.versions());
        let mut edit = Edit::new(&layer.tree);
        edit.unlink(OPEN, &range)?;
        layer.tree = edit.tree().clone();
        Arc::make_mut(&mut layer.erased).insert(range);
        Ok(())
    }

    /// The answer for a key, if the batch has it. Otherwise the layers have all that is needed.
    pub fn find_pending<A: Answer>(&mut self, key: &[u8]) -> Result<Option<Option<A>>> {
        /// Looking through a longer batch costs more than sorting it in.
        const MOST_PENDING: usize = 64;
        self.layers.add_runs(self.spiller.take_runs()?);
        if self.spiller.batch.len() > MOST_PENDING || self.spiller.batch.has_operands() {
            self.settle()?;
        }
        self.pay_for_read();
        let own = |value| read::own_value(&self.loads.versions().load().tree, key, value);
        self.spiller.batch.find(key).map(own).transpose()
    }

    /// Moves the batch into the layers.
    fn settle(&mut self) -> Result<()> {
        self.has_unsettled_values = false;
        self.layers.add_runs(self.spiller.take_runs()?);
        if self.spiller.batch.bytes() > self.loads.versions().limits().logged_bytes {
            return self.write_out();
        }
        if self.spiller.batch.is_empty() {
            return Ok(());
        }
        self.spiller.collapse()?;
        let folded;
        let mut records = self.spiller.batch.sorted();
        if let Some((rule, open)) = self.rule.zip(self.layers.open.as_ref()) {
            let search = |fold: &mut Fold, key: &[u8]| fold.search(&open.tree, OPEN, key);
            folded = fold_onto(rule, search, &records, false)?;
            match &folded {
                Some(folded) => records = folded.borrow(),
                None => self.layers.seal(&self.spiller)?,
            }
        }
        let layer = self.layers.open_mut(&self.spiller, self.loads.versions());
        let changes: Vec<Change<'_>> = records
            .into_iter()
            .map(|(key, it)| (key, Some(it)))
            .collect();
        layer.tree = changed(&layer.tree, self.table, &changes)?;
        self.spiller.batch.clear();
        let all_pages = self.loads.versions().limits().changed_pages / 2;
        if layer.tree.changed_pages() > (all_pages / self.sharers.max(1) as u64).max(4) {
            self.layers.seal(&self.spiller)?;
        }
        Ok(())
    }

    /// Puts every record in a private run.
    pub fn write_out(&mut self) -> Result<()> {
        self.layers.seal(&self.spiller)?;
        self.layers.add_runs(self.spiller.finish()?);
        Ok(())
    }

    pub fn save(&mut self) -> Result<Layers> {
        self.is_checked = false;
        self.settle().map(|()| self.layers.clone())
    }

    pub fn restore(&mut self, layers: Layers) {
        self.spiller.abandon();
        (self.layers, self.is_checked) = (layers, false);
        self.edition += 1;
    }

    /// The records of the open layer, or nothing if some records are in runs and so cannot be
    /// logged. Afterwards the records are either these or the batch's.
    pub fn prepare_for_log(&mut self) -> Result<Option<Copies>> {
        self.layers.add_runs(self.spiller.take_runs()?);
        if self.layers.open.is_some() {
            self.settle()?;
        }
        self.spiller.collapse()?;
        let mut copies = Copies::default();
        if let Some(layer) = &self.layers.open {
            let mut cursor = layer
                .tree
                .cursor(OPEN, &KeyRange::default(), Direction::Forward)?;
            while cursor.advance()? {
                copies.push(cursor.record());
            }
        }
        Ok(self.layers.sealed.is_empty().then_some(copies))
    }

    pub fn logged_ops<'a>(&'a self, copies: &'a Copies) -> impl Iterator<Item = Op<'a>> {
        let records = if copies.len() > 0 {
            copies.borrow()
        } else {
            self.spiller.batch.sorted()
        };
        let write = (!records.is_empty())
            .then(|| Op::Write(self.table, records.into(), Some(self.spiller.extents())));
        let erased = self.layers.erased();
        erased.flat_map(|it| self.deletions(it)).chain(write)
    }

    /// The ops that commit what has been written out.
    pub fn adoptions(&self) -> impl Iterator<Item = Op<'_>> {
        let is_alone = self.layers.sealed.len() == 1;
        self.layers.sealed.iter().flat_map(move |layer| {
            let adoption =
                (layer.run.iter()).map(move |it| Op::Adopt(self.table, &it.run, is_alone));
            self.deletions(&layer.erased).chain(adoption)
        })
    }

    fn deletions<'a>(&'a self, erased: &'a RangeSet) -> impl Iterator<Item = Op<'a>> {
        (erased.iter()).map(|range| Op::DeleteRange(self.table, range.clone()))
    }
}
