//! Committing a user transaction or a load, whose locks are held.
//!
//! A small commit is one record in the log. A large one has its records in runs already, and is
//! made durable by a checkpoint. Either way, readers see it only once it is safe.

mod checkpoint;
mod courtesy;
mod defer;
mod log;
mod log_file;
mod moves;
mod op;
mod order;
mod record;
mod recover;
mod room;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use pbtree_sync::{Mutex, MutexGuard, RwLock};

pub(crate) use checkpoint::HeaderNote;
use courtesy::Courtesy;
use log::OpenLog;
pub(crate) use log_file::LogFile;
use moves::LastLook;
use op::apply;
pub(crate) use op::{Churn, Op};
use order::{Order, Ticket};
use record::decode;
pub(crate) use record::encode;
pub(crate) use recover::decode_at;

use crate::partition::{Counter, Versions, WrittenRun};
use crate::testing::{Moment, Rig};
use crate::{Error, Result};

/// What a commit survives once it has returned. Loads always survive a power cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// A power cut.
    #[default]
    Sync,
    /// The death of the process. A power cut may undo the latest commits, each of them whole.
    Buffered,
}

/// How a commit was made safe.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Route {
    /// Logged, and put in the tree.
    Log,
    /// Logged, and kept among the recent records.
    Deferred,
    /// The same, by a commit that has checked for room, and should see to the upkeep.
    Reviewed,
    Checkpoint,
}

/// All that makes versions durable. Any thread may call it.
pub(crate) struct Journal {
    checkpointing: Mutex<()>,
    /// Shared by each commit from its append until it is published. So whoever has it alone knows
    /// that the newest version holds all of the log.
    log: RwLock<Option<OpenLog>>,
    log_file: LogFile,
    last_look: LastLook,
    courtesy: Courtesy,
    order: Order,
    /// This and `logged_bytes` grow while a record is placed in the log, which takes one at a time.
    commits_since_checkpoint: Counter,
    /// Between the last two checkpoints.
    commits_before_checkpoint: AtomicU64,
    checkpoints: Counter,
    stored_bytes: Counter,
    logged_bytes: Counter,
    versions: Arc<Versions>,
    rig: Rig,
}

impl Journal {
    pub fn new(versions: &Arc<Versions>, log_file: LogFile, rig: &Rig) -> Self {
        Self {
            checkpointing: Mutex::default(),
            log: RwLock::default(),
            log_file,
            last_look: LastLook::new(),
            courtesy: Courtesy::default(),
            order: Order::default(),
            commits_since_checkpoint: Counter::default(),
            commits_before_checkpoint: AtomicU64::new(0),
            checkpoints: Counter::default(),
            stored_bytes: Counter::default(),
            logged_bytes: Counter::default(),
            versions: Arc::clone(versions),
            rig: rig.clone(),
        }
    }

    #[inline]
    pub fn versions(&self) -> &Arc<Versions> {
        &self.versions
    }

    pub fn log_file(&self) -> &LogFile {
        &self.log_file
    }

    pub fn checkpoints(&self) -> u64 {
        self.checkpoints.get()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.get()
    }

    pub fn written_bytes(&self) -> u64 {
        self.logged_bytes.get() + self.versions.store().written_bytes()
    }

    /// No checkpoint runs while the guard lives.
    pub fn hold_checkpoints(&self) -> MutexGuard<'_, ()> {
        self.checkpointing.lock()
    }

    /// Commits through the log. `record` encodes `ops`.
    pub(crate) fn commit_logged(
        &self,
        ops: &[Op<'_>],
        record: &[u8],
        durability: Durability,
    ) -> Result<Route> {
        let is_ordered = Order::matters_to(ops, &self.versions);
        let append = |route| {
            self.append_to_log(record, durability, is_ordered)
                .map(|logged| (route, logged))
        };
        let (route, (log, position, ticket)) = match self.prepare_commit(ops).and_then(append) {
            // A checkpoint can do with pages that the file has already.
            Err(error) if error.is_lack_of_room() => {
                return self.commit_with_checkpoint(ops);
            }
            log => log?,
        };
        self.rig.reach(Moment::CommitLogged);
        ticket.iter().for_each(Ticket::wait);
        let applied = match route {
            Route::Log => self.put_in_tree(ops),
            _ => self.defer(ops, route),
        };
        drop(ticket);
        if let Err(error) = applied {
            // A follower may have applied it, and then it has to stand.
            if !log.as_ref().is_some_and(|it| it.log.withdraw(position)) {
                return Err(self.refuse_writes(error));
            }
            drop(log);
            return self.void_logged_commit().and(Err(error));
        }
        drop(log);
        if durability == Durability::Sync {
            self.courtesy.note_durable_commit();
        }
        self.stored_bytes
            .add(ops.iter().map(Op::stored_bytes).sum());
        Ok(route)
    }

    fn put_in_tree(&self, ops: &[Op<'_>]) -> Result<()> {
        let _latch = self
            .versions
            .latches()
            .exclusive(ops.iter().filter_map(Op::written_range));
        self.versions
            .change(|draft| apply(ops, draft, self.versions.limits()))
    }

    /// Commits by a checkpoint.
    pub fn commit_with_checkpoint(&self, ops: &[Op<'_>]) -> Result<Route> {
        // Other commits wait during a checkpoint like this one, so the bulk is synced before it.
        const BULK_BYTES: u64 = 4 << 20;
        self.check_in_place(Durability::Sync)?;
        if !ops.iter().all(Op::only_deletes) {
            self.ensure_headroom(ops)?;
        }
        let runs = || ops.iter().filter_map(Op::adopted_run);
        if runs().map(|run| run.bytes).sum::<u64>() >= BULK_BYTES {
            self.sync_pages()?;
        }
        for op in ops {
            if let Op::SetOptions(_, options) = op {
                self.versions.store().use_features(options.features());
            }
        }
        self.checkpoint_with(ops)?;
        runs().for_each(WrittenRun::mark_adopted);
        self.stored_bytes
            .add(ops.iter().map(Op::stored_bytes).sum());
        Ok(Route::Checkpoint)
    }

    /// A load of nothing makes the commits before it durable, as any load does.
    pub fn commit_empty_load(&self) -> Result<()> {
        self.check_in_place(Durability::Sync)?;
        self.checkpoint_if(|| self.log_fill() > 0.0)?;
        self.versions.check_writable()
    }

    /// Syncs the pages written so far, so that the next checkpoint has less to wait for.
    pub(crate) fn sync_pages(&self) -> Result<()> {
        let store = self.versions.store();
        self.courtesy.note_sync(store.written_bytes());
        store.sync().map_err(|error| self.refuse_writes(error))
    }

    /// The log holds a commit that the tree could not take. A checkpoint moves the start of replay
    /// past it. Failing that, only reopening can tell whether it happened.
    fn void_logged_commit(&self) -> Result<()> {
        self.checkpoint().map_err(|error| self.refuse_writes(error))
    }

    /// Gives up on the file, since nobody knows what a crash would leave of it.
    fn refuse_writes(&self, cause: impl std::fmt::Display) -> Error {
        tracing::error!(%cause, "the database refuses writes until it is reopened");
        self.versions.store().refuse_writes();
        Error::NeedsReopen
    }
}
