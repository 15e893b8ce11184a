//! The calls that read a record and write it as one step.

use bytes::Bytes;
use pbtree_btree::Direction;
use pbtree_lock::Mode;

use super::bounds::key_range;
use super::{KeyBounds, Table, Transaction, TransactionTable};
use crate::read::{Answer, Lent};
use crate::txn::{Txn, commit_lone_pop};
use crate::{Cursor, Result};

impl Table {
    /// Removes the record with the least key, and returns it. No two callers get the same one.
    ///
    /// ```
    /// # let jobs = pbtree::Database::in_memory()?.table("jobs")?;
    /// jobs.put(2u64.to_be_bytes(), "dry")?;
    /// jobs.put(1u64.to_be_bytes(), "wash")?;
    /// assert_eq!(jobs.pop_first()?.unwrap().1, "wash");
    /// assert_eq!(jobs.count(..)?, 1);
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn pop_first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.pop(Direction::Forward, |key, value| Ok((key, value)))
    }

    /// Removes the record with the greatest key, and returns it.
    pub fn pop_last(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.pop(Direction::Backward, |key, value| Ok((key, value)))
    }

    /// Gives a key the value `new` if it has the value `expected`, and returns whether it had.
    /// `None` stands for no record.
    ///
    /// ```
    /// # let seats = pbtree::Database::in_memory()?.table("seats")?;
    /// assert!(seats.compare_and_swap("12A", None, Some(b"first come"))?);
    /// assert!(!seats.compare_and_swap("12A", None, Some(b"too late"))?);
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.with_one_lock(|table| table.compare_and_swap(key, expected, new))
    }

    /// Gives a key the value that `change` makes of its present one. `None` stands for no record.
    /// The key is locked while `change` runs, which it does once.
    ///
    /// ```
    /// # let notes = pbtree::Database::in_memory()?.table("notes")?;
    /// for word in ["rain", "bow"] {
    ///     notes.update("monday", |old| Some([old.unwrap_or_default(), word.as_bytes()].concat()))?;
    /// }
    /// assert_eq!(notes.get("monday")?.unwrap(), "rainbow");
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnOnce(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<()> {
        self.try_update(key.as_ref(), |old| Ok(change(old)))
    }

    /// Removes the records of a range that `keep` refuses, and returns their number. The range is
    /// locked meanwhile, and `keep` sees each record once, in key order.
    ///
    /// ```
    /// # let stock = pbtree::Database::in_memory()?.table("stock")?;
    /// stock.put("apple", "plenty")?;
    /// stock.put("banana", "none")?;
    /// assert_eq!(stock.retain(.., |_fruit, amount| amount != b"none")?, 1);
    /// # Ok::<(), pbtree::Error>(())
    /// ```
    pub fn retain(
        &self,
        range: impl KeyBounds,
        mut keep: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<u64> {
        self.try_retain(range, |key, value| Ok(keep(key, value)))
    }

    pub(super) fn pop<T>(
        &self,
        direction: Direction,
        decode: impl Fn(Bytes, Bytes) -> Result<T>,
    ) -> Result<Option<T>> {
        self.origin.engine().versions().check_writable()?;
        commit_lone_pop(&self.origin, direction, decode)
    }

    pub(super) fn try_update(
        &self,
        key: &[u8],
        change: impl FnOnce(Option<&[u8]>) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        self.with_one_lock(|table| table.try_update(key, change))
    }

    pub(super) fn try_retain(
        &self,
        range: impl KeyBounds,
        keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        self.with_one_lock(|table| table.try_retain(range, keep))
    }

    /// A transaction that waits only while it holds nothing is in no deadlock, and needs no retry.
    fn with_one_lock<T>(&self, work: impl FnOnce(&TransactionTable) -> Result<T>) -> Result<T> {
        let engine = self.origin.engine();
        engine.versions().check_writable()?;
        Transaction::on_table(&self.origin, engine.locks().begin(), work)
    }
}

impl TransactionTable {
    /// As [`Table::pop_first`]. It locks from the table's start up to the record, or the whole
    /// table if there is none.
    pub fn pop_first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.pop(Direction::Forward, |key, value| Ok((key, value)))
    }

    /// As [`Table::pop_last`]. It locks from the record to the table's end.
    pub fn pop_last(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.pop(Direction::Backward, |key, value| Ok((key, value)))
    }

    /// As [`Table::compare_and_swap`].
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        let key = key.as_ref();
        self.origin.check_record(key, new)?;
        self.slot.with(|txn| {
            let is_expected = match expected {
                Some(_) => self.get_to_write::<Lent>(txn, key)?.as_deref() == expected,
                None => self.get_to_write::<()>(txn, key)?.is_none(),
            };
            if is_expected && new != expected {
                txn.write(&self.origin, key, new)?;
            }
            Ok(is_expected)
        })
    }

    /// As [`Table::update`].
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnOnce(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<()> {
        self.try_update(key.as_ref(), |old| Ok(change(old)))
    }

    /// As [`Table::retain`]. After an error, the records that it has removed so far stay removed.
    pub fn retain(
        &self,
        range: impl KeyBounds,
        mut keep: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<u64> {
        self.try_retain(range, |key, value| Ok(keep(key, value)))
    }

    pub(super) fn pop<T>(
        &self,
        direction: Direction,
        decode: impl Fn(Bytes, Bytes) -> Result<T>,
    ) -> Result<Option<T>> {
        (self.slot).with(|txn| txn.pop(&self.origin, direction, decode))
    }

    pub(super) fn try_update(
        &self,
        key: &[u8],
        change: impl FnOnce(Option<&[u8]>) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        self.origin.check_record(key, None)?;
        let old: Option<Lent> = self.slot.with(|txn| self.get_to_write(txn, key))?;
        let new = change(old.as_deref())?;
        (self.slot).with(|txn| txn.write(&self.origin, key, new.as_deref()))
    }

    pub(super) fn try_retain(
        &self,
        range: impl KeyBounds,
        mut keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        let (range, origin) = (key_range(range), &self.origin);
        let (view, mut sweep) = self.slot.with(|txn| txn.start_sweep(origin, &range))?;
        let (mut records, mut removed) = (Cursor::new(view, range), 0);
        while let Some((key, value)) = records.next()? {
            if keep(key, value)? {
                sweep.keep();
            } else {
                (self.slot).with(|txn| txn.sweep_away(origin, &mut sweep, key))?;
                removed += 1;
            }
        }
        Ok(removed)
    }

    fn get_to_write<A: Answer>(&self, txn: &mut Txn, key: &[u8]) -> Result<Option<A>> {
        self.origin.engine().versions().check_writable()?;
        txn.get(&self.origin, key, Mode::Exclusive)
    }
}
