//! Publishing versions to readers that take no lock.
//!
//! A reader writes the address of what it looks at into a *seat* of its own (a hazard pointer), and
//! then checks that this is still the newest. A publisher swaps the newest, and then reads the
//! seats. So one of the two sees the other, and a reader holds back only the value that it reads.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;

use pbtree_sync::Mutex;
use pbtree_sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use pbtree_sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use smallvec::SmallVec;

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
            sitting.seat.address.store(named.addr(), SeqCst);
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
        let last_seat = seats().next().map_or(0, |last| last.number);
        if !self.has_replaced.load(Relaxed)
            && last_seat < SEATS_PER_VALUE
            && seats().all(|seat| seat.address.load(SeqCst) != old.addr())
        {
            return Some(value);
        }
        let mut replaced = self.replaced.lock();
        replaced.push(Replaced { value, is_given_up });
        let is_due = replaced.len() * SEATS_PER_VALUE > last_seat;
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
    let named = seats().map(|seat| seat.address.load(SeqCst));
    let named: SmallVec<[usize; 16]> = named.filter(|&address| address != 0).collect();
    replaced
        .extract_if(.., |it| !named.contains(&it.address()))
        .collect()
}

/// Where one thread names what it is looking at. It has its cache lines to itself. Seats are never
/// freed, but a thread that ends leaves its own to the next.
#[repr(align(128))]
struct Seat {
    /// Zero between looks.
    address: AtomicUsize,
    is_taken: AtomicBool,
    before: Option<&'static Seat>,
    /// How many come before it.
    number: usize,
}

#[cfg(not(shuttle))]
static LAST_SEAT: AtomicPtr<Seat> = AtomicPtr::new(ptr::null_mut());
#[cfg(shuttle)]
pbtree_sync::shuttle::lazy_static! {
    static ref LAST_SEAT: AtomicPtr<Seat> = AtomicPtr::new(ptr::null_mut());
}

fn seats() -> impl Iterator<Item = &'static Seat> {
    // SAFETY: It is null, or points to a seat that was leaked.
    let last = unsafe { LAST_SEAT.load(SeqCst).as_ref() };
    std::iter::successors(last, |seat| seat.before)
}

impl Seat {
    /// Takes a free seat, or adds one. It waits for no thread, since a forked child has no others.
    #[cold]
    fn take() -> &'static Self {
        let is_won =
            |seat: &&Self| !seat.is_taken.load(Relaxed) && !seat.is_taken.swap(true, Acquire);
        loop {
            if let Some(seat) = seats().find(is_won) {
                return seat;
            }
            let before = seats().next();
            let new = Box::into_raw(Box::new(Self {
                address: AtomicUsize::new(0),
                is_taken: AtomicBool::new(false),
                before,
                number: before.map_or(0, |seat| seat.number + 1),
            }));
            let last = before.map_or(ptr::null(), ptr::from_ref).cast_mut();
            if (LAST_SEAT.compare_exchange(last, new, SeqCst, Relaxed)).is_err() {
                // SAFETY: It comes from the box above, and nobody else has seen it.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }

    fn leave(&self) {
        self.is_taken.store(false, Release);
    }
}

/// The seat that a thread keeps between its looks.
struct OwnSeat(Cell<Option<&'static Seat>>);

impl Drop for OwnSeat {
    fn drop(&mut self) {
        self.0.take().inspect(|seat| seat.leave());
    }
}

pbtree_sync::thread_local!(static OWN_SEAT: OwnSeat = const { OwnSeat(Cell::new(None)) });

/// The use of a seat for one look.
struct Sitting {
    seat: &'static Seat,
    is_borrowed: bool,
}

impl Sitting {
    #[inline]
    fn begin() -> Self {
        let own = OWN_SEAT.try_with(|own| {
            let seat = own.0.get().unwrap_or_else(Seat::take);
            own.0.set(Some(seat));
            seat
        });
        // A look within a look borrows another seat, as does one by a thread that is ending.
        let own = own.ok().filter(|seat| seat.address.load(Relaxed) == 0);
        Self {
            seat: own.unwrap_or_else(Seat::take),
            is_borrowed: own.is_none(),
        }
    }
}

impl Drop for Sitting {
    #[inline]
    fn drop(&mut self) {
        self.seat.address.store(0, Release);
        if self.is_borrowed {
            self.seat.leave();
        }
    }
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

    #[test]
    fn threads_that_end_leave_their_seats_to_others() {
        let published = Arc::new(Published::new(Arc::new(7)));
        for _ in 0..200 {
            let published = Arc::clone(&published);
            let thread = std::thread::spawn(move || published.peek(|it| *it));
            assert_eq!(thread.join().unwrap(), 7);
        }
        assert!(seats().count() < 100);
    }
}
