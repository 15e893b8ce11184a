//! The real latches and the real publication of versions, under the model checker's schedules.

use std::sync::Arc;

use pbtree_sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use pbtree_sync::{shuttle, thread};

use crate::{Direction, KeyRange, Latches, Published};

const SCOPE: u64 = 7;

fn explore(scenario: fn()) {
    shuttle::check_random(scenario, 2000);
    shuttle::check_pct(scenario, 1000, 3);
}

fn keys(first: u8, last: u8) -> KeyRange {
    KeyRange::inclusive(&[first], &[last])
}

/// A merge step copies cells and writes the copies back. A write in between would be lost.
#[test]
fn no_write_is_lost_to_a_copier_and_no_two_copy_one_key() {
    explore(|| {
        let latches = Latches::default();
        let cells: [AtomicU64; 4] = Default::default();
        let is_copied: [AtomicBool; 4] = Default::default();
        let copy = |range: KeyRange, direction| {
            let Some(latch) = latches.try_shared(SCOPE, &range, direction) else {
                return;
            };
            let covered = (0..4).filter(|&key| latch.range().contains(&[key as u8]));
            let copies: Vec<_> = covered.map(|key| (key, cells[key].load(SeqCst))).collect();
            for &(key, _) in &copies {
                assert!(!is_copied[key].swap(true, SeqCst), "two steps copy one key");
            }
            for (key, copy) in copies {
                cells[key].store(copy, SeqCst);
                is_copied[key].store(false, SeqCst);
            }
        };
        let write = |written: [u8; 2]| {
            let _latch = latches.exclusive(written.map(|key| (SCOPE, keys(key, key))));
            for key in written {
                cells[usize::from(key)].fetch_add(1, SeqCst);
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| copy(keys(0, 2), Direction::Forward));
            scope.spawn(|| copy(keys(1, 3), Direction::Backward));
            scope.spawn(|| write([0, 3]));
            scope.spawn(|| write([3, 1]));
        });
        assert_eq!(cells.map(|cell| cell.load(SeqCst)), [1, 1, 0, 2]);
    });
}

#[test]
fn a_holder_learns_of_its_waiter_and_the_waiter_wakes() {
    shuttle::check_random(
        || {
            let (latches, is_released) = (Latches::default(), AtomicBool::new(false));
            let latch = latches.try_shared(SCOPE, &keys(0, 9), Direction::Forward);
            let latch = latch.unwrap();
            thread::scope(|scope| {
                scope.spawn(|| {
                    let _latch = latches.exclusive([(SCOPE, keys(5, 5))]);
                    assert!(is_released.load(SeqCst));
                });
                scope.spawn(|| {
                    latches.wait_for_holders(SCOPE, &keys(9, 20));
                    assert!(is_released.load(SeqCst));
                });
                // Releasing other latches wakes the waiters too, and they must wait on.
                drop(latches.exclusive([(SCOPE + 1, keys(0, 9)), (SCOPE, keys(30, 40))]));
                while !latch.has_waiter() {
                    thread::yield_now();
                }
                is_released.store(true, SeqCst);
                drop(latch);
            });
        },
        2000,
    );
}

struct Version {
    number: usize,
    is_dropped: Arc<[AtomicBool; 5]>,
}

impl Drop for Version {
    fn drop(&mut self) {
        assert!(
            !self.is_dropped[self.number].swap(true, SeqCst),
            "dropped twice"
        );
    }
}

#[test]
fn a_version_outlives_its_readers_and_is_then_dropped_once() {
    explore(|| {
        let is_dropped = Arc::new(<[AtomicBool; 5]>::default());
        let version = |number| {
            Arc::new(Version {
                number,
                is_dropped: Arc::clone(&is_dropped),
            })
        };
        let (published, newest) = (Published::new(version(0)), AtomicU64::new(0));
        let look = |version: &Version| {
            let number = version.number;
            thread::yield_now();
            assert!(!is_dropped[number].load(SeqCst), "dropped under a reader");
            number as u64
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                for number in 1..5 {
                    published.publish(version(number));
                    newest.store(number as u64, SeqCst);
                }
            });
            scope.spawn(|| {
                let before = newest.load(SeqCst);
                let (first, second) = (published.peek(look), published.peek(look));
                assert!(
                    before <= first && first <= second,
                    "a reader went back in time"
                );
            });
            scope.spawn(|| {
                let held = published.load();
                published.reclaim();
                look(&held);
            });
        });
        published.reclaim();
        let dropped = is_dropped.each_ref().map(|it| it.load(SeqCst));
        assert_eq!(dropped, [true, true, true, true, false]);
    });
}

#[test]
fn a_value_that_is_given_back_can_be_changed_and_published_again() {
    explore(|| {
        let pair = || Arc::new([0, 0].map(AtomicU64::new));
        let published = Published::new(pair());
        let look = |pair: &[AtomicU64; 2]| {
            let [first, second] = [0, 1].map(|half| pair[half].load(SeqCst));
            assert_eq!(first, second, "changed under a reader");
            first
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut spare = None;
                for number in 1..5 {
                    let is_alone = |it: &Arc<_>| Arc::strong_count(it) == 1;
                    let next = spare.filter(is_alone).unwrap_or_else(pair);
                    next.iter().for_each(|half| half.store(number, SeqCst));
                    spare = published.publish(next);
                }
            });
            scope.spawn(|| assert!(published.peek(look) <= published.peek(look)));
            scope.spawn(|| look(&published.load()));
        });
    });
}
