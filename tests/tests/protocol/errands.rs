//! Under `Dynamic`, a short query leaves a large step to the background thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use pbtree::{Database, MergePolicy, Moment, Options, Table};
use pbtree_tests::{key, read_numbers, small_options, unmerged, value, wait_until};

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
fn ranges_that_never_meet_the_last_records_of_a_delta_still_get_them_merged() {
    let options = small_options(MergePolicy::Dynamic).single_threaded();
    let (db, table) = unmerged(&options, 2 * RECORDS);
    let mut random = fastrand::Rng::with_seed(1);
    let mut read_low_ranges = |ranges| {
        for start in (0..ranges).map(|_| random.u64(..RECORDS / 2)) {
            let mut cursor = table.scan(key(start)..).unwrap();
            assert_eq!(cursor.next().unwrap().unwrap().1, value(start));
        }
    };
    read_low_ranges(2000);
    table.optimize().unwrap();
    let txn = db.begin().unwrap();
    for number in (RECORDS..2 * RECORDS).step_by(1000) {
        txn.table("t")
            .unwrap()
            .put(key(number), value(number))
            .unwrap();
    }
    txn.commit().unwrap();
    assert_eq!(table.stats().unwrap().delta_records, 100);
    read_low_ranges(20_000);
    assert_eq!(table.stats().unwrap().delta_records, 0);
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
