//! Finding one key.

use std::ops::ControlFlow;
use std::sync::Arc;

use pbtree_btree::{Direction, Extent, KeyRange, Kind, Tree, Value};

use super::{Answer, Origin, adapt};

use crate::engine::Engine;
use crate::partition::{
    Combine, Fold, Layer, PartitionId, Recent, TableState, Version, check_joined,
};
use crate::policy::Pace;
use crate::{Error, MAX_KEY_BYTES, Place, Result};

pub(super) enum Found<A> {
    Value(A),
    /// Read later, because a long read must not hold back a version.
    Large(Extent, Tree),
    /// Operands, with what has been found beneath them.
    Folding(Box<Fold>, Tree),
    Deleted,
}

impl<A: Answer> Found<A> {
    #[inline]
    pub fn of(tree: &Tree, value: Value<'_>, rule: Option<Combine>) -> Self {
        match (value.kind, value.extent()) {
            (Kind::Inline, _) => Self::Value(A::of_bytes(value.bytes)),
            _ if value.is_operand() => {
                let mut fold = Box::new(Fold::new(rule));
                fold.push(value);
                Self::Folding(fold, tree.clone())
            }
            (_, Some(extent)) => Self::Large(extent, tree.clone()),
            (_, None) => Self::Deleted,
        }
    }
}

/// A search for one key, through partitions from the newest down.
struct Lookup<'k, A> {
    key: &'k [u8],
    rule: Option<Combine>,
    found: Option<Found<A>>,
}

impl<A: Answer> Lookup<'_, A> {
    /// Searches one more partition. Returns whether that settles the answer.
    #[inline]
    fn search(&mut self, tree: &Tree, partition: PartitionId) -> Result<bool> {
        if let Some(Found::Folding(fold, keeper)) = &mut self.found {
            // A layer keeps its own extents, and those of the table need the table's tree.
            keeper.clone_from(tree);
            return fold.search(tree, partition, self.key);
        }
        self.found = tree.get(partition, self.key, |it| Found::of(tree, it, self.rule))?;
        Ok(self.is_settled())
    }

    /// The same for a table's recent records.
    #[inline]
    fn search_recent(&mut self, tree: &Tree, recent: &Recent) -> bool {
        if let Some(Found::Folding(fold, _)) = &mut self.found {
            return fold.search_recent(recent, self.key);
        }
        self.found = (recent.records().get(self.key)).map(|it| Found::of(tree, it, self.rule));
        self.is_settled()
    }

    #[inline]
    fn is_settled(&self) -> bool {
        !matches!(self.found, None | Some(Found::Folding(..)))
    }
}

/// The value of a key in a snapshot, or else in the newest version, under a transaction's layers.
#[inline]
pub(crate) fn get<A: Answer>(
    origin: &Origin,
    snapshot: Option<&Arc<Version>>,
    layers: &[Layer],
    key: &[u8],
) -> Result<Option<A>> {
    let mut lookup = Lookup {
        key,
        rule: origin.rule(),
        found: None,
    };
    for layer in layers.iter().rev() {
        if lookup.search(&layer.tree, layer.partition)? || layer.erased.contains(key) {
            return resolve(key, lookup.found);
        }
    }
    let unmerged_table = origin.engine().versions().peek(|newest| {
        let mut version = newest;
        if let Some(snapshot) = snapshot {
            version = if newest.contents_of(origin.table) == snapshot.contents_of(origin.table) {
                newest
            } else {
                snapshot
            };
        }
        let table = match origin.table_in(version) {
            Ok(table) => table,
            // The transaction has created the table, and its layers are all there is of it.
            Err(_) if origin.transaction.is_some() => return Ok(None),
            Err(error) => return Err(error),
        };
        let wants_merge = look_up(origin.engine(), &version.tree, table, &mut lookup)?;
        Ok(wants_merge.then(|| Arc::clone(table)))
    })?;
    if let Some(table) = unmerged_table {
        let range = KeyRange::inclusive(key, key);
        if !adapt::send_large_step(origin, &table, &range, Direction::Forward) {
            adapt::adapt(
                origin,
                &table,
                &range,
                Direction::Forward,
                &mut Pace::default(),
            );
        }
    }
    resolve(key, lookup.found)
}

/// Returns whether a step is due at the key.
#[inline]
fn look_up<A: Answer>(
    engine: &Engine,
    tree: &Tree,
    table: &TableState,
    lookup: &mut Lookup<'_, A>,
) -> Result<bool> {
    if let Some(recent) = &table.recent {
        adapt::bear_recent(engine, table, 0);
        if lookup.search_recent(tree, recent) {
            table.activity.counters.partitions_read.add(1);
            return Ok(false);
        }
    }
    let (key, mut searches, mut vain_searches) = (lookup.key, 0, 0);
    let probes =
        table.for_each_candidate(tree, engine.versions().directories(), key, |partition| {
            searches += 1;
            if lookup.search(tree, partition)? {
                return Ok(ControlFlow::Break(()));
            }
            vain_searches +=
                u64::from(partition != table.delta && partition != table.final_partition);
            Ok(ControlFlow::Continue(()))
        })?;
    table.activity.counters.partitions_read.add(searches);
    Ok(probes > 0
        && key.len() <= MAX_KEY_BYTES
        && adapt::pay_for_lookup(engine, table, probes, vain_searches))
}

/// A copy of a value, or none for anti-matter.
pub(crate) fn own_value<A: Answer>(tree: &Tree, key: &[u8], value: Value<'_>) -> Result<Option<A>> {
    resolve(key, Some(Found::of(tree, value, None)))
}

#[inline]
pub(super) fn resolve<A: Answer>(key: &[u8], found: Option<Found<A>>) -> Result<Option<A>> {
    let answer = match found {
        Some(Found::Value(value)) => Ok(value),
        Some(Found::Large(extent, tree)) => A::of_work(|| {
            let mut value = Vec::new();
            tree.read_extent(&extent, &mut value)?;
            check_joined(key, &value).map(|()| value)
        }),
        Some(Found::Folding(fold, _)) if !fold.has_rule() => {
            Err(Error::stray_operand(Place::Catalog))
        }
        Some(Found::Folding(mut fold, tree)) => A::of_work(|| {
            Ok(fold
                .read(&tree, key)?
                .map(std::mem::take)
                .unwrap_or_default())
        }),
        Some(Found::Deleted) | None => return Ok(None),
    };
    answer.map(Some)
}
