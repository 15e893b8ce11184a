//! The lock manager: strict two-phase locks on the contents of tables. Internal to pbtree: nothing
//! here is a stable interface.
//!
//! ```text
//!                 transaction 1           transaction 2
//! database        intends Exclusive       intends Shared
//! table 7         intends Exclusive       intends Shared
//! ranges, keys    Exclusive "cat"         Shared "d".."k"     no overlap: both go on
//!                 Exclusive "fox"?                            in the range: waits for 2
//! ```
//!
//! A range covers its gaps, so "fox" conflicts whether or not such a record exists. A key is the
//! narrowest range and a table is the widest. Intentions spare most requests a look at either.
//!
//! A transaction with many locks escalates in two ways. It takes the table on loan, which
//! saves time and is called in when another transaction needs a part (`loan`). Past a bound on
//! memory it joins neighbouring locks into ranges, which it keeps (`summary`).
//!
//! A request costs the same however many wait, since it looks at lines of waiters (`line`) and at
//! few owners (`roster`). A transaction that is retried learns from its deadlocks (`attempts`).
//! A lone write in an idle database takes a short cut (`brief`).
//!
//! Mutex order: the manager's state, then one loan or lesson. No caller holds a latch while it asks for a
//! lock.

mod attempts;
mod brief;
mod deadlock;
mod escalation;
mod holdings;
mod line;
mod loan;
mod locks;
mod manager;
mod mode;
mod queue;
mod request;
mod roster;
mod span;
mod state;
mod summary;
mod thread_tag;
mod turnstile;

#[cfg(all(test, shuttle))]
mod shuttle_tests;
#[cfg(all(test, not(shuttle)))]
mod tests;

pub use attempts::{Attempts, History};
pub use brief::BriefLock;
pub use locks::Locks;
pub use manager::LockManager;
pub use mode::Mode;

/// Counts a comparison of two locks, for the tests of how costs grow.
#[inline(always)]
fn note_comparison() {
    #[cfg(all(test, not(shuttle)))]
    tests::COMPARISONS.set(tests::COMPARISONS.get() + 1);
}

/// Names one attempt at a transaction. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OwnerId {
    serial: u64,
    /// Its place in the roster.
    slot: usize,
}

impl OwnerId {
    const FIRST: OwnerId = OwnerId { serial: 0, slot: 0 };
}

/// When a transaction first began. A deadlock's victim is the one that began last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Age(u64);

/// Why a request failed. The locks granted before it are still held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockError {
    /// The transaction is the youngest in a cycle of waits. The others go on once it ends.
    Deadlock,
    /// The wait outlasted the manager's timeout.
    Timeout,
    /// The wait leads to another transaction that only this same thread can finish.
    OwnTransaction,
}

/// What the lock manager has done since it was made, and what it is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LockCounters {
    /// Requests that had to sleep.
    pub waits: u64,
    /// Victims chosen.
    pub deadlocks: u64,
    /// Waits that outlasted the timeout.
    pub timeouts: u64,
    /// Tables lent, and sets of locks joined into ranges.
    pub escalations: u64,
    /// Loans called in.
    pub de_escalations: u64,
    /// Transactions that sleep now.
    pub waiting_now: u64,
    /// Transactions that are open now.
    pub owners_now: u64,
}
