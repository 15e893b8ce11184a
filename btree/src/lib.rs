//! One copy-on-write B-tree in one file. Internal to pbtree: nothing here is a stable interface.
//!
//! A key has two parts, a numeric [`Prefix`] and bytes. A leaf holds keys of one prefix, and only
//! its parent says which, so a prefix costs nothing per record and can change without a rewrite.
//!
//! ```text
//!                    root, in memory since the last checkpoint
//!                  /                                   \
//!        (7,"a") (7,"m") (8,"c")                  (8,"t") (9,"b")      branches
//!          |        |       |                        |       |
//!        a..k     m..z    c..r                     t..y    b..x        leaves
//! ```
//!
//! Every link counts the records below it, so each record has a *rank*, its position in the whole
//! tree. Cursors move by rank, and edits name the leaves that they replace by rank.
//!
//! A [`Tree`] never changes. An [`Edit`] derives the next one, the [`Store`] commits it, and a
//! [`Checkpoint`] makes it the tree that the file opens to.

mod branch;
mod checkpoint;
mod cursor;
mod descent;
mod edit;
mod error;
mod extent;
mod features;
mod fetch;
mod follow;
mod header;
mod headroom;
mod inspect;
mod key;
mod latch;
mod leaf;
mod memtable;
mod node;
mod page;
mod pager;
mod publish;
mod read_ahead;
mod residency;
mod search;
#[cfg(all(test, shuttle))]
mod shuttle_tests;
mod space;
mod store;
mod tree;
mod verify;
mod writer;

pub use checkpoint::{Checkpoint, WrittenAhead};
pub use cursor::Cursor;
pub use edit::{Change, Edit};
pub use error::{Error, Result};
pub use extent::Extent;
pub use features::Features;
pub use follow::{Followed, Watch};
pub use header::{FORMAT_VERSION, Note};
pub use inspect::{Hole, PageBody, PageDetails, Rescue, Sizes, Stop, Wreck};
pub use key::{
    Direction, Key, KeyRange, MAX_KEY_BYTES, Prefix, common_prefix_len, compare_after, copy_field,
    head, head_after,
};
pub use latch::{ExclusiveLatch, Latches, SharedLatch};
pub use leaf::{Columns, Kind, Owner, Packing, Value, fits_inline, needs_extent};
pub use memtable::Memtable;
pub use page::{PAGE_BYTES, PageId};
pub use publish::Published;
pub use search::prefetch;
pub use space::{Reserved, Usage};
pub use store::Store;
pub use tree::Tree;
pub use verify::{Audit, Damage, Rules, Verdict};
pub use writer::{CHUNK_PAGES, LeafWriter, Leaves};
