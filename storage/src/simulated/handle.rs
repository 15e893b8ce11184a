//! The storage traits, as the simulated disk implements them.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::volume::{FileId, Volume};
use super::{Operation, SimulatedDisk};
use crate::blocks::end_of;
use crate::{Access, Draft, File, Pin, Sharing, Storage, Whereabouts};

fn injected(operation: Operation) -> io::Error {
    io::Error::other(format!("simulated failure of {operation:?}"))
}

impl SimulatedDisk {
    /// Begins an operation that has no effect when it fails.
    fn attempt(&self, operation: Operation) -> io::Result<()> {
        self.begin(operation)
            .map_or(Ok(()), |_| Err(injected(operation)))
    }

    fn handle(&self, volume: &mut Volume, id: FileId, access: Access) -> io::Result<Arc<Handle>> {
        volume.lock(id, access)?;
        let (disk, marks) = (self.clone(), Mutex::default());
        Ok(Arc::new(Handle {
            disk,
            id,
            access,
            marks,
        }))
    }
}

impl Storage for SimulatedDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.attempt(Operation::Open)?;
        let mut volume = self.0.volume.write();
        let id = volume.find(path)?;
        Ok(self.handle(&mut volume, id, access)?)
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn Draft>> {
        self.attempt(Operation::Draft)?;
        let mut volume = self.0.volume.write();
        let id = volume.create();
        Ok(Box::new(SimulatedDraft {
            handle: self.handle(&mut volume, id, Access::Write)?,
            target: path.to_owned(),
        }))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.attempt(Operation::Remove)?;
        let mut volume = self.0.volume.write();
        volume.find(path)?;
        volume.name(path, None);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.attempt(Operation::Publish)?;
        let mut volume = self.0.volume.write();
        if volume.find(to).is_ok() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        volume.rename(from, to)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.attempt(Operation::SyncDirectory)?;
        self.0.volume.write().sync_directory(path);
        Ok(())
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.0.volume.read().find(path).map(|_| path.to_owned())
    }
}

struct SimulatedDraft {
    handle: Arc<Handle>,
    target: PathBuf,
}

impl Draft for SimulatedDraft {
    fn file(&self) -> Arc<dyn File> {
        self.handle.clone()
    }

    fn publish(self: Box<Self>) -> io::Result<()> {
        self.handle.disk.attempt(Operation::Publish)?;
        let mut volume = self.handle.disk.0.volume.write();
        if volume.find(&self.target).is_ok() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        volume.name(&self.target, Some(self.handle.id));
        Ok(())
    }
}

struct Handle {
    disk: SimulatedDisk,
    id: FileId,
    access: Access,
    marks: Mutex<Vec<u64>>,
}

impl Handle {
    fn check_writable(&self) -> io::Result<()> {
        match self.access {
            Access::Write => Ok(()),
            Access::Read | Access::Follow => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    /// The length at which this file fills the disk.
    fn max_size(&self, volume: &Volume) -> u64 {
        let Some(capacity_bytes) = self.disk.0.controls.lock().capacity_bytes else {
            return u64::MAX;
        };
        volume.inode(self.id).cached().size() + capacity_bytes.saturating_sub(volume.used_bytes())
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if let Some(mut rng) = self.disk.begin(Operation::Read) {
            rng.fill(buffer);
            return Err(injected(Operation::Read));
        }
        let volume = self.disk.0.volume.read();
        volume.inode(self.id).cached().read(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        end_of(offset, bytes.len())?;
        let fault = self.disk.begin(Operation::Write);
        let mut volume = self.disk.0.volume.write();
        let room_bytes = self.max_size(&volume).saturating_sub(offset);
        let fits = room_bytes.min(bytes.len() as u64) as usize;
        let (written, outcome) = match fault {
            Some(mut rng) => {
                let written = [0, rng.usize(..=fits), fits][rng.usize(..3)];
                (written, Err(injected(Operation::Write)))
            }
            None if fits < bytes.len() => (fits, Err(io::ErrorKind::StorageFull.into())),
            None => (fits, Ok(())),
        };
        volume.inode_mut(self.id).write(&bytes[..written], offset);
        outcome
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.volume.read().inode(self.id).cached().size())
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.check_writable()?;
        end_of(size_bytes, 0)?;
        self.disk.attempt(Operation::Resize)?;
        let mut volume = self.disk.0.volume.write();
        if size_bytes > self.max_size(&volume) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        volume.inode_mut(self.id).resize(size_bytes);
        Ok(())
    }

    /// Like a real disk, it lengthens the file for some writes and not for others.
    fn expect_growth(&self, bytes: Range<u64>) {
        let mut volume = self.disk.0.volume.write();
        let end = bytes.end.min(self.max_size(&volume));
        let file = volume.inode_mut(self.id);
        let is_chosen = bytes.end.count_ones() % 2 == 1 && self.check_writable().is_ok();
        if is_chosen && end > file.cached().size() {
            file.resize(end);
        }
    }

    fn sync(&self) -> io::Result<()> {
        let fault = self.disk.begin(Operation::Sync);
        let mut volume = self.disk.0.volume.write();
        let inode = volume.inode_mut(self.id);
        if let Some(mut rng) = fault {
            inode.fail_sync(&mut rng);
            return Err(injected(Operation::Sync));
        }
        inode.sync();
        Ok(())
    }

    fn whereabouts(&self, path: &Path) -> Whereabouts {
        let volume = self.disk.0.volume.read();
        match volume.find(path) {
            Ok(id) if id == self.id => Whereabouts::There,
            _ if volume.has_name(self.id) => Whereabouts::Elsewhere,
            _ => Whereabouts::Nameless,
        }
    }

    fn sharing(&self) -> Option<&dyn Sharing> {
        Some(self)
    }
}

impl Sharing for Handle {
    fn admit_followers(&self) -> io::Result<()> {
        Ok(())
    }

    fn has_writer(&self) -> io::Result<bool> {
        Ok(self.disk.0.volume.read().is_locked(self.id, Access::Write))
    }

    fn mark(&self, mark: u64) -> io::Result<()> {
        let mut own = self.marks.lock();
        if !own.contains(&mark) {
            own.push(mark);
            self.disk.0.volume.write().mark(self.id, mark);
        }
        Ok(())
    }

    fn unmark(&self, mark: u64) -> io::Result<()> {
        for mark in self.marks.lock().extract_if(.., |own| *own == mark) {
            self.disk.0.volume.write().unmark(self.id, mark);
        }
        Ok(())
    }

    fn marks(&self, among: Range<u64>) -> io::Result<Vec<u64>> {
        let marks = self.disk.0.volume.read().marks(self.id).into_iter();
        Ok(marks.filter(|mark| among.contains(mark)).collect())
    }

    fn pin(&self, mark: u64) -> io::Result<Pin> {
        let pin = (self.disk).handle(&mut self.disk.0.volume.write(), self.id, Access::Follow)?;
        pin.mark(mark)?;
        Ok(Box::new(pin))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut volume = self.disk.0.volume.write();
        for mark in self.marks.get_mut() {
            volume.unmark(self.id, *mark);
        }
        volume.unlock(self.id, self.access);
    }
}
