//! The list of tables and their runs.
//!
//! It lives in memory, and each checkpoint stores what has changed in partition 0:
//!
//! | key                 | value                                                           |
//! |---------------------|-----------------------------------------------------------------|
//! | table id            | name, final, contents and delta partitions, delta size, newest run |
//! | table id, run order | partition, live records, mean record size, key bounds           |
//!
//! A table's record may end with tagged fields: its options, and then a label or an index's [`Link`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use imbl::ordmap::{DiffItem, OrdMap};
use pbtree_btree::{Change, Direction, Edit, KeyRange, Kind, Prefix, Tree, Value};

use super::{Decoder, Encode};
use super::{Link, PartitionId, Run, RunOrder, StoredOptions, TableId, TableState};
use crate::error::check_table_name;
use crate::limits::MAX_LABEL_BYTES;
use crate::{Error, Place, Result};

pub(crate) const CATALOG: PartitionId = Prefix(0);
/// Stamps the leaves that hold no records of a user's.
pub(crate) const NO_OWNER: u64 = 0;

const LABEL: u64 = 1;
const LINK: u64 = 2;
const OPTIONS: u64 = 3;

/// Versions share all of it that has not changed, so a commit's cost does not grow with the tables.
#[derive(Clone, Default)]
pub(crate) struct Catalog {
    lists: Arc<Lists>,
    /// The table that last took recent records. It is newer than its listing, in nothing that is
    /// stored. So a stream of small commits leaves the lists alone.
    busy: Option<Arc<TableState>>,
}

#[derive(Clone, Default)]
struct Lists {
    tables: OrdMap<TableId, Shared>,
    names: OrdMap<Arc<str>, TableId>,
    /// The tables with recent records.
    unsettled: Vec<TableId>,
}

/// Equal only to itself.
#[derive(Clone)]
struct Shared(Arc<TableState>);

impl PartialEq for Shared {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Catalog {
    /// By ascending id.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<TableState>> {
        (self.lists.tables.iter()).map(|(&id, table)| self.busy_with(id).unwrap_or(&table.0))
    }

    #[inline]
    pub fn table(&self, id: TableId) -> Option<&Arc<TableState>> {
        let listed = || self.lists.tables.get(&id).map(|table| &table.0);
        self.busy_with(id).or_else(listed)
    }

    #[inline]
    fn busy_with(&self, id: TableId) -> Option<&Arc<TableState>> {
        self.busy.as_ref().filter(|it| it.id == id)
    }

    /// The lists, with the busy table back in them.
    fn lists_mut(&mut self) -> &mut Lists {
        let lists = Arc::make_mut(&mut self.lists);
        if let Some(busy) = self.busy.take() {
            lists.tables.insert(busy.id, Shared(busy));
        }
        lists
    }

    /// A table whose recent records and count of contents are to change, and nothing else.
    #[inline]
    pub(super) fn busy_table_mut(&mut self, id: TableId) -> Option<&mut TableState> {
        if self.busy_with(id).is_none() {
            self.busy = Some(Arc::clone(&self.lists_mut().tables.get(&id)?.0));
        }
        self.busy.as_mut().map(Arc::make_mut)
    }

    /// Becomes a copy of a `newer` catalog. That is cheap if only the busy table has changed.
    #[inline]
    pub(super) fn catch_up(&mut self, newer: &Self) {
        if Arc::ptr_eq(&self.lists, &newer.lists)
            && let Some(busy) = self.busy.as_mut().and_then(Arc::get_mut)
            && let Some(newer) = newer.busy_with(busy.id)
            && let Some((recent, newer_recent)) = busy.recent.as_mut().zip(newer.recent.as_ref())
        {
            recent.catch_up(newer_recent);
            busy.contents = newer.contents;
        } else {
            self.clone_from(newer);
        }
    }

    pub(super) fn unsettled_ids(&self) -> &[TableId] {
        &self.lists.unsettled
    }

    pub(super) fn unsettled_ids_mut(&mut self) -> &mut Vec<TableId> {
        &mut self.lists_mut().unsettled
    }

    pub fn id_of(&self, name: &str) -> Option<TableId> {
        self.lists.names.get(name).copied()
    }

