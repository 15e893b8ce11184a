//! Gathering one writer's records, and writing them as runs whenever its buffer is full.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use pbtree_btree::{Extent, Kind, Owner, PAGE_BYTES, Reserved, Value, needs_extent};

use super::Loads;
use super::budget::Grant;
use super::job::{Job, SORT_BYTES_PER_RECORD};
use super::large::LargeValues;
use super::private::PieceWriter;
use super::sync_ahead::SyncAhead;
use super::{Batch, PrivateRun, sort};
use crate::partition::{Combine, TableId};
use crate::{Error, Result};

/// A buffer this small is outside the budget. Every record fits in it.
const FREE_BYTES: usize = 16 << 10;
const FIRST_BATCH_BYTES: usize = 40 << 20;

type Record<'a> = (&'a [u8], Value<'a>);

/// After an error it has lost records, and can only be abandoned or dropped.
pub(crate) struct Spiller {
    /// The records that are in no run yet.
    pub batch: Batch,
    /// The batch takes no more than these without a second look.
    room_bytes: usize,
    room_records: usize,
    spilled_bytes: usize,
    /// There are none if the batch may be read before it is spilled.
    waiting: Option<LargeValues>,
    job: Job,
    worker: Option<JoinHandle<Result<()>>>,
    /// Covers two batches and the space to sort one, a third each.
    grant: Grant,
}

impl Spiller {
    pub fn new(loads: &Arc<Loads>, table: TableId) -> Self {
        let job = Job {
            bench: Arc::default(),
            owner: loads.versions().owner_of(table),
            extents: loads.versions().store().reserve(),
            sync_ahead: Arc::new(SyncAhead::new(loads)),
            loads: Arc::clone(loads),
        };
        let grant = loads.grant();
        Self {
            batch: Batch::default(),
            room_bytes: 0,
            room_records: 0,
            spilled_bytes: 0,
            waiting: None,
            job,
            worker: None,
            grant,
        }
    }

    /// A spiller whose batch nobody reads, so that its large values can wait for each other.
    pub fn for_load(loads: &Arc<Loads>, table: TableId) -> Self {
        let mut spiller = Self::new(loads, table);
        spiller.waiting = Some(LargeValues::default());
        spiller
    }

    /// For a table whose options are not yet those of the catalog.
    pub fn write_for(&mut self, owner: Owner) {
        self.job.owner = owner;
    }

    /// Holds the extents of all its records.
    pub fn extents(&self) -> &Reserved {
        &self.job.extents
    }

    /// Adds a record. No value means anti-matter. If this makes the batch spill, `before_spill`
    /// runs first.
    #[inline(always)]
    pub fn push(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        before_spill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.push_record(
            key,
            value.map_or(Value::MARKER, Value::inline),
            before_spill,
        )
    }

    /// Adds an operand, as [`push`](Self::push) adds a value.
    #[inline(always)]
    pub fn add(
        &mut self,
        rule: Combine,
        key: &[u8],
        operand: &[u8],
        before_spill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.push_record(key, Value::operand(operand), before_spill)?;
        self.batch.rule = Some(rule);
        Ok(())
    }

    #[inline(always)]
    fn push_record(
        &mut self,
        key: &[u8],
        value: Value<'_>,
        before_spill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        match needs_extent(key.len(), value.bytes.len()) {
            true => self.push_large(key, value, before_spill),
            false => self.push_stored(key, value, before_spill),
        }
    }

