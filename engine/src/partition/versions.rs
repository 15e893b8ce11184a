//! The newest version, and the right to publish the next.

use std::sync::Arc;

use pbtree_btree::{Checkpoint, Latches, Note, Published, Store, Tree, WrittenAhead};
use pbtree_storage::Process;
use pbtree_sync::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};

use super::{
    Allowance, Catalog, Combine, Draft, Ids, PartitionId, TableId, TableState, Version,
    unlink_with_filter,
};
use crate::limits::Limits;
use crate::{Error, Result};

/// The file and its versions. Any thread may call it.
pub(crate) struct Versions {
    latches: Latches,
    /// Held alone by a commit that keeps the commit mutex through its syncs. A merge step tries to
    /// share it, and gives up rather than make its query wait for the disk.
    syncing_commit: RwLock<()>,
    /// The commit mutex, which guards the right to publish.
    committing: Mutex<Committing>,
    store: Store,
    published: Published<Version>,
    ids: Ids,
    limits: Limits,
    directories: Allowance,
    read_only: bool,
    process: Process,
}

struct Committing {
    /// As the tree stores it.
    stored_catalog: Catalog,
    /// The version before the newest, if both have one tree. The next small commit uses it again.
    spare: Option<Arc<Version>>,
}

impl Versions {
    pub fn new(store: Store, version: Version, ids: Ids, limits: Limits, read_only: bool) -> Self {
        Self {
            latches: Latches::default(),
            syncing_commit: RwLock::default(),
            committing: Mutex::new(Committing {
                stored_catalog: version.catalog.clone(),
                spare: None,
            }),
            store,
            published: Published::new(Arc::new(version)),
            ids,
            directories: Allowance::new(limits.directory_bytes),
            limits,
            read_only,
            process: Process::current(),
        }
    }

    /// Lends the newest version to a short `look`.
    #[inline]
    pub fn peek<T>(&self, look: impl FnOnce(&Version) -> T) -> T {
        self.published.peek(look)
    }

    /// The newest version, for as long as the caller likes.
    #[inline]
    pub fn load(&self) -> Arc<Version> {
        self.published.load()
    }

    /// A table's rule for combining, if the newest version has the table and that has one.
    pub fn rule_of(&self, table: TableId) -> Option<Combine> {
        self.peek(|version| version.catalog.table(table)?.options.combine)
    }

    /// Lets go of the versions that nobody reads, and so of their pages.
    pub fn reclaim(&self) {
        self.published.reclaim();
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }

    #[inline]
    pub fn latches(&self) -> &Latches {
        &self.latches
    }

    #[inline]
    pub fn ids(&self) -> &Ids {
        &self.ids
    }

    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    #[inline]
    pub fn directories(&self) -> &Allowance {
        &self.directories
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.read_only {
            Err(Error::ReadOnly)
        } else {
            self.check_process()?;
            Ok(self.store.check_unbroken()?)
        }
    }

    /// Whether the caller is a forked child of the process that opened the file.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// A writer's child must not even read: its parent goes on reusing pages.
    #[inline]
    pub fn check_process(&self) -> Result<()> {
        match self.is_inherited() && !self.read_only {
            true => Err(Error::Forked),
            false => Ok(()),
        }
    }

    /// Makes a version that was derived elsewhere the newest. Only a follower may call it.
    pub fn show(&self, version: Arc<Version>) {
        if !self.peek(|newest| std::ptr::eq(newest, &*version)) {
            self.published.publish(version);
        }
    }

    /// Makes sure that the file has room for a checkpoint of `tree`, with `more_pages` changed.
    #[inline]
    pub fn ensure_checkpoint_fits(
        &self,
        tree: &Tree,
        more_pages: u64,
        keeps_spare: bool,
    ) -> Result<()> {
        /// A leaf of the catalog, its branch and the page map. Many changed tables take more leaves.
        const PAGES_OF_ANY_CHECKPOINT: u64 = 3;
        let to_settle = |table: &Arc<TableState>| table.pages_to_settle(table.recent_weight());
        let promised_pages: u64 = self.peek(|it| it.catalog.unsettled().map(to_settle).sum());
        let changed_pages = tree.changed_pages() + promised_pages + more_pages;
        let pages = changed_pages + changed_pages / 64 + PAGES_OF_ANY_CHECKPOINT;
        Ok(self.store.ensure_headroom(pages, keeps_spare)?)
    }

