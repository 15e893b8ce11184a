//! The system calls that need `unsafe`.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::{fs, io};

use memmap2::{Mmap, MmapOptions, MmapRaw};

pub(crate) use byte_locks::{find_lock, has_byte_locks, lock_bytes};
pub(crate) use processes::{close, descriptor, watch_forks};

/// A read-only map of a file, which sees later positioned writes.
///
/// It may reach past the end of the file, to leave room for growth. Its user must not read there,
/// which would kill the process, nor write bytes that it has borrowed.
pub struct Map(Mmap);

impl Map {
    pub(crate) fn new(file: &fs::File, len: usize) -> io::Result<Self> {
        // SAFETY: The file has at most one writer, which neither rewrites nor cuts off a page that
        // a reader or a pin can reach. The part past the end of the file is
        // never touched: the pager checks a page number against the file's length before its first
        // read, and again after the file is cut. A program that ignores the lock can break all
        // this, as with any mapped file; the unmapped back end exists for that case.
        unsafe { MmapOptions::new().len(len).map(file) }.map(Self)
    }

    /// A map in which one fault reads all of `bytes`, and no more.
    #[cfg(target_os = "linux")]
    pub(crate) fn for_huge_read(file: &fs::File, bytes: &std::ops::Range<u64>) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options
            .offset(bytes.start)
            .len((bytes.end - bytes.start) as usize);
        // SAFETY: Nobody borrows its bytes.
        let map = unsafe { options.map(file) }?;
        map.advise(memmap2::Advice::HugePage)?;
        map.advise(memmap2::Advice::Random)?;
        Ok(Self(map))
    }

    /// Past the end of the file this fails, where a touch would raise a signal.
    #[cfg(target_os = "linux")]
    pub(crate) fn fault_in(&self) {
        let _ = self.0.advise_range(memmap2::Advice::PopulateRead, 0, 1);
        // An older kernel has read one small page at most.
        let _ = self.0.advise(memmap2::Advice::WillNeed);
    }

    /// The eight bytes at a multiple of eight within the file, which another process may be writing.
    #[inline]
    pub(crate) fn word(&self, offset: u64) -> Option<[u8; 8]> {
        let offset = usize::try_from(offset).ok()?;
        // On other targets an atomic load of this size may need a page that it can write.
        let can_load = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
        if !can_load || !offset.is_multiple_of(8) || offset >= self.0.len() / 8 * 8 {
            return None;
        }
        // SAFETY: The word is aligned and lies within the map. A relaxed load never writes.
        let word = unsafe { AtomicU64::from_ptr(self.0.as_ptr().add(offset).cast_mut().cast()) };
        let word = word.load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        Some(word.to_ne_bytes())
    }
}

impl AsRef<[u8]> for Map {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// File systems, by their numbers in `statfs(2)`.
#[cfg(target_os = "linux")]
pub(crate) const EXT4: u32 = 0xEF53;
#[cfg(target_os = "linux")]
const TMPFS: u32 = 0x0102_1994;

#[cfg(target_os = "linux")]
pub(crate) fn kind_of_file_system(file: &fs::File) -> Option<u32> {
    Some(rustix::fs::fstatfs(file).ok()?.f_type as u32)
}

/// A map through which a file is written with no system call. It is never read.
pub struct WriteMap(MmapRaw);

impl WriteMap {
    /// There is none unless the file system overwrites in place. Elsewhere a full disk would be
    /// reported by a signal.
    #[cfg(target_os = "linux")]
    pub(crate) fn new(file: &fs::File, len: usize) -> Option<Self> {
        // XFS shares blocks with copies.
        kind_of_file_system(file).filter(|kind| [EXT4, TMPFS].contains(kind))?;
        MmapOptions::new().len(len).map_raw(file).ok().map(Self)
    }

    #[cfg(not(target_os = "linux"))]
    pub(crate) fn new(_: &fs::File, _: usize) -> Option<Self> {
        None
    }

    /// Takes the faults of writing to these bytes in one call, which costs less than one by one.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub fn prepare(&self, bytes: std::ops::Range<u64>) {
        #[cfg(target_os = "linux")]
        if bytes.start < bytes.end && bytes.end <= self.0.len() as u64 {
            let (offset, len) = (bytes.start as usize, (bytes.end - bytes.start) as usize);
            let _ = (self.0).advise_range(memmap2::Advice::PopulateWrite, offset, len);
        }
    }

    /// Writes over bytes that have been written before, and so lie within the file and have their
    /// place on the disk. Whoever sees the first eight sees the others too. Returns whether it did.
    #[inline]
    pub fn overwrite(&mut self, bytes: &[u8], offset: u64) -> bool {
        let fits =
            |at: &usize| at.is_multiple_of(8) && at.saturating_add(bytes.len()) <= self.0.len();
        let Some((at, (first, rest))) = usize::try_from(offset)
            .ok()
            .filter(fits)
            .zip(bytes.split_first_chunk())
        else {
            return false;
        };
        // SAFETY: The bytes lie within the map, the word is aligned, and no reference to them exists
        // in this map. Other processes only copy them out, and trust nothing but a checksum.
        unsafe {
            let start = self.0.as_mut_ptr().add(at);
            start
                .add(8)
                .copy_from_nonoverlapping(rest.as_ptr(), rest.len());
            AtomicU64::from_ptr(start.cast()).store(u64::from_ne_bytes(*first), Ordering::Release);
        }
        true
    }
}

