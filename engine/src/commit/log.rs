//! The life of the log file: made for the first small commit, and removed at a clean close.

use pbtree_storage::Whereabouts;
use pbtree_sync::RwLockReadGuard;
use pbtree_wal::{self as wal, Log, Position};

use super::checkpoint::LogChoice;
use super::{Durability, HeaderNote, Journal, Ticket};
use crate::Result;

pub(super) struct OpenLog {
    pub id: u64,
    pub log: Log,
}

impl Journal {
    /// Appends a record. Until the guard is dropped, no checkpoint can take it to be in the tree.
    pub(super) fn append_to_log(
        &self,
        record: &[u8],
        durability: Durability,
        is_ordered: bool,
    ) -> Result<(
        RwLockReadGuard<'_, Option<OpenLog>>,
        Position,
        Option<Ticket<'_>>,
    )> {
        self.check_in_place(durability)?;
        loop {
            let guard = self.log.read();
            self.versions.check_writable()?;
            let mut ticket = None;
            let placed = || {
                self.commits_since_checkpoint.add_alone(1);
                self.logged_bytes.add_alone(record.len() as u64);
                ticket = is_ordered.then(|| self.order.ticket());
            };
            match guard.as_ref().map(|open| {
                open.log
                    .append_with(record, durability == Durability::Sync, placed)
            }) {
                Some(Ok(position)) => return Ok((guard, position, ticket)),
                Some(Err(wal::Error::Full)) => {
                    drop(guard);
                    self.checkpoint_if(|| self.log_fill() > 0.5)?;
                }
                Some(Err(wal::Error::Broken(cause))) => return Err(self.refuse_writes(cause)),
                Some(Err(error)) => return Err(error.into()),
                None => {
                    drop(guard);
                    self.start_log()?;
                }
            }
        }
    }

    /// Makes all logged commits durable.
    pub(super) fn sync_log(&self) -> Result<()> {
        if let Some(open) = &*self.log.read() {
            return open.log.sync().map_err(|error| self.refuse_writes(error));
        }
        // A log that is being closed, or that recovery has left, has no writer to sync it.
        self.checkpoint_if(|| HeaderNote::decode(self.versions.store().note()).log_id != 0)
    }

    pub(crate) fn has_log(&self) -> bool {
        self.log.read().is_some()
    }

    pub fn log_syncs(&self) -> u64 {
        self.log.read().as_ref().map_or(0, |open| open.log.syncs())
    }

    #[cfg(feature = "testing")]
    pub fn commits_awaiting_sync(&self) -> u64 {
        let log = self.log.read();
        log.as_ref()
            .map_or(0, |open| open.log.awaiting_sync() as u64)
    }

    /// The share of the log that is in use.
    pub(super) fn log_fill(&self) -> f64 {
        let fill = |open: &OpenLog| open.log.used_bytes() as f64 / open.log.capacity_bytes() as f64;
        self.log.read().as_ref().map_or(0.0, fill)
    }

    fn start_log(&self) -> Result<()> {
        let _one_at_a_time = self.checkpointing.lock();
        if self.has_log() {
            return Ok(());
        }
        if self.whereabouts() != Whereabouts::There {
            return Err(self.moved());
        }
        // Recovery may have found no room for its checkpoint, and then the old log is still needed.
        if HeaderNote::decode(self.versions.store().note()).log_id != 0 {
            self.write_checkpoint(&[], LogChoice::Current)?;
        }
        self.remove_spent_log()?;
        let (file, limits) = (self.versions.store().file(), self.versions.limits());
        let open = self.log_file.create(&**file, limits.log_bytes)?;
        self.write_checkpoint(&[], LogChoice::New(&open))?;
        *self.log.write() = Some(open);
        Ok(())
    }

    /// Takes a checkpoint that needs no log, and removes the log. A later commit starts a new one.
    pub(crate) fn close_log(&self) -> Result<()> {
        let _one_at_a_time = self.checkpointing.lock();
        drop(self.log.write().take());
        self.write_checkpoint(&[], LogChoice::Current)?;
        self.remove_spent_log()
    }

    fn remove_spent_log(&self) -> Result<()> {
        let store = self.versions.store();
        let spent_id = HeaderNote::decode(store.note()).spent_log_id;
        self.log_file.remove_spent(spent_id, &**store.file())
    }
}
