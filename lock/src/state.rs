//! Who holds what, who waits, and the rules for granting. Nothing here sleeps.
//!
//! A lock is handed to the next waiter while that still sleeps. In a busy line, it would then lie
//! unused through one wake-up after another, which take longer than the transactions. So there
//! the waiter is only woken to fetch it, and for one short *turn* running threads may take it first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pbtree_sync::Condvar;

use super::brief::Brief;
use super::holdings::Holdings;
use super::line::{Line, Waiter};
use super::mode::Mode;
use super::queue::Queue;
use super::request::Request;
use super::roster::Roster;
use super::{LockCounters, LockError, OwnerId};

/// When newcomers may pass the front of a line.
#[derive(Clone, Copy)]
pub(super) struct Turns {
    /// A line is busy once it has served so many without emptying.
    pub(super) busy_after: u64,
    /// All that one waiter adds to the wait of those behind it, apart from its own transaction.
    pub(super) length: Duration,
}

impl Default for Turns {
    fn default() -> Turns {
        Turns {
            busy_after: 16,
            length: Duration::from_micros(250),
        }
    }
}

/// The thread of a queued request.
#[derive(Default)]
struct Sleeper {
    wake: Arc<Condvar>,
    /// How its wait ended, until it wakes and takes this.
    verdict: Option<Result<(), LockError>>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) owners: Roster,
    pub(super) brief: Brief,
    pub(super) queue: Queue,
    sleepers: BTreeMap<OwnerId, Sleeper>,
    pub(super) counters: LockCounters,
    pub(super) turns: Turns,
}

impl State {
    /// Releases an owner's locks. Returns them, so that the caller frees them outside the mutex.
    pub(super) fn release(&mut self, id: OwnerId) -> Holdings {
        // It still sleeps only if its thread panicked in the middle of a request.
        if self.sleepers.remove(&id).is_some() {
            self.withdraw(id);
        }
        let holdings = self.owners.remove(id);
        for line in &mut self.queue.lines {
            if let Some(has_written) = holdings.have_written_after_updating(&line.core) {
                line.leads_to_writes = has_written;
            }
        }
        self.serve_lines(|line| holdings.block(&line.front().request));
        holdings
    }

    /// The other owners whose locks conflict with a request by `id`.
    pub(super) fn holders(&self, id: OwnerId, request: &Request) -> impl Iterator<Item = OwnerId> {
        (self.owners.holders(request)).filter(move |&other| other != id)
    }

    /// Whether others are lining up to update what a request only reads, and do write it.
    pub(super) fn is_read_to_write(&self, request: &Request) -> bool {
        request.mode == Mode::Shared
            && (self.queue.lines.iter()).any(|line| {
                line.core.mode == Mode::Update && line.leads_to_writes && line.core.meets(request)
            })
    }

    /// Grants the request, or queues it and returns what to sleep on until there is a verdict.
    pub(super) fn submit(&mut self, id: OwnerId, request: Request) -> Option<Arc<Condvar>> {
        self.owners.tidy();
        self.call_in_loans(id, &request);
        let holdings = &self.owners.get(id).holdings;
        let may_pass = |line: &Line| self.is_within_turn(line) && line.suits(&request);
        if self.queue.lines_ahead(holdings, &request).all(may_pass)
            && self.holders(id, &request).next().is_none()
        {
            self.owners.get_mut(id).holdings.add(request);
            return None;
        }
        self.queue.push(id, holdings, request);
        let wake = Arc::clone(&self.sleepers.entry(id).or_default().wake);
        self.break_deadlocks(id);
        Some(wake)
    }

    /// How a wait has ended, if it has. A waiter that was woken to fetch its lock does so here.
    pub(super) fn take_verdict(&mut self, id: OwnerId) -> Option<Result<(), LockError>> {
        if let Some((line, waiter)) = self.queue.find(id)
            && line.offered_at.is_some()
            && self.is_grantable(line, waiter)
        {
            self.grant(id);
        }
        let verdict = self.sleepers.get(&id)?.verdict?;
        self.sleepers.remove(&id);
        Some(verdict)
    }

    /// Ends a wait with an error.
    pub(super) fn refuse(&mut self, id: OwnerId, error: LockError) {
        self.counters.deadlocks += u64::from(error == LockError::Deadlock);
        self.counters.timeouts += u64::from(error == LockError::Timeout);
        tracing::debug!(owner = id.serial, ?error, "lock refused");
        self.wake(id, Some(Err(error)));
        self.withdraw(id);
    }

    /// Takes back a queued request, and asks only to read.
    pub(super) fn settle_for_reading(&mut self, id: OwnerId) {
        let mode = Mode::Shared;
        if let Some(request) = self.withdraw(id)
            && self.submit(id, Request { mode, ..request }).is_none()
        {
            self.wake(id, Some(Ok(())));
        }
    }

    fn withdraw(&mut self, id: OwnerId) -> Option<Request> {
        let request = self.queue.remove(id)?;
        self.serve_lines(|_| true);
        Some(request)
    }

    /// Grants or offers every request that nothing holds back, in the lines that may have one.
    pub(super) fn serve_lines(&mut self, may_move: impl Fn(&Line) -> bool) {
        let mut index = 0;
        while let Some(line) = self.queue.lines.get(index) {
            let (front, mode) = (line.front().owner, line.core.mode);
            if !may_move(line) || !self.is_grantable(line, line.front()) {
                index += 1;
            } else if mode.conflicts_with(mode)
                && line.served >= self.turns.busy_after
                && (line.offered_at.is_none() || self.is_within_turn(line))
            {
                (self.queue.lines[index].offered_at).get_or_insert_with(Instant::now);
                self.wake(front, None);
                index += 1;
            } else {
                self.grant(front);
            }
        }
    }

    fn is_grantable(&self, line: &Line, waiter: &Waiter) -> bool {
        self.queue.just_ahead(line, waiter).next().is_none()
            && self.holders(waiter.owner, &waiter.request).next().is_none()
    }

    fn is_within_turn(&self, line: &Line) -> bool {
        (line.offered_at).is_some_and(|since| since.elapsed() < self.turns.length)
    }

    fn grant(&mut self, id: OwnerId) {
        let line = self.queue.find(id).map(|(line, _)| line.id);
        if let Some(index) = line.and_then(|line| self.queue.index_of(line)) {
            self.queue.lines[index].served += 1;
        }
        if let Some(request) = self.queue.remove(id) {
            self.owners.get_mut(id).holdings.add(request);
            self.wake(id, Some(Ok(())));
        }
    }

    fn wake(&mut self, id: OwnerId, verdict: Option<Result<(), LockError>>) {
        if let Some(sleeper) = self.sleepers.get_mut(&id) {
            sleeper.verdict = verdict;
            sleeper.wake.notify_one();
        }
    }
}
