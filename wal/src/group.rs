//! Group commit: one sync serves every thread that wrote before it began.
//!
//! ```text
//! A  write ├── sync 1 ──┤ write ├── sync 2 ──┤
//! B          write ··························┤     too late for sync 1
//! C               write ·····················┤
//! ```
//!
//! B could start sync 2 as soon as sync 1 ends, but A would then just miss it, and busy threads
//! would settle into two groups that take turns. So a group waits, for less time than a sync takes,
//! until it has as many members as were lately committing. The last to arrive makes the sync. A
//! lone thread never waits.

use std::io;
use std::time::{Duration, Instant};

use pbtree_storage::File;
use pbtree_sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};
use pbtree_sync::{Condvar, Mutex, MutexGuard};

use crate::{Error, Position};

/// A timed sleep overshoots by about this much, so faster syncs are not worth waiting to share.
const MIN_PATIENCE: Duration = Duration::from_micros(25);
/// One stalled sync must not make the next group wait long.
const MAX_PATIENCE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct GroupCommit {
    state: Mutex<State>,
    sync_ended: Condvar,
    /// How far the log is durable, or `BROKEN`. It changes under the mutex, and every append reads it.
    synced: AtomicU64,
}

const BROKEN: u64 = u64::MAX;

/// At most one sync runs at a time: of two, the kernel would report a lost write to only one.
#[derive(Default)]
struct State {
    syncs_begun: u64,
    syncs_done: u64,
    /// All before here is written, as far as the members have said.
    written: Position,
    /// Threads that wait for the next sync to begin.
    members: usize,
    expected_members: usize,
    /// How long a group waits for its expected members.
    patience: Option<Duration>,
    failure: Option<io::Error>,
}

impl GroupCommit {
    /// Returns once a sync that began after this call has succeeded.
    pub fn sync(&self, file: &dyn File, written: Position) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.written = state.written.max(written);
        state.members += 1;
        let needed = state.syncs_begun + 1;
        let mut timed_out = false;
        while state.syncs_done < needed {
            state.check()?;
            let gathering = !timed_out && state.members < state.expected_members;
            if state.syncs_begun > state.syncs_done {
                self.sync_ended.wait(&mut state);
            } else if let Some(patience) = state.patience.filter(|_| gathering) {
                timed_out = self.sync_ended.wait_for(&mut state, patience).timed_out();
            } else {
                self.lead(&mut state, file);
            }
        }
        Ok(())
    }

    fn lead(&self, state: &mut MutexGuard<'_, State>, file: &dyn File) {
        // Taken now: the sync need not cover what is written while it runs.
        let covered = state.written;
        let members = std::mem::take(&mut state.members);
        state.syncs_begun += 1;
        let began = Instant::now();
        match MutexGuard::unlocked(state, || file.sync()) {
            Ok(()) => {
                state.syncs_done += 1;
                if state.failure.is_none() {
                    self.synced.store(covered.0, Release);
                }
                state.expected_members = members + state.members;
                state.patience = patience_after(began.elapsed());
            }
            // Linux may have dropped the dirty pages, so a second try would prove nothing.
            Err(error) => {
                state.failure = Some(error);
                self.synced.store(BROKEN, Release);
            }
        }
        self.sync_ended.notify_all();
    }

    /// How far the log is durable, unless it is broken.
    #[inline]
    pub fn synced(&self) -> Result<Position, Error> {
        let synced = self.synced.load(Acquire);
        if synced == BROKEN {
            self.state.lock().check()?;
        }
        Ok(Position(synced))
    }

    pub fn syncs(&self) -> u64 {
        self.state.lock().syncs_done
    }

    pub fn members(&self) -> usize {
        self.state.lock().members
    }

    /// Refuses all later work.
    pub fn break_with(&self, cause: io::Error) -> Error {
        let mut state = self.state.lock();
        let error = broken(state.failure.get_or_insert(cause));
        self.synced.store(BROKEN, Release);
        drop(state);
        self.sync_ended.notify_all();
        error
    }
}

impl State {
    fn check(&self) -> Result<(), Error> {
        self.failure.as_ref().map(broken).map_or(Ok(()), Err)
    }
}

fn broken(cause: &io::Error) -> Error {
    Error::Broken(io::Error::new(cause.kind(), cause.to_string()))
}

fn patience_after(sync_time: Duration) -> Option<Duration> {
    if cfg!(shuttle) {
        // No time passes in the model checker, where only a wait of zero can time out.
        return Some(Duration::ZERO);
    }
    Some(MAX_PATIENCE.min(sync_time / 2)).filter(|&patience| patience >= MIN_PATIENCE)
}
