//! Deriving an index's changes from a table's.
//!
//! ```text
//! table   Lyon: France -> Peru       index   delete (France, Lyon)
//!                                            put    (Peru, Lyon)
//! ```
//!
//! The writer holds exclusive locks on the keys, so their old values stand until it commits. Each
//! entry holds its record's key, so those locks cover the entries too.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pbtree_btree::{Direction, KeyRange};

use super::declaration::Declaration;
use super::records;
use crate::Result;
use crate::engine::Engine;
use crate::load::PrivateRun;
use crate::partition::{TableId, TableState, Version};
use crate::read::{Layer, Merger};
use crate::writes::Writes;

/// A key with its old value and its new one.
pub(super) type Change<'a> = (&'a [u8], Option<&'a [u8]>, Option<&'a [u8]>);

/// The indexes that a commit on one table keeps up to date.
pub(crate) struct Followers {
    table: TableId,
    indexes: Vec<(TableId, Arc<Declaration>)>,
}

impl Followers {
    /// There are none for most tables.
    #[inline]
    pub fn of(engine: &Engine, table: TableId) -> Option<Self> {
        let indexes: Vec<_> = engine.versions.peek(|version| {
            let follower = |index: &Arc<TableState>| {
                let declaration = version
                    .catalog
                    .table(table)?
                    .activity
                    .indexing
                    .declaration_of(index)?;
                let follows = version.catalog.takes_writes(index.id)
                    || declaration.usage.is_wanted.load(Relaxed);
                follows.then_some((index.id, declaration))
            };
            version
                .catalog
                .indexes_of(table)
                .filter_map(follower)
                .collect()
        });
        (!indexes.is_empty()).then_some(Self { table, indexes })
    }

    /// The writes that match `layers`, for each index. Indexes are optional, so one that meets an
    /// error is left out, and goes stale: it does not fail the commit.
    pub fn writes(self, engine: &Arc<Engine>, layers: &[Layer]) -> Vec<(TableId, Writes)> {
        let start = |(index, declaration)| (index, declaration, Writes::new(engine, index));
        let mut indexes: Vec<_> = self.indexes.into_iter().map(start).collect();
        let mut buffers = Buffers::default();
        let outcome = for_each_change(&engine.versions.load(), self.table, layers, |change| {
            indexes.retain_mut(|(_, declaration, writes)| {
                let pushed = buffers.translate(declaration, change, |entry, value| {
                    writes.push(entry, value)
                });
                let pushed =
                    pushed.inspect_err(|_| declaration.usage.is_wanted.store(false, Relaxed));
                can_go_on(pushed)
            });
            Ok(())
        });
        if !can_go_on(outcome) {
            indexes.clear();
        }
        indexes
            .into_iter()
            .map(|(index, _, writes)| (index, writes))
            .collect()
    }
}

/// The writes, all in runs, that match a load whose range is locked.
pub(crate) fn writes_for_load(
    engine: &Arc<Engine>,
    table: TableId,
    runs: &[PrivateRun],
) -> Vec<(TableId, Writes)> {
    let Some(followers) = Followers::of(engine, table) else {
        return Vec::new();
    };
    let layers: Vec<_> = runs
        .iter()
        .map(|it| Layer::of_run(engine, &it.run))
        .collect();
    let mut indexes = followers.writes(engine, &layers);
    indexes.retain_mut(|(_, writes)| can_go_on(writes.write_out()));
    indexes
}

pub(crate) fn can_go_on(outcome: Result<()>) -> bool {
    outcome
        .inspect_err(
            |error| tracing::warn!(%error, "an index cannot follow a commit, and goes stale"),
        )
        .is_ok()
}

#[derive(Default)]
pub(super) struct Buffers {
    old: Vec<u8>,
    new: Vec<u8>,
}

impl Buffers {
    /// Writes what a change of a record means for an index. No value means anti-matter.
    pub fn translate(
        &mut self,
        declaration: &Declaration,
        (key, old, new): Change<'_>,
        mut write: impl FnMut(&[u8], Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let entry = |value: Option<&[u8]>, buffer| {
            value.map_or(Ok(None), |value| declaration.entry(key, value, buffer))
        };
        let (old, new) = (entry(old, &mut self.old)?, entry(new, &mut self.new)?);
        if old != new {
            old.map_or(Ok(()), |entry| write(entry, None))?;
            new.map_or(Ok(()), |entry| write(entry, Some(&[])))?;
        }
        Ok(())
    }
}

/// Visits what `layers` change in a table. A key that they erase and then write comes twice, as a
/// deletion and then as an insertion.
pub(super) fn for_each_change(
    version: &Version,
    table: TableId,
    layers: &[Layer],
    mut visit: impl FnMut(Change<'_>) -> Result<()>,
) -> Result<()> {
    let (tree, all) = (&version.tree, KeyRange::default());
    let Some(table) = version.catalog.table(table) else {
        return Ok(());
    };
    let erasers: Vec<_> = (layers.iter().enumerate())
        .filter(|(_, layer)| layer.erased.iter().next().is_some())
        .collect();
    for range in erasers.iter().flat_map(|(_, layer)| layer.erased.iter()) {
        records::scan(tree, table, range, |key, old| {
            visit((key, Some(old), None)).map(|()| true)
        })?;
    }

    let open = |layer: &Layer| layer.tree.cursor(layer.partition, &all, Direction::Forward);
    let mut written = Merger::new(layers.iter().rev().map(open), &all, Direction::Forward)?;
    let (mut old_value, mut new_value) = (Vec::new(), Vec::new());
    while written.advance()? {
        let (key, value) = written.record();
        let old = match erasers
            .iter()
            .rfind(|(_, layer)| layer.erased.contains(key))
        {
            None => records::find(tree, table, key, &mut old_value)?,
            Some(&(eraser, _)) if holds(&layers[eraser..], key)? => None,
            Some(_) => continue,
        };
        visit((key, old, records::bytes_of(tree, value, &mut new_value)?))?;
    }
    Ok(())
}

fn holds(layers: &[Layer], key: &[u8]) -> Result<bool> {
    for layer in layers {
        if layer.tree.get(layer.partition, key, |_| ())?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
