//! `optimize` shares a large table among threads.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::thread;

use pbtree::{Database, Error, MergePolicy, Moment, Options, Table};
use pbtree_tests::{key, read_numbers, small_options, value, wait_until};

/// Enough for two parts.
const RECORDS: u64 = 3_600_000;

fn options() -> Options {
    small_options(MergePolicy::Off).memory_budget(128 << 20)
}

fn load_in_six_runs(options: &Options, records: u64) -> (Database, Table) {
    let db = options.open("test.pbt").unwrap();
    let table = db.table("t").unwrap();
    for first in 0..6 {
        let mut loader = table.loader().unwrap();
        for number in (first..records).step_by(6) {
            loader.push(key(number), value(number)).unwrap();
        }
        loader.commit().unwrap();
    }
    assert!(table.stats().unwrap().runs >= 5);
    (db, table)
}

fn check_finished(db: &Database, table: &Table, records: u64) {
    let stats = table.stats().unwrap();
    assert_eq!((stats.runs, stats.toc_ranges), (0, 0));
    assert_eq!(stats.final_records, records);
    read_numbers(table, 0..records);
    db.verify().unwrap();
}

/// Steps stand until `awaited` threads have come, so that no thread takes a late one's part.
fn threads_that_optimize(records: u64, awaited: usize) -> usize {
    let threads = Arc::new(Mutex::new(HashSet::new()));
    let seen = Arc::clone(&threads);
    let options = options().hook(move |moment| {
        if moment == Moment::StepFilledPage {
            seen.lock().unwrap().insert(thread::current().id());
            wait_until(|| seen.lock().unwrap().len() >= awaited);
        }
    });
    let (db, table) = load_in_six_runs(&options, records);
    table.optimize().unwrap();
    check_finished(&db, &table, records);
    assert!(table.stats().unwrap().records_moved <= records);
    threads.lock().unwrap().len()
}

#[test]
fn cores_share_the_steps_and_rewrite_no_record_twice() {
    let cores = thread::available_parallelism().unwrap().get();
    assert_eq!(threads_that_optimize(RECORDS, cores.min(2)), cores.min(2));
}

#[test]
fn a_small_table_gets_one_thread_so_that_its_file_grows_little() {
    assert_eq!(threads_that_optimize(RECORDS / 6, 1), 1);
}

#[test]
fn callers_own_lock_in_another_threads_part_is_an_error_and_no_hang() {
    let (db, table) = load_in_six_runs(&options(), RECORDS);
    let transaction = db.begin().unwrap();
    let written = transaction.table("t").unwrap();
    written.put(key(RECORDS - 1), "never committed").unwrap();
    assert!(matches!(table.optimize(), Err(Error::WaitsForItself)));
    assert!(table.stats().unwrap().merged_fraction > 0.5);

    drop((written, transaction));
    table.optimize().unwrap();
    check_finished(&db, &table, RECORDS);
}
