//! Turning unsorted records into sorted runs, for loaders and for large transactions.
//!
//! ```text
//! caller    fill A | fill B        | fill A        |
//! workers          | sort, write A | sort, write B | sort, write A
//! disk                     | A             | B             | A      | commit
//! ```
//!
//! Each run goes into the tree as soon as it is written, as a *private* partition that no table
//! lists. A commit only has to list it. After a crash, opening unlinks whatever no table lists.

mod arena;
mod batch;
mod budget;
mod deal;
mod job;
mod private;
mod sort;
mod spiller;
mod sync_ahead;

pub(crate) use batch::Batch;
pub(crate) use budget::Budget;
pub(crate) use private::PrivateRun;
pub(crate) use spiller::Spiller;
