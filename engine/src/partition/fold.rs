//! Folding the records of one key into one. Sorts, writes, merges and reads all do it here.
//!
//! ```text
//! delta              +1        +1        +1
//! run 2              +2        -         +2        "-" is anti-matter
//! run 1              10        +5        +5
//! the fold           13         1        +8        still an operand: more may lie beneath
//! ```
//!
//! Every rule is associative, so it never matters which neighbours were folded first.

use pbtree_btree::{
    Direction, Extent, KeyRange, Kind, Packing, Reserved, Store, Tree, Value, fits_inline,
    needs_extent,
};

use super::{Combine, Copies, Layer, PartitionId, Recent, TableState};
use crate::limits::MAX_VALUE_BYTES;
use crate::{Error, Result};

/// Takes the records of one key, newest first. It reads no extent until it is asked for the result.
pub(crate) struct Fold {
    /// Without one, the newest record is all that counts.
    rule: Option<Combine>,
    /// What the records that lay in leaves come to. `Append` keeps it back to front.
    bytes: Vec<u8>,
    has_bytes: bool,
    /// The other records, each with the length that `bytes` had when it came.
    extents: Vec<(usize, Extent)>,
    is_complete: bool,
    /// That of `bytes`, once they are the result.
    kind: Kind,
}

impl Fold {
    #[inline]
    pub fn new(rule: Option<Combine>) -> Self {
        Self {
            rule,
            bytes: Vec::new(),
            has_bytes: false,
            extents: Vec::new(),
            is_complete: false,
            kind: Kind::Marker,
        }
    }

    pub fn has_rule(&self) -> bool {
        self.rule.is_some()
    }

