//! Merging that is too slow for its cause to wait for: large steps that short queries have paid for,
//! and large merges of runs with each other.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pbtree_sync::Mutex;

use super::Upkeep;
use super::worker::{Stopped, Worker};
use crate::merge::Request;
use crate::partition::{TableId, Version};

/// Enough that the thread always has its next step at hand.
const MOST_WAITING: usize = 2;

enum Errand {
    Step(Request),
    SlowMerge(TableId),
    Settle,
}

/// Any thread may call it.
#[derive(Default)]
pub(super) struct Errands {
    worker: Worker,
    waiting: Mutex<VecDeque<Errand>>,
    /// Lets queries find that out without writing shared memory.
    is_full: AtomicBool,
}

impl Errands {
    /// Ends the thread, and drops what was sent too late for it: a full queue would wake no other.
    pub fn stop(&self) -> Stopped<'_> {
        let stopped = self.worker.stop();
        self.change(VecDeque::clear);
        stopped
    }

    fn change<T>(&self, change: impl FnOnce(&mut VecDeque<Errand>) -> T) -> T {
        let mut waiting = self.waiting.lock();
        let outcome = change(&mut waiting);
        self.is_full.store(waiting.len() >= MOST_WAITING, Relaxed);
        outcome
    }
}

impl Upkeep {
    #[inline]
    pub fn has_errands_enough(&self) -> bool {
        self.errands.is_full.load(Relaxed)
    }

    /// How many errands wait for the thread, and whether a close waits for it too.
    #[cfg(feature = "testing")]
    pub fn state_of_errands(&self) -> (usize, bool) {
        (
            self.errands.waiting.lock().len(),
            self.errands.worker.is_stopping(),
        )
    }

    /// Leaves a step to the background thread.
    pub fn send_errand(&self, request: Request) {
        self.errands
            .change(|waiting| waiting.push_back(Errand::Step(request)));
        self.wake_errands();
    }

    pub(super) fn send_slow_merge(&self, table: TableId) {
        let is_same = |errand: &Errand| matches!(errand, Errand::SlowMerge(it) if *it == table);
        self.errands.change(|waiting| {
            if !waiting.iter().any(is_same) {
                waiting.push_back(Errand::SlowMerge(table))
            }
        });
        self.wake_errands();
    }

    /// Has recent records settled, which readers keep paying for.
    pub fn send_settling(&self) {
        self.errands.change(|waiting| {
            if !waiting.iter().any(|it| matches!(it, Errand::Settle)) {
                waiting.push_back(Errand::Settle)
            }
        });
        self.wake_errands();
    }

    fn wake_errands(&self) {
        if self.errands.worker.is_stopping() {
            return self.errands.change(VecDeque::clear);
        }
        let main = |upkeep: &Self| {
            while upkeep.errands.worker.wait(None) {
                upkeep.run_errands();
            }
        };
        if !self
            .errands
            .worker
            .wake("pbtree-merge", || self.for_thread(), main)
        {
            self.run_errands();
        }
    }

    fn run_errands(&self) {
        while let Some(errand) = self.errands.change(VecDeque::pop_front) {
            match errand {
                _ if self.errands.worker.is_stopping() => {}
                Errand::Step(request) => self.run_errand(request),
                Errand::Settle => super::warn_if_failed(self.journal.settle()),
                Errand::SlowMerge(table) => super::warn_if_failed(self.merge_slowly(table)),
            }
        }
    }

    fn merge_slowly(&self, table: TableId) -> crate::Result<()> {
        // Synced as it goes, its output never makes a commit's checkpoint wait long.
        let go_on = || !self.errands.worker.is_stopping() && self.journal.sync_pages().is_ok();
        while self.merges.consolidate_slowly(table, go_on)? {
            self.journal.checkpoint_if_due()?;
        }
        Ok(())
    }

    /// Unlike a query, an errand can wait for room.
    fn run_errand(&self, request: Request) {
        let find = |version: &Version| version.catalog.table(request.table).cloned();
        let Some(table) = self.versions().peek(find) else {
            return;
        };
        self.journal.make_way_for(request.pages);
        let outcome =
            (self.journal.make_room()).and_then(|()| self.merges.take_errand(&table, request));
        if let Err(error) = outcome {
            self.merges.note_failure(&table, &error);
        }
        self.after_step();
    }
}