    #[inline(never)]
    fn push_large(
        &mut self,
        key: &[u8],
        value: Value<'_>,
        before_spill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let waits = self.waiting.is_some() && LargeValues::suit(&self.job, value.bytes);
        let mut extent = match waits {
            true => Extent::default(),
            false => self.job.write_values(&[value.bytes])?[0],
        };
        extent.is_operand = value.is_operand();
        let (kind, bytes) = (Kind::Extent, &extent.encode()[..]);
        self.push_stored(key, Value { kind, bytes }, before_spill)?;
        match &mut self.waiting {
            Some(waiting) if waits => waiting.push(&self.job, &mut self.batch, value.bytes),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    fn push_stored(
        &mut self,
        key: &[u8],
        value: Value<'_>,
        before_spill: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let record_bytes = Batch::record_bytes(key, value);
        if !self.has_room(record_bytes) && !self.grow(record_bytes)? {
            before_spill(self)?;
            self.spill_in_background()?;
            self.grow(record_bytes)?;
        }
        self.batch.push(key, value);
        Ok(())
    }

    #[inline(always)]
    fn has_room(&self, record_bytes: usize) -> bool {
        self.batch.bytes() + record_bytes <= self.room_bytes && self.batch.len() < self.room_records
    }

    /// Makes room for a record if the budget allows, as it does for an empty batch.
    #[cold]
    fn grow(&mut self, record_bytes: usize) -> Result<bool> {
        let needed_bytes = self.batch.bytes() + record_bytes;
        let needed_grant = 3 * needed_bytes.max((self.batch.len() + 1) * SORT_BYTES_PER_RECORD);
        if needed_bytes > FREE_BYTES && needed_grant > self.grant.bytes() {
            let before = self.grant.bytes();
            self.grant.resize(
                needed_grant
                    .saturating_mul(2)
                    .min(3 * self.most_batch_bytes()),
            );
            if self.grant.bytes() < before {
                self.shrink()?;
                return Ok(false);
            }
        }
        let (most_bytes, most_records) = match self.grant.bytes() / 3 {
            ..=FREE_BYTES => (FREE_BYTES, usize::MAX),
            bytes => (bytes, bytes / SORT_BYTES_PER_RECORD),
        };
        let room_bytes = most_bytes.min(needed_bytes.saturating_mul(2).max(256));
        let limits = self.job.loads.versions().limits();
        self.batch.reserve(room_bytes, limits.batch_bytes())?;
        (self.room_bytes, self.room_records) = (room_bytes, most_records);
        Ok(self.has_room(record_bytes))
    }

    /// Batches grow with the load. Small ones set the disk to work early and touch little fresh
    /// memory, and large ones keep the runs few.
    fn most_batch_bytes(&self) -> usize {
        let earned_bytes = (self.spilled_bytes / 5).max(FIRST_BATCH_BYTES);
        earned_bytes.min(self.job.loads.versions().limits().batch_bytes())
    }

    /// Has the next spill give back its memory, because other writers want their share.
    fn shrink(&mut self) -> Result<()> {
        self.wait()?;
        let mut bench = self.job.bench.lock();
        (bench.batch, bench.sort_space) = Default::default();
        self.batch.is_oversized = true;
        Ok(())
    }

    fn wait(&mut self) -> Result<()> {
        let failed = |_| Err(Error::Io(std::io::Error::other("a sorting thread failed")));
        self.worker
            .take()
            .map_or(Ok(()), |worker| worker.join().unwrap_or_else(failed))
    }

    /// Completes the references in the batch.
    fn write_waiting(&mut self) -> Result<()> {
        (self.waiting.as_mut()).map_or(Ok(()), |it| it.write(&self.job, &mut self.batch))
    }

    fn swap_batches(&mut self) -> Result<()> {
        self.write_waiting()?;
        self.wait()?;
        std::mem::swap(&mut self.batch, &mut self.job.bench.lock().batch);
        self.room_bytes = 0;
        Ok(())
    }

    #[cold]
    fn spill_in_background(&mut self) -> Result<()> {
        const LEAST_BACKGROUND_BYTES: usize = 256 << 10;
        let is_worth_a_thread = self.batch.bytes() >= LEAST_BACKGROUND_BYTES;
        self.spilled_bytes = self.spilled_bytes.saturating_add(self.batch.bytes());
        if self.worker.as_ref().is_some_and(|it| !it.is_finished()) {
            // Rather than wait, so that the worker can go straight on writing.
            self.batch.sort_if_large(1);
        }
        self.swap_batches()?;
        if is_worth_a_thread && !self.job.loads.rig.single_threaded {
            let job = self.job.clone();
            self.worker = thread::Builder::new()
                .name("pbtree-load".into())
                .spawn(move || job.run())
                .ok();
        }
        if self.worker.is_none() {
            self.job.run()
        } else {
            Ok(())
        }
    }

    /// Folds the batch's operands, so that the newest record of each key is all that counts. For
    /// small batches.
    pub fn collapse(&mut self) -> Result<()> {
        let Some(rule) = self.batch.rule.filter(|_| self.batch.len() > 1) else {
            return Ok(());
        };
        self.write_waiting()?;
        let (records, mut collapsed) = (self.batch.records(), Batch::default());
        collapsed.reserve(self.batch.bytes(), 0)?;
        let mut space = vec![0; 2 * self.batch.len()];
        let entries = sort::sort(records, &mut space, 1);
        self.job
            .collapse::<false, true>(rule, records, entries, |key, value| {
                collapsed.push(key, value);
                Ok(())
            })?;
        collapsed.rule = Some(rule);
        (self.batch, self.room_bytes) = (collapsed, 0);
        Ok(())
    }

    /// One record for each key, in order, if all lie in a leaf and make under a page.
    pub fn records_if_tiny(&mut self) -> Result<Option<Vec<Record<'_>>>> {
        if self.spilled_bytes > 0 || !(1..=PAGE_BYTES).contains(&self.batch.bytes()) {
            return Ok(None);
        }
        self.collapse()?;
        Ok(Some(self.batch.sorted())
            .filter(|records| records.iter().all(|it| it.1.kind != Kind::Extent)))
    }

    /// Writes all that is left, and hands over the runs so far, oldest first.
    pub fn finish(&mut self) -> Result<Vec<PrivateRun>> {
        if !self.batch.is_empty() {
            self.swap_batches()?;
            self.job.run()?;
        }
        self.take_runs()
    }

    /// Hands over the runs so far, which are all older than the batch.
    pub fn take_runs(&mut self) -> Result<Vec<PrivateRun>> {
        self.wait()?;
        Ok(std::mem::take(&mut self.job.bench.lock().runs))
    }

    /// Forgets the batch and the runs, and so recovers from any error.
    pub fn abandon(&mut self) {
        let _ = self.wait();
        self.batch.clear();
        self.waiting = self.waiting.take().map(|_| LargeValues::default());
        let mut bench = self.job.bench.lock();
        bench.batch.clear();
        bench.runs.clear();
    }

    /// Writes records that are sorted already, and kept elsewhere, as a run of their own.
    pub fn write_sorted(
        &self,
        push_records: impl FnOnce(&mut PieceWriter<'_>) -> Result<()>,
    ) -> Result<Option<PrivateRun>> {
        let mut writer = self.job.writer();
        push_records(&mut writer)?;
        let mut runs = Vec::new();
        writer
            .finish()?
            .link(&mut runs, &self.job.loads, &self.job.extents)?;
        Ok(runs.pop())
    }
}

impl Drop for Spiller {
    fn drop(&mut self) {
        let _ = self.wait();
    }
}
