//! What small writes cost, and what they leave behind for readers.

use anyhow::Result;

use crate::checksum::Checksum;
use crate::input::Mix;
use crate::measures::{Bench, TURNS_PER_RUN, time_answer, time_mix, time_scans};
use crate::report::Figure;
use crate::stores::Pbtree;

const POPS: u64 = 500_000;
const SCATTERED_WRITES: u64 = 150_000;
const OTHER_TABLES: u64 = 9_999;
const PUTS: u64 = 50_000;

/// Takes half of a merged table, from alternate ends, in one transaction.
pub fn pops(bench: &mut Bench) -> Result<()> {
    let count = bench.workload.scaled(POPS) as usize;
    let workload = bench.workload.resized(2 * count as u64);
    let pairs = workload.in_key_order().zip(workload.in_key_order().rev());
    let values = pairs.flat_map(|(first, last)| [first.1, last.1]);
    let answer = Checksum::of(values.take(count));
    let left = workload.in_key_order().skip(count.div_ceil(2)).take(count);
    let left = workload.holding(left.collect());

    let scratch = bench.scratch()?;
    let data_bytes = workload.records().bytes().len();
    let store = &*bench.store.open_for_pops(scratch.path(), data_bytes)?;
    store.load(&workload.in_key_order().collect())?;
    store.merge()?;
    let pop_seconds = time_answer(answer, || store.pop_from_both_ends(count))?;
    time_scans(store, left.everything())?;
    bench.record(Figure::Pops, pop_seconds)
}

/// Short ranges with no upper bound, after single unsynced puts all over a loaded table.
pub fn scattered(bench: &mut Bench) -> Result<()> {
    let loaded = bench.workload.tenth();
    let written = loaded.resized(loaded.count + loaded.scaled(SCATTERED_WRITES));
    let puts = Mix::of_puts(&loaded.shape.generate(loaded.count..written.count));
    let ranges = written.short_ranges();

    let scratch = bench.scratch()?;
    let data_bytes = written.records().bytes().len();
    let store = &*bench.store.open_for_mixes(scratch.path(), data_bytes)?;
    store.load(loaded.records())?;
    time_mix(store, &puts)?;
    bench.record(Figure::RangesAfterWrites, time_scans(store, ranges)?)
}

/// The same unsynced puts into a table that is alone, and into one among many.
pub fn many_tables(bench: &mut Bench) -> Result<()> {
    let workload = bench.workload.resized(bench.workload.scaled(PUTS));
    let puts = Mix::of_puts(workload.records());
    let cases = [
        (Figure::PutAlone, 0),
        (Figure::PutAmongTables, workload.scaled(OTHER_TABLES)),
    ];
    for (figure, others) in cases.repeat(TURNS_PER_RUN) {
        let scratch = bench.scratch()?;
        let store = Pbtree::open_buffered(scratch.path())?;
        let txn = store.db.begin_exclusive()?;
        for number in 0..others {
            txn.table(&format!("other {number}"))?.put("key", "value")?;
        }
        txn.commit()?;
        store.db.checkpoint()?;
        let put_seconds = time_mix(&store, &puts)? / workload.count as f64;
        time_scans(&store, workload.everything())?;
        bench.record(figure, put_seconds)?;
    }
    Ok(())
}
