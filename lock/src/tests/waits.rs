use std::thread::{self, JoinHandle};

use super::Mode::{Escrow, Exclusive, Shared, Update};
use super::*;
use crate::LockError::{self, Deadlock, OwnTransaction, Timeout};

/// Only a failing test waits so long.
pub const LONG: Duration = Duration::from_secs(30);

type Asking = JoinHandle<Result<Locks, LockError>>;

/// Asks for a key on a new thread, and returns once that thread sleeps. A refusal ends `locks`.
pub fn wait_for(manager: &LockManager, mut locks: Locks, key: &'static str, mode: Mode) -> Asking {
    let waits = manager.counters().waits;
    let asking = thread::spawn(move || locks.key(TABLE, key.as_bytes(), mode).map(|()| locks));
    while manager.counters().waits == waits {
        assert!(!asking.is_finished(), "the request did not wait");
        thread::yield_now();
    }
    asking
}

pub fn granted(asking: Asking) -> Locks {
    asking.join().unwrap().unwrap()
}

pub fn holding(manager: &Arc<LockManager>, key: &str, mode: Mode) -> Locks {
    let mut locks = manager.begin();
    locks.key(TABLE, key.as_bytes(), mode).unwrap();
    locks
}

#[test]
fn late_reader_queues_behind_a_waiting_writer() {
    let manager = LockManager::new(LONG);
    let reader = holding(&manager, "k", Shared);
    let writer = wait_for(&manager, manager.begin(), "k", Exclusive);
    let late = wait_for(&manager, manager.begin(), "k", Shared);
    drop(holding(&manager, "unrelated", Exclusive));
    drop(reader);
    let writer = granted(writer);
    assert_eq!(manager.counters().waiting_now, 1);
    drop(writer);
    granted(late);
}

#[test]
fn upgrade_passes_those_who_wait_for_it_directly_or_not() {
    let manager = LockManager::new(LONG);
    let mut upgrader = holding(&manager, "k", Update);
    let writer = wait_for(&manager, manager.begin(), "k", Exclusive);
    let reader = wait_for(&manager, manager.begin(), "k", Shared);
    upgrader.key(TABLE, b"k", Exclusive).unwrap();
    drop(upgrader);
    granted(writer);
    granted(reader);
    assert_eq!(
        (manager.counters().waits, manager.counters().deadlocks),
        (2, 0)
    );
}

#[test]
fn cycle_through_the_queue_reorders_it_and_has_no_victim() {
    let manager = LockManager::new(LONG);
    let mut first = holding(&manager, "a", Shared);
    let writer = wait_for(&manager, manager.begin(), "a", Exclusive);
    let polite = wait_for(&manager, holding(&manager, "b", Exclusive), "a", Shared);
    let finisher = thread::spawn(|| drop(granted(polite)));
    first.key(TABLE, b"b", Shared).unwrap();
    drop(first);
    granted(writer);
    finisher.join().unwrap();
    assert_eq!(manager.counters().deadlocks, 0);
}

#[test]
fn youngest_is_the_victim_when_it_closes_the_cycle() {
    let manager = LockManager::new(LONG);
    let (old, mut young) = (
        holding(&manager, "k", Shared),
        holding(&manager, "k", Shared),
    );
    let old = wait_for(&manager, old, "k", Exclusive);
    assert_eq!(young.key(TABLE, b"k", Exclusive), Err(Deadlock));
    assert_eq!(
        (manager.counters().deadlocks, manager.counters().waiting_now),
        (1, 1)
    );
    drop(young);
    granted(old);
}

#[test]
fn retry_keeps_its_age_so_a_younger_sleeper_is_the_victim() {
    let manager = LockManager::new(LONG);
    let mut attempts = manager.attempts();
    drop(attempts.begin());
    let (middle, young) = (
        holding(&manager, "b", Exclusive),
        holding(&manager, "c", Exclusive),
    );
    let mut retry = attempts.begin();
    retry.key(TABLE, b"a", Exclusive).unwrap();
    let young = wait_for(&manager, young, "a", Shared);
    let middle = wait_for(&manager, middle, "c", Shared);
    let finisher = thread::spawn(|| drop(granted(middle)));
    assert_eq!(retry.key(TABLE, b"b", Shared), Ok(()));
    assert_eq!(young.join().unwrap().err(), Some(Deadlock));
    finisher.join().unwrap();
    assert_eq!(manager.counters().deadlocks, 1);
}

#[test]
fn wait_ends_with_the_timeout() {
    let manager = LockManager::new(Duration::from_millis(1));
    let _holder = thread::scope(|scope| scope.spawn(|| holding(&manager, "k", Update)).join());
    assert_eq!(manager.begin().key(TABLE, b"k", Update), Err(Timeout));
    let counters = manager.counters();
    assert_eq!(
        (counters.waits, counters.timeouts, counters.waiting_now),
        (1, 1, 0)
    );
}

#[test]
fn waiting_for_own_transaction_is_an_error_even_with_no_timeout() {
    let manager = LockManager::new(Duration::MAX);
    let _first = holding(&manager, "k", Exclusive);
    assert_eq!(
        manager.begin().key(TABLE, b"k", Shared),
        Err(OwnTransaction)
    );
}