    /// Starts on another key.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.extents.clear();
        (self.has_bytes, self.is_complete) = (false, false);
    }

    /// Takes the next older record. Returns whether the fold is complete, so that none counts beneath.
    #[inline(always)]
    pub fn push(&mut self, older: Value<'_>) -> bool {
        if self.is_complete {
            return true;
        }
        match (older.extent(), self.rule) {
            (Some(extent), _) => self.extents.push((self.bytes.len(), extent)),
            (None, _) if older.kind == Kind::Marker => {}
            (None, Some(Combine::Append)) => self.bytes.extend(older.bytes.iter().rev()),
            (None, Some(rule)) if self.has_bytes => rule.apply(&mut self.bytes, older.bytes),
            (None, _) => match <[u8; 8]>::try_from(older.bytes) {
                // A copy of known length needs no call.
                Ok(word) => self.bytes.extend_from_slice(&word),
                Err(_) => self.bytes.extend_from_slice(older.bytes),
            },
        }
        self.has_bytes |= matches!(older.kind, Kind::Inline | Kind::Operand);
        self.is_complete = !older.is_operand() || self.rule.is_none();
        self.is_complete
    }

    /// Says that nothing lies beneath.
    #[inline]
    pub fn complete(&mut self) {
        self.is_complete = true;
    }

    /// Takes what a transaction's layers, oldest first, and then a table hold for a key.
    pub fn gather(
        &mut self,
        layers: &[Layer],
        tree: &Tree,
        table: Option<&TableState>,
        key: &[u8],
    ) -> Result<()> {
        self.clear();
        for layer in layers.iter().rev() {
            if self.search(&layer.tree, layer.partition, key)? || layer.erased.contains(key) {
                return Ok(());
            }
        }
        if let Some(table) = table {
            if let Some(recent) = &table.recent {
                self.search_recent(recent, key);
            }
            let segment =
                table.segment(tree, &KeyRange::inclusive(key, key), Direction::Forward)?;
            for partition in table.live_partitions(&segment) {
                if self.search(tree, partition, key)? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Takes a partition's record of a key, if it has one. Returns whether the fold is complete.
    pub fn search(&mut self, tree: &Tree, partition: PartitionId, key: &[u8]) -> Result<bool> {
        Ok(self.is_complete || tree.get(partition, key, |it| self.push(it))? == Some(true))
    }

    /// The same for a table's recent records.
    pub fn search_recent(&mut self, recent: &Recent, key: &[u8]) -> bool {
        self.is_complete || (recent.records().get(key)).is_some_and(|it| self.push(it))
    }

    /// Those that it has taken.
    pub fn extents(&self) -> impl Iterator<Item = &Extent> {
        self.extents.iter().map(|(_, extent)| extent)
    }

    /// The length of all that it has taken, one after another.
    pub fn joined_bytes(&self, tree: &Tree) -> Result<usize> {
        (self.extents.iter()).try_fold(self.bytes.len(), |bytes, (_, extent)| {
            Ok(bytes.saturating_add(tree.value_len(extent)? as usize))
        })
    }

    /// The extent that is the result as it stands, if one is.
    #[inline]
    pub fn sole_extent(&self) -> Option<Extent> {
        match self.extents[..] {
            [(_, extent)] if !self.has_bytes => Some(extent),
            _ => None,
        }
    }

    /// Ends the fold for a reader, with the key's value if it has one.
    pub fn read(&mut self, tree: &Tree, key: &[u8]) -> Result<Option<&mut Vec<u8>>> {
        self.join(tree)?;
        check_joined(key, &self.bytes)?;
        self.kind = Kind::Inline;
        Ok(self.has_bytes.then_some(&mut self.bytes))
    }

    /// Ends the fold with a record for a leaf, which is no longer than those taken together. Returns
    /// the extent that it wrote for that, if any.
    #[inline]
    pub fn store(
        &mut self,
        tree: &Tree,
        (store, reserved, packing): (&Store, &Reserved, Packing),
        key: &[u8],
    ) -> Result<Option<Extent>> {
        if self.end_in_leaf(key) {
            return Ok(None);
        }
        if let Some(extent) = self.sole_extent() {
            self.end_in(extent);
            return Ok(None);
        }
        self.join(tree)?;
        if !needs_extent(key.len(), self.bytes.len()) {
            return Ok(None);
        }
        let extent = store.write_extent(reserved, &self.bytes, packing)?;
        self.end_in(extent);
        Ok(Some(extent))
    }

    /// Ends the fold if that takes no extent, to read or to write. Returns whether it did.
    #[inline]
    fn end_in_leaf(&mut self, key: &[u8]) -> bool {
        let fits = self.extents.is_empty() && fits_inline(key.len(), self.bytes.len());
        if fits {
            self.turn_around();
        }
        fits
    }

    /// Ends the fold with a reference.
    pub fn end_in(&mut self, mut extent: Extent) {
        extent.is_operand = !self.is_complete;
        self.kind = Kind::Extent;
        self.bytes.clear();
        self.bytes.extend_from_slice(&extent.encode());
    }

    /// The result of a fold that has ended.
    #[inline]
    pub fn record(&self) -> Value<'_> {
        Value {
            kind: self.kind,
            bytes: &self.bytes,
        }
    }

    #[inline]
    fn turn_around(&mut self) {
        if self.rule == Some(Combine::Append) {
            self.bytes.reverse();
        }
        self.kind = match self.is_complete {
            true => Kind::Inline,
            false => Kind::Operand,
        };
    }

    /// Leaves the whole result in `bytes`.
    #[inline]
    fn join(&mut self, tree: &Tree) -> Result<()> {
        self.turn_around();
        match self.extents.is_empty() {
            true => Ok(()),
            false => self.join_extents(tree),
        }
    }

    fn join_extents(&mut self, tree: &Tree) -> Result<()> {
        let is_append = self.rule == Some(Combine::Append);
        let small = match is_append {
            true => std::mem::take(&mut self.bytes),
            false => Vec::new(),
        };
        let (mut large, mut joined) = (Vec::new(), 0);
        for &(newer_bytes, extent) in self.extents.iter().rev() {
            if is_append {
                let older_end = small.len() - newer_bytes;
                self.bytes.extend_from_slice(&small[joined..older_end]);
                self.has_bytes = !self.bytes.is_empty();
                joined = older_end;
            }
            if self.bytes.len() > MAX_VALUE_BYTES {
                break;
            }
            tree.read_extent(&extent, &mut large)?;
            match self.rule.filter(|_| self.has_bytes) {
                Some(rule) => rule.apply(&mut self.bytes, &large),
                None => std::mem::swap(&mut self.bytes, &mut large),
            }
            self.has_bytes = true;
        }
        self.bytes.extend_from_slice(&small[joined..]);
        // Dropping an operand that does not fit would depend on the order of merges. This does not.
        self.bytes.truncate(MAX_VALUE_BYTES + 1);
        Ok(())
    }
}

/// Fails on a value that appends have taken past the limit. One more byte is kept to show that.
#[inline]
pub(crate) fn check_joined(key: &[u8], value: &[u8]) -> Result<()> {
    match value.len() > MAX_VALUE_BYTES {
        true => Err(Error::overflow(key)),
        false => Ok(()),
    }
}

/// What the partition that `search` reads must hold once `records` are written to it, where
/// `is_bottom` says that none lies beneath. There is nothing if that would take an extent: rewriting
/// a long value for each operand would cost its square, so the caller puts the records above.
pub(crate) fn fold_onto(
    rule: Combine,
    search: impl Fn(&mut Fold, &[u8]) -> Result<bool>,
    records: &[(&[u8], Value<'_>)],
    is_bottom: bool,
) -> Result<Option<Copies>> {
    let (mut fold, mut folded) = (Fold::new(Some(rule)), Copies::default());
    for &(key, value) in records {
        if !value.is_operand() {
            folded.push((key, value));
            continue;
        }
        fold.clear();
        fold.push(value);
        search(&mut fold, key)?;
        fold.is_complete |= is_bottom;
        match fold.sole_extent() {
            Some(extent) => fold.end_in(extent),
            None if fold.end_in_leaf(key) => {}
            None => return Ok(None),
        }
        folded.push((key, fold.record()));
    }
    Ok(Some(folded))
}
