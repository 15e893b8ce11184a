//! The real lock manager under a model checker's schedules. No wait times out here, so a missed
//! deadlock or a lost wake-up stops every thread, which the checker reports.

use std::sync::Arc;
use std::time::Duration;

use pbtree_sync::atomic::{AtomicU64, Ordering::SeqCst};
use pbtree_sync::shuttle::rand::{RngCore, thread_rng};
use pbtree_sync::{shuttle, thread};

use super::loan::REQUESTS_PER_LOAN;
use super::state::Turns;
use super::{LockError, LockManager, Locks, Mode};

const SCHEDULES: usize = 2000;

fn manager() -> Arc<LockManager> {
    let manager = LockManager::with_grace(Duration::MAX, Duration::ZERO);
    // In half of the schedules every line is busy, so that newcomers race with woken waiters.
    if thread_rng().next_u32().is_multiple_of(2) {
        let (busy_after, length) = (0, Duration::MAX);
        manager.state.lock().turns = Turns { busy_after, length };
    }
    manager
}

/// Runs `body` as a transaction until it is not a deadlock's victim.
fn transact(manager: &Arc<LockManager>, body: impl Fn(&mut Locks) -> Result<(), LockError>) {
    let mut attempts = manager.attempts();
    while let Err(error) = { body(&mut attempts.begin()) } {
        assert_eq!(error, LockError::Deadlock);
    }
}

/// Runs one transaction on each of three threads. Each adds one to a counter, not atomically,
/// after `lock`, which must keep the others out.
fn count_to_three(lock: fn(&mut Locks, u8) -> Result<(), LockError>) -> Arc<LockManager> {
    let (manager, counter) = (manager(), Arc::new(AtomicU64::new(0)));
    let spawn = |number| {
        let (manager, counter) = (Arc::clone(&manager), Arc::clone(&counter));
        let add_one = move |locks: &mut Locks| {
            lock(locks, number).map(|()| counter.store(counter.load(SeqCst) + 1, SeqCst))
        };
        thread::spawn(move || transact(&manager, add_one))
    };
    for thread in [0, 1, 2].map(spawn) {
        thread.join().unwrap();
    }
    assert_eq!(counter.load(SeqCst), 3);
    assert_eq!(
        (
            manager.counters().owners_now,
            manager.counters().waiting_now
        ),
        (0, 0)
    );
    manager
}

