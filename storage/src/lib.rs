//! The one way in which pbtree reaches files. Internal: nothing here is a stable interface.
//!
//! [`Disk`] is the operating system's file system, mapped or unmapped. [`SimulatedDisk`] lives in
//! memory, and can crash and fail. [`Overlay`] lets recovery run on a file that must not change.

mod address_space;
mod blocks;
mod bypass;
#[cfg(target_os = "linux")]
mod cache;
mod claim;
mod disk;
mod draft;
mod fork;
mod locks;
mod names;
mod overlay;
mod permissions;
mod simulated;
mod system;
mod words;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

pub use address_space::{room_for_buffers, room_for_maps};
pub use bypass::Bypass;
pub use claim::with_claim_on;
pub use disk::Disk;
pub use fork::{Process, delaying_forks, random_number};
pub use overlay::Overlay;
pub use permissions::Permissions;
pub use simulated::{Operation, SimulatedDisk};
pub use system::{Map, WriteMap};
pub use words::{Word, Words};

/// What a caller may do with a file, and so which lock it holds while the file is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Shares the file with other readers.
    Read,
    /// Has the file to itself, but for followers.
    Write,
    /// Reads beside anyone, and holds no lock. Only a [pin](Sharing::pin) keeps bytes from changing.
    Follow,
}

/// Where an open file is, seen from one of its former names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// The name is still its own, or the system will not say.
    There,
    /// It has been renamed.
    Elsewhere,
    /// It has been removed or replaced, and vanishes when it is closed.
    Nameless,
}

/// A file system. Any thread may call it.
pub trait Storage: Send + Sync {
    /// Opens and locks a file. A conflicting lock gives [`io::ErrorKind::WouldBlock`] at once.
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;

    /// Starts an empty file, locked for writing, that gets the name `path` only when published.
    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>>;

    /// As [`draft`](Self::draft), for a file that is open to the same users as `model`.
    fn draft_like(&self, path: &Path, _model: &dyn File) -> io::Result<Box<dyn Draft>> {
        self.draft(path)
    }

    /// Removes a name. A crash may bring it back until its directory is synced.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Gives a file another name, or fails with [`io::ErrorKind::AlreadyExists`].
    fn rename(&self, _from: &Path, _to: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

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

    /// Has the file system set blocks aside for `bytes`, which hold nothing of value yet.
    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        write_zeros(self, bytes)
    }

    /// Announces a write past the end. It may lengthen the file that far.
    fn expect_growth(&self, _bytes: Range<u64>) {}

    /// Makes the length and every completed write durable.
    fn sync(&self) -> io::Result<()>;

    /// Starts reading bytes into the system's cache, and does not wait for them.
    fn fetch(&self, _bytes: std::ops::Range<u64>) {}

    /// As [`fetch`](Self::fetch), for an aligned piece of 2 MiB.
    fn fetch_huge(&self, bytes: std::ops::Range<u64>) {
        self.fetch(bytes);
    }

    /// A way to read past the system's cache, if there is one and few others use it.
    fn bypass(&self) -> Option<Bypass> {
        None
    }

    /// Whether a byte can be read without waiting for the disk. It can, for all that some systems tell.
    fn is_cached(&self, _offset: u64) -> bool {
        true
    }

    /// Maps `len` bytes, which may reach past the end of the file, if this back end maps files.
    fn map(&self, _len: usize) -> io::Result<Option<Map>> {
        Ok(None)
    }

    /// As [`map`](Self::map), for writing, if that is safe here.
    fn map_for_writing(&self, _len: usize) -> Option<WriteMap> {
        None
    }

    /// Whether `path` still names this file.
    fn whereabouts(&self, _path: &Path) -> Whereabouts {
        Whereabouts::There
    }

    /// The file beneath, if this is an [`Overlay`].
    fn base(&self) -> Option<&dyn File> {
        None
    }

    /// Who may use it, if it is a real file.
    fn permissions(&self) -> io::Result<Option<Permissions>> {
        Ok(None)
    }

    /// The locks that followers need, if the platform and the file system have them.
    fn sharing(&self) -> Option<&dyn Sharing> {
        None
    }
}

fn write_zeros(file: &(impl File + ?Sized), bytes: Range<u64>) -> io::Result<()> {
    const PIECE_BYTES: u64 = 1 << 20;
    let zeros = vec![0; bytes.end.saturating_sub(bytes.start).min(PIECE_BYTES) as usize];
    let write = |at: u64| file.write_at(&zeros[..(bytes.end - at).min(PIECE_BYTES) as usize], at);
    bytes
        .clone()
        .step_by(PIECE_BYTES as usize)
        .try_for_each(write)
}

/// The numbers that can be [marks](Sharing).
pub const MARKS: Range<u64> = 0..1 << 60;

/// A mark that lasts until it is dropped, here and in every child that has inherited it.
pub type Pin = Box<dyn Send + Sync>;

/// How the processes that have a file open tell each other things, without writing a byte.
///
/// A *mark* is a number that all of them can see. Several may make the same one, none waits, and
/// the marks of a process end with it.
pub trait Sharing: Send + Sync {
    /// Lets followers pin a draft. A file that was opened by its name admits them already.
    fn admit_followers(&self) -> io::Result<()>;

    /// Whether anyone has the file open with [`Access::Write`].
    fn has_writer(&self) -> io::Result<bool>;

    /// Makes a mark, which ends with this handle at the latest.
    fn mark(&self, mark: u64) -> io::Result<()>;

    /// Ends a mark of this handle's.
    fn unmark(&self, mark: u64) -> io::Result<()>;

    /// The marks that others have made, in order. One that lasts throughout the call is among them.
    /// This handle's own may be too.
    fn marks(&self, among: Range<u64>) -> io::Result<Vec<u64>>;

    /// Makes a mark, and shuts out writers that know nothing of marks. If one has the file, it
    /// fails with [`io::ErrorKind::WouldBlock`].
    fn pin(&self, mark: u64) -> io::Result<Pin>;
}
