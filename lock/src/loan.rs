//! Escalation to a whole table, in a form that can be undone.
//!
//! While others hold few conflicting locks in a table, the manager lends out all the rest of it.
//! The borrower grants itself locks and only notes them down, without the manager's mutex. When
//! another transaction asks for any part, the manager calls the loan in, and the borrower is left
//! with the locks that it noted. So a loan never makes anyone wait.

use pbtree_sync::Mutex;

use super::mode::{Mode, Modes};
use super::span::{Span, overlap_span};

/// A transaction asks for a loan each time it has asked the manager for so many locks on a table.
pub(super) const REQUESTS_PER_LOAN: u64 = 64;

/// A table is not lent while others hold more conflicting locks in it than this.
pub(super) const MAX_HOLES: usize = 64;

/// How much a borrower notes, over all tables, before the manager collects the notes.
pub(super) const NOTES_BYTES: usize = 256 << 10;

/// So many ascending locks in a row are a sweep. Random keys all but never make one.
const SWEEP_LOCKS: usize = 64;

/// Shared by the borrower and the manager.
pub(super) struct Loan {
    pub(super) modes: Modes,
    /// What others held when the loan was made, which is not part of it. Sorted and disjoint.
    pub(super) holes: Vec<Span>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    locks: Vec<(Mode, Span)>,
    is_over: bool,
    ascending_locks: usize,
}

impl Loan {
    pub(super) fn new(modes: Modes, holes: Vec<Span>) -> Loan {
        let notes = Mutex::new(Notes::default());
        Loan {
            modes,
            holes,
            notes,
        }
    }

    /// Takes a lock no stronger than the loan, and returns the memory that this took. With
    /// `join_sweeps`, a sweep is noted as one range. Hands the span back if it is not on loan.
    pub(super) fn note(&self, span: Span, mode: Mode, join_sweeps: bool) -> Result<usize, Span> {
        debug_assert!(self.modes.include(mode));
        let notes = &mut *self.notes.lock();
        if notes.is_over || overlap_span(&self.holes, &span.low, &span.high) {
            return Err(span);
        }
        // A consumer's next lock starts where its last ended, at either end of the table.
        let mut latest = notes.locks.iter_mut().rev().take(2);
        if let Some((_, near)) = latest.find(|it| it.0 == mode && it.1.adjoins(&span)) {
            let old_bytes = near.memory_bytes();
            near.join(span);
            notes.ascending_locks = 0;
            return Ok(near.memory_bytes().saturating_sub(old_bytes));
        }
        match notes.locks.last_mut() {
            Some((last_mode, last))
                if join_sweeps
                    && *last_mode == mode
                    && last.high <= span.low
                    && !overlap_span(&self.holes, &last.high, &span.low) =>
            {
                if notes.ascending_locks == SWEEP_LOCKS {
                    last.high = span.high;
                    return Ok(0);
                }
                notes.ascending_locks += 1;
            }
            _ => notes.ascending_locks = 0,
        }
        let memory_bytes = span.memory_bytes();
        notes.locks.push((mode, span));
        Ok(memory_bytes)
    }

    /// Makes every later [`Loan::note`] fail.
    pub(super) fn end(&self) {
        self.notes.lock().is_over = true;
    }

    #[cfg(test)]
    pub(super) fn count_notes(&self) -> usize {
        self.notes.lock().locks.len()
    }

    /// The locks noted since the last call.
    pub(super) fn take_notes(&self) -> Vec<(Mode, Span)> {
        std::mem::take(&mut self.notes.lock().locks)
    }
}
