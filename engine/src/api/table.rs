//! A table outside any transaction.

use std::ops::{ControlFlow, Deref};
use std::sync::Arc;

use pbtree_btree::Value;

use super::bounds::key_range;
use super::reader::Source;
use super::{KeyBounds, Loader, Reader};
use crate::read::Origin;
use crate::txn::{Txn, commit_lone_write, retry_deadlocks};
use crate::{IndexStats, Result, Stats};

/// An ordered map from bytes to bytes. Each write is a transaction of its own, and each read sees
/// the newest commit. The reading calls are those of [`Reader`].
///
/// The handle follows its table through a rename. Once the table is dropped, calls give
/// [`Error::TableNotFound`](crate::Error::TableNotFound).
///
/// ```
/// let stock = pbtree::Database::in_memory()?.table("stock")?;
/// for fruit in ["apple", "banana", "cherry", "date"] {
///     stock.put(fruit, "plenty")?;
/// }
/// stock.delete("apple")?;
/// stock.delete_range("c"..)?;
/// assert_eq!(stock.count(..)?, 1);
/// # Ok::<(), pbtree::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Table(Reader);

impl Table {
    pub(super) fn new(origin: Arc<Origin>) -> Self {
        Self(Reader {
            source: Source::Newest,
            origin,
        })
    }

    /// Starts a load: the fast way to write many records, in any order.
    pub fn loader(&self) -> Result<Loader> {
        Loader::new(&self.0.origin)
    }

    /// Sets the value of a key.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Value::inline(value.as_ref()))
    }

    /// Combines an operand with the value of a key, by the table's [rule](crate::Combine). It reads
    /// no value, and waits for no other `add`.
    pub fn add(&self, key: impl AsRef<[u8]>, operand: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Value::operand(operand.as_ref()))
    }

    /// Removes a key, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Value::MARKER)
    }

    /// Removes the keys of a range, at a cost by the page and not by the record.
    pub fn delete_range(&self, range: impl KeyBounds) -> Result<()> {
        let range = key_range(range);
        self.commit(&|txn, origin| txn.delete_range(origin, range.clone()))
    }

    /// Stores a short text with the table, such as the name of its layout, in place of the one
    /// before. A [typed table](crate::typed) keeps its types there.
    pub fn set_label(&self, label: &str) -> Result<()> {
        self.commit(&|txn, origin| txn.set_label(origin, label))
    }

    fn write(&self, key: &[u8], value: Value<'_>) -> Result<()> {
        let origin = &self.0.origin;
        origin.engine().versions().check_writable()?;
        commit_lone_write(origin, key, value)
    }

    fn commit(&self, write: &dyn Fn(&mut Txn, &Arc<Origin>) -> Result<()>) -> Result<()> {
        let origin = &self.0.origin;
        origin.engine().versions().check_writable()?;
        retry_deadlocks(origin.engine().locks(), |locks| {
            let mut txn = Txn::new(&origin.database, locks);
            write(&mut txn, origin)?;
            txn.commit()
        })
    }

    /// How far the table is merged, and what its queries have done.
    ///
    /// ```
    /// # let table = pbtree::Database::in_memory()?.table("events")?;
    /// let stats = table.stats()?;
    /// println!("{:.0}% merged, {} runs left", stats.merged_fraction * 100.0, stats.runs);
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn stats(&self) -> Result<Stats> {
        let version = self.0.origin.engine().newest()?;
        let table = self.0.origin.table_in(&version)?;
        Ok(Stats {
            indexes: IndexStats::of_table(self.0.origin.engine().indexes(), &version, table)?,
            ..Stats::of(table, &version.tree)?
        })
    }

    /// Merges all that is left, in the table and in its built indexes, on all cores. Others may
    /// read and write meanwhile. It waits for transactions that are writing in its way, as a
    /// reading transaction would.
    ///
    /// ```
    /// # let table = pbtree::Database::in_memory()?.table("events")?;
    /// # table.put("key", "value")?;
    /// table.optimize()?;
    /// let stats = table.stats()?;
    /// assert_eq!((stats.runs, stats.merged_fraction), (0, 1.0));
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn optimize(&self) -> Result<()> {
        self.optimize_with(|_| ControlFlow::Continue(())).map(drop)
    }

    /// As [`optimize`](Self::optimize), and tells `progress` after each step what share of the work
    /// is done, from 0.0 to 1.0. If that breaks, it stops, keeps what is merged, and returns `false`.
    ///
    /// ```
    /// # let table = pbtree::Database::in_memory()?.table("events")?;
    /// use std::ops::ControlFlow;
    ///
    /// let has_finished = table.optimize_with(|done| {
    ///     println!("{:.0}%", done * 100.0);
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert!(has_finished);
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn optimize_with(&self, mut progress: impl FnMut(f64) -> ControlFlow<()>) -> Result<bool> {
        let (origin, engine) = (&self.0.origin, self.0.origin.engine());
        let mut tables = origin.table_in(&*engine.newest()?)?.indexes.clone();
        tables.insert(0, origin.table);
        let records_left = || {
            let version = engine.versions().load();
            let tables = tables.iter().filter_map(|&id| version.catalog.table(id));
            tables
                .map(|table| table.unmerged_records() as f64)
                .sum::<f64>()
        };
        let (all, mut done) = (records_left().max(1.0), 0f64);
        let mut go_on = || {
            done = done.max(1.0 - records_left() / all);
            progress(done).is_continue()
        };
        for &table in &tables {
            if !engine.upkeep().optimize(table, &mut go_on)? {
                return Ok(false);
            }
        }
        engine.journal().show_merges_to_followers()?;
        let _ = progress(1.0);
        Ok(true)
    }
}

impl Deref for Table {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.0
    }
}
