//! Adaptive merging: changes of structure that never change contents.
//!
//! `policy` decides when a query merges, `plan` how far, and `step` does it.

mod consolidate;
mod errands;
mod optimize;
mod overwrites;
mod plan;
mod policy;
mod step;

pub(crate) use consolidate::MOST_RUNS;
pub(crate) use errands::Errands;
pub(crate) use policy::{Pace, adapt, pay_for_lookups, pay_for_records, pay_for_searches};
pub(crate) use step::{Outcome, Request};

use crate::stats::Counters;

/// What is going on in one table. It is not stored.
#[derive(Default)]
pub(crate) struct Activity {
    pub counters: Counters,
    pub indexing: crate::index::Indexing,
    /// The newest run when the table was last sampled for dead records.
    sampled_run: std::sync::atomic::AtomicU64,
    account: policy::Account,
}