#[test]
fn waiting_for_own_transaction_through_another_is_an_error() {
    let manager = LockManager::with_grace(LONG, Duration::ZERO);
    let first = holding(&manager, "a", Exclusive);
    let between = wait_for(&manager, holding(&manager, "b", Exclusive), "a", Shared);
    assert_eq!(
        manager.begin().key(TABLE, b"b", Shared),
        Err(OwnTransaction)
    );
    drop(first);
    granted(between);
}

#[test]
fn sleeper_learns_that_a_later_wait_leads_back_to_its_thread() {
    let manager = LockManager::with_grace(LONG, Duration::ZERO);
    let mut between = holding(&manager, "b", Exclusive);
    thread::scope(|scope| {
        let sleeper = scope.spawn(|| {
            let _first = holding(&manager, "a", Exclusive);
            manager.begin().key(TABLE, b"b", Shared)
        });
        while manager.counters().waiting_now == 0 {
            thread::yield_now();
        }
        assert_eq!(between.key(TABLE, b"a", Shared), Ok(()));
        assert_eq!(sleeper.join().unwrap(), Err(OwnTransaction));
    });
}

#[test]
fn two_threads_that_wait_for_each_others_idle_transactions_do_not_hang() {
    let manager = LockManager::with_grace(LONG, Duration::ZERO);
    let both_hold = std::sync::Barrier::new(2);
    let cross = |own, other: &str| {
        let _idle = holding(&manager, own, Exclusive);
        both_hold.wait();
        manager.begin().key(TABLE, other.as_bytes(), Shared)
    };
    let results = thread::scope(|scope| {
        let other = scope.spawn(|| cross("a", "b"));
        [cross("b", "a"), other.join().unwrap()]
    });
    assert!(
        results.contains(&Err(OwnTransaction)) && results.contains(&Ok(())),
        "{results:?}"
    );
}

#[test]
fn reader_passes_a_writer_that_waits_for_the_readers_own_thread() {
    let manager = LockManager::with_grace(LONG, Duration::ZERO);
    let first = holding(&manager, "k", Shared);
    let writer = wait_for(&manager, manager.begin(), "k", Exclusive);
    drop((holding(&manager, "k", Shared), first));
    granted(writer);
}

/// Hands a holder to another thread, which ends it once this thread has waited for it.
fn wait_after_handover(grace: Duration, touch_first: bool) -> Result<(), LockError> {
    let manager = &LockManager::with_grace(LONG, grace);
    let mut holder = holding(manager, "k", Exclusive);
    let arrived = &std::sync::Barrier::new(2);
    thread::scope(|scope| {
        scope.spawn(move || {
            if touch_first {
                holder.touch();
            }
            arrived.wait();
            while manager.counters().waits == 0 {
                thread::yield_now();
            }
            drop(holder);
        });
        arrived.wait();
        manager.begin().key(TABLE, b"k", Shared)
    })
}

#[test]
fn handed_over_transaction_is_waited_for_once_touched_or_within_the_grace() {
    assert_eq!(wait_after_handover(Duration::ZERO, true), Ok(()));
    assert_eq!(wait_after_handover(LONG, false), Ok(()));
    assert_eq!(
        wait_after_handover(Duration::ZERO, false),
        Err(OwnTransaction)
    );
}

#[test]
fn escalation_does_not_pass_a_waiter() {
    let manager = LockManager::new(LONG);
    let mut big = holding(&manager, "k", Exclusive);
    let reader = wait_for(&manager, manager.begin(), "k", Shared);
    lock_numbers(&mut big, 0..200, Exclusive);
    assert_eq!(manager.counters().escalations, 0);
    drop(big);
    granted(reader);
}

#[test]
fn adders_that_both_read_deadlock_and_a_late_adder_queues_behind_the_read() {
    let manager = LockManager::new(LONG);
    let [old, mut young] = [(); 2].map(|()| holding(&manager, "k", Escrow));
    let old = wait_for(&manager, old, "k", Shared);
    let late = wait_for(&manager, manager.begin(), "k", Escrow);
    assert_eq!(young.key(TABLE, b"k", Shared), Err(Deadlock));
    drop(young);
    let old = granted(old);
    assert_eq!(manager.counters().waiting_now, 1);
    drop(old);
    granted(late);
}

#[test]
fn a_brief_lock_is_only_for_an_idle_database_and_holds_against_all_who_come() {
    let manager = LockManager::new(LONG);
    let brief = || manager.lock_briefly(TABLE, b"b", Some(b"d"));
    let reader = manager.begin();
    assert!(brief().is_none());
    drop(reader);

    let lock = brief().unwrap();
    assert!(brief().is_none() && !manager.is_idle());
    assert!(manager.writer_within(TABLE, b"c", None, None));
    assert!(!manager.writer_within(TABLE, b"d", None, None));
    drop(lock);
    assert!(manager.is_idle());

    let lock = brief().unwrap();
    drop(holding(&manager, "d", Exclusive));
    assert_eq!(
        manager.begin().key(TABLE, b"c", Shared),
        Err(OwnTransaction)
    );
    let reader = wait_for(&manager, manager.begin(), "c", Shared);
    drop(lock);
    drop(granted(reader));
    assert!(manager.is_idle() && brief().is_some());
}
