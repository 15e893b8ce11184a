//! Under `Dynamic`, a short query leaves a large step to the background thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use pbtree::{Database, MergePolicy, Moment, Options, Table};
use pbtree_tests::{key, load_shuffled, read_numbers, small_options, unmerged, value, wait_until};

const RECORDS: u64 = 100_000;

/// What steps have done, on the background thread and off it.
#[derive(Default)]
struct Watch {
    /// While a test holds it, the background thread stands in its step.
    gate: Mutex<()>,
    errands_begun: AtomicU64,
    pages_filled_by_queries: AtomicU64,
}

fn watched() -> (Options, Database, Table, Arc<Watch>) {
    let watch = Arc::new(Watch::default());
    let seen = Arc::clone(&watch);
    let options = small_options(MergePolicy::Dynamic).hook(move |moment| {
        match (moment, thread::current().name() == Some("pbtree-merge")) {
            (Moment::StepLatched, true) => {
                seen.errands_begun.fetch_add(1, Relaxed);
                drop(seen.gate.lock());
            }
            (Moment::StepFilledPage, false) => {
                seen.pages_filled_by_queries.fetch_add(1, Relaxed);
            }
            _ => {}
        }
    });
    let (db, table) = unmerged(&options, RECORDS);
    (options, db, table, watch)
}

fn get_at_random(table: &Table, random: &mut fastrand::Rng) {
    let number = random.u64(..RECORDS);
    assert_eq!(table.get(key(number)).unwrap().unwrap(), value(number)[..]);
}

#[test]
fn lookups_go_on_while_their_large_step_stands_still_and_converge_after_it() {
    let (_, db, table, watch) = watched();
    let mut random = fastrand::Rng::with_seed(1);
    let gate = watch.gate.lock().unwrap();
    (0..20_000).for_each(|_| get_at_random(&table, &mut random));
    wait_until(|| watch.errands_begun.load(Relaxed) == 1);
    assert_eq!(table.stats().unwrap().merge_steps, 2, "of 4 and 8 pages");

    drop(gate);
    wait_until(|| {
        (0..1000).for_each(|_| get_at_random(&table, &mut random));
        table.stats().unwrap().merged_fraction > 0.98
    });
    assert!(watch.pages_filled_by_queries.load(Relaxed) <= 4 + 8);
    read_numbers(&table, 0..RECORDS);
    db.verify().unwrap();
}

#[test]
fn long_queries_take_their_steps_themselves() {
    let (_, _db, table, watch) = watched();
    wait_until(|| {
        read_numbers(&table, 0..RECORDS);
        table.stats().unwrap().merged_fraction > 0.9
    });
    assert_eq!(watch.errands_begun.load(Relaxed), 0);
}

#[test]
fn queries_of_any_length_between_short_and_long_get_their_steps() {
    for records in (2500..7000).step_by(500) {
        let options = small_options(MergePolicy::Dynamic).single_threaded();
        let (_db, table) = unmerged(&options, 2 * RECORDS);
        for start in (0..300).map(|it| it * 7919 % (2 * RECORDS - records)) {
            let mut cursor = table.scan(key(start)..).unwrap();
            (0..records).for_each(|_| assert!(cursor.next().unwrap().is_some()));
        }
        let merged = table.stats().unwrap().merged_fraction;
        assert!(merged > 0.5, "{merged} after ranges of {records}");
    }
}

#[test]
fn ranges_get_the_last_records_of_a_delta_around_them_merged_without_meeting_any() {
    let options = small_options(MergePolicy::Dynamic).single_threaded();
    let (db, table) = unmerged(&options, 2 * RECORDS);
    let mut random = fastrand::Rng::with_seed(1);
    let mut read_ranges = |ranges| {
        for start in (0..ranges).map(|_| 2000 * random.u64(..100) + random.u64(..1000)) {
            let mut cursor = table.scan(key(start)..).unwrap();
            assert_eq!(cursor.next().unwrap().unwrap().1, value(start));
        }
    };
    read_ranges(2000);
    table.optimize().unwrap();
    let txn = db.begin().unwrap();
    for number in (1500..2 * RECORDS).step_by(2000) {
        txn.table("t")
            .unwrap()
            .put(key(number), value(number))
            .unwrap();
    }
    txn.commit().unwrap();
    assert_eq!(table.stats().unwrap().delta_records, 100);
    read_ranges(20_000);
    assert_eq!(table.stats().unwrap().delta_records, 0);
}

#[test]
fn the_last_runs_and_deltas_stay_where_nobody_reads() {
    let options = small_options(MergePolicy::Dynamic).single_threaded();
    for is_load in [true, false] {
        let db = options.open("test.pbt").unwrap();
        let table = db.table("t").unwrap();
        load_shuffled(&table, 10 * RECORDS);
        let far_numbers = (9 * RECORDS..10 * RECORDS).step_by(1000);
        table.optimize().unwrap();
        load_shuffled(&table, 2 * RECORDS);
        if is_load {
            let mut loader = table.loader().unwrap();
            far_numbers.for_each(|it| loader.push(key(it), value(it)).unwrap());
            loader.commit().unwrap();
        } else {
            let txn = db.begin().unwrap();
            let own = txn.table("t").unwrap();
            far_numbers.for_each(|it| own.put(key(it), value(it)).unwrap());
            txn.commit().unwrap();
        }
        for start in (0..60_000).map(|it| it * 7919 % (2 * RECORDS)) {
            let mut cursor = table.scan(key(start)..).unwrap();
            assert_eq!(cursor.next().unwrap().unwrap().1, value(start));
        }
        let stats = table.stats().unwrap();
        assert_eq!(stats.run_records + stats.delta_records, 100, "{stats:?}");
    }
}

