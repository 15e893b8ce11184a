//! Reading within a transaction, and the locks that it takes.
//!
//! A range with two ends is locked at once. One that lacks an end is locked as it is read:
//!
//! ```text
//! records           c     f     k     p
//! first `next`   [--]                        look, lock up to what was found, and
//! second            [-----]                  look again if a commit came between
//! ```

use std::sync::Arc;

use pbtree_btree::KeyRange;
use pbtree_lock::Mode;

use super::Txn;
use crate::Result;
use crate::read::{self, Answer, Origin, View, Walk};
use crate::testing::ReadLock;

/// A lock costs many times what a record does, so a reader that goes on locks all of its range.
const STEPS_LOCKED_SINGLY: u32 = 256;

/// Deleted records are passed again and again only by those who read a range's first few.
const STEPS_WATCHED: u32 = 4;

/// What a cursor needs of its transaction, for its first steps.
#[derive(Clone)]
pub(crate) struct Reading {
    /// The cursor's range, unless that is locked.
    unlocked: Option<KeyRange>,
    /// The edition of the transaction's writes that the cursor sees, if it sees any.
    edition: Option<u64>,
    steps_left: u32,
}

impl Reading {
    pub fn is_over(&self) -> bool {
        self.steps_left == 0
    }
}

impl Txn {
    pub fn get<A: Answer>(&mut self, origin: &Origin, key: &[u8], mode: Mode) -> Result<Option<A>> {
        if mode != Mode::Shared || !self.engine().settings().rig.omits(ReadLock::Key) {
            let key = &key[..key.len().min(crate::MAX_KEY_BYTES + 1)];
            self.locks.key(origin.table.0, key, mode)?;
        }
        self.check_exists(origin)?;
        if !self.writes.contains_key(&origin.table) {
            return read::get(origin, None, &[], key);
        }
        match self.arrange_writes(origin, |writes| writes.find_pending(key))? {
            Some(pending) => Ok(pending),
            None => read::get(origin, None, &self.writes[&origin.table].layers(), key),
        }
    }

    /// Locks a range, gaps included, and gives its contents as this transaction sees them now.
    pub fn view(&mut self, origin: &Arc<Origin>, range: &KeyRange) -> Result<View> {
        self.lock_range(origin, range, Mode::Shared)?;
        self.unlocked_view(origin)
    }

    pub(super) fn unlocked_view(&mut self, origin: &Arc<Origin>) -> Result<View> {
        self.check_exists(origin)?;
        let mut layers = Vec::new();
        if self.writes.contains_key(&origin.table) {
            layers = self.arrange_writes(origin, |writes| writes.settled_layers())?;
        }
        Ok(View::new(origin, self.engine().versions().load(), layers))
    }

    /// The contents for a cursor. With a [`Reading`], it takes its steps through [`Self::read_on`].
    pub fn start_reading(
        &mut self,
        origin: &Arc<Origin>,
        range: &KeyRange,
    ) -> Result<(View, Option<Reading>)> {
        let is_open_ended = range.low.is_empty() || range.high.is_none();
        let (view, steps_left) = match is_open_ended {
            true => (self.unlocked_view(origin)?, STEPS_LOCKED_SINGLY),
            false => (self.view(origin, range)?, STEPS_WATCHED),
        };
        let edition = (!view.layers.is_empty()).then(|| self.edition(origin));
        let reading = (is_open_ended || edition.is_some()).then(|| Reading {
            unlocked: is_open_ended.then(|| range.clone()),
            edition,
            steps_left,
        });
        Ok((view, reading))
    }

    /// Advances a walk that stands at the start of `ahead`.
    pub fn read_on(
        &mut self,
        reading: &mut Reading,
        walk: &mut Walk,
        ahead: &KeyRange,
    ) -> Result<bool> {
        let has_moved = match &reading.unlocked {
            Some(_) if reading.steps_left > 1 => self.advance_locking(walk, ahead, Mode::Shared)?,
            Some(range) => {
                self.lock_range(&walk.view.origin, range, Mode::Shared)?;
                walk.catch_up(ahead);
                walk.advance()?
            }
            None => walk.advance()?,
        };
        reading.steps_left -= 1;
        if reading.edition == Some(self.edition(&walk.view.origin)) {
            self.erase_passed(walk, ahead, has_moved)?;
        }
        Ok(has_moved)
    }

    /// Advances a walk within `ahead`, and locks the record that it reaches and the way there.
    pub(super) fn advance_locking(
        &mut self,
        walk: &mut Walk,
        ahead: &KeyRange,
        mode: Mode,
    ) -> Result<bool> {
        let mut locked: Option<KeyRange> = None;
        loop {
            let has_moved = walk.advance()? && ahead.contains(walk.record().0);
            walk.note_end(ahead, has_moved);
            let seen = walk.way_through(ahead, has_moved);
            if locked.is_some_and(|locked| locked.intersection(&seen) == seen) {
                return Ok(has_moved);
            }
            self.lock_range(&walk.view.origin, &seen, mode)?;
            if !walk.catch_up(ahead) {
                return Ok(has_moved);
            }
            locked = Some(seen);
        }
    }

    pub(super) fn lock_range(
        &mut self,
        origin: &Origin,
        range: &KeyRange,
        mode: Mode,
    ) -> Result<()> {
        if mode == Mode::Shared && self.engine().settings().rig.omits(ReadLock::Range) {
            return Ok(());
        }
        let (low, high) = (&range.low, range.high.as_deref());
        Ok(self.locks.range(origin.table.0, low, high, mode)?)
    }
}
