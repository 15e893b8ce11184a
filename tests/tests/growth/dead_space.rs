//! Dead bytes go away, though nobody reads and nobody calls `optimize`.

use fastrand::Rng;
use pbtree::{Database, MergePolicy, Options};
use pbtree_storage::SimulatedDisk;
use pbtree_tests::{POLICIES, key};

use crate::{MIB, PATH, delete, file_bytes, load, noise_of, options_on, shuffled};

/// What the bounds allow beyond their multiples of the live bytes.
const CONSTANT_BYTES: u64 = 3 * MIB;

fn small_budget(disk: &SimulatedDisk) -> Options {
    options_on(disk).memory_budget(8 << 20)
}

fn used_bytes(db: &Database) -> u64 {
    db.checkpoint().unwrap();
    db.stats().unwrap().used_bytes
}

#[track_caller]
fn check_compacts_to(disk: &SimulatedDisk, db: &Database, live_bytes: u64) {
    db.compact().unwrap();
    db.verify().unwrap();
    let (size, most) = (file_bytes(disk), live_bytes * 115 / 100 + MIB / 4);
    assert!(size <= most, "{size} bytes hold {live_bytes}");
}

#[track_caller]
fn check_within_thrice(size_bytes: u64, live_bytes: u64) {
    println!("{size_bytes} bytes hold {live_bytes}");
    assert!(
        size_bytes <= 3 * live_bytes + CONSTANT_BYTES,
        "{size_bytes} bytes hold {live_bytes}"
    );
}

#[test]
fn compact_drops_deleted_records_under_every_policy() {
    for policy in POLICIES {
        for (records, value_len, deleted) in [
            (1000, 16_000, 1000),
            (1000, 16_000, 200),
            (40_000, 200, 10_000),
        ] {
            let disk = SimulatedDisk::volatile();
            let db = small_budget(&disk).merge_policy(policy).open(PATH).unwrap();
            load(&db, shuffled(records), value_len).unwrap();
            delete(&db, &shuffled(records)[..deleted as usize]).unwrap();
            check_compacts_to(&disk, &db, (records - deleted) * (8 + value_len as u64));
        }
    }
}

#[test]
fn compact_leaves_a_table_with_nothing_dead_unmerged() {
    let disk = SimulatedDisk::volatile();
    let db = small_budget(&disk).open(PATH).unwrap();
    load(&db, shuffled(40_000), 200).unwrap();
    check_compacts_to(&disk, &db, 40_000 * 208);
    assert_eq!(db.table("t").unwrap().stats().unwrap().merge_steps, 0);
}

#[test]
fn compact_does_not_wait_for_an_open_transaction() {
    let disk = SimulatedDisk::volatile();
    let db = small_budget(&disk)
        .merge_policy(MergePolicy::Off)
        .open(PATH)
        .unwrap();
    (0..3).for_each(|_| load(&db, 0..20_000, 100).unwrap());
    let txn = db.begin().unwrap();
    txn.table("t").unwrap().delete_range(..key(19_999)).unwrap();
    check_compacts_to(&disk, &db, 20_000 * 108);
    txn.commit().unwrap();
    assert_eq!(db.table("t").unwrap().count(..).unwrap(), 1);
}

#[test]
fn closing_frees_large_values_that_were_deleted_in_scattered_batches() {
    for records in [500, 2000] {
        let disk = SimulatedDisk::volatile();
        let db = small_budget(&disk).open(PATH).unwrap();
        load(&db, (0..records).filter(|it| it % 2 == 0), 16_000).unwrap();
        load(&db, (0..records).filter(|it| it % 2 == 1), 16_000).unwrap();
        delete(&db, &shuffled(records)).unwrap();
        drop(db);
        check_within_thrice(used_bytes(&small_budget(&disk).open(PATH).unwrap()), 0);
    }
}

#[test]
fn closing_frees_large_values_that_were_deleted_one_by_one() {
    let disk = SimulatedDisk::volatile();
    let db = options_on(&disk).open(PATH).unwrap();
    (0..2).for_each(|half| load(&db, (0..1000).map(|it| 2 * it + half), 16_000).unwrap());
    let table = db.table("t").unwrap();
    (shuffled(2000).into_iter()).for_each(|number| table.delete(key(number)).unwrap());
    db.clone().close().unwrap();
    check_within_thrice(used_bytes(&db), 0);
}

#[test]
fn one_huge_value_among_small_records_can_be_overwritten_for_ever() {
    for (value_len, reopens) in [(1 << 20, false), (4 << 20, false), (1 << 20, true)] {
        let disk = SimulatedDisk::volatile();
        let mut db = small_budget(&disk).open(PATH).unwrap();
        (0..2).for_each(|half| load(&db, (0..25_000).map(|it| 2 * it + half), 8).unwrap());
        let value = noise_of(0, value_len);
        for _ in 0..20 {
            db.table("t").unwrap().put(key(777), &value).unwrap();
            if reopens {
                drop(db);
                db = small_budget(&disk).open(PATH).unwrap();
            }
        }
        check_within_thrice(file_bytes(&disk), 50_000 * 16 + value_len as u64);
    }
}

