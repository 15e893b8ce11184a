//! All that decides when and how much to merge, and when to checkpoint. It works on plain numbers,
//! and touches no file.

mod account;
mod costs;
mod debts;
pub(crate) mod deferral;
pub(crate) mod filters;
mod garbage;
mod placement;
mod sightings;
#[cfg(test)]
mod simulation;
mod steps;
pub(crate) mod tiers;

pub(crate) use account::{Account, MOST_SHORT_QUERY_PAGES, Pace, SHORT_QUERY_RECORDS};
pub(crate) use costs::{Costs, Effort};
pub(crate) use debts::{Backlog, Debts};
pub(crate) use garbage::{Census, Chore, LEAST_TIDIED_PAGES, Standard, Tally};
pub(crate) use placement::{Placement, is_delta_full, most_changed_leaves};
pub(crate) use sightings::Sightings;
pub(crate) use steps::{EAGER_PAUSE, is_sparse, optimize_parts, sweep_pages};

/// When queries merge runs into the final partition. No answer depends on the choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MergePolicy {
    /// Only [`Table::optimize`](crate::Table::optimize) merges, or else `compact` and a full disk.
    Off,
    /// Each query merges the range that it reads, rounded up to whole pages.
    Lazy,
    /// As `Lazy`, while a background thread merges the rest.
    Eager,
    /// Queries count the extra work that runs cost them, and spend about as much on merging
    /// where they read, and a range that is read a third time is merged at once.
    /// They back off when they meet writers or each other. A short query leaves a
    /// large step to a background thread. A table in which a third of the bytes are dead is
    /// merged in the background, even if nobody reads it.
    #[default]
    Dynamic,
}