/// What `ulimit` can ration.
pub(crate) enum Limit {
    AddressSpace,
    Data,
}

/// The limit that this process is under, if any.
#[cfg(target_os = "linux")]
pub(crate) fn limit_bytes(limit: Limit) -> Option<usize> {
    let resource = match limit {
        Limit::AddressSpace => libc::RLIMIT_AS,
        Limit::Data => libc::RLIMIT_DATA,
    };
    let mut found = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: The call writes only to `found`.
    unsafe { libc::getrlimit(resource, &raw mut found) };
    usize::try_from(found.rlim_cur)
        .ok()
        .filter(|_| found.rlim_cur != libc::RLIM_INFINITY)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn limit_bytes(_: Limit) -> Option<usize> {
    None
}

/// A lock on a range of bytes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ByteLock {
    None,
    Shared,
    Exclusive,
}

/// The "open file description locks" of `fcntl(2)`.
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod byte_locks {
    use std::ops::Range;
    use std::os::fd::AsRawFd;
    use std::{fs, io};

    use super::ByteLock;

    /// Whether the file has such locks, apart from `flock`'s, and one cache for all who open it.
    pub fn has_byte_locks(file: &fs::File) -> bool {
        /// NFS, three kinds of SMB, FUSE, 9P and Ceph, by their numbers in `statfs(2)`.
        const REMOTE: [u32; 7] = [
            0x6969, 0x517B, 0xFF534D42, 0xFE534D42, 0x65735546, 0x01021997, 0x00C36400,
        ];
        rustix::fs::fstatfs(file).is_ok_and(|it| !REMOTE.contains(&(it.f_type as u32)))
            && find_lock(file, 0..1).is_ok()
    }

    /// Never waits.
    pub fn lock_bytes(file: &fs::File, bytes: Range<u64>, lock: ByteLock) -> io::Result<()> {
        call(file, libc::F_OFD_SETLK, bytes, lock).map(drop)
    }

    /// One of the locks that other open file descriptions have on any of the bytes.
    pub fn find_lock(
        file: &fs::File,
        bytes: Range<u64>,
    ) -> io::Result<Option<(Range<u64>, ByteLock)>> {
        let found = call(file, libc::F_OFD_GETLK, bytes, ByteLock::Exclusive)?;
        let bytes = found.l_start as u64..found.l_start as u64 + found.l_len as u64;
        Ok(match found.l_type.into() {
            libc::F_UNLCK => None,
            libc::F_RDLCK => Some((bytes, ByteLock::Shared)),
            _ => Some((bytes, ByteLock::Exclusive)),
        })
    }

    fn call(
        file: &fs::File,
        command: libc::c_int,
        bytes: Range<u64>,
        lock: ByteLock,
    ) -> io::Result<libc::flock> {
        // SAFETY: It is a struct of integers.
        let mut request: libc::flock = unsafe { std::mem::zeroed() };
        request.l_type = match lock {
            ByteLock::None => libc::F_UNLCK,
            ByteLock::Shared => libc::F_RDLCK,
            ByteLock::Exclusive => libc::F_WRLCK,
        } as _;
        request.l_whence = libc::SEEK_SET as _;
        request.l_start = bytes.start as _;
        request.l_len = (bytes.end - bytes.start) as _;
        // SAFETY: The descriptor is open, and both commands take a pointer to this struct.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut request) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(request),
        }
    }
}

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
mod byte_locks {
    use std::ops::Range;
    use std::{fs, io};

    use super::ByteLock;

    pub fn has_byte_locks(_: &fs::File) -> bool {
        false
    }

    pub fn lock_bytes(_: &fs::File, _: Range<u64>, _: ByteLock) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn find_lock(_: &fs::File, _: Range<u64>) -> io::Result<Option<(Range<u64>, ByteLock)>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[cfg(unix)]
mod processes {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    /// Has the C library call these around every later `fork`. Only the first call counts.
    #[inline]
    pub fn watch_forks(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
        // Not a `Once`, for which a child could wait for ever.
        static IS_WATCHING: AtomicBool = AtomicBool::new(false);
        if !IS_WATCHING.load(Relaxed) && !IS_WATCHING.swap(true, Relaxed) {
            // SAFETY: The handlers are safe functions.
            unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) };
        }
    }

    pub fn descriptor(file: &std::fs::File) -> i32 {
        std::os::fd::AsRawFd::as_raw_fd(file)
    }

    /// For the descriptor of an `Uninherited` file, in a child.
    pub fn close(descriptor: i32) {
        // SAFETY: In a child its owner neither uses it nor closes it.
        unsafe { libc::close(descriptor) };
    }
}

#[cfg(not(unix))]
mod processes {
    pub fn watch_forks(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {}

    pub fn descriptor(_: &std::fs::File) -> i32 {
        0
    }

    pub fn close(_: i32) {}
}
