//! Tables as partitions of the one tree.
//!
//! ```text
//!                     a       g       n       t      z
//! recent               #                 #                 only in memory
//! delta                          #  -                      "-" is anti-matter
//! run 2               ........################........     "#" is live
//! run 1               ........########................     "." is a ghost
//! final partition     ########        ################
//! merged through      |   2   |   0   |   1   |   2   |    the table of contents
//! ```
//!
//! A key's value is in the first partition from the top in which the key is live, unless that holds
//! an operand, which combines with what lies beneath. A run is live in a range until the table of
//! contents says that the range is merged through it. What the run still holds there are ghosts.

mod activity;
mod catalog;
mod codec;
mod combine;
mod copies;
mod draft;
mod ends;
mod filter;
mod fold;
mod gaps;
mod index;
mod layer;
mod merger;
mod options;
mod ranges;
mod recent;
mod toc;
mod versions;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pbtree_btree::{KeyRange, Prefix, Reserved, Tree};
use smallvec::SmallVec;

pub(crate) use activity::{Activity, Counter, Sweep};
pub(crate) use catalog::{CATALOG, Catalog, NO_OWNER};
pub(crate) use codec::{Decoder, Encode};
pub use combine::Combine;
pub(crate) use copies::Copies;
pub(crate) use draft::{Draft, Ids, TableDraft, WrittenSize};
pub(crate) use ends::{End, Held, Outlook};
pub(crate) use filter::{
    Allowance, Filtered, FilteredWriter, check_filter, filter_of, served_by, unlink_with_filter,
};
pub(crate) use fold::{Fold, check_joined, fold_onto};
pub(crate) use index::{Build, Definition, Link, Phase, RecentRanges};
pub(crate) use layer::Layer;
pub(crate) use merger::{ExtentChanges, Merger, Target};
pub(crate) use options::StoredOptions;
pub(crate) use ranges::RangeSet;
pub(crate) use recent::{Recent, weight_as_recent};
pub(crate) use toc::Segment;
pub(crate) use versions::Versions;

/// A partition's id is its prefix in the tree.
pub(crate) type PartitionId = Prefix;

/// Newest first.
pub(crate) type Partitions = SmallVec<[PartitionId; 16]>;

/// Names a table for life, through renames. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableId(pub u64);

/// A run's place in the commit order of its table. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunOrder(pub u64);

/// The whole database at one moment. It never changes while anyone can see it.
#[derive(Clone)]
pub(crate) struct Version {
    pub tree: Tree,
    pub catalog: Catalog,
}

impl Version {
    /// A table's count of [contents](TableState::contents), if it has the table.
    #[inline]
    pub fn contents_of(&self, table: TableId) -> Option<u64> {
        self.catalog.table(table).map(|it| it.contents)
    }
}

/// One table at one moment.
#[derive(Clone)]
pub(crate) struct TableState {
    pub id: TableId,
    pub name: Arc<str>,
    /// Changes with every commit that writes the table, and with no merge.
    pub contents: u64,
    pub final_partition: PartitionId,
    /// The partition that holds the table of contents.
    pub toc: PartitionId,
    pub delta: PartitionId,
    pub delta_records: u64,
    /// An estimate, which errs on the high side.
    pub delta_bytes: u64,
    pub recent: Option<Recent>,
    /// Those with live records, oldest first.
    pub runs: Arc<Vec<Run>>,
    pub newest_run: RunOrder,
    pub options: StoredOptions,
    pub label: Option<Arc<str>>,
    /// Only an index has one. It is then no table to the user, and `name` is the index's.
    pub link: Option<Arc<Link>>,
    pub indexes: Vec<TableId>,
    /// Shared by all versions of the table.
    pub activity: Arc<Activity>,
}

#[derive(Clone)]
pub(crate) struct Run {
    pub partition: PartitionId,
    pub order: RunOrder,
    pub live_records: u64,
    /// The mean size of a record.
    pub record_bytes: u64,
    pub bounds: KeyRange,
    pub directory: Arc<filter::Directory>,
    /// Whether it has grown out of small commits since the database was opened.
    pub is_grown: bool,
}

impl Run {
    pub fn live_bytes(&self) -> u64 {
        self.live_records.saturating_mul(self.record_bytes)
    }
}

/// What a table needs to know to adopt a partition.
pub(crate) struct WrittenRun {
    pub partition: PartitionId,
    pub bounds: KeyRange,
    pub records: u64,
    pub bytes: u64,
    pub large_value_bytes: u64,
    /// Whether it holds anti-matter or operands, which the final partition must not.
    pub needs_merge: bool,
    /// The writer keeps the extents that the records refer to until the run is adopted.
    pub extents: Reserved,
    /// Set once a table lists it, so that its writer leaves it in the tree.
    pub is_adopted: AtomicBool,
}

impl WrittenRun {
    pub fn mark_adopted(&self) {
        self.is_adopted.store(true, Relaxed);
    }
}

impl TableState {
    #[inline]
    pub fn is_merged(&self) -> bool {
        self.runs.is_empty() && self.delta_records == 0
    }

    pub fn unmerged_records(&self) -> u64 {
        (self.live_run_records()).saturating_add(self.delta_records + self.recent_records())
    }

    pub fn live_run_records(&self) -> u64 {
        (self.runs.iter().map(|run| run.live_records)).fold(0, u64::saturating_add)
    }

    pub fn live_run_bytes(&self) -> u64 {
        (self.runs.iter().map(Run::live_bytes)).fold(0, u64::saturating_add)
    }

    /// The runs that may hold live records in a segment, newest first.
    pub fn live_runs<'a>(&'a self, segment: &'a Segment) -> impl Iterator<Item = &'a Run> {
        let newer = self
            .runs
            .iter()
            .rev()
            .take_while(|run| run.order > segment.merged_through);
        newer.filter(|run| run.bounds.overlaps(&segment.range))
    }

    /// The partitions that a merge of a segment takes records from: the delta and the live runs.
    pub fn unmerged_partitions(&self, segment: &Segment) -> Partitions {
        let delta = (self.delta_records > 0).then_some(self.delta);
        delta
            .into_iter()
            .chain(self.live_runs(segment).map(|run| run.partition))
            .collect()
    }

    /// Every partition that may hold live records in a segment.
    pub fn live_partitions(&self, segment: &Segment) -> Partitions {
        let mut partitions = self.unmerged_partitions(segment);
        partitions.push(self.final_partition);
        partitions
    }

    /// Every partition that the table has.
    pub fn partitions(&self) -> impl Iterator<Item = PartitionId> {
        let runs = self.runs.iter().map(|run| run.partition);
        [self.final_partition, self.toc, self.delta]
            .into_iter()
            .chain(runs)
    }
}
