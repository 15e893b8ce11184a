//! A condition variable for the model checker, whose `parking_lot` adapter has none.

use std::time::Duration;

use crate::MutexGuard;

/// Behaves as `parking_lot::Condvar` in a world where no time passes: a lost wake-up shows as a
/// deadlock instead of hiding behind a timeout.
#[derive(Debug, Default)]
pub struct Condvar {
    sleepers: shuttle::sync::Mutex<usize>,
    signal: shuttle::sync::Condvar,
}

/// Whether a timed wait ran out of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the wait ended without a notification.
    pub fn timed_out(self) -> bool {
        self.0
    }
}

impl Condvar {
    /// A condition variable on which nobody waits.
    pub const fn new() -> Self {
        Self {
            sleepers: shuttle::sync::Mutex::new(0),
            signal: shuttle::sync::Condvar::new(),
        }
    }

    /// Wakes one waiter, and says whether there was one.
    pub fn notify_one(&self) -> bool {
        let mut sleepers = self.sleepers.lock().unwrap();
        let woken = *sleepers > 0;
        *sleepers -= usize::from(woken);
        self.signal.notify_one();
        woken
    }

    /// Wakes all waiters, and counts them.
    pub fn notify_all(&self) -> usize {
        let mut sleepers = self.sleepers.lock().unwrap();
        self.signal.notify_all();
        std::mem::take(&mut *sleepers)
    }

    /// Releases the mutex until a notification comes.
    pub fn wait<T: ?Sized>(&self, guard: &mut MutexGuard<'_, T>) {
        // Taken before the caller's mutex is released, so no notification falls in between.
        let mut sleepers = self.sleepers.lock().unwrap();
        *sleepers += 1;
        MutexGuard::unlocked(guard, || drop(self.signal.wait(sleepers)));
    }

    /// Times out only if `timeout` is zero.
    pub fn wait_for<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        if timeout.is_zero() {
            // Even the shortest wait lets other threads take the mutex.
            MutexGuard::unlocked(guard, shuttle::thread::yield_now);
        } else {
            self.wait(guard);
        }
        WaitTimeoutResult(timeout.is_zero())
    }
}

#[cfg(test)]
mod shuttle_tests {
    use std::sync::Arc;

    use super::*;
    use crate::{Mutex, thread};

    fn hand_over(notify: bool) {
        let shared = Arc::new((Mutex::new(false), Condvar::new()));
        let other = Arc::clone(&shared);
        let setter = thread::spawn(move || {
            *other.0.lock() = true;
            if notify {
                other.1.notify_one();
            }
        });
        let mut ready = shared.0.lock();
        while !*ready {
            let waited = shared.1.wait_for(&mut ready, Duration::from_secs(1));
            assert!(!waited.timed_out());
        }
        drop(ready);
        setter.join().unwrap();
    }

    #[test]
    fn no_schedule_loses_a_notification() {
        shuttle::check_dfs(|| hand_over(true), None);
    }

    #[test]
    #[should_panic(expected = "deadlock")]
    fn forgotten_notification_shows_as_a_deadlock() {
        shuttle::check_dfs(|| hand_over(false), None);
    }
}
