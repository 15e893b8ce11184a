//! The contents of one table that a query reads.

use std::sync::{Arc, OnceLock};

use pbtree_btree::{Direction, KeyRange};

use crate::engine::{Engine, Lifeline};
use crate::error::check_record;
use crate::partition::{Combine, Counter, Layer, TableId, TableState, Version};
use crate::{Error, Result};
use pbtree_lock::OwnerId;

/// Who asks, and about which table. It keeps the database open.
pub(crate) struct Origin {
    pub table: TableId,
    /// For messages.
    pub name: Arc<str>,
    /// The transaction that asks, whose own locks do not hold up its merges.
    pub transaction: Option<OwnerId>,
    /// The merge steps that the transaction's queries have caused.
    pub steps_caused: Counter,
    /// The table's rule for combining, which never changes.
    rule: OnceLock<Combine>,
    pub database: Arc<Lifeline>,
}

impl Origin {
    pub fn new(
        database: &Arc<Lifeline>,
        table: TableId,
        name: &str,
        transaction: Option<OwnerId>,
    ) -> Arc<Self> {
        let (database, steps_caused) = (Arc::clone(database), Counter::default());
        Arc::new(Self {
            table,
            name: name.into(),
            transaction,
            steps_caused,
            rule: (database.engine.versions().rule_of(table))
                .map_or_else(OnceLock::new, OnceLock::from),
            database,
        })
    }

    /// The same table, as a transaction asks about it.
    pub fn within(&self, transaction: OwnerId) -> Arc<Self> {
        Self::new(&self.database, self.table, &self.name, Some(transaction))
    }

    #[inline]
    pub fn engine(&self) -> &Engine {
        &self.database.engine
    }

    #[inline]
    pub fn rule(&self) -> Option<Combine> {
        self.rule.get().copied()
    }

    /// For a table that the newest version lacks, since it has been dropped or is yet to commit.
    pub fn learn_rule(&self, rule: Option<Combine>) {
        rule.inspect(|rule| _ = self.rule.set(*rule));
    }

    /// Checks that the table can hold a record.
    #[inline]
    pub fn check_record(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        check_record(key, value.unwrap_or_default())?;
        match self.rule().zip(value) {
            Some((rule, value)) if !rule.admits(value) => Err(Error::NotAnInteger {
                name: self.name.to_string(),
                len: value.len(),
            }),
            _ => Ok(()),
        }
    }

    /// Checks that the table can take an operand, and gives its rule.
    #[inline]
    pub fn check_operand(&self, key: &[u8], operand: &[u8]) -> Result<Combine> {
        let rule = self.rule().ok_or_else(|| Error::NotCombining {
            name: self.name.to_string(),
        })?;
        self.check_record(key, Some(operand)).map(|()| rule)
    }

    #[inline]
    pub fn table_in<'v>(&self, version: &'v Version) -> Result<&'v Arc<TableState>> {
        version
            .catalog
            .table(self.table)
            .ok_or_else(|| Error::table_not_found(&self.name))
    }
}

/// Contents that never change, though their structure may.
#[derive(Clone)]
pub(crate) struct View {
    pub version: Arc<Version>,

    /// Oldest first.
    pub layers: Vec<Layer>,
    pub origin: Arc<Origin>,
}

impl View {
    #[inline]
    pub fn new(origin: &Arc<Origin>, version: Arc<Version>, layers: Vec<Layer>) -> Self {
        Self {
            version,
            layers,
            origin: Arc::clone(origin),
        }
    }

    /// A table that its transaction has only just created is not there.
    #[inline]
    pub fn table(&self) -> Option<&Arc<TableState>> {
        self.version.catalog.table(self.origin.table)
    }

    /// Whether no commit has changed the table since.
    pub fn has_newest_contents(&self) -> bool {
        let versions = self.origin.engine().versions();
        versions.peek(|newest| self.has_contents_of(newest))
    }

    fn has_contents_of(&self, version: &Version) -> bool {
        version.contents_of(self.origin.table) == self.version.contents_of(self.origin.table)
    }

    /// Moves to a newer version if the table's contents are the same there, and returns whether it
    /// did. So a long reader gains from merges, and lets go of the pages that they replace.
    pub fn follow_merges(&mut self) -> bool {
        let versions = self.origin.engine().versions();
        if versions.peek(|newest| std::ptr::eq(newest, &*self.version)) {
            return false;
        }
        let newest = versions.load();
        let is_same = self.has_contents_of(&newest);
        if is_same {
            self.version = newest;
        }
        is_same
    }

    /// Cuts a range where the first of the layers' deleted ranges starts or ends. Returns the
    /// layers that show in what is left, and whether the table does.
    pub fn visible_layers(&self, range: &mut KeyRange, direction: Direction) -> (&[Layer], bool) {
        let hides = |layer: &Layer| layer.erased.cut(range, direction);
        match self.layers.iter().rposition(hides) {
            Some(oldest) => (&self.layers[oldest..], false),
            None => (&self.layers, true),
        }
    }
}
