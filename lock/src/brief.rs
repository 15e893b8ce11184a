//! The one lock of a transaction that has the database to itself, as most lone writes do.
//!
//! It is only noted. If anybody else comes while it is held, it gets an owner like any other. Its
//! holder asks for no second lock, so it never waits, and is in no deadlock.

use pbtree_sync::atomic::Ordering;

use super::request::Request;
use super::span::Span;
use super::state::State;
use super::thread_tag::{ThreadTag, this_thread};
use super::{LockManager, Mode, OwnerId};

/// An exclusive lock, released on drop.
pub struct BriefLock<'m>(&'m LockManager);

pub(super) enum Brief {
    Noted(Request, ThreadTag),
    Owned(OwnerId),
}

impl LockManager {
    /// Whether no transaction is open, as of a moment ago.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.owners.load(Ordering::Acquire) == 0
    }

    /// Locks a range, which is not empty, if no transaction is open.
    pub fn lock_briefly(
        &self,
        table: u64,
        low: &[u8],
        high: Option<&[u8]>,
    ) -> Option<BriefLock<'_>> {
        let request = Request::keys(table, Span::range(low, high)?, Mode::Exclusive);
        let mut state = self.state.lock();
        if state.owners.len() > 0 || state.brief.is_some() {
            return None;
        }
        state.brief = Some(Brief::Noted(request, this_thread()));
        self.owners.store(1, Ordering::Release);
        Some(BriefLock(self))
    }
}

impl State {
    /// Whoever is about to look at the owners calls this first, unless it is one of them.
    pub(super) fn admit_brief(&mut self) {
        self.brief = self.brief.take().map(|brief| match brief {
            Brief::Noted(request, thread) => {
                let (id, _) = self.owners.admit(None, thread);
                self.owners.get_mut(id).holdings.add(request);
                Brief::Owned(id)
            }
            owned => owned,
        });
    }
}

impl Drop for BriefLock<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if let Some(Brief::Owned(id)) = state.brief.take() {
            state.release(id);
        }
        self.0.owners.store(state.owners.len(), Ordering::Release);
    }
}
