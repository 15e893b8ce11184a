//! Appending records.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use pbtree_storage::{File, WriteMap};
use pbtree_sync::Mutex;

use crate::format::{FileHeader, Frame, PAGE_BYTES};
use crate::group::GroupCommit;
use crate::ring::{Allocated, Ring};
use crate::{Error, Position};

/// So many bytes of records that ask for no sync make a stream.
const STRETCH_BYTES: u64 = 64 << 10;

/// The writing end of a log. Any thread may call it.
pub struct Log {
    ring: Ring,
    /// Held while a record is written, so that the log has no gaps. Lock order: `tail`, `group`.
    tail: Mutex<Tail>,
    group: GroupCommit,
}

#[derive(Default)]
struct Tail {
    end: Position,
    released: Position,
    allocated_bytes: u64,
    /// Before here, the file may have holes that no record has filled yet.
    holes_end: Position,
    /// Made for the first record that asks for no sync.
    map: Option<Option<WriteMap>>,
    /// What has been written through it since it was last readied.
    mapped_bytes: u64,
    /// A refused record's frame may stand at `end`, where the next record could complete it.
    has_stray_frame: bool,
    doubtful_records: u64,
}

impl Log {
    /// Starts a log in an empty file, and syncs it.
    ///
    /// `id` must be random, and hidden from those who supply the records' contents. The capacity,
    /// from 4 KiB to 1 GiB, is rounded down to a multiple of 4 KiB.
    pub fn create(file: Arc<dyn File>, id: u64, capacity_bytes: u64) -> Result<Self, Error> {
        let capacity_bytes = capacity_bytes - capacity_bytes % PAGE_BYTES;
        let header = FileHeader { id, capacity_bytes };
        let refuse = |cause| Err(io::Error::new(io::ErrorKind::InvalidInput, cause).into());
        if !header.has_valid_capacity() {
            return refuse("a log's capacity must be from 4 KiB to 1 GiB");
        }
        if file.size()? != 0 {
            return refuse("a new log needs an empty file");
        }
        file.write_at(&header.encode(), 0)?;
        file.sync().map_err(Error::Broken)?;
        Ok(Self {
            ring: Ring { file, header },
            tail: Mutex::default(),
            group: GroupCommit::default(),
        })
    }

    /// Adds a record, and gives its position. On return it survives a killed process, and followers
    /// see it; if `durable`, it and all earlier records survive a power failure too.
    pub fn append(&self, record: &[u8], durable: bool) -> Result<Position, Error> {
        self.append_with(record, durable, || {})
    }

    /// As [`append`](Self::append). It calls `placed` once the record is written, and before the next is.
    pub fn append_with(
        &self,
        record: &[u8],
        durable: bool,
        placed: impl FnOnce(),
    ) -> Result<Position, Error> {
        let Range { start, end } = self.write(record, durable, placed)?;
        if durable {
            let synced = self.group.sync(&*self.ring.file, end);
            synced.inspect_err(|_| self.doubt(&mut self.tail.lock(), start))?;
            (self.ring.show(start)).map_err(|cause| self.group.break_with(cause))?;
        }
        Ok(start)
    }

    /// Makes all records so far survive a power failure. If they do already, it costs nothing.
    pub fn sync(&self) -> Result<(), Error> {
        let Tail { end, released, .. } = *self.tail.lock();
        match self.group.synced()?.max(released) < end {
            true => self.group.sync(&*self.ring.file, end),
            false => Ok(()),
        }
    }

    /// Hides a record from followers, unless one may have seen it. Returns whether it did.
    pub fn withdraw(&self, record: Position) -> bool {
        // In this order, so that a follower is either noticed or too late.
        let is_unseen = self.ring.hide(record).is_ok() && !self.ring.may_have_followers();
        if !is_unseen {
            let _ = self.ring.show(record);
        }
        is_unseen
    }

    /// The file.
    pub fn file(&self) -> &dyn File {
        &*self.ring.file
    }

    /// Lets the ring reuse all before `up_to`, an earlier [`end`](Self::end). The caller has made
    /// sure that no replay will start before it.
    pub fn release(&self, up_to: Position) {
        let mut tail = self.tail.lock();
        tail.released = up_to.clamp(tail.released, tail.end);
    }

    /// Where the next record goes. Records whose appends still wait for a sync lie before it.
    pub fn end(&self) -> Position {
        self.tail.lock().end
    }

    /// The room taken by records that are not released, with their frames.
    pub fn used_bytes(&self) -> u64 {
        let tail = self.tail.lock();
        tail.end.0 - tail.released.0
    }

    /// The size of the ring. The file grows to 4 KiB more.
    pub fn capacity_bytes(&self) -> u64 {
        self.ring.header.capacity_bytes
    }

    /// The longest record: a quarter of the capacity.
    pub fn max_record_bytes(&self) -> u64 {
        self.ring.max_record_bytes()
    }

    /// How many syncs have succeeded since the log was created.
    pub fn syncs(&self) -> u64 {
        self.group.syncs()
    }

    /// How many appends wait for the next sync to begin.
    pub fn awaiting_sync(&self) -> usize {
        self.group.members()
    }

