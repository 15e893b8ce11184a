//! The time of single queries and commits while a freshly loaded table converges.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, available_parallelism};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Bench, join, on_threads, seconds, time_answer, time_scans};
use crate::checksum::Checksum;
use crate::input::Scan;
use crate::report::{Call, Figure, Statistic};
use crate::stores::{Pbtree, Store};

/// The watch ends once this share is merged and this many checkpoints are done, or at the limit.
const CONVERGED_FRACTION: f64 = 0.99;
const LEAST_CHECKPOINTS: u64 = 2;
const TIME_LIMIT: Duration = Duration::from_secs(10);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

type Record<'a> = (&'a [u8], &'a [u8]);

pub fn run(bench: &mut Bench) -> Result<()> {
    let workload = bench.workload;
    let ranges = workload.single_short_ranges();
    let sample = workload
        .shape
        .sample(2 * ranges.len() as u64, workload.count);
    let sample: Vec<_> = sample.iter().collect();
    // Writing records that the table already holds keeps the readers' answers checkable.
    let (gets, rewrites) = sample.split_at(ranges.len());
    // With more readers than spare cores, the worst times would be the scheduler's.
    let readers = (available_parallelism()?.get() - 1).clamp(1, ranges.len());

    let scratch = bench.scratch()?;
    let store = &Pbtree::open(scratch.path())?;
    store.load(workload.records())?;

    let stop = &AtomicBool::new(false);
    let read_share = |reader| {
        let queries = gets.iter().zip(&ranges).skip(reader).step_by(readers);
        read(store, queries.cycle(), stop)
    };
    let (progress, reads, commits) = thread::scope(|scope| {
        let reading = scope.spawn(|| on_threads(readers, read_share));
        let writing = scope.spawn(|| write(store, rewrites, stop));
        let progress = watch(store);
        stop.store(true, Relaxed);
        (progress, join(reading), join(writing))
    });
    let (get_times, range_times) = reads?.into_iter().flatten().unzip();
    let (commit_times, progress) = (commits?, progress?);
    time_scans(store, workload.everything())?;

    record_times(bench, Call::Get, get_times)?;
    record_times(bench, Call::ShortRange, range_times)?;
    record_times(bench, Call::Commit, commit_times)?;
    bench.record(Figure::LatencySeconds, progress.elapsed.as_secs_f64())?;
    bench.record(Figure::LatencyMerged, progress.merged_fraction)?;
    bench.record(Figure::LatencyCheckpoints, progress.checkpoints as f64)
}

/// Takes turns at a get and a range, and returns the times of each such pair.
fn read<'a>(
    store: &Pbtree,
    queries: impl Iterator<Item = (&'a Record<'a>, &'a (Scan, Checksum))>,
    stop: &AtomicBool,
) -> Result<Vec<(f64, f64)>> {
    let time_pair = |(&(key, value), (scan, answer)): (&Record, &(Scan, Checksum))| {
        let get = || Ok(Checksum::of(store.table.get(key)?.as_deref()));
        Ok((
            time_answer(Checksum::of([value]), get)?,
            time_answer(*answer, || store.scan(scan))?,
        ))
    };
    queries
        .take_while(|_| !stop.load(Relaxed))
        .map(time_pair)
        .collect()
}

fn write(store: &Pbtree, records: &[Record], stop: &AtomicBool) -> Result<Vec<f64>> {
    (records.iter().cycle())
        .take_while(|_| !stop.load(Relaxed))
        .map(|(key, value)| seconds(|| Ok(store.table.put(key, value)?)))
        .collect()
}

struct Progress {
    elapsed: Duration,
    merged_fraction: f64,
    checkpoints: u64,
}

fn watch(store: &Pbtree) -> Result<Progress> {
    let start = Instant::now();
    let earlier_checkpoints = store.db.stats()?.checkpoints;
    loop {
        thread::sleep(WATCH_INTERVAL);
        let progress = Progress {
            elapsed: start.elapsed(),
            merged_fraction: store.table.stats()?.merged_fraction,
            checkpoints: store.db.stats()?.checkpoints - earlier_checkpoints,
        };
        let has_converged = progress.merged_fraction >= CONVERGED_FRACTION
            && progress.checkpoints >= LEAST_CHECKPOINTS;
        if has_converged || progress.elapsed >= TIME_LIMIT {
            return Ok(progress);
        }
    }
}

fn record_times(bench: &mut Bench, call: Call, mut times: Vec<f64>) -> Result<()> {
    ensure!(
        !times.is_empty(),
        "a thread never ran; try again on an idle machine"
    );
    times.sort_unstable_by(f64::total_cmp);
    for (statistic, value) in [
        (Statistic::Median, times[times.len() / 2]),
        (Statistic::P99, times[times.len() * 99 / 100]),
        (Statistic::Worst, times[times.len() - 1]),
        (Statistic::Calls, times.len() as f64),
    ] {
        bench.record(Figure::Latency(call, statistic), value)?;
    }
    Ok(())
}