    /// Before data is added: the same for the newest version, beside the spare pages.
    #[inline]
    pub fn ensure_headroom(&self, more_pages: u64) -> Result<()> {
        self.peek(|newest| self.ensure_checkpoint_fits(&newest.tree, more_pages, true))
    }

    /// Derives the next version from the newest, and publishes it. On an error nothing changes.
    pub fn change<T>(&self, change: impl FnOnce(&mut Draft<'_>) -> Result<T>) -> Result<T> {
        self.check_process()?;
        let turn = self.take_turn();
        self.store.check_unbroken()?;
        let mut draft = turn.draft();
        let outcome = change(&mut draft)?;
        let (tree, catalog) = (self.store.commit(draft.edit), draft.catalog);
        turn.publish(Version { tree, catalog });
        Ok(outcome)
    }

    /// As [`change`](Self::change), for a change that leaves the tree as it is, and may decline.
    #[inline]
    pub fn change_catalog(
        &self,
        change: impl FnOnce(&mut Catalog) -> Result<bool>,
    ) -> Result<bool> {
        let mut committing = self.committing.lock();
        self.store.check_unbroken()?;
        let mut next = (committing.spare.take()).unwrap_or_else(|| self.load());
        let catalog = &mut Arc::make_mut(&mut next).catalog;
        self.peek(|newest| catalog.catch_up(&newest.catalog));
        let is_changed = change(catalog)?;
        if is_changed {
            committing.spare = self.published.publish(next);
        }
        Ok(is_changed)
    }

    /// As [`change`](Self::change), unless that would mean waiting for the disk and the caller may not.
    pub fn change_unless_syncing<T>(
        &self,
        may_wait: bool,
        change: impl FnOnce(&mut Draft<'_>) -> Result<T>,
    ) -> Option<Result<T>> {
        let _no_sync_ahead = match may_wait {
            true => None,
            false => Some(self.syncing_commit.try_read()?),
        };
        Some(self.change(change))
    }

    /// Unlinks a partition that no table lists.
    pub fn discard_partition(&self, partition: PartitionId) -> Result<()> {
        self.change(|draft| unlink_with_filter(&mut draft.edit, partition))
    }

    pub fn take_turn(&self) -> Turn<'_> {
        Turn {
            committing: self.committing.lock(),
            _syncing: None,
            versions: self,
        }
    }

    /// A turn that will last through syncs.
    pub fn take_long_turn(&self) -> Turn<'_> {
        let syncing = Some(self.syncing_commit.write());
        Turn {
            committing: self.committing.lock(),
            _syncing: syncing,
            versions: self,
        }
    }
}

/// The right to publish. While it lives, the newest version stays the newest.
pub(crate) struct Turn<'a> {
    committing: MutexGuard<'a, Committing>,
    _syncing: Option<RwLockWriteGuard<'a, ()>>,
    versions: &'a Versions,
}

impl<'a> Turn<'a> {
    pub fn draft(&self) -> Draft<'a> {
        self.versions
            .peek(|newest| Draft::new(newest, &self.versions.ids))
    }

    /// Writes all of a draft to the file, catalog included. The version is yet to be published.
    pub fn begin_checkpoint(
        &mut self,
        mut draft: Draft<'_>,
        written: WrittenAhead,
        note: Note,
    ) -> Result<(Version, Checkpoint<'a>)> {
        draft
            .catalog
            .write(&self.committing.stored_catalog, &mut draft.edit)?;
        let (tree, checkpoint) = self
            .versions
            .store
            .begin_checkpoint(draft.edit, written, note)?;
        let catalog = draft.catalog;
        self.committing.stored_catalog = catalog.clone();
        Ok((Version { tree, catalog }, checkpoint))
    }

    pub fn publish(mut self, version: Version) {
        self.committing.spare = None;
        self.versions.published.publish(Arc::new(version));
    }
}