    /// Hands a record to the operating system, and gives the positions that it spans.
    fn write(
        &self,
        record: &[u8],
        hidden: bool,
        placed: impl FnOnce(),
    ) -> Result<Range<Position>, Error> {
        if record.len() as u64 > self.max_record_bytes() {
            return Err(Error::TooLarge);
        }
        let span_bytes = Frame::span_bytes(record.len() as u64);
        let record_checksum = crc32fast::hash(record);
        let (mut on_stack, mut on_heap) = ([0; 256], Vec::new());
        let framed_bytes = Frame::BYTES + record.len();
        let framed = on_stack.get_mut(..framed_bytes).unwrap_or_else(|| {
            on_heap = vec![0; framed_bytes];
            &mut on_heap
        });
        framed[Frame::BYTES..].copy_from_slice(record);

        let mut tail = self.tail.lock();
        let frame = Frame {
            position: tail.end,
            settled: self.group.synced()?.max(tail.released),
            record_bytes: record.len() as u32,
            record_checksum,
        };
        framed[..Frame::BYTES].copy_from_slice(&frame.encode(self.ring.header.id));
        let end = tail.end.plus(span_bytes);
        if end > tail.released.plus(self.capacity_bytes()) {
            return Err(Error::Full);
        }
        if tail.has_stray_frame {
            self.erase_frame(&mut tail)?;
        }
        let is_stream = !hidden && frame.position.0 - frame.settled.0 >= STRETCH_BYTES;
        let span = frame.position..end;
        if (self.ring).allocate(&mut tail.allocated_bytes, span, is_stream)? == Allocated::Holes {
            tail.holes_end = Position(tail.allocated_bytes);
        }
        if hidden {
            self.ring.hide(frame.position)?;
        }
        let is_written = !hidden && self.write_through_map(&mut tail, framed);
        if !is_written && let Err(cause) = self.ring.write(framed, tail.end) {
            if let Err(broken) = self.retract(&mut tail, framed) {
                if hidden {
                    self.doubt(&mut tail, frame.position);
                }
                return Err(broken);
            }
            (self.ring.show(tail.end)).map_err(|cause| self.group.break_with(cause))?;
            return Err(Error::Io(cause));
        }
        tail.end = end;
        placed();
        Ok(frame.position..end)
    }

    /// Writes a small record with no system call, where that cannot fail. A record that is about to
    /// be synced would gain nothing: each sync makes the next write to its page fault.
    #[inline]
    fn write_through_map(&self, tail: &mut Tail, framed: &[u8]) -> bool {
        if tail.end < tail.holes_end || framed.len() as u64 > PAGE_BYTES {
            return false;
        }
        let map = || {
            self.ring
                .file
                .map_for_writing((PAGE_BYTES + self.capacity_bytes()) as usize)
        };
        let offset = self.ring.offset_of(tail.end);
        let Some(map) = tail.map.get_or_insert_with(map) else {
            return false;
        };
        // On the first lap, a stream of such records has the map readied ahead of it.
        tail.mapped_bytes += framed.len() as u64;
        if tail.mapped_bytes >= STRETCH_BYTES && tail.end.0 < tail.allocated_bytes {
            tail.mapped_bytes = 0;
            let left_bytes = tail.allocated_bytes - tail.end.0;
            map.prepare(offset..offset + left_bytes.min(STRETCH_BYTES * 5 / 4));
        }
        map.overwrite(framed, offset)
    }

    fn doubt(&self, tail: &mut Tail, record: Position) {
        self.ring.doubt(record, tail.doubtful_records);
        tail.doubtful_records += 1;
    }

    fn may_be_whole(&self, framed: &[u8], position: Position) -> bool {
        let mut found = vec![0; framed.len()];
        self.ring.read(&mut found, position).is_err() || found == framed
    }

    /// Makes sure that no crash brings back a record whose write failed. The record may be whole
    /// all the same: the part that was not written can equal what was there before.
    fn retract(&self, tail: &mut Tail, framed: &[u8]) -> Result<(), Error> {
        let was_whole = self.may_be_whole(framed, tail.end);
        let check_unseen = || match was_whole && self.ring.may_have_followers() {
            true => {
                let cause = "a follower may have seen a record whose write failed";
                Err(self.group.break_with(io::Error::other(cause)))
            }
            false => Ok(()),
        };
        check_unseen()?;
        tail.has_stray_frame = true;
        let cause = match self.erase_frame(tail) {
            Err(Error::Io(cause)) => cause,
            // A follower may have come since the first look.
            erased_or_broken => return erased_or_broken.and_then(|()| check_unseen()),
        };
        // The disk takes no writes. After a sync, a read shows what a crash would leave.
        self.group.sync(&*self.ring.file, tail.end)?;
        match self.may_be_whole(framed, tail.end) {
            true => Err(self.group.break_with(cause)),
            false => Ok(()),
        }
    }

    fn erase_frame(&self, tail: &mut Tail) -> Result<(), Error> {
        self.ring.write(&[0; Frame::BYTES], tail.end)?;
        self.group.sync(&*self.ring.file, tail.end)?;
        tail.has_stray_frame = false;
        Ok(())
    }
}
