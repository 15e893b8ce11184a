//! `optimize` shares a large table among threads.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::thread;

use pbtree::{Database, Error, MergePolicy, Moment, Options, Table};
use pbtree_tests::{key, read_numbers, small_options, value};

const RECORDS: u64 = 600_000;

fn options() -> Options {
    small_options(MergePolicy::Off).memory_budget(64 << 20)
}

fn five_runs(options: &Options) -> (Database, Table) {
    let db = options.open("test.pbt").unwrap();
    let table = db.table("t").unwrap();
    for first in 0..6 {
        let mut loader = table.loader().unwrap();
        for number in (first..RECORDS).step_by(6) {
            loader.push(key(number), value(number)).unwrap();
        }
        loader.commit().unwrap();
    }
    assert_eq!(table.stats().unwrap().runs, 5);
    (db, table)
}

fn check_finished(db: &Database, table: &Table) {
    let stats = table.stats().unwrap();
    assert_eq!((stats.runs, stats.toc_ranges), (0, 0));
    assert_eq!(stats.final_records, RECORDS);
    read_numbers(table, 0..RECORDS);
    db.verify().unwrap();
}

#[test]
fn cores_share_the_steps_and_rewrite_no_record_twice() {
    let threads = Arc::new(Mutex::new(HashSet::new()));
    let seen = Arc::clone(&threads);
    let (db, table) = five_runs(&options().hook(move |moment| {
        if moment == Moment::StepFilledPage {
            seen.lock().unwrap().insert(thread::current().id());
        }
    }));
    table.optimize().unwrap();
    check_finished(&db, &table);
    assert!(table.stats().unwrap().records_moved <= RECORDS);
    let cores = thread::available_parallelism().unwrap().get();
    assert!(threads.lock().unwrap().len() >= cores.min(2));
}

#[test]
fn callers_own_lock_in_another_threads_part_is_an_error_and_no_hang() {
    let (db, table) = five_runs(&options());
    let transaction = db.begin().unwrap();
    let written = transaction.table("t").unwrap();
    written.put(key(RECORDS - 1), "never committed").unwrap();
    assert!(matches!(table.optimize(), Err(Error::WaitsForItself)));
    assert!(table.stats().unwrap().merged_fraction > 0.5);

    drop((written, transaction));
    table.optimize().unwrap();
    check_finished(&db, &table);
}