#[test]
fn programs_that_each_write_a_little_share_the_tidying() {
    let disk = SimulatedDisk::volatile();
    let db = small_budget(&disk).open(PATH).unwrap();
    (0..2).for_each(|half| load(&db, (0..5000).map(|it| 2 * it + half), 100).unwrap());
    drop(db);
    for round in 0..200 {
        let db = small_budget(&disk).open(PATH).unwrap();
        load(&db, (0..500).map(|it| it * 20 + round % 20), 100).unwrap();
    }
    check_within_thrice(file_bytes(&disk), 10_000 * 108);
}

#[test]
fn steady_writers_who_always_hold_locks_stay_within_three_times_their_data() {
    for (keys, value_len) in [(4000, 1000), (16_000, 1000), (400, 32_000)] {
        let disk = SimulatedDisk::volatile();
        let db = small_budget(&disk).open(PATH).unwrap();
        load(&db, shuffled(keys), value_len).unwrap();
        let write = |seed| {
            let (mut rng, value) = (Rng::with_seed(seed), noise_of(seed, value_len));
            for _ in 0..keys / 10 {
                // Each writer has keys of its own, so none waits for the other.
                let txn = db.begin().unwrap();
                let table = txn.table("t").unwrap();
                for _ in 0..20 {
                    let key = key(rng.u64(..keys / 2) * 2 + seed);
                    match rng.u8(..10) {
                        0 => table.delete(key).unwrap(),
                        _ => table.put(key, &value).unwrap(),
                    }
                }
                txn.commit().unwrap();
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| write(0));
            write(1);
        });
        check_within_thrice(file_bytes(&disk), keys * 9 / 10 * (8 + value_len as u64));
        db.verify().unwrap();
    }
}

#[test]
fn leaves_that_shrunken_values_leave_nearly_empty_are_packed() {
    for records in [1000, 3000] {
        let disk = SimulatedDisk::volatile();
        let db = small_budget(&disk).open(PATH).unwrap();
        load(&db, 0..records, 5000).unwrap();
        let table = db.table("t").unwrap();
        for number in 0..records {
            table.put(key(number), "done").unwrap();
            if number % 50 == 0 {
                db.checkpoint().unwrap();
            }
        }
        db.clone().close().unwrap();
        check_within_thrice(used_bytes(&db), records * 12);
    }
}

#[test]
fn ghosts_and_the_table_of_contents_go_after_many_range_deletes() {
    for records in [20_000, 60_000] {
        let disk = SimulatedDisk::volatile();
        let db = small_budget(&disk).open(PATH).unwrap();
        load(&db, shuffled(records), 200).unwrap();
        let table = db.table("t").unwrap();
        for start in (0..records).step_by(20) {
            table.delete_range(key(start + 1)..key(start + 20)).unwrap();
        }
        db.clone().close().unwrap();
        check_within_thrice(used_bytes(&db), records / 20 * 208);
        check_compacts_to(&disk, &db, records / 20 * 208);
    }
}

#[test]
fn an_index_drops_the_entries_of_overwritten_records() {
    let [early, late] = [3, 12].map(|rounds| {
        let disk = SimulatedDisk::volatile();
        // These commits rewrite all of so small a file while a background step waits for a core.
        // That step's version would hold one more copy, in some runs and not in others.
        let db = small_budget(&disk).single_threaded().open(PATH).unwrap();
        load(&db, 0..5000, 200).unwrap();
        let table = db.table("t").unwrap();
        let index = table
            .index("all", 1, |_, value| Some(value.to_vec()))
            .unwrap();
        assert_eq!(index.count(..).unwrap(), 5000);
        for (round, batch) in (0..rounds).flat_map(|round| (0..50).map(move |it| (round, it))) {
            db.transact(|txn| {
                let (table, mut numbers) = (txn.table("t")?, (0..100).map(|it| it * 50 + batch));
                numbers
                    .try_for_each(|it| table.put(key(it), noise_of(it + 5000 * (round + 1), 200)))
            })
            .unwrap();
        }
        let size_bytes = file_bytes(&disk);
        check_compacts_to(&disk, &db, 2 * 5000 * 212);
        size_bytes
    });
    check_within_thrice(early.max(late), 2 * 5000 * 212);
}

#[test]
fn rollbacks_leave_nothing_behind() {
    let disk = SimulatedDisk::volatile();
    let db = small_budget(&disk).open(PATH).unwrap();
    load(&db, 0..1000, 100).unwrap();
    let roll_back = |value_len: usize| {
        let txn = db.begin().unwrap();
        let (table, value) = (txn.table("t").unwrap(), noise_of(0, value_len));
        (0..5_000_000 / value_len as u64).for_each(|it| table.put(key(it), &value).unwrap());
        db.checkpoint().unwrap();
    };
    (0..4).for_each(|_| [500, 50_000].into_iter().for_each(roll_back));
    assert!(file_bytes(&disk) < 12 * MIB);
    check_compacts_to(&disk, &db, 1000 * 108);
}
