//! pbtree on unmerged data, with several threads at once.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;

use super::{Bench, TURNS_PER_RUN, join, on_threads, seconds, time_answer};
use crate::checksum::Checksum;
use crate::input::Scans;
use crate::report::Figure;
use crate::stores::{Pbtree, Store};

const READERS_BESIDE_WRITER: usize = 2;

/// Each number of threads answers the same ranges, on a load of its own.
pub fn threads(bench: &mut Bench) -> Result<()> {
    let ranges = bench.workload.many_ranges();
    for count in [1, 2, 32].repeat(TURNS_PER_RUN) {
        let scratch = bench.scratch()?;
        let store = Pbtree::open(scratch.path())?;
        store.load(bench.workload.records())?;
        let rate = ranges.scans.len() as f64 / time_shared_scans(&store, ranges, count)?;
        bench.record(Figure::QueryRate { threads: count }, rate)?;
    }
    Ok(())
}

/// One thread commits single records for as long as the readers take to answer their ranges.
pub fn writer(bench: &mut Bench) -> Result<()> {
    let workload = bench.workload;
    let ranges = workload.many_ranges();
    // Writing records that the table already holds keeps the readers' answers checkable.
    let rewrites = workload.shape.sample(100_000, workload.count);

    for merging in [false, true] {
        let scratch = bench.scratch()?;
        let open = if merging {
            Pbtree::open
        } else {
            Pbtree::open_without_merging
        };
        let store = open(scratch.path())?;
        store.load(workload.records())?;

        let mut latencies = Vec::new();
        thread::scope(|scope| {
            let readers = scope.spawn(|| time_shared_scans(&store, ranges, READERS_BESIDE_WRITER));
            for (key, value) in rewrites.iter() {
                latencies.push(seconds(|| Ok(store.table.put(key, value)?))?);
                if readers.is_finished() {
                    break;
                }
            }
            join(readers)
        })?;
        latencies.sort_by(f64::total_cmp);
        bench.record(
            Figure::WriterP99 { merging },
            latencies[latencies.len() * 99 / 100],
        )?;
        bench.record(Figure::WriterCommits { merging }, latencies.len() as f64)?;
        if merging {
            bench.record(
                Figure::MergedBesideWriter,
                store.table.stats()?.merged_fraction,
            )?;
        }
    }
    Ok(())
}

fn time_shared_scans(store: &Pbtree, ranges: &Scans, threads: usize) -> Result<f64> {
    let next = AtomicUsize::new(0);
    let take_scans = |_| -> Result<Checksum> {
        let share = std::iter::from_fn(|| ranges.scans.get(next.fetch_add(1, Ordering::Relaxed)));
        share.map(|scan| store.scan(scan)).sum()
    };
    time_answer(ranges.answer, || {
        Ok(on_threads(threads, take_scans)?.into_iter().sum())
    })
}
