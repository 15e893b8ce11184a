//! The shared half of the lock manager: one mutex around the state, and the sleeping.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pbtree_sync::atomic::{AtomicUsize, Ordering};
use pbtree_sync::{Condvar, Mutex, MutexGuard};

use super::mode::Mode;
use super::request::Request;
use super::span::Span;
use super::state::State;
use super::thread_tag::{ThreadTag, this_thread};
use super::turnstile::Turnstile;
use super::{Age, Attempts, LockCounters, LockError, Locks, OwnerId};

/// A transaction on its way to another thread still bears the name of the old one. The new thread
/// has this long to use it before a wait by the old thread is refused.
const HANDOVER_GRACE: Duration = Duration::from_millis(100);

/// How often a sleeper checks whether others' waits have led back to its own thread.
const RECHECK_INTERVAL: Duration = Duration::from_millis(50);

/// A reader that has joined a line of updaters on a guess leaves it if it stands still so long.
const GUESS_PATIENCE: Duration = Duration::from_millis(100);

/// One for each database. Any thread may call it.
pub struct LockManager {
    pub(super) state: Mutex<State>,
    pub(super) turnstile: Turnstile,
    /// The number of owners, readable without the mutex.
    pub(super) owners: AtomicUsize,
    timeout: Duration,
    handover_grace: Duration,
}

impl LockManager {
    /// No request waits longer than `timeout`.
    pub fn new(timeout: Duration) -> Arc<LockManager> {
        LockManager::with_grace(timeout, HANDOVER_GRACE)
    }

    pub(super) fn with_grace(timeout: Duration, handover_grace: Duration) -> Arc<LockManager> {
        Arc::new(LockManager {
            state: Mutex::new(State::default()),
            turnstile: Turnstile::default(),
            owners: AtomicUsize::new(0),
            timeout,
            handover_grace,
        })
    }

    /// Starts a transaction, which holds nothing yet.
    pub fn begin(self: &Arc<Self>) -> Locks {
        Locks::new(Arc::clone(self), None, None)
    }

    /// Prepares for a transaction that starts again whenever it is a deadlock's victim.
    pub fn attempts(self: &Arc<Self>) -> Attempts<'_> {
        Attempts::new(self)
    }

    /// Whether a transaction other than `except` holds an exclusive or escrow lock in the range.
    /// A table on loan counts only where its borrower has asked for locks.
    pub fn writer_within(
        &self,
        table: u64,
        low: &[u8],
        high: Option<&[u8]>,
        except: Option<OwnerId>,
    ) -> bool {
        if self.is_idle() {
            return false;
        }
        let Some(span) = Span::range(low, high) else {
            return false;
        };
        let read = Request::keys(table, span, Mode::Shared);
        let mut state = self.state.lock();
        state.admit_brief();
        state.owners.for_each_borrower(|owner| {
            if let Some(index) = owner.holdings.find(table) {
                owner.holdings.collect_notes(index);
            }
        });
        (state.owners.holders(&read)).any(|holder| Some(holder) != except)
    }

    /// What has happened so far.
    pub fn counters(&self) -> LockCounters {
        let mut state = self.state.lock();
        state.admit_brief();
        LockCounters {
            waiting_now: state.queue.len() as u64,
            owners_now: state.owners.len() as u64,
            ..state.counters
        }
    }

    pub(super) fn admit(&self, age: Option<Age>, thread: ThreadTag) -> (OwnerId, Age) {
        let mut state = self.state.lock();
        state.admit_brief();
        self.owners.store(state.owners.len() + 1, Ordering::Release);
        state.owners.admit(age, thread)
    }

    pub(super) fn release(&self, id: OwnerId) {
        let mut state = self.state.lock();
        let holdings = state.release(id);
        self.owners.store(state.owners.len(), Ordering::Release);
        drop(state);
        drop(holdings);
    }

    /// Returns once the lock is held, with the mutex still held too. With `may_guess`, a read may
    /// get an update lock.
    pub(super) fn acquire(
        &self,
        id: OwnerId,
        mut request: Request,
        may_guess: bool,
    ) -> Result<MutexGuard<'_, State>, LockError> {
        let mut state = self.state.lock();
        debug_assert_eq!(state.owners.get(id).thread, this_thread());
        let is_guess = may_guess && state.is_read_to_write(&request);
        if is_guess {
            request.mode = Mode::Update;
        }
        let (table, mode) = (request.table(), request.mode);
        if let Some(wake) = state.submit(id, request) {
            if state.queue.find(id).is_some() {
                state.counters.waits += 1;
                tracing::debug!(owner = id.serial, table, ?mode, "lock wait");
            }
            let start = Instant::now();
            if is_guess {
                self.await_guess(&mut state, id, &wake, start)?;
            } else {
                self.await_verdict(&mut state, id, &wake, start)?;
            }
        }
        Ok(state)
    }

    /// Waits only while the line moves, since nobody has asked for this lock.
    fn await_guess(
        &self,
        state: &mut MutexGuard<'_, State>,
        id: OwnerId,
        wake: &Condvar,
        start: Instant,
    ) -> Result<(), LockError> {
        let (mut served, mut moved_at) = (None, start);
        loop {
            if let Some(verdict) = state.take_verdict(id) {
                return verdict;
            }
            let served_now = state.queue.find(id).map(|(line, _)| line.served);
            if served != served_now {
                (served, moved_at) = (served_now, Instant::now());
            }
            let patience = (GUESS_PATIENCE.saturating_sub(moved_at.elapsed()))
                .min(self.timeout.saturating_sub(start.elapsed()));
            if patience.is_zero() || state.owners.beside(id).next().is_some() {
                state.settle_for_reading(id);
                return self.await_verdict(state, id, wake, start);
            }
            wake.wait_for(state, patience);
        }
    }

    fn await_verdict(
        &self,
        state: &mut MutexGuard<'_, State>,
        id: OwnerId,
        wake: &Condvar,
        start: Instant,
    ) -> Result<(), LockError> {
        // How far into the wait it began to lead back to this thread.
        let mut stuck_since = None;
        loop {
            // A sleeping thread gains no transactions, so with no other it has nothing to recheck.
            let is_alone = state.owners.beside(id).next().is_none();
            let is_stuck =
                !is_alone && state.queue.find(id).is_some() && state.waits_for_own_thread(id);
            if let Some(verdict) = state.take_verdict(id) {
                return verdict;
            }
            let waited = start.elapsed();
            let remaining = self.timeout.saturating_sub(waited);
            stuck_since = is_stuck.then(|| stuck_since.unwrap_or(waited));
            match stuck_since {
                Some(since) if waited - since >= self.handover_grace || remaining.is_zero() => {
                    state.refuse(id, LockError::OwnTransaction);
                }
                _ if remaining.is_zero() => state.refuse(id, LockError::Timeout),
                _ if is_alone => _ = wake.wait_for(state, remaining),
                _ => _ = wake.wait_for(state, remaining.min(RECHECK_INTERVAL)),
            }
        }
    }
}
