//! A range that lacks an end is locked as far as it has been read, and hot keys degrade gently.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::thread;

use pbtree::{Bytes, Database, Durability, Error, MergePolicy, Options, Result, Table};
use pbtree_tests::{blocked, key, small_options};

/// A table that holds the multiples of ten from 10 to 10,000.
fn tens(options: Options) -> (Database, Table) {
    let db = options.durability(Durability::Buffered).open("test.pbt");
    let (db, table) = db.and_then(|db| Ok((db.clone(), db.table("t")?))).unwrap();
    let mut loader = table.loader().unwrap();
    (1..=1000).for_each(|number| loader.push(key(number * 10), key(0)).unwrap());
    loader.commit().unwrap();
    (db, table)
}

fn patient() -> (Database, Table) {
    tens(small_options(MergePolicy::Lazy))
}

fn impatient() -> (Database, Table) {
    tens(small_options(MergePolicy::Lazy).lock_timeout(std::time::Duration::ZERO))
}

fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().unwrap())
}

fn key_of(record: Option<Result<(Bytes, Bytes)>>) -> u64 {
    number(&record.unwrap().unwrap().0)
}

/// Those of the keys that are locked against a writer. It changes nothing.
fn locked<const N: usize>(db: &Database, numbers: [u64; N]) -> Vec<u64> {
    let is_locked = |number: &u64| match db.begin()?.table("t")?.put(key(*number), "") {
        Err(Error::LockTimeout | Error::WaitsForItself) => Ok(true),
        outcome => outcome.map(|()| false),
    };
    Vec::from_iter(numbers.into_iter().filter(|it| is_locked(it).unwrap()))
}

#[test]
fn an_open_range_is_locked_as_far_as_it_is_read() {
    let (db, _) = impatient();
    let txn = db.begin().unwrap();
    let mut records = txn.table("t").unwrap().range(key(15)..).unwrap();
    let probes = [14, 15, 20, 21, 30, 31, 9000, 9999, 10_000, u64::MAX];
    assert_eq!(locked(&db, probes), []);
    assert_eq!(key_of(records.next()), 20);
    assert_eq!(locked(&db, probes), [15, 20]);
    assert_eq!(key_of(records.next()), 30);
    assert_eq!(key_of(records.next_back()), 10_000);
    assert_eq!(locked(&db, probes), [15, 20, 21, 30, 10_000, u64::MAX]);
    assert_eq!(records.count(), 996);
    assert_eq!(locked(&db, probes), probes[1..]);
}

#[test]
fn pops_lock_their_end_and_finding_nothing_locks_all() {
    let (db, _) = impatient();
    let txn = db.begin().unwrap();
    let own = txn.table("t").unwrap();
    assert_eq!(key_of(own.pop_first().transpose()), 10);
    assert_eq!(key_of(own.pop_last().transpose()), 10_000);
    let probes = [0, 10, 11, 9999, 10_000, 10_001];
    assert_eq!(locked(&db, probes), [0, 10, 10_000, 10_001]);
    txn.rollback();

    db.table("t").unwrap().delete_range(..).unwrap();
    for pops in [false, true] {
        let txn = db.begin().unwrap();
        let own = txn.table("t").unwrap();
        assert_eq!(
            if pops { own.pop_first() } else { own.last() }.unwrap(),
            None
        );
        assert_eq!(locked(&db, probes), probes);
    }
}

#[test]
fn a_cursor_sees_what_was_committed_ahead_before_it_got_there() {
    // Also where it gives up locking record by record.
    for read in [1, 254, 255, 256] {
        let (db, table) = impatient();
        let txn = db.begin().unwrap();
        let own = txn.table("t").unwrap();
        let mut records = own.range(..).unwrap();
        assert_eq!(key_of(records.nth(read - 1)), read as u64 * 10);
        own.put(key(9005), "too late for the cursor").unwrap();
        let is_written = table.delete(key(9000)).is_ok();
        assert_eq!(is_written, read < 256);
        let rest = Vec::from_iter(records.map(|it| key_of(Some(it))));
        assert_eq!(rest.len(), 1000 - read - usize::from(is_written));
        assert_eq!(own.contains_key(key(9000)).unwrap(), rest.contains(&9000));
    }
}

