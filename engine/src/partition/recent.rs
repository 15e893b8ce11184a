//! A table's recent records: those of small commits, which are in the log and not yet in the tree.
//!
//! ```text
//! recent              #   -         #        in memory
//! delta, runs, final  ################       in the tree
//! ```
//!
//! They lie above all partitions, so no merge step meets them. They *settle* into the tree together,
//! as one large commit would, and always before a checkpoint.

use std::sync::Arc;

use pbtree_btree::{Kind, Memtable, Value};

use super::{Catalog, Combine, Copies, Draft, Fold, TableId, TableState, fold_onto};
use crate::limits::Limits;
use crate::policy::{self, deferral};
use crate::{Error, Place, Result};

#[derive(Clone, Default)]
pub(crate) struct Recent {
    records: Memtable,
    /// Of all that has been written to it, replaced or not.
    weight: u64,
    /// The weight that a commit has made room for.
    allowed_weight: u64,
}

impl Recent {
    #[inline]
    pub fn records(&self) -> &Memtable {
        &self.records
    }

    /// Becomes a copy of `newer`.
    #[inline]
    pub(super) fn catch_up(&mut self, newer: &Self) {
        self.records.catch_up(&newer.records);
        (self.weight, self.allowed_weight) = (newer.weight, newer.allowed_weight);
    }
}

/// What records add to the weight of a table's recent ones, unless they cannot join them.
#[inline]
pub(crate) fn weight_as_recent(records: &[(&[u8], Value<'_>)]) -> Option<u64> {
    records.iter().try_fold(0, |weight, (key, value)| {
        let bytes = key.len() + value.bytes.len();
        let fits = value.kind != Kind::Extent && bytes <= Memtable::MOST_RECORD_BYTES;
        fits.then_some(weight + bytes as u64 + deferral::RECORD_WEIGHT)
    })
}

impl TableState {
    /// An index must change in the tree together with its table, and appends outgrow a small record.
    #[inline]
    pub fn takes_recent_records(&self) -> bool {
        self.indexes.is_empty()
            && self.link.is_none()
            && self.options.combine != Some(Combine::Append)
    }

    #[inline]
    pub fn recent_weight(&self) -> u64 {
        self.recent.as_ref().map_or(0, |recent| recent.weight)
    }

    #[inline]
    pub fn allowed_weight(&self) -> u64 {
        self.recent
            .as_ref()
            .map_or(0, |recent| recent.allowed_weight)
    }

    pub fn recent_records(&self) -> u64 {
        self.recent
            .as_ref()
            .map_or(0, |recent| recent.records.count())
    }

    /// The most pages that recent records of this weight can change when they settle.
    pub fn pages_to_settle(&self, weight: u64) -> u64 {
        const BRANCHES: u64 = 4;
        let most = deferral::allowance(weight);
        let delta = (self.delta_records, self.delta_bytes);
        policy::most_changed_leaves((most / deferral::RECORD_WEIGHT, most), delta) + BRANCHES
    }
}

impl Catalog {
    /// The tables that have recent records.
    pub fn unsettled(&self) -> impl Iterator<Item = &Arc<TableState>> {
        self.unsettled_ids().iter().filter_map(|&id| self.table(id))
    }

    pub(super) fn note_settled(&mut self, id: TableId) {
        if self.unsettled_ids().contains(&id) {
            self.unsettled_ids_mut().retain(|it| *it != id);
        }
    }

    /// Adds records that have a [weight](weight_as_recent) to a table's recent ones, if it takes any.
    #[inline]
    pub fn write_recent(
        &mut self,
        id: TableId,
        records: &[(&[u8], Value<'_>)],
        has_made_room: bool,
    ) -> Result<bool> {
        let misfit = || {
            Error::corrupt(
                Place::Catalog,
                "a commit does not fit the tables that exist",
            )
        };
        let Some(table) = self
            .busy_table_mut(id)
            .filter(|it| it.takes_recent_records())
        else {
            return Ok(false);
        };
        let is_first = table.recent.is_none();
        let recent = table.recent.get_or_insert_default();
        table.contents += 1;
        recent.weight += weight_as_recent(records).ok_or_else(misfit)?;
        if has_made_room {
            recent.allowed_weight = deferral::allowance(recent.weight);
        }
        let fold = |rule| {
            let beneath = |fold: &mut Fold, key: &[u8]| Ok(fold.search_recent(recent, key));
            fold_onto(rule, beneath, records, false)?.ok_or_else(misfit)
        };
        let folded = table.options.combine.map(fold).transpose()?;
        let folded = folded.as_ref().map(Copies::borrow);
        for &(key, value) in folded.as_deref().unwrap_or(records) {
            recent.records.insert(key, value).ok_or_else(misfit)?;
        }
        if is_first {
            self.unsettled_ids_mut().push(id);
        }
        Ok(true)
    }
}

impl Draft<'_> {
    /// Moves a table's recent records into the tree. The caller has latched the whole table.
    pub fn settle(&mut self, id: TableId, limits: &Limits) -> Result<()> {
        self.catalog.note_settled(id);
        let Some(mut draft) = self.table(id) else {
            return Ok(());
        };
        let Some(recent) = draft.table.recent.take() else {
            return Ok(());
        };
        draft.write(&recent.records.records(), limits)
    }
}
