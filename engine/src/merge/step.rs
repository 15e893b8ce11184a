//! The merge step: a system transaction that moves a range into the final partition.
//!
//! It takes no locks, writes no log record and does not sync. A crash loses only its effort, and
//! the rollback of the transaction whose query caused it does not undo it.

use std::time::Instant;

use pbtree_btree::{Direction, KeyRange, Kind, LeafWriter, SharedLatch, Tree};

use super::Merges;
use super::plan::{Method, Plan, plan, plan_repack};
use crate::partition::{Copies, Filtered, FilteredWriter, Merger, TableId, TableState, Target};
use crate::policy::{Chore, filters};
use crate::testing::Moment;
use crate::{Error, Place, Result};
use pbtree_lock::OwnerId;

/// What a reader wants merged.
pub(crate) struct Request {
    pub table: TableId,
    /// The step starts where the reader does, and may go past the end to fill its last page.
    pub range: KeyRange,
    pub direction: Direction,
    /// The most output pages.
    pub pages: usize,
    /// The transaction that asks, whose own locks are no conflict.
    pub transaction: Option<OwnerId>,
    /// Whether the step waits for a commit's syncs. A query's step is given up instead.
    pub may_wait: bool,
}

impl Request {
    /// A forward step that no query waits for.
    pub fn background(table: TableId, range: KeyRange, pages: usize) -> Self {
        Self {
            table,
            range,
            direction: Direction::Forward,
            pages,
            transaction: None,
            may_wait: true,
        }
    }
}

pub(crate) enum Outcome {
    /// The request starts with this range, which was merged already.
    Nothing(KeyRange),
    Committed {
        range: KeyRange,
        records: u64,
        pages: u64,
        was_cut_short: bool,
    },
    /// A transaction is writing in the range.
    Locked(KeyRange),
    /// Another step, or a committing writer, has this range.
    Latched(KeyRange),
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// To speed up queries.
    Speed,
    /// To free space. No lock keeps it out, as a steady writer's would, and it may use spare pages.
    Space,
}

/// Records on their way to the final partition, private to the step until it commits.
enum Output {
    Leaves(Filtered),
    Records(Copies),
}

/// The live partitions of a latched range, read as one.
struct Input<'a> {
    latch: &'a SharedLatch<'a>,
    method: Method,
    range: KeyRange,
    merger: Merger,
    /// Whether the merger is on a record that no output has taken yet.
    has_record: bool,
    has_filter: bool,
}

impl Merges {
    /// Moves the start of a range into the final partition. Contents do not change.
    pub(crate) fn step(&self, request: &Request) -> Result<Outcome> {
        self.planned_step(request, plan, Purpose::Speed)
    }

    /// Takes a step of a sweep that frees space, at the start of `range`.
    pub(crate) fn freeing_step(
        &self,
        table: TableId,
        range: &KeyRange,
        chore: Chore,
        pages: usize,
    ) -> Result<Outcome> {
        let request = Request::background(table, range.clone(), pages);
        match chore {
            Chore::Merge => self.planned_step(&request, plan, Purpose::Space),
            Chore::Repack => self.planned_step(&request, plan_repack, Purpose::Space),
        }
    }

    fn planned_step(
        &self,
        request: &Request,
        plan: fn(&Tree, &TableState, &Request) -> Result<Plan>,
        purpose: Purpose,
    ) -> Result<Outcome> {
        let version = self.versions.load();
        let table = version.catalog.table(request.table);
        let Some(table) = table.filter(|it| !it.is_building()).cloned() else {
            return Ok(Outcome::Nothing(request.range.clone()));
        };
        let plan = plan(&version.tree, &table, request)?;
        // It would hold back the pages that commits replace meanwhile.
        drop(version);
        match plan {
            Plan::Merged(range) => Ok(Outcome::Nothing(range)),
            Plan::Step(range, method) => self.run_step(&table, request, range, method, purpose),
        }
    }

    fn run_step(
        &self,
        table: &TableState,
        request: &Request,
        range: KeyRange,
        method: Method,
        purpose: Purpose,
    ) -> Result<Outcome> {
        if range.is_empty() {
            return Err(Error::corrupt(
                Place::Partition(table.final_partition.0),
                "keys are out of order",
            ));
        }
        if purpose == Purpose::Speed
            && self.locks.writer_within(
                table.id.0,
                &range.low,
                range.high.as_deref(),
                request.transaction,
            )
        {
            return Ok(report(table, Outcome::Locked(range)));
        }
        let Some(latch) = self
            .versions
            .latches()
            .try_shared(table.id.0, &range, request.direction)
        else {
            return Ok(report(table, Outcome::Latched(range)));
        };
        self.rig.reach(Moment::StepLatched);
        let started = Instant::now();

        let Some(mut input) = self.open_input(&latch, request, method)? else {
            return Ok(Outcome::Nothing(latch.range().clone()));
        };
        let output = match input.method {
            Method::Rewrite | Method::Repack => self.fill_pages(&mut input, request)?,
            Method::Insert => input.take_records(request)?,
        };
        self.rig.reach(Moment::StepAboutToCommit);
        let outcome = self.commit_step(table, input, output, request.may_wait, purpose)?;

        table
            .activity
            .counters
            .merge_nanos
            .add_time(started.elapsed());
        Ok(report(table, outcome))
    }

