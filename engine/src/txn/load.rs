//! Taking in a load, and committing it.
//!
//! 1. Write what is left in the buffers as runs.
//! 2. Lock, in each table, the range from the least key to the greatest.
//! 3. Derive the runs of the tables' indexes.
//! 4. Have one checkpoint list all those runs.
//!
//! A run takes a page and a checkpoint three syncs, so a stream of tiny loads goes through the log
//! instead, as any small transaction does.

use std::sync::Arc;

use pbtree_btree::{KeyRange, Value};
use pbtree_lock::{Locks, Mode};

use super::indexes::{can_go_on, index_writes};
use super::{Txn, retry_deadlocks};
use crate::commit::{Durability, Op};
use crate::engine::Engine;
use crate::load::{PrivateRun, Spiller};
use crate::partition::{Combine, Layer};
use crate::read::Origin;
use crate::{Error, Result};

/// What one thread loads into one table. After an error, other than a lock's, it has lost records.
pub(crate) struct Intake {
    spiller: Spiller,
    loaded: Loaded,
}

/// Runs that wait for their commit to one table.
pub(crate) struct Loaded {
    /// Oldest first.
    runs: Vec<PrivateRun>,
    has_values: bool,
    has_operands: bool,
    /// Last, since it keeps the database open.
    origin: Arc<Origin>,
}

impl Intake {
    pub fn new(origin: &Arc<Origin>) -> Result<Self> {
        let engine = origin.engine();
        engine.versions().check_writable()?;
        origin.table_in(&engine.versions().load())?;
        Ok(Self {
            spiller: Spiller::for_load(engine.loads(), origin.table),
            loaded: Loaded {
                runs: Vec::new(),
                has_values: false,
                has_operands: false,
                origin: Arc::clone(origin),
            },
        })
    }

    #[inline(always)]
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.loaded.has_values = true;
        self.spiller.push(key, Some(value), |_| Ok(()))
    }

    #[inline(always)]
    pub fn add(&mut self, rule: Combine, key: &[u8], operand: &[u8]) -> Result<()> {
        self.loaded.has_operands = true;
        self.spiller.add(rule, key, operand, |_| Ok(()))
    }

    /// Writes what is left, and hands over all the runs.
    pub fn take_runs(&mut self) -> Result<Loaded> {
        self.write_out()?;
        Ok(Loaded {
            runs: std::mem::take(&mut self.loaded.runs),
            origin: Arc::clone(&self.loaded.origin),
            ..self.loaded
        })
    }

    /// Puts every record in a run, and gives the buffers back to the budget.
    fn write_out(&mut self) -> Result<()> {
        let Loaded { runs, origin, .. } = &mut self.loaded;
        runs.extend(self.spiller.finish()?);
        self.spiller = Spiller::for_load(origin.engine().loads(), origin.table);
        Ok(())
    }

    /// Commits it as a load of its own. If a lock is refused, it stays whole.
    pub fn commit(&mut self) -> Result<()> {
        let origin = Arc::clone(&self.loaded.origin);
        let engine = origin.engine();
        if self.loaded.runs.is_empty()
            && let Some(records) = self.spiller.records_if_tiny()?
            && engine.loads().logs_tiny_load()
        {
            match retry_deadlocks(engine.locks(), |locks| {
                self.loaded.commit_as_writes(locks, &records)
            }) {
                // No log can be made in this directory, and a load can do without.
                Err(Error::Open { .. }) => {}
                outcome => return outcome,
            }
        }
        self.write_out()?;
        commit_runs(engine, &[&self.loaded])
    }
}

impl Loaded {
    /// Takes later runs of the same table.
    pub fn append(&mut self, mut later: Self) {
        self.runs.append(&mut later.runs);
        self.has_values |= later.has_values;
        self.has_operands |= later.has_operands;
    }

    fn lock(&self, locks: &mut Locks, range: &KeyRange) -> Result<()> {
        let mode = if self.has_values {
            Mode::Exclusive
        } else {
            Mode::Escrow
        };
        Ok(locks.range(self.origin.table.0, &range.low, range.high.as_deref(), mode)?)
    }

    /// Whether no two runs overlap, as those of feeds with sorted shares of the keys do not.
    fn is_disjoint(&self) -> bool {
        let mut bounds: Vec<_> = self.runs.iter().map(|it| &it.run.bounds).collect();
        bounds.sort_unstable_by_key(|range| &range.low);
        bounds.windows(2).all(|pair| !pair[0].overlaps(pair[1]))
    }

    fn commit_as_writes(&self, mut locks: Locks, records: &[(&[u8], Value<'_>)]) -> Result<()> {
        if let Some((first, last)) = records.first().zip(records.last()) {
            self.lock(&mut locks, &KeyRange::inclusive(first.0, last.0))?;
        }
        let mut txn = Txn::new(&self.origin.database, locks);
        txn.durability = Durability::Sync;
        for &(key, value) in records {
            txn.write_record(&self.origin, key, value)?;
        }
        txn.commit()
    }
}

/// Commits the runs of tables whose ids ascend. If a lock is refused, they stay as they are.
pub(crate) fn commit_runs(engine: &Engine, tables: &[&Loaded]) -> Result<()> {
    retry_deadlocks(engine.locks(), |mut locks| {
        let mut written = Vec::new();
        for &table in tables {
            let bounds = table.runs.iter().map(|it| it.run.bounds.clone());
            if let Some(hull) = bounds.reduce(|a, b| a.hull(&b)) {
                table.lock(&mut locks, &hull)?;
                table.origin.table_in(&engine.versions().load())?;
                written.push(table);
            }
        }
        match written.is_empty() {
            true => engine.journal().commit_empty_load(),
            false => commit_locked_runs(engine, locks, &written),
        }
    })
}

fn commit_locked_runs(engine: &Engine, mut locks: Locks, tables: &[&Loaded]) -> Result<()> {
    let (mut indexes, mut ops) = (Vec::new(), Vec::new());
    for table in tables {
        let (id, is_disjoint) = (table.origin.table, table.is_disjoint());
        ops.extend(
            table
                .runs
                .iter()
                .map(|it| Op::Adopt(id, &it.run, is_disjoint)),
        );

        let layer = |it: &PrivateRun| Layer::of_run(engine.versions(), &it.run);
        let adder = table.has_operands.then_some(&mut locks);
        let mut kept = index_writes(engine, id, adder, || {
            Ok(table.runs.iter().map(layer).collect())
        })?;
        kept.retain_mut(|(_, writes)| can_go_on(writes.write_out()));
        indexes.append(&mut kept);
    }
    for (index, writes) in &indexes {
        ops.push(Op::KeepIndex(*index));
        ops.extend(writes.adoptions());
    }
    engine.commit_with_checkpoint(&ops)
}
