//! What can go wrong, and what each failure leaves behind.

use std::io;

/// A failure of the log. After all but [`Broken`](Self::Broken), a refused record is never
/// replayed and the log goes on working.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The ring has no room until [`Log::release`](crate::Log::release).
    #[error("the log is full; make a checkpoint and try again")]
    Full,

    /// The record is longer than [`Log::max_record_bytes`](crate::Log::max_record_bytes).
    #[error("the record is larger than a quarter of the log; commit it with a checkpoint")]
    TooLarge,

    /// A read or a write failed.
    #[error("cannot use the log file: {0}")]
    Io(#[from] io::Error),

    /// A sync failed, or a failed write could not be taken back. The record may or may not be
    /// replayed, and all later ones are refused.
    #[error("the log may have lost writes ({0}); reopen the database")]
    Broken(io::Error),

    /// Bytes that were durable have changed.
    #[error("the log is damaged at byte {offset}: {reason}; restore the database from a backup")]
    Corrupt {
        /// Where, in the file, the damaged header or record starts.
        offset: u64,
        /// What is wrong there.
        reason: &'static str,
    },

    /// A later release wrote the log.
    #[error("the log has format version {0}, which is newer than this program; use a newer pbtree")]
    NewerFormat(u32),

    /// The file is a log, but has another id.
    #[error("the log belongs to another database; put this database's own log in its place")]
    Foreign,
}