#[test]
fn upgrades_from_shared_all_finish_and_lose_no_update() {
    let scenario = || {
        count_to_three(|locks, _| {
            locks.key(1, b"k", Mode::Shared)?;
            locks.key(1, b"k", Mode::Exclusive)
        });
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn upgrades_from_update_never_deadlock() {
    let scenario = || {
        let manager = count_to_three(|locks, _| {
            locks.key(1, b"k", Mode::Update)?;
            locks.key(1, b"k", Mode::Exclusive)
        });
        assert_eq!(manager.counters().deadlocks, 0);
    };
    shuttle::check_random(scenario, SCHEDULES);
}

/// Their retries hold update locks, deadlock again, and meet at the turnstile.
#[test]
fn transfers_in_a_ring_all_finish() {
    let scenario = || {
        count_to_three(|locks, number| {
            let keys = [[number], [(number + 1) % 3]];
            (keys.iter()).try_for_each(|key| locks.key(1, key, Mode::Shared))?;
            (keys.iter()).try_for_each(|key| locks.key(1, key, Mode::Exclusive))
        });
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn cycles_across_levels_are_broken() {
    let scenario = || {
        count_to_three(|locks, number| {
            locks.key(1, &[number], Mode::Exclusive)?;
            match number {
                0 => locks.range(1, &[0], Some(&[3]), Mode::Shared),
                1 => locks.table(1, Mode::Update),
                _ => locks.database(Mode::Shared),
            }
        });
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn lock_noted_while_its_loan_is_called_in_is_not_lost() {
    let scenario = || {
        let (manager, inside) = (manager(), Arc::new(AtomicU64::new(0)));
        let mut borrower = manager.begin();
        for number in 0..REQUESTS_PER_LOAN {
            borrower
                .key(1, &number.to_be_bytes(), Mode::Exclusive)
                .unwrap();
        }
        assert_eq!(manager.counters().escalations, 1);
        let enter = move |mut locks: Locks| {
            locks.key(1, b"contested", Mode::Exclusive).unwrap();
            assert_eq!(inside.fetch_add(1, SeqCst), 0);
            inside.fetch_sub(1, SeqCst);
        };
        let (other_manager, other_enter) = (Arc::clone(&manager), enter.clone());
        let other = thread::spawn(move || other_enter(other_manager.begin()));
        manager.writer_within(1, b"", None, None);
        enter(borrower);
        other.join().unwrap();
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn thread_that_waits_for_itself_is_refused_beside_any_other_waiter() {
    let scenario = || {
        let manager = manager();
        let mut first = manager.begin();
        first.key(1, b"k", Mode::Shared).unwrap();
        let mut second = manager.begin();
        let mut writer = manager.begin();
        let other = thread::spawn(move || writer.key(1, b"k", Mode::Exclusive));
        assert_eq!(second.key(1, b"k", Mode::Shared), Ok(()));
        assert_eq!(
            second.key(1, b"k", Mode::Exclusive),
            Err(LockError::OwnTransaction)
        );
        drop((first, second));
        assert_eq!(other.join().unwrap(), Ok(()));
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn waiter_that_wakes_late_does_not_borrow_a_table_already_lent() {
    let scenario = || {
        let manager = manager();
        let mut blocker = manager.begin();
        blocker.key(1, &[0], Mode::Exclusive).unwrap();
        let inside = Arc::new(AtomicU64::new(0));
        let prepare = |number: u8| {
            // One request short of a loan.
            let (mut locks, inside) = (manager.begin(), Arc::clone(&inside));
            for _ in 1..REQUESTS_PER_LOAN {
                locks.key(1, &[number, 1], Mode::Exclusive).unwrap();
            }
            move || {
                locks.key(1, &[number], Mode::Exclusive).unwrap();
                locks.key(1, b"contested", Mode::Exclusive).unwrap();
                assert_eq!(inside.fetch_add(1, SeqCst), 0);
                inside.fetch_sub(1, SeqCst);
            }
        };
        let (waiter, other) = (prepare(0), prepare(1));
        let threads = [thread::spawn(waiter), thread::spawn(other)];
        thread::yield_now();
        drop(blocker);
        for thread in threads {
            thread.join().unwrap();
        }
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn adders_that_go_on_to_read_are_alone() {
    let scenario = || {
        count_to_three(|locks, _| {
            locks.key(1, b"k", Mode::Escrow)?;
            locks.key(1, b"k", Mode::Shared)
        });
    };
    shuttle::check_random(scenario, SCHEDULES);
}

/// Each thread reads the head of a queue as far as it seems to reach, reads on if it has moved,
/// and takes it. Later rounds meet lessons, guesses and offers.
#[test]
fn consumers_that_lock_only_as_far_as_they_read_take_each_job_once() {
    let scenario = || {
        let (manager, head) = (manager(), Arc::new(AtomicU64::new(0)));
        let spawn = |_| {
            let (manager, head) = (Arc::clone(&manager), Arc::clone(&head));
            let take = move |locks: &mut Locks| {
                let mut locked = 0;
                while locked <= head.load(SeqCst) as u8 {
                    let reach = head.load(SeqCst) as u8 + 1;
                    locks.range(1, &[locked], Some(&[reach]), Mode::Shared)?;
                    locked = reach;
                }
                let job = head.load(SeqCst);
                locks.key(1, &[job as u8], Mode::Exclusive)?;
                assert_eq!(head.swap(job + 1, SeqCst), job);
                Ok(())
            };
            thread::spawn(move || (0..3).for_each(|_| transact(&manager, &take)))
        };
        for thread in [0, 1, 2].map(spawn) {
            thread.join().unwrap();
        }
        assert_eq!(head.load(SeqCst), 9);
    };
    shuttle::check_random(scenario, SCHEDULES);
}

#[test]
fn brief_locks_keep_out_each_other_and_transactions() {
    let scenario = || {
        let (manager, counter) = (manager(), Arc::new(AtomicU64::new(0)));
        let spawn = |is_brief: bool| {
            let (manager, counter) = (Arc::clone(&manager), Arc::clone(&counter));
            thread::spawn(move || {
                let add_one = || counter.store(counter.load(SeqCst) + 1, SeqCst);
                match is_brief
                    .then(|| manager.lock_briefly(1, b"", None))
                    .flatten()
                {
                    Some(_lock) => add_one(),
                    None => transact(&manager, |locks| {
                        locks.key(1, b"k", Mode::Exclusive).map(|()| add_one())
                    }),
                }
            })
        };
        for thread in [true, true, false].map(spawn) {
            thread.join().unwrap();
        }
        assert_eq!(counter.load(SeqCst), 3);
        assert!(manager.is_idle() && manager.counters().owners_now == 0);
    };
    shuttle::check_random(scenario, SCHEDULES);
}
