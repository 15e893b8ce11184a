//! The operating system's file system.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use crate::draft::Origin;
use crate::locks::LockedFile;
use crate::names::Identity;
use crate::{Access, Draft, File, Map, Permissions, Sharing, Storage, Whereabouts};

/// Real files. Writes are always positioned writes; the variants differ in how they read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    /// Offers a map of the file, where the platform [can](Self::CAN_MAP).
    Mapped,
    /// Reads with system calls, so an I/O error is an error and not a signal.
    Unmapped,
}

impl Disk {
    /// Whether a map is sure to see later positioned writes. Windows does not promise it, and
    /// OpenBSD keeps maps and writes in separate caches.
    pub const CAN_MAP: bool = cfg!(all(unix, not(target_os = "openbsd")));

    fn lock(self, file: fs::File, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(DiskFile {
            #[cfg(target_os = "linux")]
            huge_reads: Default::default(),
            #[cfg(target_os = "linux")]
            bypasses: Arc::default(),
            identity: Identity::of(&file)?,
            locked: LockedFile::new(file, path, access)?,
            mapped: self == Self::Mapped && Self::CAN_MAP,
        }))
    }

    fn start_draft(self, path: &Path, model: Option<Permissions>) -> io::Result<Box<dyn Draft>> {
        let (file, origin) = Origin::create(directory_of(path), model.as_ref())?;
        Ok(Box::new(DiskDraft {
            file: self.lock(file, origin.path().unwrap_or(path), Access::Write)?,
            origin,
            target: path.to_owned(),
        }))
    }
}

impl Storage for Disk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        // Checked first, because opening a named pipe would wait for its other end.
        if !fs::metadata(path)?.is_file() {
            let cause = "it is not a regular file";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let writable = access == Access::Write;
        let file = fs::File::options().read(true).write(writable).open(path)?;
        let file = self.lock(file, path, access)?;
        if let Some(sharing) = file.sharing().filter(|_| writable) {
            sharing.admit_followers()?;
        }
        Ok(file)
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>> {
        self.start_draft(path, None)
    }

    fn draft_like(&self, path: &Path, model: &dyn File) -> io::Result<Box<dyn Draft>> {
        self.start_draft(path, model.permissions()?)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut name = tempfile::TempPath::try_from_path(from)?;
        name.disable_cleanup(true);
        Ok(name.persist_noclobber(to)?)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        use io::ErrorKind::{InvalidInput, Unsupported};

        if !cfg!(unix) {
            return Ok(());
        }
        match fs::File::open(directory_of(path))?.sync_all() {
            // The file system has no such call for directories, so there is no more to be done.
            Err(cause) if matches!(cause.kind(), InvalidInput | Unsupported) => Ok(()),
            outcome => outcome,
        }
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }
}

fn directory_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

struct DiskDraft {
    file: Arc<dyn File>,
    origin: Origin,
    target: PathBuf,
}

impl Draft for DiskDraft {
    fn file(&self) -> Arc<dyn File> {
        Arc::clone(&self.file)
    }

    fn publish(self: Box<Self>) -> io::Result<()> {
        self.origin.publish(&self.target)
    }
}

struct DiskFile {
    locked: LockedFile,
    identity: Identity,
    mapped: bool,
    #[cfg(target_os = "linux")]
    huge_reads: crate::cache::HugeReads,
    #[cfg(target_os = "linux")]
    bypasses: Arc<()>,
}

impl DiskFile {
    /// The file, unless the caller is a forked child.
    fn for_change(&self) -> io::Result<&fs::File> {
        match self.locked.process.is_current() {
            true => Ok(&self.locked.file),
            false => Err(io::Error::other("the file belongs to the parent process")),
        }
    }
}