#[test]
fn a_reader_that_waits_for_the_head_finds_where_it_has_gone() {
    for pops in [false, true] {
        let (db, _) = patient();
        let (first, second) = (db.begin().unwrap(), db.begin().unwrap());
        let own = first.table("t").unwrap();
        own.delete_range(..key(45)).unwrap();
        let other = second.table("t").unwrap();
        let head = blocked(&db, move || {
            if pops {
                other.pop_first()
            } else {
                other.first()
            }
        });
        own.put(key(47), "").unwrap();
        first.commit().unwrap();
        assert_eq!(key_of(head.join().unwrap().transpose()), 47);
        // It has locked the way there too.
        let third = db.clone();
        let writer = blocked(&db, move || third.table("t")?.put(key(46), ""));
        second.commit().unwrap();
        writer.join().unwrap().unwrap();
    }
}

#[test]
fn no_write_skew_through_the_last_record() {
    let (db, table) = patient();
    let (first, second) = (db.begin().unwrap(), db.begin().unwrap());
    // Each appends the number that follows the greatest.
    let [own, other] = [&first, &second].map(|txn| txn.table("t").unwrap());
    let next = [&own, &other].map(|table| key_of(table.last().transpose()) + 1);
    let second = blocked(&db, move || {
        other.put(key(next[1]), "").and_then(|()| second.commit())
    });
    own.put(key(next[0]), "").unwrap();
    first.commit().unwrap();
    assert!(matches!(second.join().unwrap(), Err(Error::Deadlock)));
    assert_eq!(table.count(..).unwrap(), 1001);
}

#[test]
fn a_cursor_that_outlives_its_transaction_reads_one_snapshot() {
    let (db, table) = patient();
    let txn = db.begin().unwrap();
    let mut records = txn.table("t").unwrap().range(..).unwrap();
    assert_eq!(key_of(records.next()), 10);
    txn.commit().unwrap();
    table.delete_range(..).unwrap();
    assert_eq!(key_of(records.next_back()), 10_000);
    assert_eq!(records.flatten().count(), 998);
}

/// Runs `work` so many times on each of many threads, and gives all that it returned, in order.
fn race(rounds: usize, work: impl Fn(usize) -> Result<u64> + Sync) -> Vec<u64> {
    const THREADS: usize = 16;
    let start = Barrier::new(THREADS);
    let mut outcomes: Vec<u64> = thread::scope(|scope| {
        let run = || {
            start.wait();
            Vec::from_iter((0..rounds).map(|round| work(round).unwrap()))
        };
        let threads = [(); THREADS].map(|()| scope.spawn(run));
        threads
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .collect()
    });
    outcomes.sort_unstable();
    outcomes
}

#[test]
fn a_shared_counter_loses_no_update() {
    let (db, table) = patient();
    let seen = race(30, |round| {
        let mut old = 0;
        match round % 3 {
            0 => db.transact(|txn| {
                let own = txn.table("t")?;
                old = number(&own.get(key(10))?.unwrap());
                thread::yield_now();
                own.put(key(10), key(old + 1))
            })?,
            1 => table.update(key(10), |value| {
                old = number(value?);
                Some(key(old + 1).to_vec())
            })?,
            _ => {
                while !table.compare_and_swap(key(10), Some(&key(old)), Some(&key(old + 1)))? {
                    old = number(&table.get(key(10))?.unwrap());
                }
            }
        }
        Ok(old)
    });
    assert_eq!(seen, Vec::from_iter(0..16 * 30));
}

