//! Deleted records cost a reader nothing for long, even one who cannot merge them away.

use pbtree::{Combine, Database, MergePolicy, Reader, TableOptions};
use pbtree_storage::{Operation, SimulatedDisk};
use pbtree_tests::key;

use crate::{PATH, options_on};

const SURVIVORS: u64 = 10;

/// A table of so many records, of which only a few in the middle survive.
fn thinned(disk: &SimulatedDisk, records: u64) -> Database {
    let options = options_on(disk).merge_policy(MergePolicy::Off);
    let db = options.memory_budget(1 << 20).open(PATH).unwrap();
    let mut loader = db.table("t").unwrap().loader().unwrap();
    (0..records).for_each(|number| loader.push(key(number), [1; 300]).unwrap());
    loader.commit().unwrap();
    let survivors = records / 2..records / 2 + SURVIVORS;
    db.transact(|txn| {
        let table = txn.table("t")?;
        let mut doomed = (0..records).filter(|number| !survivors.contains(number));
        doomed.try_for_each(|number| table.delete(key(number)))
    })
    .unwrap();
    db
}

/// The pages that it takes to find both ends of the table, the first time and the second.
fn reads_for_ends(disk: &SimulatedDisk, table: &Reader, records: u64) -> [u64; 2] {
    [(); 2].map(|()| {
        let before = disk.count(Operation::Read);
        let first = table.range(..).unwrap().next().unwrap().unwrap();
        let last = table.range(..).unwrap().next_back().unwrap().unwrap();
        assert_eq!(first.0, key(records / 2)[..]);
        assert_eq!(last.0, key(records / 2 + SURVIVORS - 1)[..]);
        disk.count(Operation::Read) - before
    })
}

#[test]
fn a_snapshot_passes_over_deleted_records_only_once() {
    for records in [10_000, 40_000] {
        let disk = SimulatedDisk::volatile();
        let db = thinned(&disk, records);
        let (table, snapshot) = (db.table("t").unwrap(), db.snapshot().unwrap());
        table.put(key(500), "later").unwrap();
        let frozen = snapshot.table("t").unwrap();
        let [first, second] = reads_for_ends(&disk, &frozen, records);
        assert!(
            first > records / 60 && second < 30,
            "{first}, then {second}"
        );
        assert_eq!(frozen.count(..).unwrap(), SURVIVORS);
        assert_eq!(frozen.range(..).unwrap().count() as u64, SURVIVORS);

        // What is known of one version says nothing of another.
        assert_eq!(table.range(..).unwrap().count() as u64, SURVIVORS + 1);
        let txn = db.begin().unwrap();
        let own = txn.table("t").unwrap();
        own.delete(key(500)).unwrap();
        own.put(key(2000), "own").unwrap();
        assert_eq!(own.range(..).unwrap().next().unwrap().unwrap().1, "own");
        drop((own, txn));
        assert_eq!(table.range(..).unwrap().next().unwrap().unwrap().1, "later");
    }
}

#[test]
fn a_read_only_database_passes_over_deleted_records_only_once() {
    for records in [10_000, 40_000] {
        let disk = SimulatedDisk::volatile();
        drop(thinned(&disk, records));
        let options = options_on(&disk).memory_budget(1 << 20).read_only(true);
        let table = options.open(PATH).unwrap().table("t").unwrap();
        let [first, second] = reads_for_ends(&disk, &table, records);
        assert!(
            first > records / 60 && second < 30,
            "{first}, then {second}"
        );
    }
}

#[test]
fn lone_pops_erase_the_anti_matter_that_no_small_commit_hands_on() {
    for pops in [300, 1200] {
        let db = options_on(&SimulatedDisk::volatile())
            .merge_policy(MergePolicy::Off)
            .open(PATH)
            .unwrap();
        let options = TableOptions::new().combine(Combine::Append);
        let table = db.table_with("t", &options).unwrap();
        for half in 0..2 {
            let mut loader = table.loader().unwrap();
            (0..2000).for_each(|number| loader.push(key(2 * number + half), "job").unwrap());
            loader.commit().unwrap();
        }
        (0..pops)
            .for_each(|number| assert_eq!(table.pop_first().unwrap().unwrap().0, key(number)[..]));
        let markers = table.stats().unwrap().delta_records;
        assert!(markers <= 32, "{markers} after {pops}");
    }
}
