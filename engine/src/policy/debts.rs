//! When a checkpoint is due. Each kind of debt has two limits: at the first the background thread
//! is woken, and at the second those who add to it wait.

use pbtree_btree::CHUNK_PAGES;

/// Bounds the time that replay takes, which goes by the commit more than by the byte.
const COMMITS_PER_CHECKPOINT: u64 = 16 << 10;

/// Fewer are not worth a checkpoint.
const LEAST_DEAD_PAGES: u64 = CHUNK_PAGES as u64 / 2;

/// What a merge frees late, `compact` has to move, which is dear on the disk. In memory, large holes
/// matter more: their pages can be mapped as huge ones.
const ENOUGH_DEAD_PAGES_ON_DISK: u64 = 32 * CHUNK_PAGES as u64;

/// What has gathered since the last checkpoint.
pub(crate) struct Backlog {
    pub commits: u64,
    pub changed_pages: u64,
    /// Pages that only a checkpoint can free.
    pub dead_pages: u64,
    pub linked_pages: u64,
    pub is_on_disk: bool,
}

/// What a checkpoint would settle. Each is a share of its first limit.
pub(crate) struct Debts {
    /// Changed pages, and commits since the last checkpoint.
    commits: f64,
    /// Space that only a checkpoint can free. The limit is an eighth of the data, and on the disk
    /// 64 MiB or a sixty-fourth.
    space: f64,
    /// The second limit on space.
    most_space: f64,
}

impl Debts {
    pub fn of(backlog: &Backlog, most_changed_pages: u64) -> Self {
        // The old copy of a changed page costs no space while the new one is only in memory.
        let excused_pages = backlog.changed_pages.min(most_changed_pages / 2);
        let dead_pages = backlog.dead_pages.saturating_sub(excused_pages);
        let mut most_dead_pages = (backlog.linked_pages / 8).max(LEAST_DEAD_PAGES);
        if backlog.is_on_disk {
            most_dead_pages =
                most_dead_pages.min(ENOUGH_DEAD_PAGES_ON_DISK.max(backlog.linked_pages / 64));
        }
        Self {
            commits: (backlog.changed_pages as f64 / most_changed_pages as f64)
                .max(backlog.commits as f64 / COMMITS_PER_CHECKPOINT as f64),
            space: dead_pages as f64 / most_dead_pages as f64,
            // Two fifths of the data, and in a small file not much more than the first limit.
            most_space: (0.4 * backlog.linked_pages as f64 / most_dead_pages as f64)
                .clamp(1.5, 3.2),
        }
    }

    pub fn are_due(&self) -> bool {
        self.commits >= 1.0 || self.space >= 1.0
    }

    pub fn hold_up_commits(&self) -> bool {
        self.commits >= 2.0
    }

    pub fn hold_up_new_pages(&self) -> bool {
        self.hold_up_commits() || self.space >= self.most_space
    }
}