#[test]
fn a_retry_waits_its_turn_where_it_has_deadlocked() {
    let (db, _) = patient();
    let older = db.begin().unwrap();
    older.table("t").unwrap().get(key(10)).unwrap();
    let (other, (reached, waits)) = (db.clone(), std::sync::mpsc::channel());
    let (go_on, resumes) = std::sync::mpsc::channel();
    let younger = blocked(&db, move || {
        let mut attempts = 0;
        other.transact(|txn| {
            attempts += 1;
            let own = txn.table("t")?;
            own.get(key(10))?;
            if attempts == 2 {
                reached.send(()).unwrap();
                resumes.recv().unwrap()
            }
            own.put(key(10), "")
        })
    });
    older.table("t").unwrap().put(key(10), "").unwrap();
    older.commit().unwrap();
    waits.recv().unwrap();
    // The retry has only called `get`, and yet holds the update lock.
    let third = db.clone();
    let updater = blocked(&db, move || {
        third.transact(|txn| txn.table("t")?.get_for_update(key(10)))
    });
    go_on.send(()).unwrap();
    younger.join().unwrap().unwrap();
    assert_eq!(updater.join().unwrap().unwrap().unwrap(), "");
}

#[test]
fn transfers_among_a_few_keys_do_not_drown_in_deadlocks() {
    let (db, table) = patient();
    let transfers = race(15, |_| {
        let [from, to] = [(); 2].map(|()| key(fastrand::u64(1..5) * 10));
        db.transact(|txn| {
            let own = txn.table("t")?;
            [(from, u64::MAX), (to, 1)]
                .into_iter()
                .try_for_each(|(account, amount)| {
                    let balance = number(&own.get(account)?.unwrap());
                    thread::yield_now();
                    own.put(account, key(balance.wrapping_add(amount)))
                })
        })
        .map(|()| 1)
    });
    let balances = table.range(..).unwrap().map(|it| number(&it.unwrap().1));
    assert_eq!(balances.fold(0, u64::wrapping_add), 0);
    let deadlocks = db.stats().unwrap().deadlocks as usize;
    assert!(deadlocks < 3 * transfers.len(), "{deadlocks}");
}

#[test]
fn consumers_of_a_shared_queue_take_each_job_once() {
    let (db, table) = patient();
    let taken = race(60, |round| match round % 3 {
        0 => Ok(key_of(table.pop_first().transpose())),
        1 => db.transact(|txn| Ok(number(&txn.table("t")?.pop_first()?.unwrap().0))),
        _ => db.transact(|txn| {
            let own = txn.table("t")?;
            let (key, _) = own.first()?.unwrap();
            thread::yield_now();
            own.delete(&key).map(|()| number(&key))
        }),
    });
    assert_eq!(taken, Vec::from_iter((1..=16 * 60).map(|it| it * 10)));
    assert_eq!(table.count(..).unwrap(), 40);
}

#[test]
fn a_cursor_goes_on_where_a_wait_has_timed_out() {
    for (is_reversed, busy) in [(false, 10), (false, 30), (true, 10_000), (true, 9980)] {
        let (db, _) = impatient();
        let (holder, txn) = (db.begin().unwrap(), db.begin().unwrap());
        let held = holder.table("t").unwrap();
        thread::spawn(move || held.put(key(busy), key(7)).unwrap())
            .join()
            .unwrap();

        let mut cursor = txn.table("t").unwrap().scan(..).unwrap();
        let (mut holder, mut read) = (Some(holder), Vec::new());
        loop {
            match if is_reversed {
                cursor.prev()
            } else {
                cursor.next()
            } {
                Ok(Some((key, value))) => read.push((number(key), number(value))),
                Ok(None) => break,
                Err(Error::LockTimeout) => holder.take().unwrap().commit().unwrap(),
                Err(error) => panic!("{error}"),
            }
        }
        if is_reversed {
            read.reverse();
        }
        let expected = (1..=1000).map(|it| (it * 10, if it * 10 == busy { 7 } else { 0 }));
        assert_eq!(read, Vec::from_iter(expected));
    }
}