    /// In order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.lists.names.keys().map(|name| &**name)
    }

    pub fn ids(&self) -> Vec<TableId> {
        self.lists.tables.keys().copied().collect()
    }

    /// Carries on the activity of an `earlier` reading of the same database's catalog, and counts
    /// each table's changes of contents from `contents` on.
    pub fn succeed(&mut self, earlier: &Self, contents: u64) {
        for id in self.ids() {
            let Some(table) = self.table_mut(id) else {
                continue;
            };
            table.contents = contents;
            if let Some(earlier) = earlier.table(id) {
                table.activity = Arc::clone(&earlier.activity);
            }
        }
    }

    pub(super) fn table_mut(&mut self, id: TableId) -> Option<&mut TableState> {
        self.lists_mut()
            .tables
            .get_mut(&id)
            .map(|table| Arc::make_mut(&mut table.0))
    }

    /// Adds a table, unless its id or its name is taken.
    pub(super) fn insert(&mut self, table: TableState) -> Option<()> {
        self.table(table.id).is_none().then_some(())?;
        if let Some(link) = &table.link {
            let is_free = self.index_named(link.table, &table.name).is_none();
            let owner = self.table_mut(link.table)?;
            (is_free && owner.link.is_none()).then(|| owner.indexes.push(table.id))?;
        } else {
            self.id_of(&table.name).is_none().then_some(())?;
            self.lists_mut()
                .names
                .insert(Arc::clone(&table.name), table.id);
        }
        self.lists_mut()
            .tables
            .insert(table.id, Shared(Arc::new(table)));
        Some(())
    }

    pub(super) fn remove(&mut self, id: TableId) -> Option<TableState> {
        let Shared(table) = self.lists_mut().tables.remove(&id)?;
        if let Some(link) = &table.link {
            self.table_mut(link.table)?.indexes.retain(|it| *it != id);
        } else {
            self.lists_mut().names.remove(&table.name);
        }
        Some(Arc::unwrap_or_clone(table))
    }

    pub fn read(tree: &Tree) -> Result<Self> {
        let malformed = || Error::corrupt(Place::Catalog, "a record is malformed");
        let mut catalog = Self::default();
        let mut cursor = tree.cursor(CATALOG, &KeyRange::default(), Direction::Forward)?;
        while cursor.advance()? {
            let (key, value) = cursor.record();
            (catalog.add_record(key, Decoder(value.bytes)))
                .filter(|()| value.kind == Kind::Inline)
                .ok_or_else(malformed)?;
        }
        let mut seen = BTreeSet::from([CATALOG]);
        let are_distinct = catalog
            .tables()
            .flat_map(|table| table.partitions())
            .all(|id| seen.insert(id));
        match are_distinct {
            true => Ok(catalog),
            false => Err(Error::corrupt(
                Place::Catalog,
                "a partition is listed twice",
            )),
        }
    }

    pub fn add_record(&mut self, key: &[u8], mut fields: Decoder<'_>) -> Option<()> {
        let (id, order) = key.split_first_chunk()?;
        let id = TableId(
            Some(u64::from_be_bytes(*id)).filter(|id| (1..Decoder::MAX_NUMBER).contains(id))?,
        );
        if order.is_empty() {
            let mut table = TableState {
                id,
                name: fields
                    .text()
                    .filter(|name| check_table_name(name).is_ok())?
                    .into(),
                contents: 0,
                final_partition: Prefix(fields.number()?),
                toc: Prefix(fields.number()?),
                delta: Prefix(fields.number()?),
                delta_records: fields.number()?,
                delta_bytes: fields.number()?,
                newest_run: RunOrder(fields.number()?),
                recent: None,
                runs: Arc::default(),
                options: StoredOptions::default(),
                label: None,
                link: None,
                indexes: Vec::new(),
                activity: Arc::default(),
            };
            while !fields.is_done() && table.label.is_none() && table.link.is_none() {
                match fields.number()? {
                    LABEL => {
                        let label = fields.text().filter(|it| it.len() <= MAX_LABEL_BYTES)?;
                        table.label = Some(label.into());
                    }
                    LINK => table.link = Some(Link::decode(&mut fields)?.into()),
                    OPTIONS => table.options = StoredOptions::decode(&mut fields)?,
                    _ => return None,
                }
            }
            self.insert(table)?;
        } else {
            let table = self.table_mut(id)?;
            let order = RunOrder(u64::from_be_bytes(order.try_into().ok()?));
            let before = table
                .runs
                .last()
                .map_or(RunOrder::default(), |run| run.order);
            let run = Run {
                order: (before < order && order <= table.newest_run).then_some(order)?,
                partition: Prefix(fields.number()?),
                live_records: fields.number()?,
                record_bytes: fields.number()?,
                bounds: fields.range()?,
                directory: Arc::default(),
                is_grown: false,
            };
            Arc::make_mut(&mut table.runs).push(run);
        }
        fields.is_done().then_some(())
    }

    /// Brings the tree, which holds `stored`, up to date.
    pub fn write(&self, stored: &Self, edit: &mut Edit) -> Result<()> {
        let mut records = BTreeMap::new();
        for difference in stored.lists.tables.diff(&self.lists.tables) {
            let (old, new) = match difference {
                DiffItem::Add(_, new) => (None, Some(new)),
                DiffItem::Update { old, new } => (Some(old.1), Some(new.1)),
                DiffItem::Remove(_, old) => (Some(old), None),
            };
            records.extend(
                old.iter()
                    .flat_map(|it| records_of(&it.0))
                    .map(|(key, _)| (key, None)),
            );
            records.extend(
                new.iter()
                    .flat_map(|it| records_of(&it.0))
                    .map(|(key, value)| (key, Some(value))),
            );
        }
        let changes: Vec<Change<'_>> = records
            .iter()
            .map(|(key, value)| (&key[..], value.as_deref().map(Value::inline)))
            .collect();
        edit.apply(CATALOG, NO_OWNER, &changes)?;
        Ok(())
    }
}

fn records_of(table: &TableState) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let id = table.id.0.to_be_bytes();
    let mut fields = Vec::new();
    fields.bytes(table.name.as_bytes());
    let partitions = [table.final_partition.0, table.toc.0, table.delta.0];
    let sizes = [table.delta_records, table.delta_bytes, table.newest_run.0];
    partitions
        .into_iter()
        .chain(sizes)
        .for_each(|number| fields.number(number));
    if table.options != StoredOptions::default() {
        fields.number(OPTIONS);
        table.options.encode(&mut fields);
    }
    if let Some(link) = &table.link {
        fields.number(LINK);
        link.encode(&mut fields);
    } else if let Some(label) = &table.label {
        fields.number(LABEL);
        fields.bytes(label.as_bytes());
    }
    let runs = table.runs.iter().map(move |run| {
        let mut fields = Vec::new();
        [run.partition.0, run.live_records, run.record_bytes]
            .into_iter()
            .for_each(|it| fields.number(it));
        fields.range(&run.bounds);
        ([id, run.order.0.to_be_bytes()].concat(), fields)
    });
    std::iter::once((id.to_vec(), fields)).chain(runs)
}
