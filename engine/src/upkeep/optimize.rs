//! Merging all that is left, for `optimize` and for the `Eager` policy.

use std::sync::mpsc;

use pbtree_btree::{Direction, KeyRange, Tree};

use super::Upkeep;
use crate::merge::{Outcome, Request};
use crate::partition::{TableId, TableState};
use crate::work::parallel;
use crate::{Error, Result, policy};
use pbtree_lock::Mode;

const SAMPLES_PER_PART: usize = 64;

impl Upkeep {
    /// Merges a table from end to end. Unlike a query, it waits for whoever is in its way. It asks
    /// `go_on` after each step, on the caller's thread, and returns whether it got to the end.
    pub(crate) fn optimize(&self, table: TableId, go_on: &mut dyn FnMut() -> bool) -> Result<bool> {
        self.versions().check_writable()?;
        self.journal.settle()?;
        let _objection = self.merges.object_to_slow_merges();
        let on_locked = |locked: &KeyRange, rest: &mut KeyRange| {
            self.sweep_between_writers(table, locked, rest)
        };
        Ok(self.sweep_on_all_cores(table, go_on)?
            && self.sweep(table, KeyRange::default(), on_locked, go_on)?)
    }

    /// Merges `rest`. It waits for other steps, and leaves a locked range to `on_locked`.
    fn sweep(
        &self,
        table: TableId,
        mut rest: KeyRange,
        on_locked: impl Fn(&KeyRange, &mut KeyRange) -> Result<()>,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<bool> {
        while !rest.is_empty() {
            self.journal.make_room()?;
            match self.sweep_once(table, &mut rest)? {
                Outcome::Latched(range) => {
                    self.versions().latches().wait_for_holders(table.0, &range)
                }
                Outcome::Locked(range) => on_locked(&range, &mut rest)?,
                _ => {}
            }
            self.after_step();
            if !rest.is_empty() && !go_on() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Merges what is not locked. Only the caller's thread may wait for a lock, since only there can
    /// a wait for the caller's own transaction be recognised.
    fn sweep_on_all_cores(&self, table: TableId, go_on: &mut dyn FnMut() -> bool) -> Result<bool> {
        let version = self.versions().load();
        let (tree, state) = (&version.tree, version.catalog.table(table));
        if let Some(oldest) = state.and_then(|it| it.runs.first()) {
            let end = tree.rank(oldest.partition, None)?;
            tree.sample_residency(end.saturating_sub(1 + oldest.live_records / 2));
        }
        // On the disk, one step waits for its input while another has the core.
        let per_core = if tree.has_outgrown_memory() { 2 } else { 1 };
        let threads = (self.rig).threads(self.versions().limits().sort_threads * per_core);
        let parts = state.map(|it| split_evenly(tree, it, threads));
        // It would hold back every page that the steps set free.
        drop(version);
        let Some(parts) = parts.transpose()?.filter(|parts| !parts.is_empty()) else {
            return Ok(true);
        };
        // The parts end when nobody listens any more.
        let (stepped, steps) = mpsc::channel();
        let sweep_part = move |part| {
            let skip = |locked: &KeyRange, rest: &mut KeyRange| {
                rest.skip(locked, Direction::Forward);
                Ok(())
            };
            self.sweep(table, part, skip, &mut || stepped.send(()).is_ok())
                .map(drop)
        };
        let sweep_all = || {
            parallel::map(parts, threads, sweep_part)
                .into_iter()
                .collect::<Result<()>>()
        };
        let (swept, goes_on) = parallel::beside(sweep_all, || steps.into_iter().all(|()| go_on()));
        swept.transpose().map(|_| goes_on)
    }

    pub(super) fn sweep_pages(&self, table: TableId) -> usize {
        let runs = self
            .versions()
            .peek(|it| it.catalog.table(table).map_or(0, |it| it.runs.len()));
        policy::sweep_pages(runs, self.versions().store().usage().linked_pages)
    }

    /// Takes one large step at the start of `rest`, and drops from it what is then merged.
    pub(crate) fn sweep_once(&self, table: TableId, rest: &mut KeyRange) -> Result<Outcome> {
        let pages = self.sweep_pages(table);
        self.journal.make_way_for(pages);
        let outcome = self
            .merges
            .step(&Request::background(table, rest.clone(), pages))?;
        if let Outcome::Nothing(range) | Outcome::Committed { range, .. } = &outcome {
            rest.skip(range, Direction::Forward);
        }
        Ok(outcome)
    }

    /// Queues for the range like a reader, so that a stream of writers cannot keep the step out.
    fn sweep_between_writers(
        &self,
        table: TableId,
        range: &KeyRange,
        rest: &mut KeyRange,
    ) -> Result<()> {
        let mut locks = self.merges.locks().begin();
        match locks
            .range(table.0, &range.low, range.high.as_deref(), Mode::Shared)
            .map_err(Error::from)
        {
            Ok(()) => self.sweep_once(table, rest).map(drop),
            Err(Error::Deadlock) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// Up to `most` ranges that hold about as much of the runs each, or none if one thread will do.
fn split_evenly(tree: &Tree, table: &TableState, most: usize) -> Result<Vec<KeyRange>> {
    let bytes = table.live_run_bytes();
    let count = policy::optimize_parts(bytes, most);
    if count < 2 {
        return Ok(Vec::new());
    }
    let bytes_per_sample = bytes / (count * SAMPLES_PER_PART) as u64;
    let mut keys = Vec::new();
    for run in table.runs.iter() {
        let ranks = tree.ranks(run.partition, &KeyRange::default())?;
        let samples = run.live_bytes().div_ceil(bytes_per_sample);
        for sample in 0..samples {
            let stride = (ranks.end - ranks.start) / samples;
            let rank = ranks.start + stride * sample + stride / 2;
            keys.extend(tree.sample(rank)?.map(|(key, _)| key));
        }
    }
    keys.sort_unstable();
    let cut = |part: usize| keys.get(keys.len() * part / count).map(|key| &key[..]);
    let low = |part: usize| cut(part).filter(|_| part > 0).unwrap_or_default();
    Ok((0..count)
        .map(|part| KeyRange::new(low(part), cut(part + 1)))
        .collect())
}