impl File for DiskFile {
    #[cfg(unix)]
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(&self.locked.file, buffer, offset)
    }

    #[cfg(unix)]
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(self.for_change()?, bytes, offset)
    }

    #[cfg(windows)]
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        use std::os::windows::fs::FileExt;
        let mut done = 0;
        while done < buffer.len() {
            match self
                .locked
                .file
                .seek_read(&mut buffer[done..], offset + done as u64)?
            {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => done += read,
            }
        }
        Ok(())
    }

    #[cfg(windows)]
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        use std::os::windows::fs::FileExt;
        let mut done = 0;
        while done < bytes.len() {
            match self
                .for_change()?
                .seek_write(&bytes[done..], offset + done as u64)?
            {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => done += written,
            }
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.locked.file.metadata()?.len())
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.for_change()?.set_len(size_bytes)
    }

    /// Unlike zeros, this leaves nothing in the cache to break up the huge pages of later writes.
    #[cfg(target_os = "linux")]
    fn allocate(&self, bytes: std::ops::Range<u64>) -> io::Result<()> {
        use rustix::{fs::FallocateFlags, io::Errno};
        let (file, len) = (self.for_change()?, bytes.end - bytes.start);
        match rustix::fs::fallocate(file, FallocateFlags::empty(), bytes.start, len) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INTR) => crate::write_zeros(self, bytes),
            outcome => Ok(outcome?),
        }
    }

    /// Ext4 would reserve each 4 KiB by itself, which takes nearly as long as copying them.
    #[cfg(target_os = "linux")]
    fn expect_growth(&self, bytes: std::ops::Range<u64>) {
        use crate::system::{EXT4, kind_of_file_system};
        /// A shorter write gains less than the calls cost.
        const LEAST_BYTES: u64 = 256 << 10;
        let (flags, len) = (rustix::fs::FallocateFlags::empty(), bytes.end - bytes.start);
        if len >= LEAST_BYTES
            && let Ok(file) = self.for_change()
            && kind_of_file_system(file) == Some(EXT4)
        {
            // The write meets any error.
            let _ = rustix::fs::fallocate(file, flags, bytes.start, len);
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.for_change()?.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn fetch(&self, bytes: std::ops::Range<u64>) {
        crate::cache::fetch(&self.locked.file, bytes);
    }

    #[cfg(target_os = "linux")]
    fn fetch_huge(&self, bytes: std::ops::Range<u64>) {
        let may_start = self.mapped && self.locked.process.is_current();
        if !may_start
            || self
                .huge_reads
                .start(&self.locked.file, bytes.clone())
                .is_none()
        {
            self.fetch(bytes);
        }
    }

    #[cfg(target_os = "linux")]
    fn bypass(&self) -> Option<crate::Bypass> {
        use std::os::unix::fs::OpenOptionsExt;
        /// Each has buffers of up to 16 MiB.
        const MOST_AT_ONCE: usize = 2;
        let ticket = Some(Arc::clone(&self.bypasses))
            .filter(|it| Arc::strong_count(it) <= MOST_AT_ONCE + 1)?;
        let path = crate::names::descriptor_path(&self.locked.file);
        let file = fs::File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(path)
            .ok()?;
        Some(crate::Bypass::new(file, ticket))
    }

    #[cfg(target_os = "linux")]
    fn is_cached(&self, offset: u64) -> bool {
        crate::cache::is_cached(&self.locked.file, offset)
    }

    fn map_for_writing(&self, len: usize) -> Option<crate::WriteMap> {
        crate::WriteMap::new(self.for_change().ok().filter(|_| self.mapped)?, len)
    }

    fn map(&self, len: usize) -> io::Result<Option<Map>> {
        self.mapped
            .then(|| Map::new(&self.locked.file, len))
            .transpose()
    }

    fn whereabouts(&self, path: &Path) -> Whereabouts {
        self.identity.whereabouts(&self.locked.file, path)
    }

    fn permissions(&self) -> io::Result<Option<Permissions>> {
        Permissions::of(&self.locked.file).map(Some)
    }

    fn sharing(&self) -> Option<&dyn Sharing> {
        (self.locked.has_byte_locks).then_some(&self.locked)
    }
}
