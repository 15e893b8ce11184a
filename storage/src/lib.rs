//! The one way in which pbtree reaches files. Internal: nothing here is a stable interface.
//!
//! [`Disk`] is the operating system's file system, mapped or unmapped. [`SimulatedDisk`] lives in
//! memory, and can crash and fail. [`Overlay`] lets recovery run on a file that must not change.

mod blocks;
mod disk;
mod draft;
mod overlay;
mod simulated;
mod system;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use disk::Disk;
pub use overlay::Overlay;
pub use simulated::{Operation, SimulatedDisk};
pub use system::Map;

/// What a caller may do with a file, and so which lock it holds while the file is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Shares the file with other readers.
    Read,
    /// Has the file to itself.
    Write,
}

/// A file system. Any thread may call it.
pub trait Storage: Send + Sync {
    /// Opens and locks a file. A conflicting lock gives [`io::ErrorKind::WouldBlock`] at once.
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;

    /// Starts an empty file, locked for writing, that gets the name `path` only when published.
    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>>;

    /// As [`draft`](Self::draft), for a file that is open to the same users as the file `model`.
    fn draft_like(&self, path: &Path, _model: &Path) -> io::Result<Box<dyn Draft>> {
        self.draft(path)
    }

    /// Removes a name. A crash may bring it back until its directory is synced.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Makes durable the names in the directory that holds `path`.
    fn sync_directory(&self, path: &Path) -> io::Result<()>;

    /// The name of an existing file with links resolved, so that all who open it agree on what
    /// stands beside it.
    fn resolve(&self, path: &Path) -> io::Result<std::path::PathBuf> {
        Ok(path.to_owned())
    }
}

/// A new file that has no name yet. Dropping it leaves nothing behind.
pub trait Draft: Send {
    /// The file, which stays usable after it is published.
    fn file(&self) -> Arc<dyn File>;

    /// Gives the file its name, or fails with [`io::ErrorKind::AlreadyExists`]. The name is
    /// durable only once its directory is synced.
    fn publish(self: Box<Self>) -> io::Result<()>;
}

/// An open file. Any thread may call it. Dropping it releases its lock.
pub trait File: Send + Sync {
    /// Fills `buffer`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes all of `bytes`, growing the file if need be. A failure may leave a part written.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Cuts the file, or extends it with zeros.
    fn resize(&self, size_bytes: u64) -> io::Result<()>;

    /// Makes the length and every completed write durable.
    fn sync(&self) -> io::Result<()>;

    /// Maps `len` bytes, which may reach past the end of the file, if this back end maps files.
    fn map(&self, _len: usize) -> io::Result<Option<Map>> {
        Ok(None)
    }
}