    /// Reads from the version that is newest once the latch is held. No writer changes its records
    /// in the range until the step ends. There is no input if, since the plan was made, the table
    /// has been dropped or the range merged.
    fn open_input<'a>(
        &self,
        latch: &'a SharedLatch<'a>,
        request: &Request,
        method: Method,
    ) -> Result<Option<Input<'a>>> {
        let version = self.versions.load();
        let Some(table) = version.catalog.table(request.table) else {
            return Ok(None);
        };
        let segment = table.segment(&version.tree, latch.range(), request.direction)?;
        let mut partitions = table.unmerged_partitions(&segment);
        if partitions.is_empty() && method != Method::Repack && segment.range == *latch.range() {
            return Ok(None);
        }
        // Where only a part has been merged meanwhile, the step just passes over that part.
        let method = if partitions.is_empty() && method == Method::Rewrite {
            Method::Insert
        } else {
            method
        };
        partitions.extend((method != Method::Insert).then_some(table.final_partition));
        for &partition in &partitions {
            version.tree.fetch_range(partition, &segment.range)?;
        }
        let mut merger = Merger::replacing(
            &self.versions,
            (&version.tree, table),
            &partitions,
            &segment.range,
            Target::Final,
        )?;
        let has_record = merger.advance()?;
        let has_filter = has_record && {
            let (key, value) = merger.record();
            filters::may_suit_final(key.len() + value.bytes.len())
        };
        Ok(Some(Input {
            latch,
            method,
            range: segment.range,
            merger,
            has_record,
            has_filter,
        }))
    }

    /// Fills output pages until the reader has enough, or a writer wants the input pages.
    fn fill_pages(&self, input: &mut Input<'_>, request: &Request) -> Result<Output> {
        let store = self.versions.store();
        let mut output = FilteredWriter::new(
            store,
            LeafWriter::new(store, self.versions.owner_of(request.table)),
            input.has_filter,
        );
        while input.has_record {
            input.fill_page(&mut output)?;
            self.rig.reach(Moment::StepFilledPage);
            if input.has_served(request, output.pages()) || input.latch.has_waiter() {
                break;
            }
        }
        Ok(Output::Leaves(output.finish()?))
    }

    /// Publishes the output, and the table of contents that makes its inputs ghosts, as one version.
    fn commit_step(
        &self,
        table: &TableState,
        mut input: Input<'_>,
        output: Output,
        may_wait: bool,
        purpose: Purpose,
    ) -> Result<Outcome> {
        let mut range = input.range.clone();
        input.position().inspect(|position| range.end_at(position));
        let was_cut_short = input.has_record && input.latch.has_waiter();
        let extents = input.merger.take_extent_changes();
        let (records, pages) = match &output {
            Output::Leaves(Filtered { leaves, .. }) => (leaves.records(), leaves.pages()),
            Output::Records(records) => (records.len() as u64, records.len() as u64),
        };

        let waiting = Instant::now();
        let changed = self.versions.change_unless_syncing(may_wait, |draft| {
            table
                .activity
                .counters
                .merge_wait_nanos
                .add_time(waiting.elapsed());
            // An index can be emptied under the step, and then has a new table of contents.
            let Some(mut draft) = draft.table(table.id).filter(|it| it.table.toc == table.toc)
            else {
                return Ok(());
            };
            match output {
                Output::Leaves(leaves) => draft.splice_final(&range, leaves)?,
                Output::Records(records) => draft.write_in_place(&records.borrow())?,
            }
            draft.change_extents(&extents);
            draft.retire_inputs(&range)?;
            self.versions
                .ensure_checkpoint_fits(draft.edit.tree(), 0, purpose == Purpose::Speed)
        });
        if changed.transpose()?.is_none() {
            return Ok(Outcome::Latched(range));
        }
        Ok(Outcome::Committed {
            range,
            records,
            pages,
            was_cut_short,
        })
    }
}

impl Input<'_> {
    /// The first key that has not been taken.
    fn position(&self) -> Option<&[u8]> {
        self.has_record.then(|| self.merger.record().0)
    }

    /// Output ascends, so a reader that descends needs all of its range.
    fn has_served(&self, request: &Request, pages: usize) -> bool {
        let is_within = |at| request.range.reaches(at);
        request.direction == Direction::Forward
            && (pages >= request.pages || !self.position().is_some_and(is_within))
    }

    fn fill_page(&mut self, output: &mut FilteredWriter<'_>) -> Result<()> {
        loop {
            let (key, value) = self.merger.record();
            // Anti-matter ends here, together with all that it hid.
            if value.kind != Kind::Marker && !output.push_if_room(key, value) {
                break;
            }
            if !self.merger.advance()? {
                self.has_record = false;
                break;
            }
        }
        Ok(output.end_page()?)
    }

    fn take_records(&mut self, request: &Request) -> Result<Output> {
        // The plan saw fewer, but writers may have added some since.
        const MOST_RECORDS: usize = 256;
        let mut records = Copies::default();
        while self.has_record && records.len() < MOST_RECORDS {
            records.push(self.merger.record());
            self.has_record = self.merger.advance()?;
            if self.has_served(request, 0) {
                break;
            }
        }
        Ok(Output::Records(records))
    }
}

fn report(table: &TableState, outcome: Outcome) -> Outcome {
    let (counters, name) = (&table.activity.counters, &*table.name);
    match &outcome {
        Outcome::Nothing(_) => {}
        Outcome::Locked(_) => {
            counters.steps_skipped_for_locks.add(1);
            tracing::debug!(
                table = name,
                "merge step skipped: a transaction holds a conflicting lock"
            );
        }
        Outcome::Latched(_) => {
            counters.steps_skipped_for_latches.add(1);
            tracing::debug!(table = name, "merge step skipped: its range is latched");
        }
        Outcome::Committed {
            records,
            was_cut_short,
            ..
        } => {
            counters.merge_steps.add(1);
            counters.records_moved.add(*records);
            tracing::debug!(table = name, records, "merge step committed");
            if *was_cut_short {
                counters.steps_cut_short.add(1);
                tracing::debug!(table = name, "merge step cut short for a writer");
            }
        }
    }
    outcome
}
