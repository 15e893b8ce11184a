//! Steps that short queries have paid for, and that are too large for one of them to wait for.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pbtree_sync::Mutex;

use super::Request;
use super::policy::run_errand;
use crate::engine::Engine;
use crate::worker::Worker;

/// Enough that the thread always has its next step at hand.
const MOST_WAITING: usize = 2;

/// Any thread may call it.
#[derive(Default)]
pub(crate) struct Errands {
    worker: Worker,
    waiting: Mutex<VecDeque<Request>>,
    /// Lets queries find that out without writing shared memory.
    is_full: AtomicBool,
}

impl Errands {
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    /// Ends the thread, and drops what was sent too late for it: a full queue would wake no other.
    pub fn stop(&self) {
        self.worker.stop();
        self.change(VecDeque::clear);
    }

    fn change<T>(&self, change: impl FnOnce(&mut VecDeque<Request>) -> T) -> T {
        let mut waiting = self.waiting.lock();
        let outcome = change(&mut waiting);
        self.is_full.store(waiting.len() >= MOST_WAITING, Relaxed);
        outcome
    }
}

impl Engine {
    /// Leaves a step to the background thread.
    pub(super) fn send_errand(&self, request: Request) {
        self.errands.change(|waiting| waiting.push_back(request));
        let main = |engine: &Self| {
            while engine.errands.worker.wait(None) {
                engine.run_errands();
            }
        };
        if !self.errands.worker.wake(self, "pbtree-merge", main) {
            self.run_errands();
        }
    }

    fn run_errands(&self) {
        while let Some(request) = self.errands.change(VecDeque::pop_front) {
            if !self.errands.worker.is_stopping() {
                run_errand(self, request);
            }
        }
    }
}
