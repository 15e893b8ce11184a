//! The operating system's file system.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use crate::draft::Origin;
use crate::{Access, Draft, File, Map, Storage};

/// Real files. Writes are always positioned writes; the variants differ in how they read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    /// Offers a map of the file, except on Windows, where a map need not see positioned writes.
    Mapped,
    /// Reads with system calls, so an I/O error is an error and not a signal.
    Unmapped,
}

impl Disk {
    fn lock(self, file: fs::File, access: Access) -> io::Result<Arc<dyn File>> {
        match access {
            Access::Read => file.try_lock_shared()?,
            Access::Write => file.try_lock()?,
        }
        let mapped = self == Self::Mapped && cfg!(unix);
        Ok(Arc::new(DiskFile { file, mapped }))
    }

    fn start_draft(self, path: &Path, model: Option<fs::Metadata>) -> io::Result<Box<dyn Draft>> {
        let (file, origin) = Origin::create(directory_of(path), model.as_ref())?;
        Ok(Box::new(DiskDraft {
            file: self.lock(file, Access::Write)?,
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
        self.lock(file, access)
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>> {
        self.start_draft(path, None)
    }

    fn draft_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn Draft>> {
        // The model may have been moved while it was open.
        self.start_draft(path, fs::metadata(model).ok())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        if cfg!(unix) {
            fs::File::open(directory_of(path))?.sync_all()?;
        }
        Ok(())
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
    file: fs::File,
    mapped: bool,
}

impl File for DiskFile {
    #[cfg(unix)]
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(&self.file, buffer, offset)
    }

    #[cfg(unix)]
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(&self.file, bytes, offset)
    }

    #[cfg(windows)]
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        use std::os::windows::fs::FileExt;
        let mut done = 0;
        while done < buffer.len() {
            match self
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
            match self.file.seek_write(&bytes[done..], offset + done as u64)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => done += written,
            }
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.file.set_len(size_bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn map(&self, len: usize) -> io::Result<Option<Map>> {
        self.mapped.then(|| Map::new(&self.file, len)).transpose()
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        // Closing is not enough: a map, or a child between fork and exec, would keep the lock.
        let _ = self.file.unlock();
    }
}