/// A merged table of 60,000 rows of these sizes, whose readers have earned large steps.
fn well_read_table(size_of_row: impl Fn(u64) -> usize) -> (Database, Table) {
    let options = small_options(MergePolicy::Dynamic).single_threaded();
    let db = options.open("test.pbt").unwrap();
    let table = db.table("t").unwrap();
    let rows = (0..60_000).map(|it| it * 7919 % 60_000);
    let mut loader = table.loader().unwrap();
    for row in rows.clone() {
        loader.push(key(row), vec![1; size_of_row(row)]).unwrap();
    }
    loader.commit().unwrap();
    for start in rows.take(2000) {
        assert!(table.range(key(start)..).unwrap().next().is_some());
    }
    table.optimize().unwrap();
    (db, table)
}

/// Deletes rows, reads 300 others again and again, and gives the deletions that are left unmerged.
fn deletions_left_after_reads(
    (db, table): &(Database, Table),
    deleted: impl Iterator<Item = u64>,
    reader: u64,
) -> u64 {
    let txn = db.begin().unwrap();
    let own = txn.table("t").unwrap();
    deleted.for_each(|it| own.delete(key(it)).unwrap());
    txn.commit().unwrap();
    for start in (0..100_000).map(|it| reader + it % 300) {
        assert_eq!(table.range(key(start)..).unwrap().take(3).count(), 3);
    }
    table.stats().unwrap().delta_records
}

#[test]
fn reads_at_one_place_of_large_rows_leave_far_deletions_unmerged() {
    let large_rows = well_read_table(|_| 1000);
    let moved = || large_rows.1.stats().unwrap().records_moved;
    let moved_before = moved();
    let left = deletions_left_after_reads(&large_rows, (100..60_000).step_by(100), 50_000);
    // A step's 2 MiB hold twenty of the deletions.
    assert!((500..580).contains(&left), "{left}");
    // No step rewrites the rows between two deletions, and then stops short of the second.
    assert!(moved() - moved_before < 1000);
}

#[test]
fn a_step_that_inserts_a_few_records_stops_at_the_end_of_the_readers_surroundings() {
    // They end about 2,000 rows after the reader.
    let deleted = [6900, 8000].into_iter().chain(59_000..60_000);
    let left = deletions_left_after_reads(&well_read_table(|_| 1000), deleted, 5000);
    assert_eq!(left, 1001);
}

#[test]
fn reads_of_small_rows_leave_far_deletions_among_large_rows_unmerged() {
    let mixed_rows = well_read_table(|row| if row < 50_000 { 1000 } else { 8 });
    let deleted = (0..40_000).step_by(100).chain([59_999]);
    let left = deletions_left_after_reads(&mixed_rows, deleted, 51_000);
    assert_eq!(left, 400);
}

#[test]
fn a_reader_takes_no_empty_steps_on_its_way_through_small_rows_to_large_ones() {
    let options = small_options(MergePolicy::Lazy).single_threaded();
    let db = options.open("test.pbt").unwrap();
    let table = db.table("t").unwrap();
    let mut loader = table.loader().unwrap();
    (0..200_000).for_each(|it| loader.push(key(it), [1]).unwrap());
    loader.commit().unwrap();
    let mut loader = table.loader().unwrap();
    // The run is live only from its first key on.
    for row in (0..200_000).step_by(900) {
        loader.push(key(row), [2; 1000]).unwrap();
    }
    loader.commit().unwrap();
    assert_eq!(table.range(key(1)..=key(900)).unwrap().count(), 900);
    let stats = table.stats().unwrap();
    assert!((1..=2).contains(&stats.merge_steps), "{stats:?}");
}

#[test]
fn errands_that_outlive_their_table_or_database_leave_nothing_behind() {
    for drops_table in [false, true] {
        let (options, db, table, watch) = watched();
        let mut random = fastrand::Rng::with_seed(2);
        let gate = watch.gate.lock().unwrap();
        // One errand stands in its step, and another waits behind it.
        wait_until(|| {
            (0..1000).for_each(|_| get_at_random(&table, &mut random));
            watch.errands_begun.load(Relaxed) == 1 && db.state_of_errands().0 > 0
        });
        drop(table);
        let closer = db.clone();
        let closing = thread::spawn(move || {
            assert!(!drops_table || closer.drop_table("t").unwrap());
            closer.close().unwrap();
        });
        wait_until(|| match drops_table {
            true => db.has_latch_waiter(),
            false => db.state_of_errands().1,
        });
        assert!(!closing.is_finished());
        drop(gate);
        closing.join().unwrap();
        assert_eq!(db.state_of_errands(), (0, false));
        assert_eq!(watch.errands_begun.load(Relaxed), 1);
        drop(db);

        let db = options.open("test.pbt").unwrap();
        db.verify().unwrap();
        match drops_table {
            true => assert!(db.table_names().unwrap().is_empty()),
            false => read_numbers(&db.table("t").unwrap(), 0..RECORDS),
        }
    }
}
