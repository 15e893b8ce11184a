//! A writer, and processes that follow it.

use anyhow::{Result, ensure};

use super::child::{self, Task};
use super::{Bench, TURNS_PER_RUN, time_gets, time_mix};
use crate::input::{Gets, Mix, Scan, Shape, Workload};
use crate::report::Figure;
use crate::stores::{Pbtree, Store};

const RECORDS_PER_GET: u64 = 20;
const DURABLE_COMMITS: u64 = 1_000;
const UNSYNCED_COMMITS: u64 = 100_000;

pub fn gets(bench: &mut Bench) -> Result<()> {
    let (shape, count) = (bench.workload.shape, bench.workload.count);
    let scratch = bench.scratch()?;
    let writer = Pbtree::open(scratch.path())?;
    fill(&writer, bench.workload)?;
    for _ in 0..TURNS_PER_RUN {
        bench.record(Figure::WriterGets, time_warm_gets(&writer, shape, count)?)?;
        let printed = child::run_and_kill(Task::Follow, shape, count, scratch.path())?;
        bench.record(Figure::FollowerGets, printed.trim().parse()?)?;
    }
    Ok(())
}

/// Single puts of new keys, alone and beside two followers that have read and now rest.
pub fn commits(bench: &mut Bench, durable: bool) -> Result<()> {
    let existing = bench.workload.tenth();
    let (shape, count) = (existing.shape, existing.count);
    let scratch = bench.scratch()?;
    let (writer, puts) = match durable {
        true => (Pbtree::open(scratch.path())?, DURABLE_COMMITS),
        false => (Pbtree::open_buffered(scratch.path())?, UNSYNCED_COMMITS),
    };
    fill(&writer, existing)?;

    let mut numbers = count..;
    for followers in [0, 2].repeat(TURNS_PER_RUN) {
        let records = shape.generate(numbers.by_ref().take(existing.scaled(puts) as usize));
        let mut resting: Vec<_> = (0..followers)
            .map(|_| child::start(Task::Follow, shape, count, scratch.path()))
            .collect::<Result<_>>()?;
        let put_seconds = time_mix(&writer, &Mix::of_puts(&records))? / records.len() as f64;
        resting.iter_mut().try_for_each(|it| it.must_be_alive())?;
        time_gets(&writer, &Gets::of(&records))?;
        bench.record(Figure::FollowedPut { durable, followers }, put_seconds)?;
    }
    Ok(())
}

fn fill(writer: &Pbtree, workload: &Workload) -> Result<()> {
    writer.load(workload.records())?;
    writer.merge()?;
    Ok(writer.db.checkpoint()?)
}

/// Gets among the first `count` records, after a scan has touched every page.
pub(super) fn time_warm_gets(store: &Pbtree, shape: Shape, count: u64) -> Result<f64> {
    let gets = Gets::of(&shape.sample(count / RECORDS_PER_GET, count));
    let scanned = store.scan(&Scan::Everything)?.values();
    ensure!(
        scanned >= count,
        "wrong answer: scanned {scanned} records of {count}"
    );
    time_gets(store, &gets)
}
