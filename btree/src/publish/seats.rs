//! Where threads name what they are looking at.
//!
//! Seats stand in rows, which are never freed. A row says which of its seats are taken, and a
//! publisher reads only those, so threads that have ended cost it next to nothing. A reader takes
//! its seat before it checks the newest value: a publisher that saw the seat free has swapped by then.

use std::cell::Cell;
use std::iter::successors;
use std::ptr;

use pbtree_sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use pbtree_sync::atomic::{AtomicPtr, AtomicUsize};

const SEATS_PER_ROW: usize = usize::BITS as usize;

/// Zero between looks. It has its cache lines to itself.
#[repr(align(128))]
struct Address(AtomicUsize);

struct Row {
    addresses: [Address; SEATS_PER_ROW],
    /// A bit for each seat.
    taken: AtomicUsize,
    before: Option<&'static Row>,
}

#[cfg(not(shuttle))]
static LAST_ROW: AtomicPtr<Row> = AtomicPtr::new(ptr::null_mut());
#[cfg(shuttle)]
pbtree_sync::shuttle::lazy_static! {
    static ref LAST_ROW: AtomicPtr<Row> = AtomicPtr::new(ptr::null_mut());
}

fn rows() -> impl Iterator<Item = &'static Row> {
    // SAFETY: It is null, or points to a row that was leaked.
    let last = unsafe { LAST_ROW.load(SeqCst).as_ref() };
    successors(last, |row| row.before)
}

pub(super) fn count_taken() -> usize {
    let count = |row: &Row| row.taken.load(Relaxed).count_ones() as usize;
    rows().map(count).sum()
}

/// The addresses that are being looked at.
pub(super) fn named() -> impl Iterator<Item = usize> {
    let seats = rows().flat_map(Row::taken_seats);
    let addresses = seats.map(|seat| seat.address().load(SeqCst));
    addresses.filter(|&address| address != 0)
}

impl Row {
    fn taken_seats(&'static self) -> impl Iterator<Item = Seat> {
        let mut taken = self.taken.load(SeqCst);
        std::iter::from_fn(move || {
            let number = taken.trailing_zeros() as usize;
            taken &= taken.checked_sub(1)?;
            Some(Seat { row: self, number })
        })
    }

    fn take_seat(&'static self) -> Option<Seat> {
        let with_first_free = |taken: usize| Some(taken | taken.checked_add(1)?);
        let taken = self.taken.fetch_update(SeqCst, Relaxed, with_first_free);
        let number = taken.ok()?.trailing_ones() as usize;
        Some(Seat { row: self, number })
    }

    /// Adds an empty row, unless another thread has added one after `before`.
    fn add_after(before: Option<&'static Self>) {
        let new = Box::into_raw(Box::new(Self {
            addresses: std::array::from_fn(|_| Address(AtomicUsize::new(0))),
            taken: AtomicUsize::new(0),
            before,
        }));
        let last = before.map_or(ptr::null(), ptr::from_ref).cast_mut();
        if (LAST_ROW.compare_exchange(last, new, SeqCst, Relaxed)).is_err() {
            // SAFETY: It comes from the box above, and nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
    }
}

#[derive(Clone, Copy)]
struct Seat {
    row: &'static Row,
    number: usize,
}

impl Seat {
    /// Takes a free seat, or adds a row. It waits for no thread, since a forked child has no others.
    #[cold]
    fn take() -> Self {
        loop {
            let last = rows().next();
            match rows().find_map(Row::take_seat) {
                Some(seat) => return seat,
                None => Row::add_after(last),
            }
        }
    }

    #[inline]
    fn address(self) -> &'static AtomicUsize {
        &self.row.addresses[self.number % SEATS_PER_ROW].0
    }

    fn leave(self) {
        self.row.taken.fetch_and(!(1 << self.number), SeqCst);
    }
}

/// The seat that a thread keeps between its looks.
struct OwnSeat(Cell<Option<Seat>>);

impl Drop for OwnSeat {
    fn drop(&mut self) {
        self.0.take().inspect(|seat| seat.leave());
    }
}

pbtree_sync::thread_local!(static OWN_SEAT: OwnSeat = const { OwnSeat(Cell::new(None)) });

/// The use of a seat for one look.
pub(super) struct Sitting {
    seat: Seat,
    is_borrowed: bool,
}

impl Sitting {
    #[inline]
    pub fn begin() -> Self {
        let own = OWN_SEAT.try_with(|own| {
            let seat = own.0.get().unwrap_or_else(Seat::take);
            own.0.set(Some(seat));
            seat
        });
        // A look within a look borrows another seat, as does one by a thread that is ending.
        let own = own.ok().filter(|seat| seat.address().load(Relaxed) == 0);
        Self {
            seat: own.unwrap_or_else(Seat::take),
            is_borrowed: own.is_none(),
        }
    }

    #[inline]
    pub fn name(&self, address: usize) {
        self.seat.address().store(address, SeqCst);
    }
}

impl Drop for Sitting {
    #[inline]
    fn drop(&mut self) {
        self.seat.address().store(0, Release);
        if self.is_borrowed {
            self.seat.leave();
        }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn threads_that_end_leave_their_seats_to_others() {
        for _ in 0..20 * SEATS_PER_ROW {
            std::thread::spawn(|| drop(Sitting::begin()))
                .join()
                .unwrap();
        }
        assert!(rows().count() < 10);
    }

    #[test]
    fn every_look_in_every_row_is_seen_until_it_ends() {
        // No value lies this low, so these are not another test's.
        let addresses = 1..=2 * SEATS_PER_ROW + 5;
        let seen = || {
            let mut seen = Vec::from_iter(named().filter(|it| addresses.contains(it)));
            seen.sort();
            seen
        };
        let look = |address| {
            let sitting = Sitting::begin();
            sitting.name(address);
            (address, sitting)
        };
        let mut looks = Vec::from_iter(addresses.clone().map(look));
        assert_eq!(seen(), Vec::from_iter(addresses.clone()));
        looks.retain(|(address, _)| address % 3 == 0);
        assert_eq!(seen(), Vec::from_iter(looks.iter().map(|look| look.0)));
    }
}
