//! Durable commits of new random keys, into a merged table that holds a tenth of the shape.
//!
//! The time of a sync drifts from second to second. So all the stores are loaded first, and then
//! take turns with no set-up between them.

use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{
    Entrant, Measure, Recorder, TURNS_PER_RUN, on_threads, scratch_in, seconds, time_gets,
};
use crate::input::{Gets, Records, Workload};
use crate::report::Figure;
use crate::stores::{Store, StoreId};

struct Pattern {
    figure: Figure,
    threads: usize,
    commits_per_thread: usize,
    records_per_commit: usize,
}

#[rustfmt::skip]
const PATTERNS: [(Measure, Pattern); 3] = [
    (Measure::Commits,       Pattern { figure: Figure::Commits,       threads: 1, commits_per_thread: 1_000, records_per_commit: 1 }),
    (Measure::ThreadCommits, Pattern { figure: Figure::ThreadCommits, threads: 8, commits_per_thread: 500,   records_per_commit: 1 }),
    (Measure::BatchCommits,  Pattern { figure: Figure::BatchCommits,  threads: 1, commits_per_thread: 100,   records_per_commit: 1_000 }),
];

pub fn run(entrants: &[Entrant], workload: &Workload, dir: &Path, record: Recorder) -> Result<()> {
    let (shape, existing) = (workload.shape, workload.tenth());
    let mut numbers = existing.count..;
    let first_commit = shape.generate(numbers.by_ref().take(1));
    let prepare = |entrant: &Entrant| {
        Table::prepare(entrant.store, dir, existing.records(), &first_commit).context(entrant.store)
    };
    let tables: Vec<_> = entrants.iter().map(prepare).collect::<Result<_>>()?;

    for (measure, pattern) in PATTERNS {
        for _ in 0..TURNS_PER_RUN {
            let first_number = numbers.start;
            let commits: Vec<_> = (0..pattern.threads * pattern.commits_per_thread)
                .map(|_| shape.generate(numbers.by_ref().take(pattern.records_per_commit)))
                .collect();
            let written = Gets::of(&shape.generate(first_number..numbers.start));

            for (Entrant { store, measures }, table) in entrants.iter().zip(&tables) {
                if !measures.contains(&measure) {
                    continue;
                }
                let commit_seconds = table.time_commits(&commits, pattern.threads);
                let commit_seconds = commit_seconds.context(*store)?;
                if *store != StoreId::Disk {
                    time_gets(&*table.store, &written).context(*store)?;
                }
                record(*store, pattern.figure, commit_seconds)?;
            }
        }
    }
    Ok(())
}

struct Table {
    store: Box<dyn Store>,
    /// Declared after the store, which must close before its files go.
    _scratch: TempDir,
}

impl Table {
    fn prepare(
        id: StoreId,
        dir: &Path,
        existing: &Records,
        first_commit: &Records,
    ) -> Result<Self> {
        let scratch = scratch_in(dir)?;
        let store = id.open(scratch.path(), existing.bytes().len())?;
        store.load(existing)?;
        store.merge()?;
        // An untimed first commit takes whatever the load or the merge left unsynced.
        store.commit(first_commit)?;
        Ok(Self {
            store,
            _scratch: scratch,
        })
    }

    fn time_commits(&self, commits: &[Records], threads: usize) -> Result<f64> {
        let commit_share = |thread| {
            let mut share = commits.iter().skip(thread).step_by(threads);
            share.try_for_each(|records| self.store.commit(records))
        };
        seconds(|| on_threads(threads, commit_share).map(drop))
    }
}
