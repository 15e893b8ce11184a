//! Publishing versions to readers that take no lock.
//!
//! A reader writes the address of what it looks at into a *seat* of its own (a hazard pointer), and
//! then checks that this is still the newest. A publisher swaps the newest, and then reads the
//! seats. So one of the two sees the other, and a reader holds back only the value that it reads.
#![allow(unsafe_code)]

mod seats;

use std::marker::PhantomData;
use std::sync::Arc;

use pbtree_sync::Mutex;
use pbtree_sync::atomic::Ordering::{Relaxed, SeqCst};
use pbtree_sync::atomic::{AtomicBool, AtomicPtr};
use smallvec::SmallVec;

use seats::Sitting;

/// Among many threads, values are dropped in batches, so that each costs this many looks at a seat.
const SEATS_PER_VALUE: usize = 16;

/// The newest of a series of values. Any thread may read it or replace it.
pub struct Published<T> {
    /// From `Arc::into_raw`.
    newest: AtomicPtr<T>,
    /// Values that a reader may still be looking at. A later publisher drops them.
    replaced: Mutex<Vec<Replaced<T>>>,
    /// Whether there may be any. It changes under their mutex.
    has_replaced: AtomicBool,
    _owns: PhantomData<Arc<T>>,
}

struct Replaced<T> {
    value: Arc<T>,
    /// Whether a wait for its reader has run out. In a forked child, that reader may not exist.
    is_given_up: bool,
}

impl<T> Replaced<T> {
    fn address(&self) -> usize {
        Arc::as_ptr(&self.value).addr()
    }
}

impl<T: Send + Sync> Published<T> {
    /// Starts the series.
    pub fn new(value: Arc<T>) -> Self {
        Self {
            newest: AtomicPtr::new(Arc::into_raw(value).cast_mut()),
            replaced: Mutex::default(),
            has_replaced: AtomicBool::new(false),
            _owns: PhantomData,
        }
    }

    /// Lends the newest value to a short `look`, and writes no shared memory.
    #[inline]
    pub fn peek<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        let (newest, _sitting) = self.protect();
        // SAFETY: No publisher drops a value while a seat names it.
        look(unsafe { &*newest })
    }

    /// The newest value, for as long as the caller likes.
    #[inline]
    pub fn load(&self) -> Arc<T> {
        let (newest, _sitting) = self.protect();
        // SAFETY: The pointer comes from an `Arc` that lives as in `peek`. The count added here is
        // the one that the result owns.
        unsafe {
            Arc::increment_strong_count(newest);
            Arc::from_raw(newest)
        }
    }

    #[inline]
    fn protect(&self) -> (*const T, Sitting) {
        let sitting = Sitting::begin();
        let mut named = self.newest.load(Relaxed);
        loop {
            sitting.name(named.addr());
            let newest = self.newest.load(SeqCst);
            if newest == named {
                return (newest, sitting);
            }
            named = newest;
        }
    }

    /// Replaces the value, with one pointer swap. Gives the old one back if it is plain that no
    /// reader is looking at it, though one may have loaded it.
    pub fn publish(&self, value: Arc<T>) -> Option<Arc<T>> {
        let old = self.newest.swap(Arc::into_raw(value).cast_mut(), SeqCst);
        // SAFETY: The swap has handed over the count that `newest` owned.
        let (value, is_given_up) = (unsafe { Arc::from_raw(old) }, false);
        let taken_seats = seats::count_taken();
        if !self.has_replaced.load(Relaxed)
            && taken_seats <= SEATS_PER_VALUE
            && seats::named().all(|address| address != old.addr())
        {
            return Some(value);
        }
        let mut replaced = self.replaced.lock();
        replaced.push(Replaced { value, is_given_up });
        let is_due = replaced.len() * SEATS_PER_VALUE >= taken_seats;
        let unread = is_due.then(|| take_unread(&mut replaced));
        self.has_replaced.store(!replaced.is_empty(), Relaxed);
        drop((replaced, unread));
        None
    }

    /// Drops every replaced value, after waiting for the looks that are in progress.
    pub fn reclaim(&self) {
        // The caller may be within a look itself, so the wait is bounded.
        const MOST_ROUNDS: usize = 1250;
        const FIRST_SLEEPING_ROUND: usize = 1000;
        let mut awaited: Vec<_> = self.replaced.lock().iter().map(Replaced::address).collect();
        for round in 1..=MOST_ROUNDS {
            let mut replaced = self.replaced.lock();
            let unread = take_unread(&mut replaced);
            let left = (replaced.iter_mut())
                .filter(|it| !it.is_given_up && awaited.contains(&it.address()))
                .map(|it| {
                    it.is_given_up = round == MOST_ROUNDS;
                    it.address()
                });
            awaited = left.collect();
            drop((replaced, unread));
            if awaited.is_empty() {
                return;
            } else if round >= FIRST_SLEEPING_ROUND && !cfg!(shuttle) {
                // A reader has lost its turn on another core, which yielding this one cannot help.
                std::thread::sleep(std::time::Duration::from_millis(1));
            } else {
                pbtree_sync::thread::yield_now();
            }
        }
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // SAFETY: `newest` owns a count, and no look outlives its borrow of `self`.
        drop(unsafe { Arc::from_raw(*self.newest.get_mut()) });
    }
}

/// The values that no seat names, for the caller to drop once it has let go of the mutex.
fn take_unread<T>(replaced: &mut Vec<Replaced<T>>) -> SmallVec<[Replaced<T>; 4]> {
    let named: SmallVec<[usize; 16]> = seats::named().collect();
    replaced
        .extract_if(.., |it| !named.contains(&it.address()))
        .collect()
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn looks_within_looks_hold_back_only_what_they_read() {
        let token = Arc::new(());
        let value = |number: u32| Arc::new((number, Arc::clone(&token)));
        let published = Published::new(value(0));
        published.peek(|outer| {
            published.publish(value(1));
            published.peek(|inner| {
                (2..1000).for_each(|number| _ = published.publish(value(number)));
                assert_eq!((outer.0, inner.0, published.load().0), (0, 1, 999));
                assert!((4..20).contains(&Arc::strong_count(&token)));
            });
        });
        published.reclaim();
        assert_eq!(Arc::strong_count(&token), 2);
        drop(published);
        assert_eq!(Arc::strong_count(&token), 1);
    }
}
