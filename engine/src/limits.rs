//! The limits on what users store, and those that the engine sets itself from the memory budget.

use std::sync::LazyLock;

use pbtree_btree::PAGE_BYTES;

/// The longest key.
pub const MAX_KEY_BYTES: usize = 2048;

/// The longest value: 1 GiB.
pub const MAX_VALUE_BYTES: usize = 1 << 30;

/// The longest table name, in UTF-8.
pub const MAX_TABLE_NAME_BYTES: usize = 255;

/// The longest label of a table, in UTF-8.
pub const MAX_LABEL_BYTES: usize = 1024;

/// An index entry keeps this much of its index key, before the record's key.
pub(crate) const INDEXED_BYTES: usize = 1024;

/// How the memory budget is spent, and the sizes that follow from it.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The buffers in which loaders and transactions gather and sort records.
    pub buffer_bytes: usize,
    /// Pages of an unmapped file.
    pub cache_bytes: usize,
    /// The directories of filters.
    pub directory_bytes: usize,
    /// Changed pages that start a checkpoint. At twice as many, commits wait for it.
    pub changed_pages: u64,
    /// A delta of this size becomes a run. A scattered batch may rewrite all of it.
    pub delta_bytes: u64,
    /// The pages that a merge of runs with each other writes before it puts them in the tree.
    pub piece_pages: usize,
    /// Whether a commit must change as few pages as it can: none but those of a small delta.
    pub is_frugal: bool,
    /// Recent records of this weight settle. They take a few times as much memory, and more would
    /// crowd the processor's cache.
    pub recent_bytes: u64,
    pub log_bytes: u64,
    /// A larger transaction commits as a load does.
    pub logged_bytes: usize,
    /// Threads that sort and write one buffer.
    pub sort_threads: usize,
    pub cores: usize,
}

impl Limits {
    const LEAST_BUDGET_BYTES: usize = 64 << 10;
    /// What a sorting thread needs beside the buffers, with room to spare.
    const BUDGET_PER_THREAD_BYTES: usize = 16 << 20;

    /// The largest batch. A writer has two, and the space to sort one. Offsets in it have 32 bits.
    pub fn batch_bytes(&self) -> usize {
        (self.buffer_bytes / 3).min(1 << 30)
    }

    pub fn new(budget_bytes: usize, is_mapped: bool) -> Self {
        // Under `ulimit`, the map and each thread's stack and heap take much more than they use.
        let most_bytes = pbtree_storage::room_for_buffers().map_or(usize::MAX, |room| room / 8);
        let budget_bytes = budget_bytes.min(most_bytes).max(Self::LEAST_BUDGET_BYTES);
        let cache_bytes = if is_mapped { 0 } else { budget_bytes / 4 };
        let changed_bytes = (budget_bytes / 16).clamp(8 * PAGE_BYTES, 64 << 20);
        let log_bytes = (budget_bytes / 8)
            .clamp(64 << 10, 32 << 20)
            .next_multiple_of(PAGE_BYTES);
        // Asking reads several files on Linux, which takes longer than the rest of opening.
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        Self {
            buffer_bytes: budget_bytes - budget_bytes / 8 - cache_bytes,
            directory_bytes: budget_bytes / 8,
            cache_bytes,
            changed_pages: (changed_bytes / PAGE_BYTES) as u64,
            delta_bytes: (budget_bytes / 16).min(1 << 20) as u64,
            piece_pages: 4 * changed_bytes / PAGE_BYTES,
            is_frugal: false,
            recent_bytes: (budget_bytes / 128).min(128 << 10) as u64,
            log_bytes: log_bytes as u64,
            logged_bytes: log_bytes / 8,
            cores: *CORES,
            sort_threads: (*CORES)
                .min(budget_bytes / Self::BUDGET_PER_THREAD_BYTES)
                .max(1),
        }
    }
}