#[test]
fn pops_find_what_is_put_where_others_have_been() {
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (db, table) = tens(Options::new().storage(pbtree_storage::SimulatedDisk::volatile()));
        let mut model = std::collections::BTreeSet::from_iter((1..=1000).map(|it| it * 10));
        let mut before = (db.snapshot().unwrap(), model.clone());
        for _ in 0..1000 {
            let popped =
                |record: Result<Option<(Bytes, Bytes)>>| record.unwrap().map(|it| number(&it.0));
            match random.u8(..20) {
                0 => {
                    let (snapshot, held) =
                        std::mem::replace(&mut before, (db.snapshot().unwrap(), model.clone()));
                    let frozen = snapshot.table("t").unwrap();
                    assert_eq!(popped(frozen.first()), held.first().copied());
                    assert_eq!(popped(frozen.last()), held.last().copied());
                }
                1..6 => {
                    let number = random.u64(..10_010);
                    table.put(key(number), "").unwrap();
                    model.insert(number);
                }
                6..12 => assert_eq!(popped(table.pop_first()), model.pop_first()),
                12..18 => assert_eq!(popped(table.pop_last()), model.pop_last()),
                _ => {
                    let first = db.transact(|txn| txn.table("t")?.pop_first());
                    assert_eq!(popped(first), model.pop_first());
                }
            }
        }
        let keys = table.keys(..).unwrap().map(|key| number(&key.unwrap()));
        assert!(keys.eq(model.iter().copied()));
        assert_eq!(table.count(..).unwrap(), model.len() as u64);
    }
}

#[test]
fn pops_in_a_row_seldom_search() {
    let (_db, table) = tens(small_options(MergePolicy::Lazy).deferring_at_once());
    let before = table.stats().unwrap().partitions_read;
    for number in 1..=900 {
        table.put(key(10_000 + number), "later").unwrap();
        assert_eq!(key_of(table.pop_first().transpose()), number * 10);
    }
    let searches = table.stats().unwrap().partitions_read - before;
    assert!(searches < 90, "{searches}");
}

#[test]
fn pops_see_every_write_among_the_records_that_they_have_read_ahead() {
    pbtree_tests::for_each_seed(8, |seed| {
        let (db, table) = tens(small_options(MergePolicy::Dynamic).deferring_at_once());
        let mut model = BTreeMap::from_iter((1..=1000).map(|it| (it * 10, key(0).to_vec())));
        let mut random = fastrand::Rng::with_seed(seed);
        for round in 0..2000 {
            let is_front = seed % 3 == 0 || (seed % 3 == 1 && random.bool());
            let (found, expected) = match is_front {
                true => (table.pop_first(), model.pop_first()),
                false => (table.pop_last(), model.pop_last()),
            };
            let found = found.unwrap().map(|it| (number(&it.0), it.1.to_vec()));
            assert_eq!(found, expected);
            let near = (found.map_or(0, |it| it.0) + random.u64(..200)).saturating_sub(100);
            let value = vec![round as u8; [0, 8, 900, 5000][random.usize(..4)]];
            match random.u32(..40) {
                0 => {
                    table.delete(key(near)).unwrap();
                    model.remove(&near);
                }
                1 => {
                    table.delete_range(key(near)..key(near + 30)).unwrap();
                    model.retain(|number, _| !(near..near + 30).contains(number));
                }
                2 => db.checkpoint().unwrap(),
                3..8 => {
                    table.put(key(near), &value).unwrap();
                    model.insert(near, value);
                }
                8..30 => {
                    let far = random.u64(..10_000);
                    table.put(key(far), key(round)).unwrap();
                    model.insert(far, key(round).into());
                }
                _ => {}
            }
        }
    });
}
