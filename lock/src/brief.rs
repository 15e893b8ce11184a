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

/// What the manager knows of the brief lock. Its buffers serve one after another.
#[derive(Default)]
pub(super) struct Brief {
    holder: Option<Holder>,
    table: u64,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
}

enum Holder {
    Noted(ThreadTag),
    Admitted(OwnerId),
}

impl LockManager {
    /// Whether no transaction is open, as of a moment ago.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.owners.load(Ordering::Acquire) == 0
    }

    /// Locks a range, if no transaction is open.
    pub fn lock_briefly(
        &self,
        table: u64,
        low: &[u8],
        high: Option<&[u8]>,
    ) -> Option<BriefLock<'_>> {
        let mut state = self.state.lock();
        if state.owners.len() > 0 || state.brief.holder.is_some() {
            return None;
        }
        let brief = &mut state.brief;
        (brief.holder, brief.table) = (Some(Holder::Noted(this_thread())), table);
        low.clone_into(&mut brief.low);
        match high {
            Some(high) => high.clone_into(brief.high.get_or_insert_default()),
            None => brief.high = None,
        }
        self.owners.store(1, Ordering::Release);
        Some(BriefLock(self))
    }
}

impl State {
    /// Whoever is about to look at the owners calls this first, unless it is one of them.
    pub(super) fn admit_brief(&mut self) {
        let brief = &mut self.brief;
        if let Some(Holder::Noted(thread)) = brief.holder {
            let (id, _) = self.owners.admit(None, thread);
            if let Some(span) = Span::range(&brief.low, brief.high.as_deref()) {
                let request = Request::keys(brief.table, span, Mode::Exclusive);
                self.owners.get_mut(id).holdings.add(request);
            }
            brief.holder = Some(Holder::Admitted(id));
        }
    }
}

impl Drop for BriefLock<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if let Some(Holder::Admitted(id)) = state.brief.holder.take() {
            state.release(id);
        }
        self.0.owners.store(state.owners.len(), Ordering::Release);
    }
}
