//! Ways in for this repository's tests, behind the feature `testing`. Not a stable interface.

use std::fmt;
use std::sync::Arc;

use pbtree_storage::Storage;

/// A point at which a test can hold a thread, to force an interleaving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Moment {
    /// A merge step holds its latch, and has read nothing yet.
    StepLatched,
    /// A merge step has filled an output page.
    StepFilledPage,
    /// A merge step has written its output, and is about to commit.
    StepAboutToCommit,
    /// A commit is in the log, and not yet in the tree.
    CommitLogged,
}

/// A kind of shared lock, which a test can leave out to show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadLock {
    /// That of `get`.
    Key,
    /// That of `range`, `scan`, `prefix` and `count`.
    Range,
}

/// What a test puts in place of the real thing.
#[derive(Clone, Default)]
pub(crate) struct Rig {
    pub storage: Option<Arc<dyn Storage>>,
    pub hook: Option<Arc<dyn Fn(Moment) + Send + Sync>>,
    /// Does all work on the caller's thread, so that a run repeats exactly.
    pub single_threaded: bool,
    omitted_lock: Option<ReadLock>,
}

impl Rig {
    #[inline]
    pub fn omits(&self, lock: ReadLock) -> bool {
        cfg!(feature = "testing") && self.omitted_lock == Some(lock)
    }

    #[inline]
    pub fn reach(&self, moment: Moment) {
        if let Some(hook) = &self.hook {
            hook(moment);
        }
    }
}

impl fmt::Debug for Rig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Rig").finish_non_exhaustive()
    }
}

#[cfg(feature = "testing")]
#[doc(hidden)]
impl crate::Options {
    /// Uses `storage` in place of the real disk.
    pub fn storage(mut self, storage: impl Storage + 'static) -> Self {
        self.rig.storage = Some(Arc::new(storage));
        self
    }

    /// Calls `hook` at each [`Moment`], on the thread that reaches it.
    pub fn hook(mut self, hook: impl Fn(Moment) + Send + Sync + 'static) -> Self {
        self.rig.hook = Some(Arc::new(hook));
        self
    }

    /// Breaks serializability on purpose.
    pub fn without_lock(mut self, lock: ReadLock) -> Self {
        self.rig.omitted_lock = Some(lock);
        self
    }

    /// Starts no thread.
    pub fn single_threaded(mut self) -> Self {
        self.rig.single_threaded = true;
        self
    }
}

#[cfg(feature = "testing")]
#[doc(hidden)]
impl crate::Database {
    /// How many commits wait for the log's next sync to begin.
    pub fn commits_awaiting_sync(&self) -> u64 {
        let log = self.engine().log.read();
        log.as_ref()
            .map_or(0, |open| open.log.awaiting_sync() as u64)
    }

    /// Whether a writer waits for a merge step's latch.
    pub fn has_latch_waiter(&self) -> bool {
        self.engine().latches.has_waiter()
    }
}
